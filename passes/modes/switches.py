"""Finds the switches that the solution decides, and the discrete variables that follow them."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from dataclasses import field, replace
from functools import cached_property

from modelc.ir.build import FALSE, TIME, Substitution, boolean, const
from modelc.ir.calculus import smooth_symbols
from modelc.ir.diagnostics import InputError, Span
from modelc.ir.evaluate import Values
from modelc.ir.expr import Expr, postorder, timed_in
from modelc.ir.frozen import frozen
from modelc.ir.model import Model
from modelc.passes.events.assignments import Assignment
from modelc.passes.events.foresight import Foresight
from modelc.passes.events.operators import INITIAL, with_signs_as_relations
from modelc.passes.events.splitting import Events, has_events, known_choices, split_events
from modelc.passes.events.substituting import in_states_and_inputs, solved_in_turn
from modelc.passes.formulation.rounding import ORDERINGS
from modelc.passes.formulation.timetable import decided_changes
from modelc.passes.modes.constrained_branches import Invariant, with_branches_differentiated
from modelc.passes.modes.surfaces import JumpTest, Surface, surfaces_of
from modelc.passes.simplification.parameters import mark_dependent_parameters

Sides = tuple[int | None, ...]
"""For each surface 1 above it, -1 below, 0 while sliding on it, or None where it is idle."""


@frozen
class Switches:
    model: Model
    """The continuous equations, with the discrete variables that have no memory written in."""
    events: Events
    surfaces: Sequence[Surface]
    direct: int
    """So many of them, the first, make an equation jump by themselves. A state can slide there."""
    scheduled: Sequence[Assignment]
    """Of the Boolean and Integer variables that remember a switch."""
    tests: Sequence[Expr]
    """The conditions under which a switch reinitializes a state or sets a discrete Real."""
    invariants: Sequence[Invariant]
    timely: bool
    """Whether time alone can change what is remembered, which no constraint of a phase sees."""
    _reduced: dict[tuple[Sides, tuple[float, ...]], Sides] = field(default_factory=dict)

    @property
    def memoryless(self) -> bool:
        return not self.scheduled

    @cached_property
    def gaps(self) -> list[Expr]:
        """In states and inputs, as far as equations give the other variables in turn."""
        expand = in_states_and_inputs(self.model)
        return [expand(surface.gap) for surface in self.surfaces]

    def constants(self, held: Sequence[float], before: Sequence[float]) -> dict[Expr, Expr]:
        """For the scheduled variables and their `pre`."""
        found = {}
        for (s, _, _), now, earlier in zip(self.scheduled, held, before, strict=True):
            literal = boolean if self.model.variables[s.name].type == "Boolean" else const
            found[s] = literal(now)  # type: ignore[arg-type]
            if s in self.events.previous:
                found[self.events.previous[s]] = literal(earlier)  # type: ignore[arg-type]
        return found

    def truths(self, sides: Sides) -> dict[Expr, Expr]:
        pairs = zip(self.surfaces, sides, strict=True)
        return {n: v for each, side in pairs if side for n, v in each.truths(side > 0).items()}

    def reduced(self, sides: Sides, held: tuple[float, ...]) -> Sides:
        """With None for the surfaces whose crossing would change nothing in this mode."""
        if (key := (sides, held)) not in self._reduced:
            known = self.constants(held, held) | {INITIAL: FALSE}
            for k in (k for k, side in enumerate(key[0]) if side):
                trial = (*sides[:k], None, *sides[k + 1 :])
                rewrite = Substitution(known | self.truths(trial))
                left = set(postorder(map(rewrite, self._outcomes)))
                idle = (each for each, s in zip(self.surfaces, trial, strict=True) if s is None)
                if not any(rewrite(node) in left for each in idle for node in each.relations):
                    sides = trial
            self._reduced[key] = sides
        return self._reduced[key]

    @cached_property
    def _outcomes(self) -> list[Expr]:
        relations = [node for each in self.surfaces for node in each.relations]
        roots = [e for e, _ in self.model.expressions()]
        touched = _containing(relations, roots)
        return [*(e for e in roots if e in touched), *(each.value for each in self.scheduled)]


def may_switch(flat: Model) -> bool:
    """A quick test, which spares a smooth problem the search."""
    fixed = {TIME, *(v.symbol for v in flat.of_kind("parameter"))}
    return (
        any(not fixed.issuperset(node.symbols) for node in flat.event_sources)
        or any(node.op == "sign" for node in postorder(e for e, _ in flat.expressions()))
        or has_events(flat)
    )


def switches_of(flat: Model, values: Values, recorded: Collection[Expr]) -> Switches | None:
    """None if every switch is one in time, or leaves the equations continuous."""
    if not may_switch(flat):
        return None
    marked = {
        name: replace(v, discrete=True) if v.kind == "unknown" and v.type != "Real" else v
        for name, v in flat.variables.items()
    }
    model, events = split_events(
        replace(flat, variables=marked), known_choices(flat, values), sources={}
    )
    foresight = Foresight(mark_dependent_parameters(model), events)
    formulas, remembering = _by_memory(events, foresight)
    signs: dict[Expr, Expr] = {}
    quiet = _quiet_relations(flat, model, events)
    model = model.mapped(lambda e: with_signs_as_relations(formulas(e), signs))
    scheduled = _scheduled(model, events, foresight, remembering)
    direct = _jumping_surfaces(model, events, values, {*foresight.known, *recorded}, quiet)
    whole = {v.symbol for v in model.variables.values() if v.varies and v.type != "Real"}
    whole |= {before for s, before in events.previous.items() if s in whole}
    watched = [
        (node, each.equation.span)
        for each in scheduled
        for node in postorder([each.value])
        if _is_watched(node, whole, foresight, each.equation.span)
    ]
    first = [(node, surface.span) for surface in direct for node in surface.relations]
    if not (surfaces := surfaces_of([*first, *watched])):
        return None
    held = {each.target for each in scheduled}
    tests = (change.test for change in decided_changes(events, foresight))
    model, invariants = with_branches_differentiated(model, [*held, *(n for n, _ in first)])
    timed = (foresight.known - foresight.parameters - {TIME, INITIAL}) & events.starts.keys()
    return Switches(
        model,
        events,
        surfaces,
        len(direct),
        scheduled,
        [*dict.fromkeys(test for test in tests if not held.isdisjoint(test.symbols))],
        invariants,
        any(
            s in timed or s in recorded or (node.op in ORDERINGS and s is TIME)
            for node in postorder((a.value for a in scheduled), {n for n, _ in watched})
            for s in (node.symbols if node.op in ("symbol", *ORDERINGS) else ())
        ),
    )


def _containing(nodes: Iterable[Expr], roots: Iterable[Expr]) -> set[Expr]:
    found = set(nodes)
    for node in postorder(roots):
        if not found.isdisjoint(node.args):
            found.add(node)
    return found


def _by_memory(events: Events, foresight: Foresight) -> tuple[Substitution, list[Assignment]]:
    """Writes in the variables that are plain formulas, and lists the others in those terms."""
    formulas, remembering = Substitution({}), []
    momentary = {*events.previous.values(), *events.samples, INITIAL}
    later = {each.target for each in events.assignments}
    for target, value, equation in events.assignments:
        if target not in foresight.known:
            plain = momentary.isdisjoint(value.symbols) and later.isdisjoint(value.symbols)
            if plain and target not in events.previous:
                formulas.define(target, formulas(value))
            else:
                remembering.append(Assignment(target, value, equation))
        later.discard(target)
    return formulas, [each._replace(value=formulas(each.value)) for each in remembering]


def _scheduled(
    model: Model, events: Events, foresight: Foresight, remembering: Sequence[Assignment]
) -> list[Assignment]:
    """Those that a comparison of unknowns decides, and all that are tied to them."""
    whole = {a.target: a for a in remembering if model.variables[a.target.name].type != "Real"}
    current = {before: s for s, before in events.previous.items()}
    neighbours: dict[Expr, list[Expr]] = {s: [] for s in whole}
    for s, each in whole.items():
        for used in (u for x in each.value.symbols if (u := current.get(x, x)) in whole):
            neighbours[s].append(used)
            neighbours[used].append(s)
    fixed = {*foresight.parameters, *foresight.known, *foresight.formulas, *whole}
    found = [
        s
        for s, each in whole.items()
        if any(current.get(x, x) not in fixed for x in each.value.symbols)
    ]
    for s in found:
        found += [other for other in dict.fromkeys(neighbours[s]) if other not in found]
    return [each for s, each in whole.items() if s in found]


def _is_watched(node: Expr, whole: set[Expr], foresight: Foresight, span: Span | None) -> bool:
    if node.op not in (*ORDERINGS, "floor", "ceil"):
        return False
    moving = [
        s
        for arg in node.args
        for s in smooth_symbols(arg)
        if s not in foresight.known and s not in whole
    ]
    if moving and node.op not in ORDERINGS:
        message = (
            f"`solve` cannot follow a discrete variable through the steps of {node}; "
            "write a comparison for each step that matters"
        )
        raise InputError.at(span, "decided-event", message)
    return bool(moving)


def _quiet_relations(flat: Model, model: Model, events: Events) -> set[Expr]:
    """Those of the continuous equations that stand in `noEvent`, `smooth` or a function."""
    written = postorder(e for e, _ in flat.expressions())
    quiet = {n for n in written if n.op in ORDERINGS and n not in flat.event_sources}
    return quiet.difference(postorder(each.value for each in events.assignments))


def _jumping_surfaces(
    model: Model, events: Events, values: Values, given: set[Expr], quiet: set[Expr]
) -> list[Surface]:
    given |= {v.symbol for v in model.of_kind("parameter")} | {TIME}
    given |= {s for s in events.starts if model.variables[s.name].type != "Real"}
    orders = model.orders
    given |= {
        s for s, _, _ in solved_in_turn(model.equations, given, lambda s: not orders.get(s.name, 1))
    }
    windows = model.optimization.constraints if model.optimization else ()
    seen = {c.window for c in windows if c.window}
    candidates, roots = [], list(model.expressions())
    for expression, span in roots:
        seen.update(nodes := postorder([expression], seen))
        candidates += [
            (node, span)
            for node in nodes
            if node.op in ORDERINGS and node not in quiet and not timed_in([node])
            if any(s not in given for side in node.args for s in smooth_symbols(side))
        ]
    jumps, found = JumpTest(model, values), []
    for surface in surfaces_of(candidates):
        symbols = set(surface.gap.symbols)
        near = [e for e, _ in roots if symbols.issubset(e.symbols)]
        touched = _containing(surface.relations, near)
        if jumps(surface, [e for e in near if e in touched]):
            found.append(surface)
    return found
