"""Turns plane rotations round where a loop runs through them backwards.

Mechanisms are full of pairs `a = c*x + s*y; b = -s*x + c*y`, with c and s the cosine and sine of
one angle. Getting x or y from either equation alone divides by something that passes through
zero, so a safe tearing would have to iterate on them. The equivalent pair `x = c*a - s*b;
y = s*a + c*b` needs no division at all.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from modelc.ir.build import ZERO, add, mul, neg, substitute
from modelc.ir.calculus import gradient
from modelc.ir.expr import Expr, postorder
from modelc.ir.linearity import linear_terms, split_affine
from modelc.ir.model import Equation
from modelc.passes.graph.tearing.methods import tear
from modelc.passes.structure.blocks import Block, incidence, sort_blocks


class _Wave(NamedTuple):
    """`sign * function(angle)`."""

    sign: float
    function: str
    angle: Expr


class _Row(NamedTuple):
    """An equation with the terms `slopes[0]*x + slopes[1]*y`."""

    number: int
    slopes: tuple[Expr, Expr]
    waves: tuple[_Wave, _Wave]


def orient_rotations(blocks: Sequence[Block]) -> list[Block]:
    """Equivalent blocks, with each rotation in the direction that tearing can follow."""
    if all(len(block.variables) < 3 for block in blocks):
        return list(blocks)
    named = dict(_named_waves(e for block in blocks for e in block.equations))
    return [new for block in blocks for new in _oriented(block, named)]


def _named_waves(equations: Iterator[Equation]) -> Iterator[tuple[Expr, _Wave]]:
    for equation in equations:
        for name, value in ((equation.lhs, equation.rhs), (equation.rhs, equation.lhs)):
            target = name.args[0] if name.op == "neg" else name
            if target.op != "symbol":
                continue
            if wave := _wave(value if target is name else neg(value), {}):
                yield target, wave


def _wave(expression: Expr, named: dict[Expr, _Wave]) -> _Wave | None:
    sign, node = (-1.0, expression.args[0]) if expression.op == "neg" else (1.0, expression)
    if node.op in ("sin", "cos"):
        return _Wave(sign, node.op, node.args[0])
    wave = named.get(node)
    return wave and wave._replace(sign=sign * wave.sign)


def _oriented(block: Block, named: dict[Expr, _Wave]) -> list[Block]:
    pairs = list(_inverse_pairs(block, named)) if len(block.variables) > 2 else []
    if not pairs:
        return [block]
    # Offered both directions, an ordering can use only one of each pair: the other is a cycle.
    equations = [*block.equations, *(e for _, inverse in pairs for e in inverse)]
    rows = incidence(equations, block.variables)
    solvable = []
    for equation, row in zip(equations, rows, strict=True):
        terms = linear_terms(equation.residual)
        inside = {s for term in terms if term.args for s in term.symbols}
        solvable.append([c for c in row if (v := block.variables[c]) in terms and v not in inside])
    used = {row for row, _ in tear(rows, solvable, len(block.variables)).assignments}
    chosen = list(block.equations)
    for k, (numbers, inverse) in enumerate(pairs):
        first = len(block.equations) + 2 * k
        if used & {first, first + 1} and used.isdisjoint(numbers):
            chosen[numbers[0]], chosen[numbers[1]] = inverse
    return sort_blocks(chosen, block.variables)


def _inverse_pairs(
    block: Block, named: dict[Expr, _Wave]
) -> Iterator[tuple[tuple[int, int], tuple[Equation, Equation]]]:
    place = {s: k for k, s in enumerate(block.variables)}
    waiting: dict[tuple[Expr, Expr, Expr], _Row] = {}
    taken: set[int] = set()
    nodes, wavy = postorder(e.residual for e in block.equations), set(named)
    for node in nodes:
        if node.op in ("sin", "cos") or not wavy.isdisjoint(node.args):
            wavy.add(node)
    for number, equation in enumerate(block.equations):
        if equation.residual not in wavy:
            continue
        slopes = sorted(gradient(equation.residual, place).items(), key=lambda item: place[item[0]])
        waves = [(s, slope, wave) for s, slope in slopes if (wave := _wave(slope, named))]
        if len(waves) != 2:
            continue
        (x, by_x, first), (y, by_y, second) = waves
        if first.angle is not second.angle or first.function == second.function:
            continue
        row = _Row(number, (by_x, by_y), (first, second))
        other = waiting.setdefault((first.angle, x, y), row)
        if other.number in taken or not _orthogonal(other, row):
            continue
        if inverse := _inverted((block.equations[other.number], equation), (other, row), (x, y)):
            taken.add(other.number)
            yield (other.number, number), inverse


def _orthogonal(upper: _Row, lower: _Row) -> bool:
    (a, b), (c, d) = upper.waves, lower.waves
    return a.function != c.function and a.sign * c.sign == -b.sign * d.sign


def _inverted(
    equations: tuple[Equation, Equation], rows: tuple[_Row, _Row], variables: tuple[Expr, Expr]
) -> tuple[Equation, Equation] | None:
    """Multiplied by the transposed rotation, which turns the matrix into the identity."""
    if not all(split_affine(e.residual, v) for e in equations for v in variables):
        return None
    rests = [substitute(e.residual, dict.fromkeys(variables, ZERO)) for e in equations]
    x, y = (
        equations[k].rewritten(
            variables[k],
            neg(add(mul(rows[0].slopes[k], rests[0]), mul(rows[1].slopes[k], rests[1]))),
        )
        for k in (0, 1)
    )
    return x, y
