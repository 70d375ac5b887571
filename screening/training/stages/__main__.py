"""Run one stage of dvc.yaml: `python -m screening.training.stages STAGE [MODEL]`."""

import importlib
import subprocess
import sys
from pathlib import Path

STAGES = ("simulate", "data", "labels", "features", "tables", "train", "evaluate")
PROJECT_ENVIRONMENT = Path(".venv")


def project_python() -> Path | None:
    """Return the interpreter of the checkout's environment, unless that is the one running.

    DVC starts whichever `python` is on the PATH, and the environment may not be activated.
    """
    if PROJECT_ENVIRONMENT.resolve() == Path(sys.prefix).resolve():
        return None
    places = (
        PROJECT_ENVIRONMENT.absolute() / name for name in ("bin/python", "Scripts/python.exe")
    )
    return next((path for path in places if path.is_file()), None)


def main(stage: str = "", *arguments: str) -> None:
    # Imported late: the interpreter that DVC started may lack these.
    from screening.errors import ScreeningError, exit_on_error
    from screening.training.stages.params import read_params

    with exit_on_error():
        if stage not in STAGES:
            raise ScreeningError(repr(stage), "is not a stage", f"Give one of {', '.join(STAGES)}.")
        importlib.import_module(f"{__package__}.{stage}").run(read_params(), *arguments)


if __name__ == "__main__":
    if python := project_python():
        sys.exit(subprocess.call([python, "-m", str(__package__), *sys.argv[1:]]))
    main(*sys.argv[1:])
