"""The conditions at the start time: which are needed, which redundant, and which missing."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from modelc.ir.build import const, symbol
from modelc.ir.diagnostics import InputError
from modelc.ir.expr import Expr
from modelc.ir.model import Equation, Model, Variable
from modelc.ir.parameters import default_start
from modelc.passes.graph.matching.maximum import UNMATCHED, augment, inverse, maximum_matching
from modelc.passes.structure.blocks import incidence


class Conditions(NamedTuple):
    needed: list[Equation]
    redundant: list[Equation]
    """Each follows from the needed ones or contradicts them."""
    open: list[Expr]
    """The candidates that nothing determines."""


def fixed_start(variable: Variable) -> Equation:
    """What `fixed = true` adds, worded with the variable on which it was declared."""
    start = default_start(variable)
    origin = variable.start_from
    if origin is None or origin == variable.name:
        return Equation(variable.symbol, start, variable.span)
    worded = Equation(symbol(origin), symbol(f"{origin}.start"))
    return Equation(variable.symbol, start, variable.span, source=worded)


def with_start_values(model: Model, starts: Mapping[str, float]) -> Model:
    """Derivatives and whatever is no continuous variable are passed over."""
    for name in starts:
        if name not in model.variables and not name.startswith("der("):
            raise InputError.at(None, "unknown-name", f"the model has no {name} to start from")
    variables = {
        name: replace(v, start=const(starts[name]), initial_guess=None)
        if name in starts and v.continuous
        else v
        for name, v in model.variables.items()
    }
    return replace(model, variables=variables) if starts else model


def initial_conditions(model: Model) -> list[Equation]:
    """On a Boolean or an Integer, `fixed` binds only the value before the start."""
    fixed = [fixed_start(v) for v in model.of_kind("unknown") if v.fixed and v.type == "Real"]
    return [*fixed, *model.initial_equations]


def sort_conditions(
    equations: Sequence[Equation],
    conditions: Sequence[Equation],
    unknowns: Sequence[Expr],
    candidates: Iterable[Expr],
) -> Conditions:
    """Add conditions to the equations in turn, then candidates as long as freedom is left."""
    rows = incidence([*equations, *conditions], unknowns)
    column_of = maximum_matching(rows[: len(equations)], len(unknowns))
    row_of = inverse(column_of, len(unknowns))
    column = {s: k for k, s in enumerate(unknowns)}
    result = Conditions([], [], [])
    for row, condition in enumerate(conditions, len(equations)):
        column_of.append(UNMATCHED)
        matched = augment(rows, row, column_of, row_of)
        (result.needed if matched else result.redundant).append(condition)
    freedom = row_of.count(UNMATCHED)
    for candidate in candidates:
        if len(result.open) == freedom:
            break
        rows.append([column[candidate]])
        column_of.append(UNMATCHED)
        if augment(rows, len(rows) - 1, column_of, row_of):
            result.open.append(candidate)
    return result
