"""The events whose times are known ahead: samples, timed conditions, and the knots of inputs."""

import math
from copy import copy

import numpy as np

from modelc.backends.numerics.switches import MOST_SWITCHES
from modelc.backends.simulation.machine import Machine
from modelc.backends.simulation.pasts.delays import History, Past
from modelc.ir.diagnostics import InputError
from modelc.ir.evaluate import Array, Values, evaluate
from modelc.ir.expr import Expr
from modelc.passes.events.splitting import Events

_SAME_TIME = 8
"""In units of the last place."""
_MOST_SAMPLES = 50 * MOST_SWITCHES


class _Ticks:
    def __init__(self, first: float, interval: float, start: float) -> None:
        self._first, self._interval = first, interval
        self._count = max(0, math.ceil((start - first) / interval - 1e-12))

    @property
    def next(self) -> float:
        return self._first + self._count * self._interval

    def take(self, time: float) -> bool:
        due = self.next <= time + _SAME_TIME * math.ulp(max(abs(time), abs(self._first)))
        self._count += due
        return due


class Schedule:
    def __init__(
        self, events: Events, start: Values, times: Array, knots: Array, histories: list[Past]
    ) -> None:
        self._histories, first = histories, float(times[0])
        self.follow(times, knots)
        self._ticks: dict[Expr, _Ticks] = {}
        for flag, sample in events.samples.items():
            if any(
                s in events.starts or s.name == "time" or s not in start
                for e in sample[:2]
                for s in e.symbols
            ):
                raise InputError.at(
                    sample.span, "variability", "the arguments of sample must be parameters"
                )
            origin, interval = (float(evaluate(each, start)) for each in sample[:2])
            if not interval > 0 or not math.isfinite(origin):
                message = (
                    f"sample needs a start time and a positive interval, not {origin:g} and "
                    f"{interval:g}"
                )
                raise InputError.at(sample.span, "sample", message)
            if (self._end - max(first, origin)) / interval > _MOST_SAMPLES:
                raise InputError.at(
                    sample.span, "limit", f"this samples more than {_MOST_SAMPLES:,} times"
                )
            self._ticks[flag] = _Ticks(origin, interval, first)
        self._patience = 1.0

    def follow(self, times: Array, knots: Array) -> None:
        self._times, self._end = times, float(times[-1])
        inside = knots[knots.searchsorted(times[0], "right") : knots.searchsorted(self._end)]
        self._knots = np.concatenate([times[:1], inside, times[-1:]])

    def ticks(self) -> dict[Expr, _Ticks]:
        """A copy, for `resume`."""
        return {flag: copy(each) for flag, each in self._ticks.items()}

    def resume(self, ticks: dict[Expr, _Ticks]) -> None:
        self._ticks = {flag: copy(each) for flag, each in ticks.items()}

    def between_knots(self, time: float) -> tuple[float, float]:
        k = min(int(self._knots.searchsorted(time, "right")), len(self._knots) - 1)
        return float(self._knots[k - 1]), float(self._knots[k])

    def samples(self, time: float) -> list[Expr]:
        """Those that are due. Each is given only once."""
        return [flag for flag, ticks in self._ticks.items() if ticks.take(time)]

    def next_stop(self, machine: Machine) -> float:
        """The knots aside."""
        now = machine.time
        delays = (each for each in self._histories if isinstance(each, History) and each.constant)
        arrivals = (each.next_jump(now) for each in delays)
        stop = min([self._end, *arrivals])
        if self._ticks:
            tick = min(ticks.next for ticks in self._ticks.values())
            # A sample that rounding puts just after an output time belongs to that row.
            row = float(self._times[max(int(self._times.searchsorted(tick, "right")) - 1, 0)])
            stop = min(stop, row if now < row >= tick - _SAME_TIME * math.ulp(tick) else tick)
        margins, slopes = machine.schedule().reshape(2, -1)
        if (closing := slopes < 0).any():
            wait = float(np.fmin.reduce(margins[closing] / -slopes[closing], initial=np.inf))
            # A relation may change only some floats after its margin has reached zero.
            least = self._patience * math.ulp(now or 1e-30 * self._end)
            self._patience = 2 * self._patience if wait <= least else 1.0
            stop = min(stop, now + max(wait, least))
        return stop
