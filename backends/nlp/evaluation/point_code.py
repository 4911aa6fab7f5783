"""The expressions of one point as instructions, which serve every mesh.

CasADi interprets an SX function at a cost for each operation and point. `lanes.py` pays that cost
once for many points. What it lacks, such as a table or a routine, is left to CasADi.
"""

import re
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from modelc.backends.kernels.records import Longs
from modelc.backends.nlp.evaluation import lanes
from modelc.backends.numerics import lookups
from modelc.backends.numerics.buffers import Buffered
from modelc.ir.evaluate import Array

_OURS = {getattr(ca, f"OP_{n}"): code for n, code in vars(lanes).items() if hasattr(ca, f"OP_{n}")}
_OURS[ca.OP_CONSTPOW] = lanes.POW
_FOREIGN = -1
_TABLE_SLOPE = re.compile(rf"((fwd|adj)\d+_|jac_)+(wrap_)?{lookups.CALL_NAME}")
"""A table stands behind a `floor`, so its derivative is zero."""
_MOST_LANES, _CACHED_NUMBERS = 64, 40_000


def nonzeros(matrix: ca.SX | ca.MX) -> ca.SX | ca.MX:
    return ca.sparsity_cast(matrix, ca.Sparsity.dense(matrix.nnz(), 1))


class _Call(NamedTuple):
    step: int
    function: ca.Function | None
    """From one vector to one. Without it, the results are zero."""
    arguments: list[int]
    results: list[int]


class PointCode:
    def __init__(self, inputs: Sequence[ca.SX], outputs: Sequence[ca.SX]) -> None:
        """A point's inputs are those symbols in turn, and its results the outputs' nonzeros."""
        columns = ([ca.vcat([ca.SX(0, 1), *map(nonzeros, side)])] for side in (inputs, outputs))
        function = ca.Function("point", *columns)
        self.sizes = [each.nnz() for each in outputs]
        self.inputs, self.registers = function.nnz_in(0), function.sz_w() + 1
        self.code, operations = _instructions(function)
        numbered = np.flatnonzero(operations == ca.OP_CONST)
        self.numbers = np.array([*map(function.instruction_constant, numbered.tolist())], float)
        self.code[numbered, 2] = np.arange(len(numbered))
        self.calls = _calls(function, np.flatnonzero(self.code[:, 0] == _FOREIGN).tolist())


def _instructions(function: ca.Function) -> tuple[np.ndarray, Longs]:
    """From its listing, since asking CasADi for each would take far longer. Also CasADi's codes."""
    text, count = function.str(True), function.n_instructions()
    listing = "\n".join(text.rstrip().split("\n")[-count:]) + "\n" if count else ""
    letters = np.frombuffer(listing.encode(), np.uint8)
    code, shapes = np.zeros((count, 4), np.int32), np.empty(count, np.int64)
    lanes.scan(letters, len(letters), code.ravel(), shapes)
    _, examples, kinds = np.unique(shapes, return_index=True, return_inverse=True)
    operations = np.array([*map(function.instruction_id, examples.tolist())], int)
    for step, operation in zip(examples.tolist(), operations.tolist(), strict=True):
        indices = [*function.instruction_output(step), *function.instruction_input(step)]
        if operation in _OURS and code[step, 1 : 1 + len(indices)].tolist() != indices:
            raise NotImplementedError(f"the listing of CasADi {ca.__version__} cannot be read")
    code[:, 0] = np.array([_OURS.get(each, _FOREIGN) for each in operations.tolist()], int)[kinds]
    reading, writing = code[:, 0] == lanes.INPUT, code[:, 0] == lanes.OUTPUT
    code[reading, 2], code[writing, 1:3] = code[reading, 3], code[writing, 2:]
    return code, operations[kinds]


def _calls(function: ca.Function, steps: list[int]) -> list[_Call]:
    nodes, found = function.instructions_sx() if steps else None, []
    callees: dict[object, ca.Function | None] = {}
    for step in steps:
        operation, arguments = function.instruction_id(step), function.instruction_input(step)
        callee = (
            nodes[step].which_function() if nodes is not None and operation == ca.OP_CALL else None
        )
        if (key := (operation, hash(callee))) not in callees:
            callees[key] = _of_one_vector(callee) if callee else _single(operation, len(arguments))
        found.append(_Call(step, callees[key], arguments, function.instruction_output(step)))
    return found


def _of_one_vector(callee: ca.Function) -> ca.Function | None:
    if _TABLE_SLOPE.fullmatch(callee.name()):
        return None
    if (callee.n_in(), callee.n_out()) != (1, 1):
        raise NotImplementedError(f"a call of {callee.name()} cannot be made for many points")
    return callee


def _single(operation: int, count: int) -> ca.Function:
    x = ca.SX.sym("x", count)
    build = ca.SX.unary if count == 1 else ca.SX.binary
    return ca.Function("single", [x], [build(operation, *ca.vertsplit(x))])


class PointRun:
    """Of a code on some points, whose inputs lie in `known` as `lanes.Batch` says."""

    def __init__(
        self,
        code: PointCode,
        points: int,
        known: Array,
        bases: Longs,
        strides: Longs,
        results: Array,
    ) -> None:
        ends = bases + (points - 1) * strides
        assert len(bases) == code.inputs and ends.max(initial=-1) < len(known)
        assert results.flags.c_contiguous and results.size == points * sum(code.sizes)
        fitting = min(max(_CACHED_NUMBERS // code.registers, 2 * lanes.GROUP), _MOST_LANES)
        count = -(-(points if code.calls else min(points, fitting)) // lanes.GROUP) * lanes.GROUP
        self._code, self._points = code, points
        self._registers = np.zeros((code.registers, count))
        own = code.code.ravel(), code.numbers, points, count, self._registers.ravel()
        self._batch = lanes.Batch(*own, known, bases, strides, sum(code.sizes), results.ravel())

    def bound(self) -> Callable[[], None]:
        return self if self._code.calls else lanes.run.bound(self._batch, 0, len(self._code.code))

    def __call__(self) -> None:
        if not self._points:
            return
        first, registers = 0, self._registers[:, : self._points]
        for (step, function, arguments, results), mapped in self._calls:
            lanes.run(self._batch, first, step)
            found = np.zeros((self._points, len(results)))
            if function:
                (table,) = mapped({function.name_in(0): registers[arguments].T.ravel()}).values()
                found = table.reshape(found.shape)
            for k, register in enumerate(results):
                if register >= 0:
                    registers[register] = found[:, k]
            first = step + 1
        lanes.run(self._batch, first, len(self._code.code))

    @cached_property
    def _calls(self) -> list[tuple[_Call, Buffered]]:
        functions = {id(each.function): each.function for each in self._code.calls if each.function}
        mapped = {key: Buffered(each.map(self._points)) for key, each in functions.items()}
        return [(each, mapped.get(id(each.function))) for each in self._code.calls]  # type: ignore[misc]
