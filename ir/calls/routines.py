"""Functions that stay calls. Their bodies are expressions in placeholders of their own.

A `call` node holds an `Output` and an argument for each placeholder.
"""

from __future__ import annotations

import os
import re
import struct
from collections.abc import Sequence
from functools import cached_property
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from modelc.ir.build import ZERO, invoke, symbol
from modelc.ir.calculus import Derivative, is_known, seeded, smooth_symbols
from modelc.ir.calls.gating import with_gates
from modelc.ir.evaluate import Array, Tape, is_array
from modelc.ir.expr import Expr, postorder

_NUMBERS = count(1)
_PROCESS = os.urandom(6).hex()
"""A body may be pickled, and get further placeholders in another process."""


def placeholder(name: str = "") -> Expr:
    """A symbol that no model and no other body has."""
    return symbol(f"{name}$local{_PROCESS}.{next(_NUMBERS)}")


def as_written(text: str) -> str:
    """With the names that the placeholders have in their functions."""
    return re.sub(r"\$local\w+\.\d+", "", text)


class Body:
    """What a call evaluates. All of its outputs are computed at once."""

    lack = (
        "it searches by comparisons, so none can be trusted; give it a `derivative` annotation, "
        "or state the equation that it solves"
    )
    """Why a slope is lacking."""
    iterates = False
    ignored: frozenset[int] = frozenset()
    """The inputs whose slopes an annotation counts among those of the others."""
    work = 1
    """The most calls that one evaluation can make."""

    def __init__(self, inputs: Sequence[Expr], names: Sequence[str], types: Sequence[str]) -> None:
        """`names` and `types` are those of the outputs."""
        self.inputs, self.names, self.types = tuple(inputs), tuple(names), tuple(types)
        self.inverses: dict[int, tuple[Expr, Expr]] = {}
        """For an input: a placeholder for the first output, and the input in terms of that."""
        self._slopes: dict[tuple[int, int], Expr | None] = {}
        self._last: tuple[object, list[Array]] = None, []

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if name not in ("_tape", "_tapes")}

    def calls(self, arguments: Sequence[Expr]) -> list[Expr]:
        return [invoke(Output(self, k), *arguments) for k in range(len(self.names))]

    def load(self) -> None:
        """Does now what could fail with an error on the first evaluation."""

    def values(self, *arguments: Any) -> list[Array]:
        """Each has the shape of all arguments together."""
        last = self._last
        if not any(map(is_array, arguments)):
            if (point := struct.pack(f"{len(arguments)}d", *arguments)) != last[0]:
                found = self._computed(dict(zip(self.inputs, arguments, strict=True)))
                self._last = last = point, list(np.array(found, float))
            return last[1]
        arrays = [np.asarray(each, float) for each in arguments]
        key = [(each.shape, each.tobytes()) for each in arrays]
        if key != last[0]:
            shape = np.broadcast_shapes(*(each.shape for each in arrays))
            found = self._computed(dict(zip(self.inputs, arrays, strict=True)))
            self._last = last = key, [np.full(shape, each, float) for each in found]
        return last[1]

    def slope(self, output: int, by: int) -> Expr | None:
        """In terms of `inputs`, or None if no derivative can be trusted."""
        if (output, by) not in self._slopes:
            real = self.types[output] == "Real"
            self._slopes[output, by] = self._derived(output, self.inputs[by]) if real else ZERO
        return self._slopes[output, by]

    def _computed(self, given: dict[Expr, Any]) -> list[Array]:
        raise NotImplementedError

    def _derived(self, output: int, by: Expr) -> Expr | None:
        raise NotImplementedError


class Output(NamedTuple):
    body: Body
    place: int

    @property
    def name(self) -> str:
        return self.body.names[self.place]

    @property
    def type(self) -> str:
        return self.body.types[self.place]

    def __call__(self, *arguments: Any) -> Any:
        return self.body.values(*arguments)[self.place].copy()[()]


class Routine(Body):
    """One specialization of a function."""

    def __init__(
        self,
        inputs: Sequence[Expr],
        outputs: Sequence[Expr],
        names: Sequence[str],
        types: Sequence[str],
    ) -> None:
        super().__init__(inputs, names, types)
        self.outputs = tuple(outputs)
        calls = {(n.value.body, n.args): None for n in postorder(outputs) if n.op == "call"}
        inner = [body for body, _ in calls]
        self.iterates = any(each.iterates for each in inner)
        self.work += sum(each.work for each in inner)
        self.lack = next((each.lack for each in inner if each.lack != Body.lack), Body.lack)
        self.searches = False
        """Whether it narrows down its result by comparisons, which have no slope."""
        self.stated: dict[tuple[int, Expr], Expr] = {}
        """The function's own word on the slope of an output. It may call this routine."""
        self._rates: dict[Expr, list[Expr | None]] = {}

    @cached_property
    def _tape(self) -> Tape:
        return Tape(with_gates(self.outputs))

    def _computed(self, given: dict[Expr, Any]) -> list[Array]:
        return (
            self._tape(given) if any(map(is_array, given.values())) else self._tape.at_point(given)
        )

    def _derived(self, output: int, by: Expr) -> Expr | None:
        if by not in self._rates:
            self._rates[by] = self._rates_by(by)
        return self._rates[by][output]

    def _rates_by(self, by: Expr) -> list[Expr | None]:
        """The slopes of all outputs, as calls of one further routine."""
        derive, slopes = Derivative(seeded(by), exact=True), dict[int, Expr]()
        for k, value in enumerate(self.outputs):
            if self.types[k] != "Real":
                slopes[k] = ZERO
            elif (k, by) in self.stated:
                slopes[k] = self.stated[k, by]
            elif not (self.searches and by in value.symbols and by not in smooth_symbols(value)):
                slopes[k] = derive(value)
        if not is_known(*slopes.values()):
            slopes = {k: slope for k, slope in slopes.items() if is_known(slope)}
        if large := [k for k, slope in slopes.items() if slope.args and slope.symbols]:
            names = [f"{self.names[k]}'{self.inputs.index(by) + 1}" for k in large]
            values = [slopes[k] for k in large]
            used = set(postorder(values))
            inputs = [each for each in self.inputs if each in used]
            rates = Routine(inputs, values, names, ["Real"] * len(large))
            slopes.update(zip(large, rates.calls(inputs), strict=True))
        return [slopes.get(k) for k in range(len(self.outputs))]
