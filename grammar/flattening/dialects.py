"""Brings OpenModelica's way to state a problem, and Optimica's static one, into the usual form."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Literal

from modelc.grammar.errors import mistyped
from modelc.grammar.instantiation.components import Leaf
from modelc.ir import build
from modelc.ir.diagnostics import warning
from modelc.ir.expr import Expr, postorder, timed_in
from modelc.ir.model import (
    FINAL_TIME,
    START_TIME,
    Constraint,
    Equation,
    Model,
    Optimization,
    Variable,
)

Marks = dict[str, list[str]]
"""Annotations, each with the variables that have it."""
_AT_ONE_TIME = {"isFinalConstraint": FINAL_TIME, "isInitialConstraint": START_TIME}
_MARKS = ("isMayer", "isLagrange", "isConstraint", "isTimeGrid", *_AT_ONE_TIME)


def marks_of(leaves: Iterable[Leaf]) -> Marks:
    found: Marks = {}
    for leaf in leaves:
        annotation = leaf.component.declaration.annotation
        for mark in _MARKS if annotation and annotation.arguments else ():
            if annotation and annotation.is_true(mark):
                found.setdefault(mark, []).append(leaf.name)
    return found


def with_annotated_problem(model: Model, marks: Marks, open_ends: list[Expr]) -> Model:
    """`open_ends` are the ends of the horizon that the class leaves to `experiment`."""
    problem = model.optimization
    if problem is None:
        if not marks:
            return model
        if clash := model.variables.get("startTime") or model.variables.get("finalTime"):
            message = f"the annotated problem is left out: its horizon needs the name {clash.name}"
            remark = warning("idle-attribute", message, clash.span)
            return replace(model, diagnostics=(*model.diagnostics, remark))
        horizon = {
            each.name: Variable(each.name, "parameter", model.span, binding=default)
            for each, default in ((START_TIME, build.ZERO), (FINAL_TIME, build.ONE))
        }
        model = replace(model, variables=horizon | dict(model.variables))
        problem, open_ends = Optimization(span=model.span), [START_TIME, FINAL_TIME]
    variables, constraints = dict(model.variables), list(problem.constraints)

    def total(mark: str) -> Expr:
        return build.total(_value(variables[name]) for name in marks.get(mark, ()))

    objective = _at_time(build.add(problem.objective, total("isMayer")), FINAL_TIME, model)
    if not marks and objective is problem.objective:
        return model
    for mark, time in _AT_ONE_TIME.items():
        for name in marks.get(mark, ()):
            v = model.variables[name]
            bounds: list[tuple[Literal["<=", ">="], Expr | None]] = [(">=", v.min), ("<=", v.max)]
            value = _at_time(_value(v), time, model)
            constraints += [
                Constraint(value, sign, limit, v.span) for sign, limit in bounds if limit
            ]
            if name not in marks.get("isConstraint", ()):
                variables[name] = replace(v, min=None, max=None)
    for end, given in ((START_TIME, model.experiment.start), (FINAL_TIME, model.experiment.stop)):
        if end in open_ends and given is not None:
            variables[end.name] = replace(variables[end.name], binding=build.const(given))
    remarks = [
        warning("idle-attribute", "isTimeGrid does not set the mesh", variables[name].span)
        for name in marks.get("isTimeGrid", ())[:1]
    ]
    integrand = build.add(problem.integrand, total("isLagrange"))
    problem = Optimization(
        objective, integrand, tuple(constraints), problem.span, starts_as_simulated=True
    )
    diagnostics = (*model.diagnostics, *remarks)
    return replace(model, variables=variables, optimization=problem, diagnostics=diagnostics)


def _value(variable: Variable) -> Expr:
    return variable.binding if variable.kind == "constant" and variable.binding else variable.symbol


def _at_time(expression: Expr, time: Expr, model: Model) -> Expr:
    """What varies in the expression, and has no time of its own, is read at this one."""
    timed = {node: node for node in timed_in([expression])}
    symbols = [x for x in expression.symbols if x is not build.TIME]
    varying = {x: build.at(x, time) for x in symbols if model.variables[x.name].varies}
    return build.substitute(expression, timed | varying | {build.TIME: time})


def as_static(model: Model) -> Model:
    """The model at one instant: states and inputs are free parameters, and rates are unknowns.

    The initial equations become constraints, so they may leave some freedom.
    """
    problem = model.optimization
    assert problem is not None
    if problem.integrand is not build.ZERO:
        raise mistyped("a static problem has no time to integrate over", problem.span)
    nodes = postorder(
        [*(each for each, _ in model.expressions()), *(a.condition for a in model.assertions)]
    )
    rates = {x: build.symbol(x.label) for x in nodes if x.op == "symbol" and x.order}
    still = build.Substitution(rates | {build.TIME: START_TIME})
    for node in nodes:
        if node.op == "at":
            still.define(node, still(node.args[0]))
    states = {x.name for x in rates}
    conditions = [Constraint(e.lhs, "=", e.rhs, e.span) for e in model.initial_equations]
    variables = {}
    for name, v in model.variables.items():
        if v.kind == "unknown" and v.fixed:
            conditions.append(Constraint(v.symbol, "=", v.start or build.ZERO, v.span))
        if v.kind == "input" or name in states or (v.kind == "parameter" and v.solved_for):
            v = replace(v, kind="parameter", free=True, fixed=None)
        variables[name] = replace(v, fixed=None) if v.varies else v
    variables |= {x.label: Variable(x.label, "unknown", variables[x.name].span) for x in rates}
    model = replace(model, variables=variables)

    def once(expression: Expr) -> Expr:
        return _at_time(still(expression), START_TIME, model)

    constraints = (*problem.constraints, *conditions)
    return replace(
        model,
        equations=tuple(Equation(still(e.lhs), still(e.rhs), e.span) for e in model.equations),
        initial_equations=(),
        assertions=tuple(a._replace(condition=still(a.condition)) for a in model.assertions),
        optimization=replace(problem, constraints=constraints).mapped(once),
    )
