"""Event iteration: the discrete and the continuous equations in turn, until nothing changes."""

from collections.abc import Iterator
from itertools import combinations, islice
from typing import NamedTuple

import numpy as np

from modelc.backends.algebraic.block_solver import Effort
from modelc.backends.algebraic.initialization import explain_unsolved
from modelc.backends.simulation.crossings import Crossings
from modelc.backends.simulation.machine import Machine
from modelc.ir.diagnostics import SolveError, listing
from modelc.ir.evaluate import Array
from modelc.ir.expr import Expr
from modelc.ir.model import Assertion, EventAction
from modelc.ir.printing import show
from modelc.passes.events.operators import INITIAL
from modelc.passes.structure.blocks import Block

_MOST_ROUNDS = 200
_SAME_VALUE = 1e-9
_MOST_TRIALS, _ROUNDS_OF_A_TRIAL = 400, 6


class Outcome(NamedTuple):
    broken: list[Assertion]
    termination: EventAction | None
    reinitialized: bool


def _differ(a: Array, b: Array) -> Array:
    """Beyond the rounding of the algebraic solution."""
    return np.asarray((np.abs(a - b) > 1e-11 * np.abs(a)) | (np.isnan(a) != np.isnan(b)))


class Iteration:
    def __init__(self, machine: Machine, crossings: Crossings) -> None:
        self._machine, self._crossings, self._form = machine, crossings, machine.form
        self._place = place = {s: k for k, s in enumerate(self._form.held)}
        events = self._form.events
        self._previous = np.array([place[s] for s in events.previous.values()], int)
        self._discrete = np.array([s in place for s in events.previous], bool)
        self._samples = np.array([place[s] for s in events.samples], int)
        self._rounds = _MOST_ROUNDS + len(place)
        self._unsolved: list[Block] = []

    def raise_flag(self, s: Expr) -> bool:
        """Whether the model has it."""
        if s in self._place:
            self._machine.held[self._place[s]] = 1
        return s in self._place

    def remember(self) -> None:
        """Sets every `pre` to the present value."""
        self._machine.held[self._previous] = self._machine.present()

    def run(self, effort: Effort = Effort.FOLLOW) -> Outcome:
        machine, form = self._machine, self._form
        broken = np.zeros(len(form.assertions), bool)
        termination, reinitialized = None, False
        for _ in range(self._rounds):
            self._settle(effort)
            holds = machine.asserted() != 0
            broken |= form.momentary & ~holds
            moving = _differ(machine.present(), machine.held[self._previous])
            again = (moving & self._discrete).any() or machine.held[self._samples].any()
            acted = self._act()
            termination = termination or acted.termination
            reinitialized, again = (
                reinitialized or acted.reinitialized,
                again or acted.reinitialized,
            )
            self.remember()
            machine.held[self._samples] = 0
            if not again and moving.any():
                before = machine.present().copy()
                self._settle(effort)
                again = (_differ(machine.present(), before) & self._discrete).any()
            if not again:
                failed = [form.assertions[k] for k in np.flatnonzero(broken | ~holds)]
                return Outcome(failed, termination, reinitialized)
        names = [s for s, moves in zip(form.events.previous, moving, strict=True) if moves]
        own = [a for a in form.events.assignments if a.target in names]
        shown = (a.target.name if a.target.name[0] != "$" else show(a.value) for a in own)
        message = (
            f"the event at time {machine.time:.6g} does not end: {listing(shown)} keep changing"
        )
        raise SolveError.at(own[-1].equation.span if own else None, "event-iteration", message)

    def without_rounding(self, outcome: Outcome, rates: Array, instant: float) -> Outcome:
        """A run may end on the edge of a function's range, whose assertion has no hysteresis."""
        machine, form, here = self._machine, self._form, self._machine.state.copy()
        machine.y[:] -= instant * rates
        holds = dict(zip(form.assertions, (machine.asserted() != 0) & ~form.momentary, strict=True))
        machine.state[:] = here
        return outcome._replace(broken=[a for a in outcome.broken if not holds[a]])

    def act_initially(self) -> Outcome:
        """What the clauses do that are active during initialization."""
        if not self._form.events.actions or not self.raise_flag(INITIAL):
            return Outcome([], None, False)
        outcome = self._act()
        self._machine.held[self._place[INITIAL]] = 0
        return outcome

    def _act(self) -> Outcome:
        machine, form = self._machine, self._form
        actions, count = machine.actions().copy(), 2 * len(form.reinits)
        given: dict[int, float] = {}
        for k in (active := np.flatnonzero(actions[:count:2])):
            state, sign = form.reinit_targets[k]
            machine.x[state] = value = sign * actions[2 * k + 1]
            if abs(given.setdefault(state, value) - value) > _SAME_VALUE * abs(value):
                message = (
                    f"{form.states[state].label} is reinitialized to both {given[state]:.6g} and "
                    f"{value:.6g} at time {machine.time:.6g}; `elsewhen` gives one of them priority"
                )
                raise SolveError.at(form.reinits[k].span, "reinit", message)
        if len(active):
            machine.solve()
        ending = (form.terminations[k] for k in np.flatnonzero(actions[count:]))
        return Outcome([], next(ending, None), bool(len(active)))

    def _settle(self, effort: Effort) -> None:
        """Finds flags and discrete values that agree with the solution that they lead to.

        Changing all wrong flags at once nearly always does. Changing one at a time ends for ideal
        diodes and their like. Where a root has folded, only another branch altogether is right.
        """
        machine = self._machine
        machine.flags[:] = self._crossings.due()
        start = machine.state.copy()
        self._restless = np.zeros(len(machine.flags), bool)
        if self._iterate(self._rounds, effort):
            return
        unsolved, stuck = self._unsolved, machine.state.copy()
        for flipped in ((), *self._trials()):
            machine.state[:] = start
            machine.flags[list(flipped)] = 1 - machine.flags[list(flipped)]
            rounds = _ROUNDS_OF_A_TRIAL if flipped else self._rounds
            if self._iterate(rounds, effort, singly=not flipped):
                return
        machine.state[:] = stuck
        when = f"at time {machine.time:.6g}"
        if unsolved:
            point = machine.named([stuck])
            self._form.settle(point, 1, by_flags=True)
            raise SolveError(*explain_unsolved(unsolved[0], point, when))
        flags = [self._form.flags[k] for k in np.flatnonzero(self._restless)]
        restless = [a for a in self._form.events.assignments if self._moves(a.target)]
        names = listing([show(f.written) for f in flags] or [a.target.name for a in restless], 4)
        span = flags[0].span if flags else restless[0].equation.span if restless else None
        message = f"{when} no value of {names} agrees with the solution that it leads to"
        raise SolveError.at(span, "event-iteration", message)

    def _moves(self, s: Expr) -> bool:
        return bool(self._machine.assigned()[self._place[s]] != self._machine.held[self._place[s]])

    def _trials(self) -> Iterator[tuple[int, ...]]:
        flags = self._form.flags
        free = [
            k for k, f in enumerate(flags) if f.essential and not f.timed and len(f.margins) == 1
        ]
        restless = [k for k in free if self._restless[k]]
        near = {s for k in restless for s in flags[k].literal.symbols}
        others = [k for k in free if not self._restless[k]]
        others.sort(key=lambda k: near.isdisjoint(flags[k].literal.symbols))
        ranked = [*restless, *others][:16] if restless else []
        subsets = (each for size in (1, 2, 3) for each in combinations(ranked, size))
        return islice(subsets, _MOST_TRIALS)

    def _iterate(self, rounds: int, effort: Effort, singly: bool = False) -> bool:
        machine, seen = self._machine, set()
        machine.held[:] = machine.assigned()
        for _ in range(rounds):
            self._unsolved = machine.solve(effort)
            due = self._crossings.due()
            wrong = np.flatnonzero(due != machine.flags)
            self._restless[wrong] = True
            wrong = wrong[:1] if singly else wrong
            machine.flags[wrong] = due[wrong]
            assigned = machine.assigned()
            settled = not len(wrong) and not _differ(assigned, machine.held).any()
            machine.held[:] = assigned
            if settled:
                return not self._unsolved
            if (key := machine.discrete.tobytes()) in seen:
                break
            seen.add(key)
        self._unsolved = []
        return False
