"""Solves a compiled problem, again and again, and recovers when an attempt falls short."""

import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from modelc.backends.ipopt import Progress, Run
from modelc.backends.mesh import Mesh
from modelc.backends.recovery import named_trajectories, resolve
from modelc.backends.scaling import choose_scaling
from modelc.backends.trajectories import Trajectories
from modelc.backends.verification import TOLERANCE, Verifier, bounded
from modelc.guessing import Column, Guesser, columns_for, guessed_parameters, horizon
from modelc.ir.build import TIME, symbol
from modelc.ir.collector import paused_collector
from modelc.ir.diagnostics import Diagnostic, InputError, SolveError, error, listing, note, warning
from modelc.ir.evaluate import Array, Values, evaluate
from modelc.ir.expr import Expr
from modelc.options import matching_names, tunable_values
from modelc.passes.bounds import limits
from modelc.passes.pivots import Trust
from modelc.passes.solvable import require_finite_parameters
from modelc.pipeline import Dae, structure_of
from modelc.problem import Problem, Table, as_trajectories
from modelc.result import Result
from modelc.stage import Stage, Start

_ROUNDS_OF_KEEPING = 3
_REASONS = {
    "Infeasible_Problem_Detected": "IPOPT converged to a point of local infeasibility",
    "User_Requested_Stop": "interrupted: the last iterate is kept, and has not converged",
    "Diverging_Iterates": "the iterates diverge, so the problem may be unbounded",
    "Not_Enough_Degrees_Of_Freedom": "there are more equality constraints than variables",
    "Invalid_Number_Detected": "a function has no finite value; give a start or initialGuess that avoids it",
}


class _WarmStart(NamedTuple):
    stamp: object
    """Tells the stage that this belongs to, without keeping it alive or pickling it."""
    start: Start


class _Attempt(NamedTuple):
    stage: Stage
    start: Start
    run: Run
    values: Values


class Solver:
    """An NLP that is built once. It is rebuilt only to keep the answer right: when the bound of
    an eliminated variable turns out to matter, or new parameter values change the structure.
    """

    def __init__(
        self,
        problem: Problem,
        elements: int,
        points: int,
        guess: Table | None,
        hold: Mapping[str, int],
        inputs: Table | None,
        ipopt: Mapping[str, Any],
    ) -> None:
        self._problem, self._structure, self._ipopt = problem, problem.structure, ipopt
        self._flat = flat = problem.structure.flat
        self._mesh = Mesh(elements, points)
        self._table = None if guess is None else as_trajectories(guess)
        self._recorded = {} if inputs is None else self._input_columns(as_trajectories(inputs))
        self._holds = self._held_inputs(hold)
        self._keep: dict[Expr, str] = {}
        self._seconds = {"compile": problem.seconds, "guess": 0.0, "build": 0.0}
        self._verifier = Verifier(flat)
        self._values = guessed_parameters(self._structure.system.model, {}, self._table)
        with paused_collector():
            self._default = self._plan(self._guesser(self._values, self._table, self._recorded))

    @property
    def nlp(self) -> dict[str, Any]:
        """x, p, f and g, for `casadi.nlpsol`. It lacks the bounds of eliminated variables."""
        return self.stage.collocation.nlp.problem

    def arguments(self) -> dict[str, Array]:
        """x0, p, lbx, ubx, lbg and ubg for `nlp`, with which f is the problem's own objective."""
        start = self._scaled(self._default_guess())
        return self.stage.arguments(start._replace(scaling=start.scaling._replace(cost=1.0)))

    def solve(
        self,
        parameters: Mapping[str, Any] | None = None,
        guess: Table | None = None,
        *,
        inputs: Table | None = None,
        progress: Progress | None = None,
    ) -> Result:
        """The verified optimum, or SolveError, whose `result` holds the last point.

        The arguments hold for this call only. A result of this solver as the guess is a warm
        start. `inputs` gives new data for the inputs that were fixed when it was built.
        """
        recorded = (
            self._recorded if inputs is None else self._input_columns(as_trajectories(inputs))
        )
        if recorded.keys() != self._recorded.keys():
            message = "new input data must have the same columns as that given to `transcribe`"
            raise InputError.at(None, "usage", message)
        table = self._table if guess is None else as_trajectories(guess)
        overrides = tunable_values(self._flat, parameters or {})
        with paused_collector():
            values = guessed_parameters(self._structure.system.model, overrides, table)
            attempts = self._attempts(self._starts(values, table, recorded, guess), progress)
            return self._conclude(list(attempts))

    def _input_columns(self, table: Trajectories) -> dict[Expr, Column]:
        model = self._structure.system.model
        columns = columns_for(table, self._flat, resolve(model))
        found = {v.symbol: columns[v.symbol] for v in model.of_kind("input") if v.symbol in columns}
        if not found:
            names = listing(v.name for v in model.of_kind("input")) or "none"
            raise InputError.at(None, "input", f"no column names an input; the inputs are {names}")
        return found

    def _held_inputs(self, hold: Mapping[str, int]) -> dict[Expr, int]:
        names = [v.name for v in self._flat.of_kind("input")]
        found = {}
        for pattern, count in hold.items():
            for name in matching_names(pattern, names, "input"):
                if not isinstance(count, int) or count < 1 or symbol(name) in self._recorded:
                    message = f"{name} can only be held over a positive number of elements, and not if it is recorded"
                    raise InputError.at(None, "usage", message)
                found[symbol(name)] = count
        return found

    @contextmanager
    def _timing(self, what: str) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self._seconds[what] += time.perf_counter() - began

    def _guesser(
        self, values: Values, table: Trajectories | None, recorded: Mapping[Expr, Column]
    ) -> Guesser:
        return Guesser(self._structure, values, self._mesh, table, recorded)

    def _plan(self, guesser: Guesser) -> tuple[Dae, Values]:
        """Choose the states, guess, eliminate and build. Returns the guess."""
        with self._timing("guess"):
            dae = guesser.first_dae()
            dae.vet(guesser.parameters)
            guess = next(guesser.candidates(dae))[1]
            if selection := guesser.better_states(dae, guess):
                dae = Dae.of(self._structure, selection)
                guess = next(guesser.candidates(dae))[1]
        self._build(dae, guess)
        return dae, guess

    def _build(self, dae: Dae, guess: Values) -> None:
        with self._timing("compile"):
            near = dict.fromkeys(_at_bounds(dae, guess), "the guess reaches its bound")
            reduction = self._problem.choices.reduce(dae, guess, near | self._keep)
        with self._timing("build"):
            self.stage = Stage(
                dae, reduction, self._mesh, guess, self._holds, self._recorded, self._ipopt
            )
        self._stamp = object()
        self._built_for = {
            v.symbol: guess[v.symbol]
            for v in dae.model.of_kind("parameter")
            if v.symbol in guess and not v.solved_for
        }

    def _default_guess(self) -> Values:
        if self._default[0] is not self.stage.dae or not self._suits(self._values):
            self._default = self._replan(self._guesser(self._values, self._table, self._recorded))
        return self._default[1]

    def _suits(self, values: Values) -> bool:
        if all(values[s] == old for s, old in self._built_for.items()):
            return True
        horizon(values, self._flat)
        require_finite_parameters(self._structure.system.model, values)
        proven_only = self._problem.choices.options.proven_pivots
        return self._structure.holds_for(values) and self.stage.suits(values, proven_only)

    def _replan(self, guesser: Guesser) -> tuple[Dae, Values]:
        with self._timing("compile"):
            self._structure = structure_of(self._flat, guesser.parameters)
        return self._plan(self._guesser(guesser.parameters, guesser.table, guesser.recorded))

    def _scaled(self, guess: Values, trust_small: bool = True) -> Start:
        collocation = self.stage.collocation
        with self._timing("guess"):
            scaling = choose_scaling(collocation, guess, trust_small)
        return Start(guess, scaling, collocation.pack(guess, scaling.variables), {})

    def _starts(
        self,
        values: Values,
        table: Trajectories | None,
        recorded: Mapping[Expr, Column],
        guess: Table | None,
    ) -> Iterator[Start]:
        """From the most promising to the last resort. Each fits the stage of its moment."""
        first = None
        if values == self._values and table is self._table and recorded is self._recorded:
            first = self._default_guess()
        elif not self._suits(values):
            first = self._replan(self._guesser(values, table, recorded))[1]
        guesser = self._guesser(values, table, recorded)
        warm = guess.warm_start if isinstance(guess, Result) else None
        if warm and warm.stamp is self._stamp:
            given = {s: values[s] for s in self._built_for} | guesser.recorded_values()
            yield warm.start._replace(values=warm.start.values | given)
        candidates = (values for _, values in guesser.candidates(self.stage.dae))
        if first is None:
            with self._timing("guess"):
                first = next(candidates)
        else:
            candidates = (each for k, each in enumerate(candidates) if k)
        yield self._scaled(first)
        while True:
            with self._timing("guess"):
                other = next(candidates, None)
            if other is None:
                break
            yield self._scaled(other, trust_small=False)
            if table is not None:
                break

    def _attempts(self, starts: Iterator[Start], progress: Progress | None) -> Iterator[_Attempt]:
        """Ends with the first attempt that converges within all bounds, if any does."""
        for start in starts:
            if faults := self.stage.contradictions(start.values):
                raise self._failure("infeasible", faults, None)
            for rounds in range(_ROUNDS_OF_KEEPING + 2):
                stage = self.stage
                run = stage.run(start, progress)
                values, lost = stage.recover(run.x, start)
                yield _Attempt(stage, start, run, values)
                if run.stopped or stage.broken_unmoved(values, settled=False):
                    return
                keep = self._to_keep(run, start, values, lost, rounds)
                if not keep:
                    break
                self._keep |= keep
                guess = _finite(values, start.values) if run.converged else start.values
                self._build(stage.dae, guess)
                start = self._scaled(guess)
            if run.converged or run.status == "Not_Enough_Degrees_Of_Freedom":
                return

    def _to_keep(
        self, run: Run, start: Start, values: Values, lost: list[Expr], rounds: int
    ) -> dict[Expr, str]:
        """The eliminated variables that stand between this run and an answer."""
        stage = self.stage
        keep = dict.fromkeys(stage.out_of_bounds(values), "its bound is active")
        if keep and rounds >= _ROUNDS_OF_KEEPING - 1:
            keep = {v.symbol: "its bound may be active" for v in stage.unguarded} | keep
        if run.converged:
            return keep | dict.fromkeys(lost, "its equation restricts the solution")
        if run.status == "Invalid_Number_Detected":
            differing = (
                p.variable
                for p in stage.reduction.assignments
                if not np.allclose(values[p.variable], start.values[p.variable], 0.1, 0)
            )
            keep |= dict.fromkeys(differing, "eliminating it gave a value that is not finite")
        if not keep:
            doubtful = (
                p.variable for p in stage.reduction.assignments if p.trust is Trust.ALONG_GUESS
            )
            keep = dict.fromkeys(doubtful, "a solve failed while dividing by its coefficient")
        return keep

    def _conclude(self, attempts: list[_Attempt]) -> Result:
        last = attempts[-1]
        if not (last.run.converged or last.run.stopped):
            last = min(
                attempts, key=lambda a: a.run.history["inf_pr"][-1] if a.run.iterations else np.inf
            )
        stage, start, run, values = last
        points = self._mesh.size
        stage.add_timed_values(self._flat, values)
        worst = self._verifier.relations(values, points) + self._verifier.bounds(values, points)
        worst.sort(key=lambda violation: -violation.size)
        residual = worst[0].size if worst else 0.0
        faults = stage.broken_unmoved(values, run.converged)
        status = "infeasible" if faults or run.status == "Infeasible_Problem_Detected" else "failed"
        remarks = []
        if run.status == "Invalid_Number_Detected" and not faults:
            faults = stage.explain_nan(values)
        if not faults and not run.converged:
            reason = _REASONS.get(
                run.status, f"IPOPT did not converge: {run.status.replace('_', ' ').lower()}"
            )
            faults = [error("infeasible" if status == "infeasible" else "not-converged", reason)]
        elif not faults and residual > TOLERANCE:
            faults = [
                error("not-verified", "IPOPT's point does not satisfy the model as it was written")
            ]
        elif not faults:
            remarks = self._verifier.assertions(values) + stage.vanishing_pivots(values)
            faults = [d for d in remarks if d.severity == "error"]
            remarks = [d for d in remarks if d.severity != "error"]
            if run.status == "Solved_To_Acceptable_Level":
                remarks.append(warning("acceptable", "IPOPT met only its acceptable tolerance"))
        if (
            faults and faults[0].code in ("not-converged", "not-verified")
        ) or run.status == "Infeasible_Problem_Detected":
            faults += [note("violation", str(v), v.span) for v in worst[:5] if v.size > TOLERANCE]

        dae, nlp = stage.counts()
        seconds = self._seconds | {"solve": sum(attempt.run.seconds for attempt in attempts)}
        self._seconds = dict.fromkeys(self._seconds, 0.0)
        warm = Start(values, start.scaling, run.x, run.multipliers)
        result = Result(
            status=status if faults else "optimal",
            diagnostics=[*stage.dae.model.diagnostics, *stage.warnings, *remarks, *faults],
            dae=dae,
            nlp=nlp,
            seconds=seconds,
            residual=residual,
            trajectories=named_trajectories(self._flat, values),
            objective=self._objective(values),
            iterations=sum(attempt.run.iterations for attempt in attempts),
            history=run.history,
            warm_start=_WarmStart(self._stamp, warm)
            if not faults and stage is self.stage
            else None,
        )
        if faults:
            raise self._failure(status, result.diagnostics, result)
        return result

    def _objective(self, values: Values) -> float:
        """From the cost as it was written, not from IPOPT's scaled value."""
        problem, times = self._flat.optimization, values[TIME]
        assert problem is not None
        integrand = np.broadcast_to(evaluate(problem.integrand, values), times.shape)
        integral = (times[-1] - times[0]) * (self._mesh.weights[1:] @ integrand[1:])
        return float(np.ravel(evaluate(problem.objective, values))[0] + integral)

    @staticmethod
    def _failure(status: str, diagnostics: list[Diagnostic], result: Result | None) -> SolveError:
        failure = SolveError(*diagnostics)
        failure.status, failure.result = status, result
        return failure


def _finite(values: Values, fallback: Values) -> Values:
    return {
        s: np.asarray(np.where(np.isfinite(v), v, fallback.get(s, 0.0)))[()]
        for s, v in values.items()
    }


def _at_bounds(dae: Dae, guess: Values) -> Iterator[Expr]:
    """The variables whose guess runs into a bound after the start."""
    for variable in bounded(dae.model):
        signal = guess[variable.symbol]
        if variable.kind == "unknown" and np.ndim(signal):
            low, high = limits(variable, guess)
            room = np.minimum(signal - low, high - signal)
            if room[1:].min() < 1e-4 * room.max() and room[0] > 1e-4 * room.max():
                yield variable.symbol
