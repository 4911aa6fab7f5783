"""The bipartite graph of a tearing problem, and the rules that shrink it without loss.

Tearing seeks a largest matching of solvable entries that has no alternating cycle. That reads the
same for rows as for columns, so both are just vertices here, and each rule serves both sides.
"""

from collections.abc import Iterable
from typing import Self

from modelc.passes.graph.matching.maximum import Pattern

_MOST_MOVED = 64
"""A merge in the expensive direction moves at most this many entries, to stay near-linear."""


class TearingGraph:
    """Columns keep their numbers, and row r is the vertex `~r`, which is negative.

    `torn` collects the columns torn so far. Together with any tearing of what is left, they tear
    the graph that this one started as. `shrink` keeps the least width attainable.
    """

    __slots__ = ("choices", "edges", "pending", "torn")

    def __init__(self, edges: dict[int, dict[int, bool]]) -> None:
        self.edges = edges
        """For each vertex its neighbours, and whether that entry is solvable."""
        self.choices = {v: sum(near.values()) for v, near in edges.items()}
        """How many solvable entries each vertex has."""
        self.torn: list[int] = []
        self.pending: list[int] = []
        """Vertices that changed since the last `shrink`."""

    @classmethod
    def of(cls, rows: Pattern, solvable: Pattern, columns: int) -> Self:
        edges: dict[int, dict[int, bool]] = {c: {} for c in range(columns)}
        for r, row in enumerate(rows):
            near = edges[~r] = dict.fromkeys(row, False)
            near.update(dict.fromkeys(solvable[r], True))
            for c, allowed in near.items():
                edges[c][~r] = allowed
        graph = cls(edges)
        graph.pending = list(edges)
        return graph

    def copy(self) -> Self:
        """What is left, as a new problem with nothing torn."""
        return type(self)({v: near.copy() for v, near in self.edges.items()})

    def column_slice(self, columns: Iterable[int]) -> Self:
        """These columns with all their rows: the problem if every other column were known."""
        edges = {c: self.edges[c].copy() for c in columns}
        for c, near in list(edges.items()):
            for r, allowed in near.items():
                edges.setdefault(r, {})[c] = allowed
        graph = type(self)(edges)
        graph.pending = list(edges)
        return graph

    def transposed(self) -> Self:
        """Its torn columns are the residual rows of this graph."""
        return type(self)({~v: {~u: s for u, s in near.items()} for v, near in self.edges.items()})

    @property
    def rows(self) -> list[int]:
        return [v for v in self.edges if v < 0]

    @property
    def columns(self) -> list[int]:
        return [v for v in self.edges if v >= 0]

    @property
    def surplus(self) -> int:
        """Columns minus rows, which in every tearing equals torn columns minus residuals."""
        return 2 * len(self.columns) - len(self.edges)

    @property
    def entries(self) -> int:
        return sum(map(len, self.edges.values())) // 2

    def remove(self, v: int) -> None:
        edges, choices = self.edges, self.choices
        near = edges.pop(v)
        del choices[v]
        for u, allowed in near.items():
            del edges[u][v]
            choices[u] -= allowed
        self.pending += near

    def discard(self, v: int) -> None:
        """Leave a vertex unmatched: tear a column, or make a row a residual."""
        if v >= 0:
            self.torn.append(v)
        self.remove(v)

    def eliminate(self, v: int) -> None:
        """Match a vertex, and discard its other neighbours: a row goes first, a column last."""
        partner = next(u for u, allowed in self.edges[v].items() if allowed)
        for u in [u for u in self.edges[v] if u != partner]:
            self.discard(u)
        self.remove(v)
        self.remove(partner)

    def forbid(self, v: int, u: int) -> None:
        if self.edges[v][u]:
            self.edges[v][u] = self.edges[u][v] = False
            self.choices[v] -= 1
            self.choices[u] -= 1
            self.pending += (v, u)

    def shrink(self) -> list[int]:
        """Apply the local rules until none fits. Returns the vertices that it looked at."""
        edges, choices = self.edges, self.choices
        for v in self.pending:  # grows as it goes
            near = edges.get(v)
            if near is None:
                continue
            if not choices[v]:
                self.discard(v)
            elif len(near) == 1:
                self.eliminate(v)
            elif len(near) == 2:
                self._contract(v)
        seen, self.pending = self.pending, []
        return seen

    def distances(self, root: int) -> dict[int, int]:
        """How far from the root each vertex connected to it is, the nearest first."""
        distance, queue = {root: 0}, [root]
        for v in queue:  # grows as it goes
            for u in self.edges[v]:
                if u not in distance:
                    distance[u] = distance[v] + 1
                    queue.append(u)
        return distance

    def components(self) -> list[Self]:
        """The connected parts. They share their storage with this graph."""
        edges, parts = self.edges, []
        seen: set[int] = set()
        for root in edges:
            if root not in seen:
                part = sorted(self.distances(root), key=_original_order)
                seen.update(part)
                parts.append(type(self)({v: edges[v] for v in part}))
        return parts

    def _contract(self, v: int) -> None:
        """A vertex with two neighbours can tie them together, as an alias equation does."""
        edges = self.edges
        goes, stays = edges[v]
        if self.choices[v] == 2:
            if (len(edges[goes]), goes) > (len(edges[stays]), stays):
                goes, stays = stays, goes
        else:
            if edges[v][stays]:
                goes, stays = stays, goes
            # One way only: `goes` must have no other use than to follow from `stays`.
            if self.choices[goes] > 1 or len(edges[goes]) > len(edges[stays]) + _MOST_MOVED:
                return
        self.remove(v)
        moved = edges[goes]
        self.remove(goes)
        for u, allowed in moved.items():
            if u in edges[stays]:
                self.forbid(stays, u)  # solving for one of the pair would need the other
            else:
                edges[stays][u] = edges[u][stays] = allowed
                self.choices[stays] += allowed
                self.choices[u] += allowed


def _original_order(v: int) -> tuple[bool, int]:
    return v < 0, abs(v)
