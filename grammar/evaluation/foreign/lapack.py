"""The standard library's LAPACK functions, for arguments that parameters settle."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from modelc.grammar.evaluation.context import Context
from modelc.grammar.evaluation.values import Value, scalars
from modelc.grammar.instantiation.shapes import shape_of, shaped
from modelc.ir import build
from modelc.ir.evaluate import Array

_PACKAGE = "Modelica.Math.Matrices."


def _solve(lapack: Any, a: Array, b: Array) -> tuple[Any, ...]:
    return tuple(lapack.dgesv(a, b)[2:])


def _least_squares(lapack: Any, a: Array, b: Array, rcond: Array) -> tuple[Any, ...]:
    padded = np.zeros((max(a.shape), *b.shape[1:]))
    padded[: len(b)] = b
    columns = b.shape[1] if b.ndim > 1 else 1
    work = int(lapack.dgelsy_lwork(*a.shape, columns, rcond)[0])
    _, x, _, rank, info = lapack.dgelsy(a, padded, np.zeros(a.shape[1], np.int32), rcond, work)
    return x, info, rank


def _factorize(lapack: Any, a: Array) -> tuple[Any, ...]:
    lu, pivots, info = lapack.dgetrf(a)
    return lu, pivots + 1, info


def _eigen(lapack: Any, a: Array) -> tuple[Any, ...]:
    real, imaginary, _, vectors, info = lapack.dgeev(a, compute_vl=False)
    return real, imaginary, vectors, info


def _hessenberg(lapack: Any, h: Array, only_values: Array, vectors: Array, z: Array) -> Any:
    """SciPy lacks `dhseqr`, but the Schur form by `dgees` is that of the same iteration."""
    form, _, real, imaginary, rotation, work, info = lapack.dgees(lambda *_: 0, np.triu(h, -1))
    turned = {"I": rotation, "V": z @ rotation}.get(str(vectors), z)
    return real, imaginary, info, form, turned, np.resize(work, 3 * len(h))


# Each takes the inputs and gives the outputs in the library's order, where pivots count from 1.
_FUNCTIONS: dict[str, Callable[..., tuple[Any, ...]]] = {
    "dgesv": _solve,
    "dgelsy": _least_squares,
    "dgetrf": _factorize,
    "LU": _factorize,
    "dgetri": lambda lapack, lu, pivots: lapack.dgetri(lu, pivots - 1),
    "dgetrs": lambda lapack, lu, pivots, b: lapack.dgetrs(lu, pivots - 1, b),
    "dgeev": _eigen,
    "dhseqr": _hessenberg,
    "dgglse": lambda lapack, a, c, b, d: lapack.dgglse(a, b, c, d)[3:],
}


def is_known(name: str) -> bool:
    return name.startswith(_PACKAGE) and _short(name) in _FUNCTIONS


def results(ev: Context, name: str, inputs: list[Value]) -> list[Value] | None:
    """None if an input varies or is empty."""
    given = [scalars(each) for each in inputs]
    if not all(own and all(map(ev.constants.is_parametric, own)) for own in given):
        return None
    known = ([ev.constants.known(x) or x for x in own] for own in given)
    numbers = [[x.value if x.op == "string" else x.number for x in own] for own in known]
    if any(None in own for own in numbers):
        return None
    from scipy.linalg import lapack  # most models never need it, and it is slow to load

    arrays = (np.reshape(np.array(x), shape_of(v)) for x, v in zip(numbers, inputs, strict=True))
    found = map(np.asarray, _FUNCTIONS[_short(name)](lapack, *arrays))
    return [shaped(x.shape, [build.const(float(y)) for y in x.ravel()]) for x in found]


def _short(name: str) -> str:
    return name.removeprefix(_PACKAGE).removeprefix("LAPACK.").removesuffix("_vec")
