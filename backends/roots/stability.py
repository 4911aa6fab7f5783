"""Whether a steady state attracts its neighbours, for DAEs of any index."""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from modelc.backends.roots.linear import Matrices, equilibrated
from modelc.backends.roots.systems import System
from modelc.ir.build import sub, symbol
from modelc.ir.evaluate import Array
from modelc.ir.model import Model

Verdict: TypeAlias = Literal["stable", "unstable", "marginal", "undetermined"]
Spectrum: TypeAlias = NDArray[np.complex128]

LARGEST_MODEL = 2000
_RANK_TOLERANCE = 1e-11
_NUDGE = 1e-7


class Stability(NamedTuple):
    verdict: Verdict
    eigenvalues: tuple[complex, ...] = ()


class Dynamics:
    """A model as `F(x, der(x)) = 0`. `symbols` are its variables, and so the entries of a point."""

    def __init__(self, model: Model) -> None:
        self.symbols = [symbol(name) for name in model.orders]
        higher = [symbol(name, k) for name, order in model.orders.items() for k in range(1, order)]
        self._size = len(self.symbols) + len(higher)
        # A second derivative is the rate of a first one, which is then a variable as well.
        copies = [symbol(f"rate of {s.label}") for s in (*self.symbols, *higher)]
        rate = dict(zip((*self.symbols, *higher), copies, strict=True))
        inner = set(higher)
        rates = [rate[s] if (d := symbol(s.name, s.order + 1)) in inner else d for s in rate]
        residuals = [e.residual for e in model.equations]
        residuals += [sub(rate[symbol(s.name, s.order - 1)], s) for s in higher]
        self._system = System.of(residuals, [*rate, *rates], [])

    def stability(self, point: Array, size: Array) -> Stability:
        """By the linearization. Where that decides nothing, the verdict is marginal."""
        spectrum = self._eigenvalues(point)
        if spectrum is None:
            return Stability("undetermined")
        ordered = tuple(sorted(spectrum.tolist(), key=lambda z: (-z.real, -z.imag)))
        if not len(spectrum):
            return Stability("stable")
        noise = 1e-9 * abs(spectrum) + 1e-14 * abs(spectrum).max()
        growth = spectrum.real.max()
        decided = (spectrum.real > noise).any() or (spectrum.real < -noise).all()
        # At a multiple root, an eigenvalue that should be zero has the sign of the root's error.
        nudge = _NUDGE * size * np.cos(np.arange(len(point)))
        for nearby in (point + nudge, point - nudge):
            other = self._eigenvalues(nearby) if decided else None
            if other is not None and len(other) == len(spectrum):
                decided = 0 < other.real.max() / growth < 10
        if not decided:
            return Stability("marginal", ordered)
        return Stability("unstable" if growth > 0 else "stable", ordered)

    def _eigenvalues(self, point: Array) -> Spectrum | None:
        pattern, size = self._system.jacobian, self._size
        if not size:
            return np.empty(0, complex)
        arguments = np.concatenate([point, np.zeros(2 * size - len(point))])
        entries = self._system(arguments[None], np.empty((1, 0)))[1]
        if size > LARGEST_MODEL or not np.isfinite(entries).all():
            return None
        jacobian = pattern.dense(entries)[0]
        return finite_eigenvalues(-jacobian[:, :size], jacobian[:, size:])


def finite_eigenvalues(a: Array, e: Array) -> Spectrum | None:
    """Those of `e x' = a x`, or None if it does not determine x.

    QZ alone turns the infinite eigenvalues of a high-index system into large finite ones of
    either sign. So the constraints are projected out first, until `e` is regular.
    """
    rows, columns = np.nonzero(abs(a) + abs(e))
    pattern = Matrices(rows, columns, (a.shape[0], a.shape[1]))
    by_row, by_column = equilibrated(pattern, (abs(a) + abs(e))[rows, columns])
    a, e = (by_row[:, None] * matrix * by_column for matrix in (a, e))
    # A tiny capacitance is a fast mode, not a constraint: each row of `e` is judged by itself.
    by_row = np.where(e.any(axis=1), abs(e).max(axis=1, initial=0), 1.0)[:, None]
    a, e = a / by_row, e / by_row
    while a.shape[1]:
        if not len(a):
            return None
        e[abs(e).max(axis=1) < _RANK_TOLERANCE] = 0.0
        moving = e.any(axis=1)
        turn, strengths, _ = np.linalg.svd(e[moving])
        rank = int((strengths > _RANK_TOLERANCE).sum())
        constraints = a[~moving]
        a, e = a[moving], e[moving]
        if rank < len(a):
            hidden = turn[:, rank:].T @ a
            hidden[abs(hidden) < _RANK_TOLERANCE * (abs(turn[:, rank:].T) @ abs(a))] = 0.0
            constraints = np.vstack([constraints, hidden])
            a, e = turn[:, :rank].T @ a, turn[:, :rank].T @ e
        if not len(constraints):
            square = a.shape[0] == a.shape[1]
            return np.asarray(scipy.linalg.eigvals(a, e), complex) if square else None
        norms = np.linalg.norm(constraints, axis=1, keepdims=True)
        allowed = scipy.linalg.null_space(constraints / np.where(norms, norms, 1.0), 1e-13)
        projected = a @ allowed
        projected[abs(projected).max(axis=1, initial=0) < 1e-14 * abs(a).max(axis=1)] = 0.0
        a, e = projected, e @ allowed
    return np.empty(0, complex)
