"""Alias elimination and variability propagation in turn: each uncovers work for the other."""

from dataclasses import replace

from modelc.ir.model import Model
from modelc.passes.simplification.alias import eliminate_aliases
from modelc.passes.simplification.idle_calls import fold_idle_calls
from modelc.passes.simplification.removal import cancelled
from modelc.passes.simplification.semilinear import settle_zero_flow
from modelc.passes.simplification.variability import propagate_variability

# Real models settle in a few rounds. The limit keeps a contrived one from taking quadratic time.
_MOST_ROUNDS = 25


def simplify(model: Model) -> Model:
    model = settle_zero_flow(model)
    model = replace(model, equations=tuple(map(cancelled, model.equations)))
    for _ in range(_MOST_ROUNDS):
        before, model = model, propagate_variability(eliminate_aliases(model))
        if model is before and (model := fold_idle_calls(model)) is before:
            break
    return model
