"""Solves with matrices of many small blocks."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_array, eye_array

from modelc.backends.numerics import small_blocks
from modelc.ir.evaluate import Array

Indices = NDArray[np.int64]
_LARGEST_DENSE = 120


def block_lu(matrix: csc_array) -> Any:
    """SuperLU's wide panels and relaxed supernodes, which are its default, only cost time here."""
    from scipy.sparse.linalg import splu  # late: it is slow to import, and small models need none

    return splu(matrix, panel_size=1, relax=1)


def solve_blocks(
    parts: list[tuple[Array, Indices, Indices]], right: Array, counts: Indices | None = None
) -> Array:
    """The parts hold entries, rows and columns; the right sides have a block on each first index.

    The matrix couples only so many blocks in a row as each of the `counts` says, or none.
    Where it is singular, this is the least-squares solution.
    """
    size = right.shape[0] * right.shape[1]
    if not size:
        return right
    entries, rows, columns = (np.concatenate(each, axis=None) for each in zip(*parts, strict=True))
    sums = np.bincount(rows, np.abs(entries), size)
    sums[sums == 0] = 1
    entries, flat = entries / sums[rows], right.reshape(size, -1) / sums[:, None]
    sizes = right.shape[1] * (np.ones(len(right), np.int64) if counts is None else counts)
    if (most := int(sizes.max())) <= _LARGEST_DENSE and len(entries):
        firsts, found = (sizes.cumsum() - sizes).repeat(sizes), np.array(flat, order="C")
        matrices: Any = np.bincount(rows * most + columns - firsts[rows], entries, size * most)
        if small_blocks.solve(len(sizes), sizes, most, matrices, flat.shape[1], found.ravel()):
            return found.reshape(right.shape)
    matrix = csc_array((entries, (rows, columns)), (size, size))
    try:
        solution = block_lu(matrix).solve(flat)
    except RuntimeError:
        normal = csc_array(matrix.T @ matrix + 1e-14 * eye_array(size))
        solution = block_lu(normal).solve(matrix.T @ flat)
    return np.asarray(solution).reshape(right.shape)
