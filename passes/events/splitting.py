"""Splits a model into continuous equations and the assignments that run at events.

In the continuous model, whatever changes only at events is an input.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import field, replace

from modelc.ir.build import FALSE, ONE, TIME, TRUE, ZERO, Substitution, boolean, const, symbol
from modelc.ir.calculus import smooth_symbols
from modelc.ir.diagnostics import InputError, SingularError, Span
from modelc.ir.evaluate import Values
from modelc.ir.expr import Expr, postorder
from modelc.ir.frozen import frozen
from modelc.ir.model import Assertion, Equation, EventAction, Model, StateSelect, Variable
from modelc.ir.operators import EVENT_OPERATORS, VALUELESS
from modelc.passes.events.assignments import Assignment, Matcher, is_stepwise, solvable_for
from modelc.passes.events.operators import (
    INITIAL,
    Delay,
    Lowering,
    Sample,
    with_signs_as_relations,
)
from modelc.passes.simplification.parameters import known_parameters, mark_dependent_parameters
from modelc.passes.simplification.solvable import refuse_valueless


@frozen
class Events:
    """The discrete part of a model, in the symbols that it had before any was removed."""

    starts: Mapping[Expr, Expr] = field(default_factory=dict)
    """Every symbol that is held between events, with its start value."""
    assignments: tuple[Assignment, ...] = ()
    initial: tuple[Assignment, ...] = ()
    """What takes the place of `assignments` during initialization."""
    previous: Mapping[Expr, Expr] = field(default_factory=dict)
    """For each variable, the symbol of its `pre`."""
    firings: frozenset[Expr] = frozenset()
    samples: Mapping[Expr, Sample] = field(default_factory=dict)
    delays: Mapping[Expr, Delay] = field(default_factory=dict)
    profiles: Mapping[Expr, tuple[Expr, ...]] = field(default_factory=dict)
    """For each delay whose `lag` is the travel through a pipe: its first points, then values."""
    actions: tuple[EventAction, ...] = ()
    assertions: tuple[Assertion, ...] = ()
    """Those that can be computed, and hold after the start."""
    doubtful: tuple[Equation, ...] = ()
    """They hold between events only if their continuous variables keep still."""

    @property
    def open(self) -> dict[Expr, Expr]:
        """The variables that keep at the start a `pre` that no discrete equation determines."""
        determined = {each.target for each in self.initial}
        kept = (a for a in self.initial if a.value is self.previous.get(a.target))
        return {a.target: a.value for a in kept if a.value not in determined}

    def is_momentary(self, condition: Expr) -> bool:
        """Whether it stands in a when-clause."""
        return not self.firings.isdisjoint(postorder([condition]))

    def expressions(self) -> Iterator[tuple[Expr, Span | None]]:
        """All that is computed at events, the assertions aside."""
        yield from ((each.value, each.equation.span) for each in self.assignments)
        for action in self.actions:
            yield from ((each, action.span) for each in (action.condition, *action.arguments))
        for s, delay in self.delays.items():
            own = delay.source, delay.lag, *self.profiles.get(s, ())
            yield from ((each, delay.span) for each in own)


def has_events(model: Model) -> bool:
    roots = [e for e, _ in model.expressions()] + [each.condition for each in model.assertions]
    return (
        bool(model.event_actions)
        or any(v.discrete for v in model.of_kind("unknown"))
        or any(node.op in EVENT_OPERATORS for node in postorder(roots))
    )


def known_values(model: Model, values: Values, which: list[Expr]) -> dict[Expr, Expr]:
    finite = (s for s in which if abs(values[s]) < float("inf"))
    return {
        s: (boolean if model.variables[s.name].type == "Boolean" else const)(values[s])
        for s in finite
    }


def known_choices(model: Model, values: Values) -> dict[Expr, Expr]:
    """The parameters that are not Real, which decide the shape of the events."""
    marked = mark_dependent_parameters(model)
    known = known_parameters(marked, values)
    return known_values(
        model, values, [s for s in known if marked.variables[s.name].type != "Real"]
    )


def split_events(
    model: Model, known: Mapping[Expr, Expr], sources: Mapping[Expr, Span]
) -> tuple[Model, Events]:
    """The `known` parameters are written in, and the `sources` of events are marked.

    Without event operators, Boolean and Integer variables stay in the continuous model.
    """
    lower = Lowering(model, known, sources)
    lowered = replace(
        model,
        equations=tuple(map(lower.equation, model.equations)),
        initial_equations=tuple(map(lower.equation, model.initial_equations)),
        assertions=tuple(
            a._replace(condition=lower(a.condition, a.span)) for a in model.assertions
        ),
        event_actions=tuple(_lowered_action(each, lower) for each in model.event_actions),
        optimization=model.optimization
        and model.optimization.mapped(lambda e: lower(e, model.span)),
    )
    discrete = [v for v in model.of_kind("unknown") if not v.continuous]
    if not (lower.added or model.event_actions or any(v.discrete for v in discrete)):
        return _with_assertions(lowered, Events())
    return _with_assertions(*_with_rates_named(*_split(model, lowered, lower, discrete)))


def _lowered_action(action: EventAction, lower: Lowering) -> EventAction:
    in_when = any(node.op == "anyEdge" for node in postorder([action.condition]))
    if not action.arguments:
        message = f"this text only marks a {action.construct}: use the model that it came from"
        raise InputError.at(action.span, "unsupported", message)
    if action.construct == "reinit" and not in_when and action.condition is not FALSE:
        raise InputError.at(action.span, "reinit", "reinit is allowed only in a when-clause")
    return action.mapped(lambda each: lower(each, action.span))


def _split(
    written: Model, model: Model, lower: Lowering, discrete: list[Variable]
) -> tuple[Model, Events]:
    continuous = {v.name for v in model.variables.values() if v.continuous}
    continuous.update(s.name for s in lower.delays)
    unknowns = dict.fromkeys(
        [*(v.symbol for v in discrete), *(e.lhs for e in lower.triggers.values())]
    )
    matcher, rest, doubtful = Matcher(list(unknowns)), [], []
    for trigger in lower.triggers.values():
        _refuse_equality(trigger, model)
        matcher.add(trigger, [trigger.lhs])
    with_when: set[Expr] = set()
    for node in postorder(e.rhs for e in written.equations if e.lhs in unknowns):
        if node.op == "when" or not with_when.isdisjoint(node.args):
            with_when.add(node)
    for source, equation in zip(written.equations, model.equations, strict=True):
        set_in_when = source.lhs in unknowns and source.rhs in with_when
        if not (set_in_when and matcher.add(equation, [equation.lhs])):
            rest.append(equation)
    touching = [e for e in rest if any(s in unknowns for s in e.residual.symbols)]
    taken = {
        e
        for e in touching
        if is_stepwise(e, continuous) and matcher.add(e, solvable_for(e, unknowns))
    }
    for equation in (e for e in touching if e not in taken) if matcher.unmatched else ():
        if matcher.add(equation, (equation.lhs, equation.rhs)):
            taken.add(equation)
            doubtful.append(equation)
    for s in matcher.unmatched:
        v = model.variables[s.name]
        message = (
            f"the discrete variable {v.name} needs an equation of the form {v.name} = expression"
        )
        raise SingularError.at(v.span, "underdetermined", message)

    assignments, fold = _with_constants_folded(matcher.assignments(), model)
    model = replace(model, equations=tuple(e for e in rest if e not in taken)).mapped(fold)
    initial, conditions = _initial_assignments(model, assignments, lower, continuous)
    actions = tuple(
        a for each in model.event_actions if (a := each.mapped(fold)).condition is not FALSE
    )
    variables = {**model.variables, **lower.added}
    variables |= {v.name: replace(v, kind="input") for v in discrete}
    for action in (each for each in actions if each.construct == "reinit"):
        state = action.arguments[0]
        if state.op != "symbol" or state.order or not written.variables[state.name].continuous:
            raise InputError.at(action.span, "reinit", f"reinit takes a state, not {state}")
        variables[state.name] = replace(variables[state.name], state_select=StateSelect.always)
    held = [*discrete, *lower.added.values()]
    starts = {v.symbol: _start(v) for v in held if v.type != "String"}
    starts |= {p: _start(variables[s.name]) for s, p in lower.previous.items() if not s.order}
    events = Events(
        starts,
        tuple(each for each in assignments if each.target in starts),
        tuple(each for each in initial if each.target in starts),
        lower.previous,
        frozenset(lower.firings),
        lower.samples,
        {s: d._replace(source=fold(d.source), lag=fold(d.lag)) for s, d in lower.delays.items()},
        lower.profiles,
        actions,
        doubtful=tuple(doubtful),
    )
    refuse_valueless(events.expressions())
    refuse_valueless((each.value, each.equation.span) for each in events.initial)
    _refuse_strings([*events.expressions(), *model.expressions()], variables)
    assertions = tuple(a._replace(condition=fold(a.condition)) for a in model.assertions)
    return replace(
        model,
        variables=variables,
        initial_equations=conditions,
        assertions=assertions,
        event_actions=(),
    ), events


def _refuse_equality(trigger: Equation, model: Model) -> None:
    """No step of an integrator would end exactly where it holds."""
    tests = [trigger.rhs]
    for test in tests:
        tests += test.args if test.op in ("and", "or", "not") else ()
        moving = (s for side in test.args for s in smooth_symbols(side))
        if test.op == "eq" and any(s is TIME or model.orders.get(s.name) for s in moving):
            message = f"{test} holds only for an instant, so raises no event: write >= or <="
            raise InputError.at(trigger.span, "unsupported", message)


def _start(variable: Variable) -> Expr:
    return variable.start or (ONE if variable.enumeration else ZERO)


def _refuse_strings(
    used: list[tuple[Expr, Span | None]], variables: Mapping[str, Variable]
) -> None:
    strings = {v.symbol for v in variables.values() if v.type == "String" and v.varies}
    for expression, span in used if strings else ():
        for s in (s for s in expression.symbols if s in strings):
            message = f"computing with the String variable {s.name} is not supported"
            raise InputError.at(span, "unsupported", message)


def _with_constants_folded(
    assignments: list[Assignment], model: Model
) -> tuple[list[Assignment], Callable[[Expr], Expr]]:
    """A discrete variable that never changes may decide the structure of the rest."""
    fold, found = Substitution({}), []
    signs: dict[Expr, Expr] = {}
    for each in assignments:
        found.append(each._replace(value=with_signs_as_relations(fold(each.value), signs)))
        value = found[-1].value
        if each.target.name in model.variables and not value.args and not value.symbols:
            fold.define(each.target, value)
    return found, fold


def _initial_assignments(
    model: Model, assignments: list[Assignment], lower: Lowering, continuous: set[str]
) -> tuple[list[Assignment], tuple[Equation, ...]]:
    """With the initial equations that are left for the continuous variables.

    Those on discrete variables determine values of `pre`. A fixed start is such a value.
    """
    at_start = Substitution({INITIAL: TRUE})
    variables = model.variables
    unfixed = [
        before
        for s, before in lower.previous.items()
        if s.name in variables and (s.name in continuous or not variables[s.name].fixed)
    ]
    unknowns = dict.fromkeys([*(each.target for each in assignments), *unfixed])
    matcher = Matcher(list(unknowns))
    for target, value, equation in assignments:
        own = equation.rewritten(target, at_start(value))
        matcher.add(own, [target, *solvable_for(own, unknowns)])

    def is_open(s: Expr) -> bool:
        v = variables.get(s.name) if s.op == "symbol" else None
        return bool(v and (v.solved_for or (model.orders.get(v.name) and (s.order or not v.fixed))))

    conditions = [e.mapped(at_start) for e in model.initial_equations]
    taken = set()
    for e in sorted(conditions, key=lambda e: not is_stepwise(e, continuous)):
        sides = solvable_for(e, unknowns) if is_stepwise(e, continuous) else [e.lhs, e.rhs]
        if not is_open(e.lhs) and matcher.add(e, sides):
            taken.add(e)
    open_values = set(matcher.unmatched)
    for s, before in lower.previous.items():
        if s.name in continuous and before in open_values:
            matcher.add(Equation(before, s, variables[s.name].span), [before])
    return matcher.assignments(), tuple(e for e in conditions if e not in taken)


def _with_rates_named(model: Model, events: Events) -> tuple[Model, Events]:
    """A derivative that only events use is given a variable, so that the passes provide it."""
    used = [e for e, _ in events.expressions()] + [each.value for each in events.initial]
    rates = [s for s in postorder([*used, *events.previous]) if s.op == "symbol" and s.order]
    if not rates:
        return model, events
    names = {s: f"$rate({s.label})" for s in rates}
    rename = Substitution({s: symbol(name) for s, name in names.items()})
    added = [
        Variable(names[s], "unknown", model.variables[s.name].span, internal=True) for s in rates
    ]
    naming = (Equation(v.symbol, s, v.span) for v, s in zip(added, rates, strict=True))
    model = replace(
        model,
        variables={**model.variables, **{v.name: v for v in added}},
        equations=(*model.equations, *naming),
    )
    return model, replace(
        events,
        assignments=tuple(a._replace(value=rename(a.value)) for a in events.assignments),
        initial=tuple(a._replace(value=rename(a.value)) for a in events.initial),
        previous={rename(s): before for s, before in events.previous.items()},
        delays={
            s: d._replace(source=rename(d.source), lag=rename(d.lag))
            for s, d in events.delays.items()
        },
        actions=tuple(action.mapped(rename) for action in events.actions),
    )


def _with_assertions(model: Model, events: Events) -> tuple[Model, Events]:
    strings = {v.symbol for v in model.variables.values() if v.type == "String"}
    lacking: set[Expr] = set()
    for node in postorder(each.condition for each in model.assertions):
        if (
            node.op in VALUELESS
            or node.op == "string"
            or node in strings
            or not lacking.isdisjoint(node.args)
        ):
            lacking.add(node)
    live = [each for each in model.assertions if each.condition is not TRUE]
    watched = tuple(a for a in live if not a.initial and a.condition not in lacking)
    return replace(model, assertions=tuple(live)), replace(events, assertions=watched)
