"""Linear structure of an expression, read off its shape."""

from collections.abc import Container

from modelc.ir.build import ONE, ZERO, const, div, if_, mul, rebuild, total
from modelc.ir.expr import Expr, postorder

_MOST_VISITS = 1_000_000


def linear_terms(expression: Expr) -> dict[Expr, float]:
    """The expression as a sum of constants times terms, the constant part under `ONE`.

    Equal terms are added up, so a term that cancels has the coefficient 0.
    """
    terms: dict[Expr, float] = {}
    stack = [(expression, 1.0)]
    for _ in range(_MOST_VISITS):
        if not stack:
            return terms
        node, factor = stack.pop()
        op, args = node.op, node.args
        if op in ("add", "sub"):
            stack += [(args[1], factor if op == "add" else -factor), (args[0], factor)]
        elif op == "neg":
            stack.append((args[0], -factor))
        elif op == "mul" and args[0].number is not None:
            stack.append((args[1], factor * args[0].number))
        elif op in ("mul", "div") and (number := args[1].number):
            stack.append((args[0], factor * number if op == "mul" else factor / number))
        elif node.number is not None:
            terms[ONE] = terms.get(ONE, 0.0) + factor * node.number
        else:
            terms[node] = terms.get(node, 0.0) + factor
    return {expression: 1.0}  # shared sums can be exponentially long when written out


def from_terms(terms: dict[Expr, float]) -> Expr:
    return total(mul(const(factor), term) for term, factor in terms.items())


def split_affine(expression: Expr, variable: Expr) -> tuple[Expr, Expr] | None:
    """(a, b), both free of `variable`, with `expression = a*variable + b`; else None."""
    parts = {variable: (ONE, ZERO)}
    for node in postorder([expression]):
        op, args = node.op, node.args
        if not any(arg in parts for arg in args):
            continue
        a, b = zip(*[parts.get(arg) or (ZERO, arg) for arg in args], strict=True)
        if op in ("add", "sub", "neg"):
            parts[node] = rebuild(node, a), rebuild(node, b)
        elif op == "mul" and args[0] not in parts:
            parts[node] = mul(args[0], a[1]), mul(args[0], b[1])
        elif op in ("mul", "div") and args[1] not in parts:
            scale = mul if op == "mul" else div
            parts[node] = scale(a[0], args[1]), scale(b[0], args[1])
        elif op == "if" and args[0] not in parts:
            parts[node] = if_(args[0], a[1], a[2]), if_(args[0], b[1], b[2])
        else:
            return None
    return parts.get(expression, (ZERO, expression))


def nonlinear_symbols(expression: Expr, among: Container[Expr]) -> set[Expr]:
    """Those of `among` that occur nonlinearly, when all other symbols count as known."""
    nodes = postorder([expression])
    dependent: set[Expr] = set()
    for node in nodes:
        if node in among or not dependent.isdisjoint(node.args):
            dependent.add(node)
    inside_nonlinear: set[Expr] = set()
    for node in reversed(nodes):
        if node not in dependent or not node.args:
            continue
        op, args = node.op, node.args
        linear = (
            op in ("add", "sub", "neg")
            or (op in ("mul", "if") and args[0] not in dependent)
            or (op in ("mul", "div") and args[1] not in dependent)
        )
        if node in inside_nonlinear or not linear:
            inside_nonlinear.update(args)
    return {node for node in inside_nonlinear if node in among}


def curved_groups(expression: Expr, among: Container[Expr]) -> list[set[Expr]]:
    """Sets of symbols such that second derivatives are nonzero only within a set."""
    groups = (nonlinear_symbols(term, among) for term in linear_terms(expression) if term.args)
    return [group for group in groups if group]
