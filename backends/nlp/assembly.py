"""Builds an NLP and its derivatives from the small expressions of one mesh point.

They see a linear image `A w` of the decision vector, and only they are differentiated. Their
derivatives stand in block diagonal matrices, and the chain rule is a product with `A`. So all
that Python hands to CasADi for each point is its rows of `A`.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, vstack

from modelc.backends.nlp.pointwise import (
    Binding,
    Group,
    is_slow_to_vectorize,
    nonzeros,
    over_points,
)
from modelc.backends.nlp.site import Site
from modelc.backends.numerics.buffers import Buffered


class Placement(NamedTuple):
    """Where a site stands in the NLP, and its numbers as expressions in the NLP's parameters."""

    site: Site
    points: int
    selection: csr_array
    """Takes the decision vector to the scaled variables, one point after the other."""
    parameters: ca.MX
    constants: ca.MX
    variable_scales: ca.MX
    variable_offsets: ca.MX
    row_scales: ca.MX
    """As the constants, these are for one point after the other."""
    cost_scale: ca.MX

    def bindings(self, scaled: ca.MX) -> list[Binding]:
        """Of the site's symbols, given the image of the decision vector."""
        site, table = self.site, self.table
        scales, offsets = (
            ca.repmat(each, 1, self.points)
            for each in (self.variable_scales, self.variable_offsets)
        )
        return [
            (site.variables, scales * table(scaled) + offsets),
            (site.constants, table(self.constants)),
            (site.parameters, self.parameters),
        ]

    def table(self, vector: ca.MX) -> ca.MX:
        """With a column for each point."""
        return ca.reshape(vector, vector.numel() // self.points, self.points)


@dataclass(frozen=True, eq=False)
class Nlp:
    problem: dict[str, ca.MX]
    """x, p, f and g. The rows of g are the sites' in turn, then the linear ones."""
    derivatives: dict[str, ca.Function]
    """grad_f, jac_g and hess_lag, as `casadi.nlpsol` takes them."""
    quickened: "Callable[[], Nlp] | None" = None
    """If this one was built in a hurry, builds the same with derivatives that evaluate faster."""

    @property
    def jacobian_nonzeros(self) -> int:
        return int(self.derivatives["jac_g"].nnz_out(1))

    @property
    def hessian_nonzeros(self) -> int:
        return int(self.derivatives["hess_lag"].nnz_out(0))

    @cached_property
    def counts(self) -> dict[str, int]:
        return {
            "variables": self.problem["x"].numel(),
            "constraints": self.problem["g"].numel(),
            "jacobian_nonzeros": self.jacobian_nonzeros,
            "hessian_nonzeros": self.hessian_nonzeros,
        }

    @cached_property
    def values(self) -> ca.Function:
        """From x and p to f and g."""
        return ca.Function("values", *([self.problem[n] for n in names] for names in ("xp", "fg")))

    @cached_property
    def gradient(self) -> Buffered:
        return Buffered(self.derivatives["grad_f"])

    @cached_property
    def jacobian(self) -> Buffered:
        return Buffered(self.derivatives["jac_g"])

    @cached_property
    def hessian(self) -> Buffered:
        return Buffered(self.derivatives["hess_lag"])

    @cached_property
    def jacobian_columns(self) -> NDArray[np.int64]:
        starts = self.derivatives["jac_g"].sparsity_out(1).colind()
        return np.repeat(np.arange(len(starts) - 1), np.diff(starts))

    @cached_property
    def jacobian_rows(self) -> NDArray[np.int64]:
        return np.array(self.derivatives["jac_g"].sparsity_out(1).row(), dtype=np.int64)


class _Blocks(NamedTuple):
    """A block diagonal matrix."""

    pattern: ca.Sparsity
    """Of one block."""
    nonzeros: ca.MX
    """A column for each block."""


class _Terms(NamedTuple):
    """What one site adds to the NLP. The values stand twice, as the derivatives yield them too."""

    cost: ca.MX
    constraints: ca.MX
    cost_with_gradient: ca.MX
    constraints_with_jacobian: ca.MX
    gradient: _Blocks
    jacobian: _Blocks
    half_hessian: _Blocks
    """Gives the Lagrangian's Hessian when its transpose is added."""


def assemble(
    placements: Sequence[Placement], p: ca.MX, linear: csr_array, hurried: bool = False
) -> Nlp:
    """`hurried` says that only a few iterations are expected."""
    hurried = hurried and any(
        is_slow_to_vectorize([each.site.hessian], each.points) for each in placements
    )
    w = ca.MX.sym("x", linear.shape[1])
    parts = [*(placement.selection for placement in placements), linear]
    numbers = _transposed(csr_array(vstack(parts)))
    transposed, selection = ca.MX(numbers), ca.MX(numbers.T)  # an MX is transposed at every call
    image = ca.densify(ca.mtimes(selection, w))
    *variables, linear_rows = split(image, [part.shape[0] for part in parts])
    heights = [each.site.constraints.numel() * each.points for each in placements]
    lam_f, lam_g = ca.MX.sym("lam_f"), ca.MX.sym("lam_g", sum(heights) + linear.shape[0])
    *multipliers, _ = split(lam_g, [*heights, linear.shape[0]])
    terms = [
        _terms(*each, lam_f, hurried)
        for each in zip(placements, variables, multipliers, strict=True)
    ]

    def chained(blocks: Iterable[_Blocks], of_linear_row: ca.Sparsity) -> ca.MX:
        ones = ca.MX.ones(of_linear_row.nnz(), linear.shape[0])
        return ca.mtimes(_block_diagonal([*blocks, _Blocks(of_linear_row, ones)]), selection)

    gradient = _gradient([t.gradient for t in terms], parts)
    jacobian = chained((t.jacobian for t in terms), ca.Sparsity.dense(1))
    half = ca.mtimes(transposed, chained((t.half_hessian for t in terms), ca.Sparsity(1, 1)))
    f = sum(t.cost_with_gradient for t in terms)
    g = ca.vertcat(*(t.constraints_with_jacobian for t in terms), linear_rows)
    with_slopes = {"x": w, "p": p, "f": f, "g": g}
    nlp = wrapped(with_slopes, (lam_f, lam_g), gradient, jacobian, ca.triu(half + half.T))
    f, g = sum(t.cost for t in terms), ca.vertcat(*(t.constraints for t in terms), linear_rows)
    return Nlp(
        {"x": w, "p": p, "f": f, "g": g},
        nlp.derivatives,
        partial(assemble, placements, p, linear) if hurried else None,
    )


def wrapped(
    problem: dict[str, ca.MX],
    multipliers: tuple[ca.MX, ca.MX],
    gradient: ca.MX,
    jacobian: ca.MX,
    hessian: ca.MX,
) -> Nlp:
    """From expressions. The Hessian is the Lagrangian's upper triangle, for these multipliers."""
    x, p, f, g = (problem[name] for name in "xpfg")
    names = ["x", "p", "lam_f", "lam_g"]
    derivatives = {
        "grad_f": ca.Function("grad_f", [x, p], [f, gradient], names[:2], ["f", "slopes"]),
        "jac_g": ca.Function("jac_g", [x, p], [g, jacobian], names[:2], ["g", "slopes"]),
        "hess_lag": ca.Function("hess_lag", [x, p, *multipliers], [hessian], names, ["curvature"]),
    }
    return Nlp(problem, derivatives)


def split(vector: ca.MX, sizes: Sequence[int]) -> list[ca.MX]:
    return list(ca.vertsplit(vector, np.cumsum([0, *sizes]).tolist()))


def _terms(
    placement: Placement, scaled: ca.MX, lam_g: ca.MX, lam_f: ca.MX, hurried: bool
) -> _Terms:
    """Scaling the finished derivatives takes fewer operations than differentiating with scales."""
    site, scales, cost_scale = placement.site, placement.variable_scales, placement.cost_scale
    cost, gradient, jacobian, hessian = site.cost, site.gradient, site.jacobian, site.hessian
    row_scales, by_row = placement.table(placement.row_scales), ca.SX.sym("r", jacobian.size1())
    constraints = by_row * site.constraints

    def scaled_group(values: list[ca.SX], entries: ca.SX, factors: ca.MX) -> Group:
        symbols = ca.SX.sym("factor", entries.nnz())
        return Group([*values, symbols * nonzeros(entries)], [(symbols, factors)])

    halves = ca.DM(np.where(np.equal(*hessian.sparsity().get_triplet()), 0.5, 1))
    curvature = scaled_group([], hessian, halves * _factors(hessian, scales, scales))
    weights = (
        (site.weight, lam_f * cost_scale),
        (site.multipliers, row_scales * placement.table(lam_g)),
    )
    entries = (
        by_row[jacobian.sparsity().row(), 0] * nonzeros(jacobian) if jacobian.nnz() else jacobian
    )
    groups = [
        Group([cost]),
        Group([constraints]),
        scaled_group([cost], gradient, _factors(gradient, cost_scale, scales)),
        scaled_group([constraints], entries, _factors(jacobian, ca.MX.ones(by_row.shape), scales)),
        curvature._replace(bindings=[*curvature.bindings, *weights]),
    ]
    common = [*placement.bindings(scaled), (by_row, row_scales)]
    found = over_points(groups, common, placement.points, hurried)
    (f,), (g,), (f_too, slopes), (g_too, rows), (upper,) = found
    return _Terms(
        cost=ca.densify(cost_scale * ca.sum2(f)),
        constraints=_column(g),
        cost_with_gradient=ca.densify(cost_scale * ca.sum2(f_too)),
        constraints_with_jacobian=_column(g_too),
        gradient=_Blocks(gradient.sparsity(), slopes),
        jacobian=_Blocks(jacobian.sparsity(), rows),
        half_hessian=_Blocks(hessian.sparsity(), upper),
    )


def _gradient(blocks: Sequence[_Blocks], selections: Sequence[csr_array]) -> ca.MX:
    """Through only those rows of the selections that the costs depend on, which are few."""
    rows = []
    for (pattern, slopes), selection in zip(blocks, selections, strict=False):
        firsts = pattern.size2() * np.arange(slopes.size2())
        rows.append(selection[np.add.outer(firsts, np.array(pattern.get_col(), int)).ravel()])
    slopes = ca.vcat([_column(each.nonzeros) for each in blocks])
    return ca.densify(ca.mtimes(_transposed(csr_array(vstack(rows))), slopes))


def _factors(matrix: ca.SX, of_rows: ca.MX, of_columns: ca.MX) -> ca.MX:
    """For each nonzero, the product of the factors of its row and its column."""
    rows, columns = matrix.sparsity().get_triplet()
    return of_rows[rows, 0] * of_columns[columns, 0] if rows else ca.MX(0, 1)


def _column(table: ca.MX) -> ca.MX:
    """As `casadi.vec`, which takes three times as long to build."""
    return nonzeros(ca.densify(table))


def _block_diagonal(parts: Sequence[_Blocks]) -> ca.MX:
    repeated = (ca.kron(ca.Sparsity.diag(each.nonzeros.size2()), each.pattern) for each in parts)
    entries = ca.vcat([_column(each.nonzeros) for each in parts])
    return ca.sparsity_cast(entries, ca.diagcat(*repeated))


def _transposed(matrix: csr_array) -> ca.DM:
    """CasADi reads lists many times faster than arrays."""
    matrix.sum_duplicates()
    pattern = ca.Sparsity(*matrix.shape[::-1], matrix.indptr.tolist(), matrix.indices.tolist())
    return ca.DM(pattern, ca.DM(matrix.data.tolist()))
