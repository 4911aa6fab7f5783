"""Vectors of expressions and their Jacobians, which share their inputs and their instructions."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from itertools import groupby

import numpy as np
from scipy.sparse import csc_matrix

from modelc.backends.numerics.bytecode.assembly import END, Assembler, Code
from modelc.backends.numerics.bytecode.interpreter import LANES, interpreter
from modelc.backends.numerics.bytecode.linearization import linearized
from modelc.backends.numerics.bytecode.scopes import ALWAYS, Scope, scopes
from modelc.ir.evaluate import Array
from modelc.ir.expr import Expr, postorder

Function = Callable[[], Array]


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

        def prepare() -> Function:
            places, frame, spread = self._assembled[0], self._assembled[1], interpreter().spread
            edges = np.array([(d, a, places[w]) for d, a, w in graph.edges], np.int32)
            rates = np.zeros((graph.size, LANES))
            first = edges.ctypes.data
            addresses = first, first + edges.nbytes, frame.ctypes.data, rates.ctypes.data
            sweeps = graph.sweeps(LANES)

            def slopes(keep: object = edges) -> Array:
                found, flat = np.empty(graph.pattern.nnz), rates.reshape(-1)
                for seeds, entries, results in sweeps:
                    flat[:] = 0
                    flat[seeds] = 1
                    spread(*addresses)
                    found[entries] = flat[results]
                return found

            return slopes

        return self._deferred(graph.roots, prepare), graph.pattern

    def _picker(self, outputs: Sequence[Expr]) -> Function:
        places, frame, _, _ = self._assembled
        picked = np.array([places[each] for each in outputs], np.intp)
        return lambda: frame[picked]

    def _deferred(self, roots: list[tuple[Expr, Scope]], then: Callable[[], Function]) -> Function:
        assert "_assembled" not in vars(self)
        bit, values = 1 << len(self._parts), self._values
        self._parts.append(roots)
        ready: list[tuple[Array, Callable[[], None], Function, Code]] = []

        def call() -> Array:
            if not ready:
                _, frame, stretches, _ = self._assembled
                code = np.concatenate([*(each for users, each in stretches if users & bit), END])
                bound = partial(interpreter().run, code.ctypes.data, frame.ctypes.data)
                ready.append((frame[: len(values)], bound, then(), code))
            inputs, run, finish, _ = ready[0]
            inputs[:] = values
            run()
            return finish()

        return call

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
