"""Makes the runs of one solve, assesses their points, and keeps the record of them."""

import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from modelc.backends.meshes.curves import Curves
from modelc.backends.meshes.phases import same_ends
from modelc.backends.nlp.collocation import Scaling
from modelc.backends.nlp.scaling import sobered, solution_sizes
from modelc.backends.numerics.recovery import representative
from modelc.backends.solvers.ipopt import Ipopt, Origin
from modelc.backends.solvers.optimality import optimality_gap
from modelc.backends.solvers.runs import Ending, Iterate, Monitor, Run
from modelc.backends.solvers.stalling import Filter
from modelc.backends.verification.residuals import TOLERANCE
from modelc.ir.build import TIME, symbol
from modelc.ir.diagnostics import Diagnostic, InputError, SolveError, error, warning
from modelc.ir.evaluate import Array, Values
from modelc.ir.expr import Expr
from modelc.ir.model import FINAL_TIME, START_TIME
from modelc.options import finite_number, flat_name
from modelc.result import Result
from modelc.solving.attempt import Attempt, Reason, Step, drift_from_data
from modelc.solving.budget import Budget, Stopped
from modelc.solving.builder import Builder
from modelc.solving.formulation import Formulation, Start
from modelc.solving.guessing import Request

_MOST_DRIFT, _MOST_GAP = 1e-4, 1e-3
_FAR_BELOW = 1e-4
_VANISHED = 1e-16
_MOST_WITH_KINKS = 100
_OWN_TOLERANCE = re.compile("tol|mu_target")
_OWN_COST = re.compile("obj_scaling|option_file")


class Wishes(NamedTuple):
    """The arguments of one solve that concern the loop."""

    initial: Mapping[str, float] = {}
    recover: bool = True
    starts: int | None = None
    sensitivity: bool = False
    progress: Callable[[int, float], None] | None = None
    status: Callable[[str], None] | None = None
    own_scales: bool = False
    """Whether the caller has chosen the scales, and with them how near an optimum must be."""


class Runner:
    def __init__(self, builder: Builder, request: Request, wishes: Wishes, budget: Budget) -> None:
        self.builder, self.wishes, self.budget = builder, wishes, budget
        self.request, self.data = request, request.data
        self.runs: list[dict[str, Any]] = []
        self.stage = "starting points"
        self.best: Attempt | None = None
        """The answer, if the solve were to end now."""
        self.refinements = 0
        budget.count_equations(len(builder.formulation.program.dae.model.equations))
        self._first_scales: dict[Expr, float] = {}
        self.optima: list[dict[str, Any]] = []
        self.remarks: list[Diagnostic] = []
        options = builder.settings.ipopt
        self.own_tolerance = any(map(_OWN_TOLERANCE.search, options))
        """Whether the user has told IPOPT how near to an optimum is near enough."""
        self._own_cost = wishes.own_scales or any(map(_OWN_COST.search, options))
        self.negligible_gap = min(builder.settings.mesh.tolerance / 10, _MOST_GAP)

    def make(self, step: Step) -> Attempt:
        """One run, with every variable recovered and the point assessed."""
        step = step._replace(start=(start := self.pinned(step.start)))
        ipopt, arguments = start.transcription.ipopt, start.arguments()
        newton = (
            step.newton and start.multipliers and start.scaling.profile is None and not start.mumps
        )
        run = ipopt.correct(arguments, self.monitor(step, False)) if newton else None
        attempt = self.assessed(step, run or self.run(ipopt, step, arguments), arguments)
        if not (self.best and self.best.rank <= attempt.rank):
            self.best = attempt
        if attempt.run.ending is Ending.STOPPED:
            raise Stopped
        return attempt

    def pinned(self, start: Start) -> Start:
        program, pins = start.transcription.program, dict[Expr, float]()
        for name, value in self.wishes.initial.items():
            stands = representative(symbol(flat_name(name)), program.dae.resolved)
            if stands is None or stands[0] not in program.functions.pinned:
                message = f"{name} is not a variable of the NLP with a fixed start value"
                raise InputError.at(None, "not-tunable", message)
            pins[stands[0]] = stands[1] * finite_number(name, value)
        if faults := program.faults.contradictions(start.values, pins):
            raise failure("infeasible", faults, None)
        return start._replace(pins=pins)

    def run(self, ipopt: Ipopt, step: Step, arguments: Mapping[str, Array]) -> Run:
        if self.best and self.budget.stopped:
            raise Stopped
        start = step.start
        profile = start.scaling.profile if ipopt is start.transcription.ipopt else None
        with self.builder.timing("build"):
            ipopt.prepare(start.origin, start.mumps, profile is not None)
        return ipopt.run(arguments, start.origin, self.monitor(step), start.mumps, profile)

    def monitor(self, step: Step, may_stall: bool = True) -> Monitor:
        start, most = step.start, step.allowance
        progress, status = self.wishes.progress, self.wishes.status
        if start.transcription.program.smoothness.corners and not start.rounding:
            most = min(most, _MOST_WITH_KINKS)
        limited = (
            may_stall and self.wishes.recover and "max_iter" not in self.builder.settings.ipopt
        )
        stalling = Filter(step.window, most) if limited else None
        best = f", best cost {self.best.objective:.7g}" if self.best and self.best.solved else ""

        def monitor(iterate: Iterate) -> Ending | None:
            if progress:
                progress(iterate.iteration, iterate.cost)
            if status:
                elements = start.transcription.mesh.elements
                status(f"{self.stage}: {elements} elements, iteration {iterate.iteration}{best}")
            if self.budget.stopped:
                return Ending.STOPPED
            return stalling(iterate) if stalling else None

        return monitor

    def assessed(self, step: Step, run: Run, arguments: Mapping[str, Array]) -> Attempt:
        start, assessor = step.start, self.builder.assessor
        program, collocation = start.transcription.program, start.transcription.collocation
        self.budget.charge(collocation.nlp, run.iterations, start.mumps)
        curves, in_order, drift = collocation.unpack(run.x, start.values, start.scaling), True, 0.0
        if program.functions.moving:
            curves, in_order = self._with_exact_ends(curves)
            drift = drift_from_data(collocation, curves)
        curves.values[TIME] = curves.mesh.instants
        if not self.runs:
            self._first_scales = dict(
                zip(program.functions.decided, start.scaling.variables, strict=False)
            )
        lost = program.complete(curves.values)
        program.settle(curves, start.scaling.variables)
        curves.add_timed_values([*assessor.timed, *program.functions.timed])
        verdict, gap, shrunk = assessor.assess(start, run, curves.values), 0.0, False
        if run.converged and not step.elastic:
            scales, _, spans = solution_sizes(program.functions, curves, self._sober(start, curves))
            if not self._own_cost:
                gap = optimality_gap(
                    collocation, start.scaling, arguments, run, spans, self.negligible_gap
                )
            shares = (scales / start.scaling.variables[:-1])[: len(program.functions.states)]
            shrunk = bool(shares.min(initial=1) < min(_FAR_BELOW, run.infeasibility / TOLERANCE))
        objective = assessor.objective(curves, self.data)
        if step.reason is Reason.RESCALE and self._has_vanished(objective):
            gap = 0.0
        far = f"the point may miss the optimum by {gap:.0e} of the cost"
        unfinished = {
            "the point is only a feasible one": step.elastic,
            "the mesh is only a coarse one": curves.mesh.coarse,
            "the free times did not settle among the switches and the data's times": not in_order
            or drift > _MOST_DRIFT,
            "a free time or parameter is still held near its guess": bool(start.confined(run.x)),
            "the kinks are still rounded": not program.is_sharp(start.rounding),
            f"{far}; give `nominal` values": gap > _MOST_GAP and not self.own_tolerance,
        }
        if verdict.status == "optimal" and any(unfinished.values()):
            reasons = [error("not-converged", why) for why, holds in unfinished.items() if holds]
            verdict = verdict._replace(status="failed", diagnostics=reasons, final=False)
        elif verdict.status == "optimal" and gap > _MOST_GAP:
            verdict.diagnostics.append(warning("acceptable", f"{far}, with the given tolerance"))
        attempt = Attempt(step, run, curves, lost, objective, verdict, in_order, drift, gap, shrunk)
        self.runs.append(attempt.to_json())
        return attempt

    def _sober(self, start: Start, point: Curves) -> Scaling:
        if not self.runs:
            return start.scaling
        return sobered(
            start.transcription.program.functions, point, start.scaling, self._first_scales
        )

    def _has_vanished(self, cost: float) -> bool:
        """A square that is least on a bound shrinks with each new scale, and keeps its gap."""
        before = self.runs[-2:]
        return (
            len(before) == 2
            and all(run["gap"] for run in before)
            and 0 <= cost < _VANISHED * before[0]["objective"]
        )

    def _with_exact_ends(self, curves: Curves) -> tuple[Curves, bool]:
        """The NLP meets the switching times only to its tolerance, and knows only its own."""
        if not curves.values[START_TIME] < curves.values[FINAL_TIME]:
            return curves, True
        ends = self.builder.planner.ends(curves.values, self.data)
        if not same_ends(curves.mesh.without_free_ends().ends, ends):
            return curves, False
        exact = iter(ends)
        ends = [end if end.switching else next(exact) for end in curves.mesh.ends]
        return curves._replace(mesh=curves.mesh.with_ends(ends)), True

    def cold(self, formulation: Formulation, guess: Curves, before: Start | None = None) -> Start:
        """From a guess, on the formulation's mesh as it suits the guess's parameters."""
        suited = self.builder.suited(formulation, guess.values, self.data)
        return self.builder.start(suited, guess, self.data, before)

    def warm(
        self, source: Attempt, formulation: Formulation | None = None, changes: Values | None = None
    ) -> Start:
        """From an optimum and its multipliers, in any formulation."""
        point, formulation = source.finite(), formulation or source.formulation
        point = point._replace(values=point.values | (changes or {}))
        before = source.start._replace(scaling=self._sober(source.start, point))
        start = self.builder.resume(formulation, point, self.data, before)
        # The matrices near that point are no easier to factorize.
        start = start._replace(mumps=source.start.mumps and not source.curves.mesh.coarse)
        if source.program.stamp is not formulation.program.stamp:
            return start._replace(origin=Origin.NEAR)
        multipliers = source.duals.scaled(start.transcription.collocation, start.scaling)
        return start._replace(multipliers=multipliers, origin=Origin.WARM)


def failure(status: str, diagnostics: list[Diagnostic], result: Result | None) -> SolveError:
    error = SolveError(*diagnostics)
    error.status, error.result = status, result
    error.exit_code = 3 if status == "unknown" else 1
    return error
