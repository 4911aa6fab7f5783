"""Evaluates the SX expressions of one mesh point at all of the points.

CasADi interprets an SX function, at a cost for each operation and point. The same operations on
MX vectors pay that cost once for each operation, but take longer to build.
"""

import os
import re
from collections.abc import Sequence
from functools import cache
from itertools import islice
from typing import NamedTuple

import casadi as ca

from modelc.backends.numerics.lookups import CALL_NAME

FEWEST_VECTORIZED = 48
"""With this many points, vectors repay their building within about twenty evaluations."""
_INSTRUCTIONS_PER_THREAD = 200_000
_MOST_THREADS = 8
_MANY_OPERATIONS, _MOST_POINTS_PER_THREAD = 15_000, 50
_LINE = re.compile(r"^(?:@(\d+) = \(@(\d+)([-+*/])@(\d+)\)|[@o\[].*);$", re.MULTILINE)
_COMMUTATIVE = ca.OP_ADD, ca.OP_MUL
_SIGNS = {"+": ca.OP_ADD, "-": ca.OP_SUB, "*": ca.OP_MUL, "/": ca.OP_DIV}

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
    results = iter(_vectorized(function, bindings, count))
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


def _vectorized(function: ca.Function, bindings: Sequence[Binding], count: int) -> list[ca.MX]:
    """Replays the instructions on vectors. What is the same at every point stays a scalar."""
    inputs: list[list[ca.MX]] = [
        ca.horzsplit(values.T) if values.numel() else [] for _, values in bindings
    ]
    outputs: list[list[ca.MX]] = [[None] * function.nnz_out(k) for k in range(function.n_out())]
    registers: dict[str, ca.MX] = {}
    nodes: list[ca.SX] = []
    once, constant = _Operations(), cache(ca.MX)
    for step, (result, left, sign, right) in enumerate(_listing(function)):
        if sign:
            registers[result] = once(_SIGNS[sign], registers[left], registers[right])
            continue
        operation, source = function.instruction_id(step), function.instruction_input(step)
        target = function.instruction_output(step)
        if operation == ca.OP_OUTPUT:
            outputs[target[0]][target[1]] = registers[str(source[0])]
            continue
        if operation == ca.OP_INPUT:
            found = [inputs[source[0]][source[1]]]
        elif operation == ca.OP_CONST:
            found = [constant(function.instruction_constant(step))]
        elif operation == ca.OP_CALL:
            nodes = nodes or function.instructions_sx().nonzeros()
            found = _called(nodes[step].which_function(), registers[str(source[0])], len(target))
        else:
            found = [once(operation, *(registers[str(k)] for k in source))]
        registers.update(zip(map(str, target), found, strict=True))
    return [_table(rows, count) for rows in outputs]


class _Operations:
    """Makes each only once: differentiation repeats about a sixth of them."""

    def __init__(self) -> None:
        self._made: dict[tuple[int, int, int], tuple[ca.MX, ca.MX, ca.MX | None]] = {}
        """With its arguments, so that their ids stay theirs."""

    def __call__(self, operation: int, left: ca.MX, right: ca.MX | None = None) -> ca.MX:
        a, b = id(left), id(right)
        key = (operation, b, a) if b < a and operation in _COMMUTATIVE else (operation, a, b)
        if not (found := self._made.get(key)):
            result = (
                ca.MX.unary(operation, left)
                if right is None
                else ca.MX.binary(operation, left, right)
            )
            found = self._made[key] = result, left, right
        return found[0]


def _listing(function: ca.Function) -> list[tuple[str, ...]]:
    """The parts of each arithmetic instruction. Reading them as text takes a third of the time."""
    found, count = _LINE.findall(function.str(True)), function.n_instructions()
    return found if len(found) == count else count * [("", "", "", "")]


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
