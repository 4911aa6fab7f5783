"""Turns a controller's design into one that runs without Python, or says why it cannot."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from modelc.backends.control.arguments import Changing, arguments_function, ranges_function
from modelc.backends.control.step import Blueprint, Step
from modelc.backends.exports.controllers.interface import Interface, Signal
from modelc.control.design import Design, events_in
from modelc.control.planning import Situation
from modelc.control.smooth import SmoothPlanner, Standing
from modelc.ir.build import symbol
from modelc.ir.calls.function_text import require_portable
from modelc.ir.diagnostics import Diagnostic, InputError, listing, note
from modelc.ir.evaluate import Values
from modelc.ir.expr import Expr, postorder
from modelc.ir.model import FINAL_TIME, START_TIME, Model, Variable
from modelc.ir.parameters import parameter_values, value_expression
from modelc.passes.control.starting import start_name
from modelc.passes.formulation.rates import before_name
from modelc.passes.formulation.standalone import parameters_behind
from modelc.passes.intervals.bounds import limits
from modelc.passes.modes.decisions import decisions_of
from modelc.passes.modes.switches import switches_of

_CANNOT = "the controller cannot be exported, since"


def exported(design: Design) -> tuple[Interface, Step, list[Diagnostic]]:
    written, data = design.written, design.forecast.data
    values = parameter_values(written)
    _require_exportable(written, values, list(data.recorded))
    situation = Situation(design.start_time, design.initial, {}, data)
    planner, own = _guarded(design, situation)
    tunable, remarks = _tunable(written, own, planner.holds_for)
    known = [*map(before_name, design.inputs), *map(start_name, design.states)]
    periods = own.entries.ends.shape[1]
    given = {s: s.name in design.forecast.stepwise for s in design.forecast.given}
    for s in (s for s in given if s not in own.collocation.functions.recorded):
        raise _refusal(written.variables[s.name], f"the model needs the derivative of {s.name}")
    changing = Changing(list(map(symbol, known)), tunable, given, periods)
    times = design.start_time + design.period * np.arange(periods + 1)
    forecast = np.array([data.recorded[s].at(times, True) for s in given]).reshape(-1, periods + 1)
    inputs = [written.variables[name] for name in design.inputs]
    blueprint = Blueprint(
        own.collocation,
        own.scaling,
        own.entries,
        arguments_function(own.collocation, own.scaling, own.values, changing, own.clock),
        ranges_function(written, values, changing, inputs),
        own.resting,
        own.memory,
        np.array([design.initial[name] for name in (*design.inputs, *design.states)]),
        np.array([values[s] for s in tunable]),
        forecast,
        design.iterations,
    )
    starts = {s.name: values[s] for s in tunable} | design.initial
    starts |= {s.name: row[0] for s, row in zip(given, forecast, strict=True)}

    def signals(names: Sequence[str]) -> list[Signal]:
        return [_signal(written.variables[name], starts[name], values) for name in names]

    interface = Interface(
        written.name,
        design.period,
        design.start_time,
        signals(design.states),
        signals(design.inputs),
        signals([s.name for s in tunable]),
        signals([s.name for s in given]),
        [Signal("", "", each.limit.text, 0, 0, math.inf) for each in own.soft],
        forecast,
    )
    return interface, Step(blueprint), [*design.remarks, *design.forecast.remarks, *remarks]


def _require_exportable(written: Model, values: Values, recorded: list[Expr]) -> None:
    for each in decisions_of(written, values, recorded):
        raise _refusal(each.variable, f"{each.variable.name} takes whole numbers")
    for expression, span in written.expressions():
        for node in (n for n in postorder([expression]) if n.op == "delay"):
            raise InputError.at(span, "unsupported", f"{_CANNOT} it has the delay {node}")
    for what, span in events_in(written):
        raise InputError.at(span, "unsupported", f"{_CANNOT} it has an event, {what}")
    if switches := switches_of(written, values, recorded):
        first = switches.surfaces[0]
        message = f"{_CANNOT} its equations jump where {first.text}"
        raise InputError.at(first.span, "unsupported", message)
    bindings = [v.binding for v in written.variables.values() if v.binding]
    require_portable([each for each, _ in written.expressions()] + bindings)


def _refusal(variable: Variable, reason: str) -> InputError:
    return InputError.at(variable.span, "unsupported", f"{_CANNOT} {reason}")


def _guarded(design: Design, situation: Situation) -> tuple[SmoothPlanner, Standing]:
    """With every bound in the NLP, since C cannot build another when one is violated."""
    while True:
        planner = design.planner(situation)
        assert isinstance(planner, SmoothPlanner)
        own = planner.standing(situation)
        if not design.soften(v.symbol for v in own.program.unguarded):
            return planner, own


def _tunable(
    written: Model, own: Standing, holds_for: Callable[[dict[str, float]], bool]
) -> tuple[list[Expr], list[Diagnostic]]:
    """Those whose values have not shaped the NLP."""
    functions, times = own.collocation.functions, {START_TIME, FINAL_TIME}
    shaping = [*own.frozen, *functions.timeline.parameters]
    shaping += (s for c in functions.roles.unmoved for s in c.residual.symbols)
    shaping += (s for e in functions.roles.redundant for s in e.residual.symbols)
    pinned = parameters_behind(functions.model, shaping) | parameters_behind(written, [FINAL_TIME])
    free = [
        v
        for v in written.of_kind("parameter")
        if not (v.final or v.solved_for or v.internal or v.symbol in times or v.type == "String")
        and not (v.follows or value_expression(v).symbols)
    ]
    if own.program.restatement.slacks:  # they are exact for one sign of their factor
        pinned |= {v.symbol for v in free if not holds_for({v.name: _opposite(v, own.values)})}
    fixed = [v for v in free if v.symbol in pinned or v.type != "Real"]
    message = f"the exported controller keeps the values of {listing(v.name for v in fixed)}"
    remarks = [note("fixed-parameters", f"{message}, which shape its problem")] * bool(fixed)
    return [v.symbol for v in free if v not in fixed], remarks


def _opposite(parameter: Variable, values: Values) -> float:
    low, high = limits(parameter, values)
    return float(np.clip(-values[parameter.symbol] or -1, low, high))


def _signal(v: Variable, start: float, values: Values) -> Signal:
    return Signal(v.name, v.unit, v.description, float(start), *limits(v, values))
