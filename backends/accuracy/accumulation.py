"""Errors that add up along the horizon."""

import numpy as np

from modelc.backends.kernels.calling import kernel
from modelc.backends.kernels.records import Reals

_HUGE, _TINY = 1e100, 1e-300


@kernel
def charge(rows: int, elements: int, errors: Reals, signed: int) -> None:
    """Replaces each element's own error in a row by what it is charged with.

    The elements with a typical one or more are charged with the sum, and the others in proportion.
    Errors that are `signed` may cancel in that sum.
    """
    for row in range(rows):
        own = errors[row * elements :]
        running = worst = total = squares = 0.0
        for k in range(elements):
            error = min(max(own[k], -_HUGE), _HUGE) if own[k] == own[k] else 0.0
            own[k] = size = np.fabs(error)
            running += error if signed else size
            worst = max(worst, np.fabs(running))
            total, squares = total + size, squares + size * size
        typical = squares / (total + _TINY) + _TINY
        for k in range(elements):
            share = own[k] / typical
            own[k] = min(share, 1.0) * (1 + 1e-9 * share) * worst
