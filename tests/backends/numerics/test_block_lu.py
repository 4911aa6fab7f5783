"""The solver of matrices with one pattern, against NumPy's."""

import numpy as np
import pytest

from modelc.backends.numerics import block_lu
from modelc.backends.numerics.block_lu import Blocks


@pytest.fixture(params=["compiled", "in Python"])
def without_superlu(request, monkeypatch):
    if request.param == "in Python":
        request.getfixturevalue("kernels_in_python")
    monkeypatch.delattr(block_lu, "_by_superlu")


def solved(matrices, right):
    rows, columns = np.nonzero(np.any(matrices, axis=0))
    return Blocks(matrices.shape[1], rows, columns).solve(matrices[:, rows, columns], right)


def drawn(size, density):
    draw = np.random.default_rng(size)
    pattern = (draw.random((size, size)) < density) | np.eye(size, dtype=bool)[
        draw.permutation(size)
    ]
    matrices = draw.normal(size=(6, size, size)) * pattern * 10 ** draw.uniform(-6, 6, (6, size, 1))
    return matrices, draw.normal(size=(6, size, 2))


@pytest.mark.parametrize(
    ("size", "density"), [(1, 1), (2, 1), (3, 0.5), (12, 1), (20, 0.2), (60, 0.04)]
)
def test_matrices_with_unrelated_values_are_solved(size, density, without_superlu):
    matrices, solution = drawn(size, density)
    assert solved(matrices, matrices @ solution) == pytest.approx(solution, abs=1e-7)


@pytest.mark.parametrize("small", [0, 1e-18])
def test_a_pivot_that_vanishes_in_a_later_matrix_is_replaced(small, without_superlu):
    matrices = np.array([[[1, small], [small, 1]], [[small, 1], [1, small]], [[1, 1], [1, 2.0]]])
    solution = np.array([[[1], [2.0]]] * 3)
    assert solved(matrices, matrices @ solution) == pytest.approx(solution)


def test_entries_at_one_place_are_summed(without_superlu):
    blocks = Blocks(2, np.array([0, 1, 0, 0]), np.array([1, 0, 1, 0]))
    found = blocks.solve(np.array([[1, 4, 2, 1.0]]), np.array([[[7], [4.0]]]))
    assert found.ravel() == pytest.approx([1, 2])


@pytest.mark.parametrize("limit", ["_MOST_UPDATES", "_MOST_FILL", "_LARGEST"])
def test_a_matrix_that_outgrows_its_room_is_solved_all_the_same(
    limit, monkeypatch, kernels_in_python
):
    monkeypatch.setattr(block_lu, limit, 10)
    matrices, solution = drawn(20, 0.2)
    assert solved(matrices, matrices @ solution) == pytest.approx(solution, abs=1e-7)


def test_a_singular_block_gets_the_least_squares_solution():
    matrices, right = (
        np.array([[[1.0, 0], [1, 0]], [[0, 2], [4, 0]]]),
        np.array([[[1.0], [3]], [[2], [2]]]),
    )
    assert solved(matrices, right).ravel() == pytest.approx([2, 0, 0.5, 1])
