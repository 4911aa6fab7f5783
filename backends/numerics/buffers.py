"""Calls CasADi functions on NumPy's own memory: converting to and from DM is slow."""

import ctypes
from collections.abc import Callable, Mapping
from functools import cache, cached_property
from typing import Any

import casadi as ca
import numpy as np

from modelc.backends.numerics.bytecode.sequences import Calls, address, table
from modelc.ir.evaluate import Array

_EVALUATE = "_ZN6casadi14FunctionBuffer5_evalEv"
"""casadi::FunctionBuffer::_eval. The name also vouches for the types it takes."""


class Buffered:
    """A function of nonzeros. One call must end before the next begins."""

    def __init__(self, function: ca.Function) -> None:
        self._buffer, self._evaluate = function.buffer()
        self._inputs = {name: np.zeros(function.nnz_in(name)) for name in function.name_in()}
        self._outputs = {name: np.zeros(function.nnz_out(name)) for name in function.name_out()}
        for k, array in enumerate(self._inputs.values()):
            self._buffer.set_arg(k, array.data)
        for k, array in enumerate(self._outputs.values()):
            self._buffer.set_res(k, array.data)

    def __call__(self, arguments: Mapping[str, Array]) -> dict[str, Array]:
        """An argument that is left out is zero."""
        for name, array in self._inputs.items():
            array[:] = arguments.get(name, 0.0)
        self._evaluate()
        return {name: array.copy() for name, array in self._outputs.items()}

    def stats(self) -> dict[str, Any]:
        return dict(self._buffer.stats())


class Bound:
    """The nonzeros of `output` where the `inputs` have the `values`, built at the first use."""

    def __init__(self, inputs: ca.SX, output: ca.SX, values: Array) -> None:
        self._inputs, self._output, self._values = inputs, output, values
        self._result = np.zeros(output.nnz())

    def __call__(self) -> Array:
        self._evaluate()
        return self._result

    def calls(self, expected: float) -> Calls | None:
        if not (evaluate := _compiled_evaluation()):
            return None
        return Calls(table([(evaluate, int(self._buffer[0].this))]), self._result, self)

    @cached_property
    def _evaluate(self) -> Callable[[], object]:
        return self._buffer[1] if len(self._result) else tuple

    @cached_property
    def _buffer(self) -> tuple[Any, Callable[[], object]]:
        # Given a matrix, the search for common expressions takes memory for all of its entries.
        column = ca.sparsity_cast(self._output, ca.Sparsity.dense(len(self._result), 1))
        buffer, evaluate = ca.Function("f", [self._inputs], [column], {"cse": True}).buffer()
        buffer.set_arg(0, self._values.data)
        buffer.set_res(0, self._result.data)
        return buffer, evaluate


@cache
def _compiled_evaluation() -> int | None:
    """The extension leads to the copy of CasADi that is in use, on the systems where it can."""
    function = getattr(ctypes.CDLL(ca._casadi.__file__), _EVALUATE, None)
    return address(function) if function else None
