"""Tests an answer on the equations, bounds and constraints as they stood before any pass.

It evaluates the IR with NumPy, and so shares nothing with the solver's CasADi functions.
"""

from collections import defaultdict
from collections.abc import Callable, Container, Hashable, Iterable, Mapping
from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple, TypeVar

import numpy as np

from modelc.backends.numerics.nan_trace import trace_nan
from modelc.backends.verification.residuals import TOLERANCE, Bounds, Residuals, bounded
from modelc.ir.build import TIME, Substitution
from modelc.ir.diagnostics import Diagnostic, Span, error, warning
from modelc.ir.evaluate import Array, Tape, Values
from modelc.ir.expr import Expr, postorder
from modelc.ir.linearity import linear_terms
from modelc.ir.model import Constraint, Equation, Model, Variable
from modelc.ir.operators import VALUELESS
from modelc.passes.intervals.bounds import limits
from modelc.passes.structure.initial import initial_conditions

_MOST_REPORTED = 5
_ROUNDING = 1e-15
_SIDES = attrgetter("lhs", "rhs")
_Item = TypeVar("_Item")


class Violation(NamedTuple):
    size: float
    what: str
    span: Span | None
    time: float | None

    def __str__(self) -> str:
        when = "" if self.time is None else f" at time {self.time:.6g}"
        if not np.isfinite(self.size):
            return f"{self.what} has no value{when}"
        return f"{self.what} is violated by {self.size:.2g} (scaled){when}"


class Findings(NamedTuple):
    largest: float
    violations: list[Violation]
    """The worst of those above the tolerance, worst first."""


class Verifier:
    """Needs values for the symbols of `reduced` only.

    Each removed variable is replaced by the expression that results report for it. An equation
    that this turns into `x = x` holds exactly, and needs no numbers.
    """

    def __init__(self, flat: Model, reduced: Model, resolved: dict[Expr, Expr]) -> None:
        reported = Substitution(resolved)
        model = replace(flat, variables={**flat.variables, **reduced.variables})
        self.problem = flat.optimization and flat.optimization.mapped(reported)
        equations = [e for e in (e.mapped(reported) for e in flat.equations) if not _is_plain(e)]
        constraints = self.problem.constraints if self.problem else ()
        self._along = Residuals([*_distinct(equations, _SIDES), *constraints], model)
        conditions = (e.mapped(reported) for e in initial_conditions(flat))
        open_conditions = (e for e in conditions if e.lhs is not e.rhs or e.lhs.number is None)
        self._initial = Residuals(_distinct(open_conditions, _SIDES), model)
        doubtful = (v for v in bounded(flat) if not _is_plainly_inside(v, reported(v.symbol)))
        variables = _distinct(doubtful, lambda v: (reported(v.symbol), v.min, v.max, v.nominal))
        self._bounds = Bounds(variables, [reported(v.symbol) for v in variables])
        self._assertions = [(a, _computable(reported(a.condition))) for a in flat.assertions]

    def relations(
        self,
        values: Values,
        points: int,
        replaced: Container[Expr] = (),
        sizes: Mapping[Expr, float] = {},
    ) -> Findings:
        """Equations, constraints and initial conditions, but not those on `replaced` variables."""
        first = self._initial.at_start(values)
        for row, condition in enumerate(self._initial.relations if replaced else ()):
            if len(symbols := condition.lhs.symbols) == 1 and symbols[0] in replaced:
                first[row] = 0
        along, found = self._along(values, points, sizes), []
        for residuals, table in ((self._along, along), (self._initial, first)):
            for row, size, time in _worst(table, values):
                relation = residuals.relations[row]
                kind = "constraint" if isinstance(relation, Constraint) else "equation"
                kind = "initial condition" if residuals is self._initial else kind
                found.append(Violation(size, f"the {kind} {relation.text}", relation.span, time))
        found.sort(key=lambda violation: -violation.size)
        largest = float(max(along.max(initial=0), first.max(initial=0)))
        return Findings(largest, found[:_MOST_REPORTED])

    def undefined(self, values: Values) -> list[Diagnostic]:
        """The first operation in the equations that has no value, if there is one."""
        sides = ((side, r.span) for r in self._along.relations for side in (r.lhs, r.rhs))
        return trace_nan(sides, defaultdict(float, values))

    def bounds(self, values: Values, points: int) -> Findings:
        sizes, found = self._bounds(values, points), []
        for row, size, time in _worst(sizes, values):
            variable = self._bounds.variables[row]
            low, high = limits(variable, values)
            below = np.min(self._bounds.signals(values)[row]) < low
            bound = f">= {low:g}" if below else f"<= {high:g}"
            found.append(Violation(size, f"the bound {variable.name} {bound}", variable.span, time))
        return Findings(float(sizes.max(initial=0)), found)

    def assertions(self, values: Values) -> list[Diagnostic]:
        found = []
        for assertion, tape in self._assertions:
            if tape is None or not all(s in values for s in tape.inputs):
                message = f"this assertion cannot be evaluated: {assertion.message}"
                found.append(warning("assertion", message, assertion.span))
                continue
            holds = np.ravel(tape(values)[0])[: 1 if assertion.initial else None]
            if not holds.all():
                message = f"at time {values[TIME][holds.argmin()]:.6g}: {assertion.message}"
                report = error if assertion.fatal else warning
                found.append(report("assertion", f"an assertion fails {message}", assertion.span))
        return found


def _is_plain(equation: Equation) -> bool:
    """Whether it is an identity between sums of variables, which rounding could only spoil."""
    if equation.lhs is equation.rhs:
        return all(not term.args for term in linear_terms(equation.lhs))
    return all(
        abs(f) < _ROUNDING and not t.args for t, f in linear_terms(equation.residual).items()
    )


def _distinct(items: Iterable[_Item], key: Callable[[_Item], Hashable]) -> list[_Item]:
    """The first of those with the same key."""
    found: dict[Hashable, _Item] = {}
    for item in items:
        found.setdefault(key(item), item)
    return list(found.values())


def _is_plainly_inside(variable: Variable, signal: Expr) -> bool:
    """Whether it is a number between numbers."""
    numbers = [e.number for e in (variable.min, signal, variable.max) if e]
    known = [number for number in numbers if number is not None]
    return len(known) == len(numbers) and known == sorted(known)


def _computable(condition: Expr) -> Tape | None:
    lacking = any(node.op in VALUELESS for node in postorder([condition]))
    return None if lacking else Tape([condition])


def _worst(sizes: Array, values: Values) -> list[tuple[int, float, float | None]]:
    """(row, size, time) above the tolerance; no time for a size that is the same throughout."""
    if sizes.max(initial=0) <= TOLERANCE:
        return []
    peaks = sizes.max(axis=1)
    found = []
    for row in np.argsort(-peaks, kind="stable")[:_MOST_REPORTED]:
        if peaks[row] > TOLERANCE:
            steady = (sizes[row] == peaks[row]).all()
            time = None if steady else float(values[TIME][np.argmax(sizes[row])])
            found.append((int(row), float(peaks[row]), time))
    return found
