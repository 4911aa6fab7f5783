"""Comparisons as thresholds on a quantity, so that `x > 2` is known to exclude `1 >= x`."""

import math
from bisect import bisect
from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import NamedTuple, TypeAlias

from modelc.ir.build import ONE
from modelc.ir.expr import Expr
from modelc.ir.linearity import linear_terms
from modelc.ir.model import Variable
from modelc.passes.graph.conditional.logic import ALWAYS, NEVER, Logic

Quantity: TypeAlias = tuple[tuple[Expr, Fraction], ...]
"""A sum of terms with their factors, the first of which is 1."""


class Threshold(NamedTuple):
    """Being above `value` if strict, else at least `value`. A later one implies an earlier."""

    value: Fraction
    strict: bool


def exact(number: float) -> Fraction:
    """The decimal that was written, so that `10*x > 3` is the same as `x > 0.3`."""
    return Fraction(int(number)) if number.is_integer() else Fraction(repr(number))


class Thresholds:
    def __init__(
        self,
        logic: Logic,
        variables: Mapping[str, Variable],
        is_defined: Callable[[Expr], bool],
    ) -> None:
        self._logic, self._variables, self._is_defined = logic, variables, is_defined
        self._rank: dict[Expr, int] = {}
        self._ladders: dict[Quantity, tuple[list[Threshold], list[int]]] = {}
        self.fresh: list[tuple[Expr, Threshold, int]] = []
        """The atoms made for thresholds on a single term. The caller may empty the list."""

    def reaches(self, expression: Expr, threshold: Threshold) -> int:
        """The literal that holds where the expression reaches the threshold."""
        terms = linear_terms(expression)
        if not all(map(math.isfinite, terms.values())):
            terms = {expression: 1.0} if expression.number is None else {}
            if not terms:
                return self._logic.atom()
        value = threshold.value - exact(terms.pop(ONE, 0.0))
        # Ranks, not addresses, put the terms in an order that is the same in every run.
        ranked = [(self._rank.setdefault(t, len(self._rank)), t) for t, f in terms.items() if f]
        if not ranked:
            return ALWAYS if value < 0 or (value == 0 and not threshold.strict) else NEVER
        ranked.sort()
        scale = exact(terms[ranked[0][1]])
        quantity = tuple((term, exact(terms[term]) / scale) for _, term in ranked)
        if scale > 0:
            return self._atom(quantity, Threshold(value / scale, threshold.strict))
        return -self._atom(quantity, Threshold(value / scale, not threshold.strict))

    def _atom(self, quantity: Quantity, threshold: Threshold) -> int:
        if all(factor.denominator == 1 and self._is_whole(term) for term, factor in quantity):
            value, strict = threshold
            whole = math.floor(value) + 1 if strict else math.ceil(value)
            threshold = Threshold(Fraction(whole), False)
        if len(quantity) == 1:
            low, high = self._range(quantity[0][0])
            if low is not None and threshold <= (low, False):
                return ALWAYS
            if high is not None and threshold >= (high, True):
                return NEVER
        steps, atoms = self._ladders.setdefault(quantity, ([], []))
        place = bisect(steps, threshold)
        if place and steps[place - 1] == threshold:
            return atoms[place - 1]
        atom = self._logic.atom()
        if place:
            self._logic.facts.append([-atom, atoms[place - 1]])
        if place < len(atoms):
            self._logic.facts.append([-atoms[place], atom])
        steps.insert(place, threshold)
        atoms.insert(place, atom)
        if len(quantity) == 1:
            self.fresh.append((quantity[0][0], threshold, atom))
        return atom

    def _variable(self, term: Expr) -> Variable | None:
        if term.op == "pre":
            term = term.args[0]
        return self._variables.get(term.name) if term.op == "symbol" and not term.order else None

    def _is_whole(self, term: Expr) -> bool:
        v = self._variable(term)
        return term.op in ("floor", "ceil", "sign") or bool(v and v.type not in ("Real", "String"))

    def _range(self, term: Expr) -> tuple[Fraction | None, Fraction | None]:
        """What a free value is confined to. Nothing holds a Real unknown within its bounds."""
        v = self._variable(term)
        if v is None or (v.kind == "unknown" and v.type == "Real") or self._is_defined(term):
            return None, None
        numbers = [bound.number if bound else None for bound in (v.min, v.max)]
        low, high = [exact(n) if n is not None and math.isfinite(n) else None for n in numbers]
        if v.enumeration:
            low, high = low or Fraction(1), high or Fraction(len(v.enumeration.literals))
        return (None, None) if low is not None and high is not None and low > high else (low, high)
