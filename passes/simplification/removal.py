"""What the passes that remove variables share: substitution with cancellation."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

from modelc.ir.build import Substitution
from modelc.ir.expr import Expr
from modelc.ir.linearity import from_terms, linear_terms
from modelc.ir.model import Definition, Equation, Model, Variable


def cancelled(equation: Equation) -> Equation:
    """Without the terms that cancel, which would be false incidence and zero pivots."""
    if not (equation.lhs.args or equation.rhs.args):
        return equation
    terms = linear_terms(equation.residual)
    if 0 in terms.values() and any(
        factor == 0 and term.number is None for term, factor in terms.items()
    ):
        return equation.rewritten(from_terms(terms))
    return equation


def derivatives_in(model: Model) -> dict[str, list[Expr]]:
    """For each variable, the derivatives of it that the model or its definitions use."""
    found: dict[str, dict[Expr, None]] = {}
    expressions = [e for e, _ in model.expressions()] + [d.value for d in model.definitions]
    for expression in expressions:
        for s in expression.symbols:
            if s.value[1]:
                found.setdefault(s.name, {})[s] = None
    return {name: list(symbols) for name, symbols in found.items()}


def without(
    model: Model,
    definitions: Iterable[Definition],
    variables: Mapping[str, Variable],
    equations: Iterable[Equation],
    new_initial_equations: Iterable[Equation] = (),
) -> Model:
    """The model with these variables and equations, and the defined symbols substituted.

    No value may contain a defined symbol.
    """
    definitions = tuple(definitions)
    values = {d.symbol: d.value for d in definitions}
    substitution = Substitution(values)

    def rewritten(equation: Equation) -> Equation:
        if values.keys().isdisjoint(equation.residual.symbols):
            return equation
        return cancelled(equation.mapped(substitution))

    initial = (*model.initial_equations, *new_initial_equations)
    return replace(
        model,
        variables=variables,
        equations=tuple(map(rewritten, equations)),
        initial_equations=tuple(map(rewritten, initial)),
        optimization=model.optimization and model.optimization.mapped(substitution),
        definitions=model.definitions + definitions,
    )
