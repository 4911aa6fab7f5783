"""The problem that the NLP states in place of the one that was written."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from modelc.backends.meshes.curves import Curves
from modelc.backends.nlp.implied import without_implied
from modelc.backends.nlp.smoothness import widths
from modelc.backends.numerics.measurements import Data
from modelc.ir.diagnostics import Span
from modelc.ir.evaluate import Values, evaluate
from modelc.ir.expr import Expr
from modelc.ir.model import Equation
from modelc.passes.formulation.lifting import with_lifted_kinks
from modelc.passes.formulation.rounding import Corner
from modelc.passes.formulation.slacks import Slack, with_slacks
from modelc.passes.formulation.timed import timed_values
from modelc.pipeline import Dae


class Changes(NamedTuple):
    """What earlier runs have shown a problem to need."""

    kept: Mapping[Expr, str] = {}
    """Variables that are not to be eliminated, with the reasons."""
    bisected: Mapping[Equation, Equation] = {}
    rounded: Mapping[Expr, Span | None] = {}
    """Kinks and jumps."""


class Restatement(NamedTuple):
    written: Dae
    dae: Dae
    slacks: list[Slack]
    """Those that are exact."""
    lifted: list[Slack]
    corners: list[Corner]
    changes: Changes

    @classmethod
    def of(cls, written: Dae, guess: Curves, data: Data, changes: Changes) -> "Restatement":
        model = without_implied(written.model, written.solver, guess, data.recorded)
        model, slacks = with_slacks(model, written.blocks, guess.values, data.recorded)
        lifted: list[Slack] = []
        corners: list[Corner] = []
        if changes.rounded:
            model, lifted, corners = with_lifted_kinks(model, written.blocks, changes.rounded)
        if changes.bisected:
            model = replace(
                model, equations=tuple(changes.bisected.get(e, e) for e in model.equations)
            )
        return cls(written, written.with_problem(model), slacks, lifted, corners, changes)

    @property
    def changes_equations(self) -> bool:
        return (
            bool(self.slacks or self.lifted)
            and self.dae.model.equations != self.written.model.equations
        )

    def completed(self, guess: Curves, share: float, others: list[Corner]) -> Curves:
        """With a value for each slack, and widths for its own corners and the `others`."""
        missing = [
            slack for slack in (*self.slacks, *self.lifted) if slack.symbol not in guess.values
        ]
        if not (missing or share):
            return guess
        guess = guess._replace(values=dict(guess.values))
        guess.add_timed_values(timed_values(self.written.model))
        guess.values.update((slack.symbol, evaluate(slack.kink, guess.values)) for slack in missing)
        guess.values.update(widths([*self.corners, *others], share, guess) if share else {})
        return guess

    def holds_for(self, values: Values, data: Data) -> bool:
        """A factor of another sign would make a slack wrong."""
        if not self.slacks:
            return True
        written = self.written
        return with_slacks(written.model, written.blocks, values, data.recorded)[1] == self.slacks
