"""Maximum matchings that prefer some rows and edges to others."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from modelc.passes.graph.dulmage_mendelsohn import decompose
from modelc.passes.graph.matching import UNMATCHED, Pattern, augment, maximum_matching, to_sparse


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


def cheapest_full_matching(costs: Sequence[Mapping[int, int]], columns: int) -> list[int]:
    """The cheapest matching that covers the smaller side, which some matching must do.

    Costs are whole numbers, at least zero.
    """
    matrix = to_sparse([list(row) for row in costs], columns)
    # SciPy takes a zero for a missing edge.
    matrix.data = np.array([1.0 + cost for row in costs for cost in row.values()])
    column_of = np.full(len(costs), UNMATCHED)
    matched_rows, matched_columns = min_weight_full_bipartite_matching(matrix)
    column_of[matched_rows] = matched_columns
    return [int(column) for column in column_of]


def cheapest_choice_of_rows(costs: Sequence[Mapping[int, int]], columns: int) -> list[int]:
    """A maximum matching that is cheapest in the over-determined part, where rows are to spare."""
    rows = [list(row) for row in costs]
    column_of = maximum_matching(rows, columns)
    over = decompose(rows, columns, column_of).overdetermined
    if over.columns:
        place = {column: k for k, column in enumerate(over.columns)}
        part = [{place[column]: cost for column, cost in costs[row].items()} for row in over.rows]
        for row, k in zip(over.rows, cheapest_full_matching(part, len(place)), strict=True):
            column_of[row] = UNMATCHED if k == UNMATCHED else over.columns[k]
    return column_of
