"""Lets the limits on what a controller does not set itself give way, at a price."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from modelc.ir.build import ZERO, add, const, if_, mul, neg, symbol
from modelc.ir.expr import Expr
from modelc.ir.model import Constraint, Model, Variable
from modelc.passes.formulation.timed import varies_along_path
from modelc.passes.intervals.bounds import INFINITE, bound_constraints

ROOM = symbol("$room")
"""The upper bound of every slack. While it is zero, the limits are hard."""


class Soft(NamedTuple):
    limit: Constraint
    slack: Variable
    """An input for a limit along the path, and otherwise a free parameter."""
    price: Expr
    """A parameter: the cost of a unit of the slack, and for an input of a unit of time."""


def softened(flat: Model, bounded: Mapping[str, Hashable]) -> tuple[Model, list[Soft]]:
    """Its constraints, and the bounds of the `bounded` variables, each with what it stands for.

    What holds only inputs stays hard, and so does an equality along the path, which defines one.
    """
    problem, variables = flat.optimization, dict(flat.variables)
    assert problem is not None
    hard, limits = [], list(_distinct_bounds(flat, bounded))
    variables |= {name: replace(variables[name], min=None, max=None) for name in bounded}
    for c in problem.constraints:
        unknown = any(
            v.kind == "unknown" for s in c.residual.symbols if (v := variables.get(s.name))
        )
        if not unknown or (c in problem.equalities and varies_along_path(c.residual, flat)):
            hard.append(c)
        else:
            limits += (
                [c]
                if c.relation != "="
                else [replace(c, relation=r, source=c) for r in ("<=", ">=")]
            )
    variables[ROOM.name] = Variable(ROOM.name, "parameter", binding=ZERO, internal=True)
    objective, integrand, found = problem.objective, problem.integrand, []
    for k, limit in enumerate(limits, 1):
        along = varies_along_path(limit.residual, flat)
        slack = Variable(f"$excess[{k}]", "parameter", limit.span, min=ZERO, max=ROOM, free=True)
        slack = replace(slack, kind="input", free=False) if along else slack
        price = Variable(f"$price[{k}]", "parameter", binding=ZERO, internal=True)
        variables |= {slack.name: slack, price.name: price}
        give = slack.symbol if limit.relation == "<=" else neg(slack.symbol)
        rhs = (
            if_(limit.window, add(limit.sides[1], give), ZERO)
            if limit.window
            else add(limit.rhs, give)
        )
        hard.append(replace(limit, rhs=rhs, source=limit.source or limit))
        cost = mul(price.symbol, slack.symbol)
        objective, integrand = (
            (objective, add(integrand, cost)) if along else (add(objective, cost), integrand)
        )
        found.append(Soft(limit, slack, price.symbol))
    problem = replace(problem, objective=objective, integrand=integrand, constraints=tuple(hard))
    return replace(flat, variables=variables, optimization=problem), found


def _distinct_bounds(flat: Model, bounded: Mapping[str, Hashable]) -> Iterator[Constraint]:
    """Aliases often repeat a bound."""
    seen = set()
    for name, meaning in bounded.items():
        for c in bound_constraints(flat.variables[name]):
            if (
                abs(c.rhs.number or 0) < INFINITE
                and (key := (meaning, c.relation, c.rhs)) not in seen
            ):
                seen.add(key)
                yield c


def with_moves(
    flat: Model, costs: Mapping[str, float], limits: Mapping[str, float], period: float
) -> Model:
    """A price on the square of each move of an input, and a limit on its size."""
    problem = flat.optimization
    assert problem is not None
    moves = {name: mul(symbol(name, 1), const(period)) for name in (*costs, *limits)}
    integrand, constraints = problem.integrand, list(problem.constraints)
    for name, weight in costs.items():
        integrand = add(integrand, mul(const(weight / period), mul(moves[name], moves[name])))
    for name, most in limits.items():
        span = flat.variables[name].span
        constraints += (
            Constraint(side, "<=", const(most), span) for side in (moves[name], neg(moves[name]))
        )
    problem = replace(problem, integrand=integrand, constraints=tuple(constraints))
    return replace(flat, optimization=problem)
