"""Takes the events out of an optimization problem, by working them out beforehand."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from modelc.ir.build import TIME, const, relation
from modelc.ir.diagnostics import InputError, warning
from modelc.ir.evaluate import Values
from modelc.ir.expr import Expr, postorder
from modelc.ir.model import FINAL_TIME, START_TIME, Assertion, Model
from modelc.passes.events.foresight import Foresight
from modelc.passes.events.splitting import Events, known_choices, split_events
from modelc.passes.formulation.timetable import Course, Occasion, Timetable, decided_changes
from modelc.passes.index_reduction.differentiation import differentiate
from modelc.passes.index_reduction.dummy_derivatives import StateChooser
from modelc.passes.intervals.bounds import limits
from modelc.passes.simplification.parameters import mark_dependent_parameters
from modelc.passes.simplification.simplify import simplify

_LONGER = 10
"""Events are worked out for so many times the guess of a final time that has no upper bound."""


def without_events(flat: Model, values: Values) -> tuple[Model, list[Expr]]:
    """Also returns the parameters whose values have gone into the new model."""
    choices = known_choices(flat, values)
    restated, used = restated_events(*split_events(flat, choices, {}), {}, values)
    return restated, [*dict.fromkeys([*used, *choices])]


def restated_events(
    model: Model, events: Events, occasions: Mapping[Expr, Sequence[Occasion]], values: Values
) -> tuple[Model, list[Expr]]:
    """The same for a model that is split. `occasions` say when the tests on the solution hold."""
    from modelc.backends.simulation.course import course_of  # late: it imports CasADi

    marked = mark_dependent_parameters(model)
    foresight = Foresight(marked, events)
    tests = [change.test for change in decided_changes(events, foresight)]
    tests += [action.condition for action in events.actions]
    part, own, counters = foresight.part(t for t in tests if foresight.known.issuperset(t.symbols))
    if marked.variables[START_TIME.name].solved_for:
        message = "a problem with events needs a start time that is not free"
        raise InputError.at(marked.variables[START_TIME.name].span, "decided-event", message)
    start, stop, final = values[START_TIME], values[FINAL_TIME], marked.variables[FINAL_TIME.name]
    unbounded = False
    if final.solved_for:
        latest = limits(final, values)[1]
        unbounded = latest == math.inf
        stop = start + _LONGER * (stop - start) if unbounded else latest
    chooser = StateChooser(differentiate(simplify(part)))
    times, held, remarks = course_of(chooser, own, values, start, stop)
    course, model = Course(times, held), replace(model, diagnostics=(*model.diagnostics, *remarks))
    model = _without_momentary_assertions(model, events, own)
    restated = Timetable(model, events, foresight, course, counters, occasions).restated()
    used = [e for e, _ in (*own.expressions(), *part.expressions())]
    used += [*own.starts.values(), *(each.value for each in own.initial)]
    used += [e for sample in own.samples.values() for e in (sample.start, sample.interval)]
    used += [START_TIME, FINAL_TIME, *(delay.lag for delay in events.delays.values())]
    if unbounded and any(s in foresight.known for s in events.previous.values()):
        message = f"the events are known only up to time {stop:g}: give finalTime a max"
        covered = Assertion(relation("le", TIME, const(stop)), message, final.span)
        restated = replace(restated, assertions=(*restated.assertions, covered))
    return restated, [
        s for s in postorder(used) if s in foresight.parameters and s in foresight.known
    ]


def _without_momentary_assertions(model: Model, events: Events, foreseen: Events) -> Model:
    """Those in when-clauses. The foreseen ones have been tested, and no mesh can test the rest."""
    momentary = [a for a in model.assertions if events.is_momentary(a.condition)]
    message = "`solve` does not test an assertion on the solution in a when-clause: "
    untested = (
        warning("assertion", message + a.message, a.span)
        for a in momentary
        if a not in foreseen.assertions
    )
    return replace(
        model,
        assertions=tuple(a for a in model.assertions if a not in momentary),
        diagnostics=(*model.diagnostics, *untested),
    )
