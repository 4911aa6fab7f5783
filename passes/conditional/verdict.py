"""Decides whether a model is structurally nonsingular in every state."""

import time
from typing import Literal, NamedTuple

from modelc.ir.diagnostics import Diagnostic, error, listing, note, warning
from modelc.ir.model import Model
from modelc.passes.conditional.changes import structure_changes
from modelc.passes.conditional.initial_system import initial_faults
from modelc.passes.conditional.states import SingularState, explain, state_text, unmatched_state
from modelc.passes.conditional.system import System
from modelc.passes.graph.conditional.logic import State

METHODS = ("sat", "mip")

_MOST_LISTED = 10


class Verdict(NamedTuple):
    status: Literal["nonsingular", "singular", "unknown"]
    singular: SingularState | None
    diagnostics: list[Diagnostic]
    counts: dict[str, int]
    """Of equations, unknowns, and conditions on which the structure depends."""


def decide(model: Model, method: str, time_limit: float) -> Verdict:
    """Nonsingular: every possible state matches equations with variables or their derivatives."""
    deadline = time.monotonic() + time_limit
    found = list(model.diagnostics)
    counts: dict[str, int] = {}
    try:
        system = System(model, deadline)
        counts["equations"], counts["unknowns"] = len(system.equations), len(system.names)
        counts["conditions"] = len(system.deciding_atoms())
        for equation in system.conditions.aliases.repeated:
            message = f"{equation.text} repeats what other equations say, and is left out"
            found.append(warning("repeated-alias", message, equation.span))
        state = find_singular(system, method, deadline)
        if state is not None and system.conditions.trust_assertions(deadline):
            state = find_singular(system, method, deadline)
            if state is None:
                message = f"only its assertions keep {model.name} from a singular state"
                found.append(note("asserted", message, model.span))
    except TimeoutError:
        message = f"{model.name} was not decided within {time_limit:g} s"
        return Verdict("unknown", None, [*found, error("time-limit", message, model.span)], counts)
    if state is not None:
        singular = explain(
            system.rows, system.equations, system.names, system.conditions, state, deadline
        )
        return Verdict("singular", singular, found + _errors(singular, model), counts)
    try:
        found.extend(structure_changes(system, deadline))
        found.extend(initial_faults(system, deadline))
    except TimeoutError:
        message = (
            f"{model.name} is nonsingular, but its index, states and initial system were not "
            f"all checked within {time_limit:g} s"
        )
        found.append(warning("check-incomplete", message, model.span))
    return Verdict("nonsingular", None, found, counts)


def find_singular(system: System, method: str, deadline: float) -> State | None:
    if method == "sat":
        return unmatched_state(system.rows, len(system.names), system.conditions, deadline)
    from modelc.passes.graph.conditional.state_mip import branch_and_cut  # late: it imports HiGHS

    return branch_and_cut(system.rows, len(system.names), system.conditions.constrain(), deadline)


def _errors(singular: SingularState, model: Model) -> list[Diagnostic]:
    """An error for each faulty part, with notes at its equations and open variables."""
    when = f" where {state_text(singular.state)}" if singular.state else ""
    head = f"{model.name} is structurally singular{when}"
    found = []
    equations, names = singular.overdetermined
    if equations:
        what = f"for only {listing(names)}" if names else "with no unknown to determine"
        count = f"{len(equations)} equation{'s' * (len(equations) != 1)}"
        switched = [e for e in equations if "if" in (e.lhs.op, e.rhs.op)]
        span = (switched or equations)[0].span
        found.append(error("overdetermined", f"{head}: {count} {what}", span))
        for e in equations[:_MOST_LISTED]:
            found.append(note("overdetermined", f"overdetermined: {e.text}", e.span))
    equations, names = singular.underdetermined
    if names:
        count = f"only {len(equations)}" if equations else "no"
        message = f"{head}: {count} equation{'s' * (len(equations) > 1)} for {listing(names)}"
        found.append(error("underdetermined", message, model.variables[names[0]].span))
        listed = [(e.text, e.span) for e in equations[:_MOST_LISTED]]
        listed += [(name, model.variables[name].span) for name in names[1:_MOST_LISTED]]
        found += [note("underdetermined", f"underdetermined: {text}", at) for text, at in listed]
    if singular.excluded_by:
        assertion = f'assert({singular.excluded_by}, "singular state");'
        message = f"if this state never comes about, say so in {model.name}: {assertion}"
        found.append(note("rule-out", message, model.span))
    return found
