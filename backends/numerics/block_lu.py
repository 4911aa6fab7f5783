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
    sizes = right.shape[1] * (np.ones(len(right), np.int64) if counts is None else counts)
    if (stride := int(sizes.max())) <= _LARGEST_DENSE:
        found, room = np.array(right, float, order="C"), np.zeros(size * stride)
        given = len(entries), entries, rows, columns, (sizes.cumsum() - sizes).repeat(sizes)
        if small_blocks.solve(
            *given, len(sizes), sizes, stride, room, right.shape[2], found.ravel()
        ):
            return found
    sums = np.bincount(rows, np.abs(entries), size)
    sums[sums == 0] = 1
    matrix = csc_array((entries / sums[rows], (rows, columns)), (size, size))
    flat = right.reshape(size, -1) / sums[:, None]
    try:
        solution = block_lu(matrix).solve(flat)
    except RuntimeError:
        normal = csc_array(matrix.T @ matrix + 1e-14 * eye_array(size))
        solution = block_lu(normal).solve(matrix.T @ flat)
    return np.asarray(solution).reshape(right.shape)
