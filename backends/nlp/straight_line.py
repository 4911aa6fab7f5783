"""A guess whose states run straight between the values that the problem asks of them."""

from collections.abc import Mapping

import numpy as np

from modelc.backends.algebraic.block_solver import start_values
from modelc.backends.meshes.curves import Curves, timed_times
from modelc.backends.numerics.measurements import Data
from modelc.backends.numerics.recovery import representative
from modelc.ir.build import substitute, symbol
from modelc.ir.calculus import gradient
from modelc.ir.evaluate import Array, Tape, Values, finite
from modelc.ir.expr import Expr, timed_in
from modelc.ir.model import Model, Variable
from modelc.passes.formulation.timed import timed_values, varies_along_path
from modelc.passes.intervals.bounds import limits

_MOST_STEPS = 30
_GROWTH = 1e3
"""A state that is to grow by this factor does so geometrically."""


def straight_lines(
    model: Model, resolved: Mapping[Expr, Expr], constant: Curves, data: Data
) -> Values:
    """For the states that point constraints or measurements take away from their starts."""
    mesh, values = constant.mesh, constant.values
    knots: dict[Expr, dict[float, float]] = {}
    for measured in data.measured:
        stands = representative(symbol(measured.name), resolved)
        if stands and stands[0] in constant.states:
            taken = measured.taken > 0
            samples = zip(measured.times[taken], stands[1] * measured.values[taken], strict=True)
            knots.setdefault(stands[0], {}).update(samples)
    wanted = _wanted_values(model, constant)
    for (node, value), time in zip(wanted.items(), timed_times(wanted, values), strict=True):
        knots.setdefault(node.args[0], {})[time] = value
    lines = {}
    for s, own in knots.items():
        variable, start = model.variables[s.name], float(np.ravel(values[s])[0])
        if variable.fixed or mesh.edges[0] not in own:
            own[mesh.edges[0]] = start
        times, levels = np.array(sorted(own.items())).T
        line = np.interp(mesh.times, times, levels)
        if (levels * start > 0).all() and np.abs(levels).max() > _GROWTH * abs(start):
            line = start * np.exp(np.interp(mesh.times, times, np.log(levels / start)))
        if (line != start).any():
            lines[s] = np.clip(line, *limits(variable, values))
    return lines


def _wanted_values(model: Model, constant: Curves) -> dict[Expr, float]:
    """The timed values of states that meet the point constraints, as near the start as can be."""
    assert model.optimization is not None
    nodes = [node for node in timed_values(model) if node.args[0] in constant.states]
    stand_ins = {node: symbol(f"$timed[{k}]") for k, node in enumerate(nodes)}
    constraints = [
        c
        for c in model.optimization.constraints
        if not varies_along_path(c.residual, model)
        and (timed := timed_in([c.residual]))
        and all(n in stand_ins for n in timed)
    ]
    if not constraints:
        return {}
    residuals = [substitute(c.residual, stand_ins) for c in constraints]
    variables = [model.variables[node.args[0].name] for node in nodes]
    starts = {s: float(np.ravel(constant.values[node.args[0]])[0]) for node, s in stand_ins.items()}
    equal = [c.relation == "=" for c in constraints]
    found = _nearest(residuals, equal, starts, variables, constant.values)
    return {node: found[s] for node, s in stand_ins.items() if s in found}


def plausible_inputs(model: Model, parameters: Values) -> Values:
    """Constants for the inputs. One without a start lies between its bounds, if it has both.

    Together they meet the constraints that hold nothing else.
    """

    inputs = model.of_kind("input")
    values, given = start_values(model, [v.symbol for v in inputs], parameters)
    if model.optimization is None:
        return values
    for v in inputs:
        low, high = limits(v, parameters)
        if v.symbol not in given and v.continuous and high - low < np.inf and not low < 0 < high:
            values[v.symbol] = (low + high) / 2
    own = [
        c
        for c in model.optimization.constraints
        if all(s in values or s in parameters for s in c.residual.symbols)
        and not timed_in([c.residual])
    ]
    tied = {s for c in own if c.relation == "=" for s in c.residual.symbols}
    # A length has no slope at zero.
    starts = {s: value or 0.5 * (s in tied) for s, value in values.items()}
    equal = [c.relation == "=" for c in own]
    return values | _nearest([c.residual for c in own], equal, starts, inputs, parameters)


def _nearest(
    residuals: list[Expr],
    equal: list[bool],
    starts: Values,
    variables: list[Variable],
    known: Values,
) -> dict[Expr, float]:
    """Gauss-Newton steps to where each residual is zero or, unless `equal`, below it."""
    if not (residuals and starts):
        return {}
    column = {s: k for k, s in enumerate(starts)}
    slopes = [
        (r, column[s], g) for r, e in enumerate(residuals) for s, g in gradient(e, column).items()
    ]
    tape, start = Tape([*residuals, *(g for _, _, g in slopes)]), np.array([*starts.values()])
    low, high = np.array([limits(v, known) for v in variables]).T
    sizes = np.where(start != 0, np.abs(start), 1)

    def linearized(x: Array) -> tuple[Array, Array]:
        found = np.array(tape(known | dict(zip(column, x, strict=True))), float)
        misses, matrix = found[: len(residuals)], np.zeros((len(residuals), len(x)))
        matrix[[r for r, _, _ in slopes], [c for _, c, _ in slopes]] = found[len(residuals) :]
        counted = np.isfinite(misses) & (np.array(equal) | (misses > 0))
        matrix = finite(matrix[counted]) * sizes
        norms = np.abs(matrix).max(axis=1, initial=1e-300)
        return np.where(matrix.any(axis=1), misses[counted], 0) / norms, matrix / norms[:, None]

    x = start
    for _ in range(_MOST_STEPS):
        misses, matrix = linearized(x)
        if (np.abs(misses) <= 1e-9 * np.abs(matrix) @ np.abs(x / sizes)).all():
            break
        x = np.clip(x - sizes * np.linalg.lstsq(matrix, misses, rcond=1e-9)[0], low, high)
    involved = {c for _, c, _ in slopes}
    return {s: float(x[k]) for s, k in column.items() if k in involved and np.isfinite(x[k])}
