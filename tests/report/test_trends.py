"""The result over several nights on the trend page."""

import re
from datetime import datetime, timedelta

from screening.report.trends import TrendRow, trends_page
from tests.report.nights import oximeter_night


def row(person, index, hours):
    figures = {"events_per_hour": index, "events_per_hour_interval": [index - 2, index + 2]}
    summary = oximeter_night(hours=1).summary | figures | {"scored_s": hours * 3600}
    start = datetime(2025, 1, 1, 23) + timedelta(days=index)  # else they would be one night
    return TrendRow(person, f"night-{index}", summary | {"start": start.isoformat()})


def test_one_persons_nights_are_pooled_at_the_top():
    page = trends_page([row("a", 10, 6), row("a", 40, 2)], language="en").decode()
    assert "<strong>17.5</strong>" in page
    assert "The average of 2 nights, 8 h in all." in page


def test_people_are_never_pooled_with_each_other():
    rows = [row("a", 10, 6), row("b", 50, 4), row("a", 40, 2), row("c", 9, 4), row("b", 60, 4)]
    page = trends_page(rows, language="en").decode()
    table = page[page.index('<table id="people">') :].split("</table>")[0]
    assert re.findall(r'row">(\w)</th>\s*<td><b>(.*?)</b>', table) == [("a", "17.5"), ("b", "55.0")]
    assert 'id="pooled"' not in page


def test_a_low_night_without_a_grade_is_not_shown_as_normal():
    doubted = row("a", 3, 6)
    doubted.summary["severity"] = None
    page = trends_page([doubted, row("a", 2, 6)], language="en").decode()
    assert "cannot be ruled out" in page
    assert "<dt>No grade: see the report</dt><dd>1</dd>" in page
    assert 'class="normal chosen"' not in page


def test_a_staged_night_shows_the_ahi_that_its_grade_and_range_rest_on():
    staged = row("a", 12, 8)
    staged.summary.update(ahi=16.0, ahi_interval=[13.5, 19], sleep_s=6 * 3600)
    page = trends_page([staged], language="en").decode()
    assert "AHI</small> <b>16.0</b> <small>(13–19)" in page
