"""The contents of a pipe of length 1, which `spatialDistribution` moves without mixing them.

A parcel is labelled by the travel `x` at which it is at the inlet, so the outlet holds `x - 1`.
"""

import math
from bisect import bisect_right
from collections.abc import Sequence
from copy import copy
from itertools import accumulate, pairwise
from typing import NamedTuple, Self

from modelc.backends.simulation.pasts.delays import JUMP, TOO_NEAR, stencil, through
from modelc.ir.diagnostics import InputError, SolveError, Span

_NO_WAY, _TURNED = 1e-12, 1e-4
"""Of the length."""
_MOST_ITERATIONS = 20


class _Batch(NamedTuple):
    """Samples of what has entered between two events. Their labels never fall."""

    times: list[float]
    labels: list[float]
    values: list[float]

    def at(self, label: float) -> float:
        """By way of its time, in which the samples are smooth even where the flow stops."""
        times, labels, values = self
        k = bisect_right(labels, label)
        if not 0 < k < len(labels):
            return values[-1 if k else 0]
        near = stencil(k, 0, len(labels))
        label_at = through(*times[near], *labels[near])
        a, b, at_a, at_b = times[k - 1], times[k], labels[k - 1] - label, labels[k] - label
        for _ in range(_MOST_ITERATIONS):  # the Illinois method
            time = b - at_b * (b - a) / (at_b - at_a)
            if abs(miss := label_at(time) - label) < _NO_WAY / 100:
                break
            a, at_a = (b, at_b) if (miss > 0) != (at_b > 0) else (a, at_a / 2)
            b, at_b = time, miss
        return through(*times[near], *values[near])(time)


class Pipe:
    """A `Past` whose source is the inflow at whichever end, and whose lag is the travel."""

    constant, shift = False, 0.0

    def __init__(self, profile: Sequence[float], span: Span | None) -> None:
        """The `profile` has the first points, and then their values."""
        points, values = profile[: len(profile) // 2], profile[len(profile) // 2 :]
        if (points[0], points[-1]) != (0, 1) or any(a > b for a, b in pairwise(points)):
            message = "the initial points of spatialDistribution must rise from 0 to 1"
            raise InputError.at(span, "delay", message)
        self._first, self._span = list(zip(points, values, strict=True))[::-1], span
        self._batches: list[tuple[float, _Batch]] = []
        """From the outlet on, each with its least label that is still in the pipe."""
        self._jumps: list[float] = []
        self._entering, self._travels = _Batch([], [], []), list[float]()
        """Since the last event: the samples as if the flow were forward, and their true travels."""
        self._next_jump = math.inf

    @property
    def has_begun(self) -> bool:
        return bool(self._travels)

    def add(self, time: float, value: float, lag: float) -> None:
        times, labels, values = self._entering
        if time - times[-1] > TOO_NEAR * (times[-1] - times[-2] if len(times) > 1 else 0):
            times.append(time)
            labels.append(max(lag, labels[-1]))
            values.append(value)
            self._travels.append(lag)

    def restart(self, time: float, before: float, after: float, lag: float) -> None:
        if self.has_begun:
            self._file(time, before, lag)
        else:
            self._fill(lag)
        first = max(bisect_right(self._batches, lag - 1, key=lambda each: each[0]) - 1, 0)
        inside = (each for each in self._batches[first:] if each[0] < lag - _NO_WAY)
        self._batches = [(max(least, lag - 1), batch) for least, batch in inside]
        self._jumps = [each for each in self._jumps if lag - 1 < each < lag - _NO_WAY]
        self._jumps += [lag] * _differ(self._batches[-1][1].at(lag), after)
        self._entering, self._travels = _Batch([time], [lag], [after]), [lag]
        self.hold(time, lag)

    def _fill(self, x: float) -> None:
        for (far, old), (near, new) in pairwise(self._first):
            if far > near:
                self._batches.append((x - far, _Batch([0, 1], [x - far, x - near], [old, new])))
            else:
                self._jumps += [x - far] * _differ(old, new)

    def _file(self, time: float, value: float, x: float) -> None:
        """Closes the batch that has been entering."""
        kept = max(bisect_right(self._entering.times, time), 1)
        times, values = self._entering.times[:kept], self._entering.values[:kept]
        travels, start = self._travels[:kept], self._travels[0]
        if kept > 1 and time - times[-1] <= TOO_NEAR * (times[-1] - times[-2]):
            del times[-1], values[-1], travels[-1]
        if time <= times[-1] or abs(x - start) <= _NO_WAY:
            x = start
        else:
            times, values, travels = [*times, time], [*values, value], [*travels, x]
        farthest = list(accumulate(travels, max if x > start else min))
        for when, a, b in zip(times, travels, farthest, strict=True):
            if abs(a - b) > _TURNED:
                message = (
                    f"the flow of spatialDistribution turns near time {when:.6g} without an "
                    "event: its fourth argument must be a relation that tells the direction"
                )
                raise SolveError.at(self._span, "delay", message)
        if x > start:
            self._batches.append((start, _Batch(times, farthest, values)))
        elif x < start:
            self._jumps[:0] = [start - 1] * _differ(self._batches[0][1].at(start - 1), values[0])
            labels = [each - 1 for each in farthest[::-1]]
            self._batches.insert(0, (x - 1, _Batch(times[::-1], labels, values[::-1])))

    def recent(self, time: float) -> Self:
        twin = copy(self)
        twin._batches, twin._jumps = self._batches[:], self._jumps[:]
        twin._entering, twin._travels = _Batch(*map(list, self._entering)), self._travels[:]
        return twin

    def hold(self, time: float, lag: float) -> None:
        k = bisect_right(self._jumps, lag - 1)
        self._next_jump = self._jumps[k] if k < len(self._jumps) else math.inf

    def margin(self, time: float, lag: float) -> float:
        return min(self._next_jump - (lag - 1) - 1e-150, 1.0)

    def at(self, now: float, source: float, lag: float) -> float:
        if not self.has_begun:
            return self._first[0][1]
        label, batch = min(lag - 1, math.nextafter(self._next_jump, -math.inf)), self._entering
        if label < batch.labels[0]:
            k = bisect_right(self._batches, label, key=lambda each: each[0])
            batch = self._batches[max(k - 1, 0)][1]
        elif label > batch.labels[-1] and now > batch.times[-1]:
            ends = zip(batch, (now, lag, source), strict=True)
            batch = _Batch(*([*samples[-3:], latest] for samples, latest in ends))
        return batch.at(label)


def _differ(a: float, b: float) -> bool:
    return abs(a - b) > JUMP * abs(a)
