"""The jumps and the narrow features of recorded data, which a polynomial cannot follow."""

import numpy as np

from modelc.backends.meshes.mesh import End
from modelc.backends.numerics.trajectories import Recording
from modelc.ir.evaluate import Array

_SINGLE = float(np.finfo(np.float32).eps)
_MANY = 500
"""More jumps than this are a staircase round a curve, and only the tall ones are ends."""
_TALL = 0.05
_SHARP = 0.5
"""A corner that bends by this share of the signal's range within one element."""
_ABOVE_NOISE = 10


def same_time(start: float, stop: float) -> float:
    """Files in single precision miss a time by up to this much."""
    return min(2 * _SINGLE * max(abs(start), abs(stop)), 1e-5 * (stop - start))


def data_ends(recording: Recording, start: float, stop: float, element: float) -> list[End]:
    """Those from `start` to `stop`, for elements of about this length."""
    slack = same_time(start, stop)
    times, values = recording.rows(start - slack, stop + slack)
    if len(times) < 2 or not (extent := np.ptp(values)):
        return []
    heads = np.flatnonzero(np.diff(times, prepend=-np.inf) > slack)
    tails = np.append(heads[1:], len(times)) - 1
    rise = np.abs(values[tails] - values[heads])
    spread = np.maximum.reduceat(values, heads) - np.minimum.reduceat(values, heads)
    jumps = spread > (_TALL * extent if np.count_nonzero(spread) > _MANY else 0)
    found = []
    for k in np.flatnonzero(jumps).tolist():
        own = times[heads[k] : tails[k] + 1]
        if spread[k] > rise[k]:  # a pulse, whose area counts however brief it is
            found += [End(time, jump=True) for time in np.unique(own).tolist()]
        else:
            found.append(End(float(own[0]), jump=True, after=float(own[-1] - own[0])))
    slopes = (values[heads[1:]] - values[tails[:-1]]) / (times[heads[1:]] - times[tails[:-1]])
    bends = np.abs(np.diff(np.concatenate([[0], slopes, [0]])))
    sharp = ~jumps & (bends * element > _SHARP * extent)
    if sharp.sum() * element > stop - start:
        sharp &= bends > _ABOVE_NOISE * np.median(bends)
    return found + [End(time) for time in times[heads[sharp]].tolist()]


def corners(recording: Recording, start: float, stop: float) -> Array:
    """The times of the rows at which the signal bends or jumps."""
    times, values = recording.rows(start, stop)
    steps, rises = np.diff(times), np.diff(values)
    turned = rises[1:] * steps[:-1], rises[:-1] * steps[1:]
    bends = np.ones(len(times), bool)
    bends[1:-1] = np.abs(turned[0] - turned[1]) > 1e-9 * (np.abs(turned[0]) + np.abs(turned[1]))
    return np.unique(times[bends])
