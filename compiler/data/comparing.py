"""Compares a simulation with measurements."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from modelc.backends.meshes.data_features import same_time
from modelc.backends.numerics.measurements import Measured
from modelc.backends.numerics.trajectories import Trajectories
from modelc.backends.tables.sheets import Sheet
from modelc.data.fitting import measurements
from modelc.ir.diagnostics import Diagnostic, InputError, listing, note, warning
from modelc.ir.evaluate import Array
from modelc.ir.model import Model
from modelc.result import Samples

_WRONG_START = 0.2
"""Of the range of the measurements."""


class Comparison(NamedTuple):
    measured: tuple[Measured, ...]

    @classmethod
    def of(cls, flat: Model, sheets: Sequence[Sheet]) -> "Comparison":
        """The sheets must be matched."""
        return cls(measurements(flat, sheets, {}, "compare"))

    @property
    def times(self) -> Array:
        return np.unique(np.concatenate([each.times[each.taken > 0] for each in self.measured]))

    def span(self, start: float, inputs: Sequence[Sheet]) -> tuple[float, float]:
        """To the last sample, from the model's start or from where the inputs begin after it."""
        if not len(times := self.times):
            raise InputError.at(None, "fit", "there is nothing to compare: every value is missing")
        begins = min((sheet.table.time[0] for sheet in inputs), default=start)
        return float(max(start, min(begins, times[0]))), float(times[-1])

    def output_times(self, times: Array) -> Array:
        """With a row for each sample, so that no error is one of interpolation."""
        own = self.times[(self.times > times[0]) & (self.times < times[-1])]
        nearest = np.rint(np.interp(own, times, np.arange(len(times)))).astype(int)
        return np.union1d(times, own[np.abs(times[nearest] - own) > 1e-9 * np.ptp(times)])

    def starts(self, flat: Model, start: float) -> tuple[dict[str, float], list[Diagnostic]]:
        """The first samples of the measured states whose start the model leaves open."""
        bound = {s.name for e in flat.initial_equations for s in e.residual.symbols}
        found = {}
        for each in self.measured:
            first = each.values[(each.times == start) & (each.taken > 0)]
            is_open = not (flat.variables[each.name].fixed or each.name in bound)
            if len(first) and flat.orders.get(each.name) and is_open:
                found[each.name] = float(first[-1])
        message = f"the first samples give the start of {listing(found)}, which is not fixed"
        return found, [note("compare", message)] if found else []

    def samples(self, run: Trajectories) -> tuple[dict[str, Samples], list[Diagnostic]]:
        start, stop = run.time[[0, -1]]
        found, remarks, lost = {}, [], 0
        for whole in self.measured:
            each = whole.within(start, stop, same_time(start, stop))
            taken, lost = each.taken > 0, max(lost, len(whole.times) - len(each.times))
            times, values = each.times[taken], each.values[taken]
            simulated = run.sample(each.name, times, each.sides[taken] >= 0)
            found[each.name] = Samples(times, values, simulated)
            if (
                len(times) > 1
                and times[0] == start
                and abs(values[0] - simulated[0]) > _WRONG_START * np.ptp(values)
            ):
                message = (
                    f"{each.name} starts at {simulated[0]:g}, but is measured as {values[0]:g}; "
                    "if that start is from other data, --set a new one"
                )
                remarks.append(warning("compare", message))
        message = (
            f"the comparison leaves out {lost} rows outside the time from {start:g} to {stop:g}"
        )
        return found, remarks + [warning("compare", message)] * bool(lost)
