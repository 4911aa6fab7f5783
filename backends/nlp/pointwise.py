"""Evaluates the SX expressions of one mesh point at all of the points.

CasADi interprets an SX function, at a cost for each operation and point. The same operations on
MX vectors pay that cost once for each operation, but take longer to build.
"""

import os
from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

import casadi as ca

from modelc.backends.nlp.vectorizing import vectorized

FEWEST_VECTORIZED = 48
"""With this many points, vectors repay their building within about twenty evaluations."""
_INSTRUCTIONS_PER_THREAD = 200_000
_MOST_THREADS = 8
_MANY_OPERATIONS, _MOST_POINTS_PER_THREAD = 15_000, 50

Binding = tuple[ca.SX, ca.MX]
"""A column of symbols, and its values: a column for each point, or one that all share."""


class Group(NamedTuple):
    """Expressions that are always wanted together, and the symbols that only they contain."""

    expressions: Sequence[ca.SX]
    bindings: Sequence[Binding] = ()


def is_slow_to_vectorize(expressions: Sequence[ca.SX], count: int) -> bool:
    """Whether about ten iterations would not repay it."""
    if not FEWEST_VECTORIZED <= count < _MOST_POINTS_PER_THREAD * min(os.cpu_count() or 1, 2):
        return False
    return bool(ca.n_nodes(ca.vcat([nonzeros(each) for each in expressions])) >= _MANY_OPERATIONS)


def over_points(
    groups: Sequence[Group], common: Sequence[Binding], count: int, hurried: bool = False
) -> list[list[ca.MX]]:
    """The nonzeros of each expression, with a column for each point."""
    if hurried or count < FEWEST_VECTORIZED:
        return [_mapped(g.expressions, [*common, *g.bindings], count) for g in groups]
    expressions = [expression for group in groups for expression in group.expressions]
    bindings = [*common, *(binding for group in groups for binding in group.bindings)]
    function = _function(expressions, bindings)
    results = iter(vectorized(function, [values for _, values in bindings], count))
    return [list(islice(results, len(group.expressions))) for group in groups]


def nonzeros(matrix: ca.SX | ca.MX) -> ca.SX | ca.MX:
    return ca.sparsity_cast(matrix, ca.Sparsity.dense(matrix.nnz(), 1))


def _function(expressions: Sequence[ca.SX], bindings: Sequence[Binding]) -> ca.Function:
    return ca.Function("point", [s for s, _ in bindings], [nonzeros(e) for e in expressions])


def _mapped(expressions: Sequence[ca.SX], bindings: Sequence[Binding], count: int) -> list[ca.MX]:
    """On several threads, where the work dwarfs starting them. The numbers are the same."""
    function = _function(expressions, bindings)
    worth = function.n_instructions() * count // _INSTRUCTIONS_PER_THREAD
    threads = min(worth, count, os.cpu_count() or 1, _MOST_THREADS)
    mapped = function.map(count, "thread", threads) if threads > 1 else function.map(count)
    tables = mapped.call([values for _, values in bindings])
    return [ca.reshape(t, e.nnz(), count) for t, e in zip(tables, expressions, strict=True)]
