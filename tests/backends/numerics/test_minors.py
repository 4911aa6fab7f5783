"""The sparse kernel against LAPACK and against the sum of all squared minors."""

from itertools import combinations

import numpy as np
import pytest

from modelc.backends.numerics.minors import minors
from modelc.passes.index_reduction.determinant import dense_minors


@pytest.mark.parametrize("method", [minors, dense_minors])
@pytest.mark.parametrize("shape", [(1, 1), (1, 3), (6, 6), (6, 9)])
def test_the_leading_minor_and_its_share(method, shape):
    random, (size, width) = np.random.default_rng(1), shape
    pattern = random.random(shape) < 0.3
    pattern[np.arange(size), np.roll(np.arange(size), 1)] = True
    matrices = random.standard_normal((20, *shape)) * pattern
    matrices[0, :, 0] = 0
    signs, logs, shares = method(shape, np.flatnonzero(pattern), matrices[:, pattern])
    every = np.array([np.linalg.det(matrices[1:, :, c]) for c in combinations(range(width), size)])
    assert (signs[0], logs[0], shares[0]) == (0, -np.inf, -np.inf)
    assert signs[1:] * np.exp(logs[1:]) == pytest.approx(every[0])
    assert np.exp(shares[1:]) == pytest.approx(np.abs(every[0]) / np.linalg.norm(every, axis=0))
