"""Compiles expressions to functions that all read one vector of values.

CasADi simplifies its derivatives, and copes with many unknowns. The interpreter is faster, skips
the branches that are not taken, and differentiates a call only where a slope is asked for.
"""

from collections.abc import Iterable, Sequence
from typing import Protocol

import casadi as ca
import numpy as np
from scipy.sparse import csc_matrix

from modelc.backends.numerics.buffers import Bound
from modelc.backends.numerics.bytecode.programs import Program
from modelc.backends.numerics.bytecode.sequences import Function
from modelc.backends.numerics.symbolic import Translator
from modelc.ir.build import ONE, ZERO, and_, call, if_, neg, relation, symbol
from modelc.ir.calculus import Derivative
from modelc.ir.evaluate import Array
from modelc.ir.expr import Expr, intern, postorder

_FEWEST_COLUMNS, _LONG_ROW = 150, 50
_MOST_PLAIN = 1000
"""Operations. CasADi writes out a Jacobian of few unknowns, which is then many times as long."""
_MOST_GUARDED = 2000
"""Operations within branches, counted once for each if-expression around them."""
_MOST_TABULATED = 50_000
"""Numbers in tables, counted for each lookup. CasADi reads them all to build a function."""


class Functions(Protocol):
    """Ask for all functions before calling any."""

    def define(self, variable: Expr, value: Expr) -> None: ...

    def vector(self, expressions: Iterable[Expr]) -> Function: ...

    def jacobian(self, rows: Sequence[Expr], by: Sequence[Expr]) -> tuple[Function, csc_matrix]:
        """The nonzeros, and their pattern."""

    def rates(self, rows: Sequence[Expr], speeds: dict[Expr, Expr]) -> list[Expr]:
        """How fast the rows change where some symbols change at these speeds."""


def functions_for(
    expressions: Iterable[Expr], unknowns: int, symbols: Sequence[Expr], values: Array
) -> Functions:
    """Whichever suits a model with these expressions."""
    nodes = postorder(expressions)
    if len(nodes) > _MOST_PLAIN and unknowns <= _FEWEST_COLUMNS:
        return Interpreted(symbols, values)
    depths = dict.fromkeys(nodes, 0)
    for node in reversed(nodes):
        for k, arg in enumerate(node.args):
            depths[arg] = max(depths[arg], depths[node] + (node.op == "if" and k > 0))
    branching = sum(depths.values()) > _MOST_GUARDED or any(node.op == "call" for node in nodes)
    tabulated = sum(node.value.table.coefficients.size for node in nodes if node.op == "table")
    return (Interpreted if branching or tabulated > _MOST_TABULATED else Symbolic)(symbols, values)


class Symbolic:
    def __init__(self, symbols: Sequence[Expr], values: Array) -> None:
        self._values, self.translate = values, Translator(order=1)
        self.inputs = self.translate.declare("v", symbols)
        self._named = 0

    def define(self, variable: Expr, value: Expr) -> None:
        self.translate.define(variable, value)

    def vector(self, expressions: Iterable[Expr]) -> Function:
        return self._compiled(ca.densify(self.translate.vector(expressions)))

    def jacobian(self, rows: Sequence[Expr], by: Sequence[Expr]) -> tuple[Function, csc_matrix]:
        matrix = _jacobian(self.translate.vector(rows), self._symbols(by))
        starts, places = matrix.sparsity().get_ccs()
        pattern = csc_matrix((np.ones(len(places)), places, starts), (len(rows), len(by)))
        return self._compiled(matrix), pattern

    def rates(self, rows: Sequence[Expr], speeds: dict[Expr, Expr]) -> list[Expr]:
        names = [symbol(f"$rate[{self._named + k}]") for k in range(len(rows))]
        self._named += len(rows)
        if rows:
            vector = self.translate.vector
            found = ca.jtimes(vector(rows), self._symbols(speeds), vector(speeds.values()))
            self.translate.bind(names, ca.densify(found))
        return names

    def _symbols(self, symbols: Iterable[Expr]) -> ca.SX:
        return ca.vcat([ca.SX(0, 1), *map(self.translate, symbols)])

    def _compiled(self, output: ca.SX) -> Function:
        return Bound(self.inputs, output, self._values)


class Interpreted:
    def __init__(self, symbols: Sequence[Expr], values: Array) -> None:
        self._program = Program(symbols, values)
        self._done: dict[Expr, Expr] = {}

    def define(self, variable: Expr, value: Expr) -> None:
        (self._done[variable],) = self._written_out([value])

    def vector(self, expressions: Iterable[Expr]) -> Function:
        return self._program.vector(self._written_out(list(expressions)))

    def jacobian(self, rows: Sequence[Expr], by: Sequence[Expr]) -> tuple[Function, csc_matrix]:
        return self._program.jacobian(self._written_out(rows), by)

    def rates(self, rows: Sequence[Expr], speeds: dict[Expr, Expr]) -> list[Expr]:
        found = list(map(Derivative(lambda s: speeds.get(s, ZERO)), self._written_out(rows)))
        self._done.update(zip(found, found, strict=True))
        return found

    def _written_out(self, expressions: Sequence[Expr]) -> list[Expr]:
        done = self._done
        for node in postorder(expressions, done):
            args = tuple([done[arg] for arg in node.args])
            new = node if args == node.args else intern(node.op, args, node.value)
            done[node] = _continued(new) if node.op == "pow" else new
        return [done[each] for each in expressions]


def _continued(power: Expr) -> Expr:
    """As in CasADi, a fractional power above the first goes on below zero, so a step may cross."""
    base, exponent = power.args
    fractional = relation("ne", exponent, call("floor", exponent))
    below = and_(and_(fractional, relation("gt", exponent, ONE)), relation("lt", base, ZERO))
    return if_(below, neg(intern("pow", (neg(base), exponent))), power)


def _jacobian(rows: ca.SX, y: ca.SX) -> ca.SX:
    """Long rows are taken apart: with a long column too, each entry would need its own sweep."""
    if y.numel() <= _FEWEST_COLUMNS:
        return ca.jacobian(rows, y) if y.numel() else ca.SX(rows.numel(), 0)
    counts = np.bincount(ca.jacobian_sparsity(rows, y).row(), minlength=rows.numel())
    groups = np.flatnonzero(counts <= _LONG_ROW), np.flatnonzero(counts > _LONG_ROW)
    parts = [ca.jacobian(rows[group.tolist(), 0], y) for group in groups if len(group)]
    return ca.vcat(parts)[np.argsort(np.concatenate(groups)).tolist(), :]
