"""Chooses the measurements that a fit uses."""

from collections.abc import Sequence

import numpy as np

from modelc.backends.meshes.data_features import same_time
from modelc.backends.numerics.measurements import Measured
from modelc.backends.numerics.trajectories import Trajectories
from modelc.ir.diagnostics import Diagnostic, InputError, listing, warning
from modelc.ir.evaluate import Values
from modelc.ir.model import FINAL_TIME, START_TIME, Model
from modelc.passes.intervals.bounds import limits


def measurements(flat: Model, data: Trajectories) -> tuple[tuple[Measured, ...], list[Diagnostic]]:
    varying = {v.name for v in flat.variables.values() if v.varies}
    names = [n for n in data.signals if n in varying and flat.variables[n].kind == "unknown"]
    if not names:
        message = "there is nothing to fit: no column names a variable other than an input"
        raise InputError.at(None, "fit", message)
    left_out = [f"the column {name}" for name in data.signals if name not in varying]
    notes = [warning("fit", f"the fit leaves out {listing(left_out)}")] if left_out else []
    repeated = np.diff(data.time) <= same_time(data.time[0], data.time[-1])
    sides = np.append(0.0, repeated) - np.append(repeated, 0.0)
    return tuple(Measured(name, data.time, data.signals[name], sides) for name in names), notes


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
        raise InputError.at(None, "fit", "there is nothing to fit: no row lies within the horizon")
    lost = max(len(old.times) - len(new.times) for old, new in zip(measured, found, strict=True))
    message = f"the fit leaves out {lost} rows outside the horizon"
    return found, [warning("fit", message)] if lost else []
