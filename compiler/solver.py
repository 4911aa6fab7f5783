"""Solves a compiled problem, again and again, and recovers when an attempt falls short."""

from collections.abc import Iterator, Mapping
from copy import copy
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from modelc.backends.ipopt import Progress, Run
from modelc.backends.mesh import Mesh
from modelc.backends.recovery import representative
from modelc.backends.residuals import TOLERANCE
from modelc.backends.scaling import balanced_sizes, is_too_coarse
from modelc.guessing import Request, guessed_parameters, input_columns, input_warnings
from modelc.ir.build import TIME, symbol
from modelc.ir.collector import paused_collector
from modelc.ir.diagnostics import Diagnostic, InputError, SolveError
from modelc.ir.evaluate import Array, Values
from modelc.ir.expr import Expr
from modelc.options import finite_number, flat_name, held_inputs, tunable_values
from modelc.passes.pivots import Trust
from modelc.planner import Planner
from modelc.problem import Problem, Table, as_trajectories
from modelc.resimulation import discretization_error
from modelc.result import Result
from modelc.stage import Stage, Start
from modelc.verdict import Verdict

_ROUNDS_OF_KEEPING = 3
_FAR_OUTSIDE = 0.1


class _Attempt(NamedTuple):
    stage: Stage
    start: Start
    run: Run
    values: Values
    objective: float
    verdict: Verdict
    provisional: bool
    """Another attempt follows, with scales from this one's point."""

    @property
    def complete(self) -> bool:
        return self.verdict.status == "optimal"

    @property
    def rank(self) -> tuple[bool, bool, float]:
        """Lower is better."""
        infeasibility = self.run.history["inf_pr"][-1] if self.run.iterations else np.inf
        return (
            not self.complete,
            self.provisional,
            self.objective if self.complete else infeasibility,
        )


class Solver:
    """An NLP that is built once, by `Problem.transcribe`.

    It is rebuilt only to keep the answer right: when the bound of an eliminated variable turns
    out to matter, or when new parameter values change the structure.
    """

    def __init__(
        self,
        problem: Problem,
        mesh: Mesh,
        guess: Table | None,
        hold: Mapping[str, int],
        inputs: Table | None,
        ipopt: Mapping[str, Any],
    ) -> None:
        self._problem, self._flat = problem, problem.structure.flat
        self._default = Request({}, None, {})
        self._default = self._request({}, guess, inputs)
        holds = held_inputs(self._flat, hold, self._default.recorded)
        with paused_collector():
            self._planner = Planner(problem, mesh, holds, ipopt, self._default)

    def __copy__(self) -> "Solver":
        """Shares the NLP that is built now; a rebuild in one leaves the other as it is."""
        twin = object.__new__(Solver)
        vars(twin).update(vars(self), _planner=copy(self._planner))
        return twin

    @property
    def stage(self) -> Stage:
        return self._planner.stage

    @property
    def nlp(self) -> dict[str, Any]:
        """x, p, f and g, for `casadi.nlpsol`. It lacks the bounds of eliminated variables."""
        return self.stage.collocation.nlp.problem

    def arguments(self) -> dict[str, Array]:
        """x0, p, lbx, ubx, lbg and ubg for `nlp`, with which f is the problem's own objective."""
        self._planner.adapt(self._default)
        start = self._planner.start(next(self._planner.guesses(self._default)).values)
        return self.stage.arguments(start._replace(scaling=start.scaling._replace(cost=1.0)))

    def fixed_initial(self) -> dict[str, float]:
        """The variables whose start `solve(initial=...)` can replace, with their own values."""
        starts = self.stage.collocation.start_values(self._default.parameters, {})
        return {s.name: value for s, value in starts.items()}

    def solve(
        self,
        parameters: Mapping[str, Any] | None = None,
        guess: Table | None = None,
        *,
        initial: Mapping[str, float] | None = None,
        inputs: Table | None = None,
        recover: bool = True,
        progress: Progress | None = None,
    ) -> Result:
        """The verified optimum, or SolveError, whose `result` holds the last point.

        The arguments hold for this call only. A result of this solver as the guess is a warm
        start. `initial` replaces fixed start values, and `inputs` the data of recorded inputs.
        Without `recover`, no other guess is tried after a failure.
        """
        if not isinstance(parameters, Mapping | None):
            raise InputError.at(None, "usage", "`parameters` maps names to values; name a `guess`")
        request = self._request(tunable_values(self._flat, parameters or {}), guess, inputs)
        if request.recorded.keys() != self._default.recorded.keys():
            message = "new input data must have the same columns as that given to `transcribe`"
            raise InputError.at(None, "usage", message)
        attempts: list[_Attempt] = []
        with paused_collector():
            for start, ceiling in islice(self._starts(request, guess), None if recover else 1):
                attempts += self._attempts(start, initial or {}, recover, progress)
                if self._is_final(attempts, ceiling):
                    break
            return self._result(attempts, request)

    def verify(self, result: Result) -> dict[str, Any]:
        """Simulate with the result's inputs: the largest relative `error` of a state, its
        `variable` and its `time`. It measures how fine the mesh is."""
        with paused_collector():
            return discretization_error(self.stage, result.trajectories)

    def _request(
        self, overrides: Mapping[str, float], guess: Table | None, inputs: Table | None
    ) -> Request:
        structure = self._problem.structure
        table = self._default.table if guess is None else as_trajectories(guess)
        recorded = self._default.recorded
        if inputs is not None:
            recorded = input_columns(as_trajectories(inputs), structure)
        return Request(
            guessed_parameters(structure.system.model, overrides, table), table, recorded
        )

    def _starts(self, request: Request, guess: Table | None) -> Iterator[tuple[Start, float]]:
        """Each with a cost that the optimum should not exceed: that of a feasible guess."""
        known = self._planner.adapt(request)
        stamp, warm = (guess.warm_start if isinstance(guess, Result) else None) or (None, None)
        if warm and stamp is self.stage.stamp:
            values = warm.values | known
            if request.recorded:
                values |= request.recorded_values(values, self.stage.mesh)
            yield warm._replace(values=values), np.inf
        # Scales taken from a guess that failed are suspect too.
        for k, candidate in enumerate(self._planner.guesses(request)):
            start = self._planner.start(candidate.values, trust_small=not k)
            if candidate.given:
                yield start._replace(near=True), np.inf
            yield start, candidate.feasible_cost
            if not k and (sizes := balanced_sizes(self.stage.dae.model, candidate.values)):
                yield self._planner.start(candidate.values, sizes=sizes), candidate.feasible_cost

    def _attempts(
        self, start: Start, initial: Mapping[str, float], recover: bool, progress: Progress | None
    ) -> Iterator[_Attempt]:
        """Solve from one start, keeping more variables until the answer stands."""
        rescaled = False
        for rounds in range(_ROUNDS_OF_KEEPING + 2):
            stage, start = self.stage, start._replace(pins=self._pins(initial))
            if faults := stage.faults.contradictions(start.values, start.pins):
                raise _failure("infeasible", faults, None)
            run = self._planner.run(start, progress)
            values, lost = stage.recover(run.x, start)
            stage.collocation.add_timed_values(self._planner.judge.timed, values)
            keep = {} if run.stopped else _to_keep(stage, run, start, values, lost, rounds, recover)
            objective = self._planner.judge.objective(values, stage.mesh)
            verdict = self._planner.judge.verdict(stage, run, values, start.pins)
            # Scales from a distant guess can leave too loose a tolerance at the solution.
            coarse = is_too_coarse(stage.collocation, start.scaling, values, objective)
            rescale = run.converged and (coarse or verdict.residual > TOLERANCE)
            rescale = rescale and not (keep or rescaled) and rounds <= _ROUNDS_OF_KEEPING
            yield _Attempt(stage, start, run, values, objective, verdict, rescale)
            if not (keep or rescale) or rounds > _ROUNDS_OF_KEEPING:
                return
            rescaled |= rescale
            # A solution far outside a bound is a worse start than the guess was.
            near = run.converged and not stage.out_of_bounds(values, _FAR_OUTSIDE)
            guess = _finite(values, start.values) if near else start.values
            if keep:
                self._planner.keep(keep, guess)
            start = self._planner.start(guess)._replace(near=near or start.near)

    def _is_final(self, attempts: list[_Attempt], ceiling: float) -> bool:
        last = attempts[-1]
        if last.complete or (last.verdict.residual <= TOLERANCE and last.run.converged):
            return last.objective <= ceiling + 1e-2 * abs(ceiling) + 1e-6
        hopeless = last.run.status == "Not_Enough_Degrees_Of_Freedom"
        return (
            hopeless
            or last.run.stopped
            or bool(last.stage.faults.broken_unmoved(last.values, False))
        )

    def _pins(self, initial: Mapping[str, float]) -> dict[Expr, float]:
        pins = {}
        for name, value in initial.items():
            stands = representative(symbol(flat_name(name)), self.stage.dae.resolved)
            if stands is None or stands[0] not in self.stage.collocation.pinned:
                message = f"{name} is not a variable of the NLP with a fixed start value"
                raise InputError.at(None, "not-tunable", message)
            pins[stands[0]] = stands[1] * finite_number(name, value)
        return pins

    def _result(self, attempts: list[_Attempt], request: Request) -> Result:
        interrupted = attempts[-1].run.stopped and not any(a.complete for a in attempts)
        stage, start, run, values, objective, verdict, _ = (
            attempts[-1] if interrupted else min(attempts, key=lambda a: a.rank)
        )
        optimal = verdict.status == "optimal"
        dae, nlp = stage.counts()
        first, last = values[TIME][[0, -1]]
        time = values[TIME] = first + (last - first) * stage.mesh.positions
        warm = Start(values, start.scaling, run.x, run.multipliers, {})
        result = Result(
            status=verdict.status,
            diagnostics=[
                *stage.dae.model.diagnostics,
                *self._planner.warnings,
                *stage.faults.free_starts,
                *input_warnings(request.recorded, self._flat, time),
                *stage.smoothness.warnings(values),
                *verdict.diagnostics,
            ],
            dae=dae,
            nlp=nlp,
            seconds=self._planner.take_seconds() | {"solve": sum(a.run.seconds for a in attempts)},
            residual=verdict.residual,
            trajectories=self._planner.judge.naming(values),
            objective=objective,
            iterations=sum(attempt.run.iterations for attempt in attempts),
            history=run.history,
            warm_start=(stage.stamp, warm) if optimal else None,
        )
        if not optimal:
            raise _failure(verdict.status, result.diagnostics, result)
        return result


def _to_keep(
    stage: Stage,
    run: Run,
    start: Start,
    values: Values,
    lost: list[Expr],
    rounds: int,
    recover: bool,
) -> dict[Expr, str]:
    """The eliminated variables that stand between this run and an answer."""
    keep = dict.fromkeys(stage.out_of_bounds(values), "its bound is active")
    if keep and rounds >= _ROUNDS_OF_KEEPING - 1:
        keep = {v.symbol: "its bound may be active" for v in stage.unguarded} | keep
    if run.converged:
        return keep | dict.fromkeys(lost, "its equation restricts the solution")
    pivots = stage.reduction.assignments
    if run.status == "Invalid_Number_Detected":
        moved = (
            p.variable
            for p in pivots
            if not np.allclose(values[p.variable], start.values[p.variable], 0.1, 0)
        )
        keep |= dict.fromkeys(moved, "eliminating it gave a value that is not finite")
    if recover and not keep:
        doubtful = (p.variable for p in pivots if p.trust is Trust.ALONG_GUESS)
        keep = dict.fromkeys(doubtful, "a solve failed while dividing by its coefficient")
    return keep


def _finite(values: Values, fallback: Values) -> Values:
    return {
        s: np.asarray(np.where(np.isfinite(v), v, fallback.get(s, 0.0)))[()]
        for s, v in values.items()
    }


def _failure(status: str, diagnostics: list[Diagnostic], result: Result | None) -> SolveError:
    failure = SolveError(*diagnostics)
    failure.status, failure.result = status, result
    return failure
