"""Radau collocation on one element, from 0 to 1. The arrays are shared, and not to be changed."""

from functools import cache

import numpy as np
from numpy.polynomial import legendre

from modelc.ir.evaluate import Array


@cache
def nodes(points: int, with_start: bool = False) -> Array:
    """The roots of P(n) - P(n-1), moved to (0, 1]; the last is 1."""
    roots = legendre.legroots([0.0] * (points - 1) + [-1.0, 1.0])
    return np.concatenate([[0.0] * with_start, (np.sort(roots.real)[:-1] + 1) / 2, [1.0]])


@cache
def node_table(most: int, with_start: bool) -> Array:
    """Row k begins with the nodes of k points."""
    table = np.zeros((most + 1, most + 1))
    for points in range(1, most + 1):
        table[points, : points + with_start] = nodes(points, with_start)
    return table


@cache
def weights(points: int) -> Array:
    """Of the quadrature. They add up to 1."""
    below = legendre.legval(2 * nodes(points) - 1, [0.0] * (points - 1) + [1.0])
    return np.asarray(nodes(points) / (points * below) ** 2)


@cache
def next_term(points: int) -> Array:
    """At the nodes of one more point: the polynomial that is 1 at the start, and 0 at these."""
    return np.asarray((1 - nodes(points + 1)[:, None] / nodes(points)).prod(axis=1))


@cache
def leading_coefficients(points: int, with_start: bool) -> Array:
    """Takes the values at the nodes to the two highest Legendre coefficients, the highest last."""
    at = nodes(points, with_start)
    inverse = np.linalg.inv(legendre.legvander(2 * at - 1, len(at) - 1))
    return np.vstack([np.zeros(len(at)), inverse])[-2:]
