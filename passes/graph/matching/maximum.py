"""Maximum matching in a bipartite graph of rows (equations) and columns (variables)."""

from collections.abc import Sequence
from itertools import chain
from typing import TypeAlias

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_flow

Pattern: TypeAlias = Sequence[Sequence[int]]
"""For each row, the distinct columns that occur in it."""

UNMATCHED = -1
_FEW_ROWS = 200
"""Setting up a flow takes longer than a greedy pass over so many."""


def to_sparse(rows: Pattern, columns: int) -> csr_array:
    starts = np.zeros(len(rows) + 1, dtype=np.int32)
    np.cumsum([len(row) for row in rows], out=starts[1:])
    indices = np.fromiter(chain.from_iterable(rows), dtype=np.int32, count=starts[-1])
    return csr_array((np.ones(len(indices)), indices, starts), shape=(len(rows), columns))


def maximum_matching(rows: Pattern, columns: int) -> list[int]:
    """The column of each row, or UNMATCHED. Only the size of the matching is unique."""
    if not rows or not columns:
        return [UNMATCHED] * len(rows)
    if len(rows) <= _FEW_ROWS and (greedy := _greedily(rows)):
        return greedy
    return _as_flow(rows, columns)


def _greedily(rows: Pattern) -> list[int] | None:
    """As the flow's first phase. None unless it has used up the rows or the columns."""
    free, matched, complete = set(chain.from_iterable(rows)), [], True
    for row in rows:
        column = int(min(free.intersection(row), default=UNMATCHED))
        complete &= column != UNMATCHED or not len(row)
        free.discard(column)
        matched.append(column)
    return matched if complete or not free else None


def _as_flow(rows: Pattern, columns: int) -> list[int]:
    """SciPy's maximum_bipartite_matching takes exponential time on chains of stages."""
    count, edges = len(rows), to_sparse(rows, columns)
    source, sink = count + columns, count + columns + 1
    heads = np.concatenate([edges.indices + count, np.full(columns, sink), np.arange(count)])
    starts = np.concatenate([edges.indptr, edges.nnz + np.arange(1, columns + 1), [len(heads)] * 2])
    arcs = np.ones(len(heads), np.int32), heads.astype(np.int32), starts.astype(np.int32)
    network = csr_array(arcs, shape=(sink + 1, sink + 1))
    flow = maximum_flow(network, source, sink, method="dinic").flow.tocoo()
    used = (flow.data > 0) & (flow.row < count)
    matched = np.full(count, UNMATCHED)
    matched[flow.row[used]] = flow.col[used] - count
    return list(matched.tolist())


def inverse(column_of: Sequence[int], columns: int) -> list[int]:
    """The row of each column, or UNMATCHED."""
    row_of = [UNMATCHED] * columns
    for row, column in enumerate(column_of):
        if column != UNMATCHED:
            row_of[column] = row
    return row_of


def augment(
    rows: Pattern,
    root: int,
    column_of: list[int],
    row_of: list[int],
    reached_from: dict[int, int] | None = None,
) -> bool:
    """Match the row `root` by a shortest augmenting path, in place, if there is one.

    Every row and column that was matched stays matched. An empty `reached_from` is filled with
    the columns that the search saw.
    """
    reached_from = {} if reached_from is None else reached_from
    queue = [root]
    for row in queue:
        for column in rows[row]:
            if column in reached_from:
                continue
            reached_from[column] = row
            if row_of[column] != UNMATCHED:
                queue.append(row_of[column])
                continue
            free = column
            while free != UNMATCHED:
                taker = reached_from[free]
                row_of[free] = taker
                column_of[taker], free = free, column_of[taker]
            return True
    return False
