"""Tapes that leave NumPy for the interpreter once that pays."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from modelc.ir.evaluate import Array, Tape, is_array, stacked
from modelc.ir.expr import Expr, postorder

_FEWEST_STEPS, _FEWEST_RUNS, _FEWEST_STEPS_RUN = 100, 4, 50_000
_STEPS_OF_A_POINT = 100
"""NumPy takes as long over one step as the interpreter over this many."""


class FastTape(Tape):
    """The choice depends on its own use alone, since the two may differ in the last bit."""

    def __init__(self, outputs: Iterable[Expr], targets: Sequence[Expr] = ()) -> None:
        super().__init__(outputs, targets)
        self._targets, self._runs = targets, 0
        self._calls = any(node.op == "call" for node in self.steps)
        self._assembled: tuple[Any, ...] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_assembled": None}

    def __call__(self, values: Mapping[Expr, Any]) -> list[Any]:
        points = max((len(x) for s in self.inputs if is_array(x := values[s])), default=0)
        if not self._pays(points):
            return super().__call__(values)
        table = self._table(values, points or 1)
        return list(table if points else table[:, 0])

    def table(self, values: Mapping[Expr, Any], points: int) -> Array:
        return self._table(values, points) if self._pays(points) else super().table(values, points)

    def _pays(self, points: int) -> bool:
        steps = len(self.steps)
        if self._calls or steps < _FEWEST_STEPS or points > min(steps / 10, _STEPS_OF_A_POINT):
            return self._calls
        self._runs += 1
        return self._runs > _FEWEST_RUNS and self._runs * steps > _FEWEST_STEPS_RUN

    def _table(self, values: Mapping[Expr, Any], points: int) -> Array:
        self._assembled = self._assembled or self._assemble()
        code, own, places, run = self._assembled
        frame = np.empty(own.below + own.size)[own.below :]
        count, addresses = len(self.inputs), (code.ctypes.data, frame.ctypes.data)
        frame[count : count + len(own.constants)] = own.constants
        found = np.empty((len(places), points))
        for k, column in enumerate(stacked(map(values.__getitem__, self.inputs), points).T):
            frame[:count] = column
            run(*addresses)
            found[:, k] = frame[places]
        return found

    def _assemble(self) -> tuple[Any, ...]:
        # late: the tapes of most problems never come to this
        from modelc.backends.numerics.bytecode.assembly import END, Assembler
        from modelc.backends.numerics.bytecode.interpreter import interpreter

        own = Assembler(self.inputs, postorder(self.outputs, set(self._targets)))
        places = own.evaluate(self.outputs, self._targets)
        return np.append(own.take(), END), own, np.array(places, np.intp), interpreter().run
