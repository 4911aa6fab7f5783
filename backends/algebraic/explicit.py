"""Solves blocks of one equation that is linear in its variable."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from modelc.backends.algebraic.newton import Mask
from modelc.backends.numerics.bytecode.tapes import FastTape
from modelc.ir.build import MINUS_ONE, ONE, ZERO
from modelc.ir.evaluate import Tape, Values
from modelc.ir.expr import Expr, intern
from modelc.ir.linearity import split_affine
from modelc.passes.structure.blocks import Block


class Explicit(NamedTuple):
    """`coefficient*variable + rest = 0`."""

    block: Block
    coefficient: Expr
    rest: Expr

    @classmethod
    def of(cls, block: Block) -> "Explicit | None":
        if len(block.variables) > 1:
            return None
        parts = split_affine(block.equations[0].residual, block.variables[0])
        return cls(block, *parts) if parts else None

    @property
    def value(self) -> Expr:
        """Unsimplified: `0/coefficient` must not hide that the coefficient is zero."""
        if self.coefficient is MINUS_ONE:
            return self.rest
        negated = intern("sub", (ZERO, self.rest))  # unlike `neg`, it makes no negative zero
        return negated if self.coefficient is ONE else intern("div", (negated, self.coefficient))


class Stretch:
    """Consecutive explicit blocks: one tape as long as every value is finite."""

    def __init__(self, members: Sequence[Explicit]) -> None:
        self._members = members
        self._variables = [member.block.variables[0] for member in members]
        self._doubtful = [member for member in members if not member.coefficient.number]

    @cached_property
    def _at_once(self) -> Tape:
        return FastTape((member.value for member in self._members), self._variables)

    @cached_property
    def _one_by_one(self) -> list[Tape]:
        return [FastTape([member.coefficient, member.rest]) for member in self._members]

    @cached_property
    def _coefficients(self) -> Tape:
        return FastTape(member.coefficient for member in self._doubtful)

    def solve(self, values: Values) -> list[Block]:
        """Returns the unsolved blocks. Where it has no finite value, a variable keeps its start."""
        found = self._at_once(values)
        if np.isfinite(np.concatenate(found, axis=None)).all():
            values.update(zip(self._variables, found, strict=True))
            return []
        failed = []
        for (block, _, _), parts in zip(self._members, self._one_by_one, strict=True):
            (variable,), (coefficient, rest) = block.variables, parts(values)
            with np.errstate(all="ignore"):
                value = np.divide(0.0 - rest, coefficient)
            finite = np.isfinite(value)
            values[variable] = (
                value if finite.all() else np.where(finite, value, values[variable])[()]
            )
            if not (finite | ((rest == 0) & (coefficient == 0))).all():
                failed.append(block)
        return failed

    def singular(self, values: Values, points: int) -> list[tuple[Block, Mask]]:
        if not self._doubtful:
            return []
        zero = self._coefficients.table(values, points) == 0
        return [(self._doubtful[k].block, zero[k]) for k in np.flatnonzero(zero.any(axis=1))]
