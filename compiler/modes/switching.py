"""Solves a problem with switches that the state decides, by a search over the orders of its modes.

An order comes from a simulation. It is solved as a smooth problem with phases, and revised where a
phase vanishes, a guard is in the way, or a simulation of the optimum switches otherwise.
"""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from modelc.backends.numerics.trajectories import Trajectories
from modelc.data.input_forms import optimized_inputs
from modelc.ir.build import ONE, TWO, add, call, const, div, mul, symbol
from modelc.ir.diagnostics import InputError, ModelcError, error, warning
from modelc.ir.evaluate import Array
from modelc.ir.expr import Expr
from modelc.ir.model import Model, Variable
from modelc.known_events import restated_events
from modelc.modes.plans import Plan, Planner
from modelc.modes.reading import Jumps, schedule_of
from modelc.modes.replay import MOST_SWITCHES, Replay, too_many
from modelc.modes.task import Task, without_own_names
from modelc.options import held_inputs
from modelc.passes.events.splitting import Events
from modelc.passes.formulation.timetable import Occasion
from modelc.passes.modes.blending import Blender, between
from modelc.passes.modes.phasing import LEEWAY, MARGIN, gap_name, phased, start_name
from modelc.passes.modes.schedule import Neighbours, Phase, Schedule
from modelc.passes.modes.switches import Switches
from modelc.result import Result
from modelc.solver import Solver
from modelc.solving.resimulation import deviation, solution_inputs

_MOST_ORDERS, _MOST_FAILURES, _MOST_REFUSALS, _SEEDS = 40, 4, 3, 8
_EXPLORING = 2.0
"""The work after which no further start is made, once there is an answer."""
_SAME_COST, _LEEWAY, _BEYOND = 1e-6, 0.02, (0.03, 0.3)
_AGREEMENT = 0.01
"""Of the horizon, in which a simulation may be in another mode."""
_SMOOTHING, _WIDTHS = symbol("$smoothing"), (0.1, 0.02, 0.004)
_ELEMENTS_OF_A_PHASE = 4


class Candidate(NamedTuple):
    schedule: Schedule
    guess: Trajectories
    cost: float = math.inf
    """What the guess is known to achieve in this order."""


class Order(NamedTuple):
    """What a result keeps of its modes."""

    schedule: Schedule
    deviation: dict[str, Any] | None
    """Of a simulation with its inputs, as `Solver.verify` gives it."""


class Trial(NamedTuple):
    schedule: Schedule
    """With the times that were found."""
    result: Result
    solver: Solver
    guess: Trajectories

    @property
    def optimal(self) -> bool:
        return self.result.status == "optimal"

    def beats(self, other: "Trial | None") -> bool:
        if not (other and other.optimal):
            return self.optimal
        gain = (other.result.objective - self.result.objective) / (abs(other.result.objective) or 1)
        simpler = len(self.schedule.phases) < len(other.schedule.phases)
        return self.optimal and gain > (-10 * _SAME_COST if simpler else 10 * _SAME_COST)


class Switching:
    def __init__(self, task: Task, flat: Model, switches: Switches) -> None:
        self._task, self._switches, self._values = task, switches, task.request.parameters
        recorded = task.request.data.recorded
        self._controls = controls = optimized_inputs(flat, recorded)
        self._planner = Planner(flat, controls, task.request)
        with task.timing("compile"):
            self.replay = Replay(switches, self._values)
        holds, count = held_inputs(flat, task.setup.hold, recorded), task.setup.options.elements
        loose = {v.symbol for v in controls if v.symbol not in holds}
        steered = [not loose.isdisjoint(gap.symbols) for gap in switches.gaps]
        times = [r.table.time[1:][np.diff(r.table.time) == 0] for r in recorded.values()]
        times.append(self.replay.switch_times)
        shares = [np.arange(hold, count, hold) / count for hold in holds.values()]
        self._jumps = Jumps(
            steered, *(np.unique(np.concatenate([[], *x])) for x in (times, shares))
        )
        inputs = {v.symbol for v in flat.of_kind("input")}
        self._neighbours = Neighbours(
            switches.direct, [inputs.isdisjoint(g.symbols) for g in switches.gaps]
        )
        self._tries: Counter[tuple[Phase, ...]] = Counter()
        self._trials: list[Trial] = []
        self._refusal: ModelcError | None = None
        self._refusals = 0
        self._frozen: list[Expr] = []

    def solve(self, guess: Trajectories | None, order: Schedule | None = None) -> Result:
        """From the `order` of an earlier answer, or else from several simulations."""
        task, best = self._task, None
        first = [Candidate(order, guess)] if order and guess else []
        limit = task.budget.work + _EXPLORING
        for starts, thorough in ((iter(first), False), (self._starts(guess), guess is None)):
            for start in starts:
                found = self._follow(start)
                best = found if found and found.beats(best) else best
                enough = (
                    best and not task.wishes.starts and (task.budget.work > limit or not thorough)
                )
                if enough or self._exhausted:
                    break
            if best or self._exhausted:
                break
        return self._answer(best)

    @property
    def _exhausted(self) -> bool:
        stopped = self._task.budget.stopped and bool(self._trials)
        return stopped or len(self._trials) >= _MOST_ORDERS + 2 * (self._task.wishes.starts or 0)

    def _starts(self, guess: Trajectories | None) -> Iterator[Candidate]:
        planner, wishes = self._planner, self._task.wishes
        own = list(self._simulated(planner.of(guess)))
        if guess:
            yield from (each._replace(guess=guess) for each in own)
        if self._switches.memoryless and (smooth := self._smoothed_optimum(guess)):
            yield from (each._replace(guess=smooth) for each in self._simulated(planner.of(smooth)))
        yield from own
        for plan in planner.seeded(_SEEDS if wishes.starts is None else wishes.starts - 1):
            if self._trials or self._refusals < _MOST_REFUSALS:
                yield from self._simulated(plan)
        if self._controls and not any(each.optimal for each in self._trials):
            # With no switch at all, the optimizer shows where it wants to go.
            for each in self._simulated(planner.of(guess), share=1e-3):
                yield Candidate(Schedule(each.schedule.phases[:1], each.schedule.stop), each.guess)

    def _simulated(self, plan: Plan, share: float = 1.0) -> Iterator[Candidate]:
        """Nothing if the simulation fails, which other inputs may avoid."""
        try:
            with self._task.timing("guess"):
                table, trace = self.replay(*plan, share=share)
                schedule = schedule_of(trace, self._switches, self._jumps)
            if len(schedule.phases) > MOST_SWITCHES + 1:
                busiest = Counter(p.crossing or 0 for p in schedule.phases).most_common(1)[0][0]
                raise too_many(self._switches, busiest, schedule.phases[MOST_SWITCHES + 1].start)
        except ModelcError as failure:
            self._refusal = self._refusal or failure
            self._refusals += isinstance(failure, InputError)
            return
        if share < 1:
            table = replace(table, time=table.time[0] + (table.time - table.time[0]) / share)
            schedule = replace(schedule, stop=float(table.time[-1]))
        yield Candidate(schedule, without_own_names(table))

    def smoothed(self, width: float) -> Model:
        """With each jump spread over this share of its gap's size, which is a parameter."""
        switches, sizes = self._switches, self.replay.sizes

        def mix(k: int, above: Expr, below: Expr) -> Expr:
            steep = div(blend(switches.surfaces[k].gap), mul(_SMOOTHING, const(sizes[k])))
            return between(div(add(ONE, call("tanh", steep)), TWO), above, below)

        blend = Blender(switches.surfaces, mix)
        own = Variable(_SMOOTHING.name, "parameter", binding=const(width))
        model = replace(switches.model, variables={**switches.model.variables, own.name: own})
        return self._without_events(model.mapped(blend), switches.events, {})

    def _without_events(
        self, model: Model, events: Events, occasions: Mapping[Expr, Sequence[Occasion]]
    ) -> Model:
        if not events.starts:
            return replace(model, event_sources={})
        with self._task.timing("compile"):
            restated, self._frozen = restated_events(model, events, occasions, self._values)
        return restated

    def _smoothed_optimum(self, guess: Trajectories | None) -> Trajectories | None:
        task, found = self._task, None
        solver = task.solver(self.smoothed(_WIDTHS[0]), guess)
        for width in _WIDTHS:
            purpose, own = "the switches are smoothed", {_SMOOTHING.name: width}
            result = task.solve(solver, purpose, parameters=own, guess=found, recover=not found)
            if not (result and result.status == "optimal"):
                break
            found = result
        return without_own_names(found.trajectories) if found else None

    def _follow(self, start: Candidate) -> Trial | None:
        """The best order that revisions lead to from this one."""
        waiting, current, failures = [iter([start])], None, 0
        while waiting and not self._exhausted:
            if (candidate := next(waiting[0], None)) is None:
                del waiting[0]
            elif (trial := self._try(candidate)) and trial.beats(current):
                current, waiting = trial, [self._revisions(trial)]
            elif trial and not current and (failures := failures + 1) < _MOST_FAILURES:
                waiting.append(self._revisions(trial))
        return current

    def _try(self, candidate: Candidate) -> Trial | None:
        """An order is solved once, and again if it has failed or is known to do better."""
        order, hope = candidate.schedule.order, candidate.cost + _SAME_COST * abs(candidate.cost)
        costs = [
            t.result.objective for t in self._trials if t.optimal and t.schedule.order == order
        ]
        if self._tries[order] >= 2 and hope >= min(costs, default=math.inf):
            return None
        trial = self._solved(candidate)
        self._tries[order] += 1 if trial and not trial.optimal else 2
        self._trials += [trial] if trial else []
        return trial

    def _solved(self, candidate: Candidate, final: bool = False) -> Trial | None:
        task, (schedule, table, _) = self._task, candidate
        model = self._without_events(*phased(self._switches, schedule, self.replay.sizes))
        options = task.setup.options
        if options.refine and not task.setup.hold:
            elements = max(options.elements, _ELEMENTS_OF_A_PHASE * len(schedule.phases))
            options = replace(options, elements=elements)
        bases = {f"$continuous({name})": x for name, x in table.signals.items()}
        guess = replace(table, signals={**table.signals, **bases})
        solver = task.solver(model, guess, final, task.setup._replace(options=options))
        purpose = f"{len(schedule.phases)} phase" + "s" * (len(schedule.phases) > 1)
        if (result := task.solve(solver, purpose, final)) is None:
            return None
        start, stop = result.time[0], result.time[-1]
        stretch = (stop - start) / schedule.horizon
        # The guards' margins must be small beside the solution, whatever a simulation has shown.
        if result.status == "optimal" and self.replay.shrink(
            np.abs(self._gaps(result)).max(axis=1)
        ):
            return self._solved(
                candidate._replace(guess=without_own_names(result.trajectories)), final
            )
        found = result.warm_start.curves.values if result.warm_start else {}
        starts = [
            float(found.get(symbol(start_name(k)), p.start))
            if p.timing != "share"
            else start + stretch * (p.start - schedule.phases[0].start)
            for k, p in enumerate(schedule.phases)
        ]
        return Trial(schedule.timed(starts, stop), result, solver, table)

    def _plan(self, result: Result, solver: Solver) -> Plan:
        plan = self._planner.of(result.trajectories)
        if not (solution := result.warm_start):
            return plan
        inputs = solution_inputs(solver.transcription.program, solution.curves, solution.data)
        if all(v.symbol in inputs.signals for v in self._controls):
            return plan._replace(inputs=inputs)
        return plan

    def _revisions(self, trial: Trial) -> Iterator[Candidate]:
        schedule, result, solver, before = trial
        table, neighbours = without_own_names(result.trajectories), self._neighbours
        if gone := schedule.vanished():
            cost = result.objective if trial.optimal else math.inf
            yield Candidate(neighbours.without(schedule, gone), table, cost)
            yield from (Candidate(s, table) for k in gone for s in neighbours.swapped(schedule, k))
        for each in self._simulated(self._plan(result, solver)):
            if schedule.disagreement(each.schedule) > _AGREEMENT or not trial.optimal:
                yield each
        for share in _BEYOND if gone and trial.optimal else ():
            yield from self._simulated(self._planner.beyond(before, table, share))
        touching = np.abs(self._gaps(result)) < 50 * MARGIN
        if touching.any() or not trial.optimal:
            wider = {LEEWAY.name: _LEEWAY if trial.optimal else 1e3}
            loose = self._task.solve(solver, "the guards give way", parameters=wider, guess=result)
            if loose and trial._replace(result=loose).beats(trial):
                yield from self._simulated(self._plan(loose, solver))
                yield from self._crossings(schedule, loose)
        for last in (False, True) if trial.optimal else ():
            for k in np.flatnonzero(touching[:, -last]).tolist():
                yield from (
                    Candidate(s, table) for s in neighbours.sliding_at_an_end(schedule, k, last)
                )

    def _gaps(self, result: Result) -> Array:
        """A row for each surface, in units of its size."""
        sizes = enumerate(self.replay.sizes)
        return np.array([result[gap_name(k)] / size for k, size in sizes])

    def _crossings(self, schedule: Schedule, result: Result) -> Iterator[Candidate]:
        """The sides that a solution takes, for a model that is too unstable to be simulated."""
        gaps = self._gaps(result)
        if self._switches.memoryless and np.isfinite(gaps).all():
            sides = np.where(np.abs(gaps) > 50 * MARGIN, np.sign(gaps), 0).astype(int)
            found = self._neighbours.through(result.time, sides, schedule.phases[0])
            yield Candidate(found, without_own_names(result.trajectories))

    def _answer(self, best: Trial | None) -> Result:
        others = sorted((t for t in self._trials if t.optimal), key=lambda t: t.result.objective)
        failure = None
        for trial in ([best] if best else []) + [t for t in others if t is not best][:2]:
            guess = without_own_names(trial.result.trajectories)
            final = self._solved(Candidate(trial.schedule, guess), final=True)
            if final and final.optimal and (checked := self._checked(final)).status == "optimal":
                return checked
            failure = failure or (final and (checked if final.optimal else self._described(final)))
        if failure:
            return failure
        if self._refusal and (isinstance(self._refusal, InputError) or not self._trials):
            raise self._refusal
        if not self._trials:
            raise self._task.contradiction()
        closest = min(
            self._trials, key=lambda t: (t.result.status != "infeasible", t.result.residual)
        )
        self._task.answering[:] = [closest.solver]
        return self._described(closest)

    def _checked(self, trial: Trial) -> Result:
        """A simulation of the optimal inputs should switch as the optimum does."""
        result, switches = self._described(trial), self._switches
        found = next(self._simulated(self._plan(trial.result, trial.solver)), None)
        if found:
            program, curves = trial.solver.transcription.program, trial.result.warm_start.curves
            times = [phase.start for each in (trial, found) for phase in each.schedule.phases[1:]]
            errors = deviation(program, curves, found.guess, switches.model.states, times)
            result = replace(result, order=Order(trial.schedule, errors))
        if found and trial.schedule.disagreement(found.schedule) <= _AGREEMENT:
            return result
        what = "switches at other times" if found else "fails"
        message = f"a simulation with the optimal inputs {what}"
        if switches.timely:
            message += ", and no order of the modes was found in which it agrees"
            refused = error("switch-order", message, switches.surfaces[0].span)
            return replace(result, status="failed", diagnostics=[*result.diagnostics, refused])
        message += (
            ": the model is unstable, or the optimum grazes a switch, so that the least error "
            "changes the mode; keep a distance from the switch with a constraint"
        )
        doubt = warning("switch-order", message, switches.surfaces[0].span)
        return replace(result, diagnostics=[*result.diagnostics, doubt])

    def _described(self, trial: Trial) -> Result:
        result, phases, listed = trial.result, trial.schedule.phases, []
        for before, phase in pairwise(phases):
            pairs = enumerate(zip(before.sides, phase.sides, strict=True))
            changed = next((k for k, (a, b) in pairs if a != b and None not in (a, b)), 0)
            k = changed if phase.crossing is None else phase.crossing
            surface = self._switches.surfaces[k]
            file, line, _ = surface.span or (None, None, None)
            place = {"condition": surface.text, "file": file, "line": line}
            listed.append({"time": phase.start, **place, "sliding": phase.sides[k] == 0})
        frozen = {s.name for s in self._frozen}
        slopes = result.sensitivity and {
            name: slope for name, slope in result.sensitivity.items() if name not in frozen
        }
        return replace(
            result, switches=listed, sensitivity=slopes, order=Order(trial.schedule, None)
        )
