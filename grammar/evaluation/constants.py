"""Values known at compile time. A parameter whose value is needed becomes structural."""

from __future__ import annotations

from typing import Protocol

from modelc.grammar.errors import misshapen, mistyped, placed
from modelc.grammar.evaluation.kinds import Kinds
from modelc.grammar.evaluation.strings import with_strings_folded
from modelc.grammar.evaluation.values import Record, Value, describe, scalar
from modelc.grammar.instantiation.components import Leaf
from modelc.grammar.instantiation.modifiers import Binding
from modelc.grammar.instantiation.shapes import Array
from modelc.ir import build
from modelc.ir.diagnostics import Diagnostic, InputError, listing, warning
from modelc.ir.expr import Expr, postorder
from modelc.ir.model import Enumeration
from modelc.ir.printing import show

_DEEPEST = 40
"""Constants evaluated inside one another. Beyond it, a chain is followed without recursion."""


class Bindings(Protocol):
    """What constants need of the evaluation, which in turn needs them."""

    kinds: Kinds
    leaves: dict[Expr, Leaf]
    warnings: list[Diagnostic]

    def bound(self, binding: Binding) -> Value: ...


class Constants:
    def __init__(self, ev: Bindings) -> None:
        self._ev = ev
        self.folded: dict[Expr, Expr] = {}
        """The symbols of constants and structural parameters, to their values."""
        self.held: set[Leaf] = set()
        """Parameters that must stay parameters."""
        self.postponed: list[Leaf] = []
        """Constants that were left as symbols for now: an element that its own array's value
        uses, or a link far down a chain."""
        self._depth = 0
        self.consulted: set[Expr] = set()
        """The structural parameters whose values something has used."""
        self._unset: set[Leaf] = set()

    def value(self, leaf: Leaf) -> Expr:
        """What a reference to the leaf stands for now."""
        value = self.settled(leaf)
        if value is not leaf.symbol:
            self.consulted.add(leaf.symbol)
        return value

    def settled(self, leaf: Leaf) -> Expr:
        """Folds the leaf if it is a constant, or a parameter that is always structural."""
        if leaf.folded is not None:
            return leaf.folded
        if leaf.variability == "variable":
            if leaf.component.scope.instance.static:
                raise mistyped(f"{leaf.name.lstrip('.')} is in a class, but is not a constant")
            return leaf.symbol
        layout, binding = leaf.layout, leaf.change.binding
        text = layout.type.primitive == "String"
        constant = leaf.variability == "constant"
        if not (constant or text or "evaluate" in layout.prefixes):
            return leaf.symbol
        if (binding and binding.written.busy) or self._depth > _DEEPEST:
            self.postponed.append(leaf)
            return leaf.symbol
        self._depth += 1
        try:
            value = self._fold(leaf.symbol, only_numbers=not (constant or text))
        finally:
            self._depth -= 1
        if constant and value is None:
            message = f"the constant {leaf.name.lstrip('.')} depends on something that varies"
            raise InputError.at(leaf.span, "variability", message)
        return value or leaf.symbol

    def known(self, expression: Expr) -> Expr | None:
        """The literal value, if parameters settle it. Only then do they become structural."""
        if expression.number is not None or expression.op == "string":
            return expression
        value = self._fold(expression, only_numbers=True)
        if value is not None:
            self.consulted.update(expression.symbols)
        return value

    def required(self, expression: Expr, what: str) -> Expr:
        found = self.known(expression)
        if found is None:
            message = f"{what} must be known at compile time, but {show(expression)} is not"
            lacking = (n.value.refusal for n in postorder([expression]) if n.op == "external")
            message += next((f": {each[1]}" for each in lacking if each), "")
            raise InputError.at(None, "variability", message)
        return found

    def whole(self, expression: Expr, what: str) -> int:
        number = self.required(self._ev.kinds.expect(expression, "Integer"), what).number
        if number is None or not number.is_integer():
            raise mistyped(f"{what} must be a whole number, not {number}")
        return int(number)

    def origin(self, handle: Expr) -> tuple[Expr, Expr]:
        """The declaration that makes an external object, and its value."""
        owner, seen = handle, set[Expr]()
        while (leaf := self._ev.leaves.get(handle)) and leaf.change.binding and handle not in seen:
            seen.add(handle)
            owner, handle = handle, self.binding(leaf)
        return owner, handle

    def is_parametric(self, expression: Expr) -> bool:
        leaves = self._ev.leaves
        return all(s in leaves and leaves[s].variability != "variable" for s in expression.symbols)

    def _fold(self, root: Expr, only_numbers: bool = False) -> Expr | None:
        values = self._values_behind(root)
        if values is None:
            return None
        result = self._substituted(root, values)
        if only_numbers and result.args:
            return None
        for symbol, value in values.items():
            leaf = self._ev.leaves[symbol]
            leaf.folded = self.folded[symbol] = value
        self.consulted.update(symbol for symbol in values if symbol is not root)
        return result

    def _substituted(self, expression: Expr, values: dict[Expr, Expr]) -> Expr:
        if not expression.symbols:
            return expression
        known = {s: values.get(s) or self.folded[s] for s in expression.symbols}
        result = build.substitute(expression, known)
        return with_strings_folded(result) if result.args else result

    def _values_behind(self, root: Expr) -> dict[Expr, Expr] | None:
        """The value of each parameter that `root` depends on; None if something else counts."""
        values: dict[Expr, Expr] = {}
        path: dict[Expr, Expr] = {}
        pending = [iter(root.symbols)]
        while pending:
            for symbol in pending[-1]:
                if symbol in self.folded or symbol in values:
                    continue
                leaf = self._ev.leaves.get(symbol)
                if leaf is None or leaf.variability == "variable" or self._stays(leaf):
                    return None
                if symbol in path:
                    names = [each.name.lstrip(".") for each in path][list(path).index(symbol) :]
                    message = f"the value of {listing(names)} depends on itself"
                    raise InputError.at(leaf.span, "cyclic-parameter", message)
                path[symbol] = self.binding(leaf)
                pending.append(iter(path[symbol].symbols))
                break
            else:
                pending.pop()
                if path:
                    symbol, binding = path.popitem()
                    values[symbol] = self._substituted(binding, values)
                    self._check_whole(self._ev.leaves[symbol], values[symbol])
        return values

    def _stays(self, leaf: Leaf) -> bool:
        return leaf in self.held or (leaf.variability == "parameter" and self.solved_for(leaf))

    def solved_for(self, leaf: Leaf) -> bool:
        return self.flag(leaf, "free") is True or self.flag(leaf, "fixed") is False

    def flag(self, leaf: Leaf, name: str) -> bool | None:
        value = self.setting(leaf, name, "Boolean")
        return None if value is None else bool(value.number)

    def setting(self, leaf: Leaf, name: str, kind: str) -> Expr | None:
        """An attribute that shapes the model, so must be known now."""
        value = self.attribute(leaf, name, kind)
        if value is None:
            return None
        if not value.symbols:
            return self._setting(leaf, name, value) if value.args else value
        if leaf in self.held:
            message = f"the attribute {name} of {leaf.name} depends on {leaf.name}"
            raise InputError.at(leaf.span, "cyclic-parameter", message)
        self.held.add(leaf)
        try:
            return self._setting(leaf, name, value)
        finally:
            self.held.discard(leaf)

    def _setting(self, leaf: Leaf, name: str, value: Expr) -> Expr:
        try:
            return self.required(value, f"the attribute {name}")
        except InputError as failure:
            raise placed(failure, leaf.change.members[name].span) from None

    def attribute(self, leaf: Leaf, name: str, kind: str | None = None) -> Expr | None:
        member = leaf.change.members.get(name)
        if member is None or member.binding is None:
            return None
        return self.scalar_of(leaf, member.binding, kind)

    def scalar_of(self, leaf: Leaf, binding: Binding, kind: str | None = None) -> Expr:
        value = self._ev.bound(binding)
        if isinstance(value, Array | Record):
            message = f"{leaf.name.lstrip('.')} is a scalar, but this is {describe(value)}"
            raise misshapen(message, binding.span)
        kinds, own = self._ev.kinds, leaf.layout.type
        found = kinds.expect(scalar(value), kind or own.primitive, binding.span)
        return found if kind else kinds.expect_literals(found, own.enumeration, binding.span)

    def binding(self, leaf: Leaf) -> Expr:
        """The value of a constant or a parameter, which falls back on its start value."""
        if leaf.change.binding:
            value = self.scalar_of(leaf, leaf.change.binding)
            self._check_whole(leaf, value)
            return value
        start = self.attribute(leaf, "start")
        name = leaf.name.lstrip(".")
        if start is None and leaf.variability == "constant":
            raise InputError.at(leaf.span, "no-value", f"the constant {name} has no value")
        value = start or default_value(leaf.layout.type.primitive, leaf.layout.type.enumeration)
        if leaf not in self._unset:
            self._unset.add(leaf)
            source = "its start value, " if start else ""
            message = f"{name} has no value, so {source}{show(value)}{',' * bool(start)} is used"
            self._ev.warnings.append(warning("no-value", message, leaf.span))
        return value

    def _check_whole(self, leaf: Leaf, value: Expr) -> None:
        if leaf.layout.type.primitive == "Integer" and not (value.number or 0.0).is_integer():
            message = f"{leaf.name.lstrip('.')} is an Integer, but its value is {show(value)}"
            raise mistyped(message, leaf.change.binding.span if leaf.change.binding else leaf.span)


def default_value(primitive: str | None, enumeration: Enumeration | None) -> Expr:
    if enumeration:
        return build.enum(enumeration.name, enumeration.literals[0], 1)
    return {"Boolean": build.FALSE, "String": build.string("")}.get(primitive or "", build.ZERO)
