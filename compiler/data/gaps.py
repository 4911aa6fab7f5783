"""Gaps in a recorded input: refused, or bridged as the user asks."""

import math
import re
from typing import Any, NamedTuple

import numpy as np

from modelc.backends.meshes.mesh import Mask
from modelc.backends.tables.clock import Clock
from modelc.backends.tables.sheets import Sheet
from modelc.backends.tables.timestamps import seconds_in
from modelc.ir.diagnostics import Diagnostic, InputError, note, warning
from modelc.ir.evaluate import Array
from modelc.options import finite_number, require_choice

_LONGEST_GAP = 2.5
"""Of its usual one, in a column that is sampled less often than its neighbours."""
_OUTAGE, _REGULAR = 10, 0.9
"""So many usual steps without a row, in a table with at least this share of usual steps."""
_WITH_UNIT = re.compile(r"(\d+\.?\d*(?:e[-+]?\d+)?) ?([^\d\s]*)")


class Gaps(NamedTuple):
    fill: str | None = None
    longest: float = math.inf
    """From the last value before a gap to the first one after it, in the model's time."""

    @classmethod
    def of(cls, fill: Any, longest: Any, clock: Clock) -> "Gaps":
        if fill is not None:
            require_choice("fill", fill, ("linear", "hold"))
        if longest is None:
            return cls(fill)
        if fill is None:
            raise InputError.at(
                None,
                "usage",
                "--max-gap limits what --fill bridges; add --fill linear or --fill hold",
            )
        parts = _WITH_UNIT.fullmatch(longest.strip()) if isinstance(longest, str) else None
        if parts and (size := seconds_in(parts[2]) if parts[2] else clock.seconds):
            longest = float(parts[1]) * size / clock.seconds
        if finite_number("--max-gap", longest) <= 0:
            raise InputError.at(None, "usage", "--max-gap must be positive")
        return cls(fill, float(longest))


def bridged(
    sheet: Sheet, name: str, values: Array, gaps: Gaps, stepped: bool
) -> tuple[Array, Array, list[Diagnostic]]:
    """The times and values of a column, without the missing ones."""
    time, present = sheet.table.time, np.isfinite(values)
    if not present.any():
        raise sheet.complaint(0, f"every value of `{name}` is missing")
    rows = np.flatnonzero(present)
    edges, limits = np.concatenate([time[:1], time[rows], time[-1:]]), np.append(-1, rows)
    lengths, holes = np.diff(edges), np.diff(limits, append=len(time)) > 1
    usual = float(np.median(lengths[1:-1])) if len(rows) > 1 else 0.0
    if holes.any() and _is_sampled_less_often(time, present):
        holes[:] = False
    if holes.any() and not gaps.fill:
        message = (
            f"the value of `{name}` is missing, and an input cannot have a gap; "
            "--fill linear or --fill hold bridges gaps, up to the length --max-gap"
        )
        raise sheet.complaint(int(present.argmin()), message)
    outages = np.zeros(len(holes), bool)
    if usual and not stepped and np.mean(lengths[1:-1] < 1.5 * usual) >= _REGULAR:
        outages = lengths > (_LONGEST_GAP if gaps.fill else _OUTAGE) * usual
        outages &= np.diff(np.concatenate([values[rows[:1]], values[rows], values[rows[-1:]]])) != 0
    if not (holes := holes | outages).any():
        return time[rows], values[rows], []
    worst = int(np.argmax(np.where(holes, lengths, -1)))
    place = f"from time {edges[worst]:g} to {edges[worst + 1]:g}"
    if lengths[worst] > gaps.longest * (1 + 1e-9):
        message = f"`{name}` has a gap {place}, which is longer than --max-gap, {gaps.longest:g}"
        raise sheet.complaint(min(int(limits[worst]) + 1, len(time) - 1), message)
    time, values = time[rows], values[rows]
    if not gaps.fill:
        message = (
            f"{sheet.source} has no row {place}, so a straight line is drawn there; "
            "--fill and --max-gap say what to do with gaps"
        )
        return time, values, [warning("gap", message)]
    if gaps.fill == "hold" and not stepped:
        ends = 1 + np.flatnonzero(holes[1:-1])
        time, values = np.insert(time, ends, time[ends]), np.insert(values, ends, values[ends - 1])
    count = int(holes.sum())
    how = "a straight line" if gaps.fill == "linear" and not stepped else "its last value"
    where = f"{count} gaps, the longest {place}" if count > 1 else f"the gap {place}"
    message = f"in {sheet.source}, {name} gets {how} in {where}"
    return time, values, [note("gap", message)]


def _is_sampled_less_often(time: Array, present: Mask) -> bool:
    rows = np.flatnonzero(present)
    if len(rows) < 2 or len(present) - len(rows) < 2:
        return False
    gaps = np.diff(time[rows])
    longest = max(gaps.max(), time[rows[0]] - time[0], time[-1] - time[rows[-1]])
    if np.median(np.diff(rows)) >= 2:
        return bool(longest <= _LONGEST_GAP * np.median(gaps))
    return bool(longest <= 1.2 * gaps.min())
