"""One step of a controller on a fixed NLP: a function of its arguments and of a small memory."""

import math
import time
from collections.abc import Mapping
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from modelc.backends.nlp.assembly import Nlp
from modelc.backends.nlp.collocation import Collocation, Scaling
from modelc.backends.nlp.shifting import Shift
from modelc.backends.numerics.buffers import Buffered
from modelc.backends.solvers.ipopt import Ipopt, Origin
from modelc.backends.solvers.runs import Ending, Iterate, Run
from modelc.backends.solvers.stalling import Filter
from modelc.ir.evaluate import Array

_WINDOW, _MOST_WARM, _MOST_COLD = 15, 60, 150
_MOST_PROGRAMS, _SMALL_STEP, _CONTRACTION = 6, 1e-4, 0.7
"""The step after one so small would be near its square."""
_SMALL = 10_000
"""Nonzeros. On more, IPOPT with our own linear solver is faster than a few quadratic programs."""
_HAS_PIQP = not ca.__version__.startswith("3.7.")
_QUIET = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
_BY_IPOPT: dict[str, Any] = {"nlpsol": "ipopt", "nlpsol_options": _QUIET}
_FAR = 1e3
"""PIQP prints a remark on a row without any bound."""

Arguments = Mapping[str, Array]
"""p and the bounds, which hold the state, the parameters and the forecast."""


class Memory(NamedTuple):
    """Where the next step begins."""

    x: Array
    multipliers: Mapping[str, Array]


class Linearization(NamedTuple):
    """What a real-time step can compute before the state is known."""

    at: Memory
    p: Array
    cost: float
    rows: Array
    matrices: Mapping[str, Array]


class Horizon:
    def __init__(
        self, collocation: Collocation, ipopt: Ipopt, scaling: Scaling, periods: int
    ) -> None:
        self._ipopt, self._scaling, self._nlp = ipopt, scaling, collocation.nlp
        self._shift, self._quadratic = Shift(collocation, 1 / periods), _Quadratic(self._nlp)
        for origin in (Origin.WARM, Origin.FAR):  # so that no step pays for it
            ipopt.prepare(origin)

    def shifted(self, memory: Memory) -> Memory:
        return Memory(*self._shift(*memory, self._scaling))

    def optimum(self, arguments: Arguments, memory: Memory, deadline: float = math.inf) -> Run:
        """By Newton's method if the same limits hold, else by quadratic programs or IPOPT."""
        own = self._started(arguments, memory)
        found = self._ipopt.correct(own, lambda _: None)
        found = found or self._by_programs(arguments, memory, deadline)
        return found or self._run(own, Origin.WARM, _MOST_WARM, deadline)

    def _by_programs(self, arguments: Arguments, memory: Memory, deadline: float) -> Run | None:
        """Full steps, for as long as each is clearly shorter than the last."""
        began, last = time.perf_counter(), math.inf
        small = self._nlp.jacobian_nonzeros + self._nlp.hessian_nonzeros < _SMALL
        for count in range(1, 1 + _MOST_PROGRAMS * (_HAS_PIQP and small)):
            linear = self.linearized(memory, arguments["p"])
            if time.perf_counter() > deadline or not (
                found := self._quadratic.step(arguments, linear)
            ):
                break
            if (size := np.abs(found.x - memory.x).max()) < _SMALL_STEP:
                return _as_run(found, linear, count, began)
            if size > _CONTRACTION * last:
                break
            memory, last = found, size
        return None

    def afresh(self, arguments: Arguments, x: Array, deadline: float = math.inf) -> Run:
        return self._run(self._started(arguments, Memory(x, {})), Origin.FAR, _MOST_COLD, deadline)

    def _started(self, arguments: Arguments, memory: Memory) -> dict[str, Array]:
        x = np.minimum(np.maximum(memory.x, arguments["lbx"]), arguments["ubx"])
        return {**arguments, "x0": x, **memory.multipliers}

    def _run(self, arguments: Arguments, origin: Origin, most: int, deadline: float) -> Run:
        stalling = Filter(_WINDOW, most)

        def monitor(iterate: Iterate) -> Ending | None:
            return Ending.STOPPED if time.perf_counter() > deadline else stalling(iterate)

        return self._ipopt.run(arguments, origin, monitor)

    def linearized(self, memory: Memory, p: Array) -> Linearization:
        nlp, point = self._nlp, {"x": memory.x, "p": p}
        cost, rows = nlp.gradient(point), nlp.jacobian(point)
        curved = nlp.hessian(point | {"lam_f": np.ones(1), "lam_g": memory.multipliers["lam_g0"]})
        matrices = {"h": curved["curvature"][self._quadratic.mirror], "g": cost["slopes"]}
        return Linearization(memory, p, cost["f"][0], rows["g"], matrices | {"a": rows["slopes"]})

    def iterated(self, arguments: Arguments, first: Linearization, count: int) -> Run | None:
        """So many steps of sequential quadratic programming, as in Diehl's real-time iteration."""
        began, linear = time.perf_counter(), first
        for done in range(1, count + 1):
            if not (memory := self._quadratic.step(arguments, linear)):
                break
            if done == count:
                return _as_run(memory, linear, count, began)
            linear = self.linearized(memory, arguments["p"])
        return None


def _as_run(memory: Memory, last: Linearization, count: int, began: float) -> Run:
    point, ending = (
        (memory.x, last.rows, dict(memory.multipliers)),
        (Ending.CONVERGED, "Not_Needed"),
    )
    history: dict[str, list[float]] = {"obj": [], "inf_pr": [], "inf_du": []}
    return Run(*point, last.cost, *ending, count, time.perf_counter() - began, history, "piqp")


class _Quadratic:
    def __init__(self, nlp: Nlp) -> None:
        upper = nlp.derivatives["hess_lag"].sparsity_out(0)
        whole = ca.triu2symm(ca.DM(upper, list(range(upper.nnz()))))
        self.mirror = np.array(whole.nonzeros(), int)
        """Takes the nonzeros of the upper triangle to those of the whole."""
        patterns = {"h": whole.sparsity(), "a": nlp.derivatives["jac_g"].sparsity_out(1)}
        name, options = ("piqp", {}) if _HAS_PIQP else ("nlpsol", _BY_IPOPT)
        self._solve = Buffered(ca.conic("step", name, patterns, options | {"error_on_fail": False}))

    def step(self, arguments: Arguments, linear: Linearization) -> Memory | None:
        x, multipliers = linear.at
        bounds = {name: arguments[name] - x for name in ("lbx", "ubx")}
        bounds |= {f"{side}a": arguments[f"{side}g"] - linear.rows for side in ("lb", "ub")}
        bounds["uba"][np.isinf(bounds["lba"]) & np.isinf(bounds["uba"])] = _FAR
        duals = {"lam_x0": multipliers["lam_x0"], "lam_a0": multipliers["lam_g0"]}
        if not all(np.isfinite(each).all() for each in (linear.rows, *linear.matrices.values())):
            return None
        found = self._solve({**linear.matrices, **bounds, **duals})
        if not (self._solve.stats()["success"] and np.isfinite(found["x"]).all()):
            return None
        return Memory(x + found["x"], {"lam_x0": found["lam_x"], "lam_g0": found["lam_a"]})
