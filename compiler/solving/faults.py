"""Finds and names what is wrong with an NLP, or with the point where its solver stopped."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from modelc.backends.algebraic.block_solver import BlockSolver
from modelc.backends.algebraic.initialization import explain_singular_block
from modelc.backends.algebraic.newton import at_points
from modelc.backends.nlp.point_functions import PointFunctions
from modelc.backends.numerics.nan_trace import trace_nan
from modelc.backends.verification.residuals import TOLERANCE, Residuals
from modelc.ir.build import TIME
from modelc.ir.diagnostics import Diagnostic, error, listing, note, warning
from modelc.ir.evaluate import Array, Tape, Values, is_array, spread_over
from modelc.ir.expr import Expr
from modelc.passes.formulation.timetable import WITH_PAST
from modelc.passes.index_reduction.determinant import Determinant
from modelc.passes.structure.initial import initial_conditions, sort_conditions
from modelc.pipeline import Dae

BOUND_SLACK = TOLERANCE / 10
_VANISHING_PIVOT = 1e-3
_PIVOT_SAMPLES = 33
_LARGEST_TESTED = 8


class Faults:
    def __init__(self, dae: Dae, functions: PointFunctions) -> None:
        self.dae, self.functions = dae, functions
        self.reduction = functions.reduction

    @cached_property
    def _unmoved(self) -> tuple[Residuals, Residuals]:
        roles, model = self.functions.roles, self.dae.model
        return Residuals(roles.unmoved, model), Residuals(roles.redundant, model)

    def contradictions(self, values: Values, pins: Mapping[Expr, float]) -> list[Diagnostic]:
        """Bounds that no point can meet, whatever the NLP does."""
        functions, found = self.functions, []
        starts, ends = functions.start_values(values, pins), functions.limits(values)
        for s, low, high in zip(functions.decided, *(e.tolist() for e in ends), strict=True):
            if low > high:
                aliases = (a.name for a, e in self.dae.resolved.items() if e.symbols == (s,))
                names = listing([s.name, *aliases])
                message = f"the bounds of {names} leave no room: {low:g} > {high:g}"
                found.append(error("infeasible", message, self.dae.model.variables[s.name].span))
            elif s in starts and (low, high) != (-np.inf, np.inf):
                value, condition = starts[s], functions.pinned[s]
                if not low - BOUND_SLACK * abs(low) <= value <= high + BOUND_SLACK * abs(high):
                    message = f"{s.name} must start at {value:g}, outside [{low:g}, {high:g}]"
                    found.append(error("infeasible", message, condition.span))
        return found

    def broken_unmoved(self, values: Values, settled: bool) -> list[Diagnostic]:
        """Violations of what the NLP cannot influence. The start needs a `settled` point."""
        along, initial = self._unmoved
        if not along.relations and not initial.relations:
            return []
        sizes = along(values, len(values[TIME])).max(axis=1)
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

    def farthest_moved(self, guess: Values, values: Values, scales: Array) -> list[Diagnostic]:
        decided = self.functions.decided
        moves = [0 if s.order else np.abs(values[s] - guess[s]).max() for s in decided]
        s = decided[int(np.argmax(np.nan_to_num(moves / scales[:-1])))]
        message = f"{s.name} has grown to a size of {np.abs(values[s]).max():.1e}"
        return [note("violation", message, self.dae.model.variables[s.name].span)]

    def explain_nan(self, values: Values) -> list[Diagnostic]:
        model, functions = self.dae.model, self.functions
        assert model.optimization is not None
        expressions = [(p.assignment.value, p.equation.span) for p in self.reduction.assignments]
        expressions += [(r.residual, r.span) for r in functions.along]
        expressions.append((model.optimization.integrand, model.optimization.span))
        varying = {*functions.decided, *(p.variable for p in self.reduction.assignments)}
        once = [(r.residual, r.span) for r in functions.once]
        once.append((model.optimization.objective, model.optimization.span))
        first = {s: v[0] if is_array(v) else v for s, v in values.items()}
        return trace_nan(expressions, values, varying) or trace_nan(once, first, varying)

    @cached_property
    def open_starts(self) -> list[Expr]:
        """What the optimizer is free to choose at the start."""
        model = self.dae.model
        unfixed = [v.symbol for v in model.of_kind("parameter") if v.solved_for and not v.free]
        candidates = [*model.states, *unfixed]
        unknowns = [*model.unknowns, *candidates]
        conditions = initial_conditions(model)
        return sort_conditions(model.equations, conditions, unknowns, candidates).open

    @cached_property
    def free_starts(self) -> list[Diagnostic]:
        model, written = self.dae.model, self.dae.structure.flat.variables.values()
        inputs = (self.dae.resolved.get(v.symbol, v.symbol) for v in written if v.steered)
        meant = {s for each in inputs for s in each.symbols}
        found = [s for s in self.open_starts if s not in meant]
        if not found:
            return []
        message = (
            f"no initial condition determines {listing(s.name for s in found)}, so the optimizer "
            "chooses the value at the start; add fixed = true if that is not meant"
        )
        return [warning("free-initial-state", message, model.variables[found[0].name].span)]

    @cached_property
    def open_pasts(self) -> list[Diagnostic]:
        """Of delayed inputs whose values before the start the optimizer would choose."""
        found, variables = [], self.dae.structure.written.variables
        for delay in self.functions.problem.delays:
            reached = set(delay.source.symbols)
            for block in (
                b for b in reversed(self.dae.blocks) if reached.intersection(b.variables)
            ):
                reached.update(s for e in block.equations for s in e.residual.symbols)
            given = delay.signal.name.endswith(WITH_PAST)
            inputs = (v for v in variables.values() if v.symbol in reached and not v.rate_of)
            chosen = (v for v in inputs if v.steered or v.symbol in self.functions.controls)
            if names := listing(v.name for v in chosen if not ((given or v.steered) and v.fixed)):
                message = (
                    f"the past of {names} is taken to be its first value, which the optimizer "
                    "chooses; give it start and fixed = true, and delay it or a formula in it"
                )
                found.append(warning("open-past", message, delay.span))
        return found

    def vanishing_pivots(self, values: Values) -> list[Diagnostic]:
        chooser, selection = self.dae.structure.chooser, self.dae.selection
        if not self._determinants:
            return []
        found = []
        # A pivot that vanishes changes sign or stays small, so a sample of the points shows it.
        some = spread_over(len(values[TIME]), min(_PIVOT_SAMPLES, len(values[TIME])))
        needed = dict(zip(chooser.pivot_symbols, self._pivot_symbols(values), strict=True))
        sample = values | at_points(needed, some)
        if all(d.stays_above(_VANISHING_PIVOT, sample, len(some)) for d in self._determinants):
            return []
        pivots = chooser.pivots(selection, sample, len(some))
        for row, margins in enumerate(pivots.margins_to_peak()):
            poor = np.flatnonzero(margins <= _VANISHING_PIVOT)
            if len(poor):
                constraint = chooser.constraint_of(row, selection)
                time = values[TIME][some[poor[0]]]
                message = (
                    f"with the states {listing(s.name for s in self.dae.model.states)}, a pivot of "
                    f"{constraint.text} vanishes near time {time:.6g}; the result "
                    "cannot be trusted: choose other states with stateSelect"
                )
                found.append(error("vanishing-pivot", message, constraint.span))
        return found[:1]

    @cached_property
    def _implicit(self) -> tuple[BlockSolver, set[Expr]]:
        """The small linear blocks that the NLP solves for, and the symbols in them.

        Large ones cost too much to test.
        """
        kept = self.reduction.kept.keys()
        blocks = [t.block for t in self.reduction.blocks if not kept.isdisjoint(t.block.variables)]
        blocks = [b for b in blocks if len(b.variables) <= _LARGEST_TESTED and b.linear]
        symbols = {s for block in blocks for e in block.equations for s in e.residual.symbols}
        return BlockSolver(self.dae.model, blocks), symbols

    def singular_blocks(self, values: Values) -> list[Diagnostic]:
        """Linear equations that are singular throughout leave the optimizer a false freedom."""
        solver, symbols = self._implicit
        if not solver.singular(at_points({s: values[s] for s in symbols if s in values}, -1), 1):
            return []
        found = [
            block for block, where in solver.singular(values, len(values[TIME])) if where.all()
        ]
        return explain_singular_block(found[0]) if found else []

    @cached_property
    def _determinants(self) -> list[Determinant]:
        """Of the chosen dummies, where they are not constant. They cost less than `pivots`."""
        chooser = self.dae.structure.chooser
        found = chooser.determinants(self.dae.selection) if chooser.can_degrade else []
        return list({each.blocks: each for each in found if each.blocks}.values())

    @cached_property
    def _pivot_symbols(self) -> Tape:
        return Tape(self.dae.resolved.get(s, s) for s in self.dae.structure.chooser.pivot_symbols)
