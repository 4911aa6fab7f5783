"""Integration from one event to the next."""

import math
from enum import Enum, auto
from typing import Any

import numpy as np
from numpy.typing import NDArray

from modelc.backends.simulation.crossings import Crossings
from modelc.backends.simulation.delays import History, look_back
from modelc.backends.simulation.machine import ABSOLUTE_SHARE, Machine
from modelc.backends.simulation.steps import ida
from modelc.backends.simulation.steps.progress import Progress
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
_GROWTH = 2.5
"""IDA at most doubles its step."""
_MOST_RETURNS = 150
"""Of one solver, which copies its record of roots at every step."""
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
        histories: list[History],
        progress: Progress,
        tolerance: float,
        horizon: float,
        longest_step: float,
        most_steps: int,
    ) -> None:
        self._machine, self._crossings, self._histories = machine, crossings, histories
        self._tolerance, self._horizon, self._most_steps = tolerance, horizon, most_steps
        self._progress, self._steps, self._rejected = progress, 0, 0
        pairs = zip(histories, machine.form.stepwise, strict=True)
        pacing = [each for each, stepwise in pairs if each.shift and not stepwise]
        for history in pacing:
            history.require_few_steps(horizon)
        self._longest = min([longest_step, *(each.shift for each in pacing)])
        roots = machine.root_count + bool(histories)
        self._problem = ida.Problem(
            self._residual, self._jacobian, machine.pattern, self._roots, roots
        )
        self._idle = len(machine.y) == 1 and not roots
        self._solver: Any = None
        self._reads_delays = bool(histories) and machine.reads_delays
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
        self._behind = self._ahead = 0.0
        """The ends of the latest step."""
        self.patient = True
        self.slack = 1.0
        """Widens the error control of the iterated variables, which rounding can defeat."""
        self.reason = ""

    def interrupt(self) -> None:
        """The next step starts afresh, from the machine's point."""
        self._solver, self._looked_back_at = None, math.nan

    def _put(self, time: float, y: Array) -> None:
        machine = self._machine
        machine.values[0], machine.y[:] = time, y
        if self._reads_delays:
            self._look_back(time)

    def _look_back(self, time: float) -> None:
        if time != self._looked_back_at or self._lags_vary:
            look_back(self._histories, time, self._machine.delayed, self._machine.delays)
            self._looked_back_at = time

    def _residual(self, time: float, y: Array, rates: Array, out: Array) -> None:
        if time > self._ahead:
            self._behind = self._ahead
            self._steps += 1
        elif time < self._ahead:
            self._rejected += 1
        self._ahead = time
        self._put(time, y)
        self._machine.rates[:] = rates
        out[:] = self._machine.residual()

    def _jacobian(self, time: float, y: Array, factor: float) -> Array:
        self._put(time, y)
        self._machine.factors[:] = factor, _REGULARIZATION * (self.slack > 1)
        return self._machine.jacobian()

    def _roots(self, time: float, y: Array, rates: Array, out: Array) -> None:
        """IDA calls it after every step, which is when the delays take their samples."""
        machine = self._machine
        self._put(time, y)
        machine.rates[:] = rates
        if time == self._ahead and time > self._behind:
            machine.reach[0] = min(_GROWTH * (time - self._behind), self._longest)
        out[: machine.root_count] = machine.roots()
        self._crossings.observe(out)
        if self._histories:
            out[-1] = 1
            if self._lags_vary:
                pairs = zip(self._histories, machine.delayed[1::2].tolist(), strict=True)
                out[-1] = min(history.margin(time - lag) for history, lag in pairs)
            for history, value in zip(
                self._histories, machine.sources().tolist()[::2], strict=True
            ):
                history.add(time, value)
        if self._hasty:
            self._cut_search_short(out)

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

    def _start(self, stop: float) -> None:
        machine = self._machine
        machine.find_rates(self._horizon)
        self._returns, self._behind, self._ahead = 0, machine.time, machine.time
        machine.y[machine.differential - 1] = 0
        self._absolute = self.absolute_tolerances()
        for history, lag in zip(self._histories, machine.delayed[1::2].tolist(), strict=True):
            history.hold(machine.time - lag)
        speed = float(np.fmax.reduce(np.abs(machine.rates) / self.weights(), initial=1e-100))
        # A first step over many periods of a condition would find only one of its changes.
        speed = max(speed, 10 * float(np.nan_to_num(machine.haste(), posinf=0).max(initial=0)))
        shortest = math.ulp(machine.time)
        first = max(min(1e-2 * self._longest, (stop - machine.time) / 2, 1 / speed), 4 * shortest)
        self._signs, machine.reach[0] = None, min(_GROWTH * first, self._longest)
        self._origin = machine.time, machine.y.copy()
        self._solver = ida.started(
            self._problem,
            machine.time,
            machine.y.copy(),
            machine.rates.copy(),
            rtol=self._tolerance,
            atol=self._absolute,
            first_step=first,
            min_step=shortest,
            max_step=self._longest,
            max_num_steps=self._most_steps,
        )

    def advance(self, target: float, stop: float) -> Halt:
        """Leaves the machine at `target`, or where it halted. No step reaches the `stop`."""
        machine, last = self._machine, math.nextafter(stop, -math.inf)
        end = min(target, last)
        while True:
            now = machine.time
            if self._idle or end - now <= 32 * math.ulp(max(abs(end), 1e-15 * self._horizon)):
                machine.values[0] = max(end, now)
                return Halt.ARRIVED
            if self._solver is None:
                self._start(last)
            self._steps = self._rejected = 0
            reached = self._solver.step(end, "normal", last)
            if reached.status >= 0 or np.isfinite(reached.y).all():
                self._put(reached.t, reached.y)
                machine.rates[:] = reached.yp
            else:  # not even the first step was taken
                self._put(*self._origin)
            if self._histories:
                self._look_back(machine.time)
            self._progress.note_steps(self._steps + self._rejected, machine.time)
            if self._progress.hopeless:
                self.reason = f"the steps stay too short: {self._progress.outlook('steps')}"
                return Halt.FAILED
            if reached.status == ida.ROOT:
                self._signs = None
                if self._is_event(np.flatnonzero(reached.i_events[-1])):
                    return Halt.EVENT
            elif reached.status >= 0:
                return Halt.ARRIVED
            elif reached.status != ida.TOO_MUCH_WORK or self._is_stuck(reached.t - now):
                self.reason = ida.REASONS.get(
                    reached.status, "the equations of a step had no solution"
                )
                return Halt.FAILED

    def _is_stuck(self, advance: float) -> bool:
        """After the most steps. Whether a slow run is worth finishing is left to its progress."""
        if not self.patient:
            return True
        sound = self._rejected < _MOST_REJECTED * self._steps
        resolved = advance > 1e3 * self._steps * math.ulp(self._machine.time)
        return not (sound and resolved) and advance <= _LEAST_PROGRESS * self._longest

    def _is_event(self, roots: NDArray[np.intp]) -> bool:
        """A branch that changes without an event still counts as one if the step overlooked it."""
        machine, count = self._machine, len(self._machine.crossings)
        if len(roots) and (roots[0] < count or roots[-1] == machine.root_count):
            return True
        quiet = roots - count
        self._returns += 1
        self._heard[quiet] += 1
        if (quiet >= count).any():
            defects = np.abs(machine.residual()[: len(machine.x)]) * (self._ahead - self._behind)
            allowed = self._absolute[: len(machine.x)] + self._tolerance * np.abs(machine.x)
            if (defects > _OVERLOOKED * allowed).any():
                if machine.time - self._overlooked_at > _LEAST_PROGRESS * self._longest:
                    self._heard[quiet] = 0
                self._overlooked_at = machine.time
                return True
        machine.audible[self._heard >= self._most_heard] = 0
        return self._returns >= _MOST_RETURNS
