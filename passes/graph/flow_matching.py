"""Maximum matching by Dinic's maximum flow, which takes polynomial time on every graph.

SciPy's Hopcroft-Karp search revisits dead ends, and so takes exponential time on some chains
(https://github.com/scipy/scipy/issues/26147).
"""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_flow

from modelc.passes.graph.matching import UNMATCHED, Pattern, to_sparse


def maximum_matching(rows: Pattern, columns: int) -> list[int]:
    """The column of each row, or UNMATCHED. Only the size of the matching is unique."""
    count = len(rows)
    if not count or not columns:
        return [UNMATCHED] * count
    edges = to_sparse(rows, columns)
    source, sink = count + columns, count + columns + 1
    heads = np.concatenate([edges.indices + count, np.full(columns, sink), np.arange(count)])
    starts = np.concatenate([edges.indptr, edges.nnz + 1 + np.arange(columns), [len(heads)] * 2])
    arrays = np.ones(len(heads), np.int32), heads.astype(np.int32), starts.astype(np.int32)
    flow = maximum_flow(csr_array(arrays, shape=(sink + 1, sink + 1)), source, sink).flow
    used = np.flatnonzero(flow.data[: flow.indptr[count]] > 0)
    column_of = np.full(count, UNMATCHED)
    column_of[np.searchsorted(flow.indptr, used, "right") - 1] = flow.indices[used] - count
    matching: list[int] = column_of.tolist()
    return matching
