"""Brings back every variable under its own name, from those that a solver worked on."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

import numpy as np

from modelc.backends.numerics.bytecode.tapes import FastTape
from modelc.backends.numerics.trajectories import Trajectories
from modelc.ir.build import TIME, Substitution, symbol
from modelc.ir.evaluate import Array, Values, evaluate
from modelc.ir.expr import Expr
from modelc.ir.model import Model, Variable

_Value = TypeVar("_Value")


class Assigner:
    """Evaluates assignments as one tape. If they are `chained`, each may use those before it."""

    def __init__(self, assignments: Mapping[Expr, Expr], chained: bool = True) -> None:
        self._targets = list(assignments)
        self._tape = FastTape(assignments.values(), self._targets if chained else ())
        self._rates = [s for s in self._tape.inputs if s.order]

    def __call__(self, values: Values) -> None:
        for s in self._rates:
            values.setdefault(s, 0.0)  # a derivative whose factor is zero in every equation
        values.update(zip(self._targets, self._tape(values), strict=True))


def removed_variables(model: Model, since: int = 0) -> Assigner:
    """Computes the symbols of the definitions from this one on."""
    return Assigner(resolve(model, since), chained=False)


def resolve(model: Model, since: int = 0) -> dict[Expr, Expr]:
    """Each removed symbol in terms of those that the model still has."""
    substitution, resolved = Substitution({}), {}
    for definition in reversed(model.definitions[since:]):
        resolved[definition.symbol] = value = substitution(definition.value)
        substitution.define(definition.symbol, value)
    return resolved


def representative(s: Expr, resolved: Mapping[Expr, Expr]) -> tuple[Expr, float] | None:
    """The symbol that stands for `s` and the sign between them, if `s` is only an alias."""
    value = resolved.get(s, s)
    value, sign = (value.args[0], -1.0) if value.op == "neg" else (value, 1.0)
    return (value, sign) if value.op == "symbol" else None


class Naming:
    """Turns the values of a reduced model's symbols into trajectories under the source names."""

    def __init__(self, flat: Model, resolved: Mapping[Expr, Expr]) -> None:
        symbols = [v.symbol for v in flat.variables.values() if v.varies and _is_shown(v)]
        orders = ((n, order) for n, order in flat.orders.items() if _is_shown(flat.variables[n]))
        symbols += [symbol(n, k + 1) for n, order in orders for k in range(order)]
        self._signals = {s.label: resolved.get(s, s) for s in symbols}
        self._rates = {s for e in self._signals.values() for s in e.symbols if s.order}
        self._parameters = {
            v.name: v.binding if v.structural and v.binding else v.symbol
            for v in flat.of_kind("parameter", "constant")
            if _is_shown(v) and (v.kind == "parameter" or v.structural)
        }
        self._named = {e for e in self._parameters.values() if e.number is None}

    def __call__(self, values: Values, times: Array | None = None) -> Trajectories:
        """Variables in the order of their declarations, then the derivatives that are used."""
        signals = self._signals
        if absent := self._rates.difference(values):  # they had the factor zero in every equation
            signals = {name: e for name, e in signals.items() if absent.isdisjoint(e.symbols)}
        points = len(values[TIME])
        parameters = self._parameters
        if not self._named <= values.keys():
            parameters = {
                n: e for n, e in parameters.items() if e in values or e.number is not None
            }
        return Trajectories(
            values[TIME] if times is None else times,
            _Lazy(signals, values, lambda value: np.full(points, value, float)),
            _Lazy(parameters, values, float),
        )


def _is_shown(variable: Variable) -> bool:
    return variable.type != "String" and not variable.internal


class _Lazy(Mapping[str, _Value]):
    """Computes each when it is first read: most users of a re-solve read only a few."""

    def __init__(
        self, expressions: dict[str, Expr], values: Values, convert: Callable[[Any], _Value]
    ) -> None:
        self._expressions, self._values, self._convert = expressions, values, convert
        self._read: dict[str, _Value] = {}

    def __getitem__(self, name: str) -> _Value:
        if name not in self._read:
            self._read[name] = self._convert(evaluate(self._expressions[name], self._values))
        return self._read[name]

    def __contains__(self, name: object) -> bool:
        return name in self._expressions

    def __iter__(self) -> Iterator[str]:
        return iter(self._expressions)

    def __len__(self) -> int:
        return len(self._expressions)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)
