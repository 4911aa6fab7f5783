"""Removes the events that change nothing, such as those with which a library's table keeps time."""

from dataclasses import replace

from modelc.ir.model import Model


def without_idle_events(flat: Model) -> Model:
    """Without the discrete variables that no continuous equation, cost or constraint needs."""
    discrete = {v.symbol for v in flat.of_kind("unknown") if not (v.continuous or v.min or v.max)}
    own = {e.lhs: e for e in flat.equations if e.lhs in discrete}
    rest = replace(flat, equations=tuple(e for e in flat.equations if own.get(e.lhs) is not e))
    rest = replace(
        rest, initial_equations=tuple(e for e in flat.initial_equations if e.lhs not in own)
    )
    roots = [e for e, _ in rest.expressions()]
    roots += (e for action in flat.event_actions for e in (action.condition, *action.arguments))
    starts = {e.lhs: e for e in flat.initial_equations if e.lhs in own}
    for root in roots:
        for s in (s for s in root.symbols if s in own):
            roots += (each.residual for each in (own.pop(s), starts.get(s)) if each)
    return replace(
        flat,
        variables={name: v for name, v in flat.variables.items() if v.symbol not in own},
        equations=tuple(e for e in flat.equations if e.lhs not in own),
        initial_equations=tuple(e for e in flat.initial_equations if e.lhs not in own),
        assertions=tuple(a for a in flat.assertions if own.keys().isdisjoint(a.condition.symbols)),
    )
