"""Constraints that hold only for a time."""

from collections.abc import Collection, Sequence

import numpy as np

from modelc.ir.diagnostics import Diagnostic, InputError, listing, warning
from modelc.ir.evaluate import Values, evaluate
from modelc.ir.expr import Expr
from modelc.ir.model import Constraint, Model
from modelc.passes.structure.blocks import Block


def _windowed(model: Model) -> list[tuple[Constraint, Expr]]:
    constraints = model.optimization.constraints if model.optimization else ()
    return [(c, c.window) for c in constraints if c.window]


def require_known_windows(
    model: Model, blocks: Sequence[Block], recorded: Collection[Expr]
) -> None:
    """A condition that the solution decides is a choice between problems, which no NLP makes."""
    if not (windowed := _windowed(model)):
        return
    decided = {*model.states, *(v.symbol for v in model.of_kind("input"))}.difference(recorded)
    for block in blocks:
        if any(not decided.isdisjoint(e.residual.symbols) for e in block.equations):
            decided.update(block.variables)
    for constraint, window in windowed:
        if names := listing(s.label for s in window.symbols if s in decided):
            message = (
                "a condition around constraints may depend on time, parameters and recorded "
                f"inputs, but this one depends on {names}, which the solution decides"
            )
            raise InputError.at(constraint.span, "unsupported", message)


def empty_windows(model: Model, values: Values) -> list[Diagnostic]:
    return [
        warning("idle-constraint", f"{c.text}: the condition is never true in the horizon", c.span)
        for c, window in _windowed(model)
        if all(s in values for s in window.symbols) and not np.any(evaluate(window, values))
    ]
