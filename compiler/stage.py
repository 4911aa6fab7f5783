"""One built NLP with its solver: runs it, recovers every variable, and judges the point."""

from collections.abc import Container, Iterable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from modelc.backends.algebraic import BlockSolver, start_values
from modelc.backends.collocation import Collocation, Scaling
from modelc.backends.ipopt import Ipopt, Progress, Run
from modelc.backends.mesh import Mesh
from modelc.backends.nan_trace import trace_nan
from modelc.backends.newton import at_points
from modelc.backends.residuals import TOLERANCE, Bounds, Residuals, bounded
from modelc.backends.smoothness import Smoothness
from modelc.ir.build import TIME
from modelc.ir.diagnostics import Diagnostic, InputError, error, listing, note, warning
from modelc.ir.evaluate import Array, Tape, Values, evaluate
from modelc.ir.expr import Expr
from modelc.ir.model import FINAL_TIME, START_TIME, Constraint, Model
from modelc.ir.parameters import parameter_values
from modelc.ir.printing import show
from modelc.passes.bounds import limits
from modelc.passes.elimination import Reduction
from modelc.passes.initial import initial_conditions, sort_conditions
from modelc.passes.pivots import PivotRule
from modelc.passes.timed import timed_values
from modelc.pipeline import Dae

_BOUND_SLACK = TOLERANCE / 10
_VANISHING_PIVOT = 1e-3
_PIVOT_SAMPLES = 33
_MOST_PRESSED = 4


class Start(NamedTuple):
    """Where a run begins. `values` holds the guess, the parameters and the recorded inputs."""

    values: Values
    scaling: Scaling
    x: Array
    multipliers: Mapping[str, Array]
    pins: Mapping[Expr, float]
    """Replacements for fixed start values."""


class Stage:
    def __init__(
        self,
        dae: Dae,
        reduction: Reduction,
        mesh: Mesh,
        values: Values,
        holds: Mapping[Expr, int],
        recorded: Container[Expr],
        ipopt: Mapping[str, Any],
    ) -> None:
        self.dae, self.reduction, self.mesh = dae, reduction, mesh
        self.stamp = object()
        """Lets a result say which stage made it, without keeping that alive."""
        self.collocation = Collocation(
            reduction, mesh, timed_positions(dae.model, values), holds, recorded
        )
        self.smoothness = Smoothness(self.collocation)
        self._ipopt = Ipopt(self.collocation.nlp, ipopt)
        self._deferred = BlockSolver(dae.model, reduction.deferred)
        self._deferred_symbols = [s for block in reduction.deferred for s in block.variables]
        self._outside = [*(p.variable for p in reduction.assignments), *self._deferred_symbols]
        outside = set(self._outside)
        self.unguarded = [v for v in bounded(dae.model) if v.symbol in outside]
        """The bounded variables that the NLP knows nothing of."""
        self._unguarded_bounds = Bounds(self.unguarded)

    def suits(self, values: Values, proven_only: bool) -> bool:
        """Whether what was built is right for other parameter values too."""
        rule = PivotRule(self.dae.model, values, proven_only=proven_only)
        positions = timed_positions(self.dae.model, values)
        return all(
            abs(positions[node] - old) < 1e-12 for node, old in self.collocation.timed.items()
        ) and all(map(rule.still_allows, self.reduction.assignments))

    def arguments(self, start: Start) -> dict[str, Array]:
        bounds = self.collocation.bounds(start.values, start.scaling.variables, start.pins)
        x0 = np.clip(start.x, bounds["lbx"], bounds["ubx"])
        return {"x0": x0, "p": self.collocation.p(start.values, start.scaling), **bounds}

    def run(self, start: Start, progress: Progress | None) -> Run:
        return self._ipopt.run(self.arguments(start) | dict(start.multipliers), progress)

    def recover(self, x: Array, start: Start) -> tuple[Values, list[Expr]]:
        """The DAE's symbols at the mesh points, and those of them that could not be computed."""
        model = self.dae.model
        values = self.collocation.unpack(x, start.values, start.scaling.variables)
        lost = []
        if self._deferred_symbols:
            given = start_values(model, self._deferred_symbols, values)[1]
            given.update(s for s in self._deferred_symbols if np.ndim(values[s]))
            lost = [
                s for b in self._deferred.solve(values, self.mesh.size, given) for s in b.variables
            ]
        return values, lost

    def add_timed_values(self, nodes: Iterable[Expr], values: Values) -> None:
        """Interpolate timed values of expressions in the DAE's symbols."""
        start, length = values[START_TIME], values[FINAL_TIME] - values[START_TIME]
        for node in nodes:
            inner, time = node.args[0], evaluate(node.args[1], values)
            position = np.array([(time - start) / length])
            point = {s: values[s] for s in inner.symbols} | {TIME: time}
            for s in (s for s in inner.symbols if s is not TIME and np.ndim(values[s])):
                state = self.collocation.layout.is_state(s)
                point[s] = self.mesh.interpolate(values[s], position, state)[0]
            values[node] = evaluate(inner, point)

    def out_of_bounds(self, values: Values, slack: float = _BOUND_SLACK) -> list[Expr]:
        sizes = self._unguarded_bounds(values, self.mesh.size).max(axis=1)
        return [v.symbol for v, size in zip(self.unguarded, sizes, strict=True) if size > slack]

    @cached_property
    def _unmoved(self) -> tuple[Residuals, Residuals]:
        collocation = self.collocation
        groups = collocation.unmoved, collocation.unmoved_initial
        return Residuals(groups[0], self.dae.model), Residuals(groups[1], self.dae.model)

    def contradictions(self, start: Start) -> list[Diagnostic]:
        """Bounds that no point can meet, whatever the NLP does."""
        found, values = [], start.values
        for s in (s for s in self.collocation.decided if not s.order):
            variable = self.dae.model.variables[s.name]
            if not (variable.min or variable.max):
                continue
            low, high = limits(variable, values)
            names = (
                listing(
                    [s.name, *(a.name for a, e in self.dae.resolved.items() if e.symbols == (s,))]
                )
                if low > high
                else s.name
            )
            if low > high:
                message = f"the bounds of {names} leave no room: {low:g} > {high:g}"
                found.append(error("infeasible", message, variable.span))
            elif condition := self.collocation.pinned.get(s):
                value = self.collocation.start_value(s, values, start.pins)
                if not low - _BOUND_SLACK * abs(low) <= value <= high + _BOUND_SLACK * abs(high):
                    message = f"{s.name} must start at {value:g}, outside [{low:g}, {high:g}]"
                    found.append(error("infeasible", message, condition.span))
        return found

    def broken_unmoved(self, values: Values, settled: bool) -> list[Diagnostic]:
        """Violations of what the NLP cannot influence. The start needs a `settled` point."""
        along, initial = self._unmoved
        if not along.relations and not initial.relations:
            return []
        self.add_timed_values(self.collocation.timed, values)
        sizes = along(values, self.mesh.size).max(axis=1)
        found = [
            error(
                "infeasible", f"the constraint {c.text} cannot hold: nothing can change it", c.span
            )
            for c, size in zip(along.relations, sizes, strict=True)
            if size > TOLERANCE
        ]
        for condition, size in zip(initial.relations, initial.at_start(values)[:, 0], strict=True):
            if settled and size > TOLERANCE:
                others = [c for c in initial_conditions(self.dae.model) if c.text != condition.text]
                near = [
                    c.text
                    for c in others
                    if set(c.residual.symbols) & set(condition.residual.symbols)
                ]
                message = f"the initial condition {condition.text} contradicts "
                message += listing(near) or "the others"
                found.append(error("initial-conflict", message, condition.span))
        return found

    def pressed_limits(self, run: Run, values: Values) -> list[Diagnostic]:
        """Where IPOPT gave up, the bounds and inequalities with the largest multipliers."""
        collocation, times, found = self.collocation, values[TIME], []
        on_bounds, on_rows = run.multipliers["lam_x0"], run.multipliers["lam_g0"]
        for s in (s for s in collocation.decided if not s.order):
            variable = self.dae.model.variables[s.name]
            slot = collocation.layout.slot.get(s)
            columns = (
                [collocation.free.index(s)]
                if slot is None
                else collocation.layout.columns[1:, slot]
            )
            force = on_bounds[columns]
            point = int(np.abs(force).argmax())
            low, high = limits(variable, values)
            if np.isfinite(high if force[point] > 0 else low):
                bound = f"<= {high:g}" if force[point] > 0 else f">= {low:g}"
                when = "" if slot is None else f" at time {times[point + 1]:.6g}"
                found.append(
                    (np.abs(force).sum(), f"the bound {s.name} {bound}", when, variable.span)
                )
        for k, relation in enumerate((*collocation.along, *collocation.once)):
            if isinstance(relation, Constraint):
                force = np.abs(on_rows[np.flatnonzero(collocation.row_relations == k)])
                when = f" at time {times[force.argmax()]:.6g}" if len(force) > 1 else ""
                found.append((force.sum(), f"the constraint {relation.text}", when, relation.span))
        found.sort(key=lambda item: -item[0])
        return [
            note("violation", f"{what} stands in the way{when}", span)
            for force, what, when, span in found[:_MOST_PRESSED]
            if force > 1e-3 * found[0][0]
        ]

    def explain_nan(self, values: Values) -> list[Diagnostic]:
        model, collocation = self.dae.model, self.collocation
        assert model.optimization is not None
        self.add_timed_values(collocation.timed, values)
        expressions = [(p.assignment.value, p.equation.span) for p in self.reduction.assignments]
        expressions += [(r.residual, r.span) for r in collocation.along]
        expressions.append((model.optimization.integrand, model.optimization.span))
        varying = {*collocation.decided, *self._outside}
        once = [(r.residual, r.span) for r in collocation.once]
        once.append((model.optimization.objective, model.optimization.span))
        first = {s: v[0] if np.ndim(v) else v for s, v in values.items()}
        return trace_nan(expressions, values, varying) or trace_nan(once, first, varying)

    @cached_property
    def warnings(self) -> list[Diagnostic]:
        """About what the optimizer is free to choose at the start."""
        model = self.dae.model
        unfixed = [v.symbol for v in model.of_kind("parameter") if v.solved_for and not v.free]
        candidates = [*model.states, *unfixed]
        unknowns = [*model.unknowns, *candidates]
        found = sort_conditions(
            model.equations, initial_conditions(model), unknowns, candidates
        ).open
        if not found:
            return []
        message = (
            f"no initial condition determines {listing(s.name for s in found)}, so the optimizer "
            "chooses the value at the start; add fixed = true if that is not meant"
        )
        return [warning("free-initial-state", message, model.variables[found[0].name].span)]

    def vanishing_pivots(self, values: Values) -> list[Diagnostic]:
        chooser, selection = self.dae.structure.chooser, self.dae.selection
        if not self._pivots_vary:
            return []
        found = []
        # A pivot that vanishes changes sign or stays small, so a sample of the points shows it.
        some = np.unique(np.linspace(0, self.mesh.size - 1, _PIVOT_SAMPLES).astype(int))
        values = values | dict(zip(chooser.pivot_symbols, self._pivot_symbols(values), strict=True))
        sample = at_points({s: values[s] for s in chooser.pivot_symbols}, some)
        pivots = chooser.pivots(selection, values | sample, len(some))
        for row, margins in enumerate(pivots.margins_to_peak()):
            poor = np.flatnonzero(margins <= _VANISHING_PIVOT)
            if len(poor):
                constraint, time = (
                    chooser.constraint_of(row, selection),
                    values[TIME][some[poor[0]]],
                )
                message = (
                    f"with the states {listing(s.name for s in self.dae.model.states)}, a pivot of "
                    f"{constraint.text} vanishes near time {time:.6g}; the result "
                    "cannot be trusted: choose other states with stateSelect"
                )
                found.append(error("vanishing-pivot", message, constraint.span))
        return found[:1]

    @cached_property
    def _pivot_symbols(self) -> Tape:
        return Tape(self.dae.resolved.get(s, s) for s in self.dae.structure.chooser.pivot_symbols)

    @cached_property
    def _pivots_vary(self) -> bool:
        return self.dae.structure.chooser.can_degrade

    def counts(self) -> tuple[dict[str, int], dict[str, int]]:
        nlp = self.collocation.nlp
        sizes = {
            "variables": self.collocation.layout.size,
            "constraints": nlp.problem["g"].numel(),
            "jacobian_nonzeros": len(nlp.jacobian_rows),
            "hessian_nonzeros": nlp.hessian_nonzeros,
        }
        return self.reduction.counts(), sizes


def timed_positions(model: Model, values: Values) -> dict[Expr, float]:
    """Where in the horizon each timed value lies. That must not depend on free parameters."""
    nodes = timed_values(model)
    if not nodes:
        return {}
    samples = [values]
    parameters = model.of_kind("parameter")
    if moving := [v for v in parameters if v.free or (v.solved_for and not v.binding)]:
        known = {
            v.name: values[v.symbol] for v in parameters if not v.solved_for and v.symbol in values
        }
        random = np.random.default_rng(0)
        moved = {
            v.name: values[v.symbol] * random.uniform(1.1, 1.2) + random.uniform(0.1, 0.2)
            for v in moving
        }
        samples.append(parameter_values(model, known | moved))
    span = model.optimization.span if model.optimization else None
    found = {}
    for node in nodes:
        if not all(
            s in samples[-1] and s is not TIME and not model.variables[s.name].varies
            for s in node.args[1].symbols
        ):
            raise InputError.at(
                span, "unsupported", f"the time in {show(node)} must be a parameter expression"
            )
        places = [
            (evaluate(node.args[1], v) - v[START_TIME]) / (v[FINAL_TIME] - v[START_TIME])
            for v in samples
        ]
        if abs(places[0] - places[-1]) > 1e-9:
            message = (
                f"the timed value {show(node)} is not supported, because its place in the horizon "
                "moves with a free parameter; give the time as a fixed share of the horizon"
            )
            raise InputError.at(span, "unsupported", message)
        if not -1e-9 <= places[0] <= 1 + 1e-9:
            raise InputError.at(span, "horizon", f"the time in {show(node)} is outside the horizon")
        found[node] = min(max(float(places[0]), 0.0), 1.0)
    return found
