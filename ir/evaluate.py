"""Numerical evaluation with NumPy, at one point or at many at once.

Booleans are 0 and 1. A domain error or an opaque value gives NaN, never an exception.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from modelc.ir.expr import Expr, postorder

Array: TypeAlias = NDArray[np.float64]
Values: TypeAlias = dict[Expr, Any]
"""Symbols to floats, or to arrays with one entry for each point."""


def _as_float(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args: function(*args) * 1.0


OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "pow": np.power,
    "neg": np.negative,
    "lt": _as_float(np.less),
    "le": _as_float(np.less_equal),
    "gt": _as_float(np.greater),
    "ge": _as_float(np.greater_equal),
    "eq": _as_float(np.equal),
    "ne": _as_float(np.not_equal),
    "and": _as_float(np.logical_and),
    "or": _as_float(np.logical_or),
    "not": _as_float(np.logical_not),
    "if": np.where,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "atan2": np.arctan2,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "exp": np.exp,
    "log": np.log,
    "log10": np.log10,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "sign": np.sign,
    "min": np.minimum,
    "max": np.maximum,
    "floor": np.floor,
    "ceil": np.ceil,
}


class Tape:
    """Expressions put in order once, to be evaluated many times.

    Symbols and timed values are its inputs: the values must hold them all.
    """

    def __init__(self, outputs: Iterable[Expr]) -> None:
        self.outputs = list(outputs)
        nodes = postorder(self.outputs)
        self.inputs = [n for n in nodes if n.op in ("symbol", "at")]
        self.steps = [n for n in nodes if n.args and n.op not in ("at", "opaque")]
        fixed = [n for n in nodes if n.number is not None or n.op in ("opaque", "string")]
        self._constants = [np.nan if n.number is None else n.number for n in fixed]
        self._nodes = [*self.inputs, *fixed, *self.steps]
        place = {node: k for k, node in enumerate(self._nodes)}
        self._program = [(OPERATIONS[n.op], [place[arg] for arg in n.args]) for n in self.steps]
        self._results = [place[output] for output in self.outputs]

    def _run(self, values: Mapping[Expr, Any]) -> list[Any]:
        done = [values[node] for node in self.inputs] + self._constants
        if self._program:
            with np.errstate(all="ignore"):
                for operation, args in self._program:
                    if len(args) == 2:
                        done.append(operation(done[args[0]], done[args[1]]))
                    else:
                        done.append(operation(*[done[k] for k in args]))
        return done

    def trace(self, values: Mapping[Expr, Any]) -> Values:
        """The value of every node."""
        return dict(zip(self._nodes, self._run(values), strict=True))

    def __call__(self, values: Mapping[Expr, Any]) -> list[Any]:
        done = self._run(values)
        return [done[k] for k in self._results]


def evaluate(expression: Expr, values: Mapping[Expr, Any]) -> Any:
    if expression.number is not None:
        return expression.number
    return values[expression] if expression.op == "symbol" else Tape([expression])(values)[0]


def stacked(rows: Iterable[Any], points: int) -> Array:
    """Floats and arrays as one matrix with a column for each point."""
    rows = list(rows)
    matrix = np.empty((len(rows), points))
    for k, row in enumerate(rows):
        matrix[k] = row
    return matrix
