"""An expression of the syntax tree as text, for messages."""

from modelc.grammar.syntax import tree as s
from modelc.ir.operators import NOT, OPERATORS, PRIMARY, SUM

_LEVELS = {each.infix[0].strip(): each.infix[1] for each in OPERATORS.values() if each.infix}


def written(node: s.Node, least: int = 0) -> str:
    """In brackets if it binds less tightly than `least`. The rarer forms are left out."""
    text, level = "...", PRIMARY
    match node:
        case s.Literal():
            text = repr(node.value)
        case s.Reference():
            text = ".".join(n + (f"[{_listed(k)}]" if k else "") for n, k in node.parts)
        case s.Chain():
            text = written(node.first, PRIMARY)
            for sign, operand in node.rest:
                own = _LEVELS[sign.lstrip(".")]
                text = f"({text})" if level < own else text
                text, level = f"{text} {sign} {written(operand, own + 1)}", own
        case s.Unary():
            level = NOT if node.operator == "not" else SUM
            text = node.operator + " " * (level == NOT) + written(node.operand, level + 1)
        case s.Call():
            named = [f"{name} = {written(each)}" for name, each in node.named.items()]
            text = f"{node.function.text}({', '.join([*map(written, node.arguments), *named])})"
    return text if level >= least else f"({text})"


def _listed(nodes: list[s.Node]) -> str:
    return ", ".join(map(written, nodes))
