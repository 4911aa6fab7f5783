"""Scaled violations of equations, constraints and bounds, evaluated with NumPy."""

from collections.abc import Sequence

import numpy as np

from modelc.ir.build import ONE, TIME, ZERO, const
from modelc.ir.evaluate import Array, Tape, Values, stacked
from modelc.ir.expr import Expr
from modelc.ir.model import Constraint, Equation, Model, Variable
from modelc.passes.bounds import INFINITE

TOLERANCE = 1e-6
"""The largest scaled violation of a point that is called a solution."""

_SMALLEST_SIZE = 1e-8
_PROBES = 7
_PROBE_STEP = 1e-4


class Residuals:
    """Scales each residual by its sides, and by how much it moves when its variables do."""

    def __init__(self, relations: Sequence[Equation | Constraint], model: Model) -> None:
        self.relations = relations
        self._tape = Tape(side for r in relations for side in (r.lhs, r.rhs))
        kinds = np.array([r.relation if isinstance(r, Constraint) else "=" for r in relations], str)
        self._sign, self._one_sided = np.where(kinds == ">=", -1.0, 1.0)[:, None], kinds != "="
        owners = ((s, _variable_of(s, model)) for s in self._tape.inputs)
        moving = {s: v for s, v in owners if v and (v.varies or v.solved_for)}
        self._moving = list(moving)
        self._nominals = Tape(v.nominal or ONE for v in moving.values())
        self._directions = np.random.default_rng(0).standard_normal((len(moving), _PROBES))

    def __call__(self, values: Values, points: int) -> Array:
        """A row for each relation and a column for each point; infinite where there is no value."""
        if not self.relations:
            return np.empty((0, points))
        probes = np.linspace(0, points - 1, _PROBES).astype(int)
        # A derivative that has no value had the factor zero in every equation.
        moving = stacked((values.get(s, 0.0) for s in self._moving), points)
        size = np.fmax(np.abs(moving).max(axis=1), np.abs(self._nominals(values)))
        moved = moving[:, probes] + _PROBE_STEP * size[:, None] * self._directions
        extended = values | dict(zip(self._moving, np.hstack([moving, moved]), strict=True))
        if np.ndim(values.get(TIME, 0.0)):
            extended[TIME] = np.concatenate([values[TIME], values[TIME][probes]])
        sides = stacked(self._tape(extended), points + _PROBES)
        with np.errstate(all="ignore"):
            residuals = self._sign * (sides[::2] - sides[1::2])
            change = np.abs(residuals[:, points:] - residuals[:, probes]) / _PROBE_STEP
            # The median ignores a probe that crosses a jump or leaves the domain.
            slope = np.sort(np.where(change < np.inf, change, 0))[:, [_PROBES // 2]]
            level = np.abs(sides[:, :points])
            scale = np.maximum(np.maximum(level[::2], level[1::2]), np.maximum(slope, 1e-300))
            scaled = residuals[:, :points] / scale
        scaled[self._one_sided] = np.maximum(scaled[self._one_sided], 0)
        return np.where(np.isfinite(scaled), np.abs(scaled), np.inf)

    def at_start(self, values: Values) -> Array:
        """One column, for the first of the points."""
        needed = (s for s in (*self._tape.inputs, *self._nominals.inputs) if s in values)
        return self({s: np.ravel(values[s])[0] for s in needed}, 1)


def _variable_of(node: Expr, model: Model) -> Variable | None:
    symbols = node.args[0].symbols if node.op == "at" else (node,)
    return model.variables.get(symbols[0].name) if symbols else None


def bounded(model: Model) -> list[Variable]:
    decided = (v for v in model.variables.values() if v.varies or v.solved_for)
    return [v for v in decided if v.min or v.max]


class Bounds:
    """The `min` and `max` of these variables, whose values are `signals` or their own symbols."""

    def __init__(self, variables: Sequence[Variable], signals: Sequence[Expr] = ()) -> None:
        self.variables = variables
        self.signals = Tape(signals or [v.symbol for v in variables])
        wide = const(-INFINITE), const(INFINITE)
        self._attributes = Tape(
            e for v in variables for e in (v.min or wide[0], v.max or wide[1], v.nominal or ZERO)
        )

    def __call__(self, values: Values, points: int) -> Array:
        """How far each variable is outside, relative to its size, at each point."""
        matrix = stacked(self.signals(values), points)
        low, high, floor = np.array(self._attributes(values), float).reshape(-1, 3).T[:, :, None]
        with np.errstate(all="ignore"):
            below = np.where(low > -INFINITE, low - matrix, 0)
            outside = np.maximum(np.maximum(below, np.where(high < INFINITE, matrix - high, 0)), 0)
            # Without a nominal value, a variable that is small throughout is judged as such.
            own = np.clip(np.abs(matrix).max(axis=1, keepdims=True), _SMALLEST_SIZE, 1)
            scaled = outside / np.maximum(np.abs(matrix), np.where(floor, np.abs(floor), own))
        return np.where(np.isfinite(scaled), scaled, np.inf)
