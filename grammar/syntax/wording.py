"""An expression of the syntax tree as text, for messages."""

from modelc.grammar.syntax import tree as s


def written(node: s.Node) -> str:
    """Brackets may differ from the source, and the rarer forms are left out."""
    match node:
        case s.Literal():
            return repr(node.value)
        case s.Reference():
            return ".".join(n + (f"[{_listed(k)}]" if k else "") for n, k in node.parts)
        case s.Chain():
            rest = (f" {sign} {_operand(each, sign)}" for sign, each in node.rest)
            return _operand(node.first, node.rest[0][0]) + "".join(rest)
        case s.Unary():
            return f"{node.operator}{' ' * node.operator.isalpha()}{_operand(node.operand, '*')}"
        case s.Call():
            named = "".join(f", {name} = {written(each)}" for name, each in node.named.items())
            return f"{node.function.text}({(_listed(node.arguments) + named).removeprefix(', ')})"
    return "..."


def _listed(nodes: list[s.Node]) -> str:
    return ", ".join(map(written, nodes))


def _operand(node: s.Node, sign: str) -> str:
    loose = isinstance(node, s.Chain) and sign not in ("<", "<=", ">", ">=", "==", "<>")
    return f"({written(node)})" if loose else written(node)
