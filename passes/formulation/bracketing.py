"""Solves a loop that tears to one variable inside the NLP's own functions, by bisection.

A stiff algebraic equation, such as a charge balance, defeats Newton steps on the whole problem: a
small residual there is a long way from its root. With the root as a formula, IPOPT sees only the
gentler dynamics that result. Bisection has no derivative, so two last Newton steps supply the
root's own first and second ones.
"""

import numpy as np

from modelc.ir.build import Substitution, call, const, div, mul, sub, substitute, symbol
from modelc.ir.calculus import partial
from modelc.ir.evaluate import Values, evaluate
from modelc.ir.expr import Expr, postorder
from modelc.ir.model import Equation, Model
from modelc.passes.elimination.schemes import Reduction
from modelc.passes.intervals.bounds import limits

_HALVINGS = 24
_LARGEST = 200
"""Nodes of the equation in the one variable, which is copied for each halving."""
_MANY_DECADES = 100
_UNKNOWN = symbol("$root")


def bracketed_roots(reduction: Reduction, guess: Values) -> dict[Equation, Equation]:
    """Replacements for equations, where the formula gives the guess, which must solve them."""
    model, replaced = reduction.model, {}
    for torn in reduction.blocks:
        tears = torn.tearing_variables
        if len(tears) != 1 or tears[0] not in reduction.algebraic or torn.block.linear:
            continue
        (variable,), expand = torn.tearing_variables, Substitution({})
        for pivot in torn.pivots:
            expand.define(pivot.variable, expand(pivot.assignment.value))
        solved = {pivot.equation for pivot in torn.pivots}
        (equation,) = (e for e in torn.block.equations if e not in solved)
        residual = expand(equation.residual)
        if equation in model.equations and len(postorder([residual])) <= _LARGEST:
            root = _root(residual, variable, model, guess)
            if np.allclose(
                evaluate(root, guess), guess[variable], 1e-4, 1e-9 * np.abs(guess[variable]).max()
            ):
                replaced[equation] = equation.rewritten(variable, root)
    return replaced


def _root(residual: Expr, variable: Expr, model: Model, guess: Values) -> Expr:
    signal, (low, high) = (
        np.atleast_1d(guess[variable]),
        limits(model.variables[variable.name], guess),
    )
    logarithmic = 0 < _MANY_DECADES * signal.min() < signal.max()
    if logarithmic:
        signal, low, high = np.log(signal), np.log(max(low, 1e-300)), np.log(high)
    reach = max(2 * np.ptp(signal), 0.5 * np.abs(signal).max()) or 1.0
    low, high = max(low, signal.min() - reach), min(high, signal.max() + reach)
    value = call("exp", _UNKNOWN) if logarithmic else _UNKNOWN
    residual = substitute(residual, {variable: value})
    slope = partial(residual, _UNKNOWN)
    rising = float(np.sign(np.median(evaluate(slope, guess | {_UNKNOWN: signal}))))
    root = const((low + high) / 2)
    for k in range(_HALVINGS):
        side = call("sign", substitute(residual, {_UNKNOWN: root}))
        root = sub(root, mul(const(rising * (high - low) / 2 ** (k + 2)), side))
    for _ in range(2):
        root = sub(root, substitute(div(residual, slope), {_UNKNOWN: root}))
    return substitute(value, {_UNKNOWN: root})
