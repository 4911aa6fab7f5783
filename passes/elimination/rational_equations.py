"""Solves an equation in which the variable occurs several times, with SymPy.

SymPy sees only small rational equations of degree two at most, in the variable or in one function
of it. That bounds its effort without a clock, and means that it cannot miss a root.
"""

from functools import lru_cache, reduce
from typing import Any, NamedTuple, TypeAlias

from modelc.ir import build
from modelc.ir.build import TWO, add, call, const, div, mul, neg, sub, substitute, symbol
from modelc.ir.expr import Expr, postorder
from modelc.passes.elimination.coefficients import is_nonzero
from modelc.passes.elimination.inverses import Inverse
from modelc.passes.intervals.enclosure import WHOLE, Box, enclose

_MOST_OPERATIONS, _MOST_COEFFICIENTS, _HIGHEST_DEGREE = 16, 8, 2
_NO_REAL_BOUND = 1e15
_ARITHMETIC = ("add", "sub", "neg", "mul", "div")
_UNKNOWN = symbol("unknown")

_Degrees: TypeAlias = tuple[int, int]
"""Upper bounds on the degrees of the numerator and the denominator."""


class _Polynomial(NamedTuple):
    coefficients: list[Expr]
    """The leading one first."""
    discriminant: Expr


def solve_rational(side: Expr, value: Expr, dependent: set[Expr], box: Box) -> Inverse | None:
    """Solve `side = value` over a finite box, if the bounds leave exactly one root."""
    equation = sub(side, value)
    if not all(
        abs(bound) < _NO_REAL_BOUND for s in equation.symbols for bound in box.get(s, WHOLE)
    ):
        return None
    found = _shape(equation, dependent | {equation})
    if found is None:
        return None
    shape, meaning = found
    term, reach = meaning[_UNKNOWN], enclose(meaning[_UNKNOWN], box)
    polynomial = _numerator(shape) if reach else None
    if reach is None or polynomial is None:
        return None
    coefficients = [substitute(each, meaning) for each in polynomial.coefficients]
    if not is_nonzero(coefficients[0], box):
        return None
    if len(coefficients) == 2:
        roots, divisors = [div(neg(coefficients[1]), coefficients[0])], coefficients[:1]
    else:
        discriminant = substitute(polynomial.discriminant, meaning)
        roots = _quadratic_roots(coefficients, discriminant, box)
        roots = [root for root in roots if _may_lie_in(root, reach.lo, reach.hi, box)]
        divisors = [coefficients[0], discriminant]
    # Clearing denominators can add a root at which the equation itself is undefined.
    if len(roots) != 1 or enclose(substitute(equation, {term: roots[0]}), box) is None:
        return None
    return Inverse(term, roots[0], tuple(divisors))


def _may_lie_in(root: Expr, lo: float, hi: float, box: Box) -> bool:
    reach = enclose(root, box)
    return reach is None or (reach.lo <= hi and lo <= reach.hi)


def _quadratic_roots(coefficients: list[Expr], discriminant: Expr, box: Box) -> list[Expr]:
    a, b, c = coefficients
    root, slope = call("sqrt", discriminant), enclose(b, box) or WHOLE
    if slope.lo > 0 or slope.hi < 0:  # this form does not cancel
        q = div(neg(add(b, root) if slope.lo > 0 else sub(b, root)), TWO)
        return [div(q, a), div(c, q)]
    return [div(combine(neg(b), root), mul(TWO, a)) for combine in (add, sub)]


def _shape(equation: Expr, dependent: set[Expr]) -> tuple[Expr, dict[Expr, Expr]] | None:
    """The equation with placeholders for all but its arithmetic, and what they stand for."""
    nodes = postorder([equation])
    leaves = {n for n in nodes if n not in dependent or not _is_rational(n)}
    steps = postorder([equation], leaves)
    if len(steps) > _MOST_OPERATIONS:
        return None
    if not any(len(dependent.intersection(node.args)) == 2 for node in steps):
        return None  # a single occurrence, for which the table of inverses is complete
    operands = [a for n in steps for a in (n.args[:1] if n.op == "pow" else n.args)]
    used = [leaf for leaf in dict.fromkeys(operands) if leaf in leaves]
    if len(used) > _MOST_COEFFICIENTS + 1 or sum(leaf in dependent for leaf in used) != 1:
        return None
    shape = {n: _UNKNOWN if n in dependent else symbol(f"c{k}") for k, n in enumerate(used)}
    meaning = {placeholder: leaf for leaf, placeholder in shape.items()}
    degrees = {leaf: (int(leaf in dependent), 0) for leaf in used}
    for node in steps:
        if node.op == "pow":
            shape[node] = build.power(shape[node.args[0]], node.args[1])
        else:
            shape[node] = build.rebuild(node, tuple(shape[arg] for arg in node.args))
        degrees[node] = _degrees(node, degrees)
        if max(degrees[node]) > _HIGHEST_DEGREE:
            return None
    return None if degrees[equation] == (1, 0) else (shape[equation], meaning)


def _is_rational(node: Expr) -> bool:
    return node.op in _ARITHMETIC or (node.op == "pow" and node.args[1].number in (-2, -1, 2))


def _degrees(node: Expr, known: dict[Expr, _Degrees]) -> _Degrees:
    p, q = known[node.args[0]]
    if node.op == "neg":
        return p, q
    if node.op == "pow":
        n = int(node.args[1].value)
        return (n * p, n * q) if n > 0 else (-n * q, -n * p)
    r, s = known[node.args[1]]
    if node.op in ("add", "sub"):
        return max(p + s, r + q), q + s
    return (p + r, q + s) if node.op == "mul" else (p + s, q + r)


@lru_cache(maxsize=1024)
def _numerator(shape: Expr) -> _Polynomial | None:
    """The shape's numerator. It is factored, which keeps interval evaluation tight."""
    import sympy

    done: dict[Expr, Any] = {}
    for node in postorder([shape]):
        args = [done[arg] for arg in node.args]
        match node.op:
            case "symbol":
                done[node] = sympy.Symbol(node.name)
            case "const":
                done[node] = sympy.Rational(*node.value.as_integer_ratio())
            case "neg":
                done[node] = -args[0]
            case "add" | "sub":
                done[node] = args[0] + (args[1] if node.op == "add" else -args[1])
            case "mul" | "div":
                done[node] = args[0] * (args[1] if node.op == "mul" else 1 / args[1])
            case _:
                done[node] = args[0] ** args[1]
    if done[shape].has(sympy.zoo, sympy.nan):
        return None
    polynomial = sympy.Poly(done[shape].as_numer_denom()[0], sympy.Symbol(_UNKNOWN.name))
    if polynomial.degree() not in (1, 2):
        return None
    parts = [*polynomial.all_coeffs(), polynomial.discriminant()]
    *coefficients, discriminant = [_from_sympy(sympy.factor(part)) for part in parts]
    return _Polynomial(coefficients, discriminant)


def _from_sympy(polynomial: Any) -> Expr:
    from sympy import postorder_traversal

    done: dict[Any, Expr] = {}
    for node in postorder_traversal(polynomial):
        if node.is_Atom:
            done[node] = symbol(node.name) if node.is_Symbol else const(float(node))
        else:
            combine = add if node.is_Add else mul if node.is_Mul else build.power
            done[node] = reduce(combine, [done[arg] for arg in node.args])
    return done[polynomial]
