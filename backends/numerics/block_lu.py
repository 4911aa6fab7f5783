"""SuperLU, as it suits the matrices of many small blocks."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_array, eye_array
from scipy.sparse.linalg import splu

from modelc.ir.evaluate import Array


def block_lu(matrix: csc_array) -> Any:
    """Wide panels and relaxed supernodes, which are the default, only cost time here."""
    return splu(matrix, panel_size=1, relax=1)


def solve_blocks(
    parts: list[tuple[Array, NDArray[np.int64], NDArray[np.int64]]], right: Array
) -> Array:
    """The parts hold entries, rows and columns; the right sides have a block on each first index.

    Where the matrix is singular, it is the least-squares solution.
    """
    size = right.shape[0] * right.shape[1]
    if not size:
        return right
    entries, rows, columns = (np.concatenate(each, axis=None) for each in zip(*parts, strict=True))
    sums = np.bincount(rows, np.abs(entries), size)
    sums[sums == 0] = 1
    matrix = csc_array((entries / sums[rows], (rows, columns)), (size, size))
    flat = right.reshape(size, -1) / sums[:, None]
    try:
        found = block_lu(matrix).solve(flat)
    except RuntimeError:
        found = block_lu(csc_array(matrix.T @ matrix + 1e-14 * eye_array(size))).solve(
            matrix.T @ flat
        )
    return np.asarray(found).reshape(right.shape)
