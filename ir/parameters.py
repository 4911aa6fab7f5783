"""The order and the values of a model's parameters."""

from collections.abc import Mapping
from graphlib import CycleError, TopologicalSorter
from weakref import WeakKeyDictionary

from modelc.ir.build import ZERO, symbol
from modelc.ir.diagnostics import InputError, listing
from modelc.ir.evaluate import Tape, Values, evaluate
from modelc.ir.expr import Expr
from modelc.ir.model import Model, Variable


def value_expression(parameter: Variable) -> Expr:
    """What gives a parameter its value or, if it is solved for, its first guess."""
    guess = parameter.initial_guess if parameter.solved_for else None
    return guess or parameter.binding or parameter.start or ZERO


def ordered_parameters(model: Model) -> list[Variable]:
    """The numeric parameters, each after those that its value depends on."""
    parameters = {v.name: v for v in model.of_kind("parameter") if v.type != "String"}
    needs = {
        name: [s.name for s in value_expression(v).symbols if s.name in parameters]
        for name, v in parameters.items()
    }
    try:
        return [parameters[name] for name in TopologicalSorter(needs).static_order()]
    except CycleError as cycle:
        names = cycle.args[1][1:]
        message = f"the value of {listing(names)} depends on itself"
        raise InputError.at(parameters[names[0]].span, "cyclic-parameter", message) from None


_TAPES: WeakKeyDictionary[Model, list[tuple[Expr, float | Tape]]] = WeakKeyDictionary()


def parameter_values(model: Model, overrides: Mapping[str, float] | None = None) -> Values:
    """Each numeric parameter's value. Those that depend on an overridden one follow it."""
    if model not in _TAPES:
        expressions = ((v.symbol, value_expression(v)) for v in ordered_parameters(model))
        _TAPES[model] = [(s, Tape([e]) if e.number is None else e.number) for s, e in expressions]
    given = {symbol(name): value for name, value in (overrides or {}).items()}
    values: Values = {}
    for s, default in _TAPES[model]:
        value = given.get(s, default)
        values[s] = float(value(values)[0] if isinstance(value, Tape) else value)
    return values


def attribute(expression: Expr | None, values: Values, default: float) -> float:
    """The value of an attribute such as `min`, which may be unset."""
    return default if expression is None else float(evaluate(expression, values))
