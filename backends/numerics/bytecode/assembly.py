"""Turns expressions, routines and loops into instructions for the interpreter."""

from __future__ import annotations

import ctypes
import struct
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary, proxy

import numpy as np
from numpy.typing import NDArray

from modelc.backends.numerics.bytecode.interpreter import CODES, WIDTH
from modelc.backends.numerics.bytecode.scopes import ALWAYS, Scope, scopes
from modelc.ir.build import ONE, TWO, ZERO, const
from modelc.ir.calls.loops import MOST_TURNS, Loop
from modelc.ir.calls.routines import Body, Routine
from modelc.ir.evaluate import Array
from modelc.ir.expr import Expr, postorder
from modelc.ir.tables import Table

Code = NDArray[np.int32]
END: Code = np.zeros(WIDTH, np.int32)

_NAN, _LIMIT = const(float("nan")), const(MOST_TURNS)
_FOREIGN = ctypes.CFUNCTYPE(None, ctypes.POINTER(ctypes.c_double))


class Callee(NamedTuple):
    """Its frame begins with its inputs."""

    operation: str
    address: int
    size: int
    depth: int
    """The room that it needs, with that of its own callees."""
    outputs: Sequence[int]
    alive: object
    """What its addresses point to."""


_CALLEES: WeakKeyDictionary[Body, Callee] = WeakKeyDictionary()
_TABLES: WeakKeyDictionary[Table, list[Array]] = WeakKeyDictionary()


class Assembler:
    """Gives each node a place in one frame: the inputs, the constants, and then the rest."""

    def __init__(self, inputs: Sequence[Expr], nodes: Iterable[Expr]) -> None:
        self.places = {s: k for k, s in enumerate(inputs)}
        leaves = (n for n in (ZERO, ONE, *nodes) if not n.args and n not in self.places)
        fixed = list(dict.fromkeys(leaves))
        for node in (n for n in fixed if n.op == "symbol"):
            raise KeyError(f"{node!r} has no value")
        self.places.update((node, k) for k, node in enumerate(fixed, len(inputs)))
        self.constants = np.array([np.nan if n.number is None else n.number for n in fixed])
        self.size, self.below = len(inputs) + len(fixed), 0
        """Of the frame, and of the room below it that its callees need."""
        self.alive: list[object] = [self.constants]
        self.code: list[int] = []

    def emit(
        self, operation: str, a: int = 0, b: int = 0, c: int = 0, to: int | None = None
    ) -> int:
        """Returns the place of the result, which is a new one by default."""
        if to is None:
            to, self.size = self.size, self.size + 1
        self.code += CODES[operation], to, a, b, c
        return to

    def jump(self, operation: str, condition: int) -> int:
        """Returns where it stands, for `land`."""
        self.emit(operation, condition, to=0)
        return len(self.code) - WIDTH

    def land(self, jump: int) -> None:
        self.code[jump + 1] = len(self.code) - jump

    def take(self) -> Code:
        code, self.code = self.code, []
        return np.array(code, np.int32)

    def compute(
        self, nodes: Iterable[Expr], needs: Mapping[Expr, Scope], assigned: Mapping[Expr, Expr] = {}
    ) -> None:
        """Each node is skipped outside its scope, and then keeps an old value that nothing uses."""
        places, code, scope = self.places, self.code, ALWAYS
        entered: dict[tuple[Expr, bool], int] = {}
        calls: dict[tuple[Body, tuple[Expr, ...]], list[Expr]] = {}
        steps = [node for node in nodes if node.args or node in assigned]
        for node in (each for each in steps if each.op == "call"):
            calls.setdefault((node.value.body, node.args), []).append(node)
        for node in steps:
            op, args, wanted = node.op, node.args, needs[node]
            if not args:
                places[node] = places[assigned[node]]
                continue
            if op == "call":  # it runs once, where the first of its outputs is met
                if not (outputs := calls.pop((node.value.body, args), None)):
                    continue
                wanted = wanted.intersection(*(needs[each] for each in outputs))
            if wanted is not scope:
                self._enter(scope := wanted, entered)
            if op == "call":
                assert outputs
                self._call(node, outputs)
            elif op == "table":
                places[node] = self._look_up(node)
            elif op == "pow" and args[1] is TWO:
                places[node] = self.emit("mul", places[args[0]], places[args[0]])
            elif op not in CODES:
                places[node] = self.number(np.nan)
            elif len(args) == 2:
                code += CODES[op], self.size, places[args[0]], places[args[1]], 0
                places[node] = self.size
                self.size += 1
            else:
                places[node] = self.emit(op, *[places[arg] for arg in args])
        self._enter(ALWAYS, entered)

    def evaluate(self, outputs: Sequence[Expr], targets: Sequence[Expr] = ()) -> list[int]:
        """Each of the `targets` has the value of its output in the outputs after it."""
        assigned, nodes = dict(zip(targets, outputs, strict=False)), postorder(outputs)
        self.compute(nodes, scopes(nodes, ((each, ALWAYS) for each in outputs)), assigned)
        return [self.places[each] for each in outputs]

    def number(self, value: float) -> int:
        return self.emit("number", 0, *struct.unpack("ii", struct.pack("d", value)))

    def _enter(self, scope: Scope, entered: dict[tuple[Expr, bool], int]) -> None:
        while not scope.issuperset(entered):
            self.land(entered.popitem()[1])
        for test in sorted(scope.difference(entered), key=lambda t: (self.places[t[0]], t[1])):
            entered[test] = self.jump("unless" if test[1] else "when", self.places[test[0]])

    def _call(self, call: Expr, outputs: list[Expr]) -> None:
        callee = _callee(call.value.body)
        for k, arg in enumerate(call.args):
            self.emit("copy", self.places[arg], to=k - callee.size)
        self.emit(callee.operation, 0, *_halves(callee.address), to=-callee.size)
        for node in outputs:
            self.places[node] = self.emit("copy", callee.outputs[node.value.place] - callee.size)
        self.below = max(self.below, callee.depth)
        self.alive.append(callee)

    def _look_up(self, node: Expr) -> int:
        table, count = node.value.table, len(node.value.orders)
        if table not in _TABLES:
            counted = [np.append(float(len(knots)), knots) for knots in table.knots]
            origins = [np.array(each, float) for each in table.origins]
            _TABLES[table] = [*counted, *origins, np.array(table.coefficients, float).ravel()]
        self.alive.append(data := _TABLES[table])
        arguments = [_Operand(self, self.places[arg]) for arg in node.args]
        if len(arguments) > count:
            held, last = arguments[1].place, self.number(len(table.knots[0]))
            inside = self.emit("gt", held, self.places[ZERO])
            first = self.emit("if", inside, self.emit("min", held, last), self.places[ZERO])
            pieces = [_Operand(self, self.emit("floor", first))]
        else:
            pieces = [x.read("search", data[k]) for k, x in enumerate(arguments)]
        offsets = [arguments[k] - x.read("fetch", data[count + k]) for k, x in enumerate(pieces)]
        cell = pieces[0] if count == 1 else pieces[0] * (len(table.knots[1]) + 1) + pieces[1]
        shape = table.coefficients.shape[count:]
        row = cell * int(np.prod(shape))
        value: _Operand = node.value.polynomial(
            lambda powers: row.read("fetch", data[-1][np.ravel_multi_index(powers, shape) :]),
            offsets,
        )
        return value.place


class _Operand:
    """Arithmetic on it emits instructions."""

    def __init__(self, assembler: Assembler, place: int) -> None:
        self._assembler, self.place = assembler, place

    def _with(self, operation: str, other: _Operand | float) -> _Operand:
        own = self._assembler
        place = other.place if isinstance(other, _Operand) else own.number(other)
        return _Operand(own, own.emit(operation, self.place, place))

    def __add__(self, other: _Operand | float) -> _Operand:
        return self._with("add", other)

    def __sub__(self, other: _Operand | float) -> _Operand:
        return self._with("sub", other)

    def __mul__(self, other: _Operand | float) -> _Operand:
        return self if other == 1 else self._with("mul", other)

    __rmul__ = __mul__

    def read(self, operation: str, data: Array) -> _Operand:
        own = self._assembler
        return _Operand(own, own.emit(operation, self.place, *_halves(data.ctypes.data)))


def _halves(address: int) -> tuple[int, int]:
    return struct.unpack("ii", struct.pack("Q", address))


def _callee(body: Body) -> Callee:
    if body not in _CALLEES:
        _CALLEES[body] = _assembled(body) if isinstance(body, Routine | Loop) else _foreign(body)
    return _CALLEES[body]


def _assembled(body: Routine | Loop) -> Callee:
    roots = body.outputs if isinstance(body, Routine) else (body.test, *body.steps.values())
    own = Assembler(body.inputs, [_NAN, _LIMIT, *postorder(roots)])
    own.emit("load", len(own.constants), *_halves(own.constants.ctypes.data), to=len(body.inputs))
    outputs = own.evaluate(roots) if isinstance(body, Routine) else _turns(own, body)
    code = np.append(own.take(), END)
    depth = own.size + own.below
    return Callee("call", code.ctypes.data, own.size, depth, outputs, (code, own.alive))


def _turns(own: Assembler, loop: Loop) -> list[int]:
    zero, one, nan = (own.places[each] for each in (ZERO, ONE, _NAN))
    left, start = own.emit("copy", own.places[_LIMIT]), len(own.code)
    (going,) = own.evaluate([loop.test])
    exits = own.jump("unless", going), own.jump("unless", left)
    # A step may be another state, so all are copied before any is overwritten.
    for state, new in enumerate(
        [own.emit("copy", x) for x in own.evaluate([*loop.steps.values()])]
    ):
        own.emit("copy", new, to=state)
    own.emit("sub", left, one, to=left)
    own.emit("unless", zero, to=start - len(own.code))
    for jump in exits:
        own.land(jump)
    return [
        *(own.emit("if", going, nan, k) for k in range(len(loop.steps))),
        own.emit("not", going),
    ]


def _foreign(body: Body) -> Callee:
    """Python evaluates it. An exception cannot cross the interpreter, so it leaves no value."""
    count, size, weak = len(body.inputs), len(body.inputs) + len(body.names), proxy(body)
    body.load()

    def evaluate(pointer: ctypes._Pointer[ctypes.c_double]) -> None:
        frame = np.ctypeslib.as_array(pointer, (size,))
        frame[count:] = np.nan
        frame[count:] = weak.values(*frame[:count].tolist())

    function = _FOREIGN(evaluate)
    address = ctypes.cast(function, ctypes.c_void_p).value or 0
    return Callee("foreign", address, size, size, range(count, size), function)
