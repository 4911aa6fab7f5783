"""Plans on one NLP that is built once, for a problem without events or whole numbers."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import NamedTuple

import numpy as np

from modelc.backends.control.horizon import Arguments, Horizon, Linearization, Memory
from modelc.backends.control.step import EXCEEDED, Entries
from modelc.backends.meshes.curves import Curves
from modelc.backends.nlp.collocation import Collocation, Scaling
from modelc.backends.nlp.scaling import COST, cost_size, with_row_scales
from modelc.backends.solvers.runs import Ending, Run
from modelc.control.planning import NoPlan, Plan, Situation
from modelc.ir.build import TIME, symbol
from modelc.ir.diagnostics import SolveError, note
from modelc.ir.evaluate import Array, Values, stacked
from modelc.ir.expr import Expr
from modelc.ir.model import FINAL_TIME, START_TIME
from modelc.ir.parameters import parameter_values
from modelc.passes.control.softening import ROOM, Soft
from modelc.passes.control.starting import start_name
from modelc.passes.formulation.rates import before_name
from modelc.passes.intervals.bounds import INFINITE
from modelc.result import Result
from modelc.solver import Solver
from modelc.solving.answer import result_of
from modelc.solving.attempt import Reason, Step
from modelc.solving.budget import Budget
from modelc.solving.formulation import Start
from modelc.solving.program import Program
from modelc.solving.runner import Runner, Wishes

_PRICE = 1e3
"""Of the cost's whole range, for exceeding a limit by its own scale during one period."""
_AT_ZERO = 1e-6
_LEAST_RANGE = 0.05
"""Of a variable's size. A plan that starts at rest says nothing of how far later ones move."""


class OutOfBounds(Exception):
    """Its argument lists eliminated variables, whose bounds need a place in the NLP."""


class Standing(NamedTuple):
    """What a planner has built, and where its first step begins."""

    program: Program
    frozen: list[Expr]
    soft: Sequence[Soft]
    values: Values
    collocation: Collocation
    scaling: Scaling
    entries: Entries
    clock: tuple[Arguments, Array]
    """The first arguments, and 1 for each entry of p that moves with time."""
    resting: Array
    memory: Memory


class SmoothPlanner:
    def __init__(
        self,
        solver: Solver,
        soft: Sequence[Soft],
        names: tuple[Sequence[str], Sequence[str]],
        periods: int,
        iterations: int | None,
        penalty: float,
    ) -> None:
        """The `names` are those of the states and of the inputs."""
        self._soft, (self._states, self._inputs), self._iterations = soft, names, iterations
        try:
            self.nominal: Result | None = solver.solve()
        except SolveError:
            self.nominal = None
        self._builder, self._request = builder, request = solver.builder, solver.request
        solution = self.nominal and self.nominal.warm_start
        guess = solution.curves if solution else next(builder.guesses(request)).curves
        self._formulation = builder.formulation._replace(mesh=guess.mesh)
        self._guess = guess = builder.placed(self._formulation, guess, request.data)
        self._transcription = builder.transcribe(self._formulation, guess.values, request.data)
        self._program, self._collocation = (
            builder.formulation.program,
            self._transcription.collocation,
        )
        self._scaling, self._fixed = self._scales_and_prices(periods, penalty)
        self._find_entries(periods)
        ipopt = self._transcription.ipopt
        self._horizon = Horizon(self._collocation, ipopt, self._scaling, periods)
        self._timeless = not request.data.recorded and not any(
            TIME in e.symbols for e, _ in self._program.dae.model.expressions()
        )
        self._frame: tuple[object, Values, Arguments] | None = None
        self._values: tuple[object, Values] | None = None
        self._memory: Memory | None = None
        self._prepared: Linearization | None = None

    def _scales_and_prices(self, periods: int, penalty: float) -> tuple[Scaling, dict[str, float]]:
        """They stay for good, so they come from the ranges that the variables may take."""
        collocation, values = self._collocation, self._guess.values
        functions, mesh = collocation.functions, collocation.mesh
        decided = [*functions.states, *functions.decided[len(functions.states) :]]
        table = stacked((values[s] for s in decided), mesh.size)
        peaks, spans = self._program.variations(self._guess, self._request.data)
        low, high = (
            each[[functions.slot[s] for s in decided]] for each in functions.limits(values)
        )
        # A variable that matters little has a wide span, but will not move beyond its own size.
        nominals = np.abs(functions.nominals(values))
        sizes = np.maximum(peaks, np.where(nominals > 0, nominals, 1))
        spans = np.where(np.maximum(peaks, nominals) > _AT_ZERO, np.minimum(spans, sizes), spans)
        scales = np.maximum(np.maximum(spans, np.ptp(table, axis=1)), _LEAST_RANGE * peaks)
        scales = np.where(
            np.isfinite(high - low) & (high > low), np.maximum(scales, (high - low) / 2), scales
        )
        scales = np.append(np.where(scales > 0, scales, 1), mesh.horizon)
        offsets = np.append(np.where(peaks > scales[:-1], table[:, 0], 0), 0)
        offsets[: len(functions.states)] = 0
        slacks = [functions.slot[each.slack.symbol] for each in self._soft]
        scales[slacks], offsets[slacks] = 1e-12, 0
        rows = with_row_scales(collocation, values, scales, offsets).rows
        relations = [*functions.along, *functions.once]
        for slot, each in zip(slacks, self._soft, strict=True):
            own = [k for k, r in enumerate(relations) if each.slack.symbol in r.residual.symbols]
            scales[slot] = min(
                1 / rows[np.flatnonzero(np.isin(collocation.row_relations, own))].min(), 1e6
            )
        scales[slacks] = np.where(scales[slacks] > 1e-10, scales[slacks], 1)
        scaling = with_row_scales(collocation, values, scales, offsets)
        point = collocation.pack(values, scaling), collocation.p(values, scaling)
        size = cost_size(collocation, *point, np.ones(len(scales)), optimal=False) or 1.0
        prices = {
            each.price.name: penalty
            * _PRICE
            * size
            / scales[slot]
            * (periods / mesh.horizon if each.slack.varies else 1)
            for slot, each in zip(slacks, self._soft, strict=True)
        }
        return scaling._replace(cost=COST / size / _PRICE**0.5), prices | {ROOM.name: INFINITE}

    def _find_entries(self, periods: int) -> None:
        collocation, dae = self._collocation, self._program.dae
        layout, mesh = collocation.layout, collocation.mesh
        ends = mesh.last[mesh.elements // periods - 1 :: mesh.elements // periods]
        meanings = [dae.resolved.get(s, s) for s in map(symbol, (*self._inputs, *self._states))]
        slots = [layout.slot[each.symbols[0]] for each in meanings]
        signs = np.array([-1.0 if each.op == "neg" else 1.0 for each in meanings])
        units, origins = (signs * each[slots] for each in self._scaling[:2])
        pins = layout.columns[0, slots[len(self._inputs) :]]
        slacks = [
            np.flatnonzero(layout.owners == collocation.functions.slot[each.slack.symbol])
            for each in self._soft
        ]
        self._entries = Entries(layout.columns[ends][:, slots].T, units, origins, pins, slacks)
        self._all_slacks = np.concatenate([np.empty(0, int), *slacks])
        self._befores = [n for n in self._inputs if before_name(n) in dae.model.variables]

    def holds_for(self, parameters: Mapping[str, float]) -> bool:
        values = self._parameter_values(parameters)
        frozen = self._builder.structure.frozen
        same = values | {s: frozen[s] for s in (START_TIME, FINAL_TIME) if s in frozen}
        proven = self._builder.settings.choices.options.proven_pivots
        return (
            self._builder.structure.holds_for(same)
            and self._program.suits(values, proven)
            and self._program.restatement.holds_for(values, self._request.data)
        )

    def _parameter_values(self, parameters: Mapping[str, float]) -> Values:
        if not (self._values and self._values[0] == parameters):
            values = parameter_values(self._program.dae.model, {**parameters, **self._fixed})
            self._values = dict(parameters), self._builder.known(values)
        return self._values[1]

    def _start(self, situation: Situation, known: Values) -> Start:
        """On the mesh as it has moved, with the data there."""
        builder, mesh = self._builder, self._guess.mesh
        times = {START_TIME: situation.time, FINAL_TIME: situation.time + mesh.horizon}
        values = self._guess.values | known | times
        mesh = mesh.with_ends(builder.planner.ends(values, situation.data))
        formulation = self._formulation._replace(mesh=mesh)
        values = builder.placed(
            formulation, Curves(mesh, values, self._guess.states), situation.data
        ).values
        if not (transcription := self._transcription.on(mesh, values, situation.data)):
            raise NoPlan("a timed value does not move on with the horizon")
        return Start(transcription, formulation.rounding, values, self._scaling, np.empty(0))

    def _arguments(self, situation: Situation) -> tuple[Values, Arguments]:
        known = self._parameter_values(situation.parameters)
        known = known | {symbol(before_name(n)): situation.state[n] for n in self._befores}
        key = known, None if self._timeless else (situation.time, situation.data)
        if not (self._frame and self._frame[0] == key):
            if self._timeless and self._frame:
                collocation, values = self._collocation, self._guess.values | known
            else:
                start = self._start(
                    situation._replace(time=self._guess.mesh.edges[0])
                    if self._timeless
                    else situation,
                    known,
                )
                collocation, values = start.transcription.collocation, start.values
            arguments = collocation.bounds(values, self._scaling)
            self._frame = key, known, arguments | {"p": collocation.p(values, self._scaling)}
        arguments, count = dict(self._frame[2]), len(self._inputs)
        _, units, origins, pins, _ = self._entries
        state = np.array([situation.state[name] for name in self._states])
        for side in ("lbx", "ubx"):
            arguments[side] = arguments[side].copy()
            arguments[side][pins] = (state - origins[count:]) / units[count:]
        return known, arguments

    def _resting(self, arguments: Arguments, situation: Situation) -> Array:
        """A guess in which the states and the inputs stay as they are."""
        layout, x = (
            self._collocation.layout,
            self._collocation.pack(self._guess.values, self._scaling),
        )
        now = np.array([situation.state[name] for name in (*self._inputs, *self._states)])
        ends, units, origins, *_ = self._entries
        for entries, value in zip(ends, (now - origins) / units, strict=True):
            x[layout.owners == layout.owners[entries[0]]] = value
        x[layout.owners < len(layout.states)] = 0
        return x

    def warm_up(self, situation: Situation) -> None:
        """Solves for the initial state, so that the first step begins near its answer."""
        arguments = self._arguments(situation)[1]
        x = self._collocation.pack(self._guess.values, self._scaling)
        if (run := self._horizon.afresh(arguments, x)).converged:
            run = self._horizon.optimum(arguments, Memory(run.x, run.multipliers))
            self._memory = Memory(run.x, run.multipliers) if run.converged else None
        self.prepare(situation)

    def standing(self, situation: Situation) -> Standing:
        """For a controller that runs elsewhere."""
        known, arguments = self._arguments(situation)
        horizon, guess = self._guess.mesh.horizon, self._resting(arguments, situation)
        later = self._arguments(situation._replace(time=situation.time + horizon))[1]
        moves = np.rint((later["p"] - arguments["p"]) / horizon)
        duals = {"lam_x0": np.zeros_like(guess), "lam_g0": np.zeros_like(arguments["lbg"])}
        nlp = self._collocation, self._scaling, self._entries
        frozen = [*self._builder.structure.frozen]
        points = (arguments, moves), guess, self._memory or Memory(guess, duals)
        return Standing(self._program, frozen, self._soft, known, *nlp, *points)

    def prepare(self, situation: Situation) -> None:
        if self._iterations and self._memory:
            self._prepared = self._horizon.linearized(
                self._memory, self._arguments(situation)[1]["p"]
            )

    def skip(self) -> None:
        """Lets a period pass without a plan."""
        self._memory, self._prepared = self._memory and self._horizon.shifted(self._memory), None

    def plan(self, situation: Situation, deadline: float = math.inf) -> Plan:
        horizon, memory, (known, arguments) = (
            self._horizon,
            self._memory,
            self._arguments(situation),
        )
        run, spent = None, 0
        if memory and self._iterations:
            ready = self._prepared and np.array_equal(self._prepared.p, arguments["p"])
            first = (
                self._prepared
                if ready and self._prepared
                else horizon.linearized(memory, arguments["p"])
            )
            run = horizon.iterated(arguments, first, self._iterations)
        elif memory:
            run = horizon.optimum(arguments, memory, deadline)
        if not (run and (run.converged or run.ending is Ending.STOPPED)):
            spent = run.iterations if run else 0
            run = horizon.afresh(arguments, self._resting(arguments, situation), deadline)
        if run.converged or run.ending is Ending.STOPPED:  # the next step can go on from there
            self._memory = Memory(run.x, run.multipliers)
        self.skip()
        if run.ending is Ending.STOPPED or perf_counter() > deadline:
            raise NoPlan("the deadline has passed")
        if not run.converged:
            raise NoPlan(f"the solver has failed: {run.status.replace('_', ' ').lower()}")
        self._require_bounds(situation, known, run)
        ends, units, origins, *_ = self._entries
        table = run.x[ends] * units[:, None] + origins[:, None]
        inputs = dict(zip(self._inputs, table, strict=False))
        states = dict(zip(self._states, table[len(inputs) :], strict=True))
        result = partial(self._result, situation, known, arguments, run)
        return Plan(inputs, states, self._softened(run.x), spent + run.iterations, result)

    def _require_bounds(self, situation: Situation, known: Values, run: Run) -> None:
        if self._program.unguarded:
            start = self._start(situation, known)
            curves = start.transcription.collocation.unpack(run.x, start.values, self._scaling)
            self._program.complete(curves.values)
            if outside := self._program.out_of_bounds(curves.values):
                raise OutOfBounds(outside)

    def _softened(self, x: Array) -> dict[str, float]:
        found: dict[str, float] = {}
        if not (x[self._all_slacks] > EXCEEDED).any():
            return found
        for each, entries in zip(self._soft, self._entries.slacks, strict=True):
            if (excess := x[entries].max()) > EXCEEDED:
                scale = self._scaling.variables[self._collocation.layout.owners[entries[0]]]
                found[each.limit.text] = max(float(excess * scale), found.get(each.limit.text, 0))
        return found

    def _result(
        self, situation: Situation, known: Values, arguments: Arguments, run: Run
    ) -> Result:
        """Verified, and with every variable, as a solve's."""
        known = known | {symbol(start_name(name)): situation.state[name] for name in self._states}
        start, request = self._start(situation, known), self._request._replace(data=situation.data)
        runner = Runner(self._builder, request, Wishes(own_scales=True), Budget())
        best = runner.assessed(
            Step(Reason.WARM, "the plan before", start._replace(x=run.x)), run, arguments
        )
        result = result_of(runner, best, None, [])
        if self._iterations and result.status != "optimal":
            message = f"the plan is that of {self._iterations} iterations, and has not converged"
            return replace(result, status="unknown", diagnostics=[note("not-converged", message)])
        return result
