"""Simulation over a horizon: integration, events, and new choices of states, in turn."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from modelc.backends.algebraic.block_solver import Effort
from modelc.backends.algebraic.initialization import explain_singular_block
from modelc.backends.numerics.recovery import removed_variables
from modelc.backends.simulation.crossings import Crossings, PileUp
from modelc.backends.simulation.faults import integration_failure
from modelc.backends.simulation.inputs import Inputs
from modelc.backends.simulation.integrator import Care, Integrand
from modelc.backends.simulation.iteration import Iteration, Outcome
from modelc.backends.simulation.logbook import Logbook
from modelc.backends.simulation.machine import Machine
from modelc.backends.simulation.obstacles import Obstacles
from modelc.backends.simulation.pasts.delays import History, Past, look_back
from modelc.backends.simulation.pasts.pipes import Pipe
from modelc.backends.simulation.remarks import Remarks
from modelc.backends.simulation.rows import Kind, Row, assemble
from modelc.backends.simulation.schedule import Schedule
from modelc.backends.simulation.selection import StateWatch
from modelc.backends.simulation.steps.guard import Guard
from modelc.backends.simulation.steps.progress import Progress
from modelc.backends.simulation.steps.stepping import Halt, Stepper
from modelc.backends.simulation.steps.striding import Strider, is_worth_striding
from modelc.ir.build import TIME
from modelc.ir.diagnostics import SingularError, SolveError, listing
from modelc.ir.evaluate import Array, Tape, Values
from modelc.passes.events.operators import INITIAL, TERMINAL
from modelc.passes.events.splitting import Events
from modelc.passes.index_reduction.branches import vet_branches
from modelc.passes.index_reduction.dummy_derivatives import Selection, StateChooser

_WATCHED_INTERVALS = 400
_FEWEST_STEPS, _FEWEST_ROUGH_STEPS = 200, 20
_MOST_FORCED_STEPS = 2500
_SHORTEST_SHARE, _ROUNDING = 1e-9, 1e-12
_SHORTLY_BEFORE = 1e-3
"""Of the horizon: a failure is explained by what has changed since then."""


class _Parts(NamedTuple):
    """All that belongs to one choice of states."""

    machine: Machine
    crossings: Crossings
    iteration: Iteration
    stepper: Stepper


class Simulator:
    """One run from a consistent point."""

    fewest_steps = _FEWEST_STEPS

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

    def run(self, start: Values, times: Array, as_guess: bool = False) -> Values:
        """The differentiated system's symbols at equally spaced `times`, from that of `start`.

        The rows end early at `terminate`, and where an assertion fails. A run `as_guess`
        looks less often for trouble and gives up sooner. A single time gives the start alone.
        """
        self._prepare(start, times, as_guess)
        return self._rows(start, self._integrate)

    def _rows(self, start: Values, integrate: Callable[[], None]) -> Values:
        form, (suspects, singular) = self._machine.form, self._doubts
        as_guess = self._care is Care.GUESS
        symbols = [*self._chooser.system.symbols, *form.inputs, *self._events.starts]
        try:
            with self._guard, np.errstate(all="ignore"):
                integrate()
            found = assemble(
                self._log.rows, symbols, self._tolerance, not as_guess, bool(suspects or singular)
            )
        except SolveError as failure:
            if singular:
                raise SingularError(*explain_singular_block(singular[0][0])) from None
            raise SolveError(*failure.diagnostics, *self.warnings, *suspects) from None
        self.warnings += found.warnings[:1]
        self.regular = found.regular
        blunted = {a for parts in self._built.values() for a in parts.crossings.blunted()}
        self.watched = set(form.assertions) - (blunted - self._remarks.reported)
        """The assertions that need no test at the rows."""
        return found.values | {s: start[s] for s in form.parameters}

    def _prepare(self, start: Values, times: Array, as_guess: bool) -> None:
        self._remarks = Remarks(self._chooser.system.model)
        self.warnings = self._remarks.diagnostics
        """Among them the error of an assertion that has failed."""
        self._care = Care.GUESS if as_guess else Care.EVERY_EVENT if self._both_sides else Care.FULL
        self._end = float(times[-1])
        times = times if len(times) > 1 else np.append(times, self._end + max(1, abs(self._end)))
        self._horizon = float(times[-1] - times[0])
        self._watching = self._chooser.can_degrade
        self._log = Logbook(times, _WATCHED_INTERVALS if self._watching and not as_guess else 0)
        rows = len(self._log.targets)
        self._least_batch = max(1, rows // (8 if as_guess else 64))
        self._finest = self._horizon * (0.1 / rows if as_guess else _SHORTEST_SHARE)
        """Of the intervals at which the states are judged."""
        fewest = (
            _FEWEST_ROUGH_STEPS
            if as_guess
            else min(max(self.fewest_steps, (len(times) - 1) // 2), _MOST_FORCED_STEPS)
        )
        self._longest_step = self._horizon / fewest
        variables = self._chooser.system.model.of_kind("parameter")
        parameters = {v.symbol: start[v.symbol] for v in variables if v.symbol in start}
        self._histories: list[Past] = [
            Pipe(Tape(profile).at_point(start), delay.span)
            if (profile := self._events.profiles.get(s))
            else History(delay, start[s], start, parameters)
            for s, delay in self._events.delays.items()
        ]
        self._schedule = Schedule(self._events, start, times, self._inputs.knots, self._histories)
        self._built: dict[Selection, _Parts] = {}
        self._guard = Guard()
        self._pile_up, self._progress = PileUp(self._horizon), Progress(float(times[0]), self._end)
        land = partial(self._event, effort=Effort.PERSIST)
        self._obstacles = Obstacles(self._horizon, self._remarks, land, self._escape)
        self._watch = StateWatch(self._chooser, start)
        self._select(self._watch.selection, start | {TIME: float(times[0]), INITIAL: 0.0})
        self._strider = None
        machine, self.reduction = self._machine, self._machine.form.reduction
        self._doubts = (
            [] if as_guess else vet_branches(machine.form.model, watched=True),
            [] if as_guess else machine.form.solver.singular(machine.point, 1),
        )
        if not self._watching and is_worth_striding(machine, self._inputs, times):
            settings = self._tolerance, self._longest_step, self._both_sides
            self._strider = Strider(machine, self._crossings, self._inputs, self._log, *settings)

    def _select(self, selection: Selection, point: Values) -> None:
        chooser, known = self._chooser, self._built.get(selection)
        model = known.machine.form.model if known else chooser.reduce(selection)
        point = point | chooser.in_reduced_names(model, point)
        if known is None:
            removed_variables(model, len(chooser.system.model.definitions))(point)
            form = Integrand(model, point, chooser, self._events, self._care)
            machine = Machine(form, self._inputs, point)
        else:
            machine = known.machine
        machine.follow_inputs(*self._schedule.between_knots(point[TIME]))
        machine.load(point)
        if known is None:
            crossings = Crossings(machine, self._horizon)
            settings = self._tolerance, self._horizon, self._longest_step, self._most_steps
            stepper = Stepper(
                machine, crossings, self._histories, self._progress, self._guard, *settings
            )
            stepper.patient = self._care is not Care.GUESS
            known = _Parts(machine, crossings, Iteration(machine, crossings), stepper)
        self._built[selection] = known
        self._machine, self._crossings, self._iteration, self._stepper = known
        self._stepper.interrupt()
        self._batch = self._least_batch
        """Of rows that are judged at once. It grows while the states stay good."""
        self._watch.take(selection, point)
        self._accepted = machine.state.copy()

    def _integrate(self) -> None:
        remarks = self._remarks
        remarks.take(self._iteration.act_initially(), self._machine.time)
        self._event(self._machine.time, first=True)
        self._proceed()
        if not remarks.failed and self._iteration.raise_flag(TERMINAL):
            self._iteration.remember()
            remarks.take(self._iteration.run(), self._machine.time)
        self._log.record(self._machine, Kind.OUTPUT)

    def _proceed(self) -> None:
        while self._machine.time < self._end and not self._remarks.over:
            self._log.record_due(self._machine)
            self._accepted = self._machine.state.copy()
            stop = self._schedule.next_stop(self._machine)
            if self._strider and self._strider.stride(stop, self._stepper.absolute_tolerances()):
                self._accept()
                self._handle(self._machine.time, stop)
                continue
            stop = min(stop, self._schedule.between_knots(self._machine.time)[1])
            halt = self._advance(stop)
            if halt is Halt.FAILED:
                self._overcome(stop)
            elif halt:
                self._handle(stop if halt is Halt.ARRIVED else self._machine.time, stop)

    def _overcome(self, stop: float) -> None:
        machine, stepper = self._machine, self._stepper
        if self._progress.hopeless or not self._obstacles.pass_step(machine, stepper, stop):
            earlier = self._log.before(machine.time - _SHORTLY_BEFORE * self._horizon)
            raise integration_failure(machine, stepper, earlier, self._horizon)

    def _handle(self, time: float, stop: float) -> None:
        before = self._machine.state.copy()
        try:
            self._event(time)
        except SolveError as failure:
            self._machine.state[:] = before
            final = failure.diagnostics[0].code in ("chattering", "reinit")
            final |= self._progress.hopeless
            if final or not self._obstacles.pass_event(self._machine, time, stop):
                raise

    def _escape(self) -> bool:
        if not self._watching:
            return False
        point = self._machine.named([self._machine.state])
        self._machine.form.settle(point, 1)
        if (choice := self._watch.escape(point)) is not None:
            self._select(choice, point)
        return choice is not None

    def _advance(self, stop: float) -> Halt | None:
        """To the next event, with a row at each target on the way. None after a new selection."""
        machine, log = self._machine, self._log
        while True:
            time = log.targets[0][0]
            halt = self._stepper.advance(min(time, stop), stop)
            if halt is not Halt.ARRIVED or time >= stop:
                return halt if self._accept(failed=halt is Halt.FAILED) else None
            for history, lag in zip(self._histories, machine.delayed[1::2], strict=True):
                if isinstance(history, History):
                    history.check(lag, time)
            log.record_target(machine)
            if len(log.pending) >= self._batch and not self._accept():
                return None

    def _accept(self, failed: bool = False) -> bool:
        """Keeps the pending rows as far as the states stay good. False if it went back."""
        machine, pending, self._log.pending = self._machine, self._log.pending, []
        good, degraded = len(pending), False
        if self._watching and (pending or failed):
            judged = (
                [*pending, Row(machine, machine.state.copy(), Kind.WATCH)] if failed else pending
            )
            values = machine.named([row.state for row in judged])
            machine.form.for_pivots(values)
            good, degraded = self._watch.judge(values, len(judged))
            if not good and judged[0].state[0] - self._accepted[0] < self._finest:
                return self._leave_singular_states(judged)
            pending = judged
        self._log.rows += pending[:good]
        if good:
            self._accepted = pending[good - 1].state
        if not degraded:
            self._batch = max(self._batch, 2 * good)
            return True
        self._batch = self._least_batch
        self._log.take_again(pending[good:])
        if not good:
            self._log.watch_halfway(float(self._accepted[0]))
        point = self._go_back()
        if good:
            self._select(self._watch.better(point), point)
        return False

    def _leave_singular_states(self, rows: list[Row]) -> bool:
        self._log.take_again(rows)
        point = self._go_back()
        if not self._escape():
            equation = self._chooser.constraint_of(0, self._watch.selection)
            message = (
                f"the integration stopped at time {point[TIME]:.6g}: the constraints turn "
                f"singular, so that {listing(s.name for s in self._machine.form.states)} no "
                "longer determine the rest"
            )
            raise SolveError.at(equation.span, "integration", message)
        return False

    def _go_back(self) -> Values:
        """To the last accepted point. Returns all of its values."""
        machine = self._machine
        machine.state[:] = self._accepted
        machine.solve()
        self._stepper.interrupt()
        sources = machine.sources().reshape(-1, 2).tolist()
        for history, (value, lag) in zip(self._histories, sources, strict=True):
            history.restart(machine.time, value, value, lag)
        point = machine.named([machine.state])
        machine.form.settle(point, 1)
        return point

    def _event(self, time: float, first: bool = False, effort: Effort = Effort.FOLLOW) -> None:
        machine, iteration = self._machine, self._iteration
        self._crossings.before_event()
        smooth, sources = machine.smooth().copy(), machine.sources()[::2].tolist()
        flags, delays = machine.flags.copy(), machine.delays.copy()
        machine.values[0] = time
        iteration.remember()  # at the time itself, of which the last step fell a rounding short
        discrete = machine.discrete.copy()
        before, rates = machine.state.copy(), machine.rates.copy()
        machine.follow_inputs(*self._schedule.between_knots(time))
        lags = machine.delayed[1::2].tolist()
        if not first:
            for history, lag in zip(self._histories, lags, strict=True):
                history.hold(time, lag)
            look_back(self._histories, time, machine.delayed, machine.delays)
        for flag in self._schedule.samples(time):
            iteration.raise_flag(flag)
        if time == self._end:
            self._crossings.anticipate()
        due = self._crossings.due()
        outcome = iteration.run(effort)
        if outcome.broken and self._end - time <= (instant := _ROUNDING * self._horizon):
            outcome = iteration.without_rounding(outcome, rates, instant)
        news = machine.sources()[::2].tolist()
        for history, old, new, lag in zip(self._histories, sources, news, lags, strict=True):
            history.restart(time, old, new, lag)
        self._crossings.after_event(flags, outcome.reinitialized)
        self._stepper.interrupt()
        if not (first or outcome.reinitialized):
            self._remarks.watch_for_impulse(machine, smooth)
        self._remarks.take(outcome, time)
        if self._both_sides and self._has_changed(discrete, delays, outcome):
            self._log.record_both_sides(machine, before)
        self._pile_up.note(time, machine.form.flags, due != flags)
        if len(changed := np.flatnonzero(due != flags)):
            self._progress.note_event(time, machine.form.flags[changed[0]])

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
