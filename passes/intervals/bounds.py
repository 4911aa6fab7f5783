"""`min` and `max` as constraints, and as the box that interval proofs work on."""

import math
from collections.abc import Sequence

import numpy as np

from modelc.ir.build import const
from modelc.ir.evaluate import Array, Tape, Values
from modelc.ir.expr import Expr
from modelc.ir.model import Constraint, Model, Variable
from modelc.ir.parameters import attribute
from modelc.passes.intervals.enclosure import Interval

INFINITE = 1e30
"""Libraries write "no bound" as 1e60, and some tools as 1e30."""


def bound_constraints(variable: Variable) -> list[Constraint]:
    found = []
    if variable.min:
        found.append(Constraint(variable.symbol, ">=", variable.min, variable.span))
    if variable.max:
        found.append(Constraint(variable.symbol, "<=", variable.max, variable.span))
    return found


def limits(variable: Variable, values: Values) -> tuple[float, float]:
    low = attribute(variable.min, values, -math.inf)
    high = attribute(variable.max, values, math.inf)
    return (-math.inf if low <= -INFINITE else low), (math.inf if high >= INFINITE else high)


class Limits:
    """`limits` for many variables, many times. None stands for a variable without bounds."""

    def __init__(self, variables: Sequence[Variable | None]) -> None:
        lowest, highest = const(-INFINITE), const(INFINITE)
        lower = [(v and v.min) or lowest for v in variables]
        self._tape = Tape([*lower, *((v and v.max) or highest for v in variables)])
        self._last: tuple[list[float], Array, Array] | None = None

    def __call__(self, values: Values) -> tuple[Array, Array]:
        """They are not to be changed: the same come back for the same parameter values."""
        given, last = [values[s] for s in self._tape.inputs], self._last
        if last is None or last[0] != given:
            low, high = np.array(self._tape(values), dtype=float).reshape(2, -1)
            low[low <= -INFINITE], high[high >= INFINITE] = -np.inf, np.inf
            last = self._last = given, low, high
        return last[1:]


def nominal(variable: Variable, values: Values) -> float:
    return abs(attribute(variable.nominal, values, 1.0)) or 1.0


def box(model: Model, values: Values | None = None) -> dict[Expr, Interval]:
    """Where each variable can be: for these parameter values or, without them, for any."""
    found = {}
    for v in model.variables.values():
        if values is not None and v.kind == "parameter" and not v.solved_for:
            if v.symbol in values:
                found[v.symbol] = Interval(values[v.symbol], values[v.symbol])
        elif v.kind != "constant" and (v.min or v.max):
            if values is None:
                low, high = (b.number if b else None for b in (v.min, v.max))
                low = -math.inf if low is None or low <= -INFINITE else low
                high = math.inf if high is None or high >= INFINITE else high
            else:
                low, high = limits(v, values)
            if low <= high:
                found[v.symbol] = Interval(low, high)
    return found
