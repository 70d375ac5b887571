"""The results that the page keeps with a night."""

from functools import partial
from pathlib import Path

from screening.io.atomic import write_file
from screening.report.outputs import write_with_report
from screening.report.page import night_page
from screening.report.render import LANGUAGES
from screening.scoring.result import NightResult


def write_results(
    result: NightResult, results: Path, language: str, *, sleeper: str, study_id: str
) -> None:
    """Write the outputs of `screening score`, with the page's own report in each language."""
    report = partial(
        night_page, result.scored, listen=False, sleeper=sleeper, study_id=study_id, for_page=True
    )
    write_with_report(result, results, report(language=language))
    for other in set(LANGUAGES) - {language}:
        write_file(results / f"report.{other}.html", report(language=other))
