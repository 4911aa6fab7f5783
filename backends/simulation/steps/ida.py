"""SUNDIALS' IDA with its root finding, from one start to the next."""

import ctypes
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_matrix

from modelc.backends.simulation.steps.sundials import sundials
from modelc.ir.diagnostics import SolveError
from modelc.ir.evaluate import Array

ROOT, TOO_MUCH_WORK = 2, -1
REASONS = {
    TOO_MUCH_WORK: "the steps became too short to go on",
    -2: "the tolerance is too tight",
    -3: "no step was accurate enough",
}
_LARGEST_DENSE = 120
_NORMAL, _BY_COLUMNS = 1, 0


class Callbacks(NamedTuple):
    """The addresses of C functions with IDA's signatures, and of their last argument."""

    residual: int
    jacobian: int
    roots: int
    data: int


class Settings(NamedTuple):
    relative: float
    absolute: Array
    first_step: float
    shortest_step: float
    longest_step: float
    most_steps: int


class Matrix(NamedTuple):
    """IDA's own memory, which it clears before it asks for a Jacobian."""

    entries: Array
    places: NDArray[np.int32]
    """Of the pattern's nonzeros among the entries."""
    indices: list[tuple[NDArray[Any], NDArray[Any]]]
    """Those of a sparse one, each with what to fill it with."""


def view(address: int, size: int, kind: Any = np.float64) -> NDArray[Any]:
    return np.frombuffer(
        (ctypes.c_char * (size * np.dtype(kind).itemsize)).from_address(address), kind
    )


class Ida:
    """It works in `y` and `rates`, whose addresses as its own vectors are in `vectors`."""

    def __init__(self, y: Array, rates: Array, pattern: csc_matrix, roots: int) -> None:
        self._c = c = sundials()
        self._owned: list[tuple[Callable[[Any], object], Any]] = []
        weakref.finalize(self, _free, self._owned).atexit = False
        self._context = context = ctypes.c_void_p()
        _require(c.SUNContext_Create(None, ctypes.byref(context)))
        self._own(c.SUNContext_Free, ctypes.byref(context))
        c.SUNContext_ClearErrHandlers(context)  # they print
        self._arrays = y, rates, np.empty(len(y))
        self._y, self._rates, self._absolute = (
            self._own(c.N_VDestroy, c.N_VMake_Serial(len(y), each.ctypes.data, context))
            for each in self._arrays
        )
        self.vectors: tuple[int, int] = self._y, self._rates
        self.matrix = self._sparse(pattern) if len(y) > _LARGEST_DENSE else self._dense(pattern)
        self.memory: int = _made(c.IDACreate(context))
        self._own(c.IDAFree, ctypes.byref(ctypes.c_void_p(self.memory)))
        self._found = np.zeros(roots, np.intc)
        self._real, self._count = ctypes.c_double(), ctypes.c_long()
        self._real_at, self._count_at = ctypes.addressof(self._real), ctypes.addressof(self._count)
        self._steps = self._rejected = 0

    def _own(self, free: Callable[[Any], object], made: Any) -> Any:
        self._owned.append((free, _made(made)))
        return made

    def _dense(self, pattern: csc_matrix) -> Matrix:
        c, size = self._c, pattern.shape[0]
        self._matrix = self._own(c.SUNMatDestroy, c.SUNDenseMatrix(size, size, self._context))
        self._linear = c.SUNLinSol_Dense(self._y, self._matrix, self._context)
        self._own(c.SUNLinSolFree, self._linear)
        places = pattern.indices + size * np.repeat(np.arange(size), np.diff(pattern.indptr))
        entries = view(c.SUNDenseMatrix_Data(self._matrix), size * size)
        return Matrix(entries, places.astype(np.int32), [])

    def _sparse(self, pattern: csc_matrix) -> Matrix:
        c, size, count = self._c, pattern.shape[0], pattern.nnz
        matrix = c.SUNSparseMatrix(size, size, count, _BY_COLUMNS, self._context)
        self._matrix = self._own(c.SUNMatDestroy, matrix)
        self._linear = c.SUNLinSol_SuperLUMT(self._y, matrix, 1, self._context)
        self._own(c.SUNLinSolFree, self._linear)
        indices = [
            (view(address(matrix), len(own), c.index), own.astype(c.index))
            for address, own in (
                (c.SUNSparseMatrix_IndexValues, pattern.indices),
                (c.SUNSparseMatrix_IndexPointers, pattern.indptr),
            )
        ]
        entries = view(c.SUNSparseMatrix_Data(matrix), count)
        return Matrix(entries, np.arange(count, dtype=np.int32), indices)

    def start(self, time: float, callbacks: Callbacks, settings: Settings) -> None:
        """Once, with a consistent point in `y` and `rates`."""
        c, memory = self._c, self.memory
        self._arrays[2][:] = settings.absolute
        _require(c.IDAInit(memory, callbacks.residual, time, self._y, self._rates))
        _require(c.IDASVtolerances(memory, settings.relative, self._absolute))
        _require(c.IDASetLinearSolver(memory, self._linear, self._matrix))
        _require(c.IDASetInitStep(memory, settings.first_step))
        _require(c.IDASetMinStep(memory, settings.shortest_step))
        _require(c.IDASetMaxStep(memory, settings.longest_step))
        _require(c.IDASetMaxNumSteps(memory, settings.most_steps))
        _require(c.IDASetNoInactiveRootWarn(memory))
        self.call(callbacks)

    def call(self, callbacks: Callbacks) -> None:
        """From the next step on."""
        c, memory = self._c, self.memory
        _require(c.IDASetUserData(memory, callbacks.data))
        _require(c.IDASetNlsResFn(memory, callbacks.residual))
        _require(c.IDASetJacFn(memory, callbacks.jacobian))
        _require(c.IDARootInit(memory, len(self._found), callbacks.roots))

    def advance(self, end: float, stop: float) -> tuple[int, float]:
        """How it ended, and when. No step goes beyond the `stop`."""
        c, memory = self._c, self.memory
        _require(c.IDASetStopTime(memory, stop))
        reached = ctypes.c_double(np.nan)
        status = c.IDASolve(memory, end, ctypes.addressof(reached), self._y, self._rates, _NORMAL)
        return status, reached.value

    def roots(self) -> NDArray[np.intp]:
        self._c.IDAGetRootInfo(self.memory, self._found.ctypes.data)
        return np.flatnonzero(self._found)

    def last_step(self) -> tuple[float, float]:
        """Its end and its length."""
        self._c.IDAGetCurrentTime(self.memory, self._real_at)
        end = self._real.value
        self._c.IDAGetLastStep(self.memory, self._real_at)
        return end, self._real.value

    def work(self) -> tuple[int, int]:
        """The steps that were taken and those that were rejected, since the last such question."""
        c, before = self._c, (self._steps, self._rejected)
        self._steps = self._counted(c.IDAGetNumSteps)
        self._rejected = self._counted(c.IDAGetNumErrTestFails)
        self._rejected += self._counted(c.IDAGetNumStepSolveFails)
        return self._steps - before[0], self._rejected - before[1]

    def _counted(self, counter: Callable[[int, int], int]) -> int:
        counter(self.memory, self._count_at)
        return self._count.value


def _made(pointer: Any) -> Any:
    if pointer is None:
        raise MemoryError("SUNDIALS could not allocate the integrator")
    return pointer


def _require(status: int) -> None:
    if status < 0:
        raise SolveError.at(None, "integration", f"IDA refused its settings, with code {status}")


def _free(owned: list[tuple[Callable[[Any], object], Any]]) -> None:
    for free, pointer in reversed(owned):
        free(pointer)
