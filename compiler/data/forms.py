"""Guesses, recorded inputs and measurements, in whichever form the user gives them."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

from modelc.backends.numerics.trajectories import Trajectories
from modelc.backends.tables.files import read_sheet
from modelc.backends.tables.frames import columns_sheet, frame_sheet, is_frame
from modelc.backends.tables.sheets import Sheet
from modelc.backends.tables.timestamps import kind_of
from modelc.ir.diagnostics import Diagnostic, InputError, note
from modelc.ir.files import FilePath
from modelc.result import Simulation

_One: TypeAlias = FilePath | Simulation | Trajectories | Sheet | Mapping[str, Any]
Table: TypeAlias = _One | Sequence[_One]
"""A data frame serves too."""


def as_sheets(table: Table | None) -> tuple[Sheet, ...]:
    if table is None:
        return ()
    return tuple(map(_sheet, table)) if isinstance(table, list | tuple) else (_sheet(table),)


def files_among(*tables: Any) -> list[FilePath]:
    each = (t for table in tables for t in (table if isinstance(table, list | tuple) else [table]))
    return [t for t in each if isinstance(t, str | os.PathLike)]


def _sheet(table: Any) -> Sheet:
    if isinstance(table, Sheet):
        return table
    if isinstance(table, Simulation | Trajectories):
        own = table.trajectories if isinstance(table, Simulation) else table
        return Sheet(own, "the result", exact=True)
    if isinstance(table, str | os.PathLike):
        return read_sheet(table)
    if isinstance(table, Mapping):
        return columns_sheet(table)
    if is_frame(table):
        return frame_sheet(table)
    message = (
        f"a table is a path, a result, a dictionary or a data frame, not a {type(table).__name__}"
    )
    raise InputError.at(None, "usage", message)


def on_one_clock(
    groups: Sequence[Sequence[Sheet]], start: float
) -> tuple[list[Sequence[Sheet]], list[Diagnostic]]:
    """The earliest timestamp in all the tables becomes the start time."""
    stamped = [(sheet.epoch, sheet) for group in groups for sheet in group if sheet.epoch]
    if not stamped:
        return list(groups), []
    for epoch, sheet in stamped:
        if kind_of(epoch) != kind_of(stamped[0][0]):
            message = (
                f"the times have {kind_of(epoch)}, but those of {stamped[0][1].source} have "
                f"{kind_of(stamped[0][0])}, so they cannot be compared"
            )
            raise sheet.complaint(0, message)
    origin, first = min(stamped, key=lambda pair: pair[0])

    def shifted(sheet: Sheet) -> Sheet:
        if not sheet.epoch:
            return sheet
        later = (sheet.epoch - origin).total_seconds()
        if origin.tzinfo:
            later = round(sheet.epoch.timestamp() - origin.timestamp(), 6)
        return replace(
            sheet, table=replace(sheet.table, time=sheet.table.time + (start + later)), epoch=None
        )

    moment = origin.time() if kind_of(origin) == "no date" else origin
    message = (
        f"{moment.isoformat()}, the earliest time in {first.source}, is the start time {start:g}"
    )
    return [[*map(shifted, group)] for group in groups], [note("timestamps", message)]
