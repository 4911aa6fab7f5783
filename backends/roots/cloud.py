"""Starting points from a cloud that is carried through the steps of a staircase ordering.

Algorithms 2 to 4 of Baharev, Domes and Neumaier, Robustly finding all well-separated solutions
of sparse systems of nonlinear equations.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from modelc.backends.roots.linear import Indices, Mask
from modelc.backends.roots.local import least_squares
from modelc.backends.roots.sampling import (
    farthest_points,
    latin_hypercube,
    least_influential,
    place,
)
from modelc.backends.roots.systems import Region, System, linearize
from modelc.ir.evaluate import Array
from modelc.passes.graph.matching.dulmage_mendelsohn import Part
from modelc.passes.graph.matching.staircase import freedom, merge_steps, narrow_staircases

_BRANCHES = 5  # the paper's k
_HISTORIES = (2, 4)  # the values of h, each tried on what the one before left infeasible
_STEP_SIZES = (4, 10)
_SMALL_SYSTEM = 12
_ITERATIONS = 12
_TOLERANCE = 0.02  # the paper's epsilon
_ENOUGH_MENDED = 0.25
_RECENT_STEPS = 3
_MOST_COMPARED = 64


class Staircase:
    """A square system's orderings, and the functions of their steps, built when first used."""

    def __init__(self, system: System) -> None:
        pattern = system.jacobian
        rows: list[list[int]] = [[] for _ in range(pattern.shape[0])]
        for row, column in zip(pattern.rows.tolist(), pattern.columns.tolist(), strict=True):
            rows[row].append(column)
        self.system = system
        self.orderings = narrow_staircases(rows, pattern.shape[1])
        if len(rows) > _SMALL_SYSTEM:
            merged = [merge_steps(steps, *_STEP_SIZES) for steps in self.orderings]
            least = min(max(freedom(steps)) for steps in merged)
            self.orderings = [steps for steps in merged if max(freedom(steps)) == least]
        self._windows: dict[tuple[int, ...], _Window] = {}

    def window(self, steps: list[Part]) -> "_Window":
        rows = [row for step in steps for row in step.rows]
        columns = [column for step in steps for column in step.columns]
        key = (*rows, -1, *columns)
        if key not in self._windows:
            self._windows[key] = _Window(*self.system.part(rows, columns), columns)
        return self._windows[key]


class _Window(NamedTuple):
    """Consecutive steps as one system."""

    system: System
    known: Indices
    columns: list[int]


@dataclass(frozen=True)
class Cloud:
    """One pass through the steps. A point holds the unknowns and then the known values."""

    staircase: Staircase
    steps: list[Part]
    region: Region
    size: int
    rng: "np.random.Generator"
    redistribute: bool = True

    def starts(self, known: Array, proceed: Callable[[], bool]) -> Array:
        """Algorithm 2. The result is empty if `proceed` says no on the way."""
        count = len(self.region.lower)
        points = np.tile(np.concatenate([self.region.lower, known]), (self.size, 1))
        for i in range(len(self.steps)):
            if not len(points) or (i >= _RECENT_STEPS and not proceed()):
                return points[:0, :count]
            points, error = self._extend(points, i)
            if i == len(self.steps) - 1:
                return points[np.argsort(error, kind="stable")[: 2 * self.size], :count]
            if self.redistribute and i > _HISTORIES[0]:
                added, added_error = self._force_new(points, error, i)
                points, error = np.vstack([points, added]), np.concatenate([error, added_error])
            points = self._thin(points, error, i)
        return points[:, :count]

    def _extend(self, points: Array, i: int) -> tuple[Array, Array]:
        """Algorithm 3: solve step i, with values drawn for the variables that it leaves free."""
        window = self.staircase.window([self.steps[i]])
        free = len(window.columns) - len(self.steps[i].rows)
        copies = _BRANCHES if free > 0 else -(-self.size // len(points))
        points = np.repeat(points, copies, axis=0)
        points[:, window.columns] = self._draw(window.columns, len(points))
        held = self._least_influential(window, points, free) if free > 0 else None
        return points, self._solve(window, points, held)

    def _force_new(self, points: Array, error: Array, i: int) -> tuple[Array, Array]:
        """Algorithm 4: force values that the cloud lacks, and mend the last h steps to suit.

        The paper tries each value on every history; a random one each keeps the cost linear.
        """
        window = self.staircase.window([self.steps[i]])
        columns = window.columns
        forced = points[self.rng.integers(len(points), size=2 * self.size)]
        values = self._draw(columns, len(forced))
        free = max(1, len(columns) - len(self.steps[i].rows))
        held = self._least_influential(window, forced, free)
        forced[:, columns] = np.where(held, values, forced[:, columns])
        lacking = self._lacking(values, held, points[error < _TOLERANCE][:, columns], columns)
        forced, held = forced[lacking], held[lacking]
        error = np.full(len(forced), np.inf)
        pending = np.arange(len(forced))
        for h in _HISTORIES:
            if h >= i or not len(pending):
                break
            window = self.staircase.window(self.steps[i - h : i + 1])
            trial = forced[pending]
            earlier = np.zeros((len(trial), len(window.columns) - len(columns)), bool)
            error[pending] = self._solve(window, trial, np.hstack([earlier, held[pending]]))
            forced[pending] = trial
            if (error < _TOLERANCE).mean() > _ENOUGH_MENDED:
                break
            pending = np.flatnonzero(error >= _TOLERANCE)
        return forced, error

    def _lacking(self, values: Array, held: Mask, present: Array, columns: list[int]) -> Mask:
        """Which forced values have no neighbour in the cloud."""
        radius = self.region.width[columns] * 2 / self.size
        near = np.ones((len(values), len(present)), bool)
        for k in np.flatnonzero(held.any(axis=0)):
            rows = held[:, k]
            near[rows] &= abs(values[rows, k, None] - present[:, k]) < radius[k]
        return np.asarray(~near.any(axis=1))

    def _thin(self, points: Array, error: Array, i: int) -> Array:
        """The feasible points that lie farthest apart: half in the latest steps, half overall.

        The latest steps decide how a point goes on, but solutions may differ only in their past.
        """
        feasible = error < _TOLERANCE
        points, error = points[feasible], error[feasible]
        if not len(points):
            return points
        placed = [c for step in self.steps[: i + 1] for c in step.columns]
        recent = [c for step in self.steps[: i + 1][-_RECENT_STEPS:] for c in step.columns]
        overall = self.rng.permutation(placed)[:_MOST_COMPARED].tolist()
        chosen = [int(error.argmin())]
        for columns, count in ((recent, self.size // 2), (overall + recent, self.size)):
            chosen = farthest_points(points[:, columns] / self.region.width[columns], count, chosen)
        return points[chosen]

    def _draw(self, columns: list[int], count: int) -> Array:
        shares = latin_hypercube(count, len(columns), self.rng)
        return place(shares, self.region.part(columns), self.rng)

    def _least_influential(self, window: _Window, points: Array, count: int) -> Mask:
        values = window.system(points[:, window.columns], points[:, window.known])
        slopes = linearize(window.system, self.region.part(window.columns), values).slopes
        return least_influential(window.system.jacobian.dense(slopes), count)

    def _solve(self, window: _Window, points: Array, held: Mask | None) -> Array:
        """Move the window's variables in place. Returns the residuals that remain."""
        points[:, window.columns], error = least_squares(
            window.system,
            self.region.part(window.columns),
            points[:, window.columns],
            points[:, window.known],
            held,
            _ITERATIONS,
            tolerance=1e-5,
        )
        return error
