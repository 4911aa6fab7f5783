"""Scales for an NLP's variables, residuals and cost, taken from `nominal` and from the guess."""

from collections.abc import Mapping

import numpy as np

from modelc.backends.nlp.collocation import Collocation, Scaling
from modelc.backends.numerics.buffers import Buffered
from modelc.ir.build import TIME, substitute, symbol
from modelc.ir.calculus import gradient
from modelc.ir.evaluate import Array, Tape, Values, evaluate
from modelc.ir.expr import Expr
from modelc.ir.model import FINAL_TIME, START_TIME, Constraint, Equation, Model, Variable
from modelc.passes.intervals.bounds import limits, nominal

_NOISE = 1e-8
_FAR_BELOW = 1e-4
_MOST_SWEEPS = 10
_NUDGE = 1e-2
_COST_SLOPE = 100.0


def variable_scale(variable: Variable, guess: Values, trust_small: bool = True) -> float:
    size = float(np.max(np.abs(guess[variable.symbol])))
    if variable.nominal:
        return max(nominal(variable, guess), size)
    if size > (_NOISE if trust_small else 1):
        return size
    low, high = limits(variable, guess)
    widest = max((room for room in (-low, high) if room < np.inf), default=0)
    return widest if 0 < widest < 1 else 1.0


def is_too_coarse(
    collocation: Collocation, scaling: Scaling, solution: Values, cost: float
) -> bool:
    """Whether a state or the cost has turned out so far below its scale that IPOPT's absolute
    tolerances say little about it."""
    if states := collocation.states_without_nominal:
        sizes = np.abs([solution[s] for s in states]).max(axis=1).tolist()
        scales = (scaling.variables[collocation.layout.slot[s]] for s in states)
        if any(
            _NOISE < size < _FAR_BELOW * scale for size, scale in zip(sizes, scales, strict=True)
        ):
            return True
    return abs(cost) > _NOISE**0.5 and abs(cost) * scaling.cost < 10 * _FAR_BELOW


def balanced_sizes(model: Model, guess: Values) -> dict[Expr, float]:
    """Sizes for variables that the guess leaves at zero, from the linear terms that they must
    balance: `4e6*der(x) = u` with `x(finalTime) = 1` says that u is large."""
    assert model.optimization is not None
    horizon = guess[FINAL_TIME] - guess[START_TIME]
    varying = {v.name: v for v in model.variables.values() if v.varies}
    sizes = {
        n: variable_scale(v, guess)
        for n, v in varying.items()
        if v.nominal or np.max(np.abs(guess[v.symbol])) > _NOISE
    }
    rows = []
    relations: list[Constraint | Equation] = [*model.optimization.constraints, *model.equations]
    for relation in relations:
        untimed = {t: t.args[0] for t in Tape([relation.residual]).inputs if t.args}
        residual = substitute(relation.residual, untimed)
        slopes = gradient(residual, {s for s in residual.symbols if s.name in varying})
        in_slopes = (s for slope in slopes.values() for s in slope.symbols)
        if not any(s.name in varying or s is TIME for s in in_slopes):
            row = [(s.name, abs(evaluate(g, guess)) / horizon**s.order) for s, g in slopes.items()]
            rows.append((float(np.max(np.abs(evaluate(residual, guess)))), row))
    found: dict[Expr, float] = {}
    for _ in range(_MOST_SWEEPS):
        for offset, row in rows:
            missing = {name for name, slope in row if slope and name not in sizes}
            level = max([offset, *(slope * sizes.get(name, 0) for name, slope in row)])
            if len(missing) == 1 and 0 < level < np.inf:
                name = missing.pop()
                sizes[name] = found[symbol(name)] = level / max(g for n, g in row if n == name)
    return {s: size for s, size in found.items() if not _FAR_BELOW < size < 1 / _FAR_BELOW}


def choose_scaling(
    collocation: Collocation,
    guess: Values,
    trust_small: bool = True,
    sizes: Mapping[Expr, float] = {},
) -> Scaling:
    """Variables near one, and each residual with a largest slope of one.

    Without `trust_small`, a guess below one is not taken to show that a variable is small.
    """
    variables = collocation.model.variables
    scales = np.array(
        [
            sizes.get(symbol(s.name)) or variable_scale(variables[s.name], guess, trust_small)
            for s in collocation.decided
        ]
    )
    rows = len(collocation.along) + len(collocation.once)
    p = collocation.p(guess, Scaling(scales, np.ones(rows), 1.0))
    x = collocation.pack(guess, scales)
    # A second point nearby keeps a slope that happens to vanish at the guess from counting.
    nudged = x + _NUDGE * np.random.default_rng(0).uniform(-1, 1, len(x))
    nlp, relations = collocation.nlp, collocation.row_relations
    nonlinear = nlp.jacobian_rows < len(relations)
    largest, cost = np.zeros(rows), 0.0
    jacobian, cost_gradient = (Buffered(nlp.derivatives[name]) for name in ("jac_g", "grad_f"))
    for arguments in ({"x": x, "p": p}, {"x": nudged, "p": p}):
        slopes = _sizes(jacobian(arguments)["slopes"])
        np.maximum.at(largest, relations[nlp.jacobian_rows[nonlinear]], slopes[nonlinear])
        cost = max(cost, _sizes(cost_gradient(arguments)["slopes"]).max(initial=0))
    factor = _COST_SLOPE / cost if cost else 1.0
    return Scaling(scales, 1 / np.where(largest > 0, largest, 1), factor)


def _sizes(values: Array) -> Array:
    return np.where(np.isfinite(values), np.abs(values), 0)
