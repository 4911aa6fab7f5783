"""Chooses the measurements that a fit uses."""

from collections.abc import Mapping, Sequence

import numpy as np

from modelc.backends.meshes.data_features import same_time
from modelc.backends.numerics.measurements import Measured
from modelc.backends.tables.sheets import Sheet
from modelc.data.columns import nearest_names
from modelc.ir.diagnostics import Diagnostic, InputError, warning
from modelc.ir.evaluate import Array, Values
from modelc.ir.model import FINAL_TIME, START_TIME, Model
from modelc.options import finite_number, matching_names
from modelc.passes.intervals.bounds import limits


def measurements(
    flat: Model, sheets: Sequence[Sheet], noise: Mapping[str, float], purpose: str = "fit"
) -> tuple[Measured, ...]:
    """In the order of the model's variables. The sheets must be matched."""
    parts: dict[str, list[Array]] = {}
    for sheet in _distinct(sheets):
        table = sheet.table
        names = [
            n
            for n in table.signals
            if n in flat.variables
            and flat.variables[n].kind == "unknown"
            and not flat.variables[n].steered
        ]
        if not names:
            message = (
                f"there is nothing to {purpose}: no column of {sheet.source} names a variable "
                "other than an input"
            )
            hint = nearest_names(sheet, [v.name for v in flat.of_kind("unknown")])
            raise InputError.at(None, "fit", message + hint)
        repeated = np.diff(table.time) <= same_time(table.time[0], table.time[-1])
        sides = np.append(0.0, repeated) - np.append(repeated, 0.0)
        for name in names:
            parts.setdefault(name, []).append(np.array([table.time, table.signals[name], sides]))
    deviations: dict[str, float] = {}
    for pattern, given in noise.items():
        if finite_number(pattern, given) <= 0:
            raise InputError.at(None, "usage", f"the noise of {pattern} must be above 0")
        deviations |= dict.fromkeys(
            matching_names(pattern, list(parts), "measured variable"), float(given)
        )
    found = []
    for name in (name for name in flat.variables if name in parts) if parts else ():
        times, values, sides = np.hstack(parts[name])
        found.append(Measured(name, times, values, sides, deviations.get(name)))
    return tuple(found)


def _distinct(sheets: Sequence[Sheet]) -> list[Sheet]:
    """A file that is named twice holds no more samples, and must not shrink the errors."""
    return [
        *{
            (s.source, *s.table.signals) if len(s.lines) else k: s for k, s in enumerate(sheets)
        }.values()
    ]


def within_horizon(
    measured: Sequence[Measured], values: Values, flat: Model
) -> tuple[tuple[Measured, ...], list[Diagnostic]]:
    """A free horizon must cover all that its bounds let it reach."""
    if not measured:
        return (), []
    start, stop = (
        limits(flat.variables[s.name], values)[side] if flat.variables[s.name].free else values[s]
        for side, s in enumerate((START_TIME, FINAL_TIME))
    )
    slack = same_time(values[START_TIME], values[FINAL_TIME])
    found = tuple(each.within(start, stop, slack) for each in measured)
    if not any(each.taken.any() for each in found):
        times = np.concatenate([each.times[each.taken > 0] for each in measured])
        why = "every measurement is missing"
        if len(times):
            why = (
                f"no row lies within the horizon from {start:g} to {stop:g}, since the "
                f"measurements run from {times.min():g} to {times.max():g}"
            )
        raise InputError.at(None, "fit", f"there is nothing to fit: {why}")
    lost = max(len(old.times) - len(new.times) for old, new in zip(measured, found, strict=True))
    message = f"the fit leaves out {lost} rows outside the horizon"
    return found, [warning("fit", message)] if lost else []
