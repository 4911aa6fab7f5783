"""Calls CasADi functions on NumPy's own memory: converting to and from DM is slow."""

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from modelc.ir.evaluate import Array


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
