"""Runs IPOPT on an assembled NLP. Each call is exactly one run, and its caller decides the next."""

import contextlib
import io
import re
import threading
import time
from collections.abc import Mapping
from enum import Enum, auto
from typing import Any

import casadi as ca
import numpy as np

from modelc.backends.kkt.hook import hooked
from modelc.backends.kkt.native import routines
from modelc.backends.kkt.system import KktSystem
from modelc.backends.nlp.assembly import Nlp
from modelc.backends.nlp.symbolic import Expressions
from modelc.backends.numerics.buffers import Buffered
from modelc.backends.solvers.correction import Correction
from modelc.backends.solvers.rescaled import Factors, rescaled
from modelc.backends.solvers.runs import Ending, Iterate, Monitor, Run
from modelc.backends.solvers.watcher import Watcher
from modelc.ir.diagnostics import InputError
from modelc.ir.evaluate import Array

DEFAULTS: dict[str, Any] = {
    "print_level": 0,
    "sb": "yes",
    "nlp_scaling_method": "none",  # the NLP is scaled already
    "max_iter": 1000,
    # CasADi 3.7 does not report the iterations of a restoration, so no monitor could end one.
    **({"max_resto_iter": 60} if ca.__version__.startswith("3.7.") else {}),
    "diverging_iterates_tol": 1e13,
    "honor_original_bounds": "no",
    "option_file_name": "",
    "bound_relax_factor": 1e-10,  # moving back inside the bounds must not spoil the equations
    # MUMPS's column permutation and automatic ordering do not pay on these matrices.
    # 6 is QAMD, which copes with the dense row of a free parameter.
    "mumps_permuting_scaling": 0,
    "mumps_pivot_order": 6,
}
# With IPOPT's default of 1000, the allocator maps fresh pages for every factorization. For a large
# NLP it does so in any case, and running short, which IPOPT mends, wastes a costly factorization.
_SMALL_WORKSPACE: dict[str, Any] = {"mumps_mem_percent": 100}
_MOST_NONZEROS_FOR_SMALL_WORKSPACE = 500_000
# A guess near the optimum needs no large barrier to push it away first. There, too, estimated
# multipliers are good however large, and may carry all of the curvature.
_NEAR: dict[str, Any] = {
    "mu_init": 1e-3,
    "bound_mult_init_method": "mu-based",
    "barrier_tol_factor": 100,
    "constr_mult_init_max": 1e10,
}
_PUSHES = "bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push"


def _warm(push: float) -> dict[str, Any]:
    options = {
        "mu_strategy": "adaptive",
        # Near an optimum, ever shorter steps along a curved constraint would only creep.
        "accept_after_max_steps": 3,
        "constr_mult_init_max": 1e10,
        "warm_start_init_point": "yes",
    }
    return options | {f"warm_start_{name}": push for name in _PUSHES}


def precision_for(tolerance: float) -> dict[str, Any]:
    """Where a bound is touched without force, the barrier leaves the square root of its size."""
    if tolerance >= 1e-4:
        return {}
    complementarity = max(tolerance**2, 1e-13)
    return {"compl_inf_tol": complementarity, "mu_min": complementarity / 10}


class Origin(Enum):
    """What is known of where a run begins."""

    FAR = auto()
    ASTRAY = auto()
    """Far too, on a problem on which a run has failed."""
    NEAR = auto()
    WARM = auto()
    """The optimum of a similar problem, with its multipliers."""
    LOOSE = auto()
    """The same, but so many bounds will change that it pays to begin well inside them."""
    INEXACT = auto()
    """An optimum of this problem, whose equations must be met more closely than is usual."""


_STRATEGIES = {
    Origin.FAR: {},
    # Multipliers that have run away bring so much curvature that the steps vanish.
    Origin.ASTRAY: {"recalc_y": "yes", "recalc_y_feas_tol": 0.1},
    Origin.NEAR: _NEAR,
    Origin.WARM: _warm(1e-6),
    Origin.LOOSE: _warm(1e-3),
    Origin.INEXACT: _warm(1e-6) | {"constr_viol_tol": 1e-13},
}
_ENDINGS = {
    "Solve_Succeeded": Ending.CONVERGED,
    "Feasible_Point_Found": Ending.CONVERGED,
    "Solved_To_Acceptable_Level": Ending.ACCEPTABLE,
    "Infeasible_Problem_Detected": Ending.INFEASIBLE,
    "Diverging_Iterates": Ending.OUTGROWN,
    "Invalid_Number_Detected": Ending.NOT_A_NUMBER,
    "Not_Enough_Degrees_Of_Freedom": Ending.OVERDETERMINED,
    "Maximum_Iterations_Exceeded": Ending.LIMIT,
    "Maximum_CpuTime_Exceeded": Ending.LIMIT,
    "Maximum_WallTime_Exceeded": Ending.LIMIT,
}
_OUR_STATUSES = {
    Ending.STALLED: "Given_Up",
    Ending.SLOW: "Given_Up",
    Ending.OUTGROWN: "Cost_Plunged",
    Ending.INACCURATE: "Inaccurate_Steps",
    Ending.STOPPED: "User_Requested_Stop",
}

LDL = "ldl"
"""The value of the option `linear_solver` that names our own."""
# It refines its solutions itself, and more cheaply than IPOPT would.
_HOOKED = {"linear_solver": "ma27", "linear_system_scaling": "none", "fast_step_computation": "yes"}
_ABOUT_FACTORIZING = re.compile(
    "linear_s|mumps|ma[0-9]|dependency_|fixed_variable|option_file|hessian_app|neg_curv"
)
"""Whoever sets such an option expects IPOPT's own linear solvers."""
_MOST_FAILURES = 8
_NEARLY = {"inf_pr": 1e-5, "inf_du": 1e-5, "mu": 1e-7}
_OTHER_OPTIMUM = re.compile("mu_target|obj_scaling_factor")
"""With such an option, IPOPT seeks a point that Newton's method would not."""


class Ipopt:
    """It factorizes with `backends/kkt` where it may, unless it is told to use MUMPS."""

    def __init__(self, nlp: Nlp, options: Mapping[str, Any]) -> None:
        self._nlp, self._options = nlp, dict(options)
        small = nlp.jacobian_nonzeros + nlp.hessian_nonzeros <= _MOST_NONZEROS_FOR_SMALL_WORKSPACE
        self._defaults = DEFAULTS | _SMALL_WORKSPACE if small else DEFAULTS
        self._kkt = _own_system(self._options, nlp.counts["constraints"])
        if self._options.get("linear_solver") == LDL:
            del self._options["linear_solver"]
        self._correction: Correction | None = None
        self._watcher = Watcher(nlp.counts["constraints"])
        self._running = threading.Lock()  # two runs at once would share their buffers
        self._solvers: dict[tuple[Origin, bool, bool], Buffered] = {}
        if options:  # so that a bad one is refused now
            x = ca.SX.sym("x")
            self._construct(Nlp(Expressions({"x": x, "f": x}, {})), Origin.FAR, False)

    def release(self) -> None:
        """Frees the memory of the last run's factors. Another run would set them up again."""
        with self._running:
            self._solvers, self._correction = {}, None
            self._kkt = self._kkt and KktSystem(self._kkt.native, self._nlp.counts["constraints"])

    def prepare(self, origin: Origin, mumps: bool = False, profiled: bool = False) -> Buffered:
        key = origin, bool(self._kkt) and not mumps, profiled
        if key not in self._solvers:
            nlp = rescaled(self._nlp) if profiled else self._nlp
            self._solvers[key] = Buffered(self._construct(nlp, *key[:2]))
        return self._solvers[key]

    def _construct(self, nlp: Nlp, origin: Origin, own: bool) -> ca.Function:
        options = {
            **nlp.derivatives,
            "ipopt": self._defaults
            | (_HOOKED if own else {})
            | _STRATEGIES[origin]
            | self._options,
            **({"iteration_callback": self._watcher} if nlp.derivatives else {}),
            "print_time": False,
            "show_eval_warnings": False,
            "no_nlp_grad": True,
            "calc_lam_p": False,
            "inputs_check": False,
        }
        try:
            with contextlib.redirect_stdout(io.StringIO()):
                return ca.nlpsol("ipopt", "ipopt", nlp.problem, options)
        except RuntimeError as failure:
            if not self._options:
                raise
            raise self._bad_options(str(failure)) from None

    def _bad_options(self, reason: str) -> InputError:
        unknown = re.search(r"No such IPOPT option: (\S+)", reason)
        given = ", ".join(f"{name}={value}" for name, value in self._options.items())
        complaint = f"has no option {unknown[1]}" if unknown else f"does not accept {given}"
        message = f"IPOPT {complaint}"
        return InputError.at(None, "usage", message)

    def correct(self, arguments: Mapping[str, Array], monitor: Monitor) -> Run | None:
        """A few Newton steps in the place of a run, if they reach an optimum."""
        if not self._kkt or any(map(_OTHER_OPTIMUM.match, self._options)):
            return None
        with self._running:
            started = time.perf_counter()
            correction = self._correction or Correction(self._kkt.native, self._nlp, self._options)
            if found := correction(arguments):
                self._correction = correction  # else its memory is freed for the run
        if not found:
            return None
        x, g, multipliers, history = found
        seconds, costs = time.perf_counter() - started, history["obj"]
        for iterate in zip(range(len(costs)), costs, history["inf_pr"], strict=True):
            monitor(Iterate(*iterate))
        ending, steps = (Ending.CONVERGED, "Not_Needed"), len(costs) - 1
        return Run(x, g, multipliers, costs[-1], *ending, steps, seconds, history, LDL)

    def run(
        self,
        arguments: Mapping[str, Array],
        origin: Origin,
        monitor: Monitor,
        mumps: bool = False,
        profile: Array | None = None,
    ) -> Run:
        """IPOPT sees each variable divided by its entry in the `profile`."""
        kkt = None if mumps else self._kkt
        with self._running:
            solver, started = self.prepare(origin, mumps, profile is not None), time.perf_counter()
            factors = None if profile is None else Factors.of(self._nlp, profile, arguments)
            try:
                seen = factors.arguments(arguments) if factors else arguments
                found, ending = self._call(solver, seen, origin, monitor, kkt)
                found = factors.results(found) if factors else found
            finally:
                self._watcher.watch({}, None)
            seconds, stats = time.perf_counter() - started, solver.stats()
        status, history = stats["return_status"], stats.get("iterations", {})
        if status == "Invalid_Option" and not kkt:
            raise self._bad_options("")
        if ending in (Ending.SLOW, Ending.STALLED) and _is_nearly_optimal(history):
            ending, status = Ending.CONVERGED, "Nearly_Converged"
        elif ending and _ENDINGS.get(status) is not Ending.CONVERGED:
            status = _OUR_STATUSES[ending]
        elif status == "Maximum_Iterations_Exceeded" and "max_iter" not in self._options:
            ending = Ending.SLOW
        else:
            ending = _ENDINGS.get(status, Ending.BREAKDOWN)
        return Run(
            found["x"] if np.isfinite(found["x"]).all() and history else arguments["x0"],
            found["g"],
            {"lam_x0": found["lam_x"], "lam_g0": found["lam_g"]},
            float(found["f"][0]),
            ending,
            status,
            stats["iter_count"] if history else 0,
            seconds,
            {name: history.get(name, []) for name in ("obj", "inf_pr", "inf_du")},
            LDL if kkt else str(self._options.get("linear_solver", "mumps")),
        )

    def _call(
        self,
        solver: Buffered,
        arguments: Mapping[str, Array],
        origin: Origin,
        monitor: Monitor,
        kkt: KktSystem | None,
    ) -> tuple[dict[str, Array], Ending | None]:
        """IPOPT's results, and the ending if it was not IPOPT's own."""
        tolerated = kkt.failures + _MOST_FAILURES if kkt else 0
        if kkt:
            # A cold run can afford inexact steps. They would undo what a warm one was given.
            kkt.strict = origin in (Origin.WARM, Origin.LOOSE)

        def watch(iterate: Iterate) -> Ending | None:
            inaccurate = kkt and kkt.failures > tolerated
            return monitor(iterate) or (Ending.INACCURATE if inaccurate else None)

        self._watcher.watch(arguments, watch)
        with hooked(kkt) if kkt else contextlib.nullcontext() as call:
            found = solver(arguments)
        if self._watcher.failure:
            raise self._watcher.failure
        if call and call.failure and not isinstance(call.failure, Exception):
            raise call.failure
        return found, Ending.INACCURATE if call and call.failure else self._watcher.ending


def _is_nearly_optimal(history: Mapping[str, list[float]]) -> bool:
    """In a flat valley IPOPT can creep on for ever. The caller tests each optimum for itself."""
    return bool(history) and all(history[name][-1] < most for name, most in _NEARLY.items())


def _own_system(options: Mapping[str, Any], constraints: int) -> KktSystem | None:
    asked = options.get("linear_solver") == LDL
    clashing = [
        n for n in options if _ABOUT_FACTORIZING.match(n) and not (asked and n == "linear_solver")
    ]
    native = None if clashing else routines()
    if asked and not native:
        reason = f"cannot be used with {clashing[0]}" if clashing else "needs CasADi's own wheel"
        raise InputError.at(None, "usage", f"linear_solver={LDL} {reason}")
    return KktSystem(native, constraints) if native else None
