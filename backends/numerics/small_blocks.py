"""Gaussian elimination with row pivoting, as a kernel for many small dense matrices."""

import numpy as np

from modelc.backends.kernels.calling import kernel
from modelc.backends.kernels.records import Longs, Reals


def _eliminate(size: int, stride: int, matrix: Reals, sides: int, right: Reals) -> int:
    """Leaves an upper triangle. The result is 0 if a column has no pivot."""
    for k in range(size):
        best = k
        for row in range(k + 1, size):
            if np.fabs(matrix[row * stride + k]) > np.fabs(matrix[best * stride + k]):
                best = row
        pivot = matrix[best * stride + k]
        if pivot == 0:
            return 0
        if best != k:
            _swap(size, matrix[k * stride :], matrix[best * stride :])
            _swap(sides, right[k * sides :], right[best * sides :])
        for row in range(k + 1, size):
            if matrix[row * stride + k] != 0:
                factor = matrix[row * stride + k] / pivot
                _subtract(size - k, factor, matrix[k * stride + k :], matrix[row * stride + k :])
                _subtract(sides, factor, right[k * sides :], right[row * sides :])
    return 1


def _swap(count: int, one: Reals, other: Reals) -> None:
    for k in range(count):
        kept = one[k]
        one[k] = other[k]
        other[k] = kept


def _subtract(count: int, factor: float, source: Reals, target: Reals) -> None:
    for k in range(0, count - 3, 4):
        target[k : k + 4] -= factor * source[k : k + 4]
    for k in range(count & -4, count):
        target[k] -= factor * source[k]


def _substitute(size: int, stride: int, matrix: Reals, sides: int, right: Reals) -> None:
    for back in range(size):
        row = size - 1 - back
        for k in range(row + 1, size):
            if matrix[row * stride + k] != 0:
                _subtract(sides, matrix[row * stride + k], right[k * sides :], right[row * sides :])
        for k in range(sides):
            right[row * sides + k] /= matrix[row * stride + row]


@kernel
def solve(
    count: int,
    entries: Reals,
    rows: Longs,
    columns: Longs,
    firsts: Longs,
    blocks: int,
    sizes: Longs,
    stride: int,
    matrices: Reals,
    sides: int,
    right: Reals,
) -> int:
    """The solution replaces `right`. The result is 0 if a block is singular.

    `firsts` has the first column of each row's block. `matrices` starts as zeros, `stride` a row.
    """
    for k in range(count):
        matrices[rows[k] * stride + columns[k] - firsts[rows[k]]] += entries[k]
    first = 0
    for block in range(blocks):
        matrix, side = matrices[first * stride :], right[first * sides :]
        _equilibrate(sizes[block], stride, matrix, sides, side)
        if _eliminate(sizes[block], stride, matrix, sides, side) == 0:
            return 0
        _substitute(sizes[block], stride, matrix, sides, side)
        first += sizes[block]
    return 1


def _equilibrate(size: int, stride: int, matrix: Reals, sides: int, right: Reals) -> None:
    for row in range(size):
        own, side, total = matrix[row * stride :], right[row * sides :], 0.0
        for k in range(size):
            total += np.fabs(own[k])
        if total > 0:
            for k in range(size):
                own[k] /= total
            for k in range(sides):
                side[k] /= total
