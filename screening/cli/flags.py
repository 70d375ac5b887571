"""The arguments and flags that several commands share."""

import functools
import inspect
import re
from collections.abc import Callable
from dataclasses import replace
from datetime import datetime, time
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from screening.errors import ScreeningError
from screening.io.options import NO_DATE, ReadOptions


def _rule(text: str, *names: str, **more: Any) -> Any:
    return typer.Option(*names, help=text, rich_help_panel="Scoring rules", **more)


Nights = Annotated[
    Path,
    typer.Argument(
        metavar="NIGHTS",
        help="A folder of PERSON/NIGHT/files, a manifest CSV, or a public cohort as downloaded.",
    ),
]
Labels = Annotated[
    Literal["auto", "experts", "user", "desaturations"],
    typer.Option(
        help="auto: a night's own labels, or else the user's review and 3% desaturations."
    ),
]
Jobs = Annotated[int | None, typer.Option(min=1, help="Cores to use. Default: all.")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
]
Seed = Annotated[
    int, typer.Option(min=0, max=2**32 - 1, help="The same seed gives the same result.")
]
OutFolder = Annotated[Path, typer.Option(metavar="DIR", help="Folder for the results.")]
OutTable = Annotated[Path, typer.Option(metavar="CSV", help="The table to write.")]

Models = Annotated[
    list[Path] | None,
    typer.Option(metavar="FILE", help="A model to use in place of the shipped one of its kind."),
]
Language = Annotated[Literal["en", "ja"], typer.Option(help="Language of the report.")]
Listen = Annotated[
    bool, typer.Option("--listen", help="Put clips of the bedroom's sound into the report.")
]
HypopneaDrop = Annotated[int, _rule("Fall in SpO2 that confirms a hypopnea.", metavar="3|4")]
Recovery = Annotated[
    Literal["rise", "return"],
    _rule(
        "For odi3, odi4 and desaturations.csv: a dip ends with a rise of 3 points, "
        "or a return to the earlier value."
    ),
]
Typing = Annotated[
    Literal["model", "paper"],
    _rule(
        "How to tell central from obstructive apneas. model: a fixed rule on the belt's rhythm, "
        "or the SVMs of a typing model that you trained and give with --model. paper: the "
        "paper's amplitude rule."
    ),
]
Mounting = Annotated[
    str | None,
    _rule("The belt's axes to the wearer's left and out of the belly: +x+z.", metavar="AXES"),
]
Calibration = Annotated[
    Path | None, _rule("A red and infrared sensor's coefficients.", metavar="FILE")
]
Align = Annotated[bool, _rule("Check the devices' clocks against the signals, and correct them.")]


# The flags that say how input files are read.

Command = Callable[..., None]

Files = Annotated[
    list[Path] | None,
    typer.Argument(
        help="One night's files, or their folder. What each holds is found from its content.",
        metavar="FILE",
        show_default=False,
    ),
]


def _flag(kind: Any, metavar: str, text: str) -> Any:
    option = typer.Option(metavar=metavar, help=text, rich_help_panel="Reading the files")
    return Annotated[kind | None, option]


_FLAGS = {
    "audio": _flag(list[Path], "FILE", "Take the breathing sound from this file."),
    "spo2": _flag(list[Path], "FILE", "Take SpO2 and pulse from this file."),
    "effort": _flag(list[Path], "FILE", "Take the belts from this file."),
    "flow": _flag(list[Path], "FILE", "Take the airflow from this file."),
    "hypnogram": _flag(Path, "FILE", "Sleep stages, as a table or EDF+."),
    "epoch": _flag(float, "SECONDS", "Epoch length of a hypnogram without times."),
    "stage_column": _flag(str, "NAME", "The hypnogram's column that holds the stages."),
    "stage_codes": _flag(str, "TABLE", "What the hypnogram's numbers mean: 0=W,1=N1,..."),
    "rate": _flag(float, "HZ", "Rows a second of a table without a time column."),
    "channel": _flag(list[str], "SIGNAL=NAME", "The column or EDF label of a signal: spo2=Sat."),
    "ignore": _flag(list[str], "NAME", "An unread channel or file that is no breathing or SpO2."),
    "time_unit": _flag(str, "s|ms|us", "Unit of a time column that does not name one."),
    "date_order": _flag(str, "dmy|mdy|ymd", "How to read a date such as 03/04/2025."),
    "start": _flag(
        list[str], "TIME", "When the night began, or one file or sensor: audio=2025-03-04T23:30."
    ),
    "offset": _flag(list[str], "WHAT=SECONDS", "Move a file or sensor later: spo2=-90."),
    "time_zone": _flag(str, "ZONE", "Where the night was recorded: Asia/Tokyo."),
    "trust_clock": _flag(str, "WHAT", "The file or sensor whose clock is right: spo2."),
}

# For a command that reads one table, one that reads many nights, and one that reads one night.
TABLE_FLAGS = ("rate", "channel", "time_unit", "date_order")
NIGHTS_FLAGS = (
    *TABLE_FLAGS,
    "ignore",
    *("epoch", "stage_column", "stage_codes"),
    *("offset", "time_zone", "trust_clock"),
)
NIGHT_FLAGS = tuple(_FLAGS)


def with_inputs(
    flags: tuple[str, ...] = NIGHT_FLAGS, sought: tuple[str, ...] = ()
) -> Callable[[Command], Command]:
    """Give a command these flags in place of its keyword-only `inputs: ReadOptions`.

    `sought` are the signals that the command needs, which its advice then names.
    """

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def run(**arguments: Any) -> None:
            given = {name: arguments.pop(name) for name in flags}
            offered = tuple(f"--{name.replace('_', '-')}" for name in (*arguments, *flags))
            inputs = _read_options(dict.fromkeys(_FLAGS) | given)
            command(**arguments, inputs=replace(inputs, flags=offered, sought=sought))

        own = [p for p in inspect.signature(command).parameters.values() if p.name != "inputs"]
        keyword = inspect.Parameter.KEYWORD_ONLY
        added = [inspect.Parameter(n, keyword, default=None, annotation=_FLAGS[n]) for n in flags]
        run.__signature__ = inspect.Signature(own + added)  # type: ignore[attr-defined]
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in own + added}
        return run

    return decorate


def _read_options(given: dict[str, Any]) -> ReadOptions:
    starts = [text if "=" in text else f"={text}" for text in given["start"] or ()]
    return ReadOptions(
        audio=tuple(given["audio"] or ()),
        spo2=tuple(given["spo2"] or ()),
        effort=tuple(given["effort"] or ()),
        flow=tuple(given["flow"] or ()),
        hypnogram=given["hypnogram"],
        epoch_s=given["epoch"],
        rate_hz=given["rate"],
        channels=_pairs("--channel", given["channel"], str, "spo2=Sat"),
        ignore=tuple(given["ignore"] or ()),
        time_unit=given["time_unit"],
        date_order=given["date_order"],
        starts=_pairs("--start", starts, _moment, "audio=2025-03-04T23:30:00"),
        offsets_s=_pairs("--offset", given["offset"], float, "spo2=-90"),
        time_zone=given["time_zone"],
        stage_column=given["stage_column"],
        stage_codes=given["stage_codes"],
        trust_clock=given["trust_clock"],
    )


def _moment(text: str) -> datetime:
    """Parse a date with a time, or a time of day alone."""
    if re.fullmatch(r"\d\d?:[\d:.]+", text):
        return datetime.combine(NO_DATE, time.fromisoformat(re.sub(r"^\d:", r"0\g<0>", text)))
    if not 1900 < (moment := datetime.fromisoformat(text)).year < 2200 or len(text) <= 10:
        raise ValueError(text)
    return moment


def _pairs(
    flag: str, texts: list[str] | None, parse: Callable[[str], Any], example: str
) -> dict[str, Any]:
    pairs = {}
    for text in texts or ():
        try:
            # A column's name may hold "=", and so may a file's; a time or a number cannot.
            key, value = text.split("=", 1) if parse is str else text.rsplit("=", 1)
            pairs[key] = parse(value)
        except ValueError as error:
            cause = f"{text.lstrip('=')!r} is not understood"
            raise ScreeningError(flag, cause, f"Write it as {flag} {example}.") from error
    return pairs
