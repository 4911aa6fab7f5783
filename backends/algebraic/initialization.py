"""A consistent point at the start time.

It is found on the differentiated equations, before any states are chosen, so that initial
conditions mean the same whichever variables become states.
"""

from functools import partial
from typing import NamedTuple
from weakref import WeakKeyDictionary

from modelc.backends.algebraic.block_solver import BlockSolver, Effort, start_values
from modelc.backends.numerics.nan_trace import trace_nan
from modelc.backends.verification.residuals import Residuals
from modelc.ir.build import const, symbol
from modelc.ir.diagnostics import Diagnostic, SingularError, error, listing, note
from modelc.ir.evaluate import Values
from modelc.ir.model import Equation
from modelc.passes.elimination.logarithms import join_logarithms
from modelc.passes.elimination.rotations import orient_rotations
from modelc.passes.index_reduction.differentiation import Differentiated
from modelc.passes.index_reduction.dummy_derivatives import state_claim
from modelc.passes.structure.blocks import Block, sort_blocks
from modelc.passes.structure.initial import initial_conditions, sort_conditions

_AGREEMENT = 1e-7
_MOST_REORDERINGS = 3


class InitialPoint(NamedTuple):
    values: Values
    """Finite for every symbol, even where there are faults."""
    faults: list[Diagnostic]


_LATEST: WeakKeyDictionary[Differentiated, tuple[object, set[Equation], list[Block], BlockSolver]]
_LATEST = WeakKeyDictionary()
"""The rounds of an event iteration, and the steps of a homotopy, solve the same equations."""


def initialize(
    system: Differentiated,
    known: Values,
    starts: Values | None = None,
    persist: bool = True,
    guesses: Values | None = None,
) -> InitialPoint:
    """`known` holds time, inputs and parameters. `starts` overrides the model's start values.

    With `persist`, a root within the bounds is sought far and wide before one outside is taken.
    The iteration begins at the `guesses`, which decide no value as a start may.
    """
    conditions = initial_conditions(system.model)
    attempt = partial(_initialize, system, known, starts or {}, guesses or {}, persist)
    first, broken = attempt(conditions)
    # The structure cannot tell which of several conditions is the redundant one: `y*vy = 0` says
    # nothing of vy where y is 0. So those that were left out and do not hold get their turn.
    for _ in range(_MOST_REORDERINGS):
        if not broken:
            break
        conditions = [*broken, *(c for c in conditions if c not in broken)]
        other, broken = attempt(conditions)
        if not other.faults:
            return other
    return first


def _initialize(
    system: Differentiated,
    known: Values,
    starts: Values,
    guesses: Values,
    persist: bool,
    wanted: list[Equation],
) -> tuple[InitialPoint, list[Equation]]:
    """With the earliest conditions that are independent. Also returns others that are broken."""
    model = system.model
    parameters = [v.symbol for v in model.of_kind("parameter") if v.solved_for and not v.free]
    values, given = start_values(model, system.symbols, known)
    values = known | values | starts
    given.update(parameters, starts)
    unknowns = [*system.symbols, *parameters]
    candidates = [symbol(name, k) for name, order in system.orders.items() for k in range(order)]
    candidates.sort(key=lambda s: (s in starts, state_claim(system, s)), reverse=True)
    conditions = sort_conditions(system.equations, wanted, unknowns, [*candidates, *parameters])
    held = []
    for s in conditions.open:
        variable = model.variables[s.name]
        start = None if s.order or s in starts or variable.initial_guess else variable.start
        solved_for = start and not set(parameters).isdisjoint(start.symbols)
        held.append(Equation(s, start if start and solved_for else const(values[s]), variable.span))
    stated = [*conditions.needed, *held]
    key, latest = [(e.residual, e.span) for e in stated], _LATEST.get(system)
    if latest is None or latest[0] != key:
        try:
            blocks = sort_blocks([*system.equations, *stated], unknowns, model)
        except SingularError as failure:
            return InitialPoint(values, failure.diagnostics), []
        solver = BlockSolver(model, join_logarithms(orient_rotations(blocks), model))
        latest = _LATEST[system] = key, set(stated), blocks, solver
    _, own, blocks, solver = latest
    values |= {s: guesses[s] for s in unknowns if s in guesses}
    effort = Effort.PERSIST if persist else Effort.QUICK
    failed = solver.solve(values, 1, given.union(guesses), effort)
    if failed:
        faults = explain_unsolved(failed[0], values, "at the start")
        faults += _sources(failed[0].equations[0], blocks, own, "it follows from")
        return InitialPoint(values, faults), conditions.redundant
    faults, broken = [], []
    errors = Residuals(conditions.redundant, model)(values, 1)[:, 0]
    for condition, size in zip(conditions.redundant, errors, strict=True):
        if not size <= _AGREEMENT:
            broken.append(condition)
            others = _conditions_behind(condition, blocks, own)
            against = listing(e.text for e in others) or "the model's equations"
            message = f"the initial condition {condition.text} contradicts {against}"
            faults.append(error("initial-conflict", message, condition.span))
            faults += _sources(condition, blocks, own, "it contradicts")
    return InitialPoint(values, faults), broken


def explain_unsolved(block: Block, values: Values, when: str) -> list[Diagnostic]:
    names = listing(s.label for s in block.variables)
    first = block.equations[0]
    advice = "the equations are singular or undefined there"
    if not block.linear:
        advice = "there may be none, or other start values may reach one"
    message = f"no solution was found for {names} {when}: {advice}"
    found = [error("no-solution", message, first.span)]
    found += trace_nan([(e.residual, e.span) for e in block.equations], values)
    return found + [note("no-solution", f"unsolved: {e.text}", e.span) for e in block.equations[:5]]


def explain_singular_block(block: Block) -> list[Diagnostic]:
    names = listing(s.label for s in block.variables)
    message = f"the linear equations for {names} are numerically singular, so do not determine them"
    notes = [note("singular-block", f"singular: {e.text}", e.span) for e in block.equations[:5]]
    return [error("singular-block", message, block.equations[0].span), *notes]


def _conditions_behind(
    equation: Equation, blocks: list[Block], stated: set[Equation]
) -> list[Equation]:
    """The initial conditions that gave an equation's variables their values."""
    wanted, found = set(equation.residual.symbols), []
    for block in reversed(blocks):
        if not wanted.isdisjoint(block.variables):
            found += [e for e in block.equations if e in stated]
            wanted.update(s for e in block.equations for s in e.residual.symbols)
    return found[::-1]


def _sources(
    equation: Equation, blocks: list[Block], stated: set[Equation], role: str
) -> list[Diagnostic]:
    behind = _conditions_behind(equation, blocks, stated)[:5]
    return [note("initial-condition", f"{role} {e.text}", e.span) for e in behind]
