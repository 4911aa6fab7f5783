"""Timed values, `x(t)`: pushing them down to single variables, and building a fit from them."""

from collections.abc import Mapping
from dataclasses import replace

from modelc.ir.build import TIME, TWO, add, at, const, div, power, rebuild, sub, substitute, total
from modelc.ir.evaluate import Array
from modelc.ir.expr import Expr, postorder
from modelc.ir.model import Model


def split_timed_values(model: Model) -> Model:
    """`(2*x + p)(t)` becomes `2*x(t) + p`, so that each timed value is linear in the NLP."""

    def split(expression: Expr) -> Expr:
        done: dict[Expr, Expr] = {}
        for node in postorder([expression]):
            args = tuple(done[arg] for arg in node.args)
            if node.op != "at":
                done[node] = rebuild(node, args)
                continue
            varying = (
                s for s in args[0].symbols if s is not TIME and model.variables[s.name].varies
            )
            done[node] = substitute(args[0], {s: at(s, args[1]) for s in varying} | {TIME: args[1]})
        return done[expression]

    return replace(model, optimization=model.optimization and model.optimization.mapped(split))


def timed_values(model: Model) -> list[Expr]:
    expressions = model.optimization.expressions() if model.optimization else []
    return [node for node in postorder(expressions) if node.op == "at"]


def varies_along_path(expression: Expr, model: Model) -> bool:
    """False for an expression in parameters and timed values only."""
    timed = {node for node in postorder([expression]) if node.op == "at"}
    symbols = (node for node in postorder([expression], timed) if node.op == "symbol")
    return any(s is TIME or model.variables[s.name].varies for s in symbols)


def with_least_squares(model: Model, times: Array, measured: Mapping[str, Array]) -> Model:
    """Add the squared deviations from the measurements, each over its variable's nominal."""
    assert model.optimization is not None
    terms = []
    for name, values in measured.items():
        variable = model.variables[name]
        for time, value in zip(times, values, strict=True):
            deviation = sub(at(variable.symbol, const(time)), const(value))
            terms.append(power(div(deviation, variable.nominal or const(1)), TWO))
    objective = add(model.optimization.objective, total(terms))
    return replace(model, optimization=replace(model.optimization, objective=objective))
