"""Tells numbers, Booleans, strings and enumerations apart. Integer counts as a number."""

from modelc.grammar.errors import mistyped
from modelc.ir.build import RELATIONS
from modelc.ir.diagnostics import Span
from modelc.ir.expr import Expr
from modelc.ir.printing import show

NUMBER = "Real"
_BY_OPERATION = dict.fromkeys(("bool", "and", "or", "not", *RELATIONS), "Boolean") | {
    "string": "String",
    "enum": "enumeration",
}
_WORDS = {
    NUMBER: "a number",
    "Boolean": "a Boolean",
    "String": "a String",
    "enumeration": "an enumeration",
}


class Kinds:
    def __init__(self) -> None:
        self._declared: dict[Expr, str | None] = {}

    def declare(self, node: Expr, kind: str | None) -> Expr:
        self._declared[node] = NUMBER if kind == "Integer" else kind
        return node

    def of(self, node: Expr) -> str | None:
        """None for an opaque value that could be anything."""
        while node.op in ("if", "at"):
            node = node.args[node.op == "if"]
        if node.op == "symbol":
            return self._declared.get(node, NUMBER)
        if node.op == "opaque":
            return self._declared.get(node)
        return _BY_OPERATION.get(node.op, NUMBER)

    def expect(self, node: Expr, kind: str | None, span: Span | None = None) -> Expr:
        found = self.of(node)
        if found != kind and found and kind and (found, kind) != (NUMBER, "Integer"):
            wanted = _WORDS.get(kind, "an Integer")
            raise mistyped(f"expected {wanted}, but {show(node)} is {_WORDS[found]}", span)
        return node

    def match(self, a: Expr, b: Expr) -> None:
        self.expect(b, self.of(a))
