"""A program written against any release keeps working."""

import inspect
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import typer

import screening
from screening.cli.app import app
from tests.released import built


def test_the_public_names_and_their_arguments(promised):
    assert {"NightResult", "ScreeningError", "score_night", "write_outputs"} <= set(dir(screening))
    for name, arguments in promised["arguments"].items():
        assert set(arguments) <= set(inspect.signature(getattr(screening, name)).parameters)
    assert list(inspect.signature(screening.write_outputs).parameters)[:2] == ["result", "out"]
    error = screening.ScreeningError("file", "cause", "remedy")
    assert (error.subject, error.cause, error.remedy) == ("file", "cause", "remedy")


def test_the_commands_and_their_flags(promised):
    commands = typer.main.get_command(app).commands
    for name, flags in promised["flags"].items():
        now = {flag for option in commands[name].params for flag in option.opts}
        now |= {flag for option in commands[name].params for flag in option.secondary_opts}
        assert set(flags) <= now, name


def test_the_summary_keys_and_the_columns(promised):
    result = screening.score_night(audio=built.sound(), spo2=built.spo2(), effort=built.effort())
    assert isinstance(result, screening.NightResult)
    assert set(promised["summary"]) <= set(pd.json_normalize(result.summary))
    for name, columns in promised["columns"].items():
        assert list(getattr(result, name))[: len(columns)] == columns
    assert result.events_per_hour == pytest.approx(3600 * len(built.PAUSES) / built.SECONDS, abs=4)
    assert (result.severity, result.warnings) == ("moderate", result.summary["warnings"])


def test_the_documented_desaturation_finder():
    from screening.signals.desaturations import find_desaturations
    from screening.values import Signal

    defaults = {"drop": 3, "recovery": "rise", "fall_s": (8, 120), "recovery_s": 20}
    dips = find_desaturations(Signal(*built.spo2()), smoothing_s=10, **defaults)
    assert dips == find_desaturations(Signal(*built.spo2()))
    assert [dip.onset_s for dip in dips] == pytest.approx(
        [at + 20 for at, _ in built.PAUSES], abs=4
    )


def test_the_documented_integer_oximetry():
    from screening.signals.light_curve import integer_ratio, integer_spo2, spo2_table

    ratio = integer_ratio((100_000, 100_000, 99_400), (100_000, 100_000, 99_000))
    assert ratio / 256 == pytest.approx(0.6, abs=0.02)
    expected = np.polyval([-45.06, 30.354, 94.845], 0.6)  # the paper's curve
    assert integer_spo2(ratio, spo2_table()) == pytest.approx(expected, abs=0.5)


@pytest.mark.parametrize(
    ("module", "said"), [("stages", "params.yaml: cannot be read"), ("rebuild", "checkout")]
)
def test_the_documented_modules_run(module, said, tmp_path):
    command = [sys.executable, "-m", f"screening.training.{module}", "data"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, said in done.stderr) == (2, True), done.stderr
