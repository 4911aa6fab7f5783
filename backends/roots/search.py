"""The search for all roots of one irreducible block: double the sample until nothing is new."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from modelc.backends.roots.cloud import Cloud, Staircase
from modelc.backends.roots.collection import Collection
from modelc.backends.roots.local import least_squares, newton
from modelc.backends.roots.multistart import Multistart
from modelc.backends.roots.systems import Region, System
from modelc.ir.evaluate import Array
from modelc.passes.graph.matching.staircase import freedom

_MOST_ROUNDS = 7
_ENOUGH_HITS, _MANY_ROOTS = 4, 6
_FIRST_SAMPLE = (64, 256)
_FIRST_ROUND_COST = 600_000
_BATCH_ENTRIES = 250_000
_DAMPINGS = np.array([0, 3e-5, 0, 1e-3, 0, 1e-4, 3e-2])
_SMALL_SYSTEM = 40
_LONG_CHAIN, _MOST_FREEDOM = 8, 6


@dataclass
class Search:
    """The settings of a run, and what all its blocks share."""

    method: str = "auto"
    seed: int = 0
    samples: int | None = None
    redistribute: bool = True
    deadline: float = math.inf
    """By `time.monotonic`."""
    progress: Callable[[str], None] = lambda message: None
    timed_out: bool = field(default=False, init=False)

    @cached_property
    def rng(self) -> "np.random.Generator":
        return np.random.default_rng(self.seed)

    def proceed(self) -> bool:
        self.timed_out |= time.monotonic() > self.deadline
        return not self.timed_out


class BlockSearch:
    def __init__(self, system: System, names: Sequence[str], search: Search) -> None:
        self._system, self._search = system, search
        self._multistart = Multistart(names)

    def run(self, region: Region, found: Collection, label: str) -> bool:
        """Fill the collection. False means that new roots still appeared in the last round."""
        search, quiet = self._search, 0
        size = search.samples or self._first_sample()
        for number in range(_MOST_ROUNDS):
            before = len(found.roots)
            self._round(region, found, size << number, number)
            search.progress(f"{label}: {len(found.roots)} found with {size << number} samples")
            quiet = quiet + 1 if number and len(found.roots) == before else 0
            settled = quiet > 0 and quiet >= self._quiet_rounds_needed(found, number)
            if settled or len(found.continuum) or not search.proceed():
                return True
        return quiet > 0

    def _first_sample(self) -> int:
        return int(np.clip(_FIRST_ROUND_COST // self._system.cost, *_FIRST_SAMPLE))

    def _quiet_rounds_needed(self, found: Collection, number: int) -> int:
        """Look longer where what was found hints at more.

        Many roots, or one that was barely found, have rarer siblings. Among a few, two of one
        orientation usually have another between them, and a process model has an odd number.
        """
        if min(found.hits, default=0) < _ENOUGH_HITS:
            return 3
        if len(found.roots) >= _MANY_ROOTS:
            return 2 if number < 2 else 1  # so never fewer than three rounds
        degree = abs(found.degree())
        if degree > 1:
            return 3
        return 2 if degree == 0 and self._system.jacobian.shape[1] > _SMALL_SYSTEM else 1

    def _round(self, region: Region, found: Collection, size: int, number: int) -> None:
        """Multistart is the faster. By default the cloud joins it where it may be misled."""
        search = self._search
        unsure = number >= 2 or not self._multistart.sees_chain
        wanted = search.method == "cloud" or (search.method == "auto" and unsure)
        staircase = self._staircase if wanted else None
        if not staircase or search.method == "auto":
            for _ in range(2):  # the second half builds on the roots that the first has found
                starts = self._multistart.starts(region, -(-size // 2), found.roots, search.rng)
                self._solve_from(starts, region, found)
        if staircase:
            steps = staircase.orderings[number % len(staircase.orderings)]
            if search.method == "auto" and number >= 2:
                size = max(size // 4, 1)
            cloud = Cloud(staircase, steps, region, size, search.rng, search.redistribute)
            self._solve_from(cloud.starts(found.known(1)[0], search.proceed), region, found)

    @cached_property
    def _staircase(self) -> Staircase | None:
        """None if the cloud does not apply or, by default, does not pay."""
        pattern = self._system.jacobian
        full = len(set(pattern.rows)) == len(set(pattern.columns)) == pattern.shape[1]
        if not (self._system.square and full):
            return None
        staircase = Staircase(self._system)
        steps = staircase.orderings[0]
        pays = len(steps) >= _LONG_CHAIN and max(freedom(steps)) <= _MOST_FREEDOM
        return staircase if pays or self._search.method == "cloud" else None

    def _solve_from(self, starts: Array, region: Region, found: Collection) -> None:
        """Most starts go to Newton's method. Descent reaches what that jumps past."""
        system = self._system
        batch = max(16, _BATCH_ENTRIES // max(len(system.jacobian.rows), 1))
        share = 8 if system.jacobian.shape[1] <= _SMALL_SYSTEM else 16
        for first in range(0, len(starts), batch):
            if first and not self._search.proceed():
                return
            points = starts[first : first + batch]
            descend = (np.arange(len(points)) % share == share - 1) | (not system.square)
            bold, careful = points[~descend], points[descend]
            ends = [least_squares(system, region, careful, found.known(len(careful)))]
            if len(bold):
                damping = np.resize(_DAMPINGS, len(bold))
                ends.append(newton(system, region, bold, found.known(len(bold)), damping))
            found.add(*map(np.concatenate, zip(*ends, strict=True)))
