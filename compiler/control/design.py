"""Restates a problem for control: from any state, with held inputs and limits that can give way."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from modelc.backends.meshes.planning import POINTS, MeshOptions
from modelc.backends.verification.residuals import bounded
from modelc.control.forecast import Forecast
from modelc.control.modal import ModalPlanner
from modelc.control.operating import Operating
from modelc.control.planning import Situation
from modelc.control.smooth import SmoothPlanner
from modelc.data.input_forms import optimized_inputs
from modelc.ir.build import TIME, symbol
from modelc.ir.diagnostics import Diagnostic, InputError, Span, listing, warning
from modelc.ir.evaluate import evaluate
from modelc.ir.expr import Expr, postorder, timed_in
from modelc.ir.model import FINAL_TIME, START_TIME, Equation, Model, Variable
from modelc.ir.operators import EVENT_OPERATORS
from modelc.ir.parameters import parameter_values
from modelc.ir.printing import brief
from modelc.modes.solver import has_modes, with_values
from modelc.modes.task import as_exact_sheets
from modelc.options import finite_number, flat_name, matching_names, tunable_values, unknown_name
from modelc.passes.control.pasts import with_pasts
from modelc.passes.control.pruning import without_idle_events
from modelc.passes.control.softening import Soft, softened, with_moves
from modelc.passes.control.starting import from_states, start_name
from modelc.passes.intervals.bounds import limits
from modelc.passes.modes.decisions import has_free_horizon, literal
from modelc.solver import Setup, Solver
from modelc.solving.choices import Choices
from modelc.solving.sources import Sources, structure_for

_FEW_BOUNDS, _MOST_PARTS, _COARSE = 16, 8, 1e-2
_SEARCH = 0.1
"""Of the work that one solve spends on whole numbers."""


class Tuning(NamedTuple):
    """The arguments of `Problem.controller`."""

    period: float
    move_cost: Mapping[str, float] = {}
    move_limit: Mapping[str, float] = {}
    penalty: float = 1.0
    iterations: int | None = None
    elements: int | None = None
    ipopt: Mapping[str, Any] = {}


class Design:
    def __init__(self, written: Model, sources: Sources, choices: Choices, tuning: Tuning) -> None:
        self._given, written = written, without_idle_events(written)
        self.written, self._choices, self._tuning = written, choices, _checked(tuning)
        self.period, values = tuning.period, sources.default[0].parameters
        self.iterations = tuning.iterations
        if has_free_horizon(written):
            message = "a controller's horizon moves on with time, so its length cannot be free"
            raise InputError.at(written.variables[FINAL_TIME.name].span, "usage", message)
        self.start_time, length = values[START_TIME], values[FINAL_TIME] - values[START_TIME]
        self._periods = round(length / tuning.period)
        self.horizon, self.remarks = self._periods * tuning.period, list[Diagnostic]()
        if not self._periods or length < tuning.period * (1 - 1e-9):
            raise InputError.at(
                None, "usage", f"the period is longer than the horizon of {length:g}"
            )
        if not math.isclose(self.horizon, length, rel_tol=1e-6):
            message = f"the horizon becomes {self.horizon:g}, which is {self._periods} periods"
            self.remarks.append(warning("horizon", message))
        recorded = sources.default[0].data.recorded
        flat, pasts = with_pasts(written)
        self._operating = operating = Operating.of(_with_sources(written, flat)).given({}, recorded)
        point = operating.point
        self.states = list(operating.states)
        self.inputs = [v.name for v in optimized_inputs(written, recorded)]
        if not self.inputs:
            raise InputError.at(
                written.span, "usage", f"{written.name} has no input left to decide"
            )
        started = {s for e in written.initial_equations for s in e.residual.symbols}
        kept = {
            s for s in operating.events.previous if s not in started
        } & operating.events.starts.keys()
        self._discrete = [v.name for v in written.of_kind("unknown") if v.symbol in kept]
        self.initial = {
            name: sign * float(point[s]) for name, (s, sign) in operating.states.items()
        }
        self.initial |= {
            name: float(point[symbol(name)]) for name in (*self.inputs, *self._discrete)
        }
        self.forecast = Forecast(
            sources,
            {
                (each.signal, each.source): (
                    float(evaluate(each.lag, values)),
                    float(evaluate(operating.expression(each.source), point)),
                )
                for each in pasts
            },
        )
        self._model = self._restated(flat, values)
        states = {s for s, _ in operating.states.values()}
        own = [operating.meanings.get(v.name, (v.symbol,))[0] for v in self._bounded]
        self._softened = set(own) if len(set(own)) <= _FEW_BOUNDS else states
        self._parts = tuning.elements

    @property
    def _bounded(self) -> list[Variable]:
        return [v for v in bounded(self.written) if v.kind == "unknown" and v.continuous]

    def _restated(self, flat: Model, values: Mapping[Expr, float]) -> Model:
        tuning, problem = self._tuning, flat.optimization
        assert problem is not None
        for node in timed_in(problem.expressions()):
            if node.args[1].number is not None:
                message = (
                    f"a controller's horizon moves on, so count the time in {node} from startTime"
                )
                raise InputError.at(problem.span, "usage", message)
        real = [name for name in self.inputs if flat.variables[name].type == "Real"]
        costs, most = (
            {
                n: x
                for pattern, x in own.items()
                for n in matching_names(pattern, real, "Real input")
            }
            for own in (tuning.move_cost, tuning.move_limit)
        )
        flat = from_states(
            flat, {name: self.initial[name] for name in self.states}, self._operating.point
        )
        variables = dict(flat.variables)
        for v in (variables[name] for name in self.inputs):
            variables[v.name] = replace(v, start=literal(v, self.initial[v.name]), fixed=True)
        flat = with_moves(replace(flat, variables=variables), costs, most, tuning.period)
        return with_values(flat, {FINAL_TIME.name: self.start_time + self.horizon})

    def soften(self, symbols: Iterable[Expr]) -> bool:
        """Whether any of their bounds was still hard."""
        meanings = (self._operating.meanings.get(s.name, (s,))[0] for s in symbols)
        new = set(meanings) - self._softened
        self._softened |= new
        return bool(new)

    def planner(self, situation: Situation) -> SmoothPlanner | ModalPlanner:
        """With a mesh that is fine enough for the plan from this situation."""
        tuning = self._tuning
        times = {START_TIME.name: situation.time, FINAL_TIME.name: situation.time + self.horizon}
        starts = {start_name(name): situation.state[name] for name in self.states}
        hard = with_values(self._model, {**situation.parameters, **times, **starts})
        meanings = (
            (v.name, *self._operating.meanings.get(v.name, (v.symbol, 1.0))) for v in self._bounded
        )
        model, soft = softened(
            hard, {n: (s, sign) for n, s, sign in meanings if s in self._softened}
        )
        sources = Sources(
            structure_for(model),
            (),
            {},
            (),
            as_exact_sheets(situation.data.recorded),
            (),
            self.forecast.clock,
        )
        planner: SmoothPlanner | ModalPlanner
        if any(events_in(model)) or has_modes(model, sources):
            if tuning.iterations:
                message = "the real-time mode takes no events and no whole numbers"
                raise InputError.at(model.span, "usage", message)
            setup = self._setup(self._parts or 1, estimate=False)._replace(effort=_SEARCH)
            names = [*self.states, *self._discrete], self.inputs
            planner = ModalPlanner((hard, model), soft, names, setup, self.period, tuning.penalty)
        else:
            planner = self._fine_enough(partial(self._smooth, model, soft, sources))
        planner.warm_up(situation)
        return planner

    def _setup(self, parts: int, estimate: bool) -> Setup:
        options = MeshOptions.of(self._periods * parts, POINTS, None, estimate)
        hold = dict.fromkeys(self.inputs, parts)
        return Setup(self._choices, options, None, hold, self._tuning.ipopt)

    def _smooth(
        self, model: Model, soft: list[Soft], sources: Sources, parts: int
    ) -> SmoothPlanner:
        setup, tuning = self._setup(parts, estimate=self._parts is None), self._tuning
        hold = {**setup.hold, **{each.slack.name: parts for each in soft if each.slack.varies}}
        setup = setup._replace(options=replace(setup.options, sampled=True), hold=hold)
        solver = Solver(sources.with_input_forms(model, hold, setup.options.elements), setup, 0.0)
        names = self.states, self.inputs
        return SmoothPlanner(solver, soft, names, self._periods, tuning.iterations, tuning.penalty)

    def _fine_enough(self, build: Callable[[int], SmoothPlanner]) -> SmoothPlanner:
        """An error of the first plan asks for more elements only if they change its cost."""
        planner = build(parts := self._parts or 1)
        while (coarse := planner.nominal) and (coarse.mesh["error"] or 0) > _COARSE:
            if parts == _MOST_PARTS:
                self.remarks += (d for d in coarse.diagnostics if d.code == "mesh-error")
                break
            fine = (finer := build(2 * parts)).nominal
            if not fine or math.isclose(fine.objective, coarse.objective, rel_tol=_COARSE / 10):
                break
            planner, parts = finer, 2 * parts
        self._parts = parts
        return planner

    def sorted(
        self, given: Mapping[str, Any], doubts: list[str]
    ) -> tuple[dict[str, float], dict[str, Any]]:
        """The measured states and discrete variables, and the parameters that are among them."""
        variables, states = self._given.variables, self._operating.states
        measured: dict[str, float] = {}
        parameters, others, seen = {}, [], set()
        for name, value in given.items():
            own = name if name in variables else flat_name(name)
            if own in states or own in self._discrete:
                seen.add(own)
                measured |= {own: float(value)} if _is_number(name, value) else {}
            elif own in variables and variables[own].kind == "parameter":
                parameters[own] = value
            else:
                others.append((own, value))
        if missing := [name for name in states if name not in measured]:
            owners = {s: (name, sign) for name, (s, sign) in states.items()}
            for name, value in others:
                s, sign = self._operating.meanings.get(name, (TIME, 0.0))
                if s in owners and _is_number(name, value):
                    measured.setdefault(owners[s][0], sign * owners[s][1] * float(value))
            missing = [name for name in missing if name not in measured]
            unknown = (
                n for n, _ in others if n not in variables and n != "time" and n[:4] != "der("
            )
            for name in unknown if not seen.issuperset(missing) else ():
                raise unknown_name(name, "state", states)
        doubts += [f"{listing(missing)} is not measured, so the last plan stands in"] * bool(
            missing
        )
        return measured, parameters

    def tunable(self, parameters: Mapping[str, Any]) -> dict[str, float]:
        found = tunable_values(self.written, parameters)
        for name in found.keys() & {START_TIME.name, FINAL_TIME.name}:
            raise InputError.at(None, "not-tunable", f"{name} moves on by itself; `time` sets it")
        return found

    def input_bounds(self, parameters: Mapping[str, float]) -> dict[str, tuple[float, float]]:
        values = parameter_values(self.written, parameters)
        return {name: limits(self.written.variables[name], values) for name in self.inputs}


def _with_sources(written: Model, flat: Model) -> Model:
    """With the variable that `flat` has for the source of each delay."""
    added = {
        n: v
        for n, v in flat.variables.items()
        if n not in written.variables and v.kind == "unknown"
    }
    equations = (
        Equation(v.symbol, node.args[0], v.span)
        for v, node in zip(added.values(), _delays(written), strict=True)
    )
    return replace(
        written,
        variables={**written.variables, **added},
        equations=(*written.equations, *equations),
    )


def _delays(flat: Model) -> list[Expr]:
    return [node for node in postorder(e for e, _ in flat.expressions()) if node.op == "delay"]


def events_in(flat: Model) -> Iterator[tuple[str, Span | None]]:
    """What makes them, other than delays."""
    yield from ((action.construct, action.span) for action in flat.event_actions)
    seen = set[Expr]()
    for expression, span in flat.expressions():
        seen.update(nodes := postorder([expression], seen))
        yield from ((brief(n), span) for n in nodes if n.op in EVENT_OPERATORS and n.op != "delay")


def _is_number(name: str, value: Any) -> bool:
    if value is not None and not isinstance(value, Real | np.bool_):
        raise InputError.at(None, "usage", f"{name} needs a number, not {value!r:.60}")
    return value is not None and math.isfinite(value)


def _checked(tuning: Tuning) -> Tuning:
    numbers = {"period": tuning.period, "penalty": tuning.penalty, **tuning.move_limit}
    for name, value in numbers.items():
        if finite_number(name, value) <= 0:
            raise InputError.at(None, "usage", f"{name} needs a number above 0")
    for name, value in tuning.move_cost.items():
        if finite_number(name, value) < 0:
            raise InputError.at(None, "usage", f"the cost of a move of {name} cannot be negative")
    for name, count in (("iterations", tuning.iterations), ("elements", tuning.elements)):
        if count is not None and not (isinstance(count, int) and count > 0):
            raise InputError.at(None, "usage", f"`{name}` must be a positive whole number")
    return tuning
