"""Inputs and free parameters that take whole numbers, and the problem once they are chosen."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from modelc.ir import build
from modelc.ir.build import TIME, boolean, const, if_, relation
from modelc.ir.diagnostics import InputError
from modelc.ir.evaluate import Array, Values
from modelc.ir.expr import Expr
from modelc.ir.model import FINAL_TIME, START_TIME, Equation, Model, Variable
from modelc.ir.parameters import default_start
from modelc.passes.formulation.timetable import steps_in_time
from modelc.passes.intervals.bounds import limits
from modelc.passes.modes.blending import between


class Decision(NamedTuple):
    variable: Variable
    low: int
    high: int

    @property
    def symbol(self) -> Expr:
        return self.variable.symbol

    @property
    def values(self) -> range:
        return range(self.low, self.high + 1)


def literal(variable: Variable, value: float) -> Expr:
    return boolean(bool(value)) if variable.type == "Boolean" else const(value)


def whole_variables(flat: Model, recorded: Collection[Expr]) -> list[Variable]:
    own = (v for v in flat.variables.values() if v.type not in ("Real", "String"))
    return [v for v in own if (v.symbol not in recorded if v.kind == "input" else v.free)]


def decisions_of(flat: Model, values: Values, recorded: Collection[Expr]) -> list[Decision]:
    found = []
    for v in whole_variables(flat, recorded):
        low, high = limits(v, values)
        if v.type == "Boolean":
            low, high = 0, 1
        elif v.enumeration:
            low, high = max(low, 1), min(high, len(v.enumeration.literals))
        if not (math.isfinite(high - low) and math.ceil(low) <= high):
            message = f"to optimize the {v.type} {v.name}, give it a `min` and a `max` above that"
            raise InputError.at(v.span, "whole-numbers", message)
        found.append(Decision(v, math.ceil(low), math.floor(high)))
    return found


def with_chosen(flat: Model, values: Values, chosen: Mapping[Expr, Array]) -> Model:
    """A parameter gets its one value, and an input a value for each of some equal intervals."""
    variables, equations = dict(flat.variables), list(flat.equations)
    for s, course in chosen.items():
        v = variables[s.name]
        if v.kind == "parameter":
            own = literal(v, course[0])
            variables[v.name] = replace(v, free=False, fixed=None, binding=own, initial_guess=None)
        else:
            own = _in_time(v, course, flat, values)
            if v.fixed:
                own = if_(build.deferred("initial"), default_start(v), own)
            variables[v.name] = replace(v, kind="unknown", fixed=None, discrete=False)
            equations.append(Equation(s, own, v.span))
    return replace(flat, variables=variables, equations=tuple(equations))


def has_free_horizon(flat: Model) -> bool:
    return any(flat.variables[s.name].solved_for for s in (START_TIME, FINAL_TIME))


def _in_time(v: Variable, course: Array, flat: Model, values: Values) -> Expr:
    begins = np.append(0, np.flatnonzero(np.diff(course)) + 1)
    shares = begins / len(course)
    if not has_free_horizon(flat):
        times = values[START_TIME] + shares * (values[FINAL_TIME] - values[START_TIME])
        table = steps_in_time(v.name, times, course[begins])
        return relation("gt", table, const(0.5)) if v.type == "Boolean" else table
    found = literal(v, course[-1])
    for k, share in zip(begins[:0:-1].tolist(), shares[:0:-1].tolist(), strict=True):
        before = relation("lt", TIME, between(const(share), FINAL_TIME, START_TIME))
        found = if_(before, literal(v, course[k - 1]), found)
    return found
