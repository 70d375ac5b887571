"""Whether a night was recorded, assembled or simulated."""

import json
from pathlib import Path
from typing import cast, get_args

from screening.errors import ScreeningError
from screening.values import DataKind

NOTE_NAME = "night.json"


def declared_kind(folder: Path) -> DataKind:
    """Nights count as recorded unless a night.json beside them says otherwise."""
    note = folder / NOTE_NAME
    try:
        declared = json.loads(note.read_bytes())["data"]
    except (OSError, ValueError, LookupError, TypeError):
        return "recorded"
    # Another program's night.json may use the key for its readings.
    return data_kind(note, declared) if isinstance(declared, str) else "recorded"


def data_kind(source: Path, declared: object) -> DataKind:
    if declared not in get_args(DataKind):
        cause = f"calls its data {declared!r}"
        raise ScreeningError(source, cause, "Write recorded, assembled or simulated.")
    return cast(DataKind, declared)
