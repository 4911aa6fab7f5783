"""Maximum matching in a bipartite graph of rows (equations) and columns (variables)."""

from collections.abc import Sequence
from itertools import chain
from typing import TypeAlias

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching

Pattern: TypeAlias = Sequence[Sequence[int]]
"""For each row, the distinct columns that occur in it."""

UNMATCHED = -1


def to_sparse(rows: Pattern, columns: int) -> csr_array:
    starts = np.zeros(len(rows) + 1, dtype=np.int32)
    np.cumsum([len(row) for row in rows], out=starts[1:])
    indices = np.fromiter(chain.from_iterable(rows), dtype=np.int32, count=starts[-1])
    return csr_array((np.ones(len(indices)), indices, starts), shape=(len(rows), columns))


def maximum_matching(rows: Pattern, columns: int) -> list[int]:
    """The column of each row, or UNMATCHED. Only the size of the matching is unique."""
    if not rows or not columns:
        return [UNMATCHED] * len(rows)
    matched: list[int] = maximum_bipartite_matching(to_sparse(rows, columns), "column").tolist()
    return matched


def inverse(column_of: Sequence[int], columns: int) -> list[int]:
    """The row of each column, or UNMATCHED."""
    row_of = [UNMATCHED] * columns
    for row, column in enumerate(column_of):
        if column != UNMATCHED:
            row_of[column] = row
    return row_of


def augment(rows: Pattern, root: int, column_of: list[int], row_of: list[int]) -> bool:
    """Match the row `root` by a shortest augmenting path, in place, if there is one.

    Every row and column that was matched stays matched.
    """
    reached_from: dict[int, int] = {}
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
