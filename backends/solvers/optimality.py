"""Tests the conditions of optimality in terms of the solution, whatever scales IPOPT had."""

from collections.abc import Mapping

import numpy as np

from modelc.backends.nlp.collocation import Collocation, Scaling
from modelc.backends.nlp.scaling import cost_size
from modelc.backends.solvers.runs import Run
from modelc.ir.evaluate import Array

_ROUNDING = 1e-13


def optimality_gap(
    collocation: Collocation,
    scaling: Scaling,
    arguments: Mapping[str, Array],
    run: Run,
    spans: Array,
    negligible: float,
) -> float:
    """To first order, the share of the cost that could still be gained.

    That is the complementarity, what the violations are worth, and the Lagrangian's slopes times
    the variables' `spans`. Where a quick upper bound is `negligible`, that is returned.
    """
    nlp, x = collocation.nlp, run.x
    on_bounds, on_rows = run.multipliers["lam_x0"], run.multipliers["lam_g0"]
    gap = _complementarity(x, arguments["lbx"], arguments["ubx"], on_bounds)
    gap += _complementarity(run.g, arguments["lbg"], arguments["ubg"], on_rows)
    gap += np.abs(on_rows) @ np.abs(
        run.g - np.minimum(np.maximum(run.g, arguments["lbg"]), arguments["ubg"])
    )
    reach = np.append(spans / scaling.variables[:-1], 1)
    point = {"x": x, "p": arguments["p"]}
    weights, gradient = reach[collocation.layout.owners], nlp.gradient(point)["slopes"]
    if scaling.profile is not None:
        weights = weights * scaling.profile
    unmet = max(run.history["inf_du"][-1:], default=np.inf)
    least_size = min(abs(run.cost), np.abs(gradient) @ weights)
    if (most := gap + unmet * reach[collocation.layout.owners].sum()) < negligible * least_size:
        return float(most / least_size)
    terms = nlp.jacobian(point)["slopes"] * on_rows[nlp.jacobian_rows]
    slopes = gradient + on_bounds + np.bincount(nlp.jacobian_columns, terms, len(x))
    slopes = np.abs(slopes) - _ROUNDING * np.bincount(nlp.jacobian_columns, np.abs(terms), len(x))
    movable = (arguments["lbx"] < arguments["ubx"]) & (slopes > 0)
    gap += slopes[movable] @ weights[movable]
    size = cost_size(collocation, x, arguments["p"], reach, optimal=True)
    return float(gap / size) if size else 0.0


def _complementarity(values: Array, lower: Array, upper: Array, multipliers: Array) -> float:
    room = np.where(multipliers > 0, upper - values, values - lower)
    counted = (lower < upper) & (room > 0) & (room < np.inf)
    return float(np.abs(multipliers[counted]) @ room[counted])
