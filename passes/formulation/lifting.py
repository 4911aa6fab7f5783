"""Rounds a kink by lifting it into a variable of its own.

`y = max(a, b)` becomes `y >= a`, `y >= b` and `(y - a)*(y - b) <= width^2`. The last is the rounded
corner. Newton steps overshoot such a corner wildly when it is written as a square root, while in
this form the first two limits hold them back. Where the cost presses y down, it is exact at once.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from modelc.ir.build import ONE, ZERO, Substitution, add, call, const, mul, neg, sub, symbol
from modelc.ir.diagnostics import Span
from modelc.ir.expr import Expr, postorder
from modelc.ir.linearity import linear_terms
from modelc.ir.model import Constraint, Model, Variable
from modelc.passes.formulation.rounding import ORDERINGS, Corner, gap_of
from modelc.passes.formulation.slacks import KINKS, Slack
from modelc.passes.formulation.timed import varies_along_path
from modelc.passes.structure.blocks import Block

LIFTED = "$kink"
"""How the names of these variables begin."""


def with_lifted_kinks(
    model: Model, blocks: Sequence[Block], nonsmooth: Mapping[Expr, Span | None]
) -> tuple[Model, list[Slack], list[Corner]]:
    """Those of the `nonsmooth` nodes whose equations can be solved without them."""
    assert model.optimization is not None
    needed = {
        node
        for block in blocks
        for node in postorder(e.residual for e in block.equations)
        if node in nonsmooth and not set(block.variables).isdisjoint(node.symbols)
    }
    rewrite, variables = Substitution({}), dict(model.variables)
    slacks: list[Slack] = []
    corners: list[Corner] = []
    constraints: list[Constraint] = []
    for node in postorder(expression for expression, _ in model.expressions()):
        source = node.args[0] if node.op == "if" else node
        if source not in nonsmooth or source in needed or not (found := _as_kink(node)):
            continue
        (kink, factor, rest), span, number = found, nonsmooth[source], len(slacks) + 1
        lifted, width = symbol(f"{LIFTED}[{number}]"), symbol(f"$gap[{number}]")
        varies = varies_along_path(kink, model)
        variables[lifted.name] = Variable(
            lifted.name, "input" if varies else "parameter", span, free=not varies
        )
        variables[width.name] = Variable(width.name, "parameter", span)
        sides = (*kink.args, neg(kink.args[0]))[:2]
        slacks.append(Slack(lifted, kink, span))
        corners.append(Corner(sub(*sides), width))
        a, b = map(rewrite, sides)
        constraints += (
            Constraint(lifted, "<=" if kink.op == "min" else ">=", e, span) for e in (a, b)
        )
        constraints.append(
            Constraint(mul(sub(lifted, a), sub(lifted, b)), "<=", mul(width, width), span)
        )
        rewrite.define(node, add(rewrite(rest), mul(factor, lifted)))
    if not slacks:
        return model, [], []
    problem = model.optimization
    equations = tuple(e.mapped(rewrite) for e in model.equations)
    own = (
        c if rewrite(c.residual) is c.residual else c.mapped(rewrite) for c in problem.constraints
    )
    problem = replace(problem.mapped(rewrite), constraints=(*own, *constraints))
    return (
        replace(model, variables=variables, equations=equations, optimization=problem),
        slacks,
        corners,
    )


def _as_kink(node: Expr) -> tuple[Expr, Expr, Expr] | None:
    """As `rest + factor*kink`. An if-expression is one if its branches meet at the switch."""
    if node.op in KINKS:
        return node, ONE, ZERO
    if node.op != "if" or node.args[0].op not in ORDERINGS:
        return None
    gap = gap_of(node.args[0].op, node.args[0].args)
    ours, theirs = (
        {t: f for t, f in linear_terms(e).items() if f} for e in (sub(*node.args[1:]), gap)
    )
    ratios = [ours[term] / theirs[term] for term in ours] if ours.keys() == theirs.keys() else []
    if not ratios or max(ratios) - min(ratios) > 1e-12 * abs(ratios[0]):
        return None
    return call("max", gap, ZERO), const(ratios[0]), node.args[2]
