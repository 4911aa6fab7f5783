"""The order and the values of a model's parameters."""

from collections.abc import Mapping
from graphlib import CycleError, TopologicalSorter
from weakref import WeakKeyDictionary

from modelc.ir.build import ZERO, call, symbol
from modelc.ir.diagnostics import InputError, listing
from modelc.ir.evaluate import Tape, Values, evaluate
from modelc.ir.expr import Expr
from modelc.ir.model import Model, Variable


def default_start(variable: Variable) -> Expr:
    """`start`, or else the value nearest to zero within `min` and `max`."""
    if variable.start:
        return variable.start
    value = call("max", ZERO, variable.min) if variable.min else ZERO
    return call("min", value, variable.max) if variable.max else value


def value_expression(parameter: Variable) -> Expr:
    """What gives a parameter its value or, if it is solved for, its first guess."""
    guess = parameter.initial_guess if parameter.solved_for else None
    return guess or parameter.binding or default_start(parameter)


def ordered_parameters(model: Model) -> list[Variable]:
    """The numeric parameters, each after those that its value depends on."""
    if model not in _ORDERS:
        _ORDERS[model] = _in_order(model)
    return list(_ORDERS[model])


_ORDERS: WeakKeyDictionary[Model, list[Variable]] = WeakKeyDictionary()


def _in_order(model: Model) -> list[Variable]:
    parameters = {v.name: v for v in model.of_kind("parameter") if v.type != "String"}
    needs = {
        name: [s.name for s in value_expression(v).symbols if s.name in parameters]
        for name, v in parameters.items()
    }
    if not any(needs.values()):
        return list(parameters.values())
    try:
        return [parameters[name] for name in TopologicalSorter(needs).static_order()]
    except CycleError as cycle:
        names = cycle.args[1][1:]
        message = f"the value of {listing(names)} depends on itself"
        raise InputError.at(parameters[names[0]].span, "cyclic-parameter", message) from None


class _Defaults:
    """Every parameter in order, with its number or else None, and the formulas for the latter."""

    def __init__(self, model: Model) -> None:
        self.values: Values = {}
        self.formulas: list[tuple[Expr, Tape]] = []
        for parameter in ordered_parameters(model):
            s, expression = parameter.symbol, value_expression(parameter)
            self.values[s] = expression.number
            if expression.number is None:
                self.formulas.append((s, Tape([expression])))


_DEFAULTS: WeakKeyDictionary[Model, _Defaults] = WeakKeyDictionary()


def parameter_values(model: Model, overrides: Mapping[str, float] | None = None) -> Values:
    """Each numeric parameter's value. Those that depend on an overridden one follow it."""
    defaults = _DEFAULTS.get(model) or _DEFAULTS.setdefault(model, _Defaults(model))
    given = {symbol(name): value for name, value in (overrides or {}).items()}
    values = defaults.values | {s: float(v) for s, v in given.items() if s in defaults.values}
    for s, formula in defaults.formulas:
        if s not in given:
            values[s] = float(formula(values)[0])
    return values


def attribute(expression: Expr | None, values: Values, default: float) -> float:
    """The value of an attribute such as `min`, which may be unset."""
    return default if expression is None else float(evaluate(expression, values))
