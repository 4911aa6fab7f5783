"""Timed values, `x(t)`: splitting them, placing them in the horizon, and fitting data."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from modelc.ir.build import TIME, TWO, add, at, const, div, power, rebuild, sub, substitute, total
from modelc.ir.diagnostics import InputError
from modelc.ir.evaluate import Array, Values, evaluate
from modelc.ir.expr import Expr, postorder
from modelc.ir.model import FINAL_TIME, START_TIME, Model
from modelc.ir.parameters import parameter_values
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


def timed_positions(model: Model, values: Values, nodes: Collection[Expr]) -> dict[Expr, float]:
    """Where in the horizon each timed value lies. That must not depend on free parameters."""
    if not nodes:
        return {}
    samples = [values]
    parameters = model.of_kind("parameter")
    if moving := [v for v in parameters if v.free or (v.solved_for and not v.binding)]:
        known = {
            v.name: values[v.symbol] for v in parameters if not v.solved_for and v.symbol in values
        }
        random = np.random.default_rng(0)
        moved = {
            v.name: values[v.symbol] * random.uniform(1.1, 1.2) + random.uniform(0.1, 0.2)
            for v in moving
        }
        samples.append(parameter_values(model, known | moved))
    span = model.optimization.span if model.optimization else None
    found = {}
    for node in nodes:
        if not all(
            s in samples[-1] and s is not TIME and not model.variables[s.name].varies
            for s in node.args[1].symbols
        ):
            raise InputError.at(
                span, "unsupported", f"the time in {show(node)} must be a parameter expression"
            )
        places = [
            (evaluate(node.args[1], v) - v[START_TIME]) / (v[FINAL_TIME] - v[START_TIME])
            for v in samples
        ]
        if abs(places[0] - places[-1]) > 1e-9:
            message = (
                f"the timed value {show(node)} is not supported, because its place in the horizon "
                "moves with a free parameter; give the time as a fixed share of the horizon"
            )
            raise InputError.at(span, "unsupported", message)
        if not -1e-9 <= places[0] <= 1 + 1e-9:
            raise InputError.at(span, "horizon", f"the time in {show(node)} is outside the horizon")
        found[node] = min(max(float(places[0]), 0.0), 1.0)
    return found
