"""Restates a problem for one schedule of modes, in which only time switches.

Each phase begins at a free time, and its surface's gap is zero there. Guards keep the solution on
the side of each surface that the phase assumes, so the restated equations are the written ones.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

from modelc.ir import build
from modelc.ir.build import FALSE, ONE, TIME, TRUE, ZERO, Substitution, boolean, const, div, if_
from modelc.ir.expr import Expr
from modelc.ir.model import FINAL_TIME, START_TIME, Constraint, Equation, Model, Variable
from modelc.passes.events.splitting import Events
from modelc.passes.formulation.timetable import Occasion
from modelc.passes.modes.blending import Blender, between
from modelc.passes.modes.schedule import Phase, Schedule
from modelc.passes.modes.switches import Switches

MARGIN = 2e-7
"""Of a gap's size. It leaves a guard an interior where the gap is zero at the end of its phase."""
LEEWAY = build.symbol("$leeway")
"""A parameter that widens the guards, to show where the solution would like to go."""
_DRIFT = 1e-6


class Phased(NamedTuple):
    model: Model
    events: Events
    """Those that are left for the timetable."""
    occasions: Mapping[Expr, Sequence[Occasion]]


def start_name(phase: int) -> str:
    return f"$switchTime[{phase}]"


def gap_name(surface: int) -> str:
    return f"$gap[{surface + 1}]"


def phased(switches: Switches, schedule: Schedule, sizes: Sequence[float]) -> Phased:
    """The `sizes` are those of the surfaces' gaps."""
    return _Phasing(switches, schedule, sizes).result()


class _Phasing:
    def __init__(self, switches: Switches, schedule: Schedule, sizes: Sequence[float]) -> None:
        self._switches, self._schedule, self._sizes = switches, schedule, sizes
        self._phases = schedule.phases
        self._added = [Variable(LEEWAY.name, "parameter", binding=ZERO)]
        self._starts = [const(self._phases[0].start)]
        self._starts += (self._start(k, phase) for k, phase in enumerate(self._phases) if k)
        self._shares = {
            k: self._share(k)
            for k in range(switches.direct)
            if any(phase.sides[k] == 0 for phase in self._phases)
        }
        self._blend = Blender(switches.surfaces[: switches.direct], self._mix)
        scheduled = {each.target for each in switches.scheduled}
        previous = switches.events.previous
        self._dropped = scheduled | {previous[s] for s in scheduled if s in previous}
        courses = {
            each.target: self._chain(
                [switches.constants(p.held, p.held)[each.target] for p in self._phases]
            )
            for each in switches.scheduled
        }
        self._courses = courses | {previous[s]: e for s, e in courses.items() if s in previous}
        self._held = Substitution(self._courses)

    def _start(self, k: int, phase: Phase) -> Expr:
        if phase.timing == "time":
            return const(phase.start)
        if phase.timing == "share":
            share = const((phase.start - self._phases[0].start) / self._schedule.horizon)
            return between(share, FINAL_TIME, START_TIME)
        span = None if phase.crossing is None else self._switches.surfaces[phase.crossing].span
        guess = const(phase.start)
        self._added.append(
            Variable(
                start_name(k), "parameter", span, free=True, initial_guess=guess, internal=True
            )
        )
        return self._added[-1].symbol

    def _share(self, k: int) -> Expr:
        span, half = self._switches.surfaces[k].span, const(0.5)
        share = Variable(f"$share[{k + 1}]", "input", span, min=ZERO, max=ONE, initial_guess=half)
        self._added.append(share)
        return share.symbol

    def _chain(self, values: Sequence[Expr]) -> Expr:
        """Each value in its phase."""
        found = values[-1]
        for k in reversed(range(1, len(values))):
            if values[k - 1] is not values[k]:
                found = if_(build.relation("lt", TIME, self._starts[k]), values[k - 1], found)
        return found

    def _while(self, surface: int, *sides: int | None) -> Expr:
        return self._chain([boolean(phase.sides[surface] in sides) for phase in self._phases])

    def _mix(self, k: int, above: Expr, below: Expr) -> Expr:
        plain = if_(self._while(k, -1), below, above)
        if k not in self._shares:
            return plain
        return if_(self._while(k, 0), between(self._shares[k], above, below), plain)

    def _rewrite(self, expression: Expr) -> Expr:
        return self._held(self._blend(expression))

    def result(self) -> Phased:
        switches, events = self._switches, self._switches.events
        model = switches.model.mapped(self._rewrite)
        variables = {
            n: v
            for n, v in model.variables.items()
            if not (v.internal and v.symbol in self._dropped)
        }
        equations = list(model.equations)
        for s, _, equation in switches.scheduled:
            if s.name in variables:
                variables[s.name] = replace(
                    variables[s.name], kind="unknown", discrete=False, fixed=None
                )
                equations.append(equation.rewritten(s, self._courses[s]))
        for k, (gap, _, span) in enumerate(switches.surfaces):
            self._added.append(Variable(gap_name(k), "unknown", span))
            equations.append(Equation(self._added[-1].symbol, self._rewrite(gap), span))
        problem = model.optimization
        assert problem is not None
        constraints = (*problem.constraints, *self._ends(), *self._guards(), *self._invariants())
        model = replace(
            model,
            variables=variables | {v.name: v for v in self._added},
            equations=tuple(equations),
            optimization=replace(problem, constraints=constraints),
            assertions=tuple(
                a
                if events.is_momentary(a.condition)
                else a._replace(condition=self._held(a.condition))
                for a in model.assertions
            ),
        )
        return Phased(model, self._other_events(), self._occasions())

    def _ends(self) -> Iterator[Constraint]:
        times = [START_TIME, *self._starts[1:], FINAL_TIME]
        for k, phase in enumerate(self._phases):
            if any(own.name.startswith("$") for own in (*times[k].symbols, *times[k + 1].symbols)):
                yield Constraint(times[k], "<=", times[k + 1], self._switches.model.span)
            if k and phase.crossing is not None:
                gap = build.at(self._gap(phase.crossing), times[k])
                written = self._as_written(phase.crossing, "=")
                yield Constraint(gap, "=", ZERO, written.span, written)

    def _gap(self, k: int) -> Expr:
        return div(self._rewrite(self._switches.surfaces[k].gap), const(self._sizes[k]))

    def _guards(self) -> Iterator[Constraint]:
        for k, surface in enumerate(self._switches.surfaces):
            margin = build.add(const(MARGIN), if_(self._while(k, 0), ZERO, LEEWAY))
            for side, gap in ((1, self._gap(k)), (-1, build.neg(self._gap(k)))):
                guard = Constraint(gap, ">=", build.neg(margin), surface.span)
                if (window := self._while(k, side, 0)) is not FALSE:
                    (own,) = [guard] if window is TRUE else guard.during(window)
                    yield replace(own, source=self._as_written(k, ">=" if side > 0 else "<="))

    def _as_written(self, k: int, relation: Literal["<=", ">=", "="]) -> Constraint:
        """For messages."""
        surface = self._switches.surfaces[k]
        node = next(iter(surface.relations))
        if node.op in ("gt", "ge") or relation == "=":
            return Constraint(node.args[0], relation, node.args[1], surface.span)
        return Constraint(
            node.args[0], "<=" if relation == ">=" else ">=", node.args[1], surface.span
        )

    def _invariants(self) -> Iterator[Constraint]:
        """What a differentiated branch keeps constant must be zero at the end of its phase."""
        switches, ends = self._switches, [START_TIME, *self._starts[1:], FINAL_TIME]
        for k, phase in enumerate(self._phases):
            known = Substitution(
                switches.constants(phase.held, phase.held) | switches.truths(phase.sides)
            )
            for guard, residual, span in switches.invariants:
                if known(guard) is TRUE:
                    value = build.at(residual, ends[k + 1])
                    yield Constraint(value, "<=", const(_DRIFT), span)
                    yield Constraint(value, ">=", const(-_DRIFT), span)

    def _other_events(self) -> Events:
        events, dropped = self._switches.events, self._dropped
        shown = dict(self._courses)
        for k, surface in enumerate(self._switches.surfaces):
            mostly = build.relation("gt", self._shares.get(k, ONE), const(0.5))
            for node, value in surface.relations.items():
                sides = {1: boolean(value), -1: boolean(not value), None: node}
                sides[0] = mostly if value else build.not_(mostly)
                shown[node] = self._chain([sides[phase.sides[k]] for phase in self._phases])
        show = Substitution(shown)
        assignments = (
            each
            if not events.firings.isdisjoint(each.value.args[:1])
            else each._replace(value=show(each.value))
            for each in events.assignments
        )
        first = self._switches.constants(self._phases[0].held, self._phases[0].held)
        return replace(
            events,
            starts={s: e for s, e in events.starts.items() if s not in dropped},
            assignments=tuple(each for each in assignments if each.target not in dropped),
            initial=tuple(
                each._replace(value=build.substitute(each.value, first))
                for each in events.initial
                if each.target not in dropped
            ),
            previous={s: before for s, before in events.previous.items() if s not in dropped},
            delays={
                s: d._replace(source=self._rewrite(d.source)) for s, d in events.delays.items()
            },
        )

    def _occasions(self) -> dict[Expr, list[Occasion]]:
        found: dict[Expr, list[Occasion]] = {test: [] for test in self._switches.tests}
        for k, phase in enumerate(self._phases):
            known = self._switches.constants(phase.held, self._phases[max(k - 1, 0)].held)
            for test in phase.fired:
                found[self._switches.tests[test]].append(Occasion(self._starts[k], known))
        return found
