"""`Solver`: solves a compiled problem again and again."""

from collections.abc import Mapping
from copy import copy
from typing import Any

from modelc.backends.nlp.ipopt import Progress
from modelc.backends.nlp.mesh import Mesh
from modelc.ir.build import TIME
from modelc.ir.collector import paused_collector
from modelc.ir.diagnostics import InputError
from modelc.ir.evaluate import Array, Values
from modelc.options import held_inputs, tunable_values
from modelc.pipeline import Structure
from modelc.result import Result
from modelc.solving import remedies
from modelc.solving.attempts import Attempts, Step, failure
from modelc.solving.builder import Builder
from modelc.solving.choices import Choices
from modelc.solving.data import Table, as_trajectories
from modelc.solving.guessing import Request, guessed_parameters, input_columns, input_warnings
from modelc.solving.resimulation import discretization_error
from modelc.solving.transcription import Start, Transcription


class Solver:
    """An NLP that is built once, by `Problem.transcribe`.

    It is rebuilt only to keep the answer right: when the bound of an eliminated variable turns
    out to matter, or when new parameter values change the structure.
    """

    def __init__(
        self,
        structure: Structure,
        choices: Choices,
        seconds: float,
        mesh: Mesh,
        guess: Table | None,
        hold: Mapping[str, int],
        inputs: Table | None,
        ipopt: Mapping[str, Any],
    ) -> None:
        self._structure, self._flat = structure, structure.flat
        self._default = Request({}, None, {})
        self._default = self._request({}, guess, inputs)
        holds = held_inputs(self._flat, hold, self._default.recorded)
        with paused_collector():
            self._builder = Builder(structure, choices, seconds, mesh, holds, ipopt, self._default)

    def __copy__(self) -> "Solver":
        """Shares the NLP that is built now; a rebuild in one leaves the other as it is."""
        twin = object.__new__(Solver)
        vars(twin).update(vars(self), _builder=copy(self._builder))
        return twin

    @property
    def transcription(self) -> Transcription:
        return self._builder.transcription

    @property
    def nlp(self) -> dict[str, Any]:
        """x, p, f and g, for `casadi.nlpsol`. It lacks the bounds of eliminated variables."""
        return self.transcription.collocation.nlp.problem

    def arguments(self) -> dict[str, Array]:
        """x0, p, lbx, ubx, lbg and ubg for `nlp`, with which f is the problem's own objective."""
        self._builder.adapt(self._default)
        start = self._builder.start(next(self._builder.guesses(self._default)).values)
        return self.transcription.arguments(
            start._replace(scaling=start.scaling._replace(cost=1.0))
        )

    def fixed_initial(self) -> dict[str, float]:
        """The variables whose start `solve(initial=...)` can replace, with their own values."""
        starts = self.transcription.collocation.start_values(self._default.parameters, {})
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
        with paused_collector():
            known, guesses = self._builder.adapt(request), self._builder.guesses(request)
            attempts = Attempts(self._builder, guesses, initial or {}, recover, progress)
            first = self._warm_step(request, guess, known) or remedies.next_guess(attempts)
            assert first is not None
            remedies.solve(attempts, first)
            return self._result(attempts, request)

    def verify(self, result: Result) -> dict[str, Any]:
        """Simulate with the result's inputs: the largest relative `error` of a state, its
        `variable` and its `time`. It measures how fine the mesh is."""
        with paused_collector():
            return discretization_error(self.transcription, result.trajectories)

    def _request(
        self, overrides: Mapping[str, float], guess: Table | None, inputs: Table | None
    ) -> Request:
        structure = self._structure
        table = self._default.table if guess is None else as_trajectories(guess)
        recorded = self._default.recorded
        if inputs is not None:
            recorded = input_columns(as_trajectories(inputs), structure)
        return Request(
            guessed_parameters(structure.system.model, overrides, table), table, recorded
        )

    def _warm_step(self, request: Request, guess: Table | None, known: Values) -> Step | None:
        stamp, warm = (guess.warm_start if isinstance(guess, Result) else None) or (None, None)
        if not warm or stamp is not self.transcription.stamp:
            return None
        values = warm.values | known
        if request.recorded:
            values |= request.recorded_values(values, self.transcription.mesh)
        return Step("warm", "an earlier result", warm._replace(values=values))

    def _result(self, attempts: Attempts, request: Request) -> Result:
        step, transcription, run, values, _, objective, assessment = attempts.best()
        optimal = assessment.status == "optimal"
        dae, nlp = transcription.counts()
        first, last = values[TIME][[0, -1]]
        time = values[TIME] = first + (last - first) * transcription.mesh.positions
        warm = Start(values, step.start.scaling, run.x, run.multipliers, {})
        result = Result(
            status=assessment.status,
            diagnostics=[
                *transcription.dae.model.diagnostics,
                *self._builder.warnings,
                *transcription.faults.free_starts,
                *input_warnings(request.recorded, self._flat, time),
                *transcription.smoothness.warnings(values),
                *assessment.diagnostics,
            ],
            dae=dae,
            nlp=nlp,
            seconds=self._builder.take_seconds()
            | {"solve": sum(a.run.seconds for a in attempts.made)},
            residual=assessment.residual,
            trajectories=self._builder.assessor.naming(values),
            objective=objective,
            iterations=sum(attempt.run.iterations for attempt in attempts.made),
            history=run.history,
            runs=[attempt.to_json() for attempt in attempts.made],
            warm_start=(transcription.stamp, warm) if optimal else None,
        )
        if not optimal:
            raise failure(assessment.status, result.diagnostics, result)
        return result
