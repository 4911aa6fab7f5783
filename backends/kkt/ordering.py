"""Chooses the order of elimination: by minimum degree, with a sweep through time on top."""

import numpy as np
from scipy.sparse import csc_array

from modelc.backends.kkt.binding import Routines
from modelc.backends.kkt.qdldl import Indices, Pattern, Tree, addresses

_WORTH_SWEEPING = 1e7
"""Operations in a factorization."""
_SWEPT_SHARES = 0.12, 0.2, 0.25, 0.3
_HOPELESS = 2.0
_AMD_INFO, _AMD_NMULTSUBS_LU = 20, 12
_DENSE = 200
"""So many more entries than usual are those of a free parameter."""


def elimination_order(
    native: Routines, size: int, variables: int, rows: Indices, columns: Indices
) -> Indices:
    """The first rows are the `variables`, which follow each other in time.

    Minimum degree joins elements in pairs, so each front carries two boundaries. On a long mesh it
    is cheaper to let it clear the elements' insides only, and to take the rest from start to end.
    """
    order, most_operations = _minimum_degree(native, size, rows, columns)
    if most_operations < _WORTH_SWEEPING:
        return order
    tree = _tree(native, order, rows, columns)
    best, least = order, tree.operations
    times = _times(size, variables, rows, columns)
    for share in _SWEPT_SHARES:
        top = tree.with_ancestors(tree.counts >= np.quantile(tree.counts, 1 - share))
        swept = order[top][np.argsort(times[order[top]], kind="stable")]
        candidate = np.append(order[~top], swept)
        operations = _tree(native, candidate, rows, columns).operations
        if operations > _HOPELESS * least:
            break
        if operations < least:
            best, least = candidate, operations
    return best


def _minimum_degree(
    native: Routines, size: int, rows: Indices, columns: Indices
) -> tuple[Indices, float]:
    """With a bound on its operations. AMD puts dense rows last: those of the free parameters."""
    order, info = np.empty(size, np.int64), np.empty(_AMD_INFO)
    pattern = _pattern(size, rows, columns)
    if native.amd(size, *addresses(*pattern, order), None, *addresses(info)) < 0:
        raise MemoryError(f"a matrix of {len(pattern.rows):,} entries could not be ordered")
    return order, float(info[_AMD_NMULTSUBS_LU])


def _pattern(size: int, rows: Indices, columns: Indices) -> Pattern:
    matrix = csc_array((np.ones(len(rows), bool), (rows, columns)), (size, size))
    return Pattern(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64))


def _tree(native: Routines, order: Indices, rows: Indices, columns: Indices) -> Tree:
    place, each = np.empty_like(order), np.arange(len(order))
    place[order] = each
    rows, columns = np.append(place[rows], each), np.append(place[columns], each)
    return Tree.of(
        native, _pattern(len(order), np.minimum(rows, columns), np.maximum(rows, columns))
    )


def _times(size: int, variables: int, rows: Indices, columns: Indices) -> Indices:
    """A constraint stands with its first variable, and a free parameter at the end."""
    entries = np.bincount(np.append(rows, columns), minlength=size)
    dense = entries > 10 * np.median(entries) + _DENSE
    low, high = np.minimum(rows, columns), np.maximum(rows, columns)
    slopes = (high >= variables) & (low < variables) & ~dense[low]
    times = np.arange(size)
    np.minimum.at(times, high[slopes], low[slopes])
    return np.where(dense, size, times)
