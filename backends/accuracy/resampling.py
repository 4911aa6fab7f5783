"""A solution at equally spaced times."""

from collections.abc import Iterable

import numpy as np

from modelc.backends.meshes.curves import Curves, instants_at
from modelc.backends.meshes.mesh import Places
from modelc.backends.nlp.point_functions import PointFunctions
from modelc.backends.numerics.measurements import Data
from modelc.ir.build import TIME
from modelc.ir.evaluate import Array, Values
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


def _shares_of_jumps(solution: Curves, s: Expr, times: Array, places: Places) -> Array:
    mesh, signal, step = solution.mesh, solution.values[s], times[1] - times[0]
    later = np.arange(1, mesh.elements)
    jumps = mesh.basis(Places(later, np.zeros(len(later))), False) @ signal - signal[mesh.last[:-1]]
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
    sampled = (mesh.basis(mesh.locate(inside), False) @ solution.values[s]).reshape(-1, 3)
    rows = np.rint((inside[1::3] - times[0]) / step).astype(int)
    return np.asarray(np.bincount(rows, np.diff(cuts) * (sampled @ weights) / 2, len(times)) / step)
