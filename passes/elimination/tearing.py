"""Tears a block: the adapter between the IR and the orderings on integer graphs."""

from collections.abc import Callable, Container
from itertools import product
from typing import NamedTuple

from modelc.ir.expr import Expr
from modelc.passes.elimination import defaults
from modelc.passes.elimination.pivots import Pivot, PivotRule, Trust
from modelc.passes.graph.tearing.methods import Tearing, tear
from modelc.passes.structure.blocks import Block, incidence

# Within a level of trust, a divisor that the loop itself moves comes after one that it does not.
_TIERS = list(product((Trust.PARAMETRIC, Trust.ALONG_GUESS), (False, True)))


class TornBlock(NamedTuple):
    block: Block
    pivots: list[Pivot]
    """In an order in which they can be evaluated, given the other variables."""
    proven_minimal: bool = True

    @property
    def tearing_variables(self) -> list[Expr]:
        solved = {pivot.variable for pivot in self.pivots}
        return [v for v in self.block.variables if v not in solved]


def solve_scalar(block: Block, rule: PivotRule, pinned: Container[Expr]) -> TornBlock:
    """A block of one equation has no alternative, so a pivot that holds is taken."""
    (equation,), (variable,) = block.equations, block.variables
    pivot = None if variable in pinned else rule.pivot(equation, variable)
    return TornBlock(block, [pivot] if pivot and rule.holds(pivot) else [])


def tear_block(
    block: Block,
    rule: PivotRule,
    pinned: Container[Expr],
    preference: Callable[[Expr], float],
    method: str = "heuristic",
    time_limit: float = defaults.TIME_LIMIT,
    most_daring: Trust = Trust.ALONG_GUESS,
) -> TornBlock:
    """`pinned` variables are tearing variables from the outset.

    A less trusted pivot is offered only for the variables that the better ones left torn, and
    used only if that makes the tearing smaller.
    """
    rows = incidence(block.equations, block.variables)
    candidates = {
        (row, column): pivot
        for row, columns in enumerate(rows)
        for column in columns
        if block.variables[column] not in pinned
        and (pivot := rule.pivot(block.equations[row], block.variables[column]))
    }
    weights = [preference(v) for v in block.variables]

    def ordering(edges: set[tuple[int, int]], method: str) -> Tearing:
        solvable = [[c for c in columns if (r, c) in edges] for r, columns in enumerate(rows)]
        return tear(rows, solvable, len(rows), method, time_limit, weights)

    allowed = {edge for edge, pivot in candidates.items() if pivot.trust <= Trust.PROVEN}
    best = ordering(allowed, method)
    for trust, bilinear in _TIERS:
        torn = set(best.torn)
        offered = {
            (row, column)
            for (row, column), pivot in candidates.items()
            if pivot.trust is trust
            and trust <= most_daring
            and (trust is Trust.PARAMETRIC or column in torn)
            and (pivot.variable in block.nonlinear[row]) == bilinear
            and rule.holds(pivot)
        }
        if offered and (other := ordering(allowed | offered, method)).width < best.width:
            best = other
        allowed |= offered
    return TornBlock(block, [candidates[edge] for edge in best.assignments], best.optimal)
