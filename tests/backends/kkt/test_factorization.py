"""The factorization against NumPy's dense solutions and eigenvalues."""

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import null_space
from solved import solver_of

from modelc.backends.kkt import ordering
from modelc.backends.kkt.ldl import Ldl
from modelc.backends.kkt.native import routines
from modelc.backends.kkt.system import KktSystem

pytestmark = pytest.mark.skipif(routines() is None, reason="this CasADi lacks the routines")


def stage_matrix(seed, stages=12, states=5, convex=True):
    """Of a control problem with one input, and one free parameter in front. Also the variables' count."""
    draw, width = np.random.default_rng(seed), states + 1
    variables = 1 + (stages + 1) * width
    jacobian = np.zeros((stages * states, variables))
    jacobian[:, 0] = draw.normal(size=len(jacobian))
    for k in range(stages):
        rows, first = slice(k * states, (k + 1) * states), 1 + k * width
        jacobian[rows, first : first + width] = draw.normal(size=(states, width)) * (
            draw.random((states, width)) < 0.5
        )
        jacobian[rows, first + width : first + width + states] = np.eye(states)
    hessian = np.diag(draw.uniform(0.1 if convex else -3, 2, variables))
    return np.block(
        [[hessian, jacobian.T], [jacobian, np.zeros(2 * jacobian.shape[:1])]]
    ), variables


def triplets(matrix, seed):
    """Shuffled, in either triangle, and each entry in two parts."""
    draw, lower = np.random.default_rng(seed), sparse.coo_array(np.tril(matrix))
    rows, columns = (np.tile(each, 2).astype(np.int32) for each in lower.coords)
    flipped, order = draw.random(len(rows)) < 0.5, draw.permutation(len(rows))
    rows, columns = np.where(flipped, columns, rows), np.where(flipped, rows, columns)
    return rows[order], columns[order], np.append(0.25 * lower.data, 0.75 * lower.data)[order]


@pytest.fixture(params=["sparse", "swept", "in Python"])
def method(request, monkeypatch):
    if request.param == "swept":
        monkeypatch.setattr(ordering, "_WORTH_SWEEPING", 0)
    if request.param == "in Python":  # where every index is checked
        request.getfixturevalue("kernels_in_python")
    return request.param


@pytest.mark.parametrize("convex", [True, False])
@pytest.mark.parametrize("seed", range(6))
def test_the_inertia_and_the_solution_are_those_of_the_dense_matrix(method, seed, convex):
    matrix, variables = stage_matrix(seed, *[(12, 5), (3, 2), (2, 30)][seed % 3], convex)
    rows, columns, values = triplets(matrix, seed)
    ldl = Ldl(routines(), len(matrix), variables, rows, columns)
    shift = np.where(ldl.order < variables, 1e-3, -1e-3)
    ordered = matrix[np.ix_(ldl.order, ldl.order)]
    for factor in (1, 2):  # the second factorization reuses all arrays
        shifted = factor * ordered + np.diag(shift)
        assert ldl.factorize(factor * values, shift) == (np.linalg.eigvalsh(shifted) < 0).sum()
        right = np.random.default_rng(seed).normal(size=len(matrix))
        assert ldl.solve(right) == pytest.approx(
            np.linalg.solve(shifted, right), rel=1e-6, abs=1e-8
        )
        assert ldl.times(right) == pytest.approx(factor * ordered @ right)


def test_a_sweep_through_time_saves_operations_on_a_long_mesh(saved, monkeypatch):
    """Twelve walls of two layers round one room, which couples them all."""
    text = """optimization M(objectiveIntegrand = (air - 1)^2 + u^2) input Real u;
        Real air(start = 0, fixed = true), T[12, 2](each start = 0, each fixed = true), mean = sum(T[:, 1])/8;
        equation der(air) = u + sum(T[:, 1]) - 8*air;
        for k in 1:12 loop
          der(T[k, 1]) = air + T[k, 2] + mean^2 - 3*T[k, 1]; der(T[k, 2]) = T[k, 1] - 2*T[k, 2];
        end for; end M;"""
    nlp = solver_of(saved, text, 60).transcription.collocation.nlp
    variables, size = nlp.counts["variables"], nlp.counts["variables"] + nlp.counts["constraints"]
    curved = nlp.derivatives["hess_lag"].sparsity_out(0).get_triplet()
    entries = np.hstack([(variables + nlp.jacobian_rows, nlp.jacobian_columns), curved]).astype(
        np.int32
    )
    operations = []
    for least in (np.inf, 0):
        monkeypatch.setattr(ordering, "_WORTH_SWEEPING", least)
        tree = ordering.elimination_tree(routines(), ordering.graph_of(size, *entries), variables)
        assert sorted(tree.order) == list(range(size))
        operations.append(tree.operations)
    assert operations[1] < 0.9 * operations[0], operations


def system_of(matrix, variables):
    rows, columns, values = triplets(matrix, 0)
    system = KktSystem(routines(), len(matrix) - variables)
    system.analyse(len(matrix), (rows + 1).astype(np.intc), (columns + 1).astype(np.intc))
    return system, values


@pytest.mark.parametrize("curvature", [1, 1e-7])
def test_the_shifts_leave_no_trace_in_a_solution(curvature):
    """Where the curvature is below the first shift, that has to shrink."""
    matrix, variables = stage_matrix(1)
    matrix[:variables, :variables] *= curvature
    exact = np.random.default_rng(0).normal(size=len(matrix))
    tangents = null_space(matrix[variables:, :variables])  # as near an optimum
    exact[:variables] = tangents @ exact[: tangents.shape[1]]
    exact[variables:] *= curvature
    system, values = system_of(matrix, variables)
    for _ in range(4):
        assert system.factorize(values) == len(matrix) - variables
        vector = matrix @ exact
        system.solve(vector)
    assert vector == pytest.approx(exact, abs=1e-7 if curvature == 1 else 0.02)
    assert system.failures == 0


def test_a_matrix_without_a_value_and_a_wrong_solution_are_doubted():
    matrix, variables = stage_matrix(2)
    system, values = system_of(matrix, variables)
    assert system.factorize(values * np.nan) is None
    assert system.failures == 1
    system.factorize(values)
    system._ldl.factor.panels[:] *= 1.5
    system.solve(np.ones(len(matrix)))
    assert system.failures == 2


@pytest.mark.parametrize("strict", [False, True])
def test_a_wrong_step_behind_large_multipliers_is_doubted_only_when_strict(strict):
    matrix, variables = stage_matrix(1)
    matrix[:variables, :variables] *= 1e-9
    exact = np.random.default_rng(0).normal(size=len(matrix))
    tangents = null_space(matrix[variables:, :variables])
    exact[:variables] = 100 * tangents @ exact[: tangents.shape[1]] + 1e-8
    system, values = system_of(matrix, variables)
    system.strict = strict
    system.factorize(values)
    system.solve(vector := matrix @ exact)
    assert abs(vector - exact).max() > 10
    assert system.failures == strict


def test_a_system_without_constraints():
    matrix = np.array([[2.0, 1.0], [1.0, 3.0]])
    system, values = system_of(matrix, 2)
    assert system.factorize(values) == 0
    system.solve(vector := np.array([4.0, 7.0]))
    assert (vector, system.failures) == (pytest.approx([1, 2], rel=1e-9), 0)


@pytest.mark.parametrize("seed", range(40))
def test_any_pattern_is_factorized(seed):
    """From unconnected rows to a dense matrix that is wider than a front."""
    draw = np.random.default_rng(seed)
    size = int(draw.integers(1, 130))
    half = draw.normal(size=(size, size)) * (draw.random((size, size)) < draw.random() ** 4)
    signs = draw.choice([-1, 1], size)
    matrix = half + half.T + np.diag(6 * size * signs)
    rows, columns, values = triplets(matrix, seed)
    ldl, right = Ldl(routines(), size, size, rows, columns), draw.normal(size=size)
    assert ldl.factorize(values, np.zeros(size)) == (signs < 0).sum()
    found = ldl.solve(right[ldl.order])[ldl.places]
    assert found == pytest.approx(np.linalg.solve(matrix, right), rel=1e-9, abs=1e-14)
