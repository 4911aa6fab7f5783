"""Determinants of many matrices with one sparse pattern."""

import numpy as np

from modelc.backends.kernels.records import Longs, Reals
from modelc.backends.numerics.gauss_jordan import reduce_all


def minors(shape: tuple[int, int], places: Longs, entries: Reals) -> tuple[Reals, Reals, Reals]:
    """A row of `entries` is a matrix, at these `places` row by row, that is no taller than wide.

    Returns the sign and the logarithm of the determinant of its first columns, and the logarithm
    of that one's share of the volume that all columns span. A singular one has the sign 0 and -inf.
    """
    size, width = shape
    found = np.zeros((len(entries), 2 + size * (width - size)))
    sizes, work = np.array([*entries.shape, *shape], np.int64), np.empty(size * width)
    reduce_all(sizes, places, np.ascontiguousarray(entries), work, np.empty(width, np.int64), found)
    regular = (found[:, 0] != 0) & np.isfinite(found).all(axis=1)
    # The squared volume of [I S] is det(I + S'S) or det(I + SS'), which QR finds without squaring.
    rest = np.where(regular[:, None], found[:, 2:], 0).reshape(len(found), size, width - size)
    rest = rest if 2 * size >= width else rest.transpose(0, 2, 1)
    identity = np.tile(np.eye(rest.shape[2]), (len(rest), 1, 1))
    triangles = np.asarray(np.linalg.qr(np.concatenate([rest, identity], axis=1), "r"))
    shares = -np.log(np.abs(triangles.diagonal(axis1=1, axis2=2))).sum(axis=1)
    logs, shares = np.where(regular, [found[:, 1], shares], -np.inf)
    return found[:, 0] * regular, logs, shares
