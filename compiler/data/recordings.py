"""The inputs that tables fix."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from modelc.backends.meshes.mesh import Mask
from modelc.backends.numerics.recovery import resolve
from modelc.backends.numerics.trajectories import Recording, Trajectories
from modelc.backends.tables.sheets import Sheet
from modelc.data.columns import columns_for, nearest_names
from modelc.ir.diagnostics import Diagnostic, InputError, listing, warning
from modelc.ir.evaluate import Array
from modelc.ir.expr import Expr
from modelc.ir.model import Variable
from modelc.options import matching_names
from modelc.pipeline import Structure

_LONGEST_GAP = 2.5
"""Of its usual one, in a column that is sampled less often than its neighbours."""


def recorded_inputs(
    sheets: Sequence[Sheet], structure: Structure, stepwise: Iterable[str] = ()
) -> dict[Expr, Recording]:
    """The sheets must be matched. Discrete and `stepwise` inputs keep each row's value."""
    flat, resolved = structure.flat, resolve(structure.system.model) if sheets else {}
    inputs = {v.symbol: v for v in flat.of_kind("input")}
    columns: dict[Expr, tuple[Sheet, Recording]] = {}
    for sheet in sheets:
        own = {s: c for s, c in columns_for(sheet.table, flat, resolved).items() if s in inputs}
        if not own:
            known = listing(v.name for v in inputs.values()) or "none"
            message = f"no column of {sheet.source} names an input; the inputs are {known}"
            hint = nearest_names(sheet, [s.name for s in inputs])
            raise InputError.at(None, "input", message + hint)
        for s in (s for s in own if s in columns):
            message = f"{columns[s][0].source} and {sheet.source} both give the input {s.name}"
            raise InputError.at(None, "input", message)
        columns |= {s: (sheet, column) for s, column in own.items()}
    names, patterns = (
        [s.name for s in columns],
        [stepwise] if isinstance(stepwise, str) else stepwise,
    )
    stepped = {n for pattern in patterns for n in matching_names(pattern, names, "recorded input")}
    return {
        s: _recording(*columns[s], v, s.name in stepped) for s, v in inputs.items() if s in columns
    }


def _recording(sheet: Sheet, column: Recording, variable: Variable, stepped: bool) -> Recording:
    time, values = sheet.table.time, column.sign * sheet.table.signals[column.name]
    present = np.isfinite(values)
    if not (present.all() or _is_sampled_less_often(time, present)):
        message = f"the value of `{column.name}` is missing, and an input cannot have a gap"
        raise sheet.complaint(int(present.argmin()), message)
    if variable.type != "Real":
        whole = np.isin(values, (0, 1)) if variable.type == "Boolean" else values == np.rint(values)
        for row in np.flatnonzero(present & ~whole)[:1].tolist():
            message = f"{variable.name} is of type {variable.type}, so cannot be {values[row]:g}"
            raise sheet.complaint(row, message)
    time, values = time[present], values[present]
    if stepped or not variable.continuous:
        time, values = np.repeat(time, 2)[1:], np.repeat(values, 2)[:-1]
        if len(time) > 1 and not variable.continuous:
            kept = np.ones(len(time), bool)
            kept[1:-1] = (values[1:-1] != values[:-2]) | (values[1:-1] != values[2:])
            time, values = time[kept], values[kept]
    return Recording(Trajectories(time, {variable.name: values}), variable.name)


def _is_sampled_less_often(time: Array, present: Mask) -> bool:
    rows = np.flatnonzero(present)
    if len(rows) < 2 or len(present) - len(rows) < 2:
        return False
    gaps = np.diff(time[rows])
    longest = max(gaps.max(), time[rows[0]] - time[0], time[-1] - time[rows[-1]])
    if np.median(np.diff(rows)) >= 2:
        return bool(longest <= _LONGEST_GAP * np.median(gaps))
    return bool(longest <= 1.2 * gaps.min())


def coverage_warnings(recorded: Mapping[Expr, Recording], times: Array) -> list[Diagnostic]:
    """About recorded inputs whose tables are shorter than the horizon."""
    slack, short = 1e-9 * (times[-1] - times[0]), {}
    for s, (table, _, _) in recorded.items():
        if table.time[0] > times[0] + slack or table.time[-1] < times[-1] - slack:
            short[s.name] = f"{table.time[0]:g} to {table.time[-1]:g}"
    spans = (
        (span, [n for n in short if short[n] == span]) for span in dict.fromkeys(short.values())
    )
    return [
        warning("input", f"for {listing(names)}, the table's end rows are held outside {span}")
        for span, names in spans
    ]
