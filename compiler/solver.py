"""`Solver`: solves a compiled problem again and again."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from typing import Any

from modelc.backends.meshes.mesh import Mesh
from modelc.backends.meshes.phases import parted
from modelc.backends.meshes.planning import MeshOptions
from modelc.backends.nlp.scaling import with_row_scales
from modelc.backends.solvers.ipopt import Origin
from modelc.backends.solvers.watcher import Progress
from modelc.data.forms import Table
from modelc.ir.collector import paused_collector
from modelc.ir.diagnostics import InputError
from modelc.ir.evaluate import Array, Values, is_array
from modelc.ir.model import FINAL_TIME, START_TIME
from modelc.options import finite_number, held_inputs, require_recorded, tunable_values
from modelc.result import Result
from modelc.solving.answer import Solution, chosen, require_samples, result_of
from modelc.solving.attempt import Step
from modelc.solving.attempts import Attempts, failure
from modelc.solving.builder import Builder
from modelc.solving.choices import Choices
from modelc.solving.guessing import Request
from modelc.solving.remedies import loop, restarts
from modelc.solving.resimulation import discretization_error
from modelc.solving.sources import Sources
from modelc.solving.transcription import Start, Transcription


class Solver:
    """An NLP that is built once, by `Problem.transcribe`.

    It is rebuilt only to keep the answer right: when the mesh is refined, when the bound of an
    eliminated variable turns out to matter, or when new parameter values change the structure.
    """

    def __init__(
        self,
        sources: Sources,
        choices: Choices,
        seconds: float,
        options: MeshOptions,
        like: Mesh | None,
        hold: Mapping[str, int],
        ipopt: Mapping[str, Any],
    ) -> None:
        structure = sources.structure
        self._sources, self._flat = sources, structure.flat
        self._default = sources.request({})[0]
        require_recorded(self._flat, self._default.data.recorded)
        holds = held_inputs(self._flat, hold, self._default.data.recorded)
        options = replace(options, holds=holds)
        with paused_collector():
            self._builder = Builder(
                structure, choices, seconds, options, ipopt, self._default, like
            )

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
        return self.plain_start().arguments()

    def plain_start(self) -> Start:
        """From the default guess, with no offsets and no factor on the cost."""
        builder = self._builder
        builder.adapt(self._default)
        start = builder.start(next(builder.guesses(self._default)).curves, self._default.data)
        collocation, (scales, offsets, *_) = start.transcription.collocation, start.scaling
        scaling = with_row_scales(collocation, start.values, scales + abs(offsets), 0 * offsets)
        scaling = scaling._replace(cost=1.0)
        return start._replace(scaling=scaling, x=collocation.pack(start.values, scaling))

    def fixed_initial(self) -> dict[str, float]:
        """The variables whose start `solve(initial=...)` can replace, with their own values."""
        starts = self._builder.program.functions.start_values(self._default.parameters, {})
        return {s.name: value for s, value in starts.items()}

    def solve(
        self,
        parameters: Mapping[str, Any] | None = None,
        guess: Table | None = None,
        *,
        initial: Mapping[str, float] | None = None,
        inputs: Table | None = None,
        fit: Table | None = None,
        recover: bool = True,
        progress: Progress | None = None,
        samples: int | None = None,
        sensitivity: bool = False,
        shift: float = 0.0,
    ) -> Result:
        """The verified optimum, or SolveError, whose `result` holds the last point.

        The arguments hold for this call only. A result of this solver as the guess is a warm
        start, which is read from `shift` after its start on. `initial` replaces fixed start
        values, `inputs` the data of recorded inputs, and `fit` the measurements. Without
        `recover`, no other guess is tried after a failure.
        """
        if not isinstance(parameters, Mapping | None):
            raise InputError.at(None, "usage", "`parameters` maps names to values; name a `guess`")
        _require_shiftable(guess, shift)
        overrides = tunable_values(self._flat, parameters or {})
        sources = self._sources.replaced(guess, inputs, fit)
        request, remarks = sources.request(overrides, self._default)
        require_samples(samples, len(self._flat.variables))
        with paused_collector():
            builder = self._builder
            known, guesses = builder.adapt(request), builder.guesses(request)
            attempts = Attempts(
                builder, guesses, request, initial or {}, recover, progress, sensitivity
            )
            first = self._warm_step(request, guess, known, shift) or restarts.next_guess(attempts)
            assert first is not None
            loop.solve(attempts, first)
            best = chosen(attempts)
            # The next solve starts on the mesh of this optimum, and not on one that led nowhere.
            builder.return_to(best.step.start if best.optimal else first.start, request.data)
            result = result_of(attempts, best, samples, sensitivity, remarks)
        if not best.optimal:
            raise failure(result.status, result.diagnostics, result)
        return result

    def verify(self, result: Result) -> dict[str, Any]:
        """Simulate with the result's inputs: the largest relative `error` of a state, its
        `variable` and its `time`, and `growth` if instability makes that meaningless."""
        program, solution = self._builder.program, result.warm_start
        if not (
            isinstance(solution, Solution) and solution.curves.states == program.functions.states
        ):
            raise InputError.at(None, "usage", "only an optimum of this solver can be verified")
        with paused_collector():
            return discretization_error(program, solution.curves, solution.data)

    def _warm_step(
        self, request: Request, guess: Table | None, known: Values, shift: float
    ) -> Step | None:
        builder, warm = self._builder, guess.warm_start if isinstance(guess, Result) else None
        if not isinstance(warm, Solution) or warm.program is not builder.program.stamp:
            return None
        curves = warm.curves._replace(values=warm.curves.values | known)
        if builder.planner.timeline.moving:
            if not curves.values[START_TIME] < curves.values[FINAL_TIME]:
                return None
            moved = parted(builder.planner, curves.values, request.data)
            curves = curves._replace(values=curves.values | moved)
        mesh = builder.planner.mesh(curves.values, request.data, warm.curves.mesh)
        curves = builder.placed(curves, request.data, mesh)
        transcription = builder.use(curves, request.data)
        x, multipliers = warm.x, warm.multipliers
        if shift:
            move = transcription.shift(shift / warm.curves.mesh.horizon)
            signals = {s: v[move.points] for s, v in curves.values.items() if is_array(v)}
            curves = builder.placed(
                curves._replace(values=curves.values | signals), request.data, curves.mesh
            )
            if transcription.stamp is warm.nlp:
                x, multipliers = move(x, multipliers, warm.scaling)
        if transcription.stamp is warm.nlp:
            start = Start(
                transcription,
                curves.values,
                warm.scaling,
                x,
                multipliers,
                origin=Origin.WARM,
                correctable=True,
            )
        else:
            start = builder.start(curves, request.data, mesh)._replace(origin=Origin.NEAR)
        return Step("warm", "an earlier result", start)


def _require_shiftable(guess: Table | None, shift: float) -> None:
    if finite_number("shift", shift) < 0:
        raise InputError.at(None, "usage", "`shift` cannot be negative")
    if shift and not isinstance(guess, Result | None):
        raise InputError.at(None, "usage", "`shift` needs an earlier result as the `guess`")
