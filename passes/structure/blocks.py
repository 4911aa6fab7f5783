"""Matching and BLT on equations: the adapter between the IR and the graph algorithms."""

from collections.abc import Sequence
from functools import cached_property

from modelc.ir.diagnostics import Diagnostic, SingularError, error, listing, note
from modelc.ir.expr import Expr
from modelc.ir.frozen import frozen
from modelc.ir.linearity import nonlinear_symbols
from modelc.ir.model import Equation, Model
from modelc.passes.graph.matching.blt import block_triangular
from modelc.passes.graph.matching.dulmage_mendelsohn import decompose
from modelc.passes.graph.matching.maximum import UNMATCHED, Pattern, maximum_matching

_MOST_LISTED = 10


@frozen
class Block:
    """Equations that must be solved together, each matched to the variable in its place."""

    equations: tuple[Equation, ...]
    variables: tuple[Expr, ...]

    @cached_property
    def nonlinear(self) -> list[set[Expr]]:
        """For each equation, the block's variables that occur nonlinearly in it."""
        among = set(self.variables)
        return [nonlinear_symbols(e.residual, among) for e in self.equations]

    @property
    def linear(self) -> bool:
        return not any(self.nonlinear)


def incidence(equations: Sequence[Equation], unknowns: Sequence[Expr]) -> list[list[int]]:
    column = {s: k for k, s in enumerate(unknowns)}
    return [[column[s] for s in e.residual.symbols if s in column] for e in equations]


def sort_blocks(
    equations: Sequence[Equation], unknowns: Sequence[Expr], model: Model | None = None
) -> list[Block]:
    """The blocks in an order in which they can be solved. Raises SingularError."""
    rows = incidence(equations, unknowns)
    matching = maximum_matching(rows, len(unknowns))
    if len(rows) != len(unknowns) or UNMATCHED in matching:
        names = [s.label for s in unknowns]
        raise SingularError(*explain_singular(equations, names, rows, matching, model))
    return [
        Block(tuple(equations[r] for r in block), tuple(unknowns[matching[r]] for r in block))
        for block in block_triangular(rows, len(unknowns), matching)
    ]


def explain_singular(
    equations: Sequence[Equation],
    names: Sequence[str],
    rows: Pattern,
    matching: Sequence[int],
    model: Model | None = None,
) -> list[Diagnostic]:
    """Name the over- and under-determined parts, with a note at each of their equations."""
    over, _, under = decompose(rows, len(names), matching)
    found = []
    for code, part in (("overdetermined", over), ("underdetermined", under)):
        if not part.rows and not part.columns:
            continue
        variables = [names[c] for c in part.columns]
        count = f"{len(part.rows)} equation{'s' * (len(part.rows) != 1)}"
        if part is over:
            what = f"for only {listing(variables)}" if variables else "with no unknown to determine"
            message, span = f"{count} {what}", equations[part.rows[0]].span
        else:
            declared = model and model.variables.get(variables[0])
            message = f"{'only ' + count if part.rows else 'no equation'} for {listing(variables)}"
            span = declared.span if declared else None
        found.append(error(code, f"the model is structurally singular: {message}", span))
        for row in part.rows[:_MOST_LISTED]:
            found.append(note(code, f"{code}: {equations[row].text}", equations[row].span))
    return found
