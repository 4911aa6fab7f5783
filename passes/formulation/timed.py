"""Timed values, `x(t)`: finding, splitting and checking them."""

from dataclasses import replace

from modelc.ir.build import TIME, at, rebuild, substitute
from modelc.ir.diagnostics import InputError
from modelc.ir.evaluate import Values, evaluate
from modelc.ir.expr import Expr, postorder, timed_in
from modelc.ir.model import FINAL_TIME, START_TIME, Model
from modelc.ir.printing import show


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
    return list(model.optimization.timed_values) if model.optimization else []


def varies_along_path(expression: Expr, model: Model) -> bool:
    """False for an expression in parameters and timed values only."""
    timed = set(timed_in([expression]))
    symbols = (node for node in postorder([expression], timed) if node.op == "symbol")
    return any(s is TIME or model.variables[s.name].varies for s in symbols)


def require_placeable(model: Model, values: Values, within: bool = True) -> None:
    """The time of each timed value must be a parameter expression, and `within` the horizon."""
    span = model.optimization.span if model.optimization else None
    for node in timed_values(model):
        if any(s is TIME or model.variables[s.name].varies for s in node.args[1].symbols):
            message = f"the time in {show(node)} must be a parameter expression"
            raise InputError.at(span, "unsupported", message)
        start, stop = values[START_TIME], values[FINAL_TIME]
        if (
            within
            and not -1e-9 <= (evaluate(node.args[1], values) - start) / (stop - start) <= 1 + 1e-9
        ):
            raise InputError.at(span, "horizon", f"the time in {show(node)} is outside the horizon")
