"""Simulation over a horizon: integration, events, and new choices of states, in turn."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from modelc.backends.algebraic.block_solver import Effort
from modelc.backends.algebraic.initialization import explain_singular_block
from modelc.backends.numerics.recovery import removed_variables
from modelc.backends.simulation.crossings import Crossings
from modelc.backends.simulation.delays import History, look_back
from modelc.backends.simulation.faults import integration_failure
from modelc.backends.simulation.ida import SILENCE
from modelc.backends.simulation.inputs import Inputs
from modelc.backends.simulation.integrator import Care, Integrand
from modelc.backends.simulation.iteration import Iteration, Outcome
from modelc.backends.simulation.machine import Machine
from modelc.backends.simulation.rows import Kind, Row, assemble
from modelc.backends.simulation.schedule import Schedule
from modelc.backends.simulation.selection import StateWatch
from modelc.backends.simulation.stepping import Halt, Stepper
from modelc.ir.build import TIME
from modelc.ir.diagnostics import (
    Diagnostic,
    SingularError,
    SolveError,
    error,
    listing,
    note,
    warning,
)
from modelc.ir.evaluate import Array, Values
from modelc.ir.model import Assertion
from modelc.ir.printing import show
from modelc.passes.events.operators import INITIAL, TERMINAL
from modelc.passes.events.splitting import Events
from modelc.passes.index_reduction.branches import vet_branches
from modelc.passes.index_reduction.dummy_derivatives import Selection, StateChooser

_WATCHED_INTERVALS = 400
_FEWEST_STEPS, _FEWEST_ROUGH_STEPS = 200, 20
_MOST_FORCED_STEPS = 2500
_SHORTEST_SHARE = 1e-9
_CROWD = 1000
"""So many events within the shortest share of the horizon have piled up."""
_SERIES = 12
_NEAR = 1e-4
"""Of the horizon: failures so close together are attempts at one obstacle."""
_LEAPS = (1e-12, 1e-10, 1e-9, 1e-8, 1e-7, 1e-6, 1e-5)
_LONGEST_LEAP = 1e-3
"""Relative to the states."""


class _Parts(NamedTuple):
    """All that belongs to one choice of states."""

    machine: Machine
    crossings: Crossings
    iteration: Iteration
    stepper: Stepper


class Simulator:
    """One run from a consistent point."""

    def __init__(
        self,
        chooser: StateChooser,
        inputs: Inputs,
        tolerance: float,
        most_steps: int = 5000,
        events: Events | None = None,
        both_sides: bool = False,
    ) -> None:
        """With `both_sides`, the output also has a row before and after each event."""
        self._chooser, self._inputs, self._events = chooser, inputs, events or Events()
        self._tolerance, self._most_steps, self._both_sides = tolerance, most_steps, both_sides

    def run(self, start: Values, times: Array, rough: bool = False) -> Values:
        """The differentiated system's symbols at equally spaced `times`, from that of `start`.

        The rows end early at `terminate`, and where an assertion fails. A `rough` run, as for a
        guess, looks less often for trouble and gives up sooner.
        """
        self._prepare(start, times, rough)
        form = self._machine.form
        self.reduction, self.watched = form.reduction, form.assertions
        suspects = [] if rough else vet_branches(form.model)
        singular = [] if rough else form.solver.singular(self._machine.point, 1)
        symbols = [*self._chooser.system.symbols, *form.inputs, *self._events.starts]
        try:
            with SILENCE, np.errstate(all="ignore"):
                self._integrate()
            found = assemble(self._rows, symbols, not rough, bool(suspects or singular))
        except SolveError as failure:
            if singular:
                raise SingularError(*explain_singular_block(singular[0][0])) from None
            raise SolveError(*failure.diagnostics, *self.warnings, *suspects) from None
        self.warnings += found.warnings[:1]
        self.regular = found.regular
        return found.values | {s: start[s] for s in form.parameters}

    def _prepare(self, start: Values, times: Array, rough: bool) -> None:
        self.warnings: list[Diagnostic] = []
        """Among them the error of an assertion that has failed."""
        self._care = Care.ROUGH if rough else Care.EVERY_EVENT if self._both_sides else Care.FULL
        self._end, self._horizon = float(times[-1]), float(times[-1] - times[0])
        self._watching = self._chooser.can_degrade
        finer = -(-_WATCHED_INTERVALS // (len(times) - 1)) if self._watching and not rough else 1
        grid = np.linspace(times[0], times[-1], (len(times) - 1) * finer + 1)
        grid[::finer] = times
        kinds = (Kind.WATCH if k % finer else Kind.OUTPUT for k in range(len(grid)))
        self._targets = deque(zip(grid.tolist(), kinds, strict=True))
        self._batch = max(1, len(grid) // (8 if rough else 64))
        self._finest = self._horizon * (0.1 / len(grid) if rough else _SHORTEST_SHARE)
        """Of the intervals at which the states are judged."""
        fewest = (
            _FEWEST_ROUGH_STEPS
            if rough
            else min(max(_FEWEST_STEPS, (len(times) - 1) // 2), _MOST_FORCED_STEPS)
        )
        self._longest_step = self._horizon / fewest
        variables = self._chooser.system.model.of_kind("parameter")
        parameters = {v.symbol: start[v.symbol] for v in variables if v.symbol in start}
        delays = self._events.delays.items()
        self._histories = [History(delay, start[s], start, parameters) for s, delay in delays]
        self._schedule = Schedule(self._events, start, times, self._inputs.knots, self._histories)
        self._rows: list[Row] = []
        self._pending: list[Row] = []
        self._built: dict[Selection, _Parts] = {}
        self._reported: set[Assertion] = set()
        self._recent: deque[float] = deque(maxlen=_CROWD)
        self._obstacle, self._attempts, self._over = -math.inf, 0, False
        self._watch = StateWatch(self._chooser, start)
        self._select(self._watch.selection, start | {TIME: float(times[0]), INITIAL: 0.0})

    def _select(self, selection: Selection, point: Values) -> None:
        chooser, known = self._chooser, self._built.get(selection)
        model = known.machine.form.model if known else chooser.reduce(selection)
        point = point | chooser.in_reduced_names(model, point)
        if known is None:
            removed_variables(model, len(chooser.system.model.definitions))(point)
            form = Integrand(model, point, chooser, self._events, self._care)
            machine = Machine(form, self._inputs, point, self._longest_step)
        else:
            machine = known.machine
        machine.follow_inputs(*self._schedule.between_knots(point[TIME]))
        machine.load(point)
        if known is None:
            crossings = Crossings(machine, self._horizon)
            settings = self._tolerance, self._horizon, self._longest_step, self._most_steps
            stepper = Stepper(machine, crossings, self._histories, *settings)
            stepper.patient = self._care is not Care.ROUGH
            known = _Parts(machine, crossings, Iteration(machine, crossings), stepper)
        self._built[selection] = known
        self._machine, self._crossings, self._iteration, self._stepper = known
        self._stepper.interrupt()
        self._watch.take(selection, point)
        self._accepted = machine.state.copy()

    def _integrate(self) -> None:
        self._report(self._iteration.act_initially())
        self._event(self._machine.time, first=True)
        while self._machine.time < self._end and not self._over:
            self._note_arrival()
            stop = self._schedule.next_stop(self._machine)
            halt = self._advance(stop)
            if halt is Halt.FAILED:
                self._overcome(stop)
            elif halt:
                self._handle(stop if halt is Halt.ARRIVED else self._machine.time, stop)
        if not self._failed and self._iteration.raise_flag(TERMINAL):
            self._iteration.remember()
            self._report(self._iteration.run())
        self._record(Kind.OUTPUT)

    def _handle(self, time: float, stop: float) -> None:
        """An event may have no solution only because the states turn singular, or a root folds."""
        before = self._machine.state.copy()
        try:
            self._event(time)
        except SolveError as failure:
            if failure.diagnostics[0].code == "chattering":
                raise
            self._machine.state[:] = before
            if self._watching and self._escape():
                return
            for share in _LEAPS[:3]:
                self._machine.state[:] = before
                if self._leap(min(time + share * self._horizon, stop)):
                    return
            raise

    def _escape(self) -> bool:
        point = self._machine.named([self._machine.state])
        self._machine.form.settle(point, 1)
        if (choice := self._watch.escape(point)) is not None:
            self._select(choice, point)
        return choice is not None

    @property
    def _failed(self) -> bool:
        return any(each.severity == "error" for each in self.warnings)

    def _record(self, kind: Kind) -> None:
        row = Row(self._machine, self._machine.state.copy(), kind)
        last = self._rows[-1] if self._rows and kind is Kind.OUTPUT else None
        if last and last.kind is Kind.AFTER and last.state[0] == row.state[0]:
            self._rows.pop()
        self._rows.append(row)

    def _note_arrival(self) -> None:
        while self._targets[0][0] <= self._machine.time:
            self._record(self._targets.popleft()[1])
        self._accepted = self._machine.state.copy()

    def _advance(self, stop: float) -> Halt | None:
        """To the next event, with a row at each target on the way. None after a new selection."""
        machine, targets = self._machine, self._targets
        while True:
            time, kind = targets[0]
            halt = self._stepper.advance(min(time, stop), stop)
            if halt is not Halt.ARRIVED or time >= stop:
                return halt if self._accept(failed=halt is Halt.FAILED) else None
            machine.values[0] = targets.popleft()[0]
            for history, lag in zip(self._histories, machine.delayed[1::2], strict=True):
                history.check(lag, time)
            self._pending.append(Row(machine, machine.state.copy(), kind))
            if len(self._pending) >= self._batch and not self._accept():
                return None

    def _accept(self, failed: bool = False) -> bool:
        """Keeps the pending rows as far as the states stay good. False if it went back."""
        machine, pending, self._pending = self._machine, self._pending, []
        good, degraded = len(pending), False
        if self._watching and (pending or failed):
            judged = (
                [*pending, Row(machine, machine.state.copy(), Kind.WATCH)] if failed else pending
            )
            values = machine.named([row.state for row in judged])
            machine.form.estimate(values)
            machine.form.recover(values)
            good, degraded = self._watch.judge(values, len(judged))
            if not good and judged[0].state[0] - self._accepted[0] < self._finest:
                return self._leave_singular_states(judged)
            pending = judged
        self._rows += pending[:good]
        if good:
            self._accepted = pending[good - 1].state
        if not degraded:
            return True
        self._targets.extendleft((float(row.state[0]), row.kind) for row in pending[good:][::-1])
        if not good:
            self._targets.appendleft(
                (float(self._accepted[0] + pending[0].state[0]) / 2, Kind.WATCH)
            )
        point = self._go_back()
        if good:
            self._select(self._watch.better(point), point)
        return False

    def _leave_singular_states(self, rows: list[Row]) -> bool:
        self._targets.extendleft((float(row.state[0]), row.kind) for row in rows[::-1])
        point = self._go_back()
        if not self._escape():
            equation = self._chooser.constraint_of(0, self._watch.selection)
            message = (
                f"the integration stopped at time {point[TIME]:.6g}: the constraints turn "
                "singular, "
                f"so that {listing(s.name for s in self._machine.form.states)} no longer "
                "determine the rest"
            )
            raise SolveError.at(equation.span, "integration", message)
        return False

    def _go_back(self) -> Values:
        """To the last accepted point. Returns all of its values."""
        machine = self._machine
        machine.state[:] = self._accepted
        machine.solve()
        self._stepper.interrupt()
        sources = machine.sources()[::2].tolist()
        for history, value in zip(self._histories, sources, strict=True):
            history.restart(machine.time, value, value)
        point = machine.named([machine.state])
        machine.form.settle(point, 1)
        return point

    def _event(self, time: float, first: bool = False, effort: Effort = Effort.FOLLOW) -> None:
        machine, iteration = self._machine, self._iteration
        self._crossings.before_event()
        iteration.remember()
        smooth, sources = machine.smooth().copy(), machine.sources()[::2].tolist()
        flags, discrete, delays = (
            v.copy() for v in (machine.flags, machine.discrete, machine.delays)
        )
        machine.values[0] = time
        before = machine.state.copy()
        machine.follow_inputs(*self._schedule.between_knots(time))
        if not first:
            look_back(self._histories, time, machine.delayed, machine.delays)
        for flag in self._schedule.samples(time):
            iteration.raise_flag(flag)
        if time == self._end:
            self._crossings.anticipate()
        due = self._crossings.due()
        outcome = iteration.run(effort)
        for history, old, new in zip(
            self._histories, sources, machine.sources()[::2].tolist(), strict=True
        ):
            history.restart(time, old, new)
        self._crossings.after_event(flags, outcome.reinitialized)
        self._stepper.interrupt()
        if not (first or outcome.reinitialized):
            self._warn_of_impulse(smooth)
        self._report(outcome)
        if self._both_sides and self._has_changed(discrete, delays, outcome):
            self._rows.append(Row(machine, before, Kind.BEFORE))
            self._record(Kind.AFTER)
        self._recent.append(time)
        if self._piles_up():
            changed = [machine.form.flags[k] for k in np.flatnonzero(due != flags)]
            cause = changed or machine.form.flags
            which = f": {show(cause[0].written)} comes true ever sooner" if cause else ""
            message = f"events pile up at time {time:.6g}{which}"
            raise SolveError.at(cause[0].span if cause else None, "chattering", message)

    def _piles_up(self) -> bool:
        """Whether there is a crowd of events in no time, or a series that converges."""
        recent, instant = self._recent, _SHORTEST_SHARE * self._horizon
        if len(recent) < _SERIES or recent[-1] - recent[-2] > instant:
            return False
        if len(recent) == _CROWD and recent[-1] - recent[0] < instant:
            return True
        gaps = np.diff([recent[k] for k in range(-_SERIES, 0)])
        return bool((gaps[1:] < 0.95 * gaps[:-1]).all())

    def _has_changed(self, discrete: Array, delays: Array, outcome: Outcome) -> bool:
        machine, times = self._machine, self._machine.state[:1]
        remembered = set(self._events.previous.values())
        own = [s not in remembered for s in machine.form.held]
        own += [flag.essential for flag in machine.form.flags]
        left, right = (self._inputs.at(times, after) for after in (False, True))
        return (
            outcome.reinitialized
            or bool((discrete != machine.discrete)[own].any())
            or any(left[s] != right[s] for s in machine.form.inputs)
            or not np.allclose(delays, machine.delays)
        )

    def _warn_of_impulse(self, before: Array) -> None:
        machine = self._machine
        jumped = np.abs(machine.smooth() - before) > 1e-4 * (1 + np.abs(before))
        if jumped.any() and not any(each.code == "impulse" for each in self.warnings):
            moved = [machine.form.smooth[k].name for k in np.flatnonzero(jumped)]
            message = (
                f"{listing(moved)} is differentiated but jumps at time {machine.time:.6g}; "
                "the impulse that this takes is not part of the result"
            )
            span = self._chooser.system.model.variables[moved[0]].span
            self.warnings.append(warning("impulse", message, span))

    def _report(self, outcome: Outcome) -> None:
        when = f"at time {self._machine.time:.6g}"
        for assertion in outcome.broken:
            if assertion not in self._reported:
                self._reported.add(assertion)
                message = f"an assertion fails {when}: {assertion.message}"
                report = error if assertion.fatal else warning
                self.warnings.append(report("assertion", message, assertion.span))
                self._over |= assertion.fatal
        if (action := outcome.termination) and not self._over:
            message = f"the model ends the simulation {when}: {action.arguments[0].value}"
            self.warnings.append(note("terminated", message, action.span))
            self._over = True

    def _overcome(self, stop: float) -> None:
        """After a failure: start afresh, then take other states, then leap over the obstacle.

        It may be a jump that raises no event, a cusp, or a fold beyond which a root is gone.
        """
        machine, stepper = self._machine, self._stepper
        if machine.time - self._obstacle > _NEAR * self._horizon:
            self._obstacle, self._attempts, stepper.slack = machine.time, 0, 1.0
        self._attempts += 1
        here, rates = machine.state.copy(), machine.rates.copy()
        if self._attempts == 1 and not machine.solve():
            stepper.interrupt()
            return
        if self._watching and self._attempts == 2 and self._escape():
            return
        stepper.slack = min(10 * stepper.slack, 100)
        leaps = _LEAPS[max(self._attempts - 2, 0) :]
        for share in leaps[:2] if self._care is Care.ROUGH else leaps:
            machine.state[:], machine.rates[:] = here, rates
            if self._leap(min(machine.time + share * self._horizon, stop)):
                return
            self._attempts += 1
        machine.state[:], machine.rates[:] = here, rates
        weights = stepper.absolute_tolerances() + self._tolerance * np.abs(machine.y)
        raise integration_failure(machine, stepper.reason, weights, self._horizon)

    def _leap(self, time: float) -> bool:
        machine, count = self._machine, len(self._machine.x)
        change, before = (time - machine.time) * machine.rates[:count], machine.z.copy()
        if not (
            np.abs(change) <= _LONGEST_LEAP * (np.abs(machine.x) + machine.scales[:count])
        ).all():
            return False
        machine.x[:] += change
        try:
            self._event(time, effort=Effort.PERSIST)
        except SolveError:
            return False
        if not np.isfinite(machine.derivatives()).all():
            return False
        jumped = np.abs(machine.z - before) > 0.1 * (np.abs(before) + machine.scales[count + 1 :])
        if jumped.any() and not any(each.code == "jump" for each in self.warnings):
            names = [machine.form.iterated[k] for k in np.flatnonzero(jumped)]
            message = (
                f"{listing(s.label for s in names)} jumps to another solution at time {time:.6g}, "
                "where the one that it followed ends"
            )
            self.warnings.append(
                warning("jump", message, machine.form.model.variables[names[0].name].span)
            )
        return True
