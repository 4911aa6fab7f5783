"""The inputs that tables fix."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from modelc.backends.numerics.recovery import resolve
from modelc.backends.numerics.trajectories import Recording, Steps, Trajectories
from modelc.backends.tables.sheets import Sheet
from modelc.data.columns import columns_for, nearest_names
from modelc.data.gaps import Gaps, bridged
from modelc.ir.build import symbol
from modelc.ir.diagnostics import Diagnostic, InputError, listing, warning
from modelc.ir.evaluate import Array, Values, evaluate
from modelc.ir.expr import Expr
from modelc.ir.model import Variable
from modelc.ir.parameters import default_start
from modelc.options import matching_names
from modelc.pipeline import Structure

_NO_FILLING = Gaps()


def recorded_inputs(
    sheets: Sequence[Sheet],
    structure: Structure,
    values: Values,
    stepwise: Iterable[str] = (),
    gaps: Gaps = _NO_FILLING,
) -> tuple[dict[Expr, Recording], list[Diagnostic]]:
    """The sheets must be matched. Discrete and `stepwise` inputs keep each row's value."""
    flat, resolved = structure.flat, resolve(structure.system.model) if sheets else {}
    inputs = {v.symbol: v for v in flat.of_kind("input")}
    columns: dict[Expr, tuple[Sheet, Recording]] = {}
    for sheet in sheets:
        own = {s: c for s, c in columns_for(sheet.table, flat, resolved).items() if s in inputs}
        if not own:
            known = listing(v.name for v in inputs.values() if not v.rate_of) or "none"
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
    found, remarks = {}, []
    for s, v in inputs.items():
        if s in columns:
            found[s], said = _recording(*columns[s], v, s.name in stepped, gaps)
            remarks += said
        elif v.rate_of and (level := found.get(symbol(v.rate_of))):
            found[s] = _rate(level, flat.variables[v.rate_of], v.name, values)
    return found, list(dict.fromkeys(remarks))


def _recording(
    sheet: Sheet, column: Recording, variable: Variable, stepped: bool, gaps: Gaps
) -> tuple[Recording, list[Diagnostic]]:
    given, stepped = (
        column.sign * sheet.table.signals[column.name],
        stepped or not variable.continuous,
    )
    time, values, remarks = bridged(sheet, column.name, given, gaps, stepped)
    if variable.type != "Real":
        whole = np.isin(given, (0, 1)) if variable.type == "Boolean" else given == np.rint(given)
        for row in np.flatnonzero(np.isfinite(given) & ~whole)[:1].tolist():
            message = f"{variable.name} is of type {variable.type}, so cannot be {given[row]:g}"
            raise sheet.complaint(row, message)
    if stepped:
        time, values = np.repeat(time, 2)[1:], np.repeat(values, 2)[:-1]
        if len(time) > 1 and not variable.continuous:
            kept = np.ones(len(time), bool)
            kept[1:-1] = (values[1:-1] != values[:-2]) | (values[1:-1] != values[2:])
            time, values = time[kept], values[kept]
    table = (Steps if stepped else Trajectories)(time, {variable.name: values})
    return Recording(table, variable.name), remarks


def _rate(recording: Recording, variable: Variable, name: str, values: Values) -> Recording:
    """The slope from row to row. A jump is a move over the interval that it begins."""
    times, is_stepped = np.unique(recording.table.time), isinstance(recording.table, Steps)
    if is_stepped and len(times) > 1:
        times = np.append(times, 2 * times[-1] - times[-2])
    levels = recording.at(times, False)
    if is_stepped and variable.fixed:
        levels[0] = evaluate(default_start(variable), values)
    slopes = np.concatenate([[0], np.diff(levels) / np.diff(times), [0]])
    # A run that ends on the last row still has the last slope there.
    times = np.append(times[:-1], times[-1] + 1e-10 * np.ptp(times))
    return Recording(Trajectories(times.repeat(2), {name: slopes.repeat(2)[1:-1]}), name)


def coverage_warnings(recorded: Mapping[Expr, Recording], times: Array) -> list[Diagnostic]:
    """About recorded inputs whose tables are shorter than the horizon."""
    slack, short = 1e-9 * (times[-1] - times[0]), {}
    for s, (table, _, _) in recorded.items():
        if s.name.startswith("der("):
            continue
        if table.time[0] > times[0] + slack or table.time[-1] < times[-1] - slack:
            short[s.name] = f"{table.time[0]:g} to {table.time[-1]:g}"
    spans = (
        (span, [n for n in short if short[n] == span]) for span in dict.fromkeys(short.values())
    )
    return [
        warning("input", f"for {listing(names)}, the table's end rows are held outside {span}")
        for span, names in spans
    ]
