"""Warns where the index or the differential states of a nonsingular model change with its state.

Every warning rests on two possible states that were compared.
"""

import random
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from modelc.ir.diagnostics import Diagnostic, Span, listing, warning
from modelc.passes.conditional.states import describe, state_text
from modelc.passes.conditional.system import System
from modelc.passes.graph.conditional.guarded import common_edges, has_perfect_matching
from modelc.passes.graph.conditional.logic import ALWAYS, State
from modelc.passes.graph.conditional.sat import StateFinder
from modelc.passes.graph.conditional.state_search import search
from modelc.passes.graph.matching.dulmage_mendelsohn import transpose
from modelc.passes.graph.matching.maximum import Pattern
from modelc.passes.graph.matching.offsets import leading_pattern, offsets

_MOST_PROBES, _FEWEST_PROBES, _ROWS_PROBED = 64, 4, 50_000
_MOST_BISECTIONS = 24


@dataclass(frozen=True)
class _Mode:
    """Pryce's analysis of one state."""

    state: State
    signature: list[dict[int, int]]
    c: list[int]
    d: list[int]

    @property
    def index(self) -> int:
        return max(self.c) + (0 in self.d)

    @property
    def freedom(self) -> int:
        return sum(self.d) - sum(self.c)

    @property
    def differentiated(self) -> set[int]:
        return {column for row in self.signature for column, order in row.items() if order}


def structure_changes(system: System, deadline: float) -> Iterator[Diagnostic]:
    """At most one warning about the index and one about the states. Raises TimeoutError."""
    edges = [edge for row in system.edges for edge in row]
    if any(order for _, order, _ in edges) and any(guard != ALWAYS for _, _, guard in edges):
        yield from _Comparison(system, deadline).warnings()


def _match_same_columns(a: Pattern, b: Pattern, columns: int) -> bool:
    """Whether the rows of `a` and the rows of `b` can be matched to one set of columns."""
    # A column that a row of `a` takes must pass the choice on to a row of `b`.
    users = transpose(b, columns)
    passed_on = [[k, *(columns + row for row in users[k])] for k in range(columns)]
    return has_perfect_matching([*a, *passed_on], columns + len(b))


class _Comparison:
    def __init__(self, system: System, deadline: float) -> None:
        self.system, self.deadline = system, deadline
        # What holds only while initial() does belongs to the initial system.
        running = system.conditions.running()
        self.logic = system.conditions.constrain().copy()
        self.logic.facts.append([running])
        self.last_variable = len(self.logic.inputs) - 1
        self.finder = StateFinder(self.logic.copy(), deadline)
        state = self.finder.find()
        assert state, "the facts about conditions never contradict each other"
        self.first = self._mode(state)

    def _mode(self, state: State) -> _Mode:
        signature = self.system.signature(state)
        return _Mode(state, signature, *offsets(signature, len(signature)))

    def warnings(self) -> Iterator[Diagnostic]:
        first = self.first
        others = [mode for mode in (self._other_derivatives(), self._other_offsets()) if mode]
        if other := next((mode for mode in others if mode.index != first.index), None):
            a, b = sorted(self._closest(other, lambda m: m.index), key=lambda m: m.index)
            when, span = self._step(a, b)
            message = f"the structural index changes from {a.index} to {b.index} where {when}"
            yield warning("index-changes", message, span)
        for other in others:
            if change := self._change_of_states(other):
                yield change
                break

    def _change_of_states(self, other: _Mode) -> Diagnostic | None:
        names, first = self.system.names, self.first
        if other.differentiated != first.differentiated:
            a, b = self._closest(other, lambda m: m.differentiated)
            if a.differentiated <= b.differentiated:
                a, b = b, a
            lost = listing(names[k] for k in sorted(a.differentiated - b.differentiated))
            what = f"no derivative of {lost} is left"
        elif other.freedom != first.freedom:
            b, a = sorted(self._closest(other, lambda m: m.freedom), key=lambda m: m.freedom)
            what = f"their number falls from {a.freedom} to {b.freedom}"
        elif not self._shares_states(other):
            a, b = self._closest(other, self._shares_states)
            what = "other variables are constrained"
        else:
            return None
        when, span = self._step(a, b)
        return warning("states-change", f"the set of states changes: {what} where {when}", span)

    def _other_derivatives(self) -> _Mode | None:
        """A state in which other variables occur differentiated."""
        guards: dict[int, list[int]] = {}
        for row in self.system.edges:
            for column, order, guard in row:
                if order:
                    guards.setdefault(column, []).append(guard)
        logic, now = self.finder.logic, self.first.differentiated
        changed = [logic.any(each) * (-1 if k in now else 1) for k, each in guards.items()]
        state = self.finder.find_any([literal for literal in changed if literal != -ALWAYS])
        return self._mode(state) if state else None

    def _other_offsets(self) -> _Mode | None:
        """A state with another index, or which needs other equations differentiated."""
        served = first = self.first
        while state := self._not_served_by(served):
            other = self._mode(state)
            joined = self._joined(served.signature, other)
            if joined is None or other.index != first.index:
                return other
            served = joined
        # These offsets serve every state, but some may do with smaller ones, or leave other
        # variables free. That depends only on the rows that are differentiated.
        differentiated = [row for row, c in zip(self.system.edges, served.c, strict=True) if c]
        guards = sorted({abs(guard) for row in differentiated for _, _, guard in row} - {ALWAYS})
        logic = self.logic.copy()
        finder, probe, found = StateFinder(logic, self.deadline), first, None
        for _ in range(min(_MOST_PROBES, max(_FEWEST_PROBES, _ROWS_PROBED // len(first.c)))):
            logic.facts.append([-ALWAYS, *(-g if g in probe.state else g for g in guards)])
            if not guards or not (state := finder.find_any([ALWAYS])):
                break
            probe = self._mode(state)
            if probe.index != first.index:
                return probe
            if found is None and not self._shares_states(probe):
                found = probe
        return found

    def _shares_states(self, other: _Mode) -> bool:
        """Whether one choice of dummy derivatives suits both the first state and the other."""
        joined = self._joined(self.first.signature, other)
        if joined is None:
            return False
        a, b = (leading_pattern(m.signature, joined.c, joined.d) for m in (self.first, other))
        for level in range(1, max(joined.c) + 1):
            rows = [row for row, c in enumerate(joined.c) if c >= level]
            if not _match_same_columns([a[r] for r in rows], [b[r] for r in rows], len(a)):
                return False
        return True

    def _not_served_by(self, mode: _Mode) -> State | None:
        """A state that has a derivative beyond these offsets, or no matching at them."""
        beyond, leading = [], []
        for edges, c in zip(self.system.edges, mode.c, strict=True):
            beyond += [guard for column, order, guard in edges if order + c > mode.d[column]]
            leading.append({k: guard for k, order, guard in edges if order + c == mode.d[k]})
        if state := self.finder.find_any(beyond):
            return state
        if has_perfect_matching(common_edges(leading), len(leading)):
            return None
        return search(leading, len(leading), self.logic, self.deadline)

    def _joined(self, signature: list[dict[int, int]], other: _Mode) -> _Mode | None:
        """Offsets that serve both the signature's states and the other one, if there are any."""
        both = [
            {k: max(a.get(k, 0), b.get(k, 0)) for k in a | b}
            for a, b in zip(signature, other.signature, strict=True)
        ]
        joined = _Mode(other.state, both, *offsets(both, len(both)))
        return joined if joined.freedom == other.freedom == self.first.freedom else None

    def _closest(self, other: _Mode, trait: Callable[[_Mode], object]) -> tuple[_Mode, _Mode]:
        """Two states that differ in the trait, like the first and the other, and in little else."""
        a, b = self.first, other
        atoms, shuffle = self.system.deciding_atoms(), random.Random(0).shuffle
        for _ in range(_MOST_BISECTIONS):
            of_a = [atom if atom in a.state else -atom for atom in atoms]
            same = [literal for literal in of_a if literal in b.state]
            rest = [literal for literal in of_a if literal not in b.state]
            if len(rest) < 2:
                break
            shuffle(rest)
            half, of_b = rest[: len(rest) // 2], [-literal for literal in rest[len(rest) // 2 :]]
            find = self.finder.find
            if state := find(*same, *half, *of_b) or find(*same, half[0], of_b[0]):
                between = self._mode(state)
                a, b = (between, b) if trait(between) == trait(a) else (a, between)
        return a, b

    def _step(self, a: _Mode, b: _Mode) -> tuple[str, Span | None]:
        """What holds in b and not in a, and the first equation that this changes."""
        system = self.system
        of_b = [atom if atom in b.state else -atom for atom in system.deciding_atoms()]
        changed = describe([each for each in of_b if each not in a.state], system.conditions)
        rows = zip(system.equations, a.signature, b.signature, strict=True)
        equation = next(e for e, x, y in rows if x != y)
        branches = [(system.conditions.literal(guard), e) for guard, e in equation.branches]
        state = {ALWAYS, *(literal for literal in b.state if abs(literal) <= self.last_variable)}
        system.conditions.logic.settle(state)
        shown = next((e for guard, e in branches if guard in state), equation)
        return state_text(changed), shown.span
