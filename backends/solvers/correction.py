"""Newton's method on the conditions of optimality, from the optimum of a nearby problem.

Each bound is either held or dropped, so there is no barrier to drive down again. Nothing guards
the steps. The answer counts only if it meets IPOPT's own test, with the curvature of a minimum.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from modelc.backends.kkt.ldl import Ldl
from modelc.backends.kkt.native import Routines
from modelc.backends.kkt.system import FIRST_SHIFTS
from modelc.backends.nlp.assembly import Nlp
from modelc.ir.evaluate import Array

_TOLERANCE, _USUAL_MULTIPLIER = 1e-8, 100.0
"""IPOPT's `tol` and `s_max`."""
_FEASIBLE = 1e-10
_MOST_STEPS, _FREE_STEPS = 8, 2
"""After the free steps, each must come nearer than all before it."""
_LONGEST_STEP = 0.5
"""Of a variable's scale. A longer one could lead to another optimum than the nearest."""
_HELD = 1e30
"""On the diagonal, it keeps a variable or a multiplier from moving."""


class Corrected(NamedTuple):
    x: Array
    g: Array
    multipliers: dict[str, Array]
    history: dict[str, list[float]]


class Correction:
    """Its vectors hold the variables, then the constraints."""

    def __init__(self, native: Routines, nlp: Nlp, options: Mapping[str, Any]) -> None:
        """Of IPOPT's options, it follows the tolerances and the limit on the iterations."""
        self._tolerance = min(options.get("tol", _TOLERANCE), options.get("dual_inf_tol", 1))
        self._feasible = min(_FEASIBLE, self._tolerance, options.get("constr_viol_tol", 1))
        self._most_steps = min(_MOST_STEPS, options.get("max_iter", _MOST_STEPS))
        self._nlp, self._count = nlp, nlp.counts["variables"]
        size = self._count + nlp.counts["constraints"]
        curved = nlp.patterns[1]
        rows = np.concatenate([curved.rows, self._count + nlp.jacobian_rows], dtype=np.int64)
        columns = np.append(curved.columns, nlp.jacobian_columns)
        self._ldl = Ldl(native, size, self._count, rows, columns)
        is_variable = np.arange(size) < self._count
        primal, dual = FIRST_SHIFTS
        self._held_shifts = np.where(is_variable, _HELD, -dual)
        self._loose_shifts = np.where(is_variable, primal, -_HELD)

    def __call__(self, arguments: Mapping[str, Array]) -> Corrected | None:
        """For IPOPT's arguments, with multipliers. None if it finds no minimum nearby."""
        with np.errstate(all="ignore"):
            return self._iterate(arguments)

    def _iterate(self, arguments: Mapping[str, Array]) -> Corrected | None:
        nlp, n, order = self._nlp, self._count, self._ldl.order
        low, high = (np.concatenate([arguments[b + "x"], arguments[b + "g"]]) for b in ("lb", "ub"))
        duals, fixed = np.concatenate([arguments["lam_x0"], arguments["lam_g0"]]), low == high
        point = {"x": arguments["x0"], "p": arguments["p"], "lam_f": np.ones(1)}
        rows_now = low[n:] if fixed[n:].all() else nlp.jacobian(point)["g"]
        values = np.concatenate([point["x"], rows_now])
        x, g, point["lam_g"] = values[:n], values[n:], duals[n:]
        point["x"], history = x, dict[str, list[float]](obj=[], inf_pr=[], inf_du=[])
        least, convex_with, step = np.inf, fixed, np.empty(len(low))
        for count in range(self._most_steps + 1):
            upper = values - high + duals > 0
            held = upper | (values - low + duals < 0) | fixed
            bounds = np.where(upper, high, low)
            np.copyto(x, bounds[:n], where=held[:n])
            duals *= held
            cost, rows = nlp.gradient(point), nlp.jacobian(point)
            terms = rows["slopes"] * duals[n:][nlp.jacobian_rows]
            slopes = cost["slopes"] + np.bincount(nlp.jacobian_columns, terms, n)
            g[:], duals[:n] = rows["g"], -slopes * held[:n]

            misses = np.where(held, bounds, np.minimum(np.maximum(values, low), high)) - values
            wrong_signs = np.where(upper, -duals, duals)[~fixed]
            primal = np.abs(misses).max()
            dual = np.maximum(np.abs(slopes + duals[:n]).max(), wrong_signs.max(initial=0))
            for each, found in zip(history.values(), (cost["f"][0], primal, dual), strict=True):
                each.append(float(found))
            allowed = self._tolerance * max(1, np.abs(duals).sum() / len(duals) / _USUAL_MULTIPLIER)
            error = np.maximum(primal / self._feasible, dual / allowed)
            if not np.isfinite(cost["f"][0]):
                break
            if error <= 1 and held[convex_with].all():
                return Corrected(x, g, {"lam_x0": duals[:n], "lam_g0": duals[n:]}, history)
            if count == self._most_steps or not error < (least if count > _FREE_STEPS else np.inf):
                break
            least, convex_with = min(least, error) if count else least, held

            entries = np.concatenate([nlp.hessian(point)["curvature"], rows["slopes"]])
            shifts = np.where(held, self._held_shifts, self._loose_shifts)[order]
            if self._ldl.factorize(entries, shifts) != len(g):
                break
            right = np.concatenate([-slopes - duals[:n], misses[n:] * held[n:]])
            step[order] = ordered = self._ldl.solve(right[order])
            if not np.abs(step[:n]).max() <= _LONGEST_STEP:
                break
            x += step[:n]
            duals[n:] += step[n:]
            step[order] = self._ldl.times(ordered)  # foretells which bounds will hold
            duals[:n] -= step[:n] * held[:n]
            g += step[n:]
        return None
