"""`Solver`: solves a compiled problem again and again."""

import threading
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from modelc.backends.meshes.mesh import Mesh
from modelc.backends.meshes.phases import parted
from modelc.backends.meshes.planning import MeshOptions
from modelc.backends.nlp.scaling import with_row_scales
from modelc.backends.solvers.ipopt import Origin
from modelc.data.announcing import Announcer
from modelc.data.arguments import checked
from modelc.data.forms import Table
from modelc.data.input_forms import inputs_without_data
from modelc.data.saved_parameters import parted as parted_parameters
from modelc.data.saved_parameters import tunable_among
from modelc.ir.build import symbol
from modelc.ir.collector import paused_collector
from modelc.ir.diagnostics import Diagnostic, InputError
from modelc.ir.evaluate import Array, is_array
from modelc.ir.model import FINAL_TIME, START_TIME
from modelc.options import finite_number, flat_name, held_inputs, require_recorded, tunable_values
from modelc.passes.formulation.rates import before_name
from modelc.result import Result
from modelc.solving import loop
from modelc.solving.answer import Solution, require_samples, result_of
from modelc.solving.attempt import Reason, Step
from modelc.solving.budget import Budget, Stopwatch
from modelc.solving.builder import Builder, Settings
from modelc.solving.choices import Choices
from modelc.solving.formulation import Start, Transcription
from modelc.solving.guessing import Request
from modelc.solving.runner import Runner, Wishes, failure
from modelc.solving.sources import Sources


class Setup(NamedTuple):
    """The arguments of `compile` and `transcribe` that hold for every solve."""

    choices: Choices
    options: MeshOptions
    like: Mesh | None
    hold: Mapping[str, int]
    ipopt: Mapping[str, Any]
    effort: float = 1.0
    """A factor on the work of a search for whole numbers."""


class Solver:
    """An NLP that is built once, by `Problem.transcribe`.

    It is rebuilt only to keep the answer right: when the mesh is refined, when the bound of an
    eliminated variable turns out to matter, or when new parameter values change the structure.
    """

    def __init__(self, sources: Sources, setup: Setup, seconds: float) -> None:
        if sources.structure.refusal:
            raise sources.structure.refusal
        self._prepare(sources, setup)
        self._builder = self._first_builder(Stopwatch(seconds))

    def _prepare(self, sources: Sources, setup: Setup) -> None:
        self._sources, self._setup, self._flat = sources, setup, sources.structure.flat
        self._default = sources.default[0]
        self._announce = Announcer()
        self._solving = threading.RLock()  # the NLP's functions have one set of buffers
        self.doubts: list[Diagnostic] = inputs_without_data(self._flat, self._default.data)
        """The warnings that are worth reading before a solve."""
        self._holds = held_inputs(self._flat, setup.hold, self._default.data.recorded)
        befores = {s.name: before_name(s.name) for s in self._holds}
        self._held_starts = {n: p for n, p in befores.items() if p in self._flat.variables}

    def _first_builder(self, timing: Stopwatch) -> Builder:
        choices, options, like, _, ipopt, _ = self._setup
        require_recorded(self._flat, self._default.data.recorded)
        settings = Settings(choices, replace(options, holds=self._holds), dict(ipopt))
        with paused_collector():
            return Builder(self._sources.structure, settings, self._default, timing, like)

    @property
    def builder(self) -> Builder:
        return self._builder

    @property
    def request(self) -> Request:
        return self._default

    @property
    def transcription(self) -> Transcription:
        return self._builder.transcription

    @property
    def nlp(self) -> dict[str, Any]:
        """x, p, f and g, for `casadi.nlpsol`. It lacks the bounds of eliminated variables."""
        return self.transcription.collocation.nlp.portable.problem

    def arguments(self) -> dict[str, Array]:
        """x0, p, lbx, ubx, lbg and ubg for `nlp`, with which f is the problem's own objective."""
        return self.plain_start().arguments()

    def plain_start(self) -> Start:
        """From the default guess, with no offsets and no factor on the cost."""
        request, builder = self._default, self._builder.adapted(self._default)
        guess = next(builder.guesses(request)).curves
        formulation = builder.suited(builder.formulation, guess.values, request.data)
        start = builder.start(formulation, guess, request.data)
        self._builder = builder.moved_to(
            start, start.formulation, request.data
        )  # so that `nlp` goes with it
        collocation, (scales, offsets, *_) = start.transcription.collocation, start.scaling
        scaling = with_row_scales(collocation, start.values, scales + abs(offsets), 0 * offsets)
        scaling = scaling._replace(cost=1.0, smoothing=0.0)
        return start._replace(scaling=scaling, x=collocation.pack(start.values, scaling))

    def fixed_initial(self) -> dict[str, float]:
        """The variables whose start `solve(initial=...)` can replace, with their own values."""
        functions = self._builder.formulation.program.functions
        starts = functions.start_values(self._default.parameters, {})
        held = {n: self._default.parameters[symbol(p)] for n, p in self._held_starts.items()}
        return {s.name: value for s, value in starts.items()} | held

    @checked
    def solve(
        self,
        parameters: Mapping[str, Any] | None = None,
        guess: Table | None = None,
        *,
        initial: Mapping[str, float] | None = None,
        inputs: Table | None = None,
        fit: Table | None = None,
        recover: bool = True,
        progress: Callable[[int, float], None] | None = None,
        samples: int | None = None,
        sensitivity: bool = False,
        shift: float = 0.0,
        starts: int | None = None,
        time_limit: float | None = None,
        status: Callable[[str], None] | None = None,
    ) -> Result:
        """The verified optimum, or SolveError, whose `result` holds the last point.

        The arguments hold for this call only. A result of this solver as the guess is a warm
        start, which is read from `shift` after its start on. `initial` replaces fixed start
        values, `inputs` the data of recorded inputs, and `fit` the measurements. Without
        `recover`, no other guess is tried after a failure. A failure leaves the solver as it was.
        """
        budget = _budget(starts, time_limit)
        _require_shiftable(guess, shift)
        own, saved = parted_parameters(parameters)
        overrides = tunable_values(self._flat, tunable_among(self._flat, saved, own) | own)
        sources = self._sources.replaced(guess, inputs, fit)
        require_samples(samples, len(self._flat.variables))
        wishes = Wishes(initial or {}, recover, starts, sensitivity, progress, status)
        with self._solving, paused_collector():
            result = self._solved(sources, overrides, wishes, budget, samples, (guess, shift))
        if sources.experiments:
            result = replace(result, experiments=sources.experiments.described(result.parameters))
        self._announce(result.diagnostics)
        if result.status != "optimal":
            raise failure(result.status, result.diagnostics, result)
        return result

    def _solved(
        self,
        sources: Sources,
        overrides: Mapping[str, float],
        wishes: Wishes,
        budget: Budget,
        samples: int | None,
        warm: tuple[Table | None, float],
    ) -> Result:
        initial, overrides = dict(wishes.initial), dict(overrides)
        for name in [n for n in initial if flat_name(n) in self._held_starts]:
            overrides[self._held_starts[flat_name(name)]] = finite_number(name, initial.pop(name))
        request, remarks = sources.request(overrides, self._default)
        remarks += self.doubts
        self._announce(remarks)
        with budget.catching_interrupt():
            builder, wishes = self._builder.adapted(request), wishes._replace(initial=initial)
            runner = Runner(builder, request, wishes, budget)
            best = loop.solve(runner, _warm_step(runner.builder, request, *warm))
            result = result_of(runner, best, samples, remarks)
        if best.optimal:
            self._builder = runner.builder.moved_to(best.start, best.formulation, request.data)
        return result

    @checked
    def verify(self, result: Result) -> dict[str, Any]:
        """Simulate with the result's inputs: the largest relative `error` of a state, its
        `variable` and its `time`, and `growth` if instability makes that meaningless."""
        from modelc.solving.resimulation import discretization_error  # late: the whole simulator

        program, solution = self._builder.formulation.program, getattr(result, "warm_start", None)
        if not (
            isinstance(solution, Solution) and solution.curves.states == program.functions.states
        ):
            raise InputError.at(None, "usage", "only an optimum of this solver can be verified")
        with paused_collector():
            return discretization_error(program, solution.curves, solution.data)


def _warm_step(
    builder: Builder, request: Request, guess: Table | None, shift: float
) -> Step | None:
    warm, data = guess.warm_start if isinstance(guess, Result) else None, request.data
    if not isinstance(warm, Solution) or warm.program is not builder.formulation.program.stamp:
        return None
    curves = warm.curves._replace(values=warm.curves.values | builder.known(request.parameters))
    if builder.planner.timeline.moving:
        if not curves.values[START_TIME] < curves.values[FINAL_TIME]:
            return None
        curves = curves._replace(
            values=curves.values | parted(builder.planner, curves.values, data)
        )
    formulation = builder.suited(
        builder.formulation._replace(mesh=curves.mesh), curves.values, data
    )
    curves = builder.placed(formulation, curves, data)
    transcription = builder.transcribe(formulation, curves.values, data)
    x, multipliers, same = warm.x, warm.multipliers, transcription.stamp is warm.nlp
    if shift:
        move = transcription.shift(shift / warm.curves.mesh.horizon)
        signals = {s: v[move.points] for s, v in curves.values.items() if is_array(v)}
        curves = builder.placed(formulation, curves._replace(values=curves.values | signals), data)
        x, multipliers = move(x, multipliers, warm.scaling) if same else (x, multipliers)
    if same:
        start = Start(transcription, formulation.rounding, curves.values, warm.scaling, x)
        start = start._replace(multipliers=multipliers, origin=Origin.WARM)
    else:
        start = builder.start(formulation, curves, data)._replace(origin=Origin.NEAR)
    return Step(Reason.WARM, "an earlier result", start, allowance=900, newton=same)


def _budget(starts: int | None, time_limit: float | None) -> Budget:
    if starts is not None and not (isinstance(starts, int) and starts > 0):
        raise InputError.at(None, "usage", "`starts` must be a positive whole number")
    if time_limit is not None and finite_number("time_limit", time_limit) <= 0:
        raise InputError.at(None, "usage", "`time_limit` must be positive")
    return Budget(time_limit)


def _require_shiftable(guess: Table | None, shift: float) -> None:
    if finite_number("shift", shift) < 0:
        raise InputError.at(None, "usage", "`shift` cannot be negative")
    if shift and not isinstance(guess, Result | None):
        raise InputError.at(None, "usage", "`shift` needs an earlier result as the `guess`")
