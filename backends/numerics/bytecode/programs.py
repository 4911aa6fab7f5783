"""Vectors of expressions and their Jacobians, which share their inputs and their instructions."""

from collections.abc import Callable, Sequence
from functools import cache, cached_property, partial
from itertools import groupby
from timeit import repeat
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_matrix

from modelc.backends.numerics.bytecode.assembly import END, Assembler, Code
from modelc.backends.numerics.bytecode.interpreter import LANES, interpreter
from modelc.backends.numerics.bytecode.linearization import Linearization, linearized
from modelc.backends.numerics.bytecode.machine_code import SECONDS_TO_COMPILE, Listing
from modelc.backends.numerics.bytecode.scopes import ALWAYS, Scope, scopes
from modelc.backends.numerics.bytecode.sequences import (
    Call,
    Calls,
    Function,
    address,
    clearing,
    copying,
    table,
)
from modelc.ir.evaluate import Array
from modelc.ir.expr import Expr, postorder

_ONE = np.ones(1)
_SAVED = 0.6
"""The share of the interpreter's time that machine code saves."""
_MOST_COMPILED = 30_000
"""In instructions, for each of which LLVM takes some kilobytes."""


class _Finish(NamedTuple):
    """What turns the frame into a function's result."""

    calls: list[Call]
    result: Array
    alive: object


class _Part:
    """A function of a program, which is assembled at its first use."""

    def __init__(self, values: Array, prepare: Callable[[], tuple[Code, Array, _Finish]]) -> None:
        self._values, self._prepared = values, cache(prepare)

    def __call__(self) -> Array:
        run, calls = self._interpreted
        run()
        return calls.result

    def calls(self, expected: float) -> Calls:
        """A clock may decide for machine code, since that changes no result."""
        if not expected:
            return self._interpreted[1]
        code, frame, _ = self._prepared()
        run = partial(interpreter().run, code.ctypes.data, frame.ctypes.data)
        saved = _SAVED * expected * min(repeat(run, repeat=3, number=1))
        size = len(listing := Listing(code.ctypes.data))
        if size > _MOST_COMPILED or saved < SECONDS_TO_COMPILE * size:
            return self._interpreted[1]
        compiled, library = listing.compiled()
        return self._around((compiled, frame.ctypes.data), (library, code))

    @cached_property
    def _interpreted(self) -> tuple[Callable[[], None], Calls]:
        code, frame, _ = self._prepared()
        calls = self._around(
            (address(interpreter().run), code.ctypes.data, frame.ctypes.data), code
        )
        return partial(interpreter().sequence, calls.table.ctypes.data), calls

    def _around(self, run: Call, alive: object) -> Calls:
        _, frame, finish = self._prepared()
        calls = table([copying(frame, self._values), run, *finish.calls])
        return Calls(calls, finish.result, (alive, self._prepared, self._values))


class Program:
    """Its functions read the `inputs` from `values`. Ask for all of them before calling any.

    One call must end before the next begins.
    """

    def __init__(self, inputs: Sequence[Expr], values: Array) -> None:
        self._inputs, self._values = inputs, values
        self._parts: list[list[tuple[Expr, Scope]]] = []

    def vector(self, outputs: Sequence[Expr]) -> Function:
        return self._deferred([(each, ALWAYS) for each in outputs], partial(self._picker, outputs))

    def jacobian(self, rows: Sequence[Expr], by: Sequence[Expr]) -> tuple[Function, csc_matrix]:
        """The nonzeros, with 0 for a slope that has no value, and their pattern."""
        graph = linearized(rows, by)
        return self._deferred(graph.roots, partial(self._spreader, graph)), graph.pattern

    def _picker(self, outputs: Sequence[Expr]) -> _Finish:
        places, frame, _, _ = self._assembled
        result = np.zeros(len(outputs))
        pairs = np.array([(k, places[each]) for k, each in enumerate(outputs)], np.int32)
        return _Finish([_moving(result, frame, pairs)], result, pairs)

    def _spreader(self, graph: Linearization) -> _Finish:
        places, frame, _, _ = self._assembled
        edges = np.array([(d, a, places[w]) for d, a, w in graph.edges], np.int32)
        rates, result = np.zeros((graph.size, LANES)), np.zeros(graph.pattern.nnz)
        ends = edges.ctypes.data, edges.ctypes.data + edges.nbytes
        spread = interpreter().spread, *ends, frame.ctypes.data, rates.ctypes.data
        calls, alive = list[Call](), [edges, rates]
        for seeds, entries, results in graph.sweeps(LANES):
            given, found = (
                np.column_stack(pair).astype(np.int32)
                for pair in ((seeds, 0 * seeds), (entries, results))
            )
            calls += clearing(rates), _moving(rates, _ONE, given)
            calls += spread, _moving(result, rates, found)
            alive += given, found
        return _Finish(calls, result, alive)

    def _deferred(self, roots: list[tuple[Expr, Scope]], then: Callable[[], _Finish]) -> Function:
        assert "_assembled" not in vars(self)
        bit = 1 << len(self._parts)
        self._parts.append(roots)

        def prepare() -> tuple[Code, Array, _Finish]:
            _, frame, stretches, _ = self._assembled
            code = np.concatenate([*(each for users, each in stretches if users & bit), END])
            return code, frame, then()

        return _Part(self._values, prepare)

    @cached_property
    def _assembled(self) -> tuple[dict[Expr, int], Array, list[tuple[int, Code]], object]:
        """The places, the frame, and a stretch of code for each set of functions that use it."""
        roots = [root for part in self._parts for root in part]
        nodes = postorder(root for root, _ in roots)
        users = dict.fromkeys(nodes, 0)
        for k, part in enumerate(self._parts):
            for root, _ in part:
                users[root] |= 1 << k
        for node in reversed(nodes):
            own = users[node]
            for arg in node.args:
                users[arg] |= own
        calls = [(node, (node.value.body, node.args)) for node in nodes if node.op == "call"]
        shared: dict[object, int] = {}
        for node, key in calls:  # all outputs of a call come from one run of it
            shared[key] = shared.get(key, 0) | users[node]
        users.update((node, shared[key]) for node, key in calls)
        needs, assembler, stretches = scopes(nodes, roots), Assembler(self._inputs, nodes), []
        # An argument has all users of its node, so this order still has it first.
        ordered = sorted(nodes, key=users.__getitem__, reverse=True)
        for own, group in groupby(ordered, users.__getitem__):
            assembler.compute(group, needs)
            stretches.append((own, assembler.take()))
        frame = np.zeros(assembler.below + assembler.size)[assembler.below :]
        frame[len(self._inputs) :][: len(assembler.constants)] = assembler.constants
        return assembler.places, frame, stretches, assembler.alive


def _moving(to: Array, source: Array, pairs: Code) -> Call:
    return interpreter().move, to.ctypes.data, source.ctypes.data, pairs.ctypes.data, len(pairs)
