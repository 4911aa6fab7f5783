"""Bipartite graphs whose edges exist only in some states, and exact ways to shrink them."""

from collections import deque
from collections.abc import Sequence
from typing import TypeAlias

from scipy.sparse.csgraph import connected_components

from modelc.passes.graph.conditional.logic import ALWAYS, NEVER, Logic, State
from modelc.passes.graph.matching.maximum import (
    UNMATCHED,
    Pattern,
    inverse,
    maximum_matching,
    to_sparse,
)

Guarded: TypeAlias = Sequence[dict[int, int]]
"""For each row, its columns, each with the literal that holds where the edge exists."""

_MOST_GUARDS_REWRITTEN = 12


def common_edges(rows: Guarded) -> list[list[int]]:
    return [[column for column, guard in row.items() if guard == ALWAYS] for row in rows]


def edges_in(rows: Guarded, state: State) -> list[list[int]]:
    """The edges that a state, which may be partial, does not rule out."""
    return [[column for column, guard in row.items() if -guard not in state] for row in rows]


def has_perfect_matching(rows: Pattern, columns: int) -> bool:
    return len(rows) == columns and UNMATCHED not in maximum_matching(rows, columns)


def vertex_edges(rows: Guarded) -> list[dict[int, int]]:
    """A square graph seen from both sides: the columns are numbered on from the rows."""
    size = len(rows)
    edges = [{size + column: guard for column, guard in row.items()} for row in rows]
    edges += [{} for _ in rows]
    for row in range(size):
        for column, guard in edges[row].items():
            edges[column][row] = guard
    return edges


def restricted(rows: Guarded, kept: Sequence[int], columns: Sequence[int]) -> Guarded:
    """Some rows, renumbered. `columns` must hold all of theirs."""
    place = {column: k for k, column in enumerate(columns)}
    return [{place[column]: guard for column, guard in rows[row].items()} for row in kept]


def coverage(rows: Guarded, logic: Logic) -> list[int]:
    """For each row and column of a square graph that may lose all its edges: it has one."""
    columns: list[list[int]] = [[] for _ in rows]
    for row in rows:
        for column, guard in row.items():
            columns[column].append(guard)
    vertices = [*columns, *(list(row.values()) for row in rows)]
    covered = [logic.any(guards) for guards in vertices if ALWAYS not in guards]
    return [literal for literal in covered if literal != ALWAYS]


def doubtful_blocks(rows: Guarded) -> Guarded | None:
    """The irreducible blocks that their common edges do not match, without edges between them.

    In each state the result has a perfect matching exactly if the square graph has one.
    None if not even all edges together have one.
    """
    if not rows:
        return []
    column_of = maximum_matching([list(row) for row in rows], len(rows))
    if UNMATCHED in column_of:
        return None
    row_of = inverse(column_of, len(rows))
    uses = to_sparse([[row_of[column] for column in row] for row in rows], len(rows))
    block = connected_components(uses, connection="strong")[1].tolist()
    inner = [
        {column: guard for column, guard in row.items() if block[row_of[column]] == own}
        for row, own in zip(rows, block, strict=True)
    ]
    common = maximum_matching(common_edges(inner), len(rows))
    doubtful = {block[row] for row, column in enumerate(common) if column == UNMATCHED}
    kept = [row for row in range(len(rows)) if block[row] in doubtful]
    return restricted(inner, kept, [column_of[row] for row in kept])


def contract(rows: Guarded, logic: Logic) -> tuple[Guarded, list[int]]:
    """Remove the vertices with one or two edges from a square graph: Karp and Sipser's rules.

    Returns a smaller graph and some literals. A state has a perfect matching in the given
    graph exactly if it has one in the smaller graph and all these literals hold.
    """
    size = len(rows)
    edges = vertex_edges(rows)
    removed: set[int] = set()
    required = []
    queue = deque(range(2 * size))

    def remove(vertex: int) -> dict[int, int]:
        removed.add(vertex)
        for other in edges[vertex]:
            del edges[other][vertex]
            queue.append(other)
        return edges[vertex]

    def connect(a: int, b: int, guard: int) -> None:
        if guard != NEVER:
            edges[a][b] = edges[b][a] = guard
        elif b in edges[a]:
            del edges[a][b], edges[b][a]
            queue.append(b)

    while queue:
        vertex = queue.popleft()
        if vertex in removed or len(edges[vertex]) > 2:
            continue
        if not edges[vertex]:
            return [], [NEVER]
        if len(edges[vertex]) == 1:
            ((partner, guard),) = remove(vertex).items()
            required.append(guard)
            remove(partner)
            continue
        small, large = sorted(edges[vertex], key=lambda other: len(edges[other]))
        takes_small, takes_large = edges[vertex][small], edges[vertex][large]
        rewritten = (takes_small != ALWAYS) * len(edges[large])
        if rewritten + (takes_large != ALWAYS) * len(edges[small]) > _MOST_GUARDS_REWRITTEN:
            continue
        # The vertex takes one neighbour and leaves the other to the rest, so the two act as one.
        remove(vertex)
        if takes_small != ALWAYS:
            for other, guard in list(edges[large].items()):
                connect(large, other, logic.both(guard, takes_small))
        for other, guard in remove(small).items():
            through_small = logic.both(guard, takes_large)
            connect(large, other, logic.either(edges[large].get(other, NEVER), through_small))
    left = [vertex for vertex in range(2 * size) if vertex not in removed]
    kernel = restricted(edges, left[: len(left) // 2], left[len(left) // 2 :])
    return kernel, [guard for guard in required if guard != ALWAYS]
