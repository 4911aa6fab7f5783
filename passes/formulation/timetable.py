"""Restates an optimization problem without events, given the course of those that are known.

A discrete variable that time decides becomes a table. Where a state is reinitialized, or a
discrete variable samples the solution, the size of each jump is a free parameter, which a
constraint on the values just before it determines.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from modelc.ir import build, interpolation
from modelc.ir.build import FALSE, TIME, ZERO, Substitution, add, at, const, if_, relation, sub
from modelc.ir.diagnostics import InputError, Span
from modelc.ir.evaluate import Array
from modelc.ir.expr import Expr, postorder
from modelc.ir.linearity import split_affine
from modelc.ir.model import (
    FINAL_TIME,
    START_TIME,
    Constraint,
    Delayed,
    Equation,
    Model,
    StateSelect,
    Variable,
)
from modelc.ir.parameters import default_start
from modelc.passes.events.foresight import Foresight
from modelc.passes.events.operators import INITIAL, TERMINAL
from modelc.passes.events.splitting import Events
from modelc.passes.events.substituting import in_states_and_inputs

MOST_JUMPS = 300
WITH_PAST = ".later"
"""Ends the name of a delayed signal whose past the fixed starts of inputs have given."""


class Course(NamedTuple):
    """The held values from each of the times on. The first are those of the initialization."""

    times: Array
    values: Mapping[Expr, Array]

    def changes(self, s: Expr) -> list[float]:
        return list(self.times[1:][np.diff(self.values[s]) != 0])

    def value(self, s: Expr, time: float, after: bool) -> Expr:
        row = int(self.times.searchsorted(time, "right" if after else "left")) - 1
        return const(self.values[s][max(row, 0)])


class Change(NamedTuple):
    """`variable` takes the `value` whenever the `test` is true."""

    variable: Expr
    test: Expr
    value: Expr
    span: Span | None


class Occasion(NamedTuple):
    """A time at which a test holds, with the values of discrete variables that are known then."""

    time: Expr
    known: Mapping[Expr, Expr] = {}


def steps_in_time(name: str, times: Array, values: Array) -> Expr:
    """Each value from its time on."""
    if len(times) == 1:
        return const(values[0])
    knots = np.append(times[1], times[1:])  # the first value holds up to the first change
    table = interpolation.curve(name, knots, values, interpolation.CONSTANT, False)
    return build.by_pieces(replace(table, corners=False), TIME)  # no user could smooth it


def decided_changes(events: Events, foresight: Foresight) -> list[Change]:
    """Every reinit, and the when-equations of variables that depend on the solution."""
    found = [
        Change(a.arguments[0], a.condition, a.arguments[1], a.span)
        for a in events.actions
        if a.construct == "reinit"
    ]
    for target, value, equation in events.assignments:
        if target not in foresight.known and value.op == "if" and value.args[0] in events.firings:
            earlier = FALSE
            while value.op == "if" and value.args[0] in events.firings:
                test, new, value = value.args
                found.append(
                    Change(target, build.and_(build.not_(earlier), test), new, equation.span)
                )
                earlier = build.or_(earlier, test)
            if value is not events.previous.get(target):
                raise _refusal(foresight, target, target.name, equation.span)
    return found


def _refusal(foresight: Foresight, expression: Expr, what: str, span: Span | None) -> InputError:
    cause = foresight.cause(expression)
    name = "the solution" if cause is None or cause.name[0] == "$" else cause.label
    message = (
        f"{what} depends on {name}, which one NLP cannot follow; let it happen at a free time, "
        "as in `when time >= t1`, with a constraint such as h(t1) = 0 that says when"
    )
    return InputError.at(span, "decided-event", message)


class Timetable:
    def __init__(
        self,
        model: Model,
        events: Events,
        foresight: Foresight,
        course: Course,
        counters: Mapping[Expr, Expr],
        occasions: Mapping[Expr, Sequence[Occasion]],
    ) -> None:
        self._model, self._events, self._foresight = model, events, foresight
        self._course, self._counters, self._placed = course, counters, occasions
        self._inside = {each.time for own in occasions.values() for each in own}
        self._variables = dict(model.variables)
        self._jumps: dict[Expr, list[tuple[Expr, Expr]]] = {}
        """For each variable, the time and the size of each of its jumps."""
        self._bases: dict[Expr, Expr] = {}
        self._conditions: list[Constraint] = []
        """They determine the free parameters that stand for values at the start."""
        self._instant = in_states_and_inputs(model)
        self._current = {before: s for s, before in events.previous.items()}

    def restated(self) -> Model:
        model, events = self._model, self._events
        for action in (a for a in events.actions if a.construct == "terminate"):
            if self._times(action.condition, "this terminate", action.span):
                message = "`solve` keeps to its horizon: make finalTime free in place of terminate"
                raise InputError.at(action.span, "decided-event", message)
        changes = decided_changes(events, self._foresight)
        occasions = [
            (c._replace(value=build.substitute(c.value, dict(known))), t, self._jump(c, t))
            for c in changes
            for t, known in self._occasions(c)
        ]
        self._bases |= {
            c.variable: self._first_value(c) for c in changes if c.variable in events.starts
        }
        equations, replacements = self._held_variables()
        states = [s for s in self._jumps if s not in events.starts]
        equations += [e for s in states for e in self._continuous_part(s, replacements)]
        constraints = tuple(
            Constraint(
                add(self._side(c.variable, t, False), size), "=", self._at_event(c, t), c.span
            )
            for c, t, size in occasions
        )
        delays = self._delays(replacements)
        rewrite = Substitution(replacements)
        problem = model.optimization
        assert problem is not None
        constraints = (*problem.constraints, *constraints, *self._conditions)
        problem = replace(problem, constraints=constraints, delays=delays)
        firsts = self._bases | {s: const(v[0]) for s, v in self._course.values.items()}
        for change in (
            c for c in changes if c.variable in events.starts and self._at_start(c.test)
        ):
            firsts[change.variable] = self._side(
                change.variable, const(self._course.times[0]), True
            )
        first = Substitution(firsts)
        restated = replace(
            model,
            variables=self._variables,
            equations=(*model.equations, *equations),
            initial_equations=tuple(e.mapped(first) for e in model.initial_equations),
            optimization=problem,
            assertions=tuple(a._replace(condition=rewrite(a.condition)) for a in model.assertions),
            event_sources={},
        )
        return restated.mapped(rewrite)

    def _at_start(self, test: Expr) -> bool:
        """Whether it fires during the initialization."""
        if test in self._placed:
            return any(each.time.number == self._course.times[0] for each in self._placed[test])
        return test in self._counters and bool(self._course.values[self._counters[test]][0])

    def _occasions(self, change: Change) -> Sequence[Occasion]:
        if change.test in self._placed:
            return self._placed[change.test]
        return [Occasion(t) for t in self._times(change.test, "this event", change.span)]

    def _times(self, test: Expr, what: str, span: Span | None) -> list[Expr]:
        if test in self._counters:
            start = self._course.times[: self._at_start(test)]
            times = (*start, *self._course.changes(self._counters[test]))
            return [const(time) for time in dict.fromkeys(times)]
        if test.op == "and" and self._is_free_elsewhen(*test.args):
            test = test.args[1]
        triggers = {a.target: a.value for a in self._events.assignments if a.target in test.symbols}
        if test in self._events.firings and len(triggers) == 1 and test.op == "and":
            condition = self._foresight.expand(next(iter(triggers.values())))
            if condition.op in ("gt", "ge", "lt", "le"):
                gap = sub(*condition.args[:: 1 if condition.op[0] == "g" else -1])
                parts = split_affine(gap, TIME)
                if (
                    parts
                    and (parts[0].number or 0) > 0
                    and self._foresight.parameters.issuperset(parts[1].symbols)
                ):
                    return [build.div(build.neg(parts[1]), parts[0])]
        raise _refusal(self._foresight, test, what, span)

    def _is_free_elsewhen(self, idle: Expr, firing: Expr) -> bool:
        """At a time of its own that is free, a branch need not give way to the earlier ones."""
        firings, terms = self._events.firings, [idle]
        for term in terms:
            if term not in firings:
                if term.op not in ("and", "or", "not"):
                    return False
                terms += term.args
        return (
            firing in firings
            and firing not in terms
            and not self._foresight.known.issuperset(firing.symbols)
        )

    def _jump(self, change: Change, time: Expr) -> Expr:
        variable = self._model.variables[change.variable.name]
        own = self._jumps.setdefault(change.variable, [])
        if variable.type != "Real" and change.value.number is None:
            raise _refusal(
                self._foresight, change.value, f"the {variable.type} {variable.name}", change.span
            )
        if len(own) == MOST_JUMPS:
            message = (
                f"{variable.name} jumps more than {MOST_JUMPS} times; for an input that is held, "
                "use --hold"
            )
            raise InputError.at(change.span, "limit", message)
        if any(time is other for other, _ in own):
            raise InputError.at(
                change.span, "reinit", f"{variable.name} is set twice at time {time}"
            )
        name = f"$jump({variable.name})[{len(own) + 1}]"
        self._variables[name] = Variable(
            name,
            "parameter",
            change.span,
            free=True,
            nominal=variable.nominal,
            internal=time in self._inside,
        )
        own.append((time, build.symbol(name)))
        return build.symbol(name)

    def _first_value(self, change: Change) -> Expr:
        before = self._events.previous[change.variable]
        given = (each.value for each in self._events.initial if each.target is before)
        value = next(given, self._events.starts[before])
        if value is change.variable:  # an initial equation gives the variable itself a value
            value = next(each.value for each in self._events.initial if each.target is value)
        value = self._instant(value)
        if any(s in self._events.starts and s not in self._course.values for s in value.symbols):
            raise _refusal(
                self._foresight, value, f"the first value of {change.variable.name}", change.span
            )
        return self._as_at_start(value, f"$first({change.variable.name})", change.span)

    def _as_at_start(self, value: Expr, name: str, span: Span | None) -> Expr:
        """An expression in parameters for the value at the start time."""
        value = build.substitute(value, {TIME: START_TIME})
        if self._foresight.parameters.issuperset(value.symbols):
            return value
        if name not in self._variables:
            self._variables[name] = Variable(name, "parameter", span, free=True, internal=True)
            self._conditions.append(
                Constraint(build.symbol(name), "=", at(value, START_TIME), span)
            )
        return build.symbol(name)

    def _timed(self, s: Expr, time: Expr) -> Expr:
        """An event may fall after the end. Its jump then matters to nothing, and may be any."""
        certain = self._foresight.known.issuperset([FINAL_TIME, *time.symbols])
        return at(
            s, time if certain or time in self._inside else build.call("min", time, FINAL_TIME)
        )

    def _steps(self, s: Expr, time: Expr, after: bool) -> Expr:
        test = "ge" if after else "gt"
        return build.total(
            if_(relation(test, time, t), size, ZERO) for t, size in self._jumps.get(s, ())
        )

    def _side(self, s: Expr, time: Expr, after: bool) -> Expr:
        base = self._bases[s]
        return add(
            base if s in self._events.starts else self._timed(base, time),
            self._steps(s, time, after),
        )

    def _at_event(self, change: Change, time: Expr) -> Expr:
        """The new value, in terms of timed values. Those are taken just before the event."""
        value, found = self._instant(change.value), {TIME: time}
        for written in (
            s for s in value.symbols if s is not TIME and s not in self._foresight.parameters
        ):
            s, after = self._current.get(written, written), written not in self._current
            held, variable = s in self._events.starts, self._model.variables[s.name]
            if s in self._course.values and time.number is not None:
                found[written] = self._course.value(s, time.number, after)
            elif s in self._bases:
                found[written] = self._side(s, time, after and held)
            elif s in self._course.values:
                found[written] = build.substitute(self._table(s), {TIME: time})
            elif held and s not in self._events.delays:
                raise _refusal(self._foresight, s, f"{s.name}, which this event uses,", change.span)
            elif after and variable.kind != "input" and not self._is_continuous(s):
                message = (
                    f"{s.label} may itself change at this event: write pre({s.label}) for its "
                    "value before"
                )
                raise InputError.at(change.span, "decided-event", message)
            else:
                found[written] = self._timed(s, time)
        return build.substitute(value, found)

    def _is_continuous(self, s: Expr) -> bool:
        """A state, or another name for one."""
        pairs = [(e.lhs, e.rhs) for e in self._model.equations if e.lhs.op == e.rhs.op == "symbol"]
        names = [s]
        for name in names:
            names += [
                b for pair in pairs for a, b in (pair, pair[::-1]) if a is name and b not in names
            ]
        return any(self._model.orders.get(name.name) and not name.order for name in names)

    def _table(self, s: Expr) -> Expr:
        course = self._course
        times = [course.times[0], *(t for t in course.changes(s) if t > course.times[0])]
        values = np.array([course.value(s, time, True).number for time in times], float)
        return steps_in_time(s.name, np.array(times), values)

    def _held_variables(self) -> tuple[list[Equation], dict[Expr, Expr]]:
        """An equation for each of the user's, and a replacement for each of the others."""
        events, equations = self._events, []
        formulas = {each.target: each for each in events.assignments}
        replacements = {s: build.deferred("sample") for s in events.samples}
        replacements |= {INITIAL: build.deferred("initial"), TERMINAL: build.deferred("terminal")}
        for s in (s for s in events.starts if s not in events.delays):
            v = self._variables.pop(s.name)
            if v.internal:
                if self._current.get(s) in self._bases.keys() & events.starts.keys():
                    replacements[s] = self._current[s]  # between events, pre(s) is s
                elif s in self._current and self._current[s] not in self._foresight.known:
                    replacements[s] = build.deferred("pre", self._current[s])
                elif s not in replacements:
                    replacements[s] = (
                        self._table(s) if s in self._course.values else build.deferred("when")
                    )
                continue
            _, value, equation = formulas[s]
            if s in self._course.values:
                value = self._table(s)
            elif s in self._bases:
                value = add(self._bases[s], self._steps(s, TIME, True))
            elif any(each in self._current or each in events.samples for each in value.symbols):
                raise _refusal(self._foresight, s, f"the discrete variable {s.name}", equation.span)
            if v.type == "Boolean" and (s in self._course.values or s in self._bases):
                value = relation("gt", value, const(0.5))
            self._variables[s.name] = replace(v, kind="unknown", discrete=False, fixed=None)
            equations.append(equation.rewritten(s, value))
        order = {name: k for k, name in enumerate(self._model.variables)}
        self._variables = dict(
            sorted(self._variables.items(), key=lambda item: order.get(item[0], len(order)))
        )
        return equations, replacements

    def _continuous_part(self, s: Expr, replacements: dict[Expr, Expr]) -> list[Equation]:
        """The state without its jumps is what is integrated."""
        v = self._variables[s.name]
        if not self._model.orders[s.name]:
            raise InputError.at(
                v.span, "reinit", f"reinit takes a state, but der({s.name}) is not used"
            )
        base = replace(
            v,
            name=f"$continuous({s.name})",
            min=None,
            max=None,
            internal=True,
            state_select=StateSelect.prefer,
        )
        rate = Variable(f"der({s.name})", "unknown", v.span)
        self._variables |= {base.name: base, rate.name: rate}
        self._variables[s.name] = replace(v, fixed=None, state_select=StateSelect.default)
        self._bases[s] = base.symbol
        replacements |= {build.symbol(s.name, k): build.symbol(base.name, k) for k in (1, 2)}
        return [
            Equation(s, add(base.symbol, self._steps(s, TIME, True)), v.span),
            Equation(rate.symbol, build.symbol(base.name, 1), v.span),
        ]

    def _delays(self, replacements: dict[Expr, Expr]) -> tuple[Delayed, ...]:
        found = []
        for s, (source, lag, _, span) in self._events.delays.items():
            if not all(
                each in self._foresight.known and each in self._foresight.parameters
                for each in lag.symbols
            ):
                message = (
                    "`solve` takes only a delay whose time is constant, and not free; "
                    "approximate it by first-order lags"
                )
                raise InputError.at(span, "decided-event", message)
            formula = self._foresight.expand(source)
            if any(
                node.op == "symbol" and node.name.startswith("$rate")
                for node in postorder([source])
            ):
                raise InputError.at(
                    span, "unsupported", "`solve` cannot delay a derivative: give it a variable"
                )
            if self._foresight.parameters.issuperset(set(formula.symbols) - {TIME}):
                then = build.call("max", sub(TIME, lag), START_TIME)
                replacements[s] = build.substitute(formula, {TIME: then})
                del self._variables[s.name]
            else:
                found.append(Delayed(self._with_past(s, replacements), source, lag, span))
        return tuple(found)

    def _with_past(self, signal: Expr, replacements: dict[Expr, Expr]) -> Expr:
        """Before the start, an input has its fixed start value. Returns the signal after that."""
        source, lag, _, span = self._events.delays[signal]
        formula, variables = self._instant(source), self._model.variables
        inputs = (variables[s.name] for s in formula.symbols if s is not TIME)
        starts = {
            v.symbol: default_start(v)
            for v in inputs
            if v.continuous and v.fixed and v.kind == "input"
        }
        if not starts:
            return signal
        own = replace(self._variables.pop(signal.name), name=f"{signal.name}{WITH_PAST}")
        self._variables[own.name] = own
        past = self._as_at_start(build.substitute(formula, starts), f"$past({signal.name})", span)
        replacements[signal] = if_(relation("lt", TIME, add(START_TIME, lag)), past, own.symbol)
        return own.symbol
