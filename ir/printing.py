"""Expressions as Modelica text, with the parentheses that make it parse back to the same DAG."""

import re
from collections.abc import Callable, Mapping

from modelc.ir.expr import Expr, postorder
from modelc.ir.operators import (
    DEFERRED,
    IF,
    NOT,
    OPERATORS,
    OR,
    POWER,
    PRIMARY,
    PRODUCT,
    RELATION,
    SUM,
)

_INFIX = {op: each.infix for op, each in OPERATORS.items() if each.infix}
_LONGEST_SHOWN, _LONGEST_IN_BRIEF = 400, 70


def number_text(value: float) -> str:
    return str(int(value)) if value.is_integer() and abs(value) < 1e9 else repr(value)


def string_text(text: str) -> str:
    return '"' + re.sub(r'(["\\])', r"\\\1", text) + '"'


def show(expression: Expr) -> str:
    """For people: names without quotes, and very long parts cut short."""
    return to_text(expression, str, longest=_LONGEST_SHOWN)


def brief(expression: Expr) -> str:
    """For a message, whose reader has the source line beside it."""
    return to_text(expression, str, longest=_LONGEST_IN_BRIEF)


def to_text(
    expression: Expr,
    spell: Callable[[str], str],
    named: Mapping[Expr, str] | None = None,
    longest: int | None = None,
) -> str:
    """`spell` writes a name, and nodes in `named` are written as the text given there."""
    named = named or {}
    done: dict[Expr, tuple[str, int]] = {}

    def operand(node: Expr, level: int) -> str:
        text, own_level = done.get(node) or (named[node], PRIMARY)
        return text if own_level >= level else f"({text})"

    for node in postorder([expression], named):
        text, level = _node_text(node, operand, spell)
        if longest and len(text) > longest:
            text = f"{text[: longest // 2]} ... {text[-longest // 4 :]}"
        done[node] = text, level
    return operand(expression, IF)


def _node_text(
    node: Expr, operand: Callable[[Expr, int], str], spell: Callable[[str], str]
) -> tuple[str, int]:
    op, args = node.op, node.args
    if op in _INFIX:
        sign, level = _INFIX[op]
        left = level + 1 if level in (RELATION, POWER) else level
        return operand(args[0], left) + sign + operand(args[1], level + 1), level
    match op:
        case "const":
            return number_text(node.value), SUM if node.value < 0 else PRIMARY
        case "neg":
            return "-" + operand(args[0], PRODUCT), SUM
        case "not":
            return "not " + operand(args[0], RELATION), NOT
        case "if":
            condition, then = operand(args[0], OR), operand(args[1], OR)
            return f"if {condition} then {then} else {operand(args[2], IF)}", IF
        case "bool":
            text = "true" if node.value else "false"
        case "string":
            text = string_text(node.value)
        case "enum":
            text = f"{spell(node.value.type_name)}.{spell(node.value.name)}"
        case "symbol":
            text = "der(" * node.order + spell(node.name) + ")" * node.order
        case "at":
            text = f"{operand(args[0], PRIMARY)}({operand(args[1], IF)})"
        case "table":
            shown = (operand(arg, IF) for arg in args[: len(node.value.orders)])
            text = f"{spell(node.value.name)}({', '.join(shown)})"
        case _:
            name = spell(node.value.name) if op in ("call", "external") else op
            name = spell(op) if op in DEFERRED else name
            text = f"{name}({', '.join(operand(arg, IF) for arg in args)})"
    return text, PRIMARY


def printable(text: str) -> str:
    """Without the control characters that XML forbids and that terminals obey."""
    return text if text.isprintable() else "".join(c if c.isprintable() else " " for c in text)
