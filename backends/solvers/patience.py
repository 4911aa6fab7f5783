"""Tells a run that is going nowhere from one that is merely slow."""

import numpy as np

_WARM_UP = 5
"""So many iterations may spoil a good guess."""
_BETTER = 0.9
"""Of an earlier violation."""
_CHEAPER = 1.0
"""A hundredth of the scaled cost's size."""
_NEARLY_FEASIBLE = 0.1
_RUNAWAY = 1e4
_PLUNGE = 1e6
_MOST_WILD = 10


class Patience:
    """Progress is a point that no earlier one beats, by a margin, in both violation and cost."""

    def __init__(self, window: int, most: int) -> None:
        """It lasts for `window` iterations without progress, and for `most` in all."""
        self._window, self._most = window, most
        self.plunged = False
        self._violations: list[float] = []
        self._costs: list[float] = []
        self._progressed = self._wild = 0

    def is_spent(self, violation: float, cost: float) -> bool:
        """Told the sum of the scaled violations and the scaled cost, once for each iteration."""
        violations, costs = np.array(self._violations[_WARM_UP:]), np.array(self._costs[_WARM_UP:])
        self._violations.append(violation)
        self._costs.append(cost)
        count = len(self._costs)
        self._wild = self._wild + 1 if violation > _RUNAWAY * max(self._violations[0], 1) else 0
        fall = self._costs[0] - cost
        self.plunged = (
            count > _WARM_UP and fall > _PLUNGE and violation < _NEARLY_FEASIBLE * fall / _PLUNGE
        )
        beaten = (violation >= _BETTER * violations) & (cost >= costs - _CHEAPER)
        moving = len(costs) and abs(cost - costs[-1]) > 1e-6 * abs(cost)
        if not beaten.any() or (violation < _NEARLY_FEASIBLE and moving):
            self._progressed = count
        return (
            count - self._progressed > self._window
            or self.plunged
            or self._wild > _MOST_WILD
            or count > self._most
        )
