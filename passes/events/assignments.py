"""Decides which equation gives each discrete variable its value, at events and at the start."""

from collections.abc import Container, Iterable, Sequence
from typing import NamedTuple

from modelc.ir.build import TIME, div, neg
from modelc.ir.calculus import smooth_symbols
from modelc.ir.expr import Expr
from modelc.ir.linearity import split_affine
from modelc.ir.model import Equation
from modelc.passes.graph.matching.blt import block_triangular
from modelc.passes.graph.matching.maximum import UNMATCHED, augment
from modelc.passes.structure.blocks import incidence


class Assignment(NamedTuple):
    target: Expr
    value: Expr
    equation: Equation


class Matcher:
    """Takes equations in turn, each as long as it can be given an unknown of its own."""

    def __init__(self, unknowns: Sequence[Expr]) -> None:
        self._unknowns, self._column = unknowns, {s: k for k, s in enumerate(unknowns)}
        self._equations: list[Equation] = []
        self._rows: list[list[int]] = []
        self._column_of: list[int] = []
        self._row_of = [UNMATCHED] * len(unknowns)

    def add(self, equation: Equation, candidates: Iterable[Expr]) -> bool:
        row = [self._column[s] for s in dict.fromkeys(candidates) if s in self._column]
        if not row:
            return False
        self._equations.append(equation)
        self._rows.append(row)
        self._column_of.append(UNMATCHED)
        return augment(self._rows, len(self._rows) - 1, self._column_of, self._row_of)

    @property
    def unmatched(self) -> list[Expr]:
        return [s for s, row in zip(self._unknowns, self._row_of, strict=True) if row == UNMATCHED]

    def assignments(self) -> list[Assignment]:
        """Each after those that it uses, except within a loop."""
        pairs = zip(self._equations, self._column_of, strict=True)
        found = [_solved(e, self._unknowns[column]) for e, column in pairs if column != UNMATCHED]
        rows = incidence([each.equation for each in found], [each.target for each in found])
        rows = [row if k in row else [*row, k] for k, row in enumerate(rows)]
        blocks = block_triangular(rows, len(found), list(range(len(found))))
        return [found[k] for block in blocks for k in block]


def _solved(equation: Equation, target: Expr) -> Assignment:
    if target is equation.lhs or target is equation.rhs:
        return Assignment(
            target, equation.rhs if target is equation.lhs else equation.lhs, equation
        )
    parts = split_affine(equation.residual, target)
    assert parts is not None
    return Assignment(target, div(neg(parts[1]), parts[0]), equation)


def solvable_for(equation: Equation, unknowns: Container[Expr]) -> list[Expr]:
    """The sides first, and then what occurs with a constant factor."""
    found = [side for side in (equation.lhs, equation.rhs) if side in unknowns]
    if found and (equation.lhs.op == "symbol") != (equation.rhs.op == "symbol"):
        other = equation.rhs if found[0] is equation.lhs else equation.lhs
        if other.op not in ("add", "sub", "neg", "mul"):
            return found
    for s in (s for s in equation.residual.symbols if s in unknowns and s not in found):
        if (parts := split_affine(equation.residual, s)) and parts[0].number:
            found.append(s)
    return found


def is_stepwise(equation: Equation, continuous: Container[str]) -> bool:
    """Whether time and continuous variables enter only through relations and step functions."""
    return not any(s is TIME or s.name in continuous for s in smooth_symbols(equation.residual))
