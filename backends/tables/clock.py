"""What a model's time means: its unit, and the moment of its zero."""

from datetime import UTC, date, datetime, timedelta
from typing import Any, NamedTuple

from modelc.backends.tables.timestamps import moment_of, seconds_in
from modelc.ir.diagnostics import InputError
from modelc.ir.evaluate import Array


class Clock(NamedTuple):
    unit: str | None = None
    """None where the user has not said; it is then taken as the second."""
    origin: datetime | None = None

    @classmethod
    def of(cls, unit: Any, origin: Any) -> "Clock":
        if unit is not None and not (isinstance(unit, str) and seconds_in(unit)):
            message = (
                f"the time unit cannot be {unit!r}; the choices are ns, us, ms, s, min, h and d"
            )
            raise InputError.at(None, "usage", message)
        if origin is not None and not isinstance(origin, datetime):
            text = origin.isoformat() if isinstance(origin, date) else str(origin)
            origin = moment_of(
                text, 0, lambda _, why: InputError.at(None, "usage", f"--origin: {why}")
            )
        return cls(unit, origin)

    @property
    def seconds(self) -> float:
        """In one unit of the model's time."""
        return seconds_in(self.unit or "s") or 1.0

    def time_of(self, moment: datetime) -> float:
        assert self.origin is not None
        if self.origin.tzinfo:  # within one zone, Python would subtract the clocks' readings
            return round(moment.timestamp() - self.origin.timestamp(), 6) / self.seconds
        return (moment - self.origin).total_seconds() / self.seconds

    def moments(self, times: Array) -> list[datetime]:
        """To the millisecond, in the origin's zone."""
        assert self.origin is not None
        zone = self.origin.tzinfo
        zero = self.origin.astimezone(UTC) if zone else self.origin
        found = [zero + timedelta(seconds=round(t * self.seconds, 3)) for t in times.tolist()]
        return [moment.astimezone(zone) for moment in found] if zone else found
