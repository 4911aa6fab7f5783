"""Brings back every variable under its own name, from those that a solver worked on."""

from collections.abc import Iterable

import numpy as np

from modelc.backends.trajectories import Trajectories
from modelc.ir.build import TIME, Substitution, symbol
from modelc.ir.evaluate import Tape, Values
from modelc.ir.expr import Expr
from modelc.ir.model import Model


class Assigner:
    """Evaluates assignments, each of which may use those before it, as one tape."""

    def __init__(self, assignments: Iterable[tuple[Expr, Expr]]) -> None:
        substitution = Substitution({})
        expanded = {}
        for target, value in assignments:
            expanded[target] = substitution(value)
            substitution.define(target, expanded[target])
        self._targets = list(expanded)
        self._tape = Tape(expanded.values())

    def __call__(self, values: Values) -> None:
        for s in self._tape.inputs:
            if s.order:
                values.setdefault(s, 0.0)  # a derivative whose factor is zero in every equation
        values.update(zip(self._targets, self._tape(values), strict=True))


def removed_variables(model: Model) -> Assigner:
    return Assigner((d.symbol, d.value) for d in reversed(model.definitions))


def resolve(model: Model) -> dict[Expr, Expr]:
    """Each removed symbol in terms of those that the model still has."""
    substitution, found = Substitution({}), {}
    for definition in reversed(model.definitions):
        found[definition.symbol] = substitution(definition.value)
        substitution.define(definition.symbol, found[definition.symbol])
    return found


def representative(s: Expr, resolved: dict[Expr, Expr]) -> tuple[Expr, float] | None:
    """The symbol that stands for `s` and the sign between them, if `s` is only an alias."""
    value = resolved.get(s, s)
    value, sign = (value.args[0], -1.0) if value.op == "neg" else (value, 1.0)
    return (value, sign) if value.op == "symbol" else None


def named_trajectories(flat: Model, values: Values) -> Trajectories:
    """Variables in the order of their declarations, then the derivatives that the model uses."""
    time = values[TIME]
    symbols = [v.symbol for v in flat.variables.values() if v.varies and v.type != "String"]
    symbols += [symbol(name, k + 1) for name, order in flat.orders.items() for k in range(order)]
    signals = {
        s.label: np.array(values[s]) if np.ndim(values[s]) else np.full(len(time), values[s], float)
        for s in symbols
        if s in values
    }
    parameters = {}
    for v in flat.of_kind("parameter", "constant"):
        value = values.get(v.symbol, v.binding.number if v.binding else None)
        if value is not None and (v.kind == "parameter" or v.structural):
            parameters[v.name] = float(value)
    return Trajectories(time, signals, parameters)
