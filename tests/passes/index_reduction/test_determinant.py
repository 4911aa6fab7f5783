import numpy as np
import pytest

from modelc.ir.build import ONE, TWO, const, symbol
from modelc.passes.index_reduction.determinant import Determinant


@pytest.mark.parametrize("seed", range(20))
def test_it_is_the_dense_determinant_up_to_a_constant(seed):
    draw = np.random.default_rng(seed)
    rows, columns = draw.permutation(9)[:7], draw.permutation(11)[:7]
    pattern = draw.random((9, 11)) < 0.2
    pattern[rows, draw.permutation(columns)] = True
    matrices = draw.normal(size=(6, 9, 11)) * pattern
    entries, values = {}, {}
    for row, column in zip(*np.nonzero(pattern), strict=True):
        if draw.random() < 0.4:
            matrices[:, row, column] = matrices[0, row, column]
            entries[row, column] = const(matrices[0, row, column])
        else:
            entries[row, column] = symbol(f"a{row}_{column}")
            values[entries[row, column]] = matrices[:, row, column]
    signs, logs = Determinant(entries, rows, columns)(values, 6)
    expected, found = np.linalg.det(matrices[:, rows][:, :, columns]), signs * np.exp(logs)
    assert found / found[0] == pytest.approx(expected / expected[0])


def test_a_symbol_off_the_diagonal_blocks_leaves_it_constant():
    x = symbol("x")
    triangle = {(0, 0): ONE, (1, 0): x, (1, 1): TWO}
    assert not Determinant(triangle, [0, 1], [0, 1]).blocks
    full = Determinant(triangle | {(0, 1): ONE}, [0, 1], [0, 1])  # 2 - x
    assert full.stays_above(0.4, {x: np.array([0.0, 1.0])}, 2)
    assert not full.stays_above(0.6, {x: np.array([0.0, 1.0])}, 2)
    assert not full.stays_above(0.1, {x: np.array([1.0, 3.0])}, 2)
