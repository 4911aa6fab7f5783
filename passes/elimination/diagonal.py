"""What became of each unknown of a sorted DAE, in the order of the torn BLT form."""

from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

from modelc.ir.expr import Expr
from modelc.ir.model import Equation
from modelc.ir.printing import show
from modelc.passes.elimination.pivots import Pivot, Trust
from modelc.passes.elimination.schemes import Reduction
from modelc.passes.elimination.tearing import TornBlock

Treatment = Literal[
    "eliminated", "deferred", "derivative", "tearing", "costly", "kept", "observable"
]

_DEFERRED = "deferred: nothing in the problem depends on it, so it is computed afterwards"
_DIVISIONS = {
    Trust.PROVEN: "it is proven safe within the bounds",
    Trust.PARAMETRIC: "it divides by parameters, which are tested whenever they change",
    Trust.ALONG_GUESS: "it divides by what stays away from zero along the guess",
}


class Pair(NamedTuple):
    """One place on the diagonal."""

    equation: Equation
    variable: Expr
    block: int
    treatment: Treatment
    reason: str
    pivot: Pivot | None = None


def diagonal(blocks: Sequence[TornBlock], reduction: Reduction | None) -> list[Pair]:
    """In each block the pivots in their order, then the residuals and the tearing variables.

    Without a reduction, the blocks are the observable part of a non-square model.
    """
    if reduction is None:
        reason = "observable: the equations determine it"
        return [
            Pair(equation, variable, number, "observable", reason)
            for number, torn in enumerate(blocks)
            for equation, variable, _ in _places(torn)
        ]
    deferred = set(reduction.deferred)
    return [
        Pair(equation, variable, number, *_treatment(variable, pivot, torn, reduction), pivot)
        if torn.block not in deferred
        else Pair(equation, variable, number, "deferred", _DEFERRED, pivot)
        for number, torn in enumerate(blocks)
        for equation, variable, pivot in _places(torn)
    ]


def _places(torn: TornBlock) -> Iterator[tuple[Equation, Expr, Pivot | None]]:
    yield from ((pivot.equation, pivot.variable, pivot) for pivot in torn.pivots)
    used = {pivot.equation for pivot in torn.pivots}
    residuals = (e for e in torn.block.equations if e not in used)
    yield from ((e, s, None) for e, s in zip(residuals, torn.tearing_variables, strict=True))


def _treatment(
    s: Expr, pivot: Pivot | None, torn: TornBlock, reduction: Reduction
) -> tuple[Treatment, str]:
    if s not in reduction.kept:
        assert pivot is not None
        density = reduction.density.get(s)
        measured = "by its equation" if density is None else f"density {density}"
        remarks = [measured, _DIVISIONS.get(pivot.trust)]
        return "eliminated", f"eliminated: {'; '.join(filter(None, remarks))}"
    reason = f"kept: {reduction.kept[s]}"
    if pivot:
        return "costly", reason
    if s.order:
        return "derivative", reason
    return "tearing" if len(torn.block.variables) > 1 else "kept", reason


def current_text(equation: Equation) -> str:
    """As the passes left it, where `Equation.text` is as the user wrote it."""
    return f"{show(equation.lhs)} = {show(equation.rhs)}"
