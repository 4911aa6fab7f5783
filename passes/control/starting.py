"""Lets a model start from any state, and lets parameters vary as inputs do."""

from collections.abc import Collection, Mapping
from dataclasses import replace

from modelc.ir.build import Substitution, const, symbol
from modelc.ir.evaluate import Values, evaluate
from modelc.ir.expr import Expr
from modelc.ir.model import Model, StateSelect, Variable
from modelc.ir.parameters import ordered_parameters

_ATTRIBUTES = ("start", "nominal", "min", "max", "initial_guess")


def start_name(state: str) -> str:
    return f"$start({state})"


def from_states(flat: Model, states: Mapping[str, float], values: Values) -> Model:
    """A parameter gives the start of each state, in place of all other initial conditions.

    The parameters that those determined keep their `values`.
    """
    continuous = {v.name for v in flat.variables.values() if v.continuous}
    kept = [
        e
        for e in flat.initial_equations
        if not any(s.name in continuous for s in e.residual.symbols)
    ]
    determined = {s for e in kept for s in e.residual.symbols}
    variables = dict(flat.variables)
    for name, v in flat.variables.items():
        if name in states:
            own = Variable(
                start_name(name), "parameter", binding=const(states[name]), internal=True
            )
            variables[own.name] = own
            v = replace(v, start=own.symbol, fixed=True, initial_guess=None)
            variables[name] = replace(v, state_select=StateSelect.always)
        elif v.kind == "unknown" and v.continuous:
            variables[name] = replace(v, fixed=None)
        elif v.solved_for and not v.free and v.symbol not in determined:
            variables[name] = replace(v, fixed=None, binding=v.binding or const(values[v.symbol]))
    return replace(flat, variables=variables, initial_equations=tuple(kept))


def as_inputs(flat: Model, names: Collection[str], values: Values) -> Model:
    """The parameters that are bound to these follow them. Attributes keep their present values."""
    own, expand = {symbol(name) for name in names}, Substitution({})
    variables, moving = dict(flat.variables), set(own)
    for v in ordered_parameters(flat):
        if v.symbol in own:
            start = const(values[v.symbol])
            variables[v.name] = replace(v, kind="input", binding=None, start=start, fixed=None)
        elif v.binding and not own.isdisjoint((value := expand(v.binding)).symbols):
            expand.define(v.symbol, value)
            moving.add(v.symbol)
            del variables[v.name]

    def settled(value: Expr) -> Expr:
        return value if moving.isdisjoint(value.symbols) else const(evaluate(value, values))

    for name, v in variables.items():
        variables[name] = replace(v, **{n: settled(e) for n in _ATTRIBUTES if (e := getattr(v, n))})  # type: ignore[arg-type]
    return replace(flat, variables=variables, assertions=()).mapped(expand)
