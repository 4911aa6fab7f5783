"""Watches the pivots of a choice of states, and makes a new choice when they degrade."""

from functools import partial

import numpy as np

from modelc.backends.numerics.minors import minors
from modelc.ir.evaluate import Values
from modelc.passes.index_reduction.dummy_derivatives import Selection, StateChooser

_DEGRADED = 0.25
"""States are chosen again when a pivot has shrunk to this share of its best value."""


class StateWatch:
    def __init__(self, chooser: StateChooser, start: Values) -> None:
        self._chooser, self._pivots = chooser, partial(chooser.pivots, minors=minors)
        self._treacherous: set[Selection] = set()
        self._used: dict[Selection, None] = {}
        self.take(chooser.choose(start), start)

    def take(self, selection: Selection, point: Values) -> None:
        self.selection, self._used[selection] = selection, None
        self._best = self._pivots(selection, point, 1)

    def judge(self, values: Values, points: int) -> tuple[int, bool]:
        """How many of the points to accept, and whether to choose states again at the last."""
        pivots = self._pivots(self.selection, values, points)
        best = np.maximum.accumulate(np.maximum(self._best.logs, pivots.logs), axis=2)
        margins = pivots.margins(self._best.signs, best).min(axis=0)
        good = points
        if degraded := bool((margins < _DEGRADED).any()):
            last = int(np.argmax(margins < _DEGRADED))
            good = last + int(margins[last] > _DEGRADED**2)
        if good:
            self._best = self._best._replace(logs=best[:, :, good - 1 : good])
        return good, degraded

    def better(self, point: Values) -> Selection:
        """The modeller's preference if it is good now, else the best conditioned choice."""

        def quality(choice: Selection) -> float:
            return float(self._pivots(choice, point, 1).logs[1].sum())

        preferred, best = (self._chooser.choose(point, flag) for flag in (True, False))
        good_enough = max(quality(self.selection) + 1, quality(best) - 1)
        choice = preferred if quality(preferred) > good_enough else best
        return self.selection if choice in self._treacherous else choice

    def escape(self, point: Values) -> Selection | None:
        """For states that turn singular without warning, as at a kink: any that are not."""
        for choice in self._used:
            untried = choice != self.selection and choice not in self._treacherous
            if untried and self._pivots(choice, point, 1).signs.all():
                self._treacherous.add(self.selection)
                return choice
        return None
