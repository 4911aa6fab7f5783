"""The hysteresis of each condition, and the watch for chattering and for events that pile up."""

from collections import deque

import numpy as np
from numpy.typing import NDArray

from modelc.backends.simulation.conditions import Flag
from modelc.backends.simulation.machine import Machine
from modelc.ir.diagnostics import SolveError
from modelc.ir.evaluate import Array
from modelc.ir.model import Assertion
from modelc.ir.printing import show

_WIDTH, _ROUNDING, _WIDEST = 1e-10, 1e-14, 1e-7
_NO_EXCURSION = 100
"""In widths: a margin that got no farther from zero between two events has stayed at it."""
_NO_TIME, _HARDLY_ANY_TIME = 1e-9, 1e-7
"""Of the horizon."""
_FIRST_WIDENING, _LONGEST_STREAK = 4, 60
_FALLEN_THROUGH = 1e3
_CROWD = 1000
"""So many events in no time have piled up."""
_SERIES = 12


class Crossings:
    """A flag changes once a margin is a width below zero, so that rounding cannot toggle it."""

    def __init__(self, machine: Machine, horizon: float) -> None:
        self._machine, self._horizon = machine, horizon
        self._free = free = machine.crossings
        self._owners = machine.owners[free]
        self._essential = np.array([machine.form.flags[k].essential for k in self._owners], bool)
        self._peaks, self._floors = np.zeros(len(free)), np.full(len(free), 1e-100)
        self.excursions = np.zeros(len(free))
        """The greatest value of each margin since its flag changed."""
        self._streaks = np.zeros(len(machine.flags), int)
        self._changed_at = np.full(len(machine.flags), -np.inf)
        self._rebounding = np.zeros(0, int)
        self._depths, self._suspected = np.zeros(0), np.zeros(len(free), bool)
        self._pinned = np.zeros(len(free), bool)
        """Margins that a change of their flag leaves at exactly zero, which would undo it."""
        self._futile, self._latest = 0, -np.inf
        self.refresh()

    @property
    def rebounding(self) -> bool:
        """Whether `observe` changes the root functions."""
        return bool(len(self._rebounding))

    def blunted(self) -> list[Assertion]:
        """Those that the integrator's error keeps it from watching closely."""
        form = self._machine.form
        flags = {form.flags[k].symbol for k in self._owners[self._floors > _WIDEST]}
        pairs = form.watched.items() if flags else ()
        return [a for a, own in pairs if not flags.isdisjoint(own.flags.symbols)]

    def refresh(self) -> None:
        machine, free = self._machine, self._free
        if len(free):
            now = np.fmax(np.abs(machine.margins()[free]), self.excursions)
            self._peaks = np.fmin(np.fmax(self._peaks, now), 1)
            sizes = np.nan_to_num(machine.sizes()[free], posinf=0)
            machine.widths[free] = _WIDTH * self._peaks + _ROUNDING * sizes + self._floors

    def observe(self, roots: Array) -> None:
        """Takes the root functions, and adds a root where a rebound has failed to get away."""
        own = roots[: len(self._free)]
        np.maximum(self.excursions, own, out=self.excursions)
        if len(which := self._rebounding):
            own[which] = np.minimum(own[which], self._depths - own[which])

    def due(self) -> Array:
        """The values that the flags should have now."""
        machine = self._machine
        literal = machine.literals()
        keep = ~np.isfinite(literal)
        if len(self._free):
            margins = machine.margins()[self._free]
            widths = machine.widths[self._free] - np.maximum(self._floors - _WIDEST, 0)
            beyond = (margins < -widths / 2) | ((margins == 0) & ~self._pinned)
            keep[self._owners] = True
            keep[self._owners[beyond]] = ~np.isfinite(literal[self._owners[beyond]])
        return np.where(keep, machine.flags, literal)

    def anticipate(self) -> None:
        """At the stop time: takes the crossings that only rounding keeps beyond it."""
        machine, free = self._machine, self._free
        margins, here = machine.margins()[free], machine.state.copy()
        near = self._essential & (margins != 0) & (np.abs(margins) < machine.widths[free])
        if near.any():
            machine.drift(machine.find_rates(self._horizon))
            due = self.due()
            machine.state[:] = here
            machine.flags[self._owners[near]] = due[self._owners[near]]

    def before_event(self) -> None:
        machine = self._machine
        self._suspected = machine.margins()[self._free] < -machine.widths[self._free] / 2
        if len(which := self._rebounding):
            fallen = self._machine.margins()[self._free[which]] > self._depths / 2
            for k in self._owners[which[fallen]]:
                raise self._failure(
                    k,
                    "events pile up",
                    "comes true ever sooner, until the rebound is lost in "
                    "rounding. End the series, for example with a mode for rest",
                )
        self._rebounding = np.zeros(0, int)

    def after_event(self, earlier: Array, reinitialized: bool) -> None:
        machine = self._machine
        changed = np.flatnonzero(machine.flags != earlier)
        for k in changed if len(self._free) else ():
            if len(own := np.flatnonzero(self._owners == k)):
                self._note_change(int(k), own)
        if not len(self._free):
            return
        fresh = (machine.flags != earlier)[self._owners]
        self._note_false_alarms(self._suspected & ~fresh)
        self.refresh()
        self.excursions[fresh] = 0
        if reinitialized and fresh.any():
            here, margins = machine.state.copy(), machine.margins()[self._free]
            machine.drift(machine.find_rates(self._horizon))
            widths = machine.widths[self._free]
            back = (machine.margins()[self._free] < margins) & (margins < _NO_EXCURSION * widths)
            machine.state[:] = here
            self._rebounding = np.flatnonzero(fresh & back)
            self._depths = _FALLEN_THROUGH * widths[self._rebounding]

    def _note_false_alarms(self, false: NDArray[np.bool_]) -> None:
        """Margins that had crossed, but whose flags stay. Mostly it was the integrator's error."""
        machine = self._machine
        soon = machine.time - self._latest < _HARDLY_ANY_TIME * self._horizon
        self._futile, self._latest = self._futile + 1 if soon and false.any() else 0, machine.time
        if self._futile == _CROWD:
            why = "crosses its threshold again and again, but the event does not change it"
            raise self._failure(int(self._owners[false][0]), "the model chatters", why)
        if false.any() or self._pinned.any():
            self._pinned |= false & (self._floors == _WIDEST)
            self._pinned &= (
                np.abs(machine.margins()[self._free]) < _ROUNDING * machine.sizes()[self._free]
            )
            widest = np.where(self._essential[false], _WIDEST, np.inf)
            wider = 4 * machine.widths[self._free[false]]
            self._floors[false] = np.clip(wider, _WIDTH / 100, widest)

    def _note_change(self, k: int, own: NDArray[np.intp]) -> None:
        machine = self._machine
        stayed = (self.excursions[own] <= _NO_EXCURSION * machine.widths[self._free[own]]).any()
        soon = machine.time - self._changed_at[k] < _NO_TIME * self._horizon
        self._streaks[k] = self._streaks[k] + 1 if stayed or soon else 0
        self._changed_at[k] = machine.time
        if self._streaks[k] and not self._streaks[k] % _FIRST_WIDENING:  # it may be only noise
            self._floors[own] = np.clip(10 * self._floors[own], _WIDTH / 100, _WIDEST)
        if self._streaks[k] < _LONGEST_STREAK:
            return
        if machine.form.flags[k].essential:
            raise self._failure(
                k,
                "the model chatters",
                "changes back as soon as it has changed. Give it a "
                "hysteresis, or replace the switch by a steep smooth function",
            )
        self._floors[own] = 1e3 * _WIDEST

    def _failure(self, k: int, what: str, why: str) -> SolveError:
        flag = self._machine.form.flags[k]
        message = f"{what} at time {self._machine.time:.6g}: {show(flag.written)} {why}"
        return SolveError.at(flag.span, "chattering", message)


class PileUp:
    """Ends a simulation at a crowd of events in no time, or at a series that converges."""

    def __init__(self, horizon: float) -> None:
        self._instant = _NO_TIME * horizon
        self._recent: deque[float] = deque(maxlen=_CROWD)

    def note(self, time: float, flags: list[Flag], changed: NDArray[np.bool_]) -> None:
        self._recent.append(time)
        if self._has_happened():
            cause = [flags[k] for k in np.flatnonzero(changed)] or flags
            which = f": {show(cause[0].written)} comes true ever sooner" if cause else ""
            message = f"events pile up at time {time:.6g}{which}"
            raise SolveError.at(cause[0].span if cause else None, "chattering", message)

    def _has_happened(self) -> bool:
        recent = self._recent
        if len(recent) < _SERIES or recent[-1] - recent[-2] > self._instant:
            return False
        if len(recent) == _CROWD and recent[-1] - recent[0] < self._instant:
            return True
        gaps = np.diff([recent[k] for k in range(-_SERIES, 0)])
        return bool((gaps[1:] < 0.95 * gaps[:-1]).all())
