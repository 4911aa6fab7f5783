"""Named signals over time: what results, guesses and recorded data have in common."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from modelc.ir.evaluate import Array


@dataclass(frozen=True, eq=False)
class Trajectories:
    """`time` never decreases; a repeated time marks a jump."""

    time: Array
    signals: Mapping[str, Array]
    parameters: Mapping[str, float] = field(default_factory=dict)

    def sample(
        self, name: str, times: Array, side: Literal["left", "right"] | NDArray[np.bool_] = "right"
    ) -> Array:
        """Interpolate linearly, holding the first and last rows.

        `side` decides at a jump, and may be an array that is true for the right.
        """
        values = self.signals[name]
        if isinstance(side, str):
            after = self.time.searchsorted(times, side)
        else:
            after = self.time.searchsorted(np.where(side, np.nextafter(times, np.inf), times))
        left, right = np.maximum(after - 1, 0), np.minimum(after, len(self.time) - 1)
        width = self.time[right] - self.time[left]
        share = np.divide(times - self.time[left], width, np.zeros(len(times)), where=width > 0)
        return values[left] + share * (values[right] - values[left])


class Steps(Trajectories):
    """Signals that keep their values from row to row, and so may jump at any."""


class Recording(NamedTuple):
    """A column of a table, and the sign to take it with."""

    table: Trajectories
    name: str
    sign: float = 1.0

    def at(self, times: Array, after: bool | NDArray[np.bool_]) -> Array:
        """`after` decides at a jump."""
        return self.sign * self.table.sample(self.name, times, np.asarray(after))

    def rows(self, start: float, stop: float) -> tuple[Array, Array]:
        """The times and values in between, with one more row on each side."""
        time = self.table.time
        first, last = np.searchsorted(time, start), np.searchsorted(time, stop, "right")
        kept = slice(max(int(first) - 1, 0), int(last) + 1)
        return time[kept], self.sign * self.table.signals[self.name][kept]
