"""Completes an optimization problem's initial conditions as a simulation would."""

from dataclasses import replace

from modelc.ir.build import ZERO, symbol
from modelc.ir.diagnostics import listing, note
from modelc.ir.model import Equation, Model
from modelc.passes.index_reduction.differentiation import Differentiated
from modelc.passes.index_reduction.dummy_derivatives import state_claim
from modelc.passes.structure.initial import initial_conditions, sort_conditions


def with_open_starts_fixed(flat: Model, system: Differentiated) -> Model:
    """`flat` itself if its dialect leaves them free, or if none is open."""
    if not (flat.optimization and flat.optimization.starts_as_simulated):
        return flat
    model = system.model
    parameters = [v.symbol for v in model.of_kind("parameter") if v.solved_for and not v.free]
    states = [symbol(name) for name, order in system.orders.items() if order]
    states.sort(key=lambda s: state_claim(system, s), reverse=True)
    unknowns, conditions = [*system.symbols, *parameters], initial_conditions(model)
    found = sort_conditions(system.equations, conditions, unknowns, [*states, *parameters]).open
    variables = [model.variables[s.name] for s in found if s.name in flat.variables]
    variables = [v for v in variables if not flat.variables[v.name].steered]
    if not variables:
        return flat
    fixed = [Equation(v.symbol, v.start or ZERO, v.span) for v in variables]
    message = (
        f"no initial condition determines {listing(v.name for v in variables)}, "
        "so the start value is used, as in OpenModelica"
    )
    return replace(
        flat,
        initial_equations=(*flat.initial_equations, *fixed),
        diagnostics=(*flat.diagnostics, note("start-value-used", message, variables[0].span)),
    )
