"""Judges a simulation by how fast it nears its end. It counts work, so no clock decides."""

from modelc.backends.simulation.conditions import Flag
from modelc.ir.diagnostics import SolveError
from modelc.ir.printing import brief

_EVENT = 20
"""In steps, as all work here."""
_WINDOW = 50_000
_MOST_WORK_AHEAD = 2e8
"""An hour or more, even for a small model."""
_PATIENCE = 6
"""In windows. A burst may end, and a ringing may die away."""
_QUICKENED = 1.1
_SEEN, _REPAYING = 3000, 12_000
"""Steps from which the rest is predicted, and steps ahead that repay machine code."""


class Progress:
    """A run is hopeless once it has long been too slow to finish, without gaining speed."""

    def __init__(self, start: float, end: float) -> None:
        self._since, self._end = start, end
        self._start, self._steps = start, 0
        self._work = self._events = self._slow_windows = 0
        self._best = 0.0
        """The greatest pace since the run has been too slow, in time for each step."""
        self._pace = self._ahead = 0.0

    @property
    def hopeless(self) -> bool:
        return self._slow_windows >= _PATIENCE

    def long_ahead(self, time: float) -> float:
        """The steps that are still expected, if they repay machine code, and else 0."""
        if self._steps < _SEEN or time <= self._start:
            return 0
        ahead = self._steps * (self._end - time) / (time - self._start)
        return ahead if ahead >= _REPAYING else 0

    def outlook(self, unit: str, size: int = 1) -> str:
        return (
            f"each gains about {self._pace * size:.2g}, so it would take "
            f"{self._ahead / size:.0e} more {unit} to reach {self._end:g}"
        )

    def note_steps(self, count: int, time: float) -> None:
        """If events are the cause, the verdict waits for the next of them."""
        self._work, self._steps = self._work + count, self._steps + count
        if self._work >= _WINDOW and self._events * _EVENT < self._work / 4:
            self._judge(time)

    def note_event(self, time: float, cause: Flag) -> None:
        self._work, self._events = self._work + _EVENT, self._events + 1
        if self._work < _WINDOW or self._events * _EVENT < self._work / 4:
            return
        size = self._work // self._events
        self._judge(time)
        if self.hopeless:
            message = (
                f"the simulation stopped at time {time:.6g}, as {brief(cause.written)} raises too "
                f"many events: {self.outlook('events', size)}"
            )
            raise SolveError.at(cause.span, "integration", message)

    def _judge(self, time: float) -> None:
        self._pace = max((time - self._since) / self._work, 1e-100)
        self._ahead = (self._end - time) / self._pace
        self._since, self._work, self._events = time, 0, 0
        if self._ahead <= _MOST_WORK_AHEAD:
            self._slow_windows, self._best = 0, 0.0
        elif self._pace > _QUICKENED * self._best:
            self._slow_windows, self._best = 1, self._pace
        else:
            self._slow_windows += 1
