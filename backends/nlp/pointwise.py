"""Evaluates the SX expressions of one mesh point at all of the points.

CasADi interprets an SX function, at a cost for each operation and point. The same operations on
MX vectors pay that cost once for each operation, but take longer to build.
"""

import os
from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

import casadi as ca

from modelc.backends.numerics.lookups import CALL_NAME

FEWEST_VECTORIZED = 48
"""With this many points, vectors repay their building within about twenty evaluations."""
_INSTRUCTIONS_PER_THREAD = 200_000
_MOST_THREADS = 8

Binding = tuple[ca.SX, ca.MX]
"""A column of symbols, and its values: a column for each point, or one that all share."""


class Group(NamedTuple):
    """Expressions that are always wanted together, and the symbols that only they contain."""

    expressions: Sequence[ca.SX]
    bindings: Sequence[Binding] = ()


def over_points(
    groups: Sequence[Group], common: Sequence[Binding], count: int
) -> list[list[ca.MX]]:
    """The nonzeros of each expression, with a column for each point."""
    if count < FEWEST_VECTORIZED:
        return [_mapped(g.expressions, [*common, *g.bindings], count) for g in groups]
    expressions = [expression for group in groups for expression in group.expressions]
    bindings = [*common, *(binding for group in groups for binding in group.bindings)]
    results = iter(_vectorized(expressions, bindings, count))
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


def _vectorized(
    expressions: Sequence[ca.SX], bindings: Sequence[Binding], count: int
) -> list[ca.MX]:
    """Replays the instructions on vectors. What is the same at every point stays a scalar."""
    function = _function(expressions, bindings)
    inputs: list[list[ca.MX]] = [
        ca.horzsplit(values.T) if values.numel() else [] for _, values in bindings
    ]
    outputs: list[list[ca.MX]] = [[None] * expression.nnz() for expression in expressions]
    registers: list[ca.MX] = [None] * function.sz_w()
    steps = range(function.n_instructions())
    readers = function.instruction_id, function.instruction_input, function.instruction_output
    nodes: list[ca.SX] = []
    binary, unary = ca.MX.binary, ca.MX.unary
    for step, operation, source, target in zip(
        steps, *(map(r, steps) for r in readers), strict=True
    ):
        if operation == ca.OP_OUTPUT:
            outputs[target[0]][target[1]] = registers[source[0]]
        elif operation == ca.OP_INPUT:
            registers[target[0]] = inputs[source[0]][source[1]]
        elif operation == ca.OP_CONST:
            registers[target[0]] = ca.MX(function.instruction_constant(step))
        elif operation == ca.OP_CALL:
            nodes = nodes or function.instructions_sx().nonzeros()
            rows = _called(nodes[step].which_function(), registers[source[0]], len(target))
            for register, row in zip(target, rows, strict=True):
                if register >= 0:
                    registers[register] = row
        elif len(source) == 2:
            registers[target[0]] = binary(operation, registers[source[0]], registers[source[1]])
        else:
            registers[target[0]] = unary(operation, registers[source[0]])
    return [_table(rows, count) for rows in outputs]


def _called(function: ca.Function, argument: ca.MX, outputs: int) -> list[ca.MX]:
    """A table's search or fetch. Any other call is a derivative of a fetch, which is zero."""
    if function.name() != CALL_NAME:
        return [ca.MX(0)] * outputs
    return list(ca.horzsplit(function.map(argument.numel())(ca.densify(argument).T).T))


def _table(rows: list[ca.MX], count: int) -> ca.MX:
    """A row may be a scalar, or sparse where CasADi has found it to be zero."""
    if not rows:
        return ca.MX(0, count)
    column = ca.Sparsity.dense(count, 1)
    full = (row if row.nnz() == count else ca.MX(column, ca.densify(row)) for row in rows)
    return ca.hcat(list(full)).T
