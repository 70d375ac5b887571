"""`python -m screening.training.rebuild [KIND...]`: make the shipped models in a checkout.

It runs the same pipeline as `make models`. Whatever is up to date is not made again.
"""

import contextlib
import os
import subprocess
import sys
from pathlib import Path

from screening.errors import ScreeningError, exit_on_error, import_extra
from screening.models.file import SHIPPED
from screening.training.shipped.models import ship
from screening.training.shipped.work import CHECKED_BY, MADE_BY

PIPELINE = Path("models/shipped")


def rebuild(kinds: list[str]) -> int:
    """Run the pipeline, and return its exit status. With `kinds`, make and ship only those."""
    if not (PIPELINE / "dvc.yaml").is_file():
        raise ScreeningError(Path.cwd(), "is no checkout", "Run this in the project's clone.")
    if unknown := [kind for kind in kinds if kind not in MADE_BY]:
        raise ScreeningError(
            unknown[0], "is no shipped model", f"Name any of {', '.join(MADE_BY)}."
        )
    import_extra("dvc", "train")
    if not (link := PIPELINE / "public").exists() or "SCREENING_DATA" in os.environ:
        link.unlink(missing_ok=True)
        link.symlink_to(Path(os.environ.get("SCREENING_DATA", "../shared/data")).resolve(), True)
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    stages = [(MADE_BY[kind] + CHECKED_BY.get(kind, ()))[-1] for kind in kinds]
    command = [sys.executable, "-m", "dvc", "repro", *stages]
    status = subprocess.call(command, cwd=PIPELINE, env=os.environ | {"PATH": path})
    if kinds and not status:
        with contextlib.chdir(PIPELINE):
            ship(kinds, SHIPPED)
    return status


if __name__ == "__main__":
    with exit_on_error():
        sys.exit(rebuild(sys.argv[1:]))
