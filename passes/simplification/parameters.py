"""Passes on parameters: folding known ones, and marking those that follow from unknown ones."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache

from modelc.ir.build import Substitution, boolean, const
from modelc.ir.diagnostics import Diagnostic, warning
from modelc.ir.evaluate import Values
from modelc.ir.expr import Expr, postorder
from modelc.ir.model import Equation, Model, Variable
from modelc.ir.parameters import ordered_parameters
from modelc.passes.intervals.bounds import bound_constraints, limits

_MOST_WARNINGS = 3


def mark_dependent_parameters(model: Model) -> Model:
    """A parameter that is bound to a free or unfixed one is solved for too.

    Its binding becomes an initial equation. Bounds that use such parameters become constraints.
    """
    variables = dict(model.variables)
    unknown: set[Expr] = set()
    initial = []
    used = cache(lambda: set(postorder(each for each, _ in model.expressions())))
    for v in ordered_parameters(model):
        if _is_spent_object(v, used):
            continue
        if not v.solved_for and v.binding and not unknown.isdisjoint(v.binding.symbols):
            variables[v.name] = replace(v, fixed=False, initial_guess=None)
            initial.append(Equation(v.symbol, v.binding, v.span))
        if variables[v.name].solved_for:
            unknown.add(v.symbol)
    if not unknown:
        return model
    if problem := model.optimization:
        for v in list(variables.values()):
            if any(b and not unknown.isdisjoint(b.symbols) for b in (v.min, v.max)):
                constraints = (*problem.constraints, *bound_constraints(v))
                problem = replace(problem, constraints=constraints)
                variables[v.name] = replace(v, min=None, max=None)
    equations = (*initial, *model.initial_equations)
    return replace(model, variables=variables, initial_equations=equations, optimization=problem)


def _is_spent_object(v: Variable, used: Callable[[], set[Expr]]) -> bool:
    """The handle of a table, whose uses have all become lookups. It needs no value."""
    made = v.binding.value.name if v.binding and v.binding.op == "external" else ""
    return made.endswith(".constructor") and v.symbol not in used()


def fold_parameters(model: Model, values: Values, which: Iterable[Expr]) -> Model:
    """Write the values of these parameters into the equations and the initial equations."""
    substitution = Substitution(
        (s, boolean(values[s]) if model.variables[s.name].type == "Boolean" else const(values[s]))
        for s in which
        if math.isfinite(values[s])
    )
    folded = replace(model, optimization=None).mapped(substitution)
    return replace(folded, optimization=model.optimization)


def known_parameters(model: Model, values: Values) -> list[Expr]:
    known = (v for v in model.of_kind("parameter") if not v.solved_for)
    return [v.symbol for v in known if v.symbol in values]


def parameters_out_of_bounds(model: Model, values: Values) -> list[Diagnostic]:
    found = []
    for v in model.of_kind("parameter", "constant"):
        value = values.get(v.symbol, v.binding.number if v.binding else None)
        if value is not None and not v.solved_for and (v.min or v.max):
            low, high = limits(v, values)
            if value < low or value > high:
                message = f"{v.name} = {value:g} is outside its bounds [{low:g}, {high:g}]"
                found.append(warning("bound", message, v.span))
    return found[:_MOST_WARNINGS]


class DecidingParameters:
    """Those whose values can take a variable out of an equation: zeros, and tests of ifs."""

    def __init__(self, model: Model) -> None:
        known = {v.symbol for v in model.of_kind("parameter") if not v.solved_for}
        nodes = postorder(e.residual for e in model.equations)
        self._used = [node for node in nodes if node in known]
        self._tested = {s for node in nodes if node.op == "if" for s in node.args[0].symbols}

    def __call__(self, values: Values) -> list[Expr]:
        return [s for s in self._used if s in values and (values[s] == 0 or s in self._tested)]


def for_simulation(model: Model) -> Model:
    """Without the optimization problem: free parameters stay at their given values."""
    variables = dict(model.variables)
    for name, v in model.variables.items():
        if v.free and v.kind == "parameter":
            binding = v.binding or v.initial_guess
            variables[name] = replace(v, free=False, fixed=None, binding=binding)
        elif v.initial_guess:
            variables[name] = replace(v, initial_guess=None)
    return replace(model, variables=variables, optimization=None)
