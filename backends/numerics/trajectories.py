"""Named signals over time: what results, guesses and recorded data have in common."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from modelc.ir.evaluate import Array


@dataclass(frozen=True, eq=False)
class Trajectories:
    """`time` never decreases; a repeated time marks a jump."""

    time: Array
    signals: Mapping[str, Array]
    parameters: Mapping[str, float] = field(default_factory=dict)

    def sample(self, name: str, times: Array, side: Literal["left", "right"] = "right") -> Array:
        """Interpolate linearly, holding the first and last rows. `side` decides at a jump."""
        values = self.signals[name]
        after = np.searchsorted(self.time, times, side)
        left, right = np.maximum(after - 1, 0), np.minimum(after, len(self.time) - 1)
        width = self.time[right] - self.time[left]
        share = np.divide(times - self.time[left], width, np.zeros(len(times)), where=width > 0)
        return values[left] + share * (values[right] - values[left])
