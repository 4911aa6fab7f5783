"""The when-clauses on decided inputs, as machines that step from one interval to the next.

They count starts, or time runs. A machine's `control` is the Booleans that the decisions alone set.
Its other variables are data, of which each control needs only a few to be remembered.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import networkx as nx

from modelc.ir import build
from modelc.ir.build import FALSE, ONE, TIME, TRUE, Substitution
from modelc.ir.calculus import STEPS, smooth_symbols
from modelc.ir.diagnostics import InputError, Span
from modelc.ir.evaluate import Values, evaluate
from modelc.ir.expr import Expr, postorder, timed_in
from modelc.ir.linearity import split_affine
from modelc.ir.model import Constraint, Model
from modelc.ir.parameters import default_start
from modelc.passes.events.assignments import Assignment
from modelc.passes.events.foresight import Foresight
from modelc.passes.events.operators import INITIAL
from modelc.passes.events.splitting import Events, has_events, known_choices, split_events
from modelc.passes.events.substituting import in_states_and_inputs
from modelc.passes.intervals.bounds import bound_constraints
from modelc.passes.modes.decisions import Decision, has_free_horizon, literal
from modelc.passes.simplification.parameters import mark_dependent_parameters

_MOST_CHOICES = 256

Control = tuple[Expr, ...] | None
"""None before the start."""


class Transition(NamedTuple):
    """Its expressions are in the data as they were before, in time, and in what is given."""

    control: Control
    data: Mapping[Expr, Expr]
    checks: Sequence[Expr]
    """Each is at most zero throughout the interval."""
    outputs: Sequence[Expr]
    """For a sum, its rise."""


class Rules(NamedTuple):
    decisions: Sequence[Decision]
    choices: Sequence[tuple[int, ...]]
    transitions: Mapping[Control, Sequence[Transition]]
    """One for each choice."""
    remembered: Mapping[Control, Sequence[Expr]]
    outputs: Sequence[Expr]
    """The variables that the rest of the problem may use."""
    sums: Collection[Expr]
    """The outputs that only ever have something added to them."""
    variables: Sequence[Expr]
    span: Span | None


def split_rules(
    flat: Model, values: Values, decisions: Sequence[Decision], recorded: Collection[Expr]
) -> tuple[Model, list[Rules]]:
    """The problem without them, in which their outputs are inputs."""
    if not has_events(flat):
        return flat, []
    finder = _Finder(flat, values, decisions, recorded)
    machines = [finder.machine(group) for group in finder.groups()]
    return (finder.without(machines), machines) if machines else (flat, [])


def _refusal(span: Span | None, what: str) -> InputError:
    message = (
        f"{what}; beside a whole-number decision, `solve` takes when-clauses that fire as a "
        "decided input changes, and that use time, parameters, recorded inputs and each other"
    )
    return InputError.at(span, "whole-numbers", message)


class _Finder:
    def __init__(
        self, flat: Model, values: Values, decisions: Sequence[Decision], recorded: Collection[Expr]
    ) -> None:
        self._flat, self._values = flat, values
        self._decisions = {d.symbol: d for d in decisions}
        model, events = split_events(flat, known_choices(flat, values), {})
        self._model, self._events = model, events
        foresight = Foresight(mark_dependent_parameters(model), events)
        self._given = {TIME, *recorded, *(foresight.parameters & foresight.known)}
        self._current = {before: s for s, before in events.previous.items()}
        self._expand = in_states_and_inputs(model)
        self._own = self._following(events)
        self._timed = not has_free_horizon(flat)
        self._constraints: dict[Constraint | Expr, list[Expr]] = {}
        """The residuals of the constraints and bounds that the machines decide alone."""
        written = flat.optimization.constraints if flat.optimization else ()
        lowered = model.optimization.constraints if model.optimization else ()
        for key, c in zip(written, lowered, strict=True):
            self._add_constraint(key, [c])
        for s in self._own:
            self._add_constraint(s, bound_constraints(model.variables[s.name]))

    def _following(self, events: Events) -> dict[Expr, Assignment]:
        """The assignments that a decision reaches, and which have or serve a memory."""
        graph = nx.DiGraph()
        for s, value, _ in events.assignments:
            graph.add_edges_from((self._current.get(x, x), s) for x in self._expand(value).symbols)
        reached = {x for d in self._decisions if d in graph for x in nx.descendants(graph, d)}
        for action in (a for a in events.actions if not reached.isdisjoint(a.condition.symbols)):
            raise _refusal(action.span, f"this {action.construct} follows a decision")
        own = [a for a in events.assignments if a.target in reached]
        remembering = [
            a.target for a in own if not self._current.keys().isdisjoint(a.value.symbols)
        ]
        needed = {x for s in remembering for x in (s, *nx.ancestors(graph, s))}
        return {
            a.target: a._replace(value=self._expand(a.value)) for a in own if a.target in needed
        }

    def _add_constraint(self, key: Constraint | Expr, own: Sequence[Constraint]) -> None:
        residuals = [c.residual for c in own] + [
            build.neg(c.residual) for c in own if c.relation == "="
        ]
        residuals = [self._inlined(each) for each in residuals]
        symbols = {s for each in residuals for s in each.symbols}
        others = symbols - self._own.keys() - self._given
        inputs = (s in self._decisions and self._decisions[s].variable.varies for s in others)
        steppable = not timed_in(residuals) and (self._timed or TIME not in symbols)
        if symbols & self._own.keys() and all(inputs) and steppable:
            self._constraints[key] = residuals

    def _inlined(self, expression: Expr) -> Expr:
        plain = {
            a.target: a.value
            for a in self._events.assignments
            if a.target not in self._own and self._current.keys().isdisjoint(a.value.symbols)
        }
        for _ in range(len(plain) + 1):
            if (found := self._expand(build.substitute(expression, plain))) is expression:
                break
            expression = found
        return expression

    def groups(self) -> list[list[Expr]]:
        graph = nx.Graph()
        uses = [(s, *a.value.symbols) for s, a in self._own.items()]
        uses += (tuple(s for r in own for s in r.symbols) for own in self._constraints.values())
        for symbols in uses:
            nx.add_path(
                graph,
                [self._current.get(s, s) for s in symbols if s not in (*self._given, INITIAL)],
            )
        order = [*self._decisions, *self._own]
        groups = ([s for s in order if s in each] for each in nx.connected_components(graph))
        return sorted(groups, key=lambda group: order.index(group[0]))

    def _require_steppable(self, each: Assignment) -> None:
        span, triggers = each.equation.span, self._model.variables[each.target.name].type != "Real"
        for s in (self._current.get(x, x) for x in each.value.symbols):
            decided = s in self._decisions and self._decisions[s].variable.varies
            if not (decided or s in self._own or s in self._given or s is INITIAL):
                name = "another event" if s.name.startswith("$") else s.label
                raise _refusal(span, f"this depends on both a decision and {name}")
        if TIME in each.value.symbols and not self._timed:
            raise _refusal(span, "this uses the time of a decision, under a free horizon")
        firing = {node for node in postorder([each.value]) if node in self._events.firings}
        for node in postorder([each.value]) if triggers and not firing else ():
            moving = (
                (s for arg in node.args for s in smooth_symbols(arg)) if node.op in STEPS else ()
            )
            if any(s is TIME or self._model.variables[s.name].continuous for s in moving):
                raise _refusal(span, f"{node} can change between two decisions")

    def machine(self, group: Sequence[Expr]) -> Rules:
        own = [self._own[s] for s in group if s in self._own]
        for each in own:
            self._require_steppable(each)
        decisions = [self._decisions[s] for s in group if s in self._decisions]
        choices = list(product(*(d.values for d in decisions)))
        if len(choices) > _MOST_CHOICES:
            raise _refusal(own[0].equation.span, f"this ties more than {_MOST_CHOICES} choices")
        stepper = _Stepper(self._model, self._events, own, decisions, self._values)
        steps = stepper.explored(choices)
        used = self._used_elsewhere()
        sums = [s for s in stepper.data if stepper.is_sum(s, steps)]
        checks = {
            key: residuals
            for key, residuals in self._constraints.items()
            if any(s in group for r in residuals for s in r.symbols)
        }
        for key in [k for k, rs in checks.items() if any(s in sums for r in rs for s in r.symbols)]:
            used.update(s for r in checks.pop(key) for s in r.symbols)
            del self._constraints[key]
        outputs = [a.target for a in own if a.target in used and not a.target.name.startswith("$")]
        residuals = [r for each in checks.values() for r in each]
        transitions = {
            control: [stepper.transition(control, step, residuals, outputs, sums) for step in each]
            for control, each in steps.items()
        }
        remembered = _live(transitions, [s for s in stepper.data if s not in sums])
        variables = [a.target for a in own]
        return Rules(
            decisions,
            choices,
            transitions,
            remembered,
            outputs,
            sums,
            variables,
            own[0].equation.span,
        )

    def _used_elsewhere(self) -> set[Expr]:
        """Under a free horizon all are, since only the machine can then give their courses."""
        if not self._timed:
            return set(self._own)
        rest = self._rest()
        return {s for e, _ in rest.expressions() for s in e.symbols}

    def _rest(self) -> Model:
        flat, problem = self._flat, self._flat.optimization
        assert problem is not None
        taken = {a.equation.source or a.equation for a in self._own.values()}
        constraints = tuple(c for c in problem.constraints if c not in self._constraints)
        return replace(
            flat,
            equations=tuple(e for e in flat.equations if (e.source or e) not in taken),
            initial_equations=tuple(
                e for e in flat.initial_equations if self._own.keys().isdisjoint(e.lhs.symbols)
            ),
            optimization=replace(problem, constraints=constraints),
            assertions=tuple(a for a in flat.assertions if not self._is_ours(a.condition)),
        )

    def _is_ours(self, condition: Expr) -> bool:
        return any(s in self._own or s in self._decisions for s in condition.symbols)

    def without(self, machines: Sequence[Rules]) -> Model:
        rest, outputs = self._rest(), {s for each in machines for s in each.outputs}
        variables = {
            name: replace(v, kind="input", discrete=False, fixed=None) if v.symbol in outputs else v
            for name, v in rest.variables.items()
            if v.symbol in outputs or v.symbol not in self._own
        }
        steady = {build.deferred("pre", s): s for s in (*outputs, *self._decisions)}
        return replace(rest, variables=variables).mapped(Substitution(steady))


_Step = dict[Expr, Expr]
"""The value of each of a machine's variables and decisions after an event."""


class _Stepper:
    """Carries out the iteration of an event with symbols for the data."""

    def __init__(
        self,
        model: Model,
        events: Events,
        own: Sequence[Assignment],
        decisions: Sequence[Decision],
        values: Values,
    ) -> None:
        self._events, self._own, self._decisions, self._values = events, own, decisions, values
        current = {before: s for s, before in events.previous.items()}
        logic = {a.target for a in own if model.variables[a.target.name].type == "Boolean"}
        known = {INITIAL, *(d.symbol for d in decisions)}
        while impure := {
            a.target
            for a in own
            if a.target in logic
            and not all(current.get(s, s) in logic | known for s in a.value.symbols)
        }:
            logic -= impure
        self.control = [d.symbol for d in decisions if d.symbol in events.previous]
        self.control += (a.target for a in own if a.target in logic)
        self.data = [a.target for a in own if a.target not in logic]
        self._rounds = 2 + sum(model.variables[s.name].type == "Boolean" for s in self.data)

    def explored(self, choices: Sequence[tuple[int, ...]]) -> dict[Control, list[_Step]]:
        found: dict[Control, list[_Step]] = {}
        waiting: list[Control] = [None]
        for control in waiting:
            found[control] = [self._step(control, choice) for choice in choices]
            reached = dict.fromkeys(self._control_of(step) for step in found[control])
            waiting += [each for each in reached if each not in waiting]
        return found

    def _control_of(self, step: _Step) -> Control:
        return tuple(step[s] for s in self.control)

    def _step(self, control: Control, choice: Sequence[int]) -> _Step:
        pairs = zip(self._decisions, choice, strict=True)
        chosen = {d.symbol: literal(d.variable, value) for d, value in pairs}
        if control is None:
            now = self._initial(chosen)
        else:
            now = dict(zip(self.control, control, strict=True)) | {s: s for s in self.data}
        previous = self._events.previous
        for count in range(len(self._own) + 2):
            known = {previous[s]: value for s, value in now.items() if s in previous}
            before, now = now, now | chosen
            for s, value, _ in self._own:
                now[s] = build.substitute(value, known | now | {INITIAL: FALSE})
            if count + 1 >= self._rounds and self._control_of(now) == self._control_of(before):
                break
        return now

    def _initial(self, chosen: _Step) -> _Step:
        """A decision with a fixed start has that value before its first interval."""
        fixed = (d.variable for d in self._decisions if d.variable.fixed)
        now = chosen | {
            v.symbol: literal(v, evaluate(default_start(v), self._values)) for v in fixed
        }
        previous, own = self._events.previous, {a.target for a in self._own}
        ours = own | {previous[s] for s in own if s in previous}
        now |= {previous[s]: now[s] for s in chosen if s in previous}
        now |= {s: start for s, start in self._events.starts.items() if s in ours}
        for s, value, _ in (a for a in self._events.initial if a.target in ours):
            now[s] = build.substitute(value, now | {INITIAL: TRUE})
        for s in (s for s in self.control if s in own):
            now[s] = build.boolean(bool(evaluate(now[s], self._values)))
        return {s: value for s, value in now.items() if s in own or s in chosen}

    def is_sum(self, s: Expr, steps: Mapping[Control, Sequence[_Step]]) -> bool:
        return all(
            (parts := split_affine(step[s], s))
            and parts[0] is ONE
            and not any(s in step[other].symbols for other in self.data if other is not s)
            for control, own in steps.items()
            for step in own
            if control is not None
        )

    def transition(
        self,
        control: Control,
        step: _Step,
        residuals: Sequence[Expr],
        outputs: Sequence[Expr],
        sums: Collection[Expr],
    ) -> Transition:
        checks = [build.substitute(r, step) for r in residuals]
        if control is not None:  # what has not changed was tested before
            steady = (
                r for r in residuals if all(s in self.data or s in self._values for s in r.symbols)
            )
            unchanged = {r for r in steady if build.substitute(r, step) is r}
            checks = [each for each in checks if each not in unchanged]
        rises = {s: build.substitute(step[s], {s: build.ZERO}) for s in sums}
        data = {s: step[s] for s in self.data}
        return Transition(
            self._control_of(step), data, checks, [(step | rises)[s] for s in outputs]
        )


def _live(
    transitions: Mapping[Control, Sequence[Transition]], data: Sequence[Expr]
) -> dict[Control, list[Expr]]:
    """For each control, the data that can still be read before they are set again."""
    found: dict[Control, list[Expr]] = {control: [] for control in transitions}
    while True:
        before = dict(found)
        for control, own in transitions.items():
            kept = (t.data[s] for t in own for s in found[t.control])
            read = set(postorder([*kept, *(e for t in own for e in (*t.checks, *t.outputs))]))
            found[control] = [s for s in data if s in read]
        if found == before:
            return found
