"""Lays the elements out between the ends of a timeline."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from modelc.backends.meshes.mesh import End, Indices, Mask, Mesh
from modelc.backends.meshes.timeline import Timeline
from modelc.backends.numerics.measurements import Data
from modelc.backends.numerics.trajectories import Steps
from modelc.ir.diagnostics import InputError
from modelc.ir.evaluate import Array, Values
from modelc.ir.expr import Expr

ELEMENTS, POINTS, TOLERANCE = 50, 3, 1e-4
_COARSE_ELEMENTS = 20
MOST_POINTS = 100
MOST_MESH_POINTS = 1_000_000


@dataclass(frozen=True)
class MeshOptions:
    elements: int = ELEMENTS
    points: int = POINTS
    tolerance: float = TOLERANCE
    refine: bool = True
    estimate: bool = True
    strict: bool = False
    """Whether the user has asked for the tolerance."""
    sampled: bool = False
    """Whether the elements stay equal wherever something jumps, as a controller's must."""
    holds: Mapping[Expr, int] = field(default_factory=dict)
    """Inputs, with the number of equal elements over which each is constant."""

    @classmethod
    def of(
        cls, elements: int | None, points: int, tolerance: float | None, estimate: bool
    ) -> "MeshOptions":
        """A number of elements that is given is kept, unless a tolerance is given too."""
        count = ELEMENTS if elements is None else elements
        if not all(isinstance(n, int | np.integer) and n > 0 for n in (count, points)):
            raise InputError.at(None, "usage", "elements and points must be positive whole numbers")
        if points > MOST_POINTS or count * points >= MOST_MESH_POINTS:
            message = f"a mesh has at most {MOST_MESH_POINTS:,} points, {MOST_POINTS} per element"
            raise InputError.at(None, "limit", message)
        if tolerance is not None and not (isinstance(tolerance, float) and 0 < tolerance < 1):
            raise InputError.at(None, "usage", "the tolerance must lie between 0 and 1")
        if tolerance and not estimate:
            raise InputError.at(None, "usage", "a tolerance cannot be met without the estimate")
        refine = estimate and (elements is None or tolerance is not None)
        return cls(
            int(count), int(points), tolerance or TOLERANCE, refine, estimate, bool(tolerance)
        )


class Planner:
    def __init__(self, timeline: Timeline, options: MeshOptions) -> None:
        self.timeline, self.options = timeline, options
        self._last: tuple[list[float], Data, list[End]] | None = None

    @cached_property
    def _hold_shares(self) -> list[float]:
        count = self.options.elements
        edges = {k for hold in self.options.holds.values() for k in range(hold, count, hold)}
        return [k / count for k in sorted(edges)]

    def ends(self, values: Values, data: Data) -> list[End]:
        given, last = [values[s] for s in self.timeline.parameters], self._last
        if last is None or last[0] != given or last[1] is not data:
            if self.options.sampled:
                ends = self.timeline.equal_ends(values, self.options.elements)
            else:
                ends = self.timeline.ends(values, data, self.options.elements, self._hold_shares)
            last = self._last = given, data, ends
        return last[2]

    def mesh(self, values: Values, data: Data, like: Mesh | None = None) -> Mesh:
        """For these parameters and data. It keeps what refinement has made of `like`."""
        ends, options = self.ends(values, data), self.options
        start, stop = ends[0].time, ends[-1].time
        like = like and like.without_free_ends()
        if like and like.holds.keys() == options.holds.keys() and self._can_follow(like, ends):
            return like.with_ends(ends)
        times = np.array([end.time for end in ends])
        equal = Mesh.equal(start, stop, options.elements, options.points)
        if self.timeline.moving and len(ends) > 2:
            base, edges = equal, _shared_out(times, options.elements)
        else:
            base = like if like and like.refined else equal
            stretched = np.interp(base.edges, base.edges[[0, -1]], [start, stop])
            base = replace(base, edges=stretched)
            edges = _snapped(stretched, times, start + (stop - start) * np.array(self._hold_shares))
        parents, anchors = base.parents(edges), np.searchsorted(edges, times)
        holds = {s: _begins(equal.parents(edges) // count) for s, count in options.holds.items()}
        flat = {s: where[parents] for s, where in base.flat.items() if s not in holds}
        opened = np.full(len(edges), self._opens_every_edge(data))
        opened[anchors] |= self._openings(ends, data)
        smoothed = {s: weight for s, weight in base.smoothed.items() if s not in holds}
        layout = edges, base.degrees[parents], opened, tuple(ends), anchors
        return Mesh(*layout, holds, flat, base.refined, smoothed)

    def coarse(
        self, values: Values, data: Data, inputs: Iterable[Expr], fewest: int = _COARSE_ELEMENTS
    ) -> Mesh:
        """A few elements, in each of which these inputs are constant."""
        count = min(self.options.elements, max(fewest, self.options.elements // 8))
        options = replace(
            self.options, elements=count, points=min(self.options.points, 3), holds={}, refine=True
        )
        mesh = Planner(self.timeline, options).mesh(values, data)
        return replace(mesh, flat=dict.fromkeys(inputs, np.ones(mesh.elements, bool)), coarse=True)

    def _openings(self, ends: Sequence[End], data: Data) -> list[bool]:
        """A limit must hold on both sides of a jump, so each side then needs a point."""
        limited = self.timeline.dependence.limits_jump(data.recorded)
        return [True, *(limited and end.jump for end in ends[1:])]

    def _opens_every_edge(self, data: Data) -> bool:
        """On a mesh that is kept, so that the NLP serves a stepwise limit wherever it jumps."""
        stepped = [s for s, each in data.recorded.items() if isinstance(each.table, Steps)]
        return (
            bool(stepped)
            and not self.options.refine
            and self.timeline.dependence.limits_jump(stepped)
            and not self.timeline.moving
        )

    def _can_follow(self, mesh: Mesh, ends: Sequence[End]) -> bool:
        """Whether stretching the mesh to these ends keeps it as it was meant."""
        if [(e.cause, e.jump) for e in ends] != [(e.cause, e.jump) for e in mesh.ends]:
            return False
        if self.timeline.moving or len(ends) == 2:
            return True
        old, new = (np.array([end.time for end in each]) for each in (mesh.ends, ends))
        return bool(
            np.allclose(np.interp(old, old[[0, -1]], new[[0, -1]]), new, 0, 1e-9 * np.ptp(new))
        )


def _begins(groups: Indices) -> Mask:
    return np.asarray(np.diff(groups, prepend=-1) != 0)


def _snapped(edges: Array, times: Array, pinned: Array) -> Array:
    """The nearest edge moves to each time. One that is pinned or taken gets a new one beside it."""
    edges, slack = edges.copy(), 1e-6 * np.diff(edges).min()
    fixed = np.zeros(len(edges), bool)
    fixed[_nearest(edges, pinned)] = fixed[[0, -1]] = True
    nearest = _nearest(edges, times)
    distance = np.abs(edges[nearest] - times)
    chosen = np.argsort(-distance, kind="stable")  # the nearest time is written last, and wins
    chosen = chosen[(~fixed[nearest] | (distance <= 100 * slack))[chosen]]
    edges[nearest[chosen]] = times[chosen]
    return np.union1d(edges, times)


def _nearest(edges: Array, times: Array) -> Indices:
    return np.rint(np.interp(times, edges, np.arange(len(edges)))).astype(np.int64)


def _shared_out(times: Array, elements: int) -> Array:
    """Half by length and half equally, since a phase that is guessed short may grow long."""
    lengths = np.diff(times)
    spare = max(elements - len(lengths), 0)
    wanted = spare * (lengths / lengths.sum() + 1 / len(lengths)) / 2
    counts = 1 + np.diff(np.rint(np.cumsum(wanted)), prepend=0).astype(int)
    return np.asarray(
        np.interp(np.arange(counts.sum() + 1), np.append(0, np.cumsum(counts)), times)
    )
