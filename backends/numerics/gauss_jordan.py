"""Elimination that skips the zeros, as a kernel for many matrices with one sparse pattern."""

import numpy as np

from modelc.backends.kernels.calling import kernel
from modelc.backends.kernels.records import Longs, Reals


def _reduce(size: int, width: int, matrix: Reals, used: Longs, result: Reals) -> None:
    """Makes the square on the left diagonal. The `result` is its determinant's sign and log."""
    result[0] = 1.0
    result[1] = 0.0
    for k in range(size):
        best = k
        for row in range(k + 1, size):
            if np.fabs(matrix[row * width + k]) > np.fabs(matrix[best * width + k]):
                best = row
        pivot = matrix[best * width + k]
        if pivot == 0:
            result[0] = 0.0
            break
        result[1] += np.log(np.fabs(pivot))
        if pivot < 0:
            result[0] = 0.0 - result[0]
        if best != k:
            result[0] = 0.0 - result[0]
        count = 0
        for column in range(k + 1, width):
            entry = matrix[best * width + column] / pivot
            matrix[best * width + column] = matrix[k * width + column]
            matrix[k * width + column] = entry
            if entry != 0:
                used[count] = column
                count += 1
        matrix[best * width + k] = matrix[k * width + k]
        matrix[k * width + k] = 0.0
        for row in range(size):
            factor = matrix[row * width + k]
            if factor != 0:
                for j in range(count):
                    matrix[row * width + used[j]] -= factor * matrix[k * width + used[j]]


@kernel
def reduce_all(
    sizes: Longs, places: Longs, entries: Reals, matrix: Reals, used: Longs, found: Reals
) -> None:
    """For each point: the sign, the logarithm, and what has become of the other columns."""
    count = sizes[1]
    size = sizes[2]
    width = sizes[3]
    for point in range(sizes[0]):
        for k in range(size * width):
            matrix[k] = 0.0
        for k in range(count):
            matrix[places[k]] = entries[point * count + k]
        own = found[point * (2 + size * (width - size)) :]
        _reduce(size, width, matrix, used, own)
        for row in range(size):
            for k in range(width - size):
                own[2 + row * (width - size) + k] = matrix[row * width + size + k]
