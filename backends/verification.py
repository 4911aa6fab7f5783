"""Tests an answer on the equations, bounds and constraints as they stood before any pass.

It evaluates the IR with NumPy, and so shares nothing with the solver's CasADi functions.
"""

from collections.abc import Container, Sequence
from typing import NamedTuple

import numpy as np

from modelc.ir.build import TIME
from modelc.ir.diagnostics import Diagnostic, Span, error, warning
from modelc.ir.evaluate import Array, Tape, Values, stacked
from modelc.ir.expr import Expr, postorder
from modelc.ir.model import Constraint, Equation, Model, Variable
from modelc.passes.bounds import limits, nominal
from modelc.passes.initial import initial_conditions

TOLERANCE = 1e-6
"""The largest scaled violation of a point that is called a solution."""

_MOST_REPORTED = 5
_PROBES = 7
_PROBE_STEP = 1e-4


class Violation(NamedTuple):
    size: float
    what: str
    span: Span | None
    time: float | None

    def __str__(self) -> str:
        when = "" if self.time is None else f" at time {self.time:.6g}"
        how = (
            f"is violated by {self.size:.2g} (scaled)" if np.isfinite(self.size) else "has no value"
        )
        return f"{self.what} {how}{when}"


class Residuals:
    """Scales each residual by its sides, and by how much it moves when its variables do."""

    def __init__(self, relations: Sequence[Equation | Constraint], model: Model) -> None:
        self.relations = relations
        self._tape = Tape(side for r in relations for side in (r.lhs, r.rhs))
        self._sign = np.array(
            [-1.0 if isinstance(r, Constraint) and r.relation == ">=" else 1.0 for r in relations]
        )[:, None]
        self._one_sided = np.array(
            [isinstance(r, Constraint) and r.relation != "=" for r in relations], dtype=bool
        )
        moving = [(s, _variable_of(s, model)) for s in self._tape.inputs]
        self._moving = [(s, v) for s, v in moving if v and (v.varies or v.solved_for)]
        self._directions = np.random.default_rng(0).standard_normal((len(self._moving), _PROBES))

    def __call__(self, values: Values, points: int) -> Array:
        """A row for each relation and a column for each point; infinite where there is no value."""
        probes = np.linspace(0, points - 1, _PROBES).astype(int)
        moving = stacked((values.get(s, 0.0) for s, _ in self._moving), points)
        floor = np.array([nominal(v, values) if v.nominal else 1.0 for _, v in self._moving])
        size = np.maximum(np.abs(np.nan_to_num(moving)).max(axis=1), floor)
        moved = moving[:, probes] + _PROBE_STEP * size[:, None] * self._directions
        extended = values | dict(
            zip((s for s, _ in self._moving), np.hstack([moving, moved]), strict=True)
        )
        if np.ndim(values.get(TIME, 0.0)):
            extended[TIME] = np.concatenate([values[TIME], values[TIME][probes]])
        sides = stacked(self._tape(extended), points + _PROBES)
        with np.errstate(all="ignore"):
            residuals = self._sign * (sides[::2] - sides[1::2])
            change = np.abs(residuals[:, points:] - residuals[:, probes]) / _PROBE_STEP
            # The median ignores a probe that crosses a jump or leaves the domain.
            slope = np.median(np.where(np.isfinite(change), change, 0), axis=1, keepdims=True)
            level = np.abs(sides[:, :points])
            scale = np.maximum(np.maximum(level[::2], level[1::2]), np.maximum(slope, 1e-300))
            scaled = residuals[:, :points] / scale
        scaled[self._one_sided] = np.maximum(scaled[self._one_sided], 0)
        return np.where(np.isfinite(scaled), np.abs(scaled), np.inf)


def scaled_residuals(
    relations: Sequence[Equation | Constraint], model: Model, values: Values, points: int
) -> Array:
    return Residuals(relations, model)(values, points)


def _variable_of(node: Expr, model: Model) -> Variable | None:
    symbols = node.args[0].symbols if node.op == "at" else (node,)
    return model.variables.get(symbols[0].name) if symbols else None


def bound_violations(variables: Sequence[Variable], values: Values, points: int) -> Array:
    """How far each variable is outside its bounds, relative to its size."""
    matrix = stacked((values[v.symbol] for v in variables), points)
    attributes = [(*limits(v, values), nominal(v, values)) for v in variables]
    low, high, floor = np.array(attributes).reshape(-1, 3).T[:, :, None]
    with np.errstate(all="ignore"):
        outside = np.maximum(np.maximum(low - matrix, matrix - high), 0)
        scaled = outside / np.maximum(np.abs(matrix), floor)
    return np.where(np.isfinite(scaled), scaled, np.inf)


def bounded(model: Model) -> list[Variable]:
    decided = (v for v in model.variables.values() if v.varies or v.solved_for)
    return [v for v in decided if v.min or v.max]


class Verifier:
    def __init__(self, model: Model) -> None:
        self._model = model
        constraints = model.optimization.constraints if model.optimization else ()
        self._along = Residuals([*model.equations, *constraints], model)
        self._initial = Residuals(initial_conditions(model), model)
        self._bounded = bounded(model)

    def relations(
        self, values: Values, points: int, replaced: Container[Expr] = ()
    ) -> list[Violation]:
        """The worst equations, initial conditions and constraints, worst first.

        Initial conditions on the `replaced` variables are left out.
        """
        first = {s: v[0] if np.ndim(v) else v for s, v in values.items()}
        found = []
        for residuals, at, count in ((self._along, values, points), (self._initial, first, 1)):
            sizes = residuals(at, count)
            if replaced and residuals is self._initial:
                sizes[[r.lhs in replaced for r in residuals.relations]] = 0
            for row, size, time in _worst(sizes, at):
                relation = residuals.relations[row]
                kind = "constraint" if isinstance(relation, Constraint) else "equation"
                kind = "initial condition" if residuals is self._initial else kind
                found.append(Violation(size, f"the {kind} {relation.text}", relation.span, time))
        return sorted(found, key=lambda v: -v.size)[:_MOST_REPORTED]

    def bounds(self, values: Values, points: int) -> list[Violation]:
        found = []
        for row, size, time in _worst(bound_violations(self._bounded, values, points), values):
            variable = self._bounded[row]
            low, high = limits(variable, values)
            below = np.min(values[variable.symbol]) < low
            bound = f">= {low:g}" if below else f"<= {high:g}"
            found.append(Violation(size, f"the bound {variable.name} {bound}", variable.span, time))
        return found

    def assertions(self, values: Values) -> list[Diagnostic]:
        found = []
        for assertion in self._model.assertions:
            tape = Tape([assertion.condition])
            opaque = any(node.op == "opaque" for node in postorder([assertion.condition]))
            if opaque or not all(s in values for s in tape.inputs):
                message = f"this assertion cannot be evaluated: {assertion.message}"
                found.append(warning("assertion", message, assertion.span))
                continue
            broken = np.flatnonzero(
                np.ravel(tape(values)[0])[: 1 if assertion.initial else None] == 0
            )
            if len(broken):
                message = f"at time {values[TIME][broken[0]]:.6g}: {assertion.message}"
                report = error if assertion.fatal else warning
                found.append(report("assertion", f"an assertion fails {message}", assertion.span))
        return found


def _worst(sizes: Array, values: Values) -> list[tuple[int, float, float | None]]:
    """(row, size, time) of the largest rows; no time for one that is the same throughout."""
    peaks = sizes.max(axis=1)
    found = []
    for row in np.argsort(-peaks, kind="stable")[:_MOST_REPORTED]:
        steady = (sizes[row] == peaks[row]).all()
        time = None if steady else float(values[TIME][np.argmax(sizes[row])])
        found.append((int(row), float(peaks[row]), time))
    return found
