"""Tables from Python: dictionaries of columns, and pandas or Polars data frames."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import date, datetime, timedelta
from functools import partial
from typing import Any

import numpy as np

from modelc.backends.numerics.trajectories import Trajectories
from modelc.backends.tables.csv_tables import split_unit
from modelc.backends.tables.sheets import MISSING, Sheet, Words
from modelc.backends.tables.signal_names import flat_name
from modelc.backends.tables.timestamps import (
    TIME_COLUMNS,
    bare_name,
    in_seconds,
    seconds_since_first,
)
from modelc.ir.diagnostics import InputError
from modelc.ir.evaluate import Array

_FORM = "a table needs columns of one length, among them a rising `time`"


def is_frame(table: object) -> bool:
    return hasattr(table, "columns") and hasattr(table, "to_numpy")


def rows_of(frame: Any) -> list[dict[str, Any]]:
    columns = {str(name): frame[name].to_list() for name in frame.columns}
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def frame_sheet(frame: Any) -> Sheet:
    """A pandas index serves as the time, if it has such a name or holds times."""
    columns = {str(name): frame[name] for name in frame.columns}
    if len(columns) < len(frame.columns):
        raise InputError.at(None, "table", "two columns of the data frame have one name")
    index = getattr(frame, "index", None)
    if index is not None and _time_column(columns) is None:
        if _time_column([str(index.name)]):
            columns[str(index.name)] = index
        elif index.dtype.kind in "mM":
            columns["time"] = index
    key, found, words = _time_column(columns), {}, {}
    if key is None:
        message = "the data frame needs a column or an index named `time`, or an index of times"
        raise InputError.at(None, "table", message)
    for name, column in columns.items():
        missing = column.isna() if hasattr(column, "isna") else column.is_null()
        cells = [None if gap else x for x, gap in zip(column.to_list(), missing, strict=True)]
        if name != key:
            cells = [_number(x) if isinstance(x, str) else x for x in cells]
            texts = (Words(k, str(x)) for k, x in enumerate(cells) if isinstance(x, str | date))
            if first := next(texts, None):
                words[flat_name(name)] = first
                continue
        found[name] = cells
    return replace(columns_sheet(found, "the data frame"), words=words)


def _number(text: str) -> float | str | None:
    """One odd cell leaves a frame's whole column as text."""
    try:
        return None if text.strip().lower() in MISSING else float(text)
    except ValueError:
        return text


def columns_sheet(columns: Mapping[str, Any], source: str = "the table") -> Sheet:
    if (
        (key := _time_column(columns)) is None
        or np.ndim(columns[key]) != 1
        or not len(columns[key])
    ):
        raise InputError.at(None, "table", _FORM)
    blank = Sheet(Trajectories(np.empty(0), {}), source)
    time, epoch = _times(columns[key], key, blank)
    first = np.asarray(columns[key])[:1]
    is_duration = first.dtype.kind == "m" or isinstance(first[0], timedelta)
    unit = "s" if is_duration else split_unit(key)[1].strip("-")
    signals = {}
    for name in (name for name in columns if name != key and not _holds_dates(name, columns)):
        try:
            signals[flat_name(name)] = np.broadcast_to(np.asarray(columns[name], float), time.shape)
        except (TypeError, ValueError, AttributeError):
            raise InputError.at(
                None, "table", f"{_FORM}, and `{name}` is no such column of numbers"
            ) from None
        for row in np.flatnonzero(np.isinf(signals[flat_name(name)]))[:1].tolist():
            raise blank.complaint(row, f"the value of `{name}` is not a finite number")
    return Sheet(Trajectories(time, signals), source, epoch=epoch, time_unit=unit).checked()


def _holds_dates(name: str, columns: Mapping[str, Any]) -> bool:
    """As the timestamps beside the times of a schedule do."""
    return name in TIME_COLUMNS and all(isinstance(x, date) for x in np.ravel(columns[name]))


def _time_column(names: Any) -> str | None:
    bare = {
        bare_name(split_unit(name)[0]): name for name in reversed([*names]) if isinstance(name, str)
    }
    return (
        "time"
        if "time" in names
        else next((bare[key] for key in TIME_COLUMNS if key in bare), None)
    )


def _times(column: Any, key: str, blank: Sheet) -> tuple[Array, datetime | None]:
    array = np.asarray(column)
    if array.dtype.kind in "fiu":
        (name, unit), complain = split_unit(key), partial(InputError.at, None, "table")
        return in_seconds(array.astype(float), bare_name(name), unit, complain), None
    if array.dtype.kind in "mM":
        array = array.astype(f"{array.dtype.kind}8[us]")
    cells = array.tolist()
    if None in cells:
        raise blank.complaint(cells.index(None), "the time is missing")
    if all(isinstance(cell, timedelta) for cell in cells):
        return np.array([cell.total_seconds() for cell in cells]), None
    if all(isinstance(cell, int | float) for cell in cells):
        return _times(np.array(cells, float), key, blank)
    stamps = [cell if isinstance(cell, datetime) else str(cell) for cell in cells]
    return seconds_since_first(stamps, blank.complaint)
