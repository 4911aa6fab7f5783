"""Solves the KKT systems of one NLP, and knows when it cannot be trusted to.

With a small positive shift on the variables and a negative one on the constraints, such a matrix
can be factorized in any order. Nothing bounds the error of that, so each inertia and each solution
is tested, and the shift is taken out again by iterative refinement.
"""

import numpy as np
from numpy.typing import NDArray

from modelc.backends.kkt.binding import Routines
from modelc.backends.kkt.ldl import Ldl
from modelc.backends.kkt.substitution import TINY, Refinement, solve_refined
from modelc.ir.evaluate import Array

# Each pair is for the variables' rows and for the constraints'.
FIRST_SHIFTS = np.array([1e-6, 1e-10])
_LEAST_SHIFTS, _MOST_SHIFTS = np.array([1e-11, 1e-13]), np.array([1e-6, 1e-6])
_SIGNS = np.array([1.0, -1.0])
_LEAST_PRODUCT = 1e-16
"""Of the two shifts. The error of rounding goes as one over it."""
_ENLARGED, _LARGEST_CHANGE = 10.0, 30.0
_ROUNDING_WEIGHT = 1e-2
"""Refinement removes the error of rounding more surely than that of a shift."""
_INACCURATE = 1e-4
"""A residual, relative to the sizes of the solution and the right side."""
_CLOSE, _UNSETTLED = 1e-5, 0.1
"""Within this violation, refinement that still changes such a share of a step has not found it."""


class KktSystem:
    """The rows of the constraints come last, as IPOPT has them."""

    def __init__(self, native: Routines, constraints: int) -> None:
        self.native, self._constraints = native, constraints
        self._pattern: NDArray[np.intc] | None = None
        self.failures = 0
        """The number of factorizations and solutions that have failed their tests."""
        self.strict = False
        """Whether a step that refinement leaves unsettled fails too."""

    def analyse(self, size: int, rows: NDArray[np.intc], columns: NDArray[np.intc]) -> None:
        """Counted from 1. The pattern of the last run is not ordered again."""
        self._shifts = self._next_shifts = FIRST_SHIFTS
        pattern = np.concatenate([[size], rows, columns], dtype=np.intc)
        if self._pattern is not None and np.array_equal(pattern, self._pattern):
            return
        self._pattern = None
        variables = size - self._constraints
        self._ldl = Ldl(self.native, size, variables, rows - 1, columns - 1)
        self._kinds = (self._ldl.order >= variables).astype(np.intp)
        self._places = self._ldl.places
        self._refinement = Refinement(
            variables, self._places, *np.zeros((5, size)), *np.zeros((7, 2))
        )
        self._pattern, self._shifted_by = pattern, list[float]()

    def factorize(self, values: Array) -> int | None:
        """The number of negative eigenvalues. Only rounding gives fewer than the constraints."""
        wanted = self._next_shifts
        for factor in (1, _ENLARGED, _ENLARGED**2):
            shifts = wanted * factor
            self._shifts, self._next_shifts = shifts, np.minimum(shifts, _MOST_SHIFTS)
            if shifts.tolist() != self._shifted_by:
                self._shift, self._shifted_by = (shifts * _SIGNS).take(self._kinds), shifts.tolist()
            negative = self._ldl.factorize(values, self._shift)
            if negative is not None and negative >= self._constraints:
                return negative
        self.failures += 1
        return None

    def solve(self, vector: Array) -> None:
        """In place."""
        found = self._refinement
        assert len(vector) == len(found.places)
        if solve_refined(self._ldl.factor, found, vector) <= 1:
            return
        self._balance(found.first, found.first_residual, found.allowed)
        # In a matrix that is nearly singular, a small residual can hide a wrong step.
        unsettled = (
            self.strict
            and 0 < found.right_norms[1] < _CLOSE
            and found.change_norms[0] > _UNSETTLED * found.first_norms[0]
        )
        self.failures += bool(unsettled or not found.errors.max() <= _INACCURATE * found.whole[0])

    def _balance(self, x: Array, residual: Array, allowed: Array) -> None:
        """Chooses the next shifts so that each, and rounding, adds as much to the residual."""
        shifted, residual = (self._shift * x).take(self._places), residual.take(self._places)
        parts = self._norms(shifted) / allowed + TINY
        rounding = _ROUNDING_WEIGHT * (self._norms(residual - shifted) / allowed).max() + TINY
        if not np.isfinite(level := np.exp(np.log([*parts, rounding]).mean())):
            return
        factors = np.clip(level / parts, 1 / _LARGEST_CHANGE, _LARGEST_CHANGE)
        shifts = np.clip(self._shifts * factors, _LEAST_SHIFTS, _MOST_SHIFTS)
        self._next_shifts = shifts * np.sqrt(max(1, _LEAST_PRODUCT / shifts.prod()))

    def _norms(self, vector: Array) -> Array:
        """Of the variables' part and of the constraints', in IPOPT's order."""
        if 0 < self._constraints < len(vector):
            return np.maximum.reduceat(np.abs(vector), (0, len(vector) - self._constraints))
        largest = np.abs(vector).max(initial=0)
        return np.array([0, largest] if self._constraints else [largest, 0])
