"""A solution at equally spaced times."""

from collections.abc import Iterable

import numpy as np

from modelc.backends.meshes.curves import Curves, instants_at
from modelc.backends.meshes.mesh import Indices, Places
from modelc.backends.nlp.point_functions import PointFunctions
from modelc.backends.numerics.measurements import Data
from modelc.ir.build import TIME
from modelc.ir.evaluate import Array, Values, is_array
from modelc.ir.expr import Expr

_JUMP = 1e-3
"""Of an input's range."""


def resampled(
    functions: PointFunctions, solution: Curves, data: Data, count: int, others: Iterable[Expr]
) -> tuple[Array, Values]:
    """The times, and the polynomials of the NLP's variables and of `others` there.

    Inputs stay within their bounds. The row nearest to a jump holds the mean over its own span,
    so that straight lines between the rows have the input's integral.
    """
    mesh = solution.mesh
    times = np.linspace(mesh.edges[0], mesh.edges[-1], count)
    places = mesh.locate(times, after=True)
    values = solution.values | solution.at(places, [*functions.varying, *others])
    values[TIME] = instants_at(mesh, places)
    low, high = functions.ranges(values)
    for s in (*functions.controls, *functions.recorded):
        if s in data.recorded:
            values[s] = data.recorded[s].at(values[TIME], True)
        if functions.model.variables[s.name].continuous:
            values[s] = values[s] + _shares_of_jumps(solution, s, times, places)
        if s in mesh.smoothed:  # its jumps have become stretches that may be steeper than the rows
            values[s][1:-1] = _means(solution, s, times)[1:-1]
        if s not in data.recorded:
            values[s] = np.clip(values[s], low[functions.slot[s]], high[functions.slot[s]])
    return times, values


def after_jumps(
    functions: PointFunctions, solution: Curves, data: Data, others: Iterable[Expr]
) -> tuple[Indices, Values]:
    """The elements that begin with a jump and have no point there, and the values just after it."""
    mesh = solution.mesh
    later = 1 + np.flatnonzero(~mesh.open[1:-1])
    places = Places(later, np.zeros(len(later)))
    values = solution.values | solution.at(places, [*functions.varying, *others])
    values[TIME] = instants_at(mesh, places)
    low, high = functions.ranges(values)
    jumps = np.isin(later, mesh.anchors[[end.jump for end in mesh.ends]])
    for s, recording in data.recorded.items():
        values[s] = recording.at(values[TIME], True)
    for s in functions.controls:
        signal, slot = solution.values[s], functions.slot[s]
        values[s] = np.clip(values[s], low[slot], high[slot])
        if s in mesh.holds:
            values[s] = signal[mesh.first[later]]
            jumps |= mesh.holds[s][later]
        else:
            jumps |= np.abs(values[s] - signal[mesh.last[later - 1]]) > _JUMP * np.ptp(signal)
    own = {*functions.varying, *others, TIME}
    return later[jumps], values | {s: values[s][jumps] for s in own if is_array(values[s])}


def _shares_of_jumps(solution: Curves, s: Expr, times: Array, places: Places) -> Array:
    mesh, signal, step = solution.mesh, solution.values[s], times[1] - times[0]
    later = np.arange(1, mesh.elements)
    jumps = mesh.read(Places(later, np.zeros(len(later))), False, signal) - signal[mesh.last[:-1]]
    rows = np.rint((mesh.edges[later] - times[0]) / step).astype(int)
    inner = (np.abs(jumps) > _JUMP * np.ptp(signal)) & (rows > 0) & (rows < len(times) - 1)
    share_after = 0.5 + (times[rows] - mesh.edges[later]) / step
    changes = jumps * (share_after - (places.elements[rows] >= later))
    return np.bincount(rows[inner], changes[inner], len(times)).astype(float)


def _means(solution: Curves, s: Expr, times: Array) -> Array:
    """Over the span of each row."""
    mesh, step = solution.mesh, times[1] - times[0]
    cuts = np.union1d(mesh.edges, times[1:] - step / 2)
    shares, weights = np.polynomial.legendre.leggauss(3)
    inside = (cuts[:-1, None] + np.diff(cuts)[:, None] * (shares + 1) / 2).ravel()
    sampled = mesh.read(mesh.locate(inside), False, solution.values[s]).reshape(-1, 3)
    rows = np.rint((inside[1::3] - times[0]) / step).astype(int)
    return np.asarray(np.bincount(rows, np.diff(cuts) * (sampled @ weights) / 2, len(times)) / step)
