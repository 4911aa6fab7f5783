"""Errors that add up along the horizon, against sums worked by hand."""

import numpy as np
import pytest

from modelc.backends.accuracy.accumulation import charge


@pytest.mark.parametrize("charged", [charge, charge.python])
@pytest.mark.parametrize(("signed", "worst"), [(1, 2), (0, 5)])
def test_typical_errors_are_charged_with_the_largest_sum(charged, signed, worst):
    """The typical size is (4 + 4 + 1) / (2 + 2 + 1). What has no value says nothing."""
    errors = np.array([[2, -2, np.nan, 1], [0, 0, 0, 0]])
    charged(2, 4, errors.ravel(), signed)
    assert errors == pytest.approx(worst * np.array([[1, 1, 0, 5 / 9], [0, 0, 0, 0]]))
