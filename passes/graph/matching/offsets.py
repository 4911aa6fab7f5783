"""Pantelides' algorithm: how often to differentiate each equation."""

from collections.abc import Mapping, Sequence

from modelc.passes.graph.matching.dulmage_mendelsohn import transpose
from modelc.passes.graph.matching.maximum import UNMATCHED, augment, inverse, maximum_matching

Signature = Sequence[Mapping[int, int]]
"""For each row, the highest derivative of each column that occurs in it."""


def offsets(signature: Signature, columns: int) -> tuple[list[int], list[int]]:
    """The smallest (c, d) for a square matrix that has a perfect matching; they are unique.

    With row i differentiated c[i] times, the rows can be matched to the d[j]-th derivatives of
    the columns, and contain no higher ones. These are Pryce's canonical offsets.
    """
    c, d = [0] * len(signature), [0] * columns
    for row in signature:
        for column, order in row.items():
            d[column] = max(d[column], order)
    most = sum(d)
    leading = leading_pattern(signature, c, d)
    column_of = maximum_matching(leading, columns)
    row_of = inverse(column_of, columns)
    users = transpose([list(row) for row in signature], columns) if UNMATCHED in column_of else []
    for root in [row for row, column in enumerate(column_of) if column == UNMATCHED]:
        reached: dict[int, int] = {}
        while not augment(leading, root, column_of, row_of, reached):
            # These rows outnumber their columns: differentiate them all.
            c[root] += 1
            for column in reached:
                d[column] += 1
                c[row_of[column]] += 1
            if c[root] > most:
                raise ValueError("the signature matrix has no perfect matching")
            for i in {root, *(row for column in reached for row in users[column])}:
                leading[i] = [k for k, order in signature[i].items() if order + c[i] == d[k]]
            reached.clear()
    return c, d


def leading_pattern(signature: Signature, c: Sequence[int], d: Sequence[int]) -> list[list[int]]:
    """Where the highest derivatives occur in the differentiated rows."""
    return [
        [column for column, order in row.items() if order + c[i] == d[column]]
        for i, row in enumerate(signature)
    ]
