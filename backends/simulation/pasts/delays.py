"""The past of the signals that are delayed."""

from bisect import bisect_right, insort
from collections.abc import Callable
from copy import copy
from functools import lru_cache
from typing import Protocol, Self

import numpy as np

from modelc.ir.diagnostics import InputError, SolveError
from modelc.ir.evaluate import Array, Values, evaluate
from modelc.passes.events.operators import Delay

STENCIL = 5
TOO_NEAR = 1e-2
"""Of the step before: a point so close to the last would spoil the interpolation."""
JUMP = 1e-7
_MOST_STEPS = 1e7
_NEVER_ZERO = 1e-150


class Past(Protocol):
    """Of a source. Beside it the integrator follows a `lag`, which says what to look up."""

    constant: bool
    shift: float
    """The lag, if it is `constant`."""

    @property
    def has_begun(self) -> bool: ...

    def add(self, time: float, value: float, lag: float) -> None:
        """After each step."""

    def restart(self, time: float, before: float, after: float, lag: float) -> None:
        """Forgets what lies ahead, and begins a new stretch."""

    def recent(self, time: float) -> Self:
        """A copy, without what no later time looks up."""

    def hold(self, time: float, lag: float) -> None:
        """With a lag that varies, the arrival of the next jump becomes a root of `margin`."""

    def margin(self, time: float, lag: float) -> float: ...

    def at(self, now: float, source: float, lag: float) -> float:
        """The `source` as it is now serves for what has entered within the step."""


class History:
    """Samples of one source, in stretches that each begin at an event.

    With a constant lag they are filed under their times of arrival, so that the simulation can
    stop exactly where a jump arrives.
    """

    def __init__(self, delay: Delay, first: float, start: Values, parameters: Values) -> None:
        self._delay, self._first = delay, first
        self.constant = all(s in parameters for s in delay.lag.symbols)
        self.shift = float(evaluate(delay.lag, start)) if self.constant else 0.0
        if delay.longest and not all(s in parameters for s in delay.longest.symbols):
            message = "the longest time of a delay must be a parameter"
            raise InputError.at(delay.span, "delay", message)
        self._longest = float(evaluate(delay.longest, start)) if delay.longest else np.inf
        if not self.constant and delay.longest is None:
            message = "a delay whose time varies needs its longest time as a third argument"
            raise InputError.at(delay.span, "delay", message)
        self.check(self.shift, None)
        self._times: list[float] = []
        self._values: list[float] = []
        self._heads: list[int] = []
        self._jumps: list[float] = []
        self._between = -np.inf, np.inf

    def check(self, lag: float, time: float | None) -> None:
        slack = 1e-6 * self._longest if time is not None and self._longest < np.inf else 0
        if not -slack <= lag <= self._longest + slack:
            when = "" if time is None else f" at time {time:.6g}"
            message = f"the delay time is {lag:.6g}{when}, outside [0, {self._longest:g}]"
            raise SolveError.at(self._delay.span, "delay", message)

    def require_few_steps(self, horizon: float) -> None:
        """For a delay that limits the steps."""
        if horizon > _MOST_STEPS * self.shift:
            message = (
                f"no step can be longer than this delay of {self.shift:g}, so the simulation "
                f"would take {horizon / self.shift:.0e} steps; leave the delay out, or replace it "
                "by a first-order lag"
            )
            raise SolveError.at(self._delay.span, "delay", message)

    def add(self, time: float, value: float, lag: float) -> None:
        times, time = self._times, time + self.shift
        step = times[-1] - times[-2] if len(times) - self._heads[-1] > 1 else 0
        if time - times[-1] > TOO_NEAR * step:
            times.append(time)
            self._values.append(value)

    def restart(self, time: float, before: float, after: float, lag: float) -> None:
        time += self.shift
        kept = bisect_right(self._times, time)
        del (
            self._times[kept:],
            self._values[kept:],
            self._heads[bisect_right(self._heads, kept - 1) :],
        )
        if self._times:
            self.add(time - self.shift, before, lag)
            self._times[-1] = min(self._times[-1], time)
        self._heads.append(len(self._times))
        self._times.append(time)
        self._values.append(after)
        if len(self._heads) == 1 or abs(after - before) > JUMP * abs(before):
            insort(self._jumps, time)

    @property
    def has_begun(self) -> bool:
        return bool(self._times)

    def recent(self, time: float) -> Self:
        twin, oldest = copy(self), time - (0 if self.constant else self._longest)
        cut = max(bisect_right(self._times, oldest) - STENCIL, 0)
        twin._times, twin._values = self._times[cut:], self._values[cut:]
        twin._heads = [0, *(k - cut for k in self._heads if k > cut)] if self._heads else []
        twin._jumps = self._jumps[max(bisect_right(self._jumps, oldest) - 1, 0) :]
        return twin

    def next_jump(self, time: float) -> float:
        k = bisect_right(self._jumps, time)
        return self._jumps[k] if k < len(self._jumps) else np.inf

    def hold(self, time: float, lag: float) -> None:
        if not self.constant:
            k = bisect_right(self._jumps, then := time - lag)
            self._between = self._jumps[k - 1] if k else -np.inf, self.next_jump(then)

    def margin(self, time: float, lag: float) -> float:
        """Positive while the time that is looked up stays between the same two jumps."""
        (low, high), then = self._between, time - lag
        return min(then - low + _NEVER_ZERO, high - then - _NEVER_ZERO, 1.0)

    def at(self, now: float, source: float, lag: float) -> float:
        times, heads = self._times, self._heads
        time = now if self.constant else now - lag
        if not (k := bisect_right(times, time)):
            return self._first
        stretch = bisect_right(heads, k - 1)
        low, high = heads[stretch - 1], heads[stretch] if stretch < len(heads) else len(times)
        near = stencil(k, low, high)
        nodes, table = times[near], self._values[near]
        if not self.constant and now > time > times[-1]:
            nodes, table = [*nodes[-2:], now], [*table[-2:], source]
        return through(*nodes, *table)(time)


def stencil(k: int, low: int, high: int) -> slice:
    """The samples around the gap before the `k`th."""
    low = max(low, min(k - STENCIL // 2, high - STENCIL))
    return slice(low, min(high, low + STENCIL))


@lru_cache(1024)
def through(*samples: float) -> Callable[[float], float]:
    """The polynomial of some nodes and then their values. The same ones are asked for often."""
    nodes, table = samples[: len(samples) // 2], list(samples[len(samples) // 2 :])
    for width in range(1, len(nodes)):
        for j in range(len(nodes) - 1, width - 1, -1):
            table[j] = (table[j] - table[j - 1]) / (nodes[j] - nodes[j - width])
    terms = list(zip(nodes, table, strict=True))[::-1]

    def polynomial(x: float) -> float:
        value = 0.0
        for node, difference in terms:
            value = value * (x - node) + difference
        return value

    return polynomial


def look_back(histories: list[Past], time: float, delayed: Array, out: Array) -> None:
    """`delayed` has the source and the lag of each."""
    now = delayed.tolist()
    for k, history in enumerate(histories):
        out[k] = history.at(time, now[2 * k], now[2 * k + 1])
