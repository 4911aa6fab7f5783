"""Runs IPOPT on an assembled NLP."""

import contextlib
import io
import re
import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import casadi as ca
import numpy as np

from modelc.backends.nlp.assembly import Nlp
from modelc.backends.nlp.patience import Patience
from modelc.backends.numerics.buffers import Buffered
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
# From a guess near the optimum the adaptive barrier saves iterations; from afar it is less robust.
# There, too, estimated multipliers are good however large, and may carry all of the curvature.
_NEAR: dict[str, Any] = {"mu_strategy": "adaptive", "constr_mult_init_max": 1e10}
_WARY: dict[str, Any] = {"mu_strategy": "adaptive", "expect_infeasible_problem": "yes"}
_WARM: dict[str, Any] = _NEAR | {
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 1e-6,
    "warm_start_bound_frac": 1e-6,
    "warm_start_slack_bound_push": 1e-6,
    "warm_start_slack_bound_frac": 1e-6,
    "warm_start_mult_bound_push": 1e-6,
}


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


_STRATEGIES = {Origin.FAR: {}, Origin.WARY: _WARY, Origin.NEAR: _NEAR, Origin.WARM: _WARM}
GIVEN_UP, PLUNGED = "Given_Up", "Cost_Plunged"
_CONVERGED = ("Solve_Succeeded", "Solved_To_Acceptable_Level", "Feasible_Point_Found")

Progress = Callable[[int, float], None]
"""Told the iteration and the scaled cost."""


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

    @property
    def converged(self) -> bool:
        return self.status in _CONVERGED


class _Watcher(ca.Callback):  # type: ignore[misc]
    """Reports progress, and asks IPOPT to stop, with its iterate kept, when a run should end."""

    def __init__(self, rows: int) -> None:
        super().__init__()
        self._sizes = {"f": 1, "g": rows}
        self._cost, self._rows = (ca.nlpsol_out().index(name) for name in self._sizes)
        self.begin({}, None, None)
        self.construct("watcher", {})

    def begin(
        self, arguments: Mapping[str, Array], progress: Progress | None, patience: Patience | None
    ) -> None:
        self._arguments, self._progress, self._patience = arguments, progress, patience
        self.interrupted, self.gave_up, self._iteration = False, False, 0
        self.failure: BaseException | None = None

    def get_n_in(self) -> int:
        return int(ca.nlpsol_n_out())

    def get_sparsity_in(self, k: int) -> ca.Sparsity:
        size = self._sizes.get(ca.nlpsol_out(k))
        return ca.Sparsity.dense(size) if size else ca.Sparsity(0, 0)

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: list[memoryview], results: list[memoryview]) -> int:
        try:
            self._look(arguments)
        except BaseException as failure:  # it must not unwind through IPOPT
            self.failure = failure
        self._iteration += 1
        np.frombuffer(results[0])[0] = self.interrupted or self.gave_up or bool(self.failure)
        return 0

    def _look(self, arguments: list[memoryview]) -> None:
        cost = float(np.frombuffer(arguments[self._cost])[0])
        if self._progress:
            self._progress(self._iteration, cost)
        if self._patience and self._sizes["g"]:
            rows, bounds = np.frombuffer(arguments[self._rows]), self._arguments
            violation = np.abs(rows - np.clip(rows, bounds["lbg"], bounds["ubg"])).sum()
            self.gave_up = self._patience.is_spent(float(violation), cost)


class Ipopt:
    def __init__(self, nlp: Nlp, options: Mapping[str, Any]) -> None:
        self._nlp, self._options = nlp, dict(options)
        small = nlp.jacobian_nonzeros + nlp.hessian_nonzeros <= _MOST_NONZEROS_FOR_SMALL_WORKSPACE
        self._defaults = DEFAULTS | _SMALL_WORKSPACE if small else DEFAULTS
        self._watcher = _Watcher(nlp.counts["constraints"])
        self._running = threading.Lock()  # two runs at once would share their buffers
        self._solvers: dict[Origin, Buffered] = {}
        if options:  # so that a bad one is refused now
            x = ca.SX.sym("x")
            self._construct(Nlp({"x": x, "f": x}, {}), Origin.FAR)

    def prepare(self, origin: Origin) -> None:
        if origin not in self._solvers:
            self._solvers[origin] = Buffered(self._construct(self._nlp, origin))

    def _construct(self, nlp: Nlp, origin: Origin) -> ca.Function:
        options = {
            **nlp.derivatives,
            "ipopt": self._defaults | _STRATEGIES[origin] | self._options,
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

    def run(
        self,
        arguments: Mapping[str, Array],
        origin: Origin,
        progress: Progress | None = None,
        patience: Patience | None = None,
    ) -> Run:
        self.prepare(origin)
        solver, watcher = self._solvers[origin], self._watcher
        with self._running, self._catching_interrupt():
            watcher.begin(arguments, progress, None if "max_iter" in self._options else patience)
            started = time.perf_counter()
            found = solver(arguments)
            seconds, stats = time.perf_counter() - started, solver.stats()
        if watcher.failure:
            raise watcher.failure
        if stats["return_status"] == "Invalid_Option":
            raise self._bad_options("")
        x, lam_x, lam_g = (found[name] for name in ("x", "lam_x", "lam_g"))
        ending = stats["return_status"]
        if patience and watcher.gave_up and not watcher.interrupted:
            ending = PLUNGED if patience.plunged else GIVEN_UP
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
            ending == "User_Requested_Stop" or (ending.startswith("Maximum_") and not our_limit),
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
