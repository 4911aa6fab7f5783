"""Initialization of a model with events: its discrete and its continuous part in turn."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from modelc.backends.algebraic.block_solver import start_values
from modelc.backends.algebraic.continuation import continued
from modelc.backends.algebraic.initialization import InitialPoint, initialize
from modelc.backends.numerics.bytecode.tapes import FastTape
from modelc.backends.numerics.recovery import removed_variables, resolve
from modelc.ir.build import TIME, Substitution, const
from modelc.ir.diagnostics import error, listing
from modelc.ir.evaluate import Values, evaluate
from modelc.ir.expr import postorder
from modelc.ir.model import HOMOTOPY, Equation, Variable
from modelc.passes.events.operators import INITIAL
from modelc.passes.events.splitting import Events
from modelc.passes.index_reduction.differentiation import Differentiated

_MOST_ROUNDS = 40


def initialize_with_events(
    system: Differentiated,
    events: Events,
    known: Values,
    near: Values | None = None,
    persist: bool = True,
) -> InitialPoint:
    """`known` holds time, inputs and parameters. Up to its lag, a delay has its source's value.

    The iteration begins `near` these values, where they are given.
    """
    solve = partial(initialize, persist=persist, guesses=near)
    if not events.starts:
        return solve(system, known)
    model = system.model
    reduced = Substitution(resolve(model))
    formulas = {each.target: reduced(each.value) for each in events.initial}
    # A start value may be a parameter that the initial equations determine.
    formulas |= {s: e for s, e in events.starts.items() if s not in formulas and e.symbols}
    held = dict(
        zip(events.starts, map(float, FastTape(events.starts.values())(known)), strict=True)
    )
    held = {s: value for s, value in held.items() if s not in events.delays} | {INITIAL: 1.0}
    tape, targets = FastTape(formulas.values()), list(formulas)
    open_values = {v.symbol for v in model.of_kind("parameter") if v.solved_for}
    guesses, started = start_values(model, system.symbols, known)
    starts = known | held | {s: guesses[s] for s in started}
    system = _with_delays_at_their_sources(system, events, reduced, starts)
    guesses |= start_values(system.model, list(events.delays), known)[0]
    used = set(postorder(e.residual for e in (*system.equations, *model.initial_equations)))

    def assigned(values: Values, ready: list[bool]) -> list[float]:
        found = [values[s] for s in targets]
        for _ in range(len(targets) + 1):
            results = zip(tape(values), found, ready, strict=True)
            before, found = (
                found,
                [float(new) if on and np.isfinite(new) else old for new, old, on in results],
            )
            values = values | dict(zip(targets, found, strict=True))
            if found == before:
                break
        return found

    # What depends on continuous variables keeps its start value until they have been solved for.
    given = {TIME, *known, *held} - open_values
    early = [given.issuperset(each.symbols) for each in formulas.values()]
    held.update(zip(targets, assigned(guesses | known | held, early), strict=True))
    late = (s for s, known_early in zip(targets, early, strict=True) if not known_early)
    held |= {s: near[s] for s in late if near and s in near}
    point, seen, singly = _initialize(solve, system, events, known, held), set(), False
    for _ in range(_MOST_ROUNDS):
        found = dict(zip(targets, assigned(point.values, [True] * len(targets)), strict=True))
        changed = [s for s in targets if not np.isclose(found[s], held[s], 1e-12, 0)]
        deciding = [s for s in changed if s in used]
        if not deciding:
            return point._replace(values=point.values | found)
        singly |= (key := tuple(found.values())) in seen
        seen.add(key)
        held |= {s: value for s, value in found.items() if not (singly and s in deciding[1:])}
        point = _initialize(solve, system, events, known, held)
    spans = (each.equation.span for each in events.initial if each.target in deciding)
    message = (
        f"at the start no value of {listing(s.name for s in deciding)} agrees with the solution "
        "that it leads to"
    )
    return point._replace(
        faults=point.faults or [error("event-iteration", message, next(spans, None))]
    )


def follow_homotopy(
    system: Differentiated, events: Events, known: Values
) -> tuple[float, Values | None]:
    """From the simplified model towards the actual one: the share reached, and all values there."""
    model = system.model
    given = replace(model.variables[HOMOTOPY.name], fixed=None)
    system = replace(system, model=replace(model, variables={**model.variables, given.name: given}))

    def solve(share: float, near: Values | None) -> InitialPoint:
        return initialize_with_events(system, events, known | {HOMOTOPY: share}, near, not near)

    share, values = continued(solve)
    if values:
        removed_variables(model)(values)
    return share, values


def _with_delays_at_their_sources(
    system: Differentiated, events: Events, reduced: Substitution, starts: Values
) -> Differentiated:
    """Each delay becomes an unknown of the initial system, with an equation."""
    if not events.delays:
        return system
    own, equations = {}, []
    for s, delay in events.delays.items():
        source = reduced(events.profiles[s][-1] if s in events.profiles else delay.source)
        guess = evaluate(source, starts) if all(x in starts for x in source.symbols) else np.nan
        start = const(float(guess)) if np.isfinite(guess) else None
        own[s.name] = Variable(s.name, "unknown", delay.span, start=start)
        equations.append([Equation(s, source, delay.span)])
    return replace(
        system,
        model=replace(system.model, variables={**system.model.variables, **own}),
        chains=[*system.chains, *equations],
        orders=system.orders | dict.fromkeys(own, 0),
    )


def _initialize(
    solve: Callable[[Differentiated, Values], InitialPoint],
    system: Differentiated,
    events: Events,
    known: Values,
    held: Values,
) -> InitialPoint:
    """Conditions too many for the states may determine discrete Reals, which it updates."""
    point, variables = solve(system, known | held), system.model.variables
    if not any(each.code == "initial-conflict" for each in point.faults):
        return point
    unknown = {
        s.name: replace(v, kind="parameter", fixed=False)
        for s in events.open
        if (v := variables[s.name]).type == "Real" and not v.fixed
    }
    wider = replace(system, model=replace(system.model, variables={**variables, **unknown}))
    if not unknown or (other := solve(wider, known | held)).faults:
        return point
    for s, before in events.open.items():
        held[s] = held[before] = other.values[before] = float(other.values[s])
    return other
