"""A model reduced for one choice of states, with its conditions held as flags."""

from collections.abc import Sequence
from enum import Enum, auto
from functools import cached_property

import numpy as np

from modelc.backends.algebraic.block_solver import BlockSolver, Effort
from modelc.backends.numerics.recovery import Assigner, removed_variables, representative, resolve
from modelc.backends.simulation.conditions import Conditions
from modelc.ir.build import TIME, Substitution, symbol
from modelc.ir.diagnostics import InputError, Span
from modelc.ir.evaluate import Values
from modelc.ir.expr import Expr, postorder
from modelc.ir.linearity import nonlinear_symbols, split_affine
from modelc.ir.model import Model
from modelc.ir.operators import RELATIONS
from modelc.ir.parameters import attribute
from modelc.passes.elimination.logarithms import join_logarithms
from modelc.passes.elimination.rotations import orient_rotations
from modelc.passes.elimination.schemes import EliminationOptions, eliminate
from modelc.passes.events.splitting import Events
from modelc.passes.index_reduction.dummy_derivatives import StateChooser
from modelc.passes.intervals.bounds import nominal
from modelc.passes.structure.blocks import Block, sort_blocks

ELIMINATION = EliminationOptions(mu=200, for_integrator=True)


class Care(Enum):
    GUESS = auto()
    """Enough for a guess: it stops only where time decides."""
    FULL = auto()
    """Find the events that matter, and follow each nonlinear equation's root."""
    EVERY_EVENT = auto()
    """Also those of variables that nothing else depends on."""


class Integrand:
    """What the integrator and the events compute, as expressions in the reduced model's symbols."""

    def __init__(
        self, model: Model, point: Values, chooser: StateChooser, events: Events, care: Care
    ) -> None:
        self.model, self.events, self.states = model, events, model.states
        blocks = orient_rotations(sort_blocks(model.equations, model.unknowns, model))
        self.blocks = join_logarithms(blocks, model)
        self.solver = BlockSolver(model, self.blocks)
        self.recover = removed_variables(model, len(chooser.system.model.definitions))
        self._resolved = resolve(model)
        self._reduced = reduced = Substitution(self._resolved)
        self.held = [s for s in events.starts if s not in events.delays]
        self.inputs = [v.symbol for v in model.of_kind("input") if v.symbol not in events.starts]
        self.parameters = [v.symbol for v in model.of_kind("parameter") if v.symbol in point]
        known = {
            TIME,
            *self.parameters,
            *events.starts,
            *self.inputs,
            *self.states,
            *model.unknowns,
        }
        self.assertions = [
            a for a in events.assertions if known.issuperset(reduced(a.condition).symbols)
        ]
        system = chooser.system
        watched = system.high_index and care is not Care.GUESS
        self.smooth = [symbol(n) for n, order in system.model.orders.items() if order and watched]
        """The variables that are differentiated, so cannot jump without an impulse."""

        used = [*chooser.pivot_symbols, *self.smooth, *events.previous]
        used += [e for e, _ in events.expressions()] + [a.condition for a in self.assertions]
        wanted = [node for node in postorder(map(reduced, used)) if node.op == "symbol"]
        if care is not Care.GUESS:
            followed = (b for b in self.blocks if care is Care.EVERY_EVENT or not b.linear)
            wanted += [s for block in followed for s in block.variables]
        self.reduction = eliminate(
            model, self.blocks, point, ELIMINATION, _switched(self.blocks), wanted
        )
        self.iterated = list(self.reduction.kept)
        self._assign = Assigner(
            {p.variable: p.assignment.value for p in self.reduction.assignments}
        )
        self._pivot_symbols = chooser.pivot_symbols
        self._hold_conditions(care)

    def _hold_conditions(self, care: Care) -> None:
        reduction, events, reduced = self.reduction, self.events, self._reduced
        differentiated = set(
            postorder(e.residual for e in self.model.equations if e.differentiated)
        )
        forced = differentiated.union(*map(_piecewise_tests, self.blocks))
        still = {*self.parameters, *self.held}
        self._conditions = conditions = Conditions(still, forced, care is not Care.GUESS)
        conditions.keep_guards_literal(e.residual for e in self.model.equations)
        self.definitions = {
            p.variable: conditions.define(p.variable, p.assignment.value, p.equation.span)
            for p in reduction.assignments
        }
        self.rates = [symbol(s.name, 1) for s in self.states]
        self.residuals = [conditions.continuous(e.residual, e.span) for e in reduction.residuals]

        def continuous(expression: Expr, span: Span | None = None) -> Expr:
            return conditions.continuous(reduced(expression), span)

        def discrete(expression: Expr, span: Span | None) -> Expr:
            if expression in events.firings:
                return expression
            return conditions.discrete(reduced(expression), span, events.firings)

        self.assignments = {
            a.target: discrete(a.value, a.equation.span) for a in events.assignments
        }
        self.present = [continuous(s) for s in events.previous]
        self.smooth_values = [continuous(s) for s in self.smooth]
        self.delayed = [continuous(e, d.span) for d in events.delays.values() for e in d[:2]]
        """The source and the lag of each delay."""
        self.stepwise = [conditions.is_still(source) for source in self.delayed[::2]]
        """For each delay, whether its source changes only at events."""
        self.reinits = [a for a in events.actions if a.construct == "reinit"]
        self.terminations = [a for a in events.actions if a.construct == "terminate"]
        self.reinit_targets = [self._state(a.arguments[0], a.span) for a in self.reinits]
        self.actions = [reduced(e) for a in self.reinits for e in (a.condition, a.arguments[1])]
        self.actions += [discrete(a.condition, a.span) for a in self.terminations]
        self.momentary = np.array([events.is_momentary(a.condition) for a in self.assertions], bool)
        lasting = [a for a, now in zip(self.assertions, self.momentary, strict=True) if not now]
        watched = conditions.asserted([a._replace(condition=reduced(a.condition)) for a in lasting])
        self.watched = dict(zip(lasting, watched, strict=True))
        self.asserted = [
            self.watched[a].holds if a in self.watched else reduced(a.condition)
            for a in self.assertions
        ]
        self.flags = list(conditions.flags.values())
        held = [*self.definitions.values(), *self.residuals, *self.present, *self.delayed]
        self.gaps = conditions.gaps(held)
        self.travels = list(conditions.travels)

    def _state(self, variable: Expr, span: Span | None) -> tuple[int, float]:
        """Its place among the states, and its sign."""
        found = representative(variable, self._resolved)
        if found is None or found[0] not in self.states:
            message = f"reinit takes a state, but other equations determine {variable.name}"
            raise InputError.at(span, "reinit", message)
        return self.states.index(found[0]), found[1]

    @cached_property
    def _held_solver(self) -> BlockSolver:
        """Equations that the integrator does not need keep their conditions as written."""
        deferred = set(self.reduction.deferred)

        def held(expression: Expr) -> Expr:
            return self._conditions.continuous(expression, None)

        blocks = [
            b if b in deferred else Block(tuple(e.mapped(held) for e in b.equations), b.variables)
            for b in self.blocks
        ]
        # A condition that only the equations' own form has gets no value from the integrator.
        late = list(self._conditions.flags.values())[len(self.flags) :]
        literal = Substitution({flag.symbol: flag.written for flag in late})
        blocks = [Block(tuple(e.mapped(literal) for e in b.equations), b.variables) for b in blocks]
        return BlockSolver(self.model, blocks)

    @cached_property
    def for_pivots(self) -> Assigner:
        """Adds no more than is needed to judge the choice of states."""
        removed = {s: self._resolved[s] for s in self._pivot_symbols if s in self._resolved}
        needed, found = {*self._pivot_symbols, *postorder(removed.values())}, {}
        for pivot in reversed(self.reduction.assignments):
            if pivot.variable in needed:
                found[pivot.variable] = pivot.assignment.value
                needed.update(pivot.assignment.value.symbols)
        return Assigner(dict(reversed(found.items())) | removed)

    def estimate(self, values: Values) -> None:
        """Add what follows explicitly from the states and the iterated unknowns."""
        self._assign(values)

    def settle(
        self, values: Values, points: int, by_flags: bool = False, effort: Effort = Effort.FOLLOW
    ) -> list[Block]:
        """Solve every equation for the given states, and add the removed variables."""
        before = dict(values)
        self.estimate(values)
        estimated = set(self.iterated)
        for s in self.model.unknowns:
            if values[s] is not before[s]:
                estimated.add(s)
                values[s] = np.where(np.isfinite(values[s]), values[s], before[s])[()]
        solver = self._held_solver if by_flags and self.flags else self.solver
        failed = solver.solve(values, points, estimated or before, effort)
        self.recover(values)
        return failed

    def scales(self, symbols: Sequence[Expr], point: Values) -> list[float]:
        """`nominal`; without it, a start value below one shows that the variable is small."""
        return [
            nominal(v, point)
            if (v := self.model.variables[s.name]).nominal or s.order
            else min(abs(attribute(v.start, point, 1.0)), 1.0) or 1.0
            for s in symbols
        ]


def _switched(blocks: Sequence[Block]) -> dict[Expr, str]:
    """The variables of loops whose factors switch, as that of an ideal diode does by 1e10.

    Dividing by such a factor can ruin the accuracy in another mode, so they stay iterated.
    """
    found = {}
    for block in (each for each in blocks if len(each.variables) > 1):
        own = set(block.variables)
        for residual in (e.residual for e in block.equations):
            if not any(node.op == "if" for node in postorder([residual])):
                continue
            for s in (s for s in residual.symbols if s in own):
                parts = split_affine(residual, s)
                if parts and any(
                    n.op == "if" and n.args[1].number is not None for n in postorder(parts[:1])
                ):
                    found[s] = "its factor switches"
    return found


def _piecewise_tests(block: Block) -> list[Expr]:
    """The tests of a block that is linear but for them. They are held even within `noEvent`.

    With the slope of a steep piece, IDA's iteration would seem to converge where no root is.
    """
    if block.linear:
        return []
    own, residuals = set(block.variables), [e.residual for e in block.equations]
    tests = [n for n in postorder(residuals) if n.op in RELATIONS and not own.isdisjoint(n.symbols)]
    held = Substitution((test, symbol(f"$held[{k}]")) for k, test in enumerate(tests))
    return tests if tests and not any(nonlinear_symbols(held(e), own) for e in residuals) else []
