import numpy as np
import pytest
import scipy.linalg

from modelc.backends.roots.linear import Matrices, condition
from modelc.backends.roots.sampling import farthest_points, latin_hypercube, least_influential
from modelc.backends.roots.stability import Dynamics, finite_eigenvalues
from modelc.ir.build import ZERO, const, mul, symbol, total
from modelc.ir.model import Equation, Model, Variable


def pattern(shape, size, rng):
    filled = abs(np.subtract.outer(range(size), range(size))) <= 2
    if shape == "arrow":
        filled[0] = filled[:, 0] = True
    filled = filled[rng.permutation(size)][:, rng.permutation(size)]
    return Matrices(*np.nonzero(filled), (size, size))


@pytest.mark.parametrize(("shape", "size"), [("band", 8), ("band", 90), ("arrow", 150)])
def test_batched_solves_agree_with_numpy(shape, size):
    rng = np.random.default_rng(size)
    matrices = pattern(shape, size, rng)
    entries, right = rng.normal(size=(3, len(matrices.rows))), rng.normal(size=(3, size))
    entries[1, matrices.rows == 2] = 0
    dense = matrices.dense(entries)
    solved = matrices.solve(entries, right)
    damped = matrices.solve_damped(entries, right, np.full(3, 0.25))
    assert np.isnan(solved[1]).all()
    for k in (0, 2):
        assert solved[k] == pytest.approx(np.linalg.solve(dense[k], right[k]))
        exact = np.linalg.cond(dense[k], 1)
        assert exact / 5 < condition(matrices.sparse(entries[k])) < exact * 1.001
    stacked = np.vstack([dense[1], 0.5 * np.eye(size)]), np.r_[right[1], np.zeros(size)]
    assert damped[1] == pytest.approx(np.linalg.lstsq(*stacked, rcond=None)[0])


def test_a_latin_hypercube_fills_every_slice():
    slices = np.sort((latin_hypercube(20, 3, np.random.default_rng(0)) * 20).astype(int), axis=0)
    assert (slices == np.arange(20)[:, None]).all()


def test_farthest_points_spread_out_and_never_repeat():
    points = np.array([[0.0], [0.1], [1.0], [0.45], [1.0]])
    assert farthest_points(points, 3, [0]) == [0, 2, 3]
    assert farthest_points(points, 9, [0]) == [0, 2, 3, 1]


def test_the_least_influential_columns_are_lapacks_last_pivots():
    matrices = np.random.default_rng(0).normal(size=(30, 3, 5))
    for matrix, last in zip(matrices, least_influential(matrices, 2), strict=True):
        assert set(np.flatnonzero(last)) == set(scipy.linalg.qr(matrix, pivoting=True)[2][3:])


@pytest.mark.parametrize("index", [1, 2, 3, 5])
@pytest.mark.parametrize("seed", range(5))
def test_a_mixed_up_pencil_keeps_only_its_finite_eigenvalues(index, seed):
    rng = np.random.default_rng(seed)
    rates = [-50.0, -2.0, -0.01]
    a = scipy.linalg.block_diag(np.diag(rates), np.eye(index))
    e = scipy.linalg.block_diag(np.eye(3), np.eye(index, k=1))
    left, right = (np.linalg.qr(rng.normal(size=a.shape))[0] for _ in range(2))
    left *= 10.0 ** rng.integers(-4, 4, (len(a), 1))
    found = finite_eigenvalues(left @ a @ right, left @ e @ right)
    assert np.sort(found) == pytest.approx(rates)


def test_a_singular_pencil_has_no_eigenvalues():
    assert finite_eigenvalues(np.array([[1.0, 1], [2, 2]]), np.array([[1.0, 1], [2, 2]])) is None


def test_second_derivatives_count_as_states():
    left = total(mul(const(c), symbol("x", order)) for order, c in enumerate((2, 3, 1)))
    model = Model("M", {"x": Variable("x", "unknown")}, (Equation(left, ZERO),))
    verdict, eigenvalues = Dynamics(model).stability(np.zeros(1), np.ones(1))
    assert (verdict, eigenvalues) == ("stable", pytest.approx([-1, -2]))
