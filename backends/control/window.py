"""Moving-horizon estimation by the Gauss-Newton method, on Radau collocation.

The estimated vector holds the states, and then what drifts. In each period the states follow the
model, and then every entry takes a random step. The unknowns of the least squares are those steps
and the distance from the arrival cost's mean, each in its own standard deviations.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgeqrf, dtrtrs

from modelc.backends.control.dynamics import Dynamics
from modelc.backends.meshes.mesh import Mesh
from modelc.ir.evaluate import Array

DEGREE = 4
_MOST_ITERATIONS, _CONVERGED, _LONGEST_STEP = 60, 1e-5, 0.3
"""The last two are of a variable's size. The step after one so short would be near its square."""


class Statistics(NamedTuple):
    noise: Array
    """Of each output."""
    drift: Array
    low: Array
    high: Array
    """These three are of the estimated vector."""
    scales: Array
    """Of the states, the iterated variables and what drifts."""


class Window(NamedTuple):
    """The memory of an estimator."""

    mean: Array
    root: Array
    """The arrival cost: the mean of the first estimate, and a square root of its covariance."""
    path: Array
    """The estimate at each end of a period."""
    inner: Array
    """States and iterated variables: for each period, part of it and point."""
    given: Array
    """The same of time, the inputs and the parameters."""
    samples: Array
    """At the end of each period. NaN is one that is missing."""


class _Steps(NamedTuple):
    """Each period to first order. The last column of each is the constant term."""

    inner: Array
    """The change of `Window.inner`, by the change of the estimate at the period's start."""
    ends: Array
    """The estimated vector at the period's end, by the same."""
    outputs: Array
    kicked: Array
    """The outputs' slopes by the random step at the end."""


class Failure(ArithmeticError):
    pass


def shares(parts: int) -> Array:
    """Of a period, at its points."""
    mesh = Mesh.equal(0, 1, parts, DEGREE)
    return mesh.times[1:].reshape(parts, DEGREE)


class Smoother:
    """The matrices are small, so it calls LAPACK directly and prepares what it can."""

    def __init__(
        self, dynamics: Dynamics, statistics: Statistics, period: float, most: int
    ) -> None:
        """A window holds at `most` so many periods between two steps."""
        self._dynamics, self._statistics, self._period, self._most = (
            dynamics,
            statistics,
            period,
            most,
        )
        n, m, size = len(dynamics.states), len(dynamics.unknowns), len(statistics.drift)
        self._sizes, self._estimated = (n, m, size), np.delete(np.arange(m + size - n), range(n, m))
        slopes = Mesh.equal(0, 1, 1, DEGREE).slopes.toarray()[1:]
        picks = np.diag(np.arange(m) < n).astype(float)
        self._within = np.kron(slopes[:, 1:], picks)
        self._before = np.kron(slopes[:, :1], picks[:, :n])
        self._identity, drifting = np.eye(size, size + 1), np.flatnonzero(statistics.drift)
        self._drifting, periods = len(drifting), np.arange(most + 1)[:, None]
        self._kicks = np.zeros((most + 1, size, size + (most + 1) * len(drifting) + 1))
        """The random step at the end of each period, by the unknowns."""
        columns = size + periods * len(drifting) + np.arange(len(drifting))
        self._kicks[periods, drifting, columns] = statistics.drift[drifting]

    def extended(self, window: Window, last: Array, given: Array, samples: Array) -> Window:
        """By a period, in which the `last` unknowns and the estimate are guessed to stay."""
        inner, states = np.empty((1, *given.shape[:2], len(last))), self._sizes[0]
        inner[:], inner[..., :states] = last, window.path[-1, :states]
        added = window.path[-1:], inner, given[None], samples[None]
        return Window(*window[:2], *map(np.concatenate, zip(window[2:], added, strict=True)))

    def solved(self, window: Window) -> tuple[Window, Array]:
        """With a square root of the last estimate's covariance."""
        scales = self._statistics.scales
        outer, within = scales[self._estimated], scales[: self._sizes[1]]
        with np.errstate(all="ignore"):
            for _ in range(_MOST_ITERATIONS):
                try:
                    steps = self._linearized(window)
                except np.linalg.LinAlgError:
                    raise Failure("the equations are singular") from None
                path, residuals = self._propagated(window, steps)
                factor, found = self._least_squares(path, residuals[np.isfinite(window.samples)])
                moves = found - window.path
                inner = (steps.inner[..., :-1] @ moves[:-1, None, None, :, None])[..., 0]
                inner += steps.inner[..., -1]
                size = np.maximum(
                    np.abs(moves / np.maximum(outer, np.abs(window.path))).max(),
                    np.abs(inner / np.maximum(within, np.abs(window.inner))).max(initial=0),
                )
                if not np.isfinite(size):
                    raise Failure("the equations have no value")
                share = min(1.0, _LONGEST_STEP / (size or 1))
                moved = window.path + share * moves, window.inner + share * inner
                window = Window(*window[:2], *moved, *window[4:])
                if size < _CONVERGED:
                    if len(window.samples) > self._most:
                        window = self._without_first(window, path[1], residuals[0])
                    return window, _spread(factor, path[-1]).T
        raise Failure("the iteration does not converge")

    def _linearized(self, window: Window) -> _Steps:
        (n, m, size), inner = self._sizes, window.inner
        periods, parts = inner.shape[:2]
        rate, moving = parts / self._period, np.empty((*inner.shape[:3], m + size - n))
        moving[..., :m], moving[..., m:] = inner, window.path[:-1, None, None, n:]
        points = periods * parts * DEGREE
        values, slopes = self._dynamics(
            moving.reshape(points, -1), window.given.reshape(points, -1)
        )
        values = values.reshape(periods, parts, DEGREE, -1)
        slopes = slopes.reshape(*values.shape, -1)
        matrices = np.zeros((periods, parts, DEGREE * m, DEGREE * m)) - rate * self._within
        for j in range(DEGREE):
            matrices[..., j * m : (j + 1) * m, j * m : (j + 1) * m] += slopes[:, :, j, :m, :m]
        found = np.empty((periods, parts, DEGREE, m, size + 1))
        start, first = self._identity[:n], window.path[:-1, :n]
        for part in range(parts):
            sides = np.zeros((periods, DEGREE * m, size + 1)) + rate * self._before @ start
            sides[..., n:size] -= slopes[:, part, :, :m, m:].reshape(periods, DEGREE * m, size - n)
            changes = inner[:, part].reshape(periods, -1) @ self._within.T + first @ self._before.T
            sides[..., size] += rate * changes - values[:, part, :, :m].reshape(periods, -1)
            found[:, part] = np.linalg.solve(matrices[:, part], sides).reshape(found[:, part].shape)
            start, first = found[:, part, -1, :n], inner[:, part, -1, :n]
        last, ends = slopes[:, -1, -1], np.empty((periods, size, size + 1))
        ends[:, :n], ends[:, n:] = start, self._identity[n:]
        outputs = last[:, m:, :m] @ found[:, -1, -1] + last[:, m:, m:] @ ends[:, n:]
        ends[..., size] += moving[:, -1, -1, self._estimated]
        outputs[..., size] += values[:, -1, -1, m:]
        own = last[..., self._estimated]
        if m > n:
            own[:, m:] -= last[:, m:, n:m] @ np.linalg.solve(last[:, n:m, n:m], own[:, n:m])
        return _Steps(found, ends, outputs, own[:, m:])

    def _propagated(self, window: Window, steps: _Steps) -> tuple[Array, Array]:
        """Each estimate and each weighted residual, as linear in the unknowns and a last 1."""
        size, periods = self._sizes[2], len(window.samples)
        kicks = self._kicks[:periods, :, : size + periods * self._drifting + 1].copy()
        kicks[..., -1] = 0
        path, slopes, at = (
            np.zeros((periods + 1, *kicks.shape[1:])),
            steps.ends[..., :-1],
            window.path[:-1, :, None],
        )
        path[0, :, :size], path[0, :, -1], path[1:] = window.root, window.mean, kicks
        path[1:, :, -1] = steps.ends[..., -1] - (slopes @ at)[..., 0]
        for k in range(periods):
            path[k + 1] += slopes[k] @ path[k]
        residuals = steps.outputs[..., :-1] @ path[:-1] + steps.kicked @ kicks
        residuals[..., -1] += (
            steps.outputs[..., -1] - (steps.outputs[..., :-1] @ at)[..., 0] - window.samples
        )
        return path, residuals / self._statistics.noise[:, None]

    def _least_squares(self, path: Array, residuals: Array) -> tuple[Array, Array]:
        """A triangular root of the curvature, and the estimates."""
        factor, unknowns = _minimum(residuals)
        found, (low, high) = path[..., :-1] @ unknowns + path[..., -1], self._statistics[2:4]
        if ((found < low) | (found > high)).any() and np.isfinite(found).all():
            rows = np.concatenate([path[:, np.isfinite(low)], -path[:, np.isfinite(high)]], axis=1)
            rows[..., -1] -= np.append(low[np.isfinite(low)], -high[np.isfinite(high)])
            unknowns = _within(factor, unknowns, rows.reshape(-1, rows.shape[2]))
            found = np.clip(path[..., :-1] @ unknowns + path[..., -1], low, high)
        return factor, found

    def _without_first(self, window: Window, second: Array, residuals: Array) -> Window:
        """The first period goes into the arrival cost, by one step of a Kalman filter."""
        size = self._sizes[2]
        own = [*range(size + self._drifting), -1]
        factor, unknowns = _minimum(residuals[np.isfinite(window.samples[0])][:, own])
        second = second[:, own]
        root = np.tril(dgeqrf(_spread(factor, second))[0][:size].T)
        return Window(second[:, :-1] @ unknowns + second[:, -1], root, *(x[1:] for x in window[2:]))


def _minimum(residuals: Array) -> tuple[Array, Array]:
    """Of the squares of the unknowns and the residuals, with a root of the curvature.

    That root is the upper triangle of the matrix.
    """
    count = residuals.shape[1] - 1
    upper = dgeqrf(np.concatenate([residuals, np.eye(count, count + 1)]))[0]
    return upper[:count, :count], -dtrtrs(upper[:count, :count], upper[:count, count])[0]


def _spread(factor: Array, rows: Array) -> Array:
    """The columns' products are the covariances of these linear forms."""
    return np.asarray(dtrtrs(factor, rows[:, :-1].T, trans=1)[0])


def _within(factor: Array, free: Array, rows: Array) -> Array:
    """The nearest point to `free` that makes the rows nonnegative, after Lawson and Hanson."""
    from scipy.optimize import nnls  # late: it is slow to import

    normals = _spread(factor, rows)
    lengths = np.linalg.norm(normals, axis=0)
    movable = lengths > 1e-12 * lengths.max()
    system = (np.vstack([normals, -rows @ np.append(free, 1)]) / lengths)[:, movable]
    goal = np.eye(len(system))[-1]
    miss = system @ nnls(system, goal)[0] - goal
    if not miss[-1] < -1e-12:
        raise Failure("no estimate lies within the bounds")
    return np.asarray(free - dtrtrs(factor, miss[:-1] / miss[-1])[0])
