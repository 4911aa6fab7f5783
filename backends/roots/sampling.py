"""Choosing points: Latin hypercubes, farthest points, and the variables that matter least."""

import numpy as np

from modelc.backends.roots.linear import Mask
from modelc.backends.roots.systems import Region
from modelc.ir.evaluate import Array

_WIDE = 6.5


def latin_hypercube(count: int, dimension: int, rng: "np.random.Generator") -> Array:
    """Points of the unit cube, one in each of `count` equal slices of every axis."""
    slices = rng.random((count, dimension)).argsort(axis=0)
    return (slices + rng.random((count, dimension))) / count


def place(shares: Array, region: Region, rng: "np.random.Generator") -> Array:
    """Map the unit cube to the region.

    Half of the points are uniform. The others are even in the logarithm where the bounds span
    orders of magnitude, and elsewhere crowd towards the bounds, which cut the basins there.
    """
    points = region.lower + shares * region.width
    lower, upper = np.arcsinh(region.lower / region.unit), np.arcsinh(region.upper / region.unit)
    spread = region.unit * np.sinh(lower + shares * (upper - lower))
    outward = region.lower + (1 - np.cos(np.pi * shares)) / 2 * region.width
    others = np.where(upper - lower > _WIDE, spread, outward)
    chosen = rng.random((len(shares), 1)) < 0.5
    return np.clip(np.where(chosen, others, points), region.lower, region.upper)


def farthest_points(points: Array, count: int, chosen: list[int]) -> list[int]:
    """Extend a choice to `count` distinct points, each the farthest in the maximum norm."""
    by_axis = np.ascontiguousarray(points.T)
    chosen = list(chosen)
    distance = np.full(len(points), np.inf)
    for k, latest in enumerate(chosen):  # grows as it goes
        np.minimum(distance, abs(by_axis - by_axis[:, latest, None]).max(axis=0), out=distance)
        if k + 1 == len(chosen) < count and distance.max() > 0:
            chosen.append(int(distance.argmax()))
    return chosen


def least_influential(matrices: Array, count: int) -> Mask:
    """For each matrix, the `count` columns that QR with column pivoting takes last."""
    rest = np.nan_to_num(matrices)
    left = np.ones((len(rest), rest.shape[2]), bool)
    each = np.arange(len(rest))
    # LAPACK's pivoted QR takes one matrix at a time; Gram-Schmidt runs on them all at once.
    for _ in range(rest.shape[2] - count):
        norms = np.linalg.norm(rest, axis=1)
        pivot = np.where(left, norms, -1).argmax(axis=1)
        left[each, pivot] = False
        axis = rest[each, :, pivot] / np.maximum(norms[each, pivot], 1e-300)[:, None]
        rest -= axis[:, :, None] * (axis[:, None, :] @ rest)
    return left
