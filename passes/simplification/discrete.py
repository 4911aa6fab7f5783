"""Replaces Boolean, Integer and enumeration variables by the expressions that define them.

What is left is continuous, so that Newton's method never iterates on a discrete value.
"""

from modelc.ir.build import Substitution
from modelc.ir.calculus import smooth_symbols
from modelc.ir.diagnostics import InputError, listing
from modelc.ir.model import Definition, Model
from modelc.passes.graph.matching.blt import block_triangular
from modelc.passes.graph.matching.maximum import UNMATCHED, inverse, maximum_matching
from modelc.passes.simplification.removal import without
from modelc.passes.structure.blocks import incidence


def inline_discrete(model: Model) -> Model:
    """Refuses a discrete variable that no equation of the form `v = expression` defines."""
    discrete = [v for v in model.of_kind("unknown") if v.type != "Real"]
    if not discrete:
        return model
    symbols = [v.symbol for v in discrete]
    column = {s: k for k, s in enumerate(symbols)}
    continuous = {v.name for v in model.variables.values() if v.continuous}
    defining = [
        e
        for e in model.equations
        if (e.lhs in column or e.rhs in column)
        and not any(s.name in continuous for s in smooth_symbols(e.residual))
    ]
    sides = [[column[s] for s in dict.fromkeys((e.lhs, e.rhs)) if s in column] for e in defining]
    matching = maximum_matching(sides, len(symbols))
    for variable, row in zip(discrete, inverse(matching, len(symbols)), strict=True):
        if row == UNMATCHED:
            message = (
                f"the {variable.type} variable {variable.name} needs an equation of the form "
                f"{variable.name} = expression to be solved"
            )
            raise InputError.at(variable.span, "unsupported", message)

    substitution = Substitution({})
    definitions = []
    for block in block_triangular(incidence(defining, symbols), len(symbols), matching):
        equation, target = defining[block[0]], symbols[matching[block[0]]]
        value = equation.rhs if equation.lhs is target else equation.lhs
        if len(block) > 1 or target in value.symbols:
            names = listing(symbols[matching[row]].name for row in block)
            message = f"solving does not support an algebraic loop in the discrete {names}"
            raise InputError.at(equation.span, "unsupported", message)
        value = substitution(value)
        substitution.define(target, value)
        definitions.append(Definition(target, value, equation, "discrete"))
    used = {d.equation for d in definitions}
    variables = {name: v for name, v in model.variables.items() if v.symbol not in column}
    return without(model, definitions, variables, (e for e in model.equations if e not in used))
