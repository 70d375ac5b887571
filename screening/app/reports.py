"""The results that the page keeps with a night."""

from pathlib import Path

from screening.io.atomic import write_file
from screening.report.outputs import write_outputs
from screening.report.page import night_page
from screening.report.render import LANGUAGES
from screening.scoring.result import NightResult


def write_results(
    result: NightResult, results: Path, language: str, *, sleeper: str, study_id: str
) -> None:
    """Write the outputs of `screening score`, and the report in each other language."""
    write_outputs(result, results, language=language, sleeper=sleeper, study_id=study_id)
    for other in set(LANGUAGES) - {language}:
        page = night_page(
            result.scored, language=other, listen=False, sleeper=sleeper, study_id=study_id
        )
        write_file(results / f"report.{other}.html", page)
