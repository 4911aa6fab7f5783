"""Newton's method on the conditions of optimality, from the optimum of a nearby problem.

Each bound is either held or dropped, so there is no barrier to drive down again. Nothing guards
the steps. The answer counts only if it meets IPOPT's own test, with the curvature of a minimum.
"""

import math
import time
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from modelc.backends.kkt.ldl import Ldl
from modelc.backends.kkt.native import Routines
from modelc.backends.kkt.system import FIRST_SHIFTS
from modelc.backends.nlp.assembly import Nlp
from modelc.backends.solvers import active_set
from modelc.backends.solvers.active_set import LOOSE, Point
from modelc.ir.evaluate import Array

_TOLERANCE, _USUAL_MULTIPLIER = 1e-8, 100.0
"""IPOPT's `tol` and `s_max`."""
_FEASIBLE = 1e-10
_MOST_STEPS, _FREE_STEPS = 8, 2
"""After the free steps, each must come nearer than all before it."""
_LONGEST_STEP = 0.5
"""Of a variable's scale. A longer one could lead to another optimum than the nearest."""
_SHIFTS, _ONE = FIRST_SHIFTS.tolist(), np.ones(1)


class Corrected(NamedTuple):
    x: Array
    g: Array
    multipliers: dict[str, Array]
    history: dict[str, list[float]]


class Correction:
    def __init__(self, native: Routines, nlp: Nlp, options: Mapping[str, Any]) -> None:
        """Of IPOPT's options, it follows the tolerances and the limits on iterations and time."""
        self._tolerance = min(options.get("tol", _TOLERANCE), options.get("dual_inf_tol", 1))
        self._feasible = min(_FEASIBLE, self._tolerance, options.get("constr_viol_tol", 1))
        self._most_steps = min(_MOST_STEPS, options.get("max_iter", _MOST_STEPS))
        self._seconds = min(options.get(f"max_{kind}_time", math.inf) for kind in ("cpu", "wall"))
        self._nlp, self._count = nlp, nlp.counts["variables"]
        size = self._count + nlp.counts["constraints"]
        curved = nlp.patterns[1]
        rows = np.concatenate([curved.rows, self._count + nlp.jacobian_rows], dtype=np.int32)
        columns = np.concatenate([curved.columns, nlp.jacobian_columns], dtype=np.int32)
        self._ldl = Ldl(native, size, self._count, rows, columns)
        reals, sides = np.zeros((7, size)), np.zeros((2, size), np.int64)
        pattern = nlp.jacobian_nonzeros, nlp.jacobian_rows, nlp.jacobian_columns, self._ldl.places
        self._point = Point(size, self._count, *pattern, *reals, *sides, np.zeros(4))  # type: ignore[call-arg]

    def __call__(self, arguments: Mapping[str, Array]) -> Corrected | None:
        """For IPOPT's arguments, with multipliers. None if it finds no minimum nearby."""
        nlp, n, own, ldl = self._nlp, self._count, self._point, self._ldl
        deadline = time.perf_counter() + self._seconds
        x, g, history = (
            own.values[:n],
            own.values[n:],
            dict[str, list[float]](obj=[], inf_pr=[], inf_du=[]),
        )
        for vector, name in ((own.low, "lb{}"), (own.high, "ub{}"), (own.duals, "lam_{}0")):
            vector[:n], vector[n:] = arguments[name.format("x")], arguments[name.format("g")]
        x[:], own.factorized[:], least = arguments["x0"], LOOSE, math.inf
        point = {"x": x, "p": arguments["p"], "lam_f": _ONE, "lam_g": own.duals[n:]}
        g[:] = own.low[n:] if (own.low[n:] == own.high[n:]).all() else nlp.jacobian(point)["g"]
        for count in range(self._most_steps + 1):
            active_set.hold(own)
            cost, gradient, rows, jacobian = nlp.first_order(point)
            active_set.judge(own, gradient, rows, jacobian, *_SHIFTS)
            primal, dual, duals, dropped = own.errors.tolist()
            for each, found in zip(history.values(), (cost[0], primal, dual), strict=True):
                each.append(float(found))
            if not math.isfinite(history["obj"][-1] + duals):
                break
            allowed = self._tolerance * max(1, duals / own.size / _USUAL_MULTIPLIER)
            error = max(primal / self._feasible, dual / allowed)
            if error <= 1 and not dropped:  # the curvature was tested with no fewer directions
                found_duals = {"lam_x0": own.duals[:n].copy(), "lam_g0": own.duals[n:].copy()}
                return Corrected(x.copy(), g.copy(), found_duals, history)
            stalled = count > _FREE_STEPS and error >= least
            if stalled or count == self._most_steps or time.perf_counter() > deadline:
                break
            least = min(least, error) if count else least
            entries = np.concatenate([nlp.hessian(point)["curvature"], jacobian])
            if ldl.factorize(entries, own.shifts) != len(g):
                break
            step = ldl.solve(own.right)
            if not active_set.advance(own, step, ldl.times(step)) <= _LONGEST_STEP:
                break
        return None
