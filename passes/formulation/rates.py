"""Gives an input a derivative, in the way that suits how the input is given."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

from modelc.ir.build import ZERO, Substitution, add, at, const, mul, sub, symbol
from modelc.ir.expr import Expr
from modelc.ir.model import FINAL_TIME, START_TIME, Constraint, Equation, Model, Variable
from modelc.ir.parameters import default_start


class InputForms(NamedTuple):
    """The inputs that are not free at every instant."""

    recorded: Collection[str] = ()
    held: Mapping[str, Sequence[float]] = {}
    """Each with the shares of the horizon at which it may take a new value."""


def rate_name(name: str) -> str:
    """Of the input that stands for the derivative of a recorded or a held one."""
    return symbol(name, 1).label


def before_name(name: str) -> str:
    """Of the parameter that holds a held input's value before the start."""
    return f"$before({name})"


def with_rates(model: Model, names: Collection[str], forms: InputForms) -> Model:
    """A free input becomes a state, whose rate is the new input.

    Any other stays an input, and gets a second one beside it: the slope of its data, or its move
    over each interval.
    """
    variables, equations = dict(model.variables), list(model.equations)
    moves: list[Constraint] = []
    renamed: dict[Expr, Expr] = {}
    for v in (model.variables[name] for name in names):
        stays = v.name in forms.recorded or v.name in forms.held
        name = rate_name(v.name) if stays else f"$rate({v.name})"
        variables[name] = Variable(name, "input", v.span, internal=not stays, rate_of=v.name)
        if v.name in forms.held:
            before = Variable(
                before_name(v.name), "parameter", v.span, binding=default_start(v), internal=True
            )
            variables |= {before.name: before} if v.fixed else {}
            moves += _moves(v, symbol(name), forms.held[v.name])
        elif not stays:
            variables[v.name] = replace(v, kind="unknown", steered=True)
            equations.append(Equation(symbol(v.name, 1), symbol(name), v.span))
            renamed[symbol(v.name, 1)] = symbol(name)
    if problem := model.optimization:
        problem = problem.mapped(Substitution(renamed))
        problem = replace(problem, constraints=(*problem.constraints, *moves))
    return replace(model, variables=variables, equations=tuple(equations), optimization=problem)


def _moves(v: Variable, rate: Expr, shares: Sequence[float]) -> Iterator[Constraint]:
    """The value at an interval's end is that interval's. The first move is from a fixed start."""
    length = sub(FINAL_TIME, START_TIME)
    times = [START_TIME, *(add(START_TIME, mul(const(s), length)) for s in shares), FINAL_TIME]
    before = symbol(before_name(v.name)) if v.fixed else None
    for begin, end in pairwise(times):
        value = at(v.symbol, end)
        move = sub(value, before) if before else ZERO
        yield Constraint(mul(at(rate, end), sub(end, begin)), "=", move, v.span)
        before = value
