"""Integration from one event to the next."""

import math
from enum import Enum, auto
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from modelc.backends.simulation.crossings import Crossings
from modelc.backends.simulation.machine import ABSOLUTE_SHARE, Machine
from modelc.backends.simulation.pasts.delays import History, Past, look_back
from modelc.backends.simulation.steps import ida
from modelc.backends.simulation.steps.evaluations import Evaluations
from modelc.backends.simulation.steps.guard import Guard
from modelc.backends.simulation.steps.progress import Progress
from modelc.backends.simulation.steps.trampolines import GROWTH
from modelc.ir.evaluate import Array

_PACE_TOLERANCE = 1e-5
"""Of the horizon."""
_REGULARIZATION = 1e-11
"""After a failure: it lets a variable keep its value while its equations leave it open."""
_MOST_QUIET_ROOTS = 200
"""A branch whose changes error control has noticed so often in a row is left to it."""
_QUIET_ROOTS_IN_ALL, _FEWEST_QUIET_ROOTS = 2000, 3
"""Many branches share the first number, since each root takes dozens of evaluations of all."""
_MOST_LOOKS = 10
"""For one of them, in a model with many. A smooth one is found by then, and noise never is."""
_MOST_RETURNS = 150
"""Of one solver, at roots that are no events."""
_OVERLOOKED = 100
"""In tolerances: the error that a slope would cause if a whole step had missed it."""
_LEAST_PROGRESS = 1e-3
"""Of the longest step, within the most steps."""
_MOST_REJECTED = 0.2
"""Of the steps. With more, short steps are a struggle at one point, not a fast motion."""


class Halt(Enum):
    ARRIVED = auto()
    EVENT = auto()
    FAILED = auto()


class Stepper:
    def __init__(
        self,
        machine: Machine,
        crossings: Crossings,
        histories: list[Past],
        progress: Progress,
        guard: Guard,
        tolerance: float,
        horizon: float,
        longest_step: float,
        most_steps: int,
    ) -> None:
        self._machine, self._crossings, self._histories = machine, crossings, histories
        self._tolerance, self._horizon, self._most_steps = tolerance, horizon, most_steps
        self._progress, self._steps, self._rejected = progress, 0, 0
        pairs = zip(histories, machine.form.stepwise, strict=True)
        pacing = [h for h, stepwise in pairs if isinstance(h, History) and h.shift and not stepwise]
        for history in pacing:
            history.require_few_steps(horizon)
        self._longest = min([longest_step, *(each.shift for each in pacing)])
        self._root_count = machine.root_count + bool(histories)
        self._idle = len(machine.y) == 1 and not self._root_count
        self._solver: ida.Ida | None = None
        self._guard, self._compiled = guard, False
        self._lags_vary, self._looked_back_at = not all(h.constant for h in histories), math.nan
        self._heard = np.zeros(len(machine.audible), int)
        share = _QUIET_ROOTS_IN_ALL // max(len(machine.form.gaps), 1)
        self._most_heard = np.full(
            len(self._heard), np.clip(share, _FEWEST_QUIET_ROOTS, _MOST_QUIET_ROOTS)
        )
        flags = (machine.form.flags[k] for k in machine.owners[machine.crossings])
        self._most_heard[: len(machine.crossings)] = [
            _MOST_QUIET_ROOTS * (1 if flag.is_composite else 100) for flag in flags
        ]
        self._hasty, self._looks = share < _MOST_QUIET_ROOTS, 0
        self._signs: bytes | None = None
        """Of the root functions, after the latest root."""
        self._returns, self._overlooked_at = 0, -math.inf
        self.patient = True
        self.slack = 1.0
        """Widens the error control of the iterated variables, which rounding can defeat."""
        self.reason = ""

    def interrupt(self) -> None:
        """The next step starts afresh, from the machine's point."""
        self._solver, self._looked_back_at = None, math.nan

    @cached_property
    def _evaluations(self) -> Evaluations:
        machine = self._machine
        delays = self._look_back if self._histories and machine.reads_delays else None
        return Evaluations(
            machine, self._root_count, self._longest, self._guard, self._review, delays
        )

    def _look_back(self, time: float) -> None:
        if time != self._looked_back_at or self._lags_vary:
            look_back(self._histories, time, self._machine.delayed, self._machine.delays)
            self._looked_back_at = time

    def _review(self, out: Array) -> None:
        """Of the root functions after every step, which is when the delays take their samples."""
        machine = self._machine
        self._crossings.observe(out)
        if self._histories:
            time, lags = machine.time, machine.delayed[1::2].tolist()
            out[-1] = 1
            if self._lags_vary:
                pairs = zip(self._histories, lags, strict=True)
                out[-1] = min(history.margin(time, lag) for history, lag in pairs)
            values = machine.sources().tolist()[::2]
            for history, value, lag in zip(self._histories, values, lags, strict=True):
                history.add(time, value, lag)
        if self._hasty:
            self._cut_search_short(out)
        plain = not (self._looks or self._crossings.rebounding)
        self._evaluations.calm[:] = out[: machine.root_count] > 0 if plain else np.nan

    def _forget_signs(self) -> None:
        self._signs, self._evaluations.calm[:] = None, np.nan

    def _cut_search_short(self, roots: Array) -> None:
        """IDA narrows a root down to rounding, which only an event needs. A zero satisfies it."""
        signs = (roots > 0).tobytes()
        if self._signs is None:
            self._signs, self._looks = signs, 0
        self._looks += self._looks > 0 or signs != self._signs
        if self._looks > _MOST_LOOKS:
            machine, flipped = self._machine, (roots > 0) != np.frombuffer(self._signs, bool)
            events = flipped[: len(machine.crossings)].any() or flipped[machine.root_count :].any()
            roots[flipped & ~events] = 0

    def absolute_tolerances(self) -> Array:
        machine, count = self._machine, self._machine.differential
        sizes = np.append(machine.scales, np.ones(len(machine.delayed)))
        tolerances = ABSOLUTE_SHARE * self._tolerance * sizes
        tolerances[count - 1] = _PACE_TOLERANCE * self._horizon
        own = slice(count, count + len(machine.z))
        tolerances[own] = (
            self.slack * math.sqrt(self._tolerance) / 10 * (sizes[own] + np.abs(machine.z))
        )
        return tolerances

    def weights(self) -> Array:
        """The error that is allowed in each of IDA's unknowns."""
        return self.absolute_tolerances() + self._tolerance * np.abs(self._machine.y)

    def _started(self, stop: float) -> ida.Ida:
        machine = self._machine
        machine.find_rates(self._horizon)
        self._returns = 0
        machine.y[machine.differential - 1] = 0
        self._absolute = self.absolute_tolerances()
        for history, lag in zip(self._histories, machine.delayed[1::2].tolist(), strict=True):
            history.hold(machine.time, lag)
        speed = float(np.fmax.reduce(np.abs(machine.rates) / self.weights(), initial=1e-100))
        # A first step over many periods of a condition would find only one of its changes.
        speed = max(speed, 10 * float(np.nan_to_num(machine.haste(), posinf=0).max(initial=0)))
        shortest = math.ulp(machine.time)
        first = max(min(1e-2 * self._longest, (stop - machine.time) / 2, 1 / speed), 4 * shortest)
        self._forget_signs()
        machine.reach[0] = min(GROWTH * first, self._longest)
        machine.factors[1] = _REGULARIZATION * (self.slack > 1)
        self._origin = machine.time, machine.y.copy(), machine.rates.copy()
        limits = first, shortest, self._longest, self._most_steps
        solver = ida.Ida(machine.y, machine.rates, machine.pattern, self._root_count)
        settings = ida.Settings(self._tolerance, self._absolute, *limits)
        solver.start(
            machine.time, self._evaluations.of(solver, self._crossings.excursions), settings
        )
        return solver

    def _step(self, end: float, last: float) -> tuple[ida.Ida, int]:
        machine = self._machine
        solver = self._solver = self._solver or self._started(last)
        if not self._compiled and (steps := self._progress.long_ahead(machine.time)):
            self._compiled = True
            self._evaluations.compile(steps)
            solver.call(self._evaluations.of(solver, self._crossings.excursions))
        status, machine.values[0] = solver.advance(end, last)
        self._guard.check()
        if status < 0 and not np.isfinite(machine.values[: 1 + len(machine.y)]).all():
            machine.values[0], machine.y[:], machine.rates[:] = self._origin  # no step was taken
        if self._histories:
            self._look_back(machine.time)
        self._steps, self._rejected = solver.work()
        self._progress.note_steps(self._steps + self._rejected, machine.time)
        return solver, status

    def advance(self, target: float, stop: float) -> Halt:
        """Leaves the machine at `target`, or where it halted. No step reaches the `stop`."""
        machine, last = self._machine, math.nextafter(stop, -math.inf)
        end = min(target, last)
        while True:
            now = machine.time
            if self._idle or end - now <= 32 * math.ulp(max(abs(end), 1e-15 * self._horizon)):
                machine.values[0] = max(end, now)
                return Halt.ARRIVED
            solver, status = self._step(end, last)
            if self._progress.hopeless:
                self.reason = f"the steps stay too short: {self._progress.outlook('steps')}"
                return Halt.FAILED
            if status == ida.ROOT:
                self._forget_signs()
                if self._is_event(solver.roots(), solver.last_step()[1]):
                    return Halt.EVENT
            elif status >= 0:
                return Halt.ARRIVED
            elif status != ida.TOO_MUCH_WORK or self._is_stuck(machine.time - now):
                self.reason = ida.REASONS.get(status, "the equations of a step had no solution")
                return Halt.FAILED

    def _is_stuck(self, advance: float) -> bool:
        """After the most steps. Whether a slow run is worth finishing is left to its progress."""
        if not self.patient:
            return True
        sound = self._rejected < _MOST_REJECTED * self._steps
        resolved = advance > 1e3 * self._steps * math.ulp(self._machine.time)
        return not (sound and resolved) and advance <= _LEAST_PROGRESS * self._longest

    def _is_event(self, roots: NDArray[np.intp], step: float) -> bool:
        """A branch that changes without an event still counts as one if the step overlooked it."""
        machine, count = self._machine, len(self._machine.crossings)
        if len(roots) and (roots[0] < count or roots[-1] == machine.root_count):
            return True
        quiet = roots - count
        self._returns += 1
        self._heard[quiet] += 1
        if (quiet >= count).any():
            defects = np.abs(machine.residual()[: len(machine.x)]) * step
            allowed = self._absolute[: len(machine.x)] + self._tolerance * np.abs(machine.x)
            if (defects > _OVERLOOKED * allowed).any():
                if machine.time - self._overlooked_at > _LEAST_PROGRESS * self._longest:
                    self._heard[quiet] = 0
                self._overlooked_at = machine.time
                return True
        machine.audible[self._heard >= self._most_heard] = 0
        return self._returns >= _MOST_RETURNS
