"""Maximum matchings that prefer some rows and edges to others."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from modelc.passes.graph.matching.dulmage_mendelsohn import decompose
from modelc.passes.graph.matching.maximum import (
    UNMATCHED,
    Pattern,
    augment,
    maximum_matching,
    to_sparse,
)


def ordered_matching(
    rows: Pattern, row_degrees: Sequence[int], column_degrees: Sequence[int]
) -> list[int]:
    """The maximum matching of the enhanced Extended Direct Method.

    Rows, and each row's columns, are sorted by rising degree; a cheap assignment in that order
    is then completed by augmenting paths. With equal degrees it is the plain Direct Method.
    """
    rows = [sorted(row, key=lambda column: (column_degrees[column], column)) for row in rows]
    order = sorted(range(len(rows)), key=row_degrees.__getitem__)
    column_of, row_of = [UNMATCHED] * len(rows), [UNMATCHED] * len(column_degrees)
    for row in order:
        for column in rows[row]:
            if row_of[column] == UNMATCHED:
                column_of[row], row_of[column] = column, row
                break
    missing = column_of.count(UNMATCHED) - maximum_matching(rows, len(row_of)).count(UNMATCHED)
    for row in order:
        if missing and column_of[row] == UNMATCHED:
            missing -= augment(rows, row, column_of, row_of)
    return column_of


def cheapest_choice_of_rows(costs: Sequence[Mapping[int, int]], columns: int) -> list[int]:
    """A maximum matching that is cheapest in the over-determined part, where rows are to spare.

    Costs are whole numbers, at least zero.
    """
    rows = [list(row) for row in costs]
    column_of = maximum_matching(rows, columns)
    over = decompose(rows, columns, column_of).overdetermined
    if not over.columns:
        return column_of
    # With a matching on the diagonal, SciPy's slow test that there is one ends at once.
    order = sorted(over.rows, key=lambda row: column_of[row] == UNMATCHED)
    diagonal = [column_of[row] for row in order[: len(over.columns)]]
    place = {column: k for k, column in enumerate(diagonal)}
    matrix = to_sparse([[place[column] for column in rows[row]] for row in order], len(place))
    # SciPy takes a zero for a missing edge.
    matrix.data = np.array([1.0 + cost for row in order for cost in costs[row].values()])
    matrix.sort_indices()
    for row in order:
        column_of[row] = UNMATCHED
    for row, k in zip(*min_weight_full_bipartite_matching(matrix), strict=True):
        column_of[order[row]] = diagonal[k]
    return column_of
