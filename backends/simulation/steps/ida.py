"""SUNDIALS' IDA with its root finding, by way of scikit-sundae."""

import io
import sys
import threading
import warnings
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csc_matrix

from modelc.ir.diagnostics import SolveError
from modelc.ir.evaluate import Array

ROOT, TOO_MUCH_WORK = 2, -1
REASONS = {
    TOO_MUCH_WORK: "the steps became too short to go on",
    -2: "the tolerance is too tight",
    -3: "no step was accurate enough",
}
_LARGEST_DENSE = 120


@cache
def _solver_class() -> Any:
    try:
        from sksundae.ida import IDA  # late: it loads all of scipy.optimize
    except ModuleNotFoundError:
        message = (
            "integration needs scikit-sundae, which has no wheel for Linux on ARM: install it "
            "from conda-forge, or build it against SUNDIALS"
        )
        raise SolveError.at(None, "integration", message) from None
    warnings.filterwarnings("ignore", "Custom sparse Jacobian approximation", module="sksundae")
    return IDA


class _Silence:
    """IDA prints its failures. Simulations on several threads share one redirection."""

    def __init__(self) -> None:
        self._lock, self._users, self._stdout = threading.Lock(), 0, sys.stdout

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._stdout, sys.stdout = sys.stdout, io.StringIO()
            self._users += 1

    def __exit__(self, *failure: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                sys.stdout = self._stdout


SILENCE = _Silence()


class Problem(NamedTuple):
    residual: Callable[[float, Array, Array, Array], None]
    """Of t, y and y'. It writes into its last argument, as `roots` does."""
    jacobian: Callable[[float, Array, float], Array]
    """The nonzeros of the derivative by y, plus the last argument times that by y'."""
    pattern: csc_matrix
    roots: Callable[[float, Array, Array, Array], None]
    root_count: int


def started(problem: Problem, time: float, y: Array, rates: Array, **options: Any) -> Any:
    """A solver at a consistent point. It is always a new one: an old one keeps all its roots."""
    pattern = problem.pattern
    places: Any = slice(None)
    if len(y) > _LARGEST_DENSE:
        options |= {"linsolver": "sparse", "sparsity": pattern, "nthreads": 1}
    else:
        places = pattern.indices, np.repeat(np.arange(len(y)), np.diff(pattern.indptr))

    def jacobian(t: float, y: Array, rates: Array, residual: Array, cj: float, out: Array) -> None:
        values = problem.jacobian(t, y, cj)
        out[places] = np.where(np.isfinite(values), values, 0)

    def roots(t: float, y: Array, rates: Array, out: Array) -> None:  # IDA sets attributes on it
        problem.roots(t, y, rates, out)

    if problem.root_count:
        options |= {"eventsfn": roots, "num_events": problem.root_count}
    solver = _solver_class()(problem.residual, jacfn=jacobian, **options)
    solver.init_step(time, y, rates)
    return solver
