"""Brings back every variable under its own name, from those that a solver worked on."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from modelc.backends.trajectories import Trajectories
from modelc.ir.build import TIME, Substitution, symbol
from modelc.ir.evaluate import Array, Tape, Values, evaluate
from modelc.ir.expr import Expr
from modelc.ir.model import Model


def _expanded(assignments: Iterable[tuple[Expr, Expr]]) -> dict[Expr, Expr]:
    """Each target's value, with the assignments before it substituted."""
    substitution, expanded = Substitution({}), {}
    for target, value in assignments:
        expanded[target] = substitution(value)
        substitution.define(target, expanded[target])
    return expanded


class Assigner:
    """Evaluates assignments, each of which may use those before it, as one tape."""

    def __init__(self, assignments: Iterable[tuple[Expr, Expr]]) -> None:
        expanded = _expanded(assignments)
        self._targets = list(expanded)
        self._tape = Tape(expanded.values())

    def __call__(self, values: Values) -> None:
        for s in self._tape.inputs:
            if s.order:
                values.setdefault(s, 0.0)  # a derivative whose factor is zero in every equation
        values.update(zip(self._targets, self._tape(values), strict=True))


def removed_variables(model: Model, since: int = 0) -> Assigner:
    """Computes the symbols of the definitions from this one on."""
    return Assigner((d.symbol, d.value) for d in reversed(model.definitions[since:]))


def resolve(model: Model) -> dict[Expr, Expr]:
    """Each removed symbol in terms of those that the model still has."""
    return _expanded((d.symbol, d.value) for d in reversed(model.definitions))


def representative(s: Expr, resolved: dict[Expr, Expr]) -> tuple[Expr, float] | None:
    """The symbol that stands for `s` and the sign between them, if `s` is only an alias."""
    value = resolved.get(s, s)
    value, sign = (value.args[0], -1.0) if value.op == "neg" else (value, 1.0)
    return (value, sign) if value.op == "symbol" else None


class Naming:
    """Turns the values of a reduced model's symbols into trajectories under the source names."""

    def __init__(self, flat: Model, reduced: Model) -> None:
        resolved = resolve(reduced)
        symbols = [v.symbol for v in flat.variables.values() if v.varies and v.type != "String"]
        symbols += [symbol(n, k + 1) for n, order in flat.orders.items() for k in range(order)]
        self._signals = {s.label: resolved.get(s, s) for s in symbols}
        self._rates = {s for e in self._signals.values() for s in e.symbols if s.order}
        self._parameters = {
            v.name: v.binding if v.structural and v.binding else v.symbol
            for v in flat.of_kind("parameter", "constant")
            if v.type != "String" and (v.kind == "parameter" or v.structural)
        }

    def __call__(self, values: Values) -> Trajectories:
        """Variables in the order of their declarations, then the derivatives that are used."""
        signals = self._signals
        if absent := self._rates.difference(values):  # they had the factor zero in every equation
            signals = {name: e for name, e in signals.items() if absent.isdisjoint(e.symbols)}
        numbers = ((name, values.get(e, e.number)) for name, e in self._parameters.items())
        parameters = {name: float(value) for name, value in numbers if value is not None}
        return Trajectories(values[TIME], _Signals(signals, values), parameters)


class _Signals(Mapping[str, Array]):
    """Computes each when it is first read: most users of a re-solve read only a few."""

    def __init__(self, expressions: dict[str, Expr], values: Values) -> None:
        self._expressions, self._values = expressions, values
        self._read: dict[str, Array] = {}

    def __getitem__(self, name: str) -> Array:
        if name not in self._read:
            value = evaluate(self._expressions[name], self._values)
            self._read[name] = np.full(len(self._values[TIME]), value, float)
        return self._read[name]

    def __contains__(self, name: object) -> bool:
        return name in self._expressions

    def __iter__(self) -> Iterator[str]:
        return iter(self._expressions)

    def __len__(self) -> int:
        return len(self._expressions)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)
