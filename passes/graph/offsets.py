"""Pryce's structural analysis: how often to differentiate each equation."""

from collections.abc import Mapping, Sequence

from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from modelc.passes.graph.matching import UNMATCHED, inverse, maximum_matching, to_sparse

Signature = Sequence[Mapping[int, int]]
"""For each row, the highest derivative of each column that occurs in it."""


def offsets(signature: Signature, columns: int) -> tuple[list[int], list[int]]:
    """The smallest (c, d) for a square matrix that has a perfect matching; they are unique.

    With row i differentiated c[i] times, the rows can be matched to the d[j]-th derivatives of
    the columns, and contain no higher ones. Pantelides' algorithm finds the same numbers.
    """
    c, d = [0] * len(signature), [0] * columns
    for row in signature:
        for column, order in row.items():
            d[column] = max(d[column], order)
    if UNMATCHED not in maximum_matching(leading_pattern(signature, c, d), columns):
        return c, d
    costs = to_sparse([list(row) for row in signature], columns)
    highest = max(d)
    costs.data[:] = [highest + 1 - order for row in signature for order in row.values()]
    row_of = inverse(min_weight_full_bipartite_matching(costs)[1].tolist(), columns)
    raised = list(range(columns))
    while raised:
        column = raised.pop()
        i = row_of[column]
        if (needed := d[column] - signature[i][column]) > c[i]:
            c[i] = needed
            for other, order in signature[i].items():
                if order + needed > d[other]:
                    d[other] = order + needed
                    raised.append(other)
    return c, d


def leading_pattern(signature: Signature, c: Sequence[int], d: Sequence[int]) -> list[list[int]]:
    """Where the highest derivatives occur in the differentiated rows."""
    return [
        [column for column, order in row.items() if order + c[i] == d[column]]
        for i, row in enumerate(signature)
    ]
