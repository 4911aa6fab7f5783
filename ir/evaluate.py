"""Numerical evaluation with NumPy, at one point or at many at once.

Booleans are 0 and 1. A domain error or a function without a body gives NaN, never an exception.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from modelc.ir.batches import Batches, Step, plan
from modelc.ir.expr import Expr, postorder
from modelc.ir.operators import OPERATORS, RELATIONS, VALUELESS

Array: TypeAlias = NDArray[np.float64]
Values: TypeAlias = dict[Expr, Any]
"""Symbols to floats, or to arrays with one entry for each point."""


OPERATIONS = {op: each.array for op, each in OPERATORS.items() if each.array}


def operation_of(node: Expr) -> Callable[..., Any]:
    found: Callable[..., Any] = OPERATIONS.get(node.op, node.value)
    return found


# Python's `min` and `max` lose a NaN, and its `floor` gives an integer without bounds.
_ON_FLOATS: dict[str, Callable[..., Any]] = {
    op: each.number
    for op, each in OPERATORS.items()
    if each.number and (each.smooth or op in RELATIONS)
}
_ON_FLOATS["if"] = lambda test, then, otherwise: then if test else otherwise
_NOT_NUMBERS = VALUELESS | {"string"}
_FEWEST_BATCHED = 200
_MOST_BATCHED_POINTS = 400


class Tape:
    """Expressions put in order once, to be evaluated many times.

    Symbols and timed values are its inputs: the values must hold them all. With `targets`, each
    output is the value of that symbol in the outputs after it.
    """

    def __init__(self, outputs: Iterable[Expr], targets: Sequence[Expr] = ()) -> None:
        self.outputs = list(outputs)
        self._assigned = dict(zip(targets, self.outputs, strict=True)) if targets else {}
        nodes = postorder(self.outputs, self._assigned)
        self.inputs = [n for n in nodes if n.op in ("symbol", "at")]
        self.steps = [n for n in nodes if n.args and n.op != "at" and n.op not in VALUELESS]
        self._fixed = [n for n in nodes if n.number is not None or n.op in _NOT_NUMBERS]
        self._nodes = [*self.inputs, *self._fixed, *self.steps]
        self._plans: dict[tuple[bool, ...], Batches | None] = {}

    @cached_property
    def _code(self) -> tuple[list[Step], list[int]]:
        """The program, and the places of the outputs."""
        place = {node: k for k, node in enumerate(self._nodes)}
        for target, value in self._assigned.items():
            place[target] = place[value]
        at, known = place.__getitem__, OPERATIONS.get
        program = [(known(n.op, n.value), [*map(at, n.args)]) for n in self.steps]
        return program, [place[output] for output in self.outputs]

    @cached_property
    def _constants(self) -> list[Any]:
        """NumPy takes an array without dimensions faster than a float, but results stay floats."""
        results = {*self.outputs}
        numbers = ((n, np.nan if n.number is None else n.number) for n in self._fixed)
        return [number if n in results else np.array(number) for n, number in numbers]

    def _given(self, values: Mapping[Expr, Any]) -> list[Any]:
        return [*map(values.__getitem__, self.inputs), *self._constants]

    def _run(self, done: list[Any]) -> list[Any]:
        if self.steps:
            with np.errstate(all="ignore"):
                for operation, args in self._code[0]:
                    if len(args) == 2:
                        done.append(operation(done[args[0]], done[args[1]]))
                    else:
                        done.append(operation(*map(done.__getitem__, args)))
        return done

    def _batched(self, given: list[Any]) -> tuple[Batches, int] | None:
        """With the length of the arrays, where batches are faster than single steps."""
        if len(self.steps) < _FEWEST_BATCHED:
            return None
        shapes: list[tuple[int, ...]] = [getattr(value, "shape", ()) for value in given]
        shape, *others = set(filter(None, shapes)) or shapes[:1]
        if others or len(shape) != 1 or shape[0] > _MOST_BATCHED_POINTS:
            return None
        if (arrays := tuple(map(bool, shapes))) not in self._plans:
            self._plans[arrays] = plan(self._code[0], arrays, self._code[1])
        batches = self._plans[arrays]
        return (batches, shape[0]) if batches else None

    def _results(self, given: list[Any]) -> list[Any]:
        done = self._run(given)
        return [done[k] for k in self._code[1]]

    @cached_property
    def _on_floats(self) -> list[tuple[Callable[..., Any], Callable[..., Any], list[int]]]:
        steps = zip(self.steps, self._code[0], strict=True)
        return [(_ON_FLOATS.get(node.op, own), own, args) for node, (own, args) in steps]

    def at_point(self, values: Mapping[Expr, Any]) -> list[Any]:
        """For scalars, on which Python's arithmetic is several times as fast as NumPy's."""
        done = list(map(float, self._given(values)))
        with np.errstate(all="ignore"):
            for fast, safe, args in self._on_floats:
                try:
                    if len(args) == 2:
                        done.append(fast(done[args[0]], done[args[1]]))
                    else:
                        done.append(fast(*[done[k] for k in args]))
                except (ArithmeticError, ValueError):
                    done.append(float(safe(*[float(done[k]) for k in args])))
        return [float(done[k]) for k in self._code[1]]

    def trace(self, values: Mapping[Expr, Any]) -> Values:
        """The value of every node."""
        return dict(zip(self._nodes, self._run(self._given(values)), strict=True))

    def __call__(self, values: Mapping[Expr, Any]) -> list[Any]:
        given = self._given(values)
        batched = self._batched(given)
        return batched[0].results(given, batched[1]) if batched else self._results(given)

    def table(self, values: Mapping[Expr, Any], points: int) -> Array:
        """A row for each output and a column for each point."""
        given = self._given(values)
        batched = self._batched(given)
        return batched[0].table(given, points) if batched else stacked(self._results(given), points)


def evaluate(expression: Expr, values: Mapping[Expr, Any]) -> Any:
    if expression.number is not None:
        return expression.number
    return values[expression] if expression.op == "symbol" else Tape([expression])(values)[0]


def finite(values: Array) -> Array:
    """With zero for what is not. It is several times as fast as `np.nan_to_num`."""
    return np.where(np.isfinite(values), values, 0.0)


def is_array(value: Any) -> bool:
    """As `np.ndim(value) > 0`, which is slow on a float."""
    return isinstance(value, np.ndarray) and value.ndim > 0


def spread_over(points: int, count: int) -> NDArray[np.int64]:
    """So many of the points, evenly spaced from the first to the last. They may repeat."""
    return np.arange(count) * (points - 1) // (count - 1)


def stacked(rows: Iterable[Any], points: int) -> Array:
    """Floats and arrays as one matrix with a column for each point."""
    rows = list(rows)
    matrix = np.empty((len(rows), points))
    for k, row in enumerate(rows):
        matrix[k] = row
    return matrix
