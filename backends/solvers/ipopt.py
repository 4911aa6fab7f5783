"""Runs IPOPT on an assembled NLP."""

import contextlib
import io
import re
import signal
import threading
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any

import casadi as ca
import numpy as np

from modelc.backends.kkt.hook import hooked
from modelc.backends.kkt.native import routines
from modelc.backends.kkt.system import KktSystem
from modelc.backends.nlp.assembly import Nlp
from modelc.backends.numerics.buffers import Buffered
from modelc.backends.solvers.correction import Correction
from modelc.backends.solvers.patience import Patience
from modelc.backends.solvers.watcher import Progress, Watcher
from modelc.ir.diagnostics import InputError
from modelc.ir.evaluate import Array

DEFAULTS: dict[str, Any] = {
    "print_level": 0,
    "sb": "yes",
    "nlp_scaling_method": "none",  # the NLP is scaled already
    "max_iter": 1000,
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
_WARY: dict[str, Any] = {"mu_strategy": "adaptive", "expect_infeasible_problem": "yes"}
_PUSHES = "bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push"


def _warm(push: float) -> dict[str, Any]:
    options = {
        "mu_strategy": "adaptive",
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
    WARY = auto()
    """Far, and other runs have failed, so there may be no feasible point."""
    NEAR = auto()
    WARM = auto()
    """The optimum of a similar problem, with its multipliers."""
    LOOSE = auto()
    """The same, but so many bounds will change that it pays to begin well inside them."""
    INEXACT = auto()
    """An optimum of this problem, whose equations must be met more closely than is usual."""


_STRATEGIES = {
    Origin.FAR: {},
    Origin.WARY: _WARY,
    Origin.NEAR: _NEAR,
    Origin.WARM: _warm(1e-6),
    Origin.LOOSE: _warm(1e-3),
    Origin.INEXACT: _warm(1e-6) | {"constr_viol_tol": 1e-13},
}
GIVEN_UP, PLUNGED = "Given_Up", "Cost_Plunged"
_ACCEPTABLE, _INTERRUPTED = "Solved_To_Acceptable_Level", "User_Requested_Stop"
_CORRECTED = "Not_Needed"
_CONVERGED = ("Solve_Succeeded", _CORRECTED, _ACCEPTABLE, "Feasible_Point_Found")

LDL = "ldl"
"""The value of the option `linear_solver` that names our own."""
# It refines its solutions itself, and more cheaply than IPOPT would.
_HOOKED = {"linear_solver": "ma27", "linear_system_scaling": "none", "fast_step_computation": "yes"}
_ABOUT_FACTORIZING = re.compile(
    "linear_s|mumps|ma[0-9]|dependency_|fixed_variable|option_file|hessian_app|neg_curv"
)
"""Whoever sets such an option expects IPOPT's own linear solvers."""
_MOST_DOUBTS = 8
_IN_DOUBT = "Steps_In_Doubt"
_DOUBTED = (
    _IN_DOUBT,
    _ACCEPTABLE,
    "Invalid_Option",
    "Error_In_Step_Computation",
    "Restoration_Failed",
    "Search_Direction_Becomes_Too_Small",
)
"""The endings that inexact steps can cause."""


@dataclass(frozen=True, eq=False)
class Run:
    """Where IPOPT ended, and why."""

    x: Array
    g: Array
    multipliers: dict[str, Array]
    cost: float
    status: str
    iterations: int
    seconds: float
    history: dict[str, list[float]]
    """obj, inf_pr and inf_du at each iteration."""
    stopped: bool
    """By the user or by a limit that the user set, rather than by a difficulty."""
    linear_solver: str

    @property
    def converged(self) -> bool:
        return self.status in _CONVERGED


class Ipopt:
    """It factorizes with `backends/kkt` where it may, and with MUMPS when that is in doubt."""

    def __init__(self, nlp: Nlp, options: Mapping[str, Any]) -> None:
        self._nlp, self._options = nlp, dict(options)
        small = nlp.jacobian_nonzeros + nlp.hessian_nonzeros <= _MOST_NONZEROS_FOR_SMALL_WORKSPACE
        self._defaults = DEFAULTS | _SMALL_WORKSPACE if small else DEFAULTS
        self._kkt = _own_system(self._options, nlp.counts["constraints"])
        if self._options.get("linear_solver") == LDL:
            del self._options["linear_solver"]
        self._correction: Correction | None = None
        self._has_run = False
        self._watcher = Watcher(nlp.counts["constraints"])
        self._running = threading.Lock()  # two runs at once would share their buffers
        self._solvers: dict[tuple[Origin, bool], Buffered] = {}
        if options:  # so that a bad one is refused now
            x = ca.SX.sym("x")
            self._construct(Nlp({"x": x, "f": x}, {}), Origin.FAR, False)

    def begin(self) -> None:
        """Before each run. An NLP that is solved a second time is worth building for speed."""
        with self._running:
            if self._has_run and self._nlp.quickened:
                self._nlp, self._solvers, self._correction = self._nlp.quickened(), {}, None
            self._has_run = True

    def prepare(self, origin: Origin, pivoting: bool = False) -> Buffered:
        key = origin, bool(self._kkt) and not pivoting
        if key not in self._solvers:
            self._solvers[key] = Buffered(self._construct(self._nlp, *key))
        return self._solvers[key]

    def _construct(self, nlp: Nlp, origin: Origin, own: bool) -> ca.Function:
        options = {
            **nlp.derivatives,
            "ipopt": self._defaults
            | (_HOOKED if own else {})
            | _STRATEGIES[origin]
            | self._options,
            **({"iteration_callback": self._watcher} if nlp is self._nlp else {}),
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

    def correct(self, arguments: Mapping[str, Array], progress: Progress | None) -> Run | None:
        """A few Newton steps in the place of a run, unless IPOPT has been given options."""
        if not self._kkt or self._options:
            return None
        with self._running:
            started = time.perf_counter()
            self._correction = self._correction or Correction(self._kkt.native, self._nlp)
            found = self._correction(arguments)
        if not found:
            return None
        x, g, multipliers, history = found
        seconds, costs = time.perf_counter() - started, history["obj"]
        if progress:
            for iteration, cost in enumerate(costs):
                progress(iteration, cost)
        return Run(
            x, g, multipliers, costs[-1], _CORRECTED, len(costs) - 1, seconds, history, False, LDL
        )

    def run(
        self,
        arguments: Mapping[str, Array],
        origin: Origin,
        progress: Progress | None = None,
        patience: Patience | None = None,
        pivoting: bool = False,
    ) -> Run:
        """With `pivoting`, MUMPS factorizes from the start."""
        patience = None if "max_iter" in self._options else patience
        with self._running, self._catching_interrupt():
            first = self._run(arguments, origin, progress, patience, pivoting)
            if first.linear_solver != LDL or first.status not in _DOUBTED or first.stopped:
                return first
            arguments = {**arguments, "x0": first.x}
            sound = all(np.isfinite(each).all() for each in first.multipliers.values())
            if first.iterations and sound and first.status in (_IN_DOUBT, _ACCEPTABLE):
                arguments, origin = arguments | first.multipliers, Origin.WARM
            second = self._run(arguments, origin, progress, patience, True)
        kept = first if first.converged and not second.converged else second
        return replace(
            kept,
            iterations=first.iterations + second.iterations,
            seconds=first.seconds + second.seconds,
            history=first.history
            if kept is first
            else {
                name: each + second.history[name][bool(each) :]
                for name, each in first.history.items()
            },
            linear_solver=f"{LDL}, mumps",
        )

    def _run(
        self,
        arguments: Mapping[str, Array],
        origin: Origin,
        progress: Progress | None,
        patience: Patience | None,
        pivoting: bool,
    ) -> Run:
        solver, watcher = self.prepare(origin, pivoting), self._watcher
        kkt = None if pivoting else self._kkt
        tolerated = kkt.doubts + _MOST_DOUBTS if kkt else 0
        if kkt:
            # A cold run can afford rough steps. They would undo what a warm one was given.
            kkt.strict = origin in (Origin.WARM, Origin.LOOSE)
        watcher.begin(arguments, progress, patience, lambda: bool(kkt and kkt.doubts > tolerated))
        started = time.perf_counter()
        with hooked(kkt) if kkt else contextlib.nullcontext() as call:
            found = solver(arguments)
        seconds, stats = time.perf_counter() - started, solver.stats()
        if watcher.failure:
            raise watcher.failure
        ending = stats["return_status"]
        if call and call.failure and not isinstance(call.failure, Exception):
            raise call.failure
        if ending == "Invalid_Option" and not kkt:
            raise self._bad_options("")
        x, lam_x, lam_g = (found[name] for name in ("x", "lam_x", "lam_g"))
        if watcher.interrupted:
            ending = ending if ending in _CONVERGED else _INTERRUPTED
        elif patience and watcher.gave_up:
            ending = PLUNGED if patience.plunged else GIVEN_UP
        elif watcher.doubted or (call and call.failure):
            ending = _IN_DOUBT
        our_limit = ending == "Maximum_Iterations_Exceeded" and "max_iter" not in self._options
        history = stats.get("iterations", {})
        return Run(
            x if np.isfinite(x).all() and history else arguments["x0"],
            found["g"],
            {"lam_x0": lam_x, "lam_g0": lam_g},
            float(found["f"][0]),
            ending,
            stats["iter_count"] if history else 0,
            seconds,
            {name: history.get(name, []) for name in ("obj", "inf_pr", "inf_du")},
            ending == _INTERRUPTED or (ending.startswith("Maximum_") and not our_limit),
            LDL if kkt else str(self._options.get("linear_solver", "mumps")),
        )

    @contextlib.contextmanager
    def _catching_interrupt(self) -> Iterator[None]:
        ours = signal.getsignal(signal.SIGINT) is signal.default_int_handler
        if not ours or threading.current_thread() is not threading.main_thread():
            yield
            return
        signal.signal(signal.SIGINT, lambda *_: setattr(self._watcher, "interrupted", True))
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)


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
