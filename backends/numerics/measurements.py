"""The data of one solve: recorded inputs, and measurements to fit."""

from collections.abc import Mapping
from dataclasses import field, replace

import numpy as np

from modelc.backends.numerics.trajectories import Recording
from modelc.ir.evaluate import Array
from modelc.ir.expr import Expr
from modelc.ir.frozen import frozen


@frozen
class Measured:
    """The samples of one variable. NaN is a sample that was not taken."""

    name: str
    times: Array
    values: Array
    sides: Array
    """-1 or 1 for the first or the last of several rows at one time, and otherwise 0."""
    deviation: float | None = None
    """The standard deviation that the user gave."""

    def within(self, start: float, stop: float, slack: float) -> "Measured":
        inside = (self.times >= start - slack) & (self.times <= stop + slack)
        return replace(
            self, times=self.times[inside], values=self.values[inside], sides=self.sides[inside]
        )

    @property
    def taken(self) -> Array:
        """1 for each sample that has a value, and 0 for the others."""
        return np.isfinite(self.values).astype(float)


@frozen
class Data:
    recorded: Mapping[Expr, Recording] = field(default_factory=dict)
    measured: tuple[Measured, ...] = ()

    @property
    def measured_span(self) -> list[float]:
        """The first and the last time, if there are any."""
        times = np.concatenate([[], *(each.times for each in self.measured)])
        return [float(times.min()), float(times.max())] if len(times) else []
