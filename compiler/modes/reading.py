"""Reads a schedule of modes off the rows of a simulation."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from modelc.ir.evaluate import Array
from modelc.passes.modes.schedule import VANISHED, Phase, Schedule
from modelc.passes.modes.switches import Switches

_SLIDING = 2e-3
"""Of the horizon: a shorter stay in the layer around a surface is a crossing."""
_INSIDE, _AT_SURFACE = 0.999, 3.0
"""Of the layer's half width."""


class Trace(NamedTuple):
    """Columns over time, with both sides of each event. A row is a surface or a variable."""

    time: Array
    gaps: Array
    widths: Array
    sides: NDArray[np.int64]
    """Zero near the surface."""
    held: Array
    firings: Array
    """Counts."""


class Jumps(NamedTuple):
    """What can make a gap jump over its surface."""

    steered: Sequence[bool]
    """For each surface, whether an input that may jump at any time is in its gap."""
    times: Array
    """At which data jump."""
    shares: Array
    """Of the horizon, at which held inputs may jump."""


def schedule_of(trace: Trace, switches: Switches, jumps: Jumps) -> Schedule:
    time, horizon = trace.time, float(np.ptp(trace.time))
    sides = np.array([_settled(trace, k) for k in range(len(trace.gaps))])
    changes = np.diff(np.vstack([sides, trace.held, trace.firings])).any(axis=0)
    # The rows before and after each instant. Changes that follow each other closely are one.
    instants = [[0, 0]]
    for row in np.flatnonzero(changes).tolist():
        if time[row + 1] - time[instants[-1][1]] < VANISHED / 2 * horizon:
            instants[-1][1] = row + 1
        elif time[-1] - time[row + 1] > VANISHED / 2 * horizon:
            instants.append([row, row + 1])
    phases, counted = list[Phase](), np.zeros(len(trace.firings))
    for before, after in instants:
        held = tuple(trace.held[:, after].tolist())
        fired = tuple(np.flatnonzero(trace.firings[:, after] > counted).tolist())
        own = switches.reduced(tuple(sides[:, after].tolist()), held)
        phase, counted = Phase(float(time[before + 1]), own, held, fired), trace.firings[:, after]
        if phases:
            phases.append(_timed(phase, trace, sides[:, before : after + 1], before, jumps))
        else:
            phases.append(phase._replace(start=float(time[0]), timing="time"))
    return Schedule(tuple(phases), float(time[-1])).joined()


def _settled(trace: Trace, k: int) -> NDArray[np.int64]:
    """The side of one surface, which is zero only where the state slides."""
    sides, time = trace.sides[k].copy(), trace.time
    edges = [0, *(np.flatnonzero(np.diff(sides)) + 1).tolist(), len(sides)]
    for first, last in ((a, b) for a, b in pairwise(edges) if not sides[a]):
        lengths, gaps = np.diff(time[first:last]), trace.gaps[k, first:last]
        if lengths.sum() < _SLIDING * np.ptp(time):
            sides[first:last] = sides[last] if last < len(sides) else sides[first - 1]
        elif not (np.abs(gaps) < _INSIDE * trace.widths[k]).any():
            sides[first:last] = np.sign(lengths @ gaps[:-1])  # one side alone keeps it there
    return np.asarray(sides)


def _timed(phase: Phase, trace: Trace, sides: NDArray[np.int64], row: int, jumps: Jumps) -> Phase:
    """With what decides its start. `sides` are those of the instant's rows, the first at `row`."""
    flipped = np.flatnonzero(sides[:, 0] != sides[:, 1]).tolist()
    near = np.abs(trace.gaps[:, row]) <= _AT_SURFACE * trace.widths
    # A reinit can take the state back from its surface within the event.
    nearest = np.argsort(np.abs(trace.gaps[:, row]) / trace.widths)[: bool(phase.fired)].tolist()
    for k in (k for k in (*flipped, *nearest) if near[k] and sides[k, 0] and not jumps.steered[k]):
        return phase._replace(crossing=k)
    start, horizon = trace.time[0], float(np.ptp(trace.time))
    for timing, times in (("time", jumps.times), ("share", start + horizon * jumps.shares)):
        lags = phase.start - times
        if len(close := times[(lags >= -1e-9 * horizon) & (lags < _SLIDING * horizon)]):
            return phase._replace(start=float(close[-1]), timing=timing)  # type: ignore[arg-type]
    if any(jumps.steered[k] or not sides[k, 0] or near[k] for k in flipped):
        return phase
    return phase._replace(timing="time")
