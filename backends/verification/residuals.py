"""Scaled violations of equations, constraints and bounds, evaluated with NumPy."""

from collections.abc import Mapping, Sequence

import numpy as np

from modelc.ir.build import ONE, TIME, ZERO, const
from modelc.ir.evaluate import Array, Tape, Values, is_array, spread_over
from modelc.ir.expr import Expr
from modelc.ir.model import Constraint, Equation, Model, Variable
from modelc.passes.intervals.bounds import Limits

TOLERANCE = 1e-6
"""The largest scaled violation of a point that is called a solution."""

_SMALLEST_SIZE = 1e-8
_ROUNDING = 4 * np.finfo(float).eps
_PROBES = 7
_PROBE_STEP = 1e-4


class Residuals:
    """Scales each residual by its sides, and by how much it moves when its variables do."""

    def __init__(self, relations: Sequence[Equation | Constraint], model: Model) -> None:
        self.relations = relations
        kinds = np.array([r.relation if isinstance(r, Constraint) else "=" for r in relations], str)
        pairs = [
            (r.rhs, r.lhs) if k == ">=" else (r.lhs, r.rhs)
            for r, k in zip(relations, kinds, strict=True)
        ]
        self._tape = Tape([*(lower for lower, _ in pairs), *(upper for _, upper in pairs)])
        self._has_calls = any(node.op == "call" for node in self._tape.steps)
        self._one_sided = np.flatnonzero(kinds != "=")
        owners = ((s, _variable_of(s, model)) for s in self._tape.inputs)
        moving = {s: v for s, v in owners if v and (v.varies or v.solved_for)}
        self._moving, self._still = list(moving), [s for s in self._tape.inputs if s not in moving]
        self._nominals = Tape(map(_least_size, moving.values()))
        self._directions = np.random.default_rng(0).standard_normal((len(moving), _PROBES))

    def __call__(self, values: Values, points: int, sizes: Mapping[Expr, float] = {}) -> Array:
        """A row for each relation and a column for each point; infinite where there is no value.

        A variable counts as no larger than its entry in `sizes`, if it has one.
        """
        if not (count := len(self.relations)):
            return np.empty((0, points))
        probes = spread_over(points, _PROBES)
        # A derivative that has no value had the factor zero in every equation.
        table = np.empty((len(self._moving), points + _PROBES))
        moving = table[:, :points]
        for k, s in enumerate(self._moving):
            moving[k] = values.get(s, 0.0)
        peaks = np.maximum(moving.max(axis=1), -moving.min(axis=1))
        size = np.fmax(peaks, np.abs(self._nominals(values)))
        if sizes:
            size = np.fmin(
                size, [sizes.get(s.args[0] if s.args else s, np.inf) for s in self._moving]
            )
        table[:, points:] = moving[:, probes] + _PROBE_STEP * size[:, None] * self._directions
        extended = {s: values[s] for s in self._still}
        extended.update(zip(self._moving, table, strict=True))
        if is_array(extended.get(TIME, 0.0)):
            extended[TIME] = np.concatenate([values[TIME], values[TIME][probes]])
        sides = self._tape.table(extended, points + _PROBES)
        with np.errstate(all="ignore"):
            residuals = sides[:count] - sides[count:]
            change = np.abs(residuals[:, points:] - residuals[:, probes]) / _PROBE_STEP
            # The median ignores a probe that crosses a jump or leaves the domain.
            change[~(change < np.inf)] = 0
            change.sort()
            slope = change[:, _PROBES // 2, None]
            level = np.abs(sides, out=sides)
            scale = np.maximum(level[:count], level[count:], out=level[:count])
            residuals /= np.maximum(scale, np.maximum(slope, 1e-300), out=scale)
        found = self._violations(residuals)[:, :points]
        # A medium may be evaluated right on a jump, such as its line of saturation. The side then
        # hangs on the last bit, which NumPy's vector code rounds otherwise than the C library.
        for k in np.flatnonzero((found > TOLERANCE).any(axis=0) & self._has_calls).tolist():
            point = {s: x[k] if is_array(x) else x for s, x in extended.items()}
            left, right = np.reshape(self._tape.at_point(point), (2, count))
            with np.errstate(all="ignore"):
                again = self._violations((left - right) / scale[:, k])
            found[:, k] = np.where(scale[:, k] < np.inf, np.fmin(found[:, k], again), np.inf)
            if found[:, k].max() > TOLERANCE:
                break
        return found

    def _violations(self, residuals: Array) -> Array:
        if len(self._one_sided):
            residuals[self._one_sided] = np.maximum(residuals[self._one_sided], 0)
        np.fmin(np.abs(residuals, out=residuals), np.inf, out=residuals)
        return residuals

    def at_start(self, values: Values) -> Array:
        """One column, for the first of the points."""
        needed = (s for s in (*self._tape.inputs, *self._nominals.inputs) if s in values)
        first = {s: values[s][0] if is_array(values[s]) else values[s] for s in needed}
        if all(s in first for s in self._moving):
            sides = self._tape(first)
            pairs = zip(sides, sides[len(self.relations) :], strict=False)
            if all(abs(left - right) <= _ROUNDING * abs(left) < np.inf for left, right in pairs):
                return np.zeros((len(self.relations), 1))
        return self(first, 1)


def _least_size(variable: Variable) -> Expr:
    """A fixed start below one shows that a variable is small."""
    start = abs(variable.start.number or 0) if variable.fixed and variable.start else 0
    return variable.nominal or (const(start) if 0 < start < 1 else ONE)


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
        self._limits, self._nominals = Limits(variables), Tape(v.nominal or ZERO for v in variables)

    def __call__(self, values: Values, points: int, ranges: float = np.inf) -> Array:
        """How far each variable is outside at each point, relative to its size.

        That size is at most so many times its range.
        """
        if not self.variables:
            return np.empty((0, points))
        matrix = self.signals.table(values, points)
        low, high = (each[:, None] for each in self._limits(values))
        if ((low < matrix) & (matrix < high)).all():
            return np.zeros_like(matrix)
        floor = np.array(self._nominals(values), float)[:, None]
        with np.errstate(all="ignore"):
            below = np.where(low > -np.inf, low - matrix, 0)
            outside = np.maximum(np.maximum(below, np.where(high < np.inf, matrix - high, 0)), 0)
            # Without a nominal value, a variable that is small throughout is judged as such.
            own = np.clip(np.abs(matrix).max(axis=1, keepdims=True), _SMALLEST_SIZE, 1)
            size = np.maximum(np.abs(matrix), np.where(floor, np.abs(floor), own))
            scaled = outside / np.fmin(size, ranges * np.ptp(matrix, axis=1)[:, None] + 1e-5 * size)
        return np.where(np.isfinite(scaled), scaled, np.inf)
