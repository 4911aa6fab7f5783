"""Tests Pontryagin's principle: no other value of an input may lower the Hamiltonian.

IPOPT looks only at small changes, so it can leave an input at the wrong one of its bounds.
"""

import numpy as np

from modelc.backends.nlp.site import SiteFunction
from modelc.ir.evaluate import Array, Values
from modelc.ir.expr import Expr
from modelc.solving.attempt import Attempt
from modelc.solving.program import Program

_LEVELS = 5
_PROBE = 1e-6


def better_inputs(attempt: Attempt, least_gain: float) -> Values:
    """New values for the inputs with which the cost would fall by at least this, to first order."""
    program, found = attempt.program, {}
    functions, mesh = program.functions, attempt.curves.mesh
    low, high = functions.limits(attempt.values)
    tested = [
        s
        for s in functions.controls
        if high[functions.slot[s]] - low[functions.slot[s]] < np.inf
        and s in functions.holdable
        and s not in mesh.holds
        and s not in functions.linear_inputs
        and _acts_linearly_through_others(program, s)
    ]
    if not tested:
        return {}
    site, equations = functions.path, len(functions.reduction.residuals)
    evaluate = SiteFunction(site, [site.cost, site.constraints])
    arguments = next(attempt.optimum.site_arguments())
    weights = arguments["multipliers"].reshape(mesh.size, -1)[:, :equations]

    def hamiltonian(slot: int | None, level: float | Array, limited: bool = True) -> Array:
        variables = arguments["variables"].copy()
        if slot is not None:
            variables[:, slot] = level
        cost, rows = evaluate(arguments | {"variables": variables})
        allowed = (
            slot is None
            or not limited
            or (rows[:, equations:] <= np.maximum(limits, 0)).all(axis=1)
        )
        value = cost[:, 0] + (weights * rows[:, :equations]).sum(axis=1)
        return np.where(allowed & mesh.is_node & np.isfinite(value), value, np.inf)

    limits = evaluate(arguments)[1][:, equations:]
    here = np.where(mesh.is_node, hamiltonian(None, 0), 0)
    for s in tested:
        slot = functions.slot[s]
        levels = np.linspace(low[slot], high[slot], _LEVELS)
        table = np.array([hamiltonian(slot, level) for level in levels])
        # A downward slope at an optimum is held by some multiplier that is not counted here.
        own, step = arguments["variables"][:, slot], _PROBE * (high[slot] - low[slot])
        step = np.where(own + step > high[slot], -step, step)
        slopes = np.nan_to_num(
            (hamiltonian(slot, own + step, False) - here) / step, posinf=0, neginf=0
        )
        table -= np.minimum(slopes * (levels[:, None] - own), 0)
        gains = np.where(mesh.constant_from(s) == np.arange(mesh.size), here - table.min(axis=0), 0)
        if np.maximum(gains, 0).sum() > least_gain:
            found[s] = np.where(
                gains > 1e-3 * gains.max(), levels[table.argmin(axis=0)], attempt.values[s]
            )
            found[s][~mesh.is_node] = found[s][mesh.first[mesh.places.elements[~mesh.is_node]]]
    return found


def _acts_linearly_through_others(program: Program, s: Expr) -> bool:
    """Only then do the multipliers tell what a large change does through other unknowns."""
    functions, moved = program.functions, {s}
    for torn in program.reduction.blocks:
        if any(not moved.isdisjoint(e.residual.symbols) for e in torn.block.equations):
            moved.update(torn.block.variables)
    slots = [functions.slot[each] for each in moved if each in functions.slot]
    rows, columns = (
        np.array(each, int) for each in functions.path.hessian.sparsity().get_triplet()
    )
    curved = np.isin(rows, slots) & np.isin(columns, slots)
    return bool(((rows == functions.slot[s]) & (rows == columns))[curved].all())
