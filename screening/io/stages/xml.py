"""Stage lists in XML, as the rows of a table."""

from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError

import pandas as pd
from defusedxml import ElementTree

from screening.errors import ScreeningError
from screening.io.stages.listing import Listing
from screening.messages import Message

# By the root element: the element that is a row, one that it must lie within, and its fields.
LAYOUTS = {
    "CMPStudyConfig": ("SleepStage", "SleepStages", {"stage": "."}),  # Compumedics Profusion
    "PSGAnnotation": (  # the National Sleep Research Resource
        "ScoredEvent",
        "ScoredEvents",
        {"start_s": "Start", "duration_s": "Duration", "event": "EventConcept"},
    ),
    "PatientStudy": ("Stage", "UserStaging", {"start_s": "Start", "stage": "Type"}),  # Philips RML
    "HealthData": (  # Apple Health
        "Record",
        "HealthData",
        {"start": "startDate", "end": "endDate", "stage": "value", "source": "sourceName"},
    ),
}
APPLE_SLEEP = "HKCategoryTypeIdentifierSleepAnalysis"


def is_xml(head: bytes) -> bool:
    """Tell whether a file that begins with these bytes, in UTF-8 or UTF-16, is XML."""
    return head.lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"<")


def open_xml(path: Path) -> Listing | None:
    """Return the stages of a known layout, or None. A health export is too large to hold whole."""
    root, rows, titles = "", [], []
    try:
        for parents, element in _elements(path):
            if (root := [*parents, _name(element)][0]) not in LAYOUTS:
                return None
            tag, within, fields = LAYOUTS[root]
            if _name(element) == "EpochLength":
                titles.append(f"Epoch length {element.text}")
            if _name(element) == tag and within in parents:
                if element.get("type", APPLE_SLEEP) == APPLE_SLEEP:
                    rows.append([_field(element, name) for name in fields.values()])
                element.clear()
    except (ParseError, ValueError, LookupError) as error:
        if not root:
            return None
        raise ScreeningError(
            path,
            Message("is damaged XML ({detail})", detail=str(error)),
            Message("Export it again."),
        ) from error
    if not rows:
        return None
    codes = "rk" if root == "CMPStudyConfig" else None
    cells = pd.DataFrame(rows, dtype=object)
    return Listing(path, tuple(LAYOUTS[root][2]), cells, tuple(titles), codes)


def _elements(path: Path) -> Iterator[tuple[list[str], Element]]:
    """Yield each element as it ends, with the names of those around it."""
    parents: list[str] = []
    with path.open("rb") as file:
        for event, element in ElementTree.iterparse(file, ("start", "end")):
            if event == "start":
                parents.append(_name(element))
            else:
                parents.pop()
                yield parents, element


def _name(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def _field(element: Element, name: str) -> str:
    return (element.get(name) or element.findtext(name) or "").strip()
