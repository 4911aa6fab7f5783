"""Guesses, recorded inputs and measurements, in whichever form the user gives them."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from modelc.backends.numerics.trajectories import Trajectories
from modelc.backends.tables.files import read_sheet
from modelc.backends.tables.frames import columns_sheet, frame_sheet, is_frame
from modelc.backends.tables.sheets import Sheet
from modelc.ir.diagnostics import InputError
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
