"""Tells a run that is going nowhere from one that is merely slow."""

from modelc.backends.solvers.runs import Ending, Iterate

_WARM_UP = 5
"""So many iterations may spoil a good guess."""
_BETTER = 0.9
"""Of an earlier violation."""
_CHEAPER = 1.0
"""A hundredth of the scaled cost's size."""
_NEARLY_FEASIBLE = 0.1
_RUNAWAY, _MOST_WILD = 1e4, 10
_COST, _OUTGROWN = 100, 30
"""The scaled cost's size, and so many of those."""


class Filter:
    """Progress is a point that no earlier one beats, by a margin, in both violation and cost."""

    def __init__(self, window: int, most: int) -> None:
        """A run may go for `window` iterations without progress, and for `most` in all."""
        self._window, self._most = window, most
        self._violations: list[float] = []
        self._costs: list[float] = []
        self._progressed = self._wild = 0

    def __call__(self, iterate: Iterate) -> Ending | None:
        violation, cost = iterate.violation, iterate.cost
        violations, costs = self._violations[_WARM_UP:], self._costs[_WARM_UP:]
        self._violations.append(violation)
        self._costs.append(cost)
        count, fall = len(self._costs), (self._costs[0] - cost) / _COST
        if (
            count > _WARM_UP
            and fall > _OUTGROWN
            and cost < 0
            and violation < _NEARLY_FEASIBLE * fall
        ):
            return Ending.OUTGROWN
        self._wild = self._wild + 1 if violation > _RUNAWAY * max(self._violations[0], 1) else 0
        earlier = zip(reversed(violations), reversed(costs), strict=True)
        beaten = (violation >= _BETTER * v and cost >= c - _CHEAPER for v, c in earlier)
        moving = costs and abs(cost - costs[-1]) > 1e-6 * abs(cost)
        if (violation < _NEARLY_FEASIBLE and moving) or not any(beaten):
            self._progressed = count
        stalled = count - self._progressed > self._window or self._wild > _MOST_WILD
        return Ending.STALLED if stalled else Ending.SLOW if count > self._most else None
