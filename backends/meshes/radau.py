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
def weights(points: int) -> Array:
    """Of the quadrature. They add up to 1."""
    below = legendre.legval(2 * nodes(points) - 1, [0.0] * (points - 1) + [1.0])
    return np.asarray(nodes(points) / (points * below) ** 2)


@cache
def _products(points: int, with_start: bool) -> tuple[Array, Array]:
    at = nodes(points, with_start)
    gaps = at[:, None] - at + np.eye(len(at))
    return gaps, gaps.prod(axis=1)


@cache
def slopes(points: int, with_start: bool) -> Array:
    """Takes a polynomial's values at the nodes to its slopes there."""
    gaps, products = _products(points, with_start)
    matrix: Array = products[:, None] / products / gaps
    np.fill_diagonal(matrix, 0)
    np.fill_diagonal(matrix, -matrix.sum(axis=1))
    return matrix


def lagrange(points: int, with_start: bool, shares: Array) -> Array:
    """A row for each share, which takes a polynomial's values at the nodes to its value there."""
    gaps = shares[:, None] - nodes(points, with_start)
    hit = gaps == 0
    terms = 1 / (np.where(hit, 1, gaps) * _products(points, with_start)[1])
    terms = np.where(hit.any(axis=1, keepdims=True), hit, terms)
    return np.asarray(terms / terms.sum(axis=1, keepdims=True))


@cache
def leading_coefficients(points: int, with_start: bool) -> Array:
    """Takes the values at the nodes to the two highest Legendre coefficients, the highest last."""
    at = nodes(points, with_start)
    inverse = np.linalg.inv(legendre.legvander(2 * at - 1, len(at) - 1))
    return np.vstack([np.zeros(len(at)), inverse])[-2:]
