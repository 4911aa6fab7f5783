"""Variability propagation: a variable that constants and parameters determine is no unknown."""

from collections import deque
from dataclasses import replace
from itertools import filterfalse

from modelc.ir.build import ZERO, boolean, div, enum, neg, substitute
from modelc.ir.expr import Expr, postorder
from modelc.ir.linearity import split_affine
from modelc.ir.model import Definition, Equation, Model, Variable
from modelc.ir.operators import VALUELESS
from modelc.passes.intervals.bounds import bound_constraints
from modelc.passes.simplification.removal import cancelled, derivatives_in, without
from modelc.passes.structure.initial import fixed_start


def propagate_variability(model: Model) -> Model:
    """Parameters stay symbolic. Returns `model` itself if nothing is static.

    A removed variable's bounds become constraints, and its fixed start an initial equation.
    """
    parameters = {v.symbol for v in model.of_kind("parameter")}
    unknowns = {v.symbol for v in model.of_kind("unknown")}
    equations = dict(enumerate(model.equations))
    queue = deque(k for k, e in equations.items() if _sole_symbol(e, parameters) in unknowns)
    if not queue:
        return model
    users: dict[str, list[int]] = {}
    for k, equation in equations.items():
        for s in equation.residual.symbols:
            users.setdefault(s.name, []).append(k)
    derivatives = derivatives_in(model)
    values: dict[Expr, Expr] = {}
    definitions: list[Definition] = []
    waiting = set(queue)
    while queue:
        k = queue.popleft()
        waiting.remove(k)
        equation = equations[k]
        if not values.keys().isdisjoint(equation.residual.symbols):
            equation = cancelled(equation.mapped(lambda e: substitute(e, values)))
            equations[k] = equation
        target = _sole_symbol(equation, parameters)
        if target is None or target not in unknowns:
            continue
        if (value := _static_value(equation, model.variables[target.name])) is None:
            continue
        del equations[k]
        for s in (target, *derivatives.get(target.name, ())):
            values[s] = ZERO if s.order else value
            definitions.append(Definition(s, values[s], equation, "variability"))
        for user in users[target.name]:
            if user in equations and user not in waiting:
                waiting.add(user)
                queue.append(user)
    if not definitions:
        return model

    removed = [v for v in model.variables.values() if v.symbol in values]
    if problem := model.optimization:
        bounds = tuple(c for v in removed for c in bound_constraints(v))
        problem = replace(problem, constraints=problem.constraints + bounds)
    return without(
        replace(model, optimization=problem),
        definitions,
        {name: v for name, v in model.variables.items() if v.symbol not in values},
        equations.values(),
        [fixed_start(v) for v in removed if v.fixed and v.type == "Real"],
    )


def _sole_symbol(equation: Equation, parameters: set[Expr]) -> Expr | None:
    varying = [*filterfalse(parameters.__contains__, equation.residual.symbols)]
    return varying[0] if len(varying) == 1 else None


def _static_value(equation: Equation, variable: Variable) -> Expr | None:
    if equation.lhs is variable.symbol and equation.rhs.op == "const":
        return _typed(equation.rhs, variable)
    parts = split_affine(equation.residual, variable.symbol)
    if parts is None or any(node.op in VALUELESS for node in postorder(parts)):
        return None
    coefficient, rest = parts
    if any(node is ZERO for node in postorder([coefficient])):
        return None  # in some branch the equation says nothing about the variable
    if rest is ZERO and coefficient.number is None:
        return None  # 0/k folds to 0, which would hide that k = 0 is singular
    return _typed(div(neg(rest), coefficient), variable)


def _typed(value: Expr, variable: Variable) -> Expr:
    if value.op != "const":
        return value
    kind, ordinal = variable.enumeration, int(value.value)
    if kind and 1 <= ordinal <= len(kind.literals):
        return enum(kind.name, kind.literals[ordinal - 1], ordinal)
    return boolean(bool(ordinal)) if variable.type == "Boolean" else value
