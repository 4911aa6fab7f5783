"""Inputs as functions of time, for a simulation."""

from collections.abc import Callable, Container, Iterable, Mapping
from dataclasses import field

import numpy as np

from modelc.backends.numerics.trajectories import Trajectories
from modelc.ir.build import TIME
from modelc.ir.evaluate import Array, Values
from modelc.ir.expr import Expr
from modelc.ir.frozen import frozen

Signal = Callable[[Array, bool], Array]
"""The values at some times; at a jump, the one after it if the second argument is true."""


@frozen
class Inputs:
    """Signals that are polynomials of this degree between the knots."""

    signals: Mapping[Expr, Signal]
    knots: Array = field(default_factory=lambda: np.empty(0))
    degree: int = 1

    @classmethod
    def of(
        cls,
        held: Values,
        recorded: Iterable[tuple[Expr, Trajectories, str, float]] = (),
        discrete: Container[Expr] = (),
    ) -> "Inputs":
        """Constants, overridden by (input, table, column, sign). Discrete ones change in steps."""
        signals = {s: _constant(value) for s, value in held.items()}
        knots = np.empty(0)
        for s, table, name, sign in recorded:
            signals[s] = (_stepped if s in discrete else _interpolated)(table, name, sign)
            knots = np.union1d(knots, table.time)
        return cls(signals, knots)

    def at(self, time: Array, after: bool = True) -> Values:
        return {TIME: time} | {s: signal(time, after) for s, signal in self.signals.items()}

    def at_instant(self, time: float) -> Values:
        return {s: float(value[0]) for s, value in self.at(np.array([time])).items()}


def _constant(value: float) -> Signal:
    return lambda time, after: np.full(len(time), value)


def _interpolated(table: Trajectories, name: str, sign: float) -> Signal:
    return lambda time, after: sign * table.sample(name, time, "right" if after else "left")


def _stepped(table: Trajectories, name: str, sign: float) -> Signal:
    def signal(time: Array, after: bool) -> Array:
        rows = np.searchsorted(table.time, time, "right" if after else "left") - 1
        return sign * table.signals[name][np.maximum(rows, 0)]

    return signal
