"""Turns the branches of an if-equation into one equation for each row."""

from typing import NamedTuple

from modelc.grammar.evaluation.kinds import NUMBER, Kinds
from modelc.ir import build
from modelc.ir.diagnostics import Span
from modelc.ir.expr import Expr
from modelc.ir.model import Branch, Equation


class Arm(NamedTuple):
    """One branch of an if-equation."""

    test: Expr
    guard: Expr
    """Its test, and that no earlier one holds."""
    rows: list[Equation]


def joined_rows(arms: list[Arm], kinds: Kinds, span: Span) -> list[Equation]:
    """Every arm has as many rows. Those that share a left-hand variable go together."""
    by_variable: list[dict[Expr, Equation]] = [{} for _ in arms]
    for arm, rows in zip(arms, by_variable, strict=True):
        for row in arm.rows:
            if row.lhs.op == "symbol":
                rows.setdefault(row.lhs, row)
    shared = [x for x in by_variable[0] if all(x in rows for rows in by_variable)]
    groups = [[rows[x] for rows in by_variable] for x in shared]
    taken = {row for group in groups for row in group}
    others = [
        sorted((row for row in arm.rows if row not in taken), key=lambda row: _kind(row, kinds))
        for arm in arms
    ]
    groups += map(list, zip(*others, strict=True))
    place = {row: k for k, row in enumerate(arms[0].rows)}
    groups.sort(key=lambda group: place[group[0]])
    return [_joined(arms, group, kinds, span) for group in groups]


def _kind(row: Equation, kinds: Kinds) -> str:
    return kinds.of(row.lhs) or NUMBER


def _joined(arms: list[Arm], rows: list[Equation], kinds: Kinds, span: Span) -> Equation:
    def choice(options: list[Expr]) -> Expr:
        result = options[-1]
        for arm, option in zip(arms[-2::-1], options[-2::-1], strict=True):
            kinds.match(option, result)
            result = build.if_(arm.test, option, result)
        return result

    branches = tuple(
        Branch(build.and_(arm.guard, inner.guard), inner.equation)
        for arm, row in zip(arms, rows, strict=True)
        for inner in row.branches or (Branch(build.TRUE, row),)
    )
    if all(row.lhs is rows[0].lhs for row in rows) or _kind(rows[0], kinds) != NUMBER:
        lhs, rhs = choice([row.lhs for row in rows]), choice([row.rhs for row in rows])
    else:
        lhs = build.ZERO
        rhs = choice([row.rhs if row.lhs is build.ZERO else row.residual for row in rows])
    return Equation(lhs, rhs, rows[0].span or span, branches)
