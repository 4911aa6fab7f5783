"""Modelica's operators on scalars and arrays."""

from collections.abc import Callable
from functools import partial

from modelc.grammar import limits
from modelc.grammar.errors import misshapen
from modelc.grammar.evaluation.kinds import NUMBER, Kinds
from modelc.grammar.evaluation.strings import joined
from modelc.grammar.evaluation.values import Value, describe, mapped, scalar, zipped
from modelc.grammar.instantiation.shapes import Array, items_of, shaped, size_of
from modelc.ir import build
from modelc.ir.expr import Expr

_ARITHMETIC = {"+": build.add, "-": build.sub, "*": build.mul, "/": build.div, "^": build.power}
_ARITHMETIC |= {f".{sign}": operation for sign, operation in _ARITHMETIC.items()}
_LOGIC = {"and": build.and_, "or": build.or_}
_RELATIONS = {"<": "lt", "<=": "le", ">": "gt", ">=": "ge", "==": "eq", "<>": "ne"}


class Operators:
    def __init__(self, kinds: Kinds, spend: Callable[[int], None]) -> None:
        self._kinds, self._spend = kinds, spend

    def unary(self, sign: str, value: Value) -> Value:
        expect = self._kinds.expect
        if sign == "not":
            return mapped(lambda x: build.not_(expect(x, "Boolean")), value)
        if sign == "+":
            return mapped(lambda x: expect(x, NUMBER), value)
        return mapped(lambda x: build.neg(expect(x, NUMBER)), value)

    def on_scalars(self, sign: str, a: Expr, b: Expr) -> Expr:
        kinds = self._kinds
        if operation := _ARITHMETIC.get(sign):
            if kinds.of(a) == NUMBER == kinds.of(b):
                return operation(a, b)
            if sign == "+" and "String" in (kinds.of(a), kinds.of(b)):
                text = joined(kinds.expect(a, "String"), kinds.expect(b, "String"))
                return kinds.declare(text, "String")
            return operation(kinds.expect(a, NUMBER), kinds.expect(b, NUMBER))
        if sign in _LOGIC:
            return _LOGIC[sign](kinds.expect(a, "Boolean"), kinds.expect(b, "Boolean"))
        kinds.match(a, b)
        if sign in ("==", "<>"):
            a, b = self._as_literals(a, b) or self._as_literals(b, a) or (a, b)
        return build.relation(_RELATIONS[sign], a, b)

    def _as_literals(self, text: Expr, name: Expr) -> tuple[Expr, Expr] | None:
        """`String(e)` and "a" as `e` and `E.a`, since strings are not computed at run time."""
        if text.op != "String" or len(text.args) > 1:
            return None
        kind = self._kinds.enumeration(text.args[0])
        if kind is None or name.op != "string" or name.value not in kind.literals:
            return None
        return text.args[0], build.enum(kind.name, name.value, kind.literals.index(name.value) + 1)

    def binary(self, sign: str, a: Value, b: Value) -> Value:
        operation = partial(self.on_scalars, sign)
        if not isinstance(a, Array) and not isinstance(b, Array):
            return operation(scalar(a), scalar(b))
        self._spend(max(len(items_of(a)), len(items_of(b))))
        if sign in ("+", "-", "and", "or"):
            return zipped(operation, a, b)
        if isinstance(a, Array) and isinstance(b, Array):
            if sign == "*":
                return self.product(a, b)
            if sign[0] == ".":
                return zipped(operation, a, b)
        elif isinstance(a, Array):
            right = scalar(b)
            if sign[0] == "." or sign in ("*", "/"):
                return mapped(lambda x: operation(x, right), a)
            if sign == "^" and len(a.shape) == 2 and a.shape[0] == a.shape[1]:
                return self._power(a, right)
        elif sign[0] == "." or sign == "*":
            return mapped(partial(operation, scalar(a)), b)
        hint = f"; `.{sign}` works element by element" if sign in _ARITHMETIC else ""
        raise misshapen(f"`{sign}` does not apply to {describe(a)} and {describe(b)}{hint}")

    def product(self, a: Array, b: Array) -> Value:
        if len(a.shape) > 2 or len(b.shape) > 2 or a.shape[-1] != b.shape[0]:
            raise misshapen(f"{describe(a)} cannot be multiplied by {describe(b)}")
        inner, shape = b.shape[0], a.shape[:-1] + b.shape[1:]
        rows, columns = size_of(a.shape[:-1]), size_of(b.shape[1:])
        self._spend(size_of(shape) * max(inner, 1))
        left, right = (
            [self._kinds.expect(scalar(item), NUMBER) for item in each.items] for each in (a, b)
        )
        items = [
            build.total(map(build.mul, left[i * inner : (i + 1) * inner], right[j::columns]))
            for i in range(rows)
            for j in range(columns)
        ]
        result: Value = shaped(shape, items)
        return result

    def _power(self, matrix: Array, exponent: Expr) -> Value:
        count = exponent.number
        if count is None or count < 0 or not count.is_integer():
            raise misshapen("the exponent of a matrix must be a constant whole number, at least 0")
        limits.check(count, limits.WHILE_ITERATIONS, "factors in the power of a matrix")
        result: Value = unit_matrix(matrix.shape[0])
        for _ in range(int(count)):
            result = self.binary("*", result, matrix)
        return result


def unit_matrix(n: int) -> Array:
    size_of((n, n))  # refuses a huge n before its list is built
    return diagonal_matrix([build.ONE] * n)


def diagonal_matrix(entries: list[Expr]) -> Array:
    n = len(entries)
    items = [build.ZERO] * size_of((n, n))
    items[:: n + 1] = entries
    return Array((n, n), items)
