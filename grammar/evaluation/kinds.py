"""Tells numbers, Booleans, strings and enumerations apart. Integer counts as a number."""

from modelc.grammar.errors import mistyped
from modelc.ir.diagnostics import Span
from modelc.ir.expr import Expr
from modelc.ir.model import Enumeration
from modelc.ir.operators import OPERATORS, VALUELESS
from modelc.ir.printing import show

NUMBER = "Real"
_BY_OPERATION = {op: each.result for op, each in OPERATORS.items()} | {
    "bool": "Boolean",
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
        self._enumeration_of: dict[Expr, Enumeration] = {}
        self.enumerations: dict[str, Enumeration] = {}

    def declare(self, node: Expr, kind: str | None, enumeration: Enumeration | None = None) -> Expr:
        if enumeration:
            self._enumeration_of[node] = enumeration
        self._declared[node] = NUMBER if kind == "Integer" else kind
        return node

    def of(self, node: Expr) -> str | None:
        """None for an external value that could be anything."""
        while node.op in ("if", "at"):
            node = node.args[node.op == "if"]
        if node.op == "symbol":
            return self._declared.get(node, NUMBER)
        if node.op in VALUELESS:
            return self._declared.get(node, _BY_OPERATION.get(node.op))
        if node.op == "call":
            return self._declared.get(node, "Boolean" if node.value.type == "Boolean" else NUMBER)
        return _BY_OPERATION.get(node.op, NUMBER)

    def expect(self, node: Expr, kind: str | None, span: Span | None = None) -> Expr:
        found = self.of(node)
        if found != kind and found and kind and (found, kind) != (NUMBER, "Integer"):
            wanted = _WORDS.get(kind, "an Integer")
            raise mistyped(f"expected {wanted}, but {show(node)} is {_WORDS[found]}", span)
        return node

    def match(self, a: Expr, b: Expr) -> Expr:
        """`b`, which must be of the same type as `a`."""
        kind = self.of(a)
        self.expect(b, kind)
        if kind == "enumeration":
            self.expect_literals(b, self.enumeration(a))
        return b

    def enumeration(self, node: Expr) -> Enumeration | None:
        while node.op in ("if", "at", "pre"):
            node = node.args[node.op == "if"]
        if node.op == "enum":
            return self.enumerations.get(node.value.type_name)
        return self._enumeration_of.get(node)

    def expect_literals(
        self, node: Expr, wanted: Enumeration | None, span: Span | None = None
    ) -> Expr:
        """Enumerations with the same literals in the same order are one type."""
        found = self.enumeration(node) if wanted else None
        # The type of a literal in `instantiateModel` text is only inferred.
        if found and wanted and found.literals != wanted.literals and "(" not in found.name:
            message = f"expected a {wanted.name}, but {show(node)} is a {found.name}"
            raise mistyped(message, span)
        return node
