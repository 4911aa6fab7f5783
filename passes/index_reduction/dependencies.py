"""Linear dependencies that hide a constraint from the matching.

`a + b + x = 0` and `a + b + y = 0` seem to determine a and b, but really say `x = y`. One such
equation is replaced by the combination in which the highest derivatives cancel.
"""

from collections.abc import Sequence

import numpy as np

from modelc.ir.build import ZERO, const, mul, symbol, total
from modelc.ir.evaluate import Array
from modelc.ir.expr import Expr
from modelc.ir.linearity import from_terms, linear_terms
from modelc.ir.model import Equation
from modelc.passes.graph.matching.blt import block_triangular
from modelc.passes.graph.matching.maximum import Pattern, maximum_matching

_LARGEST_BLOCK = 400
_ROUNDING = 1e-13


def expose_hidden_constraints(
    chains: Sequence[Sequence[Equation]], leading: Sequence[Expr], pattern: Pattern
) -> dict[int, Equation]:
    """Replacements for at most one row of each block, from its rows with constant coefficients."""
    matching = maximum_matching(pattern, len(leading))
    replacements = {}
    for block in block_triangular(pattern, len(leading), matching):
        if not 1 < len(block) <= _LARGEST_BLOCK:
            continue
        columns = [leading[matching[row]] for row in block]
        rows, matrix = _constant_rows(chains, block, columns)
        if len(rows) < 2 or (weights := _left_null_vector(matrix)) is None:
            continue
        support = {row: float(w) for row, w in zip(rows, weights, strict=True) if w}
        target = min(support, key=lambda row: (len(chains[row]), -abs(support[row])))
        depth = len(chains[target]) - 1
        terms = linear_terms(
            total(
                mul(const(w / support[target]), chains[row][-1 - depth].residual)
                for row, w in support.items()
            )
        )
        cancelling = {symbol(s.name, s.order - depth) for s in columns if s.order >= depth}
        rest = from_terms(
            {t: f for t, f in terms.items() if t not in cancelling and abs(f) > _ROUNDING}
        )
        if cancelling.isdisjoint(rest.symbols):
            replacements[target] = chains[target][0].rewritten(rest, ZERO)
    return replacements


def _constant_rows(
    chains: Sequence[Sequence[Equation]], block: list[int], columns: list[Expr]
) -> tuple[list[int], Array]:
    place = {s: k for k, s in enumerate(columns)}
    rows: list[int] = []
    matrix = np.zeros((len(block), len(columns)))
    for row in block:
        terms = linear_terms(chains[row][-1].residual)
        if all(t in place or place.keys().isdisjoint(t.symbols) for t in terms):
            for term in terms.keys() & place.keys():
                matrix[len(rows), place[term]] = terms[term]
            rows.append(row)
    return rows, matrix[: len(rows)]


def _left_null_vector(matrix: Array) -> Array | None:
    """Gaussian elimination that counts as zero only what cancels to within rounding."""
    count, width = matrix.shape
    work = np.hstack([matrix, np.eye(count)])
    for k in range(count):
        pivot = int(np.argmax(np.abs(work[k, :width])))
        if work[k, pivot] == 0:
            return work[k, width:]
        below = k + 1 + np.flatnonzero(work[k + 1 :, pivot])
        update = np.outer(work[below, pivot] / work[k, pivot], work[k])
        difference = work[below] - update
        work[below] = np.where(np.abs(difference) > _ROUNDING * np.abs(update), difference, 0)
    return None
