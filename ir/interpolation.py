"""Makes tables from samples, with the kinds of smoothness of the Modelica Standard Library.

The cubic kinds differ only in their slopes at the knots: Akima (1970, and 1974 for two axes),
its modification that avoids overshoot, Fritsch and Butland (1984), and Steffen (1990).
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from modelc.ir.tables import Table

_Array: TypeAlias = NDArray[np.float64]

LINEAR, AKIMA, CONSTANT = "LinearSegments", "ContinuousDerivative", "ConstantSegments"
SMOOTHNESS = (
    LINEAR,
    AKIMA,
    CONSTANT,
    "MonotoneContinuousDerivative1",
    "MonotoneContinuousDerivative2",
    "ModifiedContinuousDerivative",
)
"""In the order of the library's enumeration."""


def curve(name: str, x: _Array, y: _Array, smoothness: str, extend: bool) -> Table:
    """Beyond the ends it goes on straight with `extend`, and else holds its value.

    A repeated abscissa is a jump, which only linear and constant segments can have.
    """
    knots, first = np.unique(x, return_index=True)
    last = np.append(first[1:], len(x)) - 1
    if smoothness in (LINEAR, CONSTANT) or len(x) < 3:
        slopes = np.concatenate([[0], (y[first[1:]] - y[last[:-1]]) / np.diff(knots), [0]])
        if extend and len(knots) > 1:
            slopes[[0, -1]] = slopes[[1, -2]] * (first == last)[[0, -1]]
        coefficients = np.column_stack([np.append(y[0], y[last]), slopes])
        if smoothness == CONSTANT:
            coefficients[1:-1, 1] = 0
            coefficients = coefficients[:, : 1 + coefficients[:, 1].any()]
    else:
        coefficients = _cubic(x, y, _SLOPES[smoothness](np.diff(x), _secants(x, y)), extend)
    return Table(name, (knots,), coefficients, coefficients.shape[1] < 4 and len(x) > 2)


def surface(name: str, x: _Array, y: _Array, z: _Array, smoothness: str, extend: bool) -> Table:
    """`z` has a row for each of `x`. Both axes increase, and have at least two knots.

    Constant segments never `extend`.
    """
    if smoothness == AKIMA:
        along_x, along_y, mixed = _akima_surface(x, y, z)
        values, slopes = (_cubic(x, a, b, extend) for a, b in ((z, along_x), (along_y, mixed)))
        both = _cubic(y, values.swapaxes(0, 1), slopes.swapaxes(0, 1), extend)
    elif smoothness == LINEAR:
        both = _linear(y, _linear(x, z, extend).swapaxes(0, 1), extend)
    else:
        both = np.pad(z, ((1, 0), (1, 0)), "edge").T[..., None, None]
    return Table(name, (x, y), both.swapaxes(0, 1), smoothness != AKIMA)


def _widths(x: _Array, like: _Array) -> _Array:
    return np.diff(x).reshape(-1, *[1] * (like.ndim - 1))


def _secants(x: _Array, y: _Array) -> _Array:
    """Along the first axis, as everything below."""
    return np.diff(y, axis=0) / _widths(x, y)


def _linear(x: _Array, y: _Array, extend: bool) -> _Array:
    d = _secants(x, y)
    slopes = np.concatenate([d[:1] * extend, d, d[-1:] * extend])
    return np.stack([np.concatenate([y[:1], y]), slopes], axis=-1)


def _cubic(x: _Array, y: _Array, slopes: _Array, extend: bool) -> _Array:
    """Hermite's polynomials, with the powers on a new last axis."""
    h, d, left, right = _widths(x, y), _secants(x, y), slopes[:-1], slopes[1:]
    pieces = np.zeros((len(x) + 1, *y.shape[1:], 4))
    inner = y[:-1], left, (3 * d - 2 * left - right) / h, (left + right - 2 * d) / h**2
    pieces[1:-1] = np.stack(inner, axis=-1)
    for end in (0, -1):
        pieces[end, ..., 0], pieces[end, ..., 1] = y[end], slopes[end] * extend
    return pieces


def _continued(d: _Array) -> _Array:
    """With two more secants at each end, which change as the last two do."""
    before, after = (d[0] - d[1], d[-1] - d[-2]) if len(d) > 1 else (0 * d[0], 0 * d[0])
    return np.array([d[0] + 2 * before, d[0] + before, *d, d[-1] + after, d[-1] + 2 * after])


def _akima_shares(d: _Array, modified: bool = False) -> _Array:
    """At each knot, the weight of the secant after it. `d` is continued."""
    change = np.abs(np.diff(d, axis=0)) + modified * np.abs(d[1:] + d[:-1]) / 2
    total = change[:-2] + change[2:]
    return np.asarray(np.divide(change[:-2], total, np.full_like(total, 0.5), where=total > 0))


def _blended(sides: _Array, shares: _Array) -> _Array:
    return (1 - shares) * sides[:-1] + shares * sides[1:]


def _akima(d: _Array, modified: bool = False) -> _Array:
    d = _continued(d)
    return _blended(d[1:-1], _akima_shares(d, modified))


def _monotone(d: _Array, inner: _Array) -> _Array:
    return np.concatenate([d[:1], np.where(d[:-1] * d[1:] > 0, inner, 0), d[-1:]])


def _fritsch_butland(h: _Array, d: _Array) -> _Array:
    with np.errstate(all="ignore"):
        harmonic = (h[:-1] + 2 * h[1:]) / d[:-1] + (h[1:] + 2 * h[:-1]) / d[1:]
        return _monotone(d, 3 * (h[:-1] + h[1:]) / harmonic)


def _steffen(h: _Array, d: _Array) -> _Array:
    parabola = (d[:-1] * h[1:] + d[1:] * h[:-1]) / (h[:-1] + h[1:])
    limit = 2 * np.minimum(np.abs(d[:-1]), np.abs(d[1:]))
    return _monotone(d, np.clip(parabola, -limit, limit))


_SLOPES: dict[str, Callable[[_Array, _Array], _Array]] = {
    AKIMA: lambda h, d: _akima(d),
    SMOOTHNESS[3]: _fritsch_butland,
    SMOOTHNESS[4]: _steffen,
    SMOOTHNESS[5]: lambda h, d: _akima(d, modified=True),
}


def _akima_surface(x: _Array, y: _Array, z: _Array) -> tuple[_Array, _Array, _Array]:
    """The slopes along each axis, and the mixed derivatives."""
    dx, dy = _continued(_secants(x, z)), _continued(_secants(y, z.T))
    share_x, share_y = _akima_shares(dx), _akima_shares(dy).T
    twist = _continued(_secants(y, dx[1:-1].T))[1:-1].T
    sides = [
        (1 - share_y) * rows[:, :-1] + share_y * rows[:, 1:] for rows in (twist[:-1], twist[1:])
    ]
    mixed = (1 - share_x) * sides[0] + share_x * sides[1]
    return _blended(dx[1:-1], share_x), _blended(dy[1:-1], share_y.T).T, mixed
