"""`screening score`."""

from pathlib import Path
from typing import Annotated

import typer

from screening.cli import flags
from screening.cli.inputs import Files, with_inputs
from screening.io.options import ReadOptions

MOMENT_HELP = "23:40, or seconds from the start. The time awake is left out."


@with_inputs()
def score(
    files: Files = None,
    out: flags.OutFolder = Path("results"),
    model: flags.Models = None,
    language: flags.Language = "en",
    listen: flags.Listen = False,
    hypopnea_drop: flags.HypopneaDrop = 3,
    recovery: flags.Recovery = "rise",
    typing: flags.Typing = "model",
    mounting: flags.Mounting = None,
    calibration: flags.Calibration = None,
    align: flags.Align = True,
    fell_asleep: Annotated[
        str | None, typer.Option(metavar="TIME", help=f"When you fell asleep. {MOMENT_HELP}")
    ] = None,
    woke: Annotated[
        str | None, typer.Option(metavar="TIME", help=f"When you woke for good. {MOMENT_HELP}")
    ] = None,
    sleeper: Annotated[str, typer.Option(metavar="NAME", help="Named on the report.")] = "",
    study_id: Annotated[str, typer.Option(metavar="ID", help="Printed on the report.")] = "",
    *,
    inputs: ReadOptions,
) -> None:
    """Score one night, and write its report and tables."""
    from screening.cli.progress import show_progress
    from screening.cli.verdict import print_verdict
    from screening.report.outputs import check_out, write_outputs
    from screening.scoring.night import score_files
    from screening.scoring.options import Options
    from screening.scoring.sleep_period import parse_period
    from screening.values import Night

    def check(night: Night) -> None:
        others = [path for path in (*(model or ()), calibration, inputs.hypnogram) if path]
        check_out(out, [*others, *(path for paths in night.files.values() for path in paths)])

    period = parse_period(fell_asleep, woke)
    options = Options(hypopnea_drop, recovery, typing, mounting, calibration, align, *period)
    with show_progress() as progress:
        result = score_files(
            files or (),
            inputs,
            models=model or (),
            options=options,
            on_read=check,
            progress=progress,
        )
    write_outputs(result, out, language=language, listen=listen, sleeper=sleeper, study_id=study_id)
    print_verdict(result.scored, out)
