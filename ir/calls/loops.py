"""A loop whose end depends on variables, and the derivatives of what it leaves behind."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from functools import cached_property, reduce
from typing import Any

import numpy as np

from modelc.ir import build
from modelc.ir.build import ONE, ZERO, Substitution, add, const, div, mul, sub
from modelc.ir.calculus import Derivative, is_known, partial, seeded, smooth_symbols
from modelc.ir.calls.routines import Body, placeholder
from modelc.ir.evaluate import Array, Tape, is_array
from modelc.ir.expr import Expr, postorder

DOUBLINGS = 12
MOST_TURNS = 2**DOUBLINGS - 1
_AT_REST, _TINY = const(1e-4), const(1e-10)
"""An iteration has converged if one more turn moves it by less than this share, or this much."""
_ROUNDING, _PUSH = const(1e-15), 1e-2


class Loop(Body):
    """`while test: state = steps`. Its inputs are the first state, and then what it only reads.

    Its outputs are the last state, and then whether it has come to its end. If not, they are NaN.
    """

    iterates = True

    def __init__(
        self,
        name: str,
        types: Mapping[Expr, str],
        test: Expr,
        steps: Mapping[Expr, Expr],
        onward: Mapping[Expr, Expr],
    ) -> None:
        """`onward` has the steps of a turn that is not left early."""
        self.name, self.test, self.steps, self._onward = name, test, dict(steps), onward
        read = (s for each in (test, *steps.values(), *onward.values()) for s in each.symbols)
        self.given = tuple(dict.fromkeys(s for s in read if s not in steps))
        kinds = [*(types[s] for s in steps), "Boolean"]
        super().__init__([*steps, *self.given], [name] * len(kinds), kinds)
        self._types, self._carries_slopes = types, False
        self._tangents: dict[Expr, dict[Expr, Expr]] = {}

    @cached_property
    def _tapes(self) -> tuple[Tape, Tape]:
        return Tape([self.test]), Tape(self.steps.values())

    def _computed(self, given: dict[Expr, Any]) -> list[Array]:
        many = any(map(is_array, given.values()))
        test, step = (each.__call__ if many else each.at_point for each in self._tapes)
        for turn in range(MOST_TURNS + 1):
            going = np.asarray(test(given)[0]) != 0
            if turn == MOST_TURNS or not going.any():
                break
            for s, new in zip(self.steps, step(given), strict=True):
                given[s] = np.where(going, new, given[s]) if many else new
        return [*(np.where(going, np.nan, given[s]) for s in self.steps), 1.0 - going]

    def _derived(self, output: int, by: Expr) -> Expr | None:
        """By the implicit function theorem where it has converged, or else turn by turn."""
        s = self.inputs[output]
        smooth = self._behind(s)
        if by not in smooth:
            return None if by in self.given and self._is_steered(smooth, by) else ZERO
        if self._selects(smooth):
            return None
        slope = self._turn_by_turn(by).get(s)
        if slope and (implicit := self._implicit(s, by, smooth)):
            slope = build.if_(*implicit, slope)
        return slope if slope and is_known(slope) else None

    def _behind(self, s: Expr) -> list[Expr]:
        """The inputs that reach this one other than by comparisons, over any number of turns."""
        found = [s]
        for each in found:
            if each in self._onward and self._types[each] == "Real":
                found += [x for x in smooth_symbols(self._onward[each]) if x not in found]
        return found

    def _is_steered(self, smooth: list[Expr], by: Expr) -> bool:
        """Whether comparisons with this input decide what becomes of these states."""
        reals = [s for s in smooth if self._types.get(s) == "Real" and not self._carries_slopes]
        nodes = postorder(self._onward[s] for s in reals)
        tests = [self.test, *(node.args[0] for node in nodes if node.op == "if")]
        compared = [x for test in tests for x in test.symbols]
        for each in compared:
            step = self._onward.get(each)
            compared += [x for x in step.symbols if x not in compared] if step else ()
        return by in compared and any(s in compared for s in reals)

    def _selects(self, smooth: list[Expr]) -> bool:
        """Whether it keeps the better of old and new values, as a search in a bracket does."""
        states = {s for s in smooth if self._types.get(s) == "Real"}
        return any(
            node.op == "if"
            and not states.isdisjoint(node.args[1:])
            and not states.isdisjoint(node.args[0].symbols)
            for node in postorder(self._onward[s] for s in states)
        )

    def _turn_by_turn(self, by: Expr) -> dict[Expr, Expr]:
        """The slopes of the Real states, from a loop that carries them along."""
        if by not in self._tangents:
            rates = {s: placeholder() for s in self.steps if self._types[s] == "Real"}
            derive = Derivative(lambda s: rates.get(s) or seeded(by)(s), exact=True)
            steps, onward = (
                {**each, **{rate: derive(each[s]) for s, rate in rates.items()}}
                for each in (self.steps, self._onward)
            )
            self._tangents[by] = {}
            if is_known(*steps.values()):
                types = {**self._types, **dict.fromkeys(rates.values(), "Real")}
                test = build.or_(self.test, self._is_still_summing(rates, steps))
                longer = Loop(self.name, types, test, steps, onward)
                longer._carries_slopes = True
                results = longer.calls([*self.steps, *map(seeded(by), rates), *longer.given])
                self._tangents[by] = dict(zip(rates, results[len(self.steps) :], strict=False))
        return self._tangents[by]

    def _is_still_summing(self, rates: dict[Expr, Expr], steps: dict[Expr, Expr]) -> Expr:
        """Where the terms of a series vanish, as at zero, their slopes need not."""
        if all(partial(self._onward[s], s) is not ONE for s in rates):
            return build.FALSE
        rests, slopes_rest = (
            _rests(each, steps, _ROUNDING, ZERO) for each in (rates, rates.values())
        )
        return build.and_(build.and_(rests, build.not_(slopes_rest)), self._is_tight)

    @cached_property
    def _is_tight(self) -> Expr:
        """Whether it would go on after a slight push, as one does that seeks a limit."""
        reals = (s for s in self.steps if self._types[s] == "Real")
        pushed = Substitution(
            (s, add(s, mul(const(_PUSH / k), add(build.call("abs", s), ONE))))
            for k, s in enumerate(reals, 1)
        )
        return pushed(build.or_(self.test, build.substitute(self.test, self.steps)))

    def _implicit(self, s: Expr, by: Expr, smooth: list[Expr]) -> tuple[Expr, Expr] | None:
        """Whether the last state is a fixed point of a turn, and the slope of that."""
        onward = {x: self._onward[x] for x in smooth if self._types.get(x) == "Real"}
        carried = [x for x in onward if any(x in step.symbols for step in onward.values())]
        columns = [Derivative(seeded(x), exact=True) for x in carried]
        direct = Derivative(seeded(by) if by in self.given else lambda _: ZERO, exact=True)
        rows = [
            [sub(seeded(x)(y), d(onward[x])) for y, d in zip(carried, columns, strict=True)]
            + [direct(onward[x])]
            for x in carried
        ]
        if not carried or not (rates := _solved(rows)):
            return None
        terms = (mul(d(onward[s]), rate) for d, rate in zip(columns, rates, strict=True))
        slope = add(direct(onward[s]), build.total(terms))
        rests = build.and_(_rests(carried, onward, _AT_REST, _TINY), self._is_tight)
        at_end = Substitution(zip(self.steps, self.calls(self.inputs), strict=False))
        return at_end(rests), at_end(slope)


def _rests(state: Collection[Expr], steps: Mapping[Expr, Expr], share: Expr, least: Expr) -> Expr:
    room = add(mul(share, _largest(state)), least)
    return build.relation("le", _largest(sub(steps[s], s) for s in state), room)


def _largest(values: Iterable[Expr]) -> Expr:
    return reduce(lambda a, b: build.call("max", a, b), (build.call("abs", x) for x in values))


def _solved(rows: list[list[Expr]]) -> list[Expr] | None:
    """Each row ends with its right side. None for a sum, which adds to itself for ever."""
    for k, row in enumerate(rows):
        if (pivot := row[k]) is ZERO:
            return None
        row[:] = [ONE if j == k else div(x, pivot) for j, x in enumerate(row)]
        for other in (each for each in rows if each is not row):
            factor = other[k]
            other[:] = [sub(x, mul(factor, y)) for x, y in zip(other, row, strict=True)]
    return [row[-1] for row in rows]
