"""The solver of small blocks, against NumPy's."""

import numpy as np
import pytest
from scipy.linalg import block_diag

from modelc.backends.numerics.block_lu import solve_blocks


def solved(matrix, right, width, counts):
    rows, columns = np.nonzero(matrix)
    sides = right.reshape(-1, width, right.shape[1])
    found = solve_blocks([(matrix[rows, columns], rows, columns)], sides, np.array(counts))
    return found.reshape(right.shape)


@pytest.mark.parametrize("width", [1, 3, 20, 40])
@pytest.mark.parametrize("in_python", [False, True])
def test_blocks_of_unequal_sizes_are_solved(width, in_python, request):
    if in_python:
        request.getfixturevalue("kernels_in_python")
    draw, counts = np.random.default_rng(width), [2, 4, 2, 3]
    blocks = [draw.normal(size=(n * width, n * width)) for n in counts]
    matrix = block_diag(*(each - np.diag(np.diag(each)) for each in blocks))
    right = draw.normal(size=(len(matrix), 2))
    assert solved(matrix, right, width, counts) == pytest.approx(np.linalg.solve(matrix, right))


def test_a_singular_block_gets_the_least_squares_solution():
    matrix, right = block_diag([[1.0, 0], [1, 0]], [[0, 2.0], [4, 0]]), np.array([[1.0, 3, 2, 2]]).T
    assert solved(matrix, right, 2, [1, 1]).ravel() == pytest.approx([2, 0, 0.5, 1])
