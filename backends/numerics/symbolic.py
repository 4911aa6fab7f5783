"""IR expressions as CasADi SX expressions."""

from collections.abc import Iterable, Sequence

import casadi as ca

from modelc.backends.numerics.bodies import frozen, function_of
from modelc.backends.numerics.lookups import looked_up
from modelc.ir.build import ZERO, const, if_, invoke, rebuild
from modelc.ir.calculus import central_difference, slope_of_call
from modelc.ir.calls.expanding import Expansion, can_expand
from modelc.ir.calls.gating import Gated, with_gates
from modelc.ir.calls.routines import Output
from modelc.ir.expr import Expr, postorder
from modelc.ir.operators import OPERATORS, RELATIONS

# `SX.binary` and `SX.unary` skip the overload resolution that makes the operators slow.
_CODES = {op: getattr(ca, each.casadi) for op, each in OPERATORS.items() if each.casadi}
_RISKY_ARGUMENT = {op: each.risky for op, each in OPERATORS.items()}
_MOST_NESTED = 20
_HARMLESS = const(0.5)


class Translator:
    """Translates expressions once their symbols are bound. Shared nodes stay shared."""

    def __init__(self, order: int = 2) -> None:
        """CasADi's derivatives of a call are right up to this order."""
        self._done: dict[Expr, ca.SX] = {}
        self._order, self._expansion = order, Expansion(True, self._done)
        self._curving = False
        self._gate: ca.SX | None = None
        """Where alone the call is made whose slopes this translates."""
        self._inside: dict[tuple[object, ...], Translator] = {}
        self._calls: dict[tuple[object, ...], tuple[list[ca.SX], list[ca.SX]]] = {}
        """By body and arguments, those arguments and the outputs."""

    def declare(self, name: str, symbols: Sequence[Expr]) -> ca.SX:
        """Bind symbols or timed values to the entries of a new vector."""
        vector = ca.SX.sym(name, len(symbols))
        self.bind(symbols, vector)
        return vector

    def bind(self, symbols: Sequence[Expr], vector: ca.SX) -> None:
        if symbols:
            self._done.update(zip(symbols, ca.vertsplit(vector), strict=True))

    def define(self, symbol: Expr, value: Expr) -> None:
        self._done[symbol] = self(value)

    def vector(self, expressions: Iterable[Expr]) -> ca.SX:
        return ca.vcat([ca.SX(0, 1), *map(self, expressions)])

    def __call__(self, expression: Expr) -> ca.SX:
        done = self._done
        nodes = postorder([expression], done)
        if self._order and (calls := [node for node in nodes if node.op == "call"]):
            expanded = self._expansion(expression) if any(map(can_expand, calls)) else expression
            nodes = postorder([expression := with_gates([expanded], done)[0]], done)
        for node in nodes:
            if node.op == "if" and self._order:
                done[node] = self._branching(node)
            else:
                done[node] = self._applied(node)
        return done[expression]

    def _applied(self, node: Expr) -> ca.SX:
        args = [self._done[arg] for arg in node.args]
        if node.op != "call":
            return _apply(node, args)
        if not isinstance(node.value, Gated):
            return self._called(node.value, args, self._gate)
        gate = args[0] if self._gate is None else ca.logic_and(self._gate, args[0])
        return self._called(node.value.output, args[1:], gate)

    def _called(self, output: Output, args: list[ca.SX], gate: ca.SX | None) -> ca.SX:
        """CasADi never looks inside. It differentiates a term that is zero and has the slopes.

        By the trapezoidal rule, the mean of a slope and its frozen self gives the curvature too.
        """
        body = output.body
        given = args if gate is None else [gate, *args]
        if (key := (body, *(x.element_hash() for x in given))) not in self._calls:
            function, vector = function_of(body, _plain, gate is not None), ca.vcat(given)
            values = frozen(function(frozen(vector))) if self._order else function(vector)
            self._calls[key] = given, ca.vertsplit(values)
        result = self._calls[key][1][output.place]
        if not self._order:
            return result
        if not (inner := self._inside.get(key)):
            inner = self._inside[key] = Translator(self._order - 1)
            inner._calls, inner._gate, inner._curving = self._calls, gate, True
            inner._done.update(zip(body.inputs, args, strict=True))
        call = invoke(output, *body.inputs)
        for k, x in enumerate(args):
            if not x.is_constant() and (slope := self._slope(call, k)) is not ZERO:
                rate = inner(slope)
                rate = (rate + frozen(rate)) / 2 if inner._order else frozen(rate)
                result += ca.if_else(ca.fabs(rate) < ca.inf, rate, 0) * (x - frozen(x))
        return result

    def _slope(self, call: Expr, by: int) -> Expr:
        """A difference gives the curvature of deeply nested calls, which only guides the steps."""
        if self._curving and call.value.body.work > _MOST_NESTED:
            return central_difference(call, by)
        return slope_of_call(call, by, exact=False)

    def _branching(self, node: Expr) -> ca.SX:
        """The branch not taken gets harmless arguments: its NaN would reach the derivatives."""
        condition, *branches = node.args
        guarded = [_guarded(branch, condition, k == 0) for k, branch in enumerate(branches)]
        done = self._done
        for new in postorder(guarded, done):
            done[new] = self._applied(new)
        return ca.if_else(done[condition], done[guarded[0]], done[guarded[1]])


def _plain(inputs: Sequence[Expr], outputs: Sequence[Expr]) -> tuple[ca.SX, ca.SX]:
    translate = Translator(order=0)
    return translate.declare("x", inputs), translate.vector(with_gates(outputs))


def _guarded(branch: Expr, condition: Expr, taken_if: bool) -> Expr:
    done: dict[Expr, Expr] = {}
    for node in postorder([branch]):
        if node.op == "at" or node.op in RELATIONS:
            done[node] = node
            continue
        args = [done[arg] for arg in node.args]
        risky = _RISKY_ARGUMENT.get(node.op)
        if risky is not None and args[risky].number is None and not _is_polynomial(node):
            pair = (args[risky], _HARMLESS) if taken_if else (_HARMLESS, args[risky])
            args[risky] = if_(condition, *pair)
        done[node] = rebuild(node, tuple(args))
    return done[branch]


def _is_polynomial(node: Expr) -> bool:
    exponent = node.args[1].number if node.op == "pow" else None
    return exponent is not None and exponent >= 0 and exponent.is_integer()


def _is_whole(exponent: Expr) -> bool:
    return exponent.number is not None and exponent.number.is_integer()


def _root(base: ca.SX, exponent: ca.SX | None) -> ca.SX:
    """A fractional power, with derivatives of zero in place of infinite ones at exactly zero.

    Above the first power it goes on smoothly below zero, so that a step across does no harm. An
    answer is verified on the model as it was written, which has no value there.
    """
    if exponent is None:
        zero = base == 0
        return ca.sqrt(base + zero) * ca.logic_not(zero)
    fractional = exponent != ca.floor(exponent)
    zero = (base == 0) * (fractional * (exponent > 0))
    sign = 1 - 2 * (base < 0) * (fractional * (exponent > 1))
    return (sign * base + zero) ** exponent * (sign - zero)


def _apply(node: Expr, args: list[ca.SX]) -> ca.SX:
    op = node.op
    if node.number is not None:
        return ca.SX(node.number)
    if op == "if":
        return ca.if_else(*args)
    if op == "sqrt" or (op == "pow" and not _is_whole(node.args[1])):
        return _root(args[0], args[1] if op == "pow" else None)
    if op == "table":
        return looked_up(node.value, args)
    if op == "log10":
        return ca.log10(args[0])
    if op not in _CODES:
        raise KeyError(f"{node!r} has no value")
    if op in ("gt", "ge"):
        args.reverse()
    return ca.SX.binary(_CODES[op], *args) if len(args) == 2 else ca.SX.unary(_CODES[op], args[0])
