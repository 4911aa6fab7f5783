"""The distinct, verified roots of one system, gathered from the points that solvers end at."""

from collections.abc import Callable

import numpy as np

from modelc.backends.roots.linear import Mask, condition
from modelc.backends.roots.local import least_squares, polish
from modelc.backends.roots.systems import Region, System, linearize
from modelc.ir.evaluate import Array

_PROMISING = 1e-4
_SAME, _NEAR = 1e-6, 1e-2
_PROBES = (1e-2, 3.7e-3)
_ALWAYS_PROBED = 40
_SINGULAR = 1e8
_LARGEST_DENSE = 2000
_MOST_ON_CONTINUUM = 32
_BATCH = 256


class Collection:
    """`verify(points, lenient)` says where the equations hold; leniently, tiny values are noise."""

    def __init__(
        self, system: System, region: Region, known: Array, verify: Callable[[Array, Mask], Mask]
    ) -> None:
        self._system, self._region, self._known, self._verify = system, region, known, verify
        self.roots = np.empty((0, len(region.lower)))
        self.hits: list[int] = []
        """How many starts led to each root."""
        self.continuum = self.roots
        """Roots that are not isolated."""
        self.moving = np.zeros(len(region.lower), bool)
        """The variables that change along the continuum."""

    def known(self, count: int) -> Array:
        return np.tile(self._known, (count, 1))

    def add(self, points: Array, errors: Array) -> None:
        best_first = np.argsort(errors, kind="stable")
        points = points[best_first[errors[best_first] < _PROMISING]]
        for start in range(0, len(points), _BATCH):
            fresh, counts = self._unseen(points[start : start + _BATCH])
            if not len(fresh):
                continue
            fresh = polish(self._system, self._region, fresh, self.known(len(fresh)))
            fresh, valid = self._verified(fresh)
            fresh, counts = self._unseen(fresh[valid], counts[valid])
            loose = self._on_continuum(fresh)
            self.continuum = np.vstack([self.continuum, fresh[loose]])[:_MOST_ON_CONTINUUM]
            for point, count in zip(fresh[~loose], counts[~loose].tolist(), strict=True):
                self._insert(point, count)
            self._drop_ends_of_continuum()

    def degree(self) -> int:
        """The sum of the signs of the Jacobian's determinants. Neighbouring roots cancel."""
        if not self._system.square or len(self._region.lower) > _LARGEST_DENSE:
            return 0
        matrices = (self._system.jacobian.dense(each[None]) for each in self._slopes(self.roots))
        return int(sum(np.linalg.slogdet(matrix)[0][0] for matrix in matrices))

    def _slopes(self, points: Array) -> Array:
        values = self._system(points, self.known(len(points)))
        return np.nan_to_num(linearize(self._system, self._region, values).slopes)

    def _distances(self, point: Array, others: Array) -> Array:
        return np.asarray((abs(others - point) / self._region.size(point)).max(axis=1))

    def _unseen(self, points: Array, counts: Array | None = None) -> tuple[Array, Array]:
        """One point of each cluster and its count. Those at a known root are added to its hits."""
        left = np.ones(len(points)) if counts is None else counts.copy()
        kept, totals = [], []
        for k, point in enumerate(points):
            if left[k]:
                same = self._distances(point, points) <= _SAME
                total, left[same] = left[same].sum(), 0
                seen = np.flatnonzero(self._distances(point, self.roots) <= _SAME)
                if len(seen):
                    self.hits[seen[0]] += int(total)
                else:
                    kept.append(k)
                    totals.append(total)
        return points[kept], np.array(totals)

    def _verified(self, points: Array) -> tuple[Array, Mask]:
        """The points, with exact zeros where those serve, and which of them are roots."""
        region = self._region
        tiny = (abs(points) < 1e-9 * region.unit) & (region.lower <= 0) & (region.upper >= 0)
        snapped = np.where(tiny, 0.0, points)
        lenient = np.arange(2 * len(points)) >= len(points)
        exact, valid = self._verify(np.vstack([snapped, points]), lenient).reshape(2, -1)
        return np.where(exact[:, None], snapped, points), exact | valid

    def _slide(self, points: Array, held: Mask) -> tuple[Array, Mask]:
        """Solve with some entries held, and say where that ends at a root."""
        if not len(points):
            return points, np.zeros(0, bool)
        system, region = self._system, self._region
        points, errors = least_squares(system, region, points, self.known(len(points)), held, 20)
        close = errors < _PROMISING
        if close.any():
            known = self.known(int(close.sum()))
            points[close] = polish(system, region, points[close], known, held[close])
        return points, self._verify(points, np.ones(len(points), bool))

    def _insert(self, point: Array, count: float) -> None:
        """Rounding spreads a multiple root over a patch; what lies between its copies is a root."""
        near = np.flatnonzero(self._distances(point, self.roots) < _NEAR)
        if len(near):
            gaps = self.roots[near] - point
            widest = (abs(gaps) / self._region.width).argmax(axis=1)
            # Not the midpoint, where a third root often lies.
            _, joined = self._slide(point + 0.382 * gaps, widest[:, None] == np.arange(len(point)))
            if joined.any():
                self.hits[near[joined][0]] += int(count)
                return
        self.roots = np.vstack([self.roots, point])
        self.hits.append(int(count))

    def _drop_ends_of_continuum(self) -> None:
        """Where branches meet, the null space is too wide to show the way out of a root.

        The way to the nearest root that is known not to be isolated does show it.
        """
        if not (len(self.roots) and len(self.continuum)):
            return
        nearest = [self._distances(root, self.continuum).argmin() for root in self.roots]
        ways = (self.continuum[nearest] - self.roots) / self._region.width
        ways /= np.maximum(abs(ways).max(axis=1, keepdims=True), 1e-300)
        loose = self._continues(self.roots, ways)
        self.roots = self.roots[~loose]
        self.hits = [hits for hits, gone in zip(self.hits, loose, strict=True) if not gone]

    def _on_continuum(self, points: Array) -> Mask:
        if not len(points):
            return np.zeros(0, bool)
        directions = np.array([self._weakest(each) for each in self._slopes(points)])
        return self._continues(points, directions)

    def _continues(self, points: Array, directions: Array) -> Mask:
        """Whether there are more roots at two set distances along each direction."""
        region = self._region
        loose = np.zeros(len(points), bool)
        for side in (1, -1):
            going = np.flatnonzero(~loose & directions.any(axis=1))
            for distance in _PROBES:
                x, direction = points[going], side * directions[going]
                held = abs(direction).argmax(axis=1)[:, None] == np.arange(len(region.lower))
                share = (region.size(x) / region.width)[held][:, None]
                trial = x + distance * share * direction * region.width
                # Reflected, not clipped: at a corner, the root itself may be a stationary point.
                inside = 2 * np.clip(trial, region.lower, region.upper) - trial
                inside = np.clip(inside, region.lower, region.upper)
                moved, valid = self._slide(inside, held)
                valid &= (inside == trial)[held]
                going, x, moved = going[valid], x[valid], moved[valid]
            loose[going] = True
            self.moving |= (abs(moved - x) > _SAME * region.size(x)).any(axis=0)
        return loose

    def _weakest(self, slopes: Array) -> Array:
        """A direction that changes the residuals least; zero if the Jacobian is clearly regular."""
        pattern = self._system.jacobian
        size = pattern.shape[1]
        if size > _ALWAYS_PROBED and condition(pattern.sparse(slopes)) < _SINGULAR:
            return np.zeros(size)
        # Inverse iteration from a vector without symmetries ends in all of a null space.
        direction = np.cos(np.arange(1.0, size + 1) ** 2)[None]
        for _ in range(3):
            direction = pattern.solve_normal(slopes[None], direction, np.array([1e-13]))
            direction /= abs(direction).max()
        return np.nan_to_num(direction).ravel()
