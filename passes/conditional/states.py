"""Is there a possible state in which some equations cannot be matched with their unknowns?"""

import math
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce
from itertools import chain, count
from typing import Any, NamedTuple

from modelc.ir.build import not_, or_
from modelc.ir.diagnostics import listing
from modelc.ir.expr import Expr
from modelc.ir.model import Equation, Model
from modelc.ir.printing import to_text
from modelc.passes.conditional.conditions import Conditions
from modelc.passes.conditional.occurrences import Occurrences
from modelc.passes.graph.conditional.cut_down import cut_down
from modelc.passes.graph.conditional.guarded import (
    Guarded,
    common_edges,
    edges_in,
    has_perfect_matching,
)
from modelc.passes.graph.conditional.logic import ALWAYS, State
from modelc.passes.graph.conditional.sat import StateFinder
from modelc.passes.graph.conditional.state_search import search
from modelc.passes.graph.matching.dulmage_mendelsohn import decompose
from modelc.passes.graph.matching.maximum import maximum_matching

_SECONDS_TO_EXPLAIN = 2.0


class Fault(NamedTuple):
    """An over- or under-determined part. An if-equation shows as the branch that holds."""

    equations: list[Equation]
    variables: list[str]

    def to_json(self) -> dict[str, Any]:
        return {"equations": [e.to_json() for e in self.equations], "variables": self.variables}


@dataclass(frozen=True)
class SingularState:
    state: dict[str, bool]
    """The conditions that matter, by their text. Empty if every state is singular."""
    overdetermined: Fault
    underdetermined: Fault
    excluded_by: str | None = None
    """The condition of an assertion that would rule this state out."""


def singular_state(
    model: Model, equations: Sequence[Equation], unknowns: Sequence[Expr], time_limit: float
) -> SingularState | None:
    """A possible state in which the equations have no perfect matching with just these symbols.

    The model says which states are possible. Raises TimeoutError at the limit.
    """
    deadline = time.monotonic() + time_limit
    column = {s: k for k, s in enumerate(unknowns)}
    conditions = Conditions(model)
    occurring = Occurrences(model, conditions, column.__contains__, math.inf)
    rows = [
        {column[s]: guard for s, guard in occurring(e.residual).items() if s in column}
        for e in equations
    ]
    state = unmatched_state(rows, len(unknowns), conditions, deadline)
    if state is None:
        return None
    return explain(rows, equations, [s.label for s in unknowns], conditions, state, deadline)


def unmatched_state(
    rows: Guarded, columns: int, conditions: Conditions, deadline: float
) -> State | None:
    """The default search, which needs no logic if the edges common to all states suffice."""
    if has_perfect_matching(common_edges(rows), columns):
        return None
    if not has_perfect_matching([list(row) for row in rows], columns):
        return {ALWAYS}
    return search(rows, columns, conditions.constrain(), deadline)


def explain(
    rows: Guarded,
    equations: Sequence[Equation],
    names: Sequence[str],
    conditions: Conditions,
    state: State,
    deadline: float,
) -> SingularState:
    """Cut a singular state down. The parts reported are faults in every state that agrees."""
    deadline = max(deadline, time.monotonic() + _SECONDS_TO_EXPLAIN)
    atoms = [atom for atom in conditions.atoms if atom in state or -atom in state]
    partial = cut_down(rows, len(names), conditions.logic, state, atoms[::-1], deadline)
    edges = edges_in(rows, partial)
    over, _, under = decompose(edges, len(names), maximum_matching(edges, len(names)))
    chosen = [atom if atom in partial else -atom for atom in atoms if {atom, -atom} & partial]
    faulty = [equations[row] for row in (*over.rows, *under.rows)]
    shown = dict(zip(faulty, faulty, strict=True))
    if chosen:
        with suppress(TimeoutError):
            _name_branches(shown, conditions, chosen, deadline)
            finder = StateFinder(conditions.logic, deadline)
            chosen = [literal for literal in chosen if finder.possible(-literal)]
    faults = [
        Fault([shown[equations[row]] for row in part.rows], [names[k] for k in part.columns])
        for part in (over, under)
    ]
    return SingularState(
        describe(chosen, conditions), faults[0], faults[1], _excluding(chosen, conditions)
    )


def describe(literals: Sequence[int], conditions: Conditions) -> dict[str, bool]:
    found: dict[str, bool] = {}
    for literal in literals:
        plain = conditions.text(abs(literal))
        texts = chain([plain], (f"{plain} (case {k})" for k in count(2)))
        found[next(text for text in texts if text not in found)] = literal > 0
    return found


def _excluding(literals: Sequence[int], conditions: Conditions) -> str | None:
    """None if a condition lies inside a function, where the model cannot name it."""
    atoms = [conditions.atoms[abs(literal)] for literal in literals]
    tests = [not_(x) if literal > 0 else x for x, literal in zip(atoms, literals, strict=True)]
    if not tests or any(conditions.is_inlined(each) for each in atoms):
        return None
    return to_text(reduce(or_, tests), str)


def state_text(state: dict[str, bool]) -> str:
    """`a is true and x > 2 is false`."""
    return listing(f"{condition} is {str(value).lower()}" for condition, value in state.items())


def _name_branches(
    shown: dict[Equation, Equation], conditions: Conditions, chosen: list[int], deadline: float
) -> None:
    """Replace each if-equation by its branch, where the chosen literals leave only one."""
    branches = {
        e: [(conditions.literal(guard), branch) for guard, branch in (e.source or e).branches]
        for e in shown
    }
    state = {ALWAYS, *chosen}
    conditions.constrain().settle(state)
    undecided = []
    for equation, choices in branches.items():
        if holding := [branch for guard, branch in choices if guard in state]:
            shown[equation] = holding[0]
        elif choices:
            undecided.append(equation)
    # The guards are as written, which the conditions of a rewritten equation may not be.
    finder = StateFinder(conditions.logic, deadline)
    for equation in undecided:
        for guard, branch in branches[equation]:
            if not finder.possible(*chosen, -guard):
                shown[equation] = branch
