"""Solves a problem with whole-number decisions: it chooses them, and then solves for the rest."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from modelc.backends.integers.milp import Limits, Milp, is_proof
from modelc.backends.integers.mixed import Mixed
from modelc.backends.integers.search import Effort, Search
from modelc.backends.meshes.mesh import Indices
from modelc.backends.numerics.trajectories import Trajectories
from modelc.backends.tables.timestamps import kind_of
from modelc.ir.diagnostics import InputError, SolveError, error, listing
from modelc.ir.evaluate import Array
from modelc.ir.expr import Expr
from modelc.ir.model import Model
from modelc.modes.relaxing import Relaxation
from modelc.modes.switching import Switching
from modelc.modes.task import Task, without_own_names
from modelc.options import held_inputs
from modelc.passes.modes.decisions import Decision, has_free_horizon, with_chosen
from modelc.passes.modes.rules import split_rules
from modelc.passes.modes.switches import switches_of
from modelc.result import Result
from modelc.solving.budget import iteration_work
from modelc.solving.formulation import Start
from modelc.solving.guessing import guessed_parameters
from modelc.solving.runner import failure
from modelc.solving.worth import OnDemand

_WORK, _NODES, _CHEAP = 10.0, 1e7, 3e7
"""Without a time limit: units of the budget for branching, and for HiGHS its nodes and its simplex
iterations, each times its columns."""
_NEAR_ENOUGH, _ALL_NODES = 0.01, 2**31 - 1
_SEARCHING = 0.8
"""The share of the time that is left, which a search may take."""
_MOST_ENUMERATED, _MOST_VERIFIED = 64, 3
_SMOOTHING = 0.01

Courses = Mapping[Expr, Array]


class Choice(NamedTuple):
    courses: Courses
    cost: float
    guess: Trajectories | None


class Verdict(NamedTuple):
    """What a search has found, the best first, and what it knows of all other schedules."""

    choices: Sequence[Choice]
    method: str
    relaxed: float | None = None
    bound: float | None = None
    complete: bool = False


class Deciding:
    def __init__(self, task: Task, flat: Model, decisions: Sequence[Decision]) -> None:
        self._task, self._flat, self._decisions = task, flat, decisions
        self._values, self._recorded = task.request.parameters, task.request.data.recorded
        self._holds = held_inputs(flat, task.setup.hold, self._recorded)
        self._holds |= {
            d.symbol: self._holds.get(d.symbol, 1) for d in decisions if d.variable.varies
        }
        self._without_rules = flat

    def solve(self) -> Result:
        try:
            verdict = self._searched(self._relaxation())
        except InputError as refusal:
            if refusal.diagnostics[0].code != "whole-numbers" or self._count() > _MOST_ENUMERATED:
                raise
            self._without_rules, verdict = self._flat, self._enumerated()
        if isinstance(verdict, Result):
            return verdict
        results = []
        for choice in verdict.choices[:_MOST_VERIFIED]:
            if result := self._solved(choice.courses, choice.guess, final=True):
                results.append(self._described(result, choice, verdict))
                if result.status == "optimal" or self._task.budget.stopped:
                    return results[-1]
        if results:
            return results[0]
        raise self._failure(verdict)

    def _failure(self, verdict: Verdict) -> SolveError:
        names, span = (
            listing(d.variable.name for d in self._decisions),
            self._decisions[0].variable.span,
        )
        if verdict.complete:
            message = (
                f"no whole values of {names} meet the constraints; loosen those, or let the inputs "
                "change more often"
            )
            return failure("infeasible", [error("infeasible", message, span)], None)
        message = f"no whole values of {names} were found that meet the constraints"
        if self._task.budget.stopped or self._task.budget.left:
            return failure("unknown", [error("time-limit", f"{message} in time", span)], None)
        message += "; --time-limit lets the search go on for longer"
        return failure("failed", [error("not-converged", message, span)], None)

    def _relaxation(self) -> Relaxation:
        task, values, recorded = self._task, self._values, self._recorded
        with task.timing("compile"):
            model, rules = split_rules(self._flat, values, self._decisions, recorded)
            self._without_rules, switches = model, switches_of(model, values, recorded)
        if switches and not switches.memoryless:
            message = (
                f"{switches.surfaces[-1].text} is an event of the state, beside whole "
                f"numbers that have more than {_MOST_ENUMERATED} schedules to try; hold the inputs "
                "for longer, or let them take the place of the event"
            )
            raise InputError.at(switches.surfaces[-1].span, "whole-numbers", message)
        if switches:
            model = Switching(task, model, switches).smoothed(_SMOOTHING)
        self._exact = not switches
        return Relaxation(task, model, self._decisions, rules)

    def _searched(self, relaxation: Relaxation) -> Verdict | Result:
        """Or the failure of the relaxed problem."""
        task, solver = self._task, relaxation.solver
        if any(each.is_empty for each in relaxation.automata):
            return Verdict([], "rules", complete=True)
        if relaxation.linear:
            with task.timing("build"):
                start = solver.plain_start()
            if (verdict := self._by_highs(relaxation, start)).relaxed is not None:
                return verdict
        # Where HiGHS finds not even fractions, the solve loop can say what stands in the way.
        result = task.solve(solver, "the modes are mixed", recover=True, starts=task.wishes.starts)
        if result is None:
            raise task.contradiction()
        if result.status != "optimal":
            return result
        if relaxation.linear:
            return verdict
        solution = result.warm_start
        start = Start(
            solver.transcription, 0.0, solution.curves.values, solution.scaling, solution.x
        )
        return self._by_branching(relaxation, start)

    def _deadline(self) -> Callable[[], float | None]:
        budget = self._task.budget
        reserve = (budget.left or 0) * (1 - _SEARCHING)
        return lambda: None if budget.left is None else max(budget.left - reserve, 1e-3)

    def _by_highs(self, relaxation: Relaxation, start: Start) -> Verdict:
        """To within 1% of the bound, and on to a proof if that was cheap or time is given."""
        task, seconds = self._task, self._deadline()
        task.say("HiGHS chooses the whole numbers")
        with task.timing("solve"):
            mixed = relaxation.mixed(start)
            milp = Milp(mixed, mixed.arguments["x0"])
            nodes = _ALL_NODES if seconds() else int(task.setup.effort * _NODES / len(milp.costs))
            limits = Limits(nodes, seconds, lambda: task.budget.interrupted)
            if (loose := milp.solve(limits, whole=False)).x is None:
                return Verdict([], "highs")
            if (found := milp.solve(limits._replace(gap=_NEAR_ENOUGH))).x is None:
                return Verdict([], "highs", loose.cost, None, found.complete)
            x, cost, bound = found.x, found.cost, max(found.bound, loose.cost)
            if found.complete and not is_proof(cost, bound) and (seconds() or found.work < _CHEAP):
                better = milp.solve(limits, start=mixed.schedule(x))
                if better.x is not None and better.cost <= cost:
                    x, cost = better.x, better.cost
                bound = max(bound, better.bound)
        choice = self._choice(relaxation, mixed, start, mixed.schedule(x), x, cost)
        return Verdict([choice], "highs", loose.cost, bound, is_proof(cost, bound))

    def _by_branching(self, relaxation: Relaxation, start: Start) -> Verdict:
        task, seconds, transcription = self._task, self._deadline(), start.transcription
        task.say("searching for whole numbers")
        before = task.seconds["solve"]
        with task.timing("solve"):
            mixed = relaxation.mixed(start)
            allowed = (
                math.inf
                if seconds()
                else max(task.setup.effort * _WORK / iteration_work(mixed.nlp), 500)
            )

            def stopped() -> bool:
                return task.budget.interrupted or (seconds() or 1) <= 1e-3

            search = Search(mixed, transcription.ipopt, Effort(allowed, stopped, seconds))
            search.run()
        unit, functions = start.scaling.cost, transcription.program.functions
        cost, spent = (
            search.best.cost / unit if search.best else math.inf,
            task.seconds["solve"] - before,
        )
        task.note_search(search.runs, search.iterations, transcription.mesh.elements, cost, spent)
        choices = [
            self._choice(relaxation, mixed, start, each.schedule, each.x, each.cost / unit)
            for each in search.pool[:_MOST_VERIFIED]
        ]
        convex = self._exact and functions.is_convex and not functions.moving
        convex &= not functions.smoothness.nonsmooth and math.isfinite(search.relaxed)
        bound = min([search.bound / unit, *(c.cost for c in choices)]) if convex else None
        relaxed = search.relaxed / unit if math.isfinite(search.relaxed) else None
        return Verdict(choices, "branching", relaxed, bound, search.complete)

    def _choice(
        self,
        relaxation: Relaxation,
        mixed: Mixed,
        start: Start,
        schedule: Indices,
        x: Array,
        cost: float,
    ) -> Choice:
        collocation, scaling = start.transcription.collocation, start.scaling
        owners = collocation.layout.owners
        x = (mixed.offsets + mixed.scales * x - scaling.offsets[owners]) / scaling.variables[owners]
        mesh, values, _ = collocation.unpack(x, start.values, scaling)
        functions, names = collocation.functions, self._flat.variables
        signals = {s.name: values[s] for s in functions.varying if not s.order and s.name in names}
        parameters = {s.name: values[s] for s in functions.free if s.name in names}
        guess = Trajectories(mesh.times, signals, parameters)
        return Choice(relaxation.courses(mixed, schedule), cost, guess)

    def _intervals(self, d: Decision) -> int:
        return (
            math.ceil(self._task.setup.options.elements / self._holds[d.symbol])
            if d.variable.varies
            else 1
        )

    def _count(self) -> int:
        return math.prod(len(d.values) ** self._intervals(d) for d in self._decisions)

    def _all_courses(self) -> Iterator[Courses]:
        decisions, elements = self._decisions, self._task.setup.options.elements
        for own in product(*(product(d.values, repeat=self._intervals(d)) for d in decisions)):
            pairs = zip(decisions, own, strict=True)
            yield {
                d.symbol: np.repeat(x, self._holds.get(d.symbol, 1))[:elements] * 1.0
                for d, x in pairs
            }

    def _enumerated(self) -> Verdict:
        choices, complete, guess = [], True, self._task.request.table
        for courses in self._all_courses():
            if self._task.budget.stopped:
                complete = False
                break
            result = self._solved(courses, guess, final=False)
            if result and result.status == "optimal":
                choices.append(
                    Choice(courses, result.objective, without_own_names(result.trajectories))
                )
            complete &= not result or result.status in ("optimal", "infeasible")
        return Verdict(
            sorted(choices, key=lambda each: each.cost), "enumeration", complete=complete
        )

    def _solved(self, courses: Courses, guess: Trajectories | None, final: bool) -> Result | None:
        """The problem as written, whose own events follow the chosen values."""
        task, flat, chosen = self._task, self._flat, {d.symbol for d in self._decisions}
        if has_free_horizon(flat):
            flat = self._without_rules
        else:
            courses = {s: x for s, x in courses.items() if s in chosen}
        fixed = with_chosen(flat, self._values, courses)
        hold = {
            s.name: count
            for s, count in self._holds.items()
            if s not in chosen and not flat.variables[s.name].rate_of
        }
        values = guessed_parameters(fixed, {}, task.request.table)
        task = task.about(task.setup._replace(hold=hold), task.request._replace(parameters=values))
        if switches := switches_of(fixed, values, self._recorded):
            try:
                return Switching(task, fixed, switches).solve(guess)
            except SolveError:  # the start values break the constraints, or it cannot be simulated
                return None
        solver = task.solver(fixed, guess, final)
        return task.solve(solver, "the whole numbers are fixed", final, recover=True)

    def _described(self, result: Result, choice: Choice, verdict: Verdict) -> Result:
        bound, best = verdict.bound, choice is verdict.choices[0]
        gap = None if bound is None else max(choice.cost - bound, 0) / (abs(choice.cost) or 1)
        integers = {
            "proven": best and verdict.complete and bound is not None,
            "exhausted": best and verdict.complete,
            "bound": bound,
            "gap": 0.0 if bound is not None and is_proof(choice.cost, bound) else gap,
            "method": verdict.method,
        }
        inputs = sum(d.variable.varies for d in self._decisions)
        return replace(
            result,
            integers=integers,
            relaxed_objective=verdict.relaxed,
            dae=result.dae | {"inputs": result.dae["inputs"] + inputs},
            held=OnDemand(lambda: self._schedule(result, choice.courses)),
        )

    def _schedule(self, result: Result, courses: Courses) -> dict[str, Any]:
        """A row wherever a decision or another held input may take a new value."""
        count, own = self._task.setup.options.elements, result.held
        if not self._holds:
            return {}
        begins = np.unique(np.concatenate([np.arange(0, count, k) for k in self._holds.values()]))
        times = result.time[0] + begins / count * np.ptp(result.time)
        columns: dict[str, Any] = {"time": times}
        for v in (v for v in self._flat.of_kind("input") if v.symbol in self._holds):
            if v.symbol in courses:
                columns[v.name] = courses[v.symbol][begins]
            else:
                rows = np.searchsorted(own["time"], times + np.ptp(result.time) / count / 2) - 1
                columns[v.name] = own[v.name][rows]
        if result.clock.origin and kind_of(result.clock.origin) != "no date":
            columns.setdefault("timestamp", result.clock.moments(times))
        return columns
