"""The column and the rows that hold a list's stages, as the file shows or the user says."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from screening.errors import ScreeningError
from screening.io.options import ReadOptions
from screening.io.stages.clock import time_columns
from screening.io.stages.codes import code_of, names_stages
from screening.io.stages.columns import column_named, score_columns, stage_columns, which_column
from screening.io.stages.listing import Listing, check_columns
from screening.io.stages.names import STAGES, UNSCORED, meaning_of_label, stage_of
from screening.io.tables.events import names_an_event
from screening.messages import Message
from screening.values import Flags


class MaybeStagesError(ScreeningError):
    """The table may or may not hold stages, so it stops no night that it merely lies beside."""


@dataclass(frozen=True, eq=False)
class Chosen:
    listing: Listing
    column: int
    alike: tuple[int, ...]  # every column that could hold stages
    listed: Flags  # the rows that are not known to be of another kind
    events: Flags  # the rows that name an event in another column

    @property
    def staged(self) -> Flags:
        """The rows that seem to be stages, before any code table is known."""
        cells = self.listing.cells[self.column]
        named = _where(cells, stage_of) if names_stages(cells) else (cells != "").to_numpy()
        staged = self.listed & named
        return staged & ~self.events if (staged & ~self.events).sum() > 1 else staged


def choose_rows(listing: Listing, options: ReadOptions, *, told: bool) -> Chosen | None:
    """Return where the stages are, or None if the table has none. Ask if several columns could."""
    name = options.stage_column
    if name and column_named(listing, name) is None:
        listing, name = _of_source(listing, name)
    timed = {column.at: column.part for column in time_columns(listing, ()) if column.part}
    columns = [at for at in stage_columns(listing, told=told) if at not in timed]
    doubtful = score_columns(listing, of_intervals="end" in timed.values())
    doubtful = [at for at in doubtful if at not in timed] if timed and not columns else []
    named = column_named(listing, name) if name else None
    # A column's number fits any table, and so does not show that this one holds stages.
    if not (columns or doubtful or (named is not None and (told or not str(name).isdecimal()))):
        return None
    check_columns(listing)
    if name and named is None:
        cause = Message(
            "has no column {name!r} among those that could be its sleep stages", name=name[:40]
        )
        raise which_column(listing, columns or doubtful, cause)
    if doubtful and named is None:
        asked = which_column(listing, doubtful, Message("has numbers that may be sleep stages"))
        raise MaybeStagesError(*asked.parts, asked.question)
    listed = _listed(listing, columns) if named is None else np.ones(len(listing.cells), bool)
    column = _only_column(listing, columns, listed) if named is None else named
    events = np.zeros(len(listing.cells), bool)
    for at in set(range(len(listing.headings))) - {column, *timed}:
        events |= _where(listing.cells[at], names_an_event)
    return Chosen(listing, column, (column, *columns), listed, events)


def _where(cells: pd.Series, test: Callable[[str], object]) -> Flags:
    return cells.map({cell: bool(test(cell)) for cell in cells.unique()}).to_numpy(bool)


def _of_source(listing: Listing, name: str) -> tuple[Listing, str | None]:
    """Keep one device's rows, if the name is such as `source=Watch`. Else return both unchanged."""
    heading, _, source = name.partition("=")
    at = column_named(listing, heading)
    if at is None or not (kept := listing.cells[at] == source).any():
        return listing, name
    return replace(listing, cells=listing.cells[kept].reset_index(drop=True)), None


def _listed(listing: Listing, columns: list[int]) -> Flags:
    """Flag the rows that are stages by a column that lists them among events.

    Beside such a column, another may give the stage that each event fell in.
    """
    named = [listing.cells[at] for at in columns if names_stages(listing.cells[at])]
    kinds = [cells.map(meaning_of_label) for cells in named if (cells != "").all()]
    flags = [kind.isin((*STAGES, UNSCORED)).to_numpy() for kind in kinds]
    return min(flags, key=np.sum) if len(flags) > 1 else np.ones(len(listing.cells), bool)


def _only_column(listing: Listing, columns: list[int], listed: Flags) -> int:
    """Return the one column of stages, where any others only say the same. Else ask."""
    named = [at for at in columns if names_stages(listing.cells[at])]
    first = next(iter(named), columns[0])

    def read(at: int) -> pd.Series:
        cells = listing.cells[at][listed]
        meaning = meaning_of_label if at in named else code_of
        return cells.map({cell: meaning(cell) for cell in cells.unique()})

    def agrees(at: int) -> bool:
        if (at in named) == (first in named):
            return read(at).equals(read(first))
        return bool(read(first).groupby(read(at)).nunique().max() == 1)  # the names' own codes

    if not all(map(agrees, columns)):
        raise which_column(
            listing, columns, Message("has several columns that could be its sleep stages")
        )
    return first
