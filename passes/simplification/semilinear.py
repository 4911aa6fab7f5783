"""The specification's rules for `semiLinear`, whose equations say too little at zero flow."""

from dataclasses import replace
from typing import NamedTuple

from modelc.ir.build import ZERO, if_, mul, neg, relation
from modelc.ir.calculus import partial
from modelc.ir.expr import Expr
from modelc.ir.model import Equation, Model
from modelc.passes.graph.signed_sets import SignedSets


class _Law(NamedTuple):
    """`y = semiLinear(x, ahead, behind)`."""

    equation: Equation
    y: Expr
    x: Expr
    ahead: Expr
    behind: Expr

    def reversed(self) -> "_Law":
        return _Law(self.equation, neg(self.y), neg(self.x), self.behind, self.ahead)


def settle_zero_flow(model: Model) -> Model:
    """Between laws with the same x and y, the slope is the upstream one. Without flow, both agree.

    The new equations have the same solutions wherever x is not zero.
    """
    laws = [law for equation in model.equations if (law := _law(equation))]
    if not laws:
        return model
    sets = _aliases(model)

    def canonical(value: Expr) -> Expr:
        root, sign = sets.find(value.args[0] if value.op == "neg" else value)
        return neg(root) if (sign < 0) != (value.op == "neg") else root

    new: dict[Equation, Equation] = {}
    groups: dict[tuple[Expr, Expr], list[_Law]] = {}
    for law in laws:
        if canonical(law.x) is canonical(law.y) is ZERO:
            new[law.equation] = law.equation.rewritten(law.ahead, law.behind)
            continue
        if (canonical(neg(law.x)), canonical(neg(law.y))) in groups:
            law = law.reversed()
        groups.setdefault((canonical(law.x), canonical(law.y)), []).append(law)
    for group in groups.values():
        by_ahead = {canonical(law.ahead): law for law in group}
        behinds = {canonical(law.behind) for law in group}
        if not 1 < len(group) == len(by_ahead) == len(behinds):
            continue
        for first in group:
            chain = [] if canonical(first.ahead) in behinds else [first]
            while chain and (following := by_ahead.get(canonical(chain[-1].behind))):
                chain.append(following)
            if len(chain) > 1 and all(_is_unknown(law.ahead, model) for law in chain[1:]):
                new |= _upstream(chain)
    return replace(model, equations=tuple(new.get(e, e) for e in model.equations)) if new else model


def _upstream(chain: list[_Law]) -> dict[Equation, Equation]:
    first, last = chain[0], chain[-1]
    forward = relation("ge", first.x, ZERO)
    flow = if_(forward, mul(first.ahead, first.x), mul(last.behind, first.x))
    new = {first.equation: first.equation.rewritten(first.y, flow)}
    for law in chain[1:]:
        new[law.equation] = law.equation.rewritten(
            law.ahead, if_(forward, first.ahead, last.behind)
        )
    return new


def _is_unknown(value: Expr, model: Model) -> bool:
    variable = model.variables.get(value.name) if value.op == "symbol" else None
    return variable is not None and variable.kind == "unknown" and not model.orders[value.name]


def _law(equation: Equation) -> _Law | None:
    for y, choice in ((equation.lhs, equation.rhs), (equation.rhs, equation.lhs)):
        if choice.op != "if" or choice.args[0].op != "ge" or choice.args[0].args[1] is not ZERO:
            continue
        x = choice.args[0].args[0]
        plain = x.args[0] if x.op == "neg" else x
        if plain.op != "symbol" or equation.branches:
            continue
        slopes = [partial(each if x is plain else neg(each), plain) for each in choice.args[1:]]
        if all(mul(k, x) is each for k, each in zip(slopes, choice.args[1:], strict=True)):
            return _Law(equation, y, x, *slopes)
    return None


def _aliases(model: Model) -> SignedSets[Expr]:
    """From `a = b`, `a = -b`, `a + b = 0` and `a = 0`."""
    sets = SignedSets[Expr]()
    for equation in model.equations:
        residual = equation.residual
        pair = residual.args if residual.op in ("add", "sub") else (residual, ZERO)
        sign = 1 if residual.op == "sub" else -1
        ends = []
        for each in pair:
            root, own = sets.find(each.args[0] if each.op == "neg" else each)
            sign *= -own if each.op == "neg" else own
            ends.append(root)
        a, b = sorted(ends, key=lambda each: each is ZERO)
        if a is not b and a.op == "symbol" and (b.op == "symbol" or b is ZERO):
            sets.attach(a, b, sign)
    return sets
