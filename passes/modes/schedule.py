"""A schedule of modes, and the schedules that are next to it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from modelc.ir.evaluate import Array
from modelc.passes.modes.switches import Sides

VANISHED = 2e-4
"""Of the horizon: a phase that the optimizer has made shorter is not wanted."""
_FIRST_LENGTH = 0.03


class Phase(NamedTuple):
    start: float
    sides: Sides
    held: tuple[float, ...] = ()
    """The values of the scheduled variables."""
    fired: tuple[int, ...] = ()
    """The tests that are true at its start."""
    crossing: int | None = None
    """The surface that the solution reaches at its start."""
    timing: Literal["free", "time", "share"] = "free"
    """Otherwise data or a held input jump at its start, which is a time or a share of all."""


@dataclass(frozen=True)
class Schedule:
    phases: tuple[Phase, ...]
    stop: float

    @property
    def order(self) -> tuple[Phase, ...]:
        """All but the times that are free."""
        return tuple(
            p._replace(start=0.0 if p.timing == "free" else round(p.start / self.horizon, 6))
            for p in self.phases
        )

    @property
    def horizon(self) -> float:
        return self.stop - self.phases[0].start

    @property
    def lengths(self) -> list[float]:
        return [b - a for a, b in pairwise([*(p.start for p in self.phases), self.stop])]

    def timed(self, starts: Sequence[float], stop: float) -> "Schedule":
        phases = (p._replace(start=t) for p, t in zip(self.phases, starts, strict=True))
        return Schedule(tuple(phases), stop)

    def joined(self) -> "Schedule":
        """Without the ends at which nothing changes."""
        kept = (b for a, b in pairwise(self.phases) if b.fired or a[1:3] != b[1:3])
        return replace(self, phases=(self.phases[0], *kept))

    def disagreement(self, other: "Schedule") -> float:
        """The share of the horizon in which the modes differ. Sliding agrees with either side."""
        marks = sorted((p.start, k, p) for k, own in enumerate((self, other)) for p in own.phases)
        now, found = [self.phases[0], other.phases[0]], 0.0
        for (start, k, phase), end in zip(
            marks, [*(m[0] for m in marks[1:]), self.stop], strict=True
        ):
            now[k] = phase
            opposed = any(
                a and b and a != b for a, b in zip(now[0].sides, now[1].sides, strict=True)
            )
            found += (end - start) * (opposed or now[0].held != now[1].held)
        return found / self.horizon

    def vanished(self) -> list[int]:
        timings = [*(p.timing for p in self.phases[1:]), "time"]
        return [
            k
            for k, length in enumerate(self.lengths)
            if length < VANISHED * self.horizon and "free" in timings[max(k - 1, 0) : k + 1]
        ]


class Neighbours:
    """Orders that differ in one phase. They change no variable that remembers."""

    def __init__(self, direct: int, continuous: Sequence[bool]) -> None:
        """A surface is `continuous` if its gap cannot jump with an input."""
        self._direct, self._continuous = direct, continuous

    def without(self, schedule: Schedule, gone: Sequence[int]) -> Schedule:
        """Of the phases that are `gone`, it keeps those that an event begins or ends."""
        phases = list(schedule.phases)
        for k in reversed(gone):
            if k and k == len(phases) - 1:
                del phases[k]
            elif k + 1 < len(phases) and self._is_plain(phases[max(k - 1, 0) : k + 2]):
                later = phases.pop(k + 1)._replace(start=phases[k].start)
                timing = phases[k].timing if later.timing == "free" else later.timing
                phases[k] = (
                    self._after(phases[k - 1], later._replace(timing=timing)) if k else later
                )
        phases[0] = phases[0]._replace(crossing=None, timing="time")
        return replace(schedule, phases=tuple(phases)).joined()

    def swapped(self, schedule: Schedule, k: int) -> Iterator[Schedule]:
        """The two switches around this phase come the other way round."""
        if not 0 < k < len(schedule.phases) - 1:
            return
        a, b, c = three = schedule.phases[k - 1 : k + 2]
        if self._is_plain(three) and b.timing == c.timing == "free":
            sides = tuple(
                z if x == y else x for x, y, z in zip(*(p.sides for p in three), strict=True)
            )
            b = self._after(a, b._replace(sides=sides))
            phases = (*schedule.phases[:k], b, self._after(b, c), *schedule.phases[k + 2 :])
            yield replace(schedule, phases=phases).joined()

    def sliding_at_an_end(self, schedule: Schedule, surface: int, last: bool) -> Iterator[Schedule]:
        """For a solution that begins or ends on the surface."""
        phase, length = schedule.phases[-last], schedule.lengths[-last]
        if not (surface < self._direct and phase.sides[surface]):
            return
        sides = (*phase.sides[:surface], 0, *phase.sides[surface + 1 :])
        length = min(_FIRST_LENGTH * schedule.horizon, length / 2)
        if last:
            added = self._after(phase, Phase(schedule.stop - length, sides, phase.held))
            yield replace(schedule, phases=(*schedule.phases, added))
        else:
            moving = Phase(phase.start + length, phase.sides, phase.held)
            yield replace(
                schedule, phases=(phase._replace(sides=sides), moving, *schedule.phases[1:])
            )

    def through(self, time: Array, sides: NDArray[np.int64], first: Phase) -> Schedule:
        """The order of a table with a row for each surface. One column at zero is a crossing."""
        sides = sides.copy()
        for row in sides:
            lone = (row == 0) & (np.append(row[1:], 1) != 0) & (np.append(1, row[:-1]) != 0)
            row[lone] = np.append(row[1:], row[-2])[lone]
        phases = [first._replace(sides=tuple(sides[:, 0].tolist()))]
        for k in np.flatnonzero(np.diff(sides).any(axis=0)).tolist():
            later = Phase(float(time[k] + time[k + 1]) / 2, tuple(sides[:, k + 1].tolist()))
            phases.append(self._after(phases[-1], later))
        return Schedule(tuple(phases), float(time[-1]))

    def _is_plain(self, phases: Sequence[Phase]) -> bool:
        return not any(p.fired or p.held != phases[0].held for p in phases[1:])

    def _after(self, before: Phase, phase: Phase) -> Phase:
        pairs = enumerate(zip(before.sides, phase.sides, strict=True))
        reached = (
            k for k, (a, b) in pairs if a and b is not None and a != b and self._continuous[k]
        )
        return phase._replace(crossing=next(reached, None) if phase.timing == "free" else None)
