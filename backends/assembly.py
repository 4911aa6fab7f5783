"""Builds an NLP and its derivatives from small functions mapped over the mesh.

Each function sees a linear image `A w` of the decision vector. Only the small functions are
differentiated; the chain rule through `A` is a constant sparse matrix on their nonzeros.
"""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_array, csr_array

from modelc.ir.evaluate import Array

Indices = NDArray[np.int64]

_INSTRUCTIONS_PER_THREAD = 200_000
_MOST_THREADS = 8


class Site(NamedTuple):
    """A cost and constraints, to be evaluated once for each column of `data`."""

    variables: ca.SX
    constants: ca.SX
    cost: ca.SX
    constraints: ca.SX
    selection: csr_array
    """Takes the decision vector to `variables`, one evaluation after the other."""
    data: Array
    """The values of `constants`."""


@dataclass(frozen=True, eq=False)
class Nlp:
    problem: dict[str, ca.MX]
    """x, p, f and g. The rows of g are the sites' in turn, then the linear ones."""
    derivatives: dict[str, ca.Function]
    """grad_f, jac_g and hess_lag, as `casadi.nlpsol` takes them."""
    jacobian_rows: Indices
    hessian_nonzeros: int


class _Terms:
    """Sums `factor * source[k]` into the entries of a sparse matrix."""

    def __init__(self) -> None:
        self._sources: list[ca.MX] = []
        self._parts: list[tuple[Any, Any, Any, Any]] = []
        self._count = 0

    def add(self, source: ca.MX, rows: Any, columns: Any, which: Any, factors: Any) -> None:
        self._parts.append((rows, columns, which + self._count, factors))
        self._sources.append(ca.vec(source))
        self._count += source.numel()

    def matrix(self, height: int, width: int) -> tuple[ca.MX, Indices]:
        """The sum, and the row of each of its nonzeros."""
        rows, columns, which, factors = map(np.concatenate, zip(*self._parts, strict=True))
        keys, place = np.unique(columns.astype(np.int64) * height + rows, return_inverse=True)
        entry_columns, entry_rows = np.divmod(keys, max(height, 1))
        starts = np.searchsorted(entry_columns, np.arange(width + 1))
        pattern = ca.Sparsity(height, width, starts.tolist(), entry_rows.tolist())
        if not len(keys):
            return ca.MX(height, width), entry_rows
        summation = csc_array((factors, (place, which)), shape=(len(keys), self._count))
        return ca.MX(pattern, _times(summation, ca.vcat(self._sources))), entry_rows


def assemble(sites: Sequence[Site], parameters: ca.SX, linear: csr_array) -> Nlp:
    width = linear.shape[1]
    w, p = ca.MX.sym("x", width), ca.MX.sym("p", parameters.numel())
    height = sum(s.constraints.numel() * s.data.shape[1] for s in sites) + linear.shape[0]
    lam_f, lam_g = ca.MX.sym("lam_f"), ca.MX.sym("lam_g", height)
    costs, constraints = [], []
    gradient, jacobian, hessian = _Terms(), _Terms(), _Terms()
    top = 0
    for site in sites:
        size, count, rows = site.variables.numel(), site.data.shape[1], site.constraints.numel()
        weight, multipliers = ca.SX.sym("weight"), ca.SX.sym("multipliers", rows)
        inputs = [site.variables, site.constants, parameters, weight, multipliers]
        arguments = [
            ca.reshape(_times(site.selection, w), size, count),
            ca.DM(site.data),
            p,
            lam_f,
            ca.reshape(lam_g[top : top + rows * count, 0], rows, count),
        ]

        def mapped(
            output: ca.SX, arity: int = 3, inputs: Any = inputs, arguments: Any = arguments
        ) -> ca.MX:
            if not output.nnz():
                return ca.MX(0, 1)
            function = ca.Function("point", inputs[:arity], [ca.vec(output.nz[:])], {"cse": True})
            return ca.vec(_over_points(function, arguments[0].size2())(*arguments[:arity]))

        costs.append(ca.sum1(mapped(ca.densify(site.cost))))
        constraints.append(mapped(ca.densify(site.constraints)))
        for terms, function in ((gradient, site.cost), (jacobian, site.constraints)):
            slopes = ca.jacobian(function, site.variables)
            row, slot = _entries(slopes, count, rows, size)
            chain = site.selection[slot].tocoo()
            places = (
                (chain.col, 0 * chain.col)
                if terms is gradient
                else (top + row[chain.row], chain.col)
            )
            terms.add(mapped(slopes), *places, chain.row, chain.data)
        lagrangian = weight * site.cost + ca.dot(multipliers, site.constraints)
        curvature = ca.triu(ca.hessian(lagrangian, site.variables)[0])
        hessian.add(mapped(curvature, 5), *_hessian_terms(curvature, site.selection, count))
        top += rows * count

    entries = linear.tocoo()
    jacobian.add(ca.MX(1), top + entries.row, entries.col, 0 * entries.row, entries.data)
    f, g = sum(costs), ca.vcat([*constraints, _times(linear, w)])
    jac_g, jacobian_rows = jacobian.matrix(height, width)
    hess_lag, hessian_rows = hessian.matrix(width, width)
    derivatives = {
        "grad_f": ca.Function("grad_f", [w, p], [f, ca.densify(gradient.matrix(width, 1)[0])]),
        "jac_g": ca.Function("jac_g", [w, p], [g, jac_g]),
        "hess_lag": ca.Function("hess_lag", [w, p, lam_f, lam_g], [hess_lag]),
    }
    return Nlp({"x": w, "p": p, "f": f, "g": g}, derivatives, jacobian_rows, len(hessian_rows))


def _over_points(function: ca.Function, count: int) -> ca.Function:
    """On several threads, where the work dwarfs starting them. The numbers are the same."""
    worth = function.n_instructions() * count // _INSTRUCTIONS_PER_THREAD
    threads = min(worth, count, os.cpu_count() or 1, _MOST_THREADS)
    return function.map(count, "thread", threads) if threads > 1 else function.map(count)


def _entries(matrix: ca.SX, count: int, height: int, width: int) -> tuple[Indices, Indices]:
    """The places of the nonzeros when `count` copies of the matrix stand on a diagonal."""
    rows, columns = (np.array(part, dtype=np.int64) for part in matrix.sparsity().get_triplet())
    copies = np.arange(count)[:, None]
    return (rows + height * copies).ravel(), (columns + width * copies).ravel()


def _hessian_terms(upper: ca.SX, selection: csr_array, count: int) -> tuple[Any, Any, Any, Any]:
    """The upper triangle of `A' H A`, as terms in the nonzeros of the upper triangle of H."""
    first, second = _entries(upper, count, upper.size1(), upper.size1())
    source, mirrored = np.arange(len(first)), first != second
    first, second = np.append(first, second[mirrored]), np.append(second, first[mirrored])
    source = np.append(source, source[mirrored])
    left = selection[first].tocoo()
    right = selection[second[left.row]].tocoo()
    rows, kept = left.col[right.row], left.col[right.row] <= right.col
    factors = left.data[right.row] * right.data
    return rows[kept], right.col[kept], source[left.row[right.row]][kept], factors[kept]


def _times(matrix: Any, vector: ca.MX) -> ca.MX:
    if not matrix.nnz:
        return ca.MX.zeros(matrix.shape[0], 1)
    matrix = csc_array(matrix)
    matrix.sum_duplicates()
    pattern = ca.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist())
    return ca.densify(ca.mtimes(ca.DM(pattern, ca.DM(matrix.data)), vector))
