"""Decides whether equations hold at a point, whatever their units and scaling.

An equation holds if its residual is no larger than what moving each variable in its last few
digits could change it by.
"""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from modelc.backends.roots.linear import Mask
from modelc.ir.calculus import STEPS
from modelc.ir.evaluate import Array, Tape, Values, operation_of, stacked
from modelc.ir.expr import Expr

_RELATIVE, _NEAR_ZERO = 1e-12, 1e-14
_ROUNDING = 4e-16
_LARGEST_RESIDUAL = 1e-6


class Estimates(NamedTuple):
    """Each has a row for each expression and a column for each point."""

    values: Array
    errors: Array
    sizes: Array
    """The values if no terms cancelled."""

    @property
    def residuals(self) -> Array:
        return np.asarray(abs(self.values) / np.maximum(self.sizes, 1.0))

    @property
    def vanish(self) -> Mask:
        """The second test rejects a pole, next to which any value is within the error."""
        return (abs(self.values) <= self.errors) & (self.residuals <= _LARGEST_RESIDUAL)


class ErrorTape:
    """Evaluates expressions together with a running bound on their errors."""

    def __init__(self, expressions: Iterable[Expr]) -> None:
        self._tape = Tape(expressions)
        self.inputs = self._tape.inputs

    def __call__(
        self, values: Values, count: int, units: Mapping[Expr, Any] | None = None
    ) -> Estimates:
        """With `units`, a variable is also uncertain by a tiny share of its unit."""
        value = self._tape.trace(values)
        error = {s: _RELATIVE * abs(value[s]) for s in self.inputs}
        if units is not None:
            error = {s: each + _NEAR_ZERO * units[s] for s, each in error.items()}
        size: Values = {}
        with np.errstate(all="ignore"):
            for node in self._tape.steps:
                args = [value[arg] for arg in node.args]
                value[node] = result = operation_of(node)(*args)
                if node.op == "exp":  # or its underflow would make a root of every far point
                    value[node] = result = np.maximum(result, 1e-250)
                errors = [error.get(arg, 0.0) for arg in node.args]
                error[node] = _ROUNDING * abs(result) + _carried(node, args, errors, result)
                if node.op in ("add", "sub", "neg", "mul", "div", "if"):
                    sizes = [size[a] if a in size else abs(value[a]) for a in node.args]
                    size[node] = _size(node.op, args, sizes)
        outputs = self._tape.outputs
        return Estimates(
            stacked((value[node] for node in outputs), count),
            stacked((error.get(node, 0.0) for node in outputs), count),
            stacked((size.get(node, abs(value[node])) for node in outputs), count),
        )


def _carried(node: Expr, args: list[Any], errors: list[Any], result: Any) -> Any:
    """The error that the arguments' errors cause."""
    op = node.op
    if op in ("add", "sub", "neg"):
        return sum(errors)
    if op == "mul":
        return abs(args[0]) * errors[1] + (abs(args[1]) + errors[1]) * errors[0]
    if op == "if":
        return np.where(args[0], errors[1], errors[2])
    if op in STEPS:  # a jump across zero is not a root
        return 0.0
    carried = 0.0
    for k, error in enumerate(errors):
        if isinstance(error, float) and not error:
            continue
        up, down = (
            abs(operation_of(node)(*args[:k], args[k] + shift, *args[k + 1 :]) - result)
            for shift in (error, -error)
        )
        carried += np.fmax(np.fmin(up, down), 0.0)
    return carried


def _size(op: str, args: list[Any], sizes: list[Any]) -> Any:
    if op == "if":
        return np.where(args[0], sizes[1], sizes[2])
    if op == "div":
        return np.divide(sizes[0], abs(args[1]))
    return sizes[0] * sizes[1] if op == "mul" else sum(sizes)
