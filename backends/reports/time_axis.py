"""The time axis of a picture: in a unit that suits the span, or in dates."""

from typing import NamedTuple

from modelc.backends.tables.clock import Clock
from modelc.backends.tables.timestamps import kind_of
from modelc.ir.evaluate import Array

_UNITS = (
    ("d", 86400.0, 3),
    ("h", 3600.0, 2),
    ("min", 60.0, 10),
    ("s", 1.0, 0.1),
    ("ms", 1e-3, 0.1),
    ("\N{MICRO SIGN}s", 1e-6, 0.1),
    ("ns", 1e-9, 0),
)
"""Each with its seconds, and the least number of them in a span that it suits."""
_MOST_DATED = 1e10
"""Seconds from the origin, which keeps a date within the calendar."""


class TimeAxis(NamedTuple):
    unit: str
    factor: float
    """From the model's time to the unit."""
    dates: Clock | None

    @classmethod
    def of(cls, time: Array, clock: Clock) -> "TimeAxis":
        span = float(time[-1] - time[0]) * clock.seconds
        unit, size = next(
            (u, size) for u, size, least in _UNITS if span >= least * size or not least
        )
        dated = clock.origin and kind_of(clock.origin) != "no date" and span >= 60
        dated = dated and abs(time).max() * clock.seconds < _MOST_DATED
        return cls(unit, clock.seconds / size, clock if dated else None)

    @property
    def label(self) -> str:
        return f"time [{self.unit}]"
