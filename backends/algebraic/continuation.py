"""Follows a solution while a share goes from 0 to 1."""

from collections.abc import Callable

from modelc.backends.algebraic.initialization import InitialPoint
from modelc.ir.evaluate import Values

_LONGEST_STEP, _SHORTEST_STEP = 1 / 8, 1e-6
_MOST_STEPS = 300


def continued(solve: Callable[[float, Values | None], InitialPoint]) -> tuple[float, Values | None]:
    """The greatest share that was reached, and the solution there.

    `solve` takes a share, and the solution to start from, which is None for the first.
    """
    share, step, point = 0.0, _LONGEST_STEP, solve(0.0, None)
    if point.faults:
        return share, None
    for _ in range(_MOST_STEPS):
        if share == 1 or step < _SHORTEST_STEP:
            break
        trial = solve(further := min(share + step, 1.0), point.values)
        if trial.faults:
            step = (further - share) / 4
        else:
            share, step, point = further, min(2 * step, _LONGEST_STEP), trial
    return share, point.values
