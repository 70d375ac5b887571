"""The models of release 0.2 keep their own sensor's results, and its summaries get an answer."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import screening
from screening.report.trends import TrendRow, trends_page
from screening.scoring.pooled import pool_nights, screen_of
from tests.released import built

PINNED = json.loads(Path(__file__).with_name("0.2-nights.json").read_bytes())


@pytest.mark.parametrize("name", PINNED)
def test_a_model_of_format_2_gives_the_events_and_minutes_that_it_did(name):
    pinned, model = PINNED[name], Path(__file__).with_name(f"0.2-{name.split()[0]}.model")
    result = screening.score_night(**built.alone()[name], model=model)
    events = result.events.drop(columns="evidence").to_numpy().tolist()
    assert [row[:3] for row in events] == [row[:3] for row in pinned["events"]]
    assert [row[3] for row in events] == pytest.approx([r[3] for r in pinned["events"]], abs=0.02)
    np.testing.assert_allclose(result.windows.astype(float), pinned["windows"], atol=0.002)
    assert set(pd.json_normalize(pinned["summary"])) <= set(pd.json_normalize(result.summary))


def test_its_summaries_get_an_answer_and_a_page_of_trends():
    summaries = [pinned["summary"] for pinned in PINNED.values()]
    nights = [PINNED["sound"]["summary"] | {"start": f"2025-03-0{day}T23:00:00"} for day in "123"]
    assert screen_of(nights) == "positive"
    assert screen_of(nights[:1] * 3) == screen_of(nights[:1]) == "unclear"  # copies add nothing
    assert pool_nights(summaries).nights == len(summaries)
    rows = [TrendRow("me", str(at), summary) for at, summary in enumerate(summaries)]
    assert b"15 or more events an hour is" in trends_page(rows, language="en")
