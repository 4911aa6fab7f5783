"""Linear structure of an expression, read off its shape."""

from collections.abc import Container
from weakref import WeakKeyDictionary

from modelc.ir.build import ONE, ZERO, const, div, if_, mul, neg, rebuild, total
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
            stack += (args[1], factor if op == "add" else -factor), (args[0], factor)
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


def equal_or_opposite(residual: Expr) -> tuple[Expr, Expr, int] | None:
    """(a, b, sign), if all that `residual = 0` says is `a = sign*b` of two symbols."""
    if residual.op in ("add", "sub"):
        a, b = residual.args
        if a.op == b.op == "symbol" and a is not b:
            return a, b, 1 if residual.op == "sub" else -1
    terms = {term: factor for term, factor in linear_terms(residual).items() if factor}
    if len(terms) != 2 or any(term.op != "symbol" for term in terms):
        return None
    a, b = terms
    return (a, b, -1 if terms[a] == terms[b] else 1) if abs(terms[a]) == abs(terms[b]) else None


def from_terms(terms: dict[Expr, float]) -> Expr:
    return total(mul(const(factor), term) for term, factor in terms.items())


_Parts = tuple[Expr, Expr]
_SPLITS: WeakKeyDictionary[Expr, dict[Expr, _Parts | None]] = WeakKeyDictionary()
"""Initialization, simulation and elimination all solve the same equations."""


def split_affine(expression: Expr, variable: Expr) -> _Parts | None:
    """(a, b), both free of `variable`, with `expression = a*variable + b`; else None."""
    if expression is variable:
        return ONE, ZERO
    if (known := _SPLITS.get(expression)) is None:
        known = _SPLITS[expression] = {}
    if variable in known:
        return known[variable]
    parts = _split(expression, variable)
    if parts is None or expression not in parts:  # a value must not keep its own key alive
        known[variable] = parts
    return parts


def _split(expression: Expr, variable: Expr) -> _Parts | None:
    parts = {variable: (ONE, ZERO)}
    free_of_it = parts.keys().isdisjoint
    for node in postorder([expression]):
        if free_of_it(args := node.args):
            continue
        op, first = node.op, parts.get(args[0])
        if op == "neg" and first:
            parts[node] = neg(first[0]), neg(first[1])
        elif op in ("add", "sub"):
            (a, b), (c, d) = first or (ZERO, args[0]), parts.get(args[1]) or (ZERO, args[1])
            parts[node] = rebuild(node, (a, c)), rebuild(node, (b, d))
        elif op == "mul" and not first:
            a, b = parts[args[1]]
            parts[node] = mul(args[0], a), mul(args[0], b)
        elif op in ("mul", "div") and first and args[1] not in parts:
            scale = mul if op == "mul" else div
            parts[node] = scale(first[0], args[1]), scale(first[1], args[1])
        elif op == "if" and not first:
            (a, b), (c, d) = (parts.get(arg) or (ZERO, arg) for arg in args[1:])
            parts[node] = if_(args[0], a, c), if_(args[0], b, d)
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
