"""What IDA asks of the machine: in machine code, and in Python where that cannot serve."""

import ctypes
from collections.abc import Callable
from ctypes import c_double, c_int, c_void_p

import numpy as np

from modelc.backends.numerics.bytecode.sequences import address
from modelc.backends.simulation.machine import Machine
from modelc.backends.simulation.steps.guard import Guard
from modelc.backends.simulation.steps.ida import Callbacks, Ida, view
from modelc.backends.simulation.steps.sundials import sundials
from modelc.backends.simulation.steps.trampolines import GROWTH, Trampolines
from modelc.ir.evaluate import Array, finite

# Each leaves out the last arguments, which it does not read.
_OF_A_POINT = ctypes.CFUNCTYPE(c_int, c_double, c_void_p, c_void_p, c_void_p)
_JACOBIAN = ctypes.CFUNCTYPE(c_int, c_double, c_double, c_void_p, c_void_p)
_REVIEW = ctypes.CFUNCTYPE(c_int, c_void_p)
_GO_ON, _GIVE_UP = 0, -1
_IN_A_STEP = 1.5, 0.15, 1
"""Evaluations of the residual, its Jacobian and the root functions."""


class _Views(dict[int, Array]):
    """Of IDA's memory, by the addresses that it passes."""

    def __init__(self, made: Callable[[int], Array]) -> None:
        self._made = made

    def __missing__(self, key: int) -> Array:
        self[key] = self._made(key)
        return self[key]


class Evaluations:
    """`review` may change the root functions. `look_back` gives the delays their values."""

    def __init__(
        self,
        machine: Machine,
        roots: int,
        longest: float,
        guard: Guard,
        review: Callable[[Array], None],
        look_back: Callable[[float], None] | None,
    ) -> None:
        self._machine, self._longest, self._failures = machine, longest, guard.failures
        self._review, self._look_back = review, look_back
        size, data = len(machine.y), sundials().N_VGetArrayPointer
        self._vectors = _Views(lambda vector: view(data(vector), size))
        self._margins = _Views(lambda at: view(at, roots))
        self._in_python = (
            _OF_A_POINT(self._residual),
            _JACOBIAN(self._jacobian),
            _OF_A_POINT(self._roots),
            _REVIEW(self._reviewed),
        )
        self._compiled: Trampolines | None = None
        self.calm = np.full(machine.root_count, np.nan)
        """For each root function, whether it is positive while no review is needed."""
        self.compile(0)

    def of(self, ida: Ida, excursions: Array) -> Callbacks:
        """The `excursions` of the crossings follow each evaluation, even without a review."""
        self._ida, self._own = ida, ida.vectors
        self._vectors.clear()
        self._margins.clear()
        if self._compiled:
            return self._compiled.of(ida, excursions)
        residual, jacobian, roots, _ = map(address, self._in_python)
        return Callbacks(residual, jacobian, roots, 0)

    def compile(self, steps: float) -> None:
        """For so many more steps, with the callbacks that `of` gives after this."""
        machine = self._machine
        if machine.form.delayed:  # their pasts are kept in Python
            return
        own = zip((machine.residual, machine.jacobian, machine.roots), _IN_A_STEP, strict=True)
        functions = [each.calls(share * steps) for each, share in own]
        if len(calls := [each for each in functions if each]) == len(functions):
            review = address(self._in_python[-1])
            self._compiled = Trampolines(machine, calls, self.calm, self._longest, review)

    def _put(self, time: float, y: int, rates: int) -> None:
        machine = self._machine
        machine.values[0] = time
        if (y, rates) != self._own:
            machine.y[:], machine.rates[:] = self._vectors[y], self._vectors[rates]
        if self._look_back:
            self._look_back(time)

    def _residual(self, time: float, y: int, rates: int, out: int) -> int:
        self._put(time, y, rates)
        self._vectors[out][:] = self._machine.residual()
        return _GIVE_UP if self._failures else _GO_ON

    def _jacobian(self, time: float, factor: float, y: int, rates: int) -> int:
        self._put(time, y, rates)
        self._machine.factors[0] = factor
        slopes, (entries, places, indices) = self._machine.jacobian(), self._ida.matrix
        entries[places] = finite(slopes)
        for own, given in indices:
            own[:] = given
        return _GO_ON

    def _roots(self, time: float, y: int, rates: int, out: int) -> int:
        machine, margins = self._machine, self._margins[out]
        self._put(time, y, rates)
        if len(machine.crossings):
            end, length = self._ida.last_step()
            if time == end and length > 0:
                machine.reach[0] = min(GROWTH * length, self._longest)
        margins[: machine.root_count] = machine.roots()
        self._review(margins)
        return _GO_ON

    def _reviewed(self, out: int) -> int:
        self._review(self._margins[out])
        return _GIVE_UP if self._failures else _GO_ON
