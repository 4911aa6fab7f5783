"""The elements of a horizon, their collocation points, and the polynomials through those."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import field, replace
from functools import cached_property
from math import inf
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from modelc.backends.meshes import polynomials, radau
from modelc.ir.evaluate import Array
from modelc.ir.expr import Expr
from modelc.ir.frozen import frozen

Indices: TypeAlias = NDArray[np.int64]
Mask: TypeAlias = NDArray[np.bool_]

_ON_EDGE = 1e-9
"""Of an element's length."""


class End(NamedTuple):
    """Where one segment of the mesh meets the next, or the horizon begins or ends."""

    time: float
    cause: Expr | None = None
    """The comparison or step function that changes there. None for a feature of the data."""
    moves: bool = False
    """Whether a free parameter decides the time."""
    jump: bool = False
    before: float = 0.0
    after: float = 0.0
    """How far from `time` the two sides are evaluated."""
    needed: bool = False
    """Whether it must stay within the horizon, as the time of a timed value must."""
    lapses: bool = False
    """Whether it is needed only up to the final time, and may fall after that."""
    latest: float = inf
    """A free final time that stands just before a jump may not move past this time."""
    switching: bool = False
    """Whether it only serves a switching time: as that, which no parameter ties, or beside it."""


class Places(NamedTuple):
    """Times, as elements and the shares of their lengths."""

    elements: Indices
    shares: Array

    def part(self, which: slice | Indices | list[int]) -> Places:
        return Places(self.elements[which], self.shares[which])

    @property
    def packed(self) -> tuple[int, Indices, Array]:
        """For a kernel."""
        elements, shares = self
        return (
            len(shares),
            np.ascontiguousarray(elements, np.int64),
            np.ascontiguousarray(shares, float),
        )

    def same_as(self, other: Places) -> bool:
        return np.array_equal(self.elements, other.elements) and bool(
            (np.abs(self.shares - other.shares) <= _ON_EDGE).all()
        )


@frozen
class Mesh:
    """The points are each element's Radau nodes, and an opening on each edge that is `open`.

    An opening is the later side of its edge, and has no weight. The start is always one.
    """

    edges: Array
    degrees: Indices
    """The number of nodes in each element."""
    open: Mask
    ends: tuple[End, ...]
    anchors: Indices
    """The edge of each end. The edges between two of them keep their shares when they move."""
    holds: Mapping[Expr, Mask] = field(default_factory=dict)
    """For each input that the user holds, the elements at which it may take a new value."""
    flat: Mapping[Expr, Mask] = field(default_factory=dict)
    """For other inputs, the elements in which they are constant."""
    refined: bool = False
    smoothed: Mapping[Expr, float] = field(default_factory=dict)
    """For inputs that would ring, the weight of the penalty on their steps from node to node."""
    coarse: bool = False
    """Whether it only serves to find a guess."""

    @classmethod
    def equal(cls, start: float, stop: float, elements: int = 1, points: int = 1) -> Mesh:
        edges = np.linspace(start, stop, elements + 1)
        ends, anchors = (End(start), End(stop)), np.array([0, elements])
        return cls(edges, np.full(elements, points), np.arange(elements + 1) == 0, ends, anchors)

    @property
    def elements(self) -> int:
        return len(self.degrees)

    @cached_property
    def size(self) -> int:
        return int(self.degrees.sum() + self.open.sum())

    @property
    def horizon(self) -> float:
        return float(self.edges[-1] - self.edges[0])

    @cached_property
    def lengths(self) -> Array:
        return np.diff(self.edges)

    @cached_property
    def first(self) -> Indices:
        """Each element's first node. The point before it holds the states at the start."""
        return np.asarray(np.cumsum(self.degrees + self.open[:-1]) - self.degrees)

    @cached_property
    def heads(self) -> Indices:
        """Each element's first point, which may be its opening."""
        return np.asarray(self.first - self.open[:-1])

    @cached_property
    def last(self) -> Indices:
        return self.first + self.degrees - 1

    @cached_property
    def by_degree(self) -> list[tuple[int, Indices, Indices]]:
        """Each degree, its elements, and a row of nodes for each of them."""
        groups = {d: np.flatnonzero(self.degrees == d) for d in sorted(set(self.degrees.tolist()))}
        return [(d, own, self.first[own, None] + np.arange(d)) for d, own in groups.items()]

    @cached_property
    def places(self) -> Places:
        counts = self.degrees + self.open[:-1]
        counts[-1] += self.open[-1]
        shares = np.zeros(self.size)
        for degree, _, nodes in self.by_degree:
            shares[nodes] = radau.nodes(degree)
        shares[-1] = 1
        return Places(np.repeat(np.arange(self.elements), counts), shares)

    @cached_property
    def unit_weights(self) -> Array:
        """They add up to 1 in each element."""
        weights = np.zeros(self.size)
        for degree, _, nodes in self.by_degree:
            weights[nodes] = radau.weights(degree)
        return weights

    @cached_property
    def point_lengths(self) -> Array:
        return self.lengths[self.places.elements]

    @cached_property
    def weights(self) -> Array:
        """Of the quadrature over time."""
        return self.unit_weights * self.point_lengths

    @cached_property
    def is_node(self) -> Mask:
        return self.unit_weights > 0

    def times_at(self, places: Places) -> Array:
        elements, shares = places
        inside = self.edges[elements] + shares * self.lengths[elements]
        return np.where(shares == 1, self.edges[elements + 1], inside)

    @cached_property
    def times(self) -> Array:
        return self.times_at(self.places)

    @cached_property
    def instants(self) -> Array:
        """The times at which the model is evaluated: each on its own side of a switch."""
        instants = self.times.copy()
        before, after = np.array([(end.before, end.after) for end in self.ends]).T
        instants[self.last[self.anchors[1:] - 1]] -= before[1:]
        opened = self.open[self.anchors]
        instants[np.append(self.first - 1, self.size - 1)[self.anchors[opened]]] += after[opened]
        return instants

    @cached_property
    def slopes(self) -> csr_array:
        """Takes a state to its slopes at the nodes, as changes over one element."""
        nodes = np.flatnonzero(self.is_node)
        found = self.basis(self.places.part(nodes), True, slope=True)
        starts = found.indptr[np.append(0, np.cumsum(self.is_node))]
        return csr_array((found.data, found.indices, starts), (self.size, self.size))

    def locate(self, times: Array, after: bool | Mask = False) -> Places:
        """A time on an edge belongs to the element before it, unless `after`."""
        last = self.elements - 1
        elements = self.edges[1:-1].searchsorted(times, "right")
        lengths = self.lengths[elements]
        shares = np.minimum(np.maximum((times - self.edges[elements]) / lengths, 0), 1)
        slack = np.maximum(_ON_EDGE, 8 * np.spacing(np.abs(times)) / lengths)
        on_edge = (shares < slack) | (shares > 1 - slack)
        edges = elements + (shares > 0.5)
        sides = np.minimum(np.maximum(edges - np.logical_not(after), 0), last)
        return Places(np.where(on_edge, sides, elements), np.where(on_edge, edges - sides, shares))

    @cached_property
    def _polynomials(self) -> list[polynomials.Elements]:
        """Of what is no state, and of a state."""
        found, most = [], int(self.degrees.max())
        for state in (False, True):
            counts, nodes = self.degrees + state, radau.node_table(most, state)
            starts = self.degrees * nodes.shape[1]
            found.append(polynomials.Elements(self.first - state, counts, starts, nodes.ravel()))
        return found

    def read(self, places: Places, state: bool, signals: Array) -> Array:
        """Takes the values at the points, on the last axis, to those of the elements' polynomials.

        A state is continuous. Anything else has one degree less, and may jump between elements.
        """
        assert signals.shape[-1] == self.size
        own, values = self._polynomials[state], np.ascontiguousarray(signals, float).ravel()
        found = np.zeros((*signals.shape[:-1], len(places.shares)))
        polynomials.read(
            own, *places.packed, len(values) // self.size, self.size, values, found.ravel()
        )
        return found

    def basis(self, places: Places, state: bool, slope: bool = False) -> csr_array:
        """The matrix that `read` applies, or that of the slopes over one element."""
        own = self._polynomials[state]
        starts = np.zeros(len(places.shares) + 1, np.int64)
        np.cumsum(own.counts[places.elements], out=starts[1:])
        factors, columns = np.empty(starts[-1]), np.empty(starts[-1], np.int64)
        polynomials.basis(own, *places.packed, slope, columns, factors)
        return csr_array((factors, columns, starts), (len(starts) - 1, self.size))

    def openings(self, places: Places) -> tuple[Indices, Indices]:
        """Which of the places are openings, and their points."""
        elements, shares = places
        closing = (elements == self.elements - 1) & (shares == 1) & self.open[-1]
        rows = (((shares == 0) & self.open[elements]) | closing).nonzero()[0]
        return rows, np.where(closing[rows], self.size - 1, self.first[elements[rows]] - 1)

    def interpolation(self, places: Places, state: bool) -> csr_array:
        """As `basis`, but an opening gives its own value, and no zeros are stored."""
        matrix, (rows, points) = self.basis(places, state), self.openings(places)
        chosen = np.zeros(len(places.shares), bool)
        chosen[rows] = True
        matrix.data[np.repeat(chosen, np.diff(matrix.indptr))] = 0
        heads = matrix.indptr[rows]
        matrix.data[heads], matrix.indices[heads] = 1, points
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def raised(self) -> Mesh:
        """With one more node in each element, and an opening at each one's start."""
        opened = np.arange(self.elements + 1) < self.elements
        return replace(self, degrees=self.degrees + 1, open=opened, holds={}, flat={})

    def per_element(self, values: Array, ufunc: np.ufunc = np.add) -> Array:
        """Reduces the last axis over each element's points."""
        return np.asarray(ufunc.reduceat(values, self.heads, axis=-1))

    @cached_property
    def end_shares(self) -> tuple[Indices, Array]:
        """For each element, the end before it, and how far its edges lie towards the next end."""
        segments, times = np.diff(self.anchors), self.edges[self.anchors]
        before = np.repeat(np.arange(len(segments)), segments)
        sides = np.stack([self.edges[:-1], self.edges[1:]])
        return before, (sides - times[before]) / np.diff(times)[before]

    def motion(self, places: Places) -> tuple[csr_array, csr_array]:
        """Takes the times of the ends to those of the places, and to their elements' lengths."""
        before, (left, right) = (each[..., places.elements] for each in self.end_shares)
        columns, starts = (before[:, None] + [0, 1]).ravel(), 2 * np.arange(len(before) + 1)
        lengths, shape = right - left, (len(before), len(self.ends))
        shares = left + lengths * places.shares
        times, spans = (
            csr_array((np.stack(pair, 1).ravel(), columns, starts), shape)
            for pair in ((1 - shares, shares), (-lengths, lengths))
        )
        return times, spans

    def with_ends(self, ends: Sequence[End]) -> Mesh:
        """The same mesh, stretched between as many other ends."""
        if tuple(ends) == self.ends:
            return self
        times = np.array([end.time for end in ends])
        edges = np.interp(self.edges, self.edges[self.anchors], times)
        edges[self.anchors] = times
        return replace(self, edges=edges, ends=tuple(ends))

    def with_edges(self, edges: Array) -> Mesh:
        """Each new element takes after the old one at its middle. The ends must be edges."""
        parents = self.parents(edges)
        anchors = np.searchsorted(edges, self.edges[self.anchors])
        opened = np.zeros(len(edges), bool)
        opened[anchors] = self.open[self.anchors]
        holds = {
            s: np.diff(np.cumsum(begins)[parents], prepend=0) > 0
            for s, begins in self.holds.items()
        }
        flat = {s: where[parents] for s, where in self.flat.items()}
        degrees = self.degrees[parents]
        return Mesh(edges, degrees, opened, self.ends, anchors, holds, flat, True, self.smoothed)

    @cached_property
    def has_free_ends(self) -> bool:
        return any(end.switching for end in self.ends)

    def with_free_ends(self, edges: Sequence[int], local: bool) -> Mesh:
        """These inner edges become switching times. If `local`, only their two elements follow."""
        beside = (k + side for k in edges if local for side in (-1, 1))
        ends = {k: End(float(self.edges[k]), switching=True) for k in beside}
        ends |= {k: End(float(self.edges[k]), moves=True, switching=True) for k in edges}
        ends |= zip(self.anchors.tolist(), self.ends, strict=True)
        return self._anchored(ends) if edges else self

    def without_free_ends(self) -> Mesh:
        """The same points, with each switching time a plain edge."""
        pairs = zip(self.anchors.tolist(), self.ends, strict=True)
        return (
            self._anchored({k: e for k, e in pairs if not e.switching})
            if self.has_free_ends
            else self
        )

    def _anchored(self, ends: Mapping[int, End]) -> Mesh:
        anchors = sorted(ends)
        return replace(self, ends=tuple(ends[k] for k in anchors), anchors=np.array(anchors))

    @cached_property
    def steps(self) -> tuple[Indices, Indices, Array]:
        """Pairs of consecutive nodes with no end between them, and their distances as shares."""
        nodes = np.flatnonzero(self.is_node)
        inside = ~np.isin(nodes[1:], self.first[self.without_free_ends().anchors[:-1]])
        before, after = nodes[:-1][inside], nodes[1:][inside]
        return before, after, (self.times[after] - self.times[before]) / self.horizon

    def parents(self, edges: Array) -> Indices:
        """For the elements between other edges, the one of ours at each one's middle."""
        return self.locate((edges[:-1] + edges[1:]) / 2).elements

    @cached_property
    def fixed_edges(self) -> Mask:
        """Those that refinement must leave where they are."""
        fixed = np.zeros(self.elements + 1, bool)
        fixed[self.anchors] = True
        for begins in self.holds.values():
            fixed[:-1] |= begins
        return fixed

    def constant_from(self, s: Expr) -> Indices:
        """For each point, the first one at which this input must have the same value."""
        points, elements = np.arange(self.size), self.places.elements
        if s in self.holds:
            return np.maximum.accumulate(np.where(self.holds[s], self.heads, 0))[elements]
        if s in self.flat:
            return np.where(self.flat[s][elements], self.heads[elements], points)
        return points

    def same_points(self, other: Mesh) -> bool:
        """Whether values at the points of one are values at those of the other, if stretched."""
        if self.size != other.size or not np.array_equal(self.degrees, other.degrees):
            return False
        ours, theirs = ((m.times - m.edges[0]) / m.horizon for m in (self, other))
        return bool(np.abs(ours - theirs).max() < _ON_EDGE)

    def same_pattern(self, other: Mesh) -> bool:
        """Whether they differ only in their times."""
        if self.holds.keys() != other.holds.keys() or self.flat.keys() != other.flat.keys():
            return False
        if self.smoothed.keys() != other.smoothed.keys():
            return False
        pairs = [(self.degrees, other.degrees), (self.open, other.open)]
        pairs += [(self.anchors, other.anchors)] * bool(self.smoothed)
        pairs += [(self.holds[s], other.holds[s]) for s in self.holds]
        pairs += [(self.flat[s], other.flat[s]) for s in self.flat]
        return all(ours is theirs or np.array_equal(ours, theirs) for ours, theirs in pairs)
