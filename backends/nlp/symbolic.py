"""An NLP and its derivatives as CasADi's expressions, which can be saved or turned into C.

The expressions of one point see a linear image `A w` of the decision vector, and only they are
differentiated. Their derivatives stand in block diagonal matrices, and the chain rule is a product
with `A`.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.sparse import csr_array, vstack

from modelc.backends.nlp.evaluation.point_code import nonzeros
from modelc.backends.nlp.site import Placement
from modelc.ir.frozen import frozen

Binding = tuple[ca.SX, ca.MX]
"""A column of symbols, and its values: a column for each point, or one that all share."""


@frozen
class Expressions:
    problem: dict[str, ca.MX]
    """x, p, f and g."""
    derivatives: dict[str, ca.Function]
    """grad_f, jac_g and hess_lag, as `casadi.nlpsol` takes them."""

    @cached_property
    def values(self) -> ca.Function:
        """From x and p to f and g."""
        return ca.Function("values", *([self.problem[n] for n in names] for names in ("xp", "fg")))


def bindings(placement: Placement, scaled: ca.MX, p: ca.MX) -> list[Binding]:
    """Of the site's symbols, given the image of the decision vector."""
    site, points = placement.site, placement.points
    scales = p[placement.scales_at.tolist(), 0]
    offsets = p[placement.offsets_at.tolist(), 0] * ca.DM(placement.shifted.tolist())
    variables = ca.repmat(scales, 1, points) * _table(scaled, points) + ca.repmat(
        offsets, 1, points
    )
    constants = _part(p, placement.constants_at, site.constants.numel() * points)
    return [
        (site.variables, variables),
        (site.constants, _table(constants, points)),
        (site.parameters, _part(p, 0, site.parameters.numel())),
    ]


def _part(vector: ca.MX, first: int, count: int) -> ca.MX:
    return vector[first : first + count, 0]


def _table(vector: ca.MX, points: int) -> ca.MX:
    """With a column for each point."""
    return ca.reshape(vector, vector.numel() // points, points)


class _Group(NamedTuple):
    """Expressions that are always wanted together, and the symbols that only they contain."""

    expressions: Sequence[ca.SX]
    bindings: Sequence[Binding] = ()

    def mapped(self, common: Sequence[Binding], points: int) -> list[ca.MX]:
        """The nonzeros of each expression, with a column for each point."""
        symbols, values = zip(*common, *self.bindings, strict=True)
        function = ca.Function("point", symbols, [nonzeros(e) for e in self.expressions])
        tables = function.map(points).call(values)
        return [
            ca.reshape(t, e.nnz(), points) for t, e in zip(tables, self.expressions, strict=True)
        ]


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


def expressions_of(
    placements: Sequence[Placement], parameters: int, linear: csr_array
) -> Expressions:
    p = ca.MX.sym("p", parameters)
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
        _terms(*each, lam_f, p) for each in zip(placements, variables, multipliers, strict=True)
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
    return Expressions({"x": w, "p": p, "f": f, "g": g}, nlp.derivatives)


def wrapped(
    problem: dict[str, ca.MX],
    multipliers: tuple[ca.MX, ca.MX],
    gradient: ca.MX,
    jacobian: ca.MX,
    hessian: ca.MX,
) -> Expressions:
    """From expressions. The Hessian is the Lagrangian's upper triangle, for these multipliers."""
    x, p, f, g = (problem[name] for name in "xpfg")
    names = ["x", "p", "lam_f", "lam_g"]
    derivatives = {
        "grad_f": ca.Function("grad_f", [x, p], [f, gradient], names[:2], ["f", "slopes"]),
        "jac_g": ca.Function("jac_g", [x, p], [g, jacobian], names[:2], ["g", "slopes"]),
        "hess_lag": ca.Function("hess_lag", [x, p, *multipliers], [hessian], names, ["curvature"]),
    }
    return Expressions(problem, derivatives)


def split(vector: ca.MX, sizes: Sequence[int]) -> list[ca.MX]:
    return list(ca.vertsplit(vector, np.cumsum([0, *sizes]).tolist()))


def _terms(placement: Placement, scaled: ca.MX, lam_g: ca.MX, lam_f: ca.MX, p: ca.MX) -> _Terms:
    """Scaling the finished derivatives takes fewer operations than differentiating with scales."""
    site, points = placement.site, placement.points
    scales, cost_scale = p[placement.scales_at.tolist(), 0], p[placement.cost_scale_at]
    cost, gradient, jacobian, hessian = site.cost, site.gradient, site.jacobian, site.hessian
    by_row = ca.SX.sym("r", jacobian.size1())
    row_scales = _table(_part(p, placement.row_scales_at, lam_g.numel()), points)
    constraints = by_row * site.constraints

    def scaled_group(values: list[ca.SX], entries: ca.SX, factors: ca.MX) -> _Group:
        symbols = ca.SX.sym("factor", entries.nnz())
        return _Group([*values, symbols * nonzeros(entries)], [(symbols, factors)])

    halves = ca.DM(np.where(np.equal(*hessian.sparsity().get_triplet()), 0.5, 1))
    curvature = scaled_group([], hessian, halves * _factors(hessian, scales, scales))
    weights = (
        (site.weight, lam_f * cost_scale),
        (site.multipliers, row_scales * _table(lam_g, points)),
    )
    entries = (
        by_row[jacobian.sparsity().row(), 0] * nonzeros(jacobian) if jacobian.nnz() else jacobian
    )
    groups = [
        _Group([cost]),
        _Group([constraints]),
        scaled_group([cost], gradient, _factors(gradient, cost_scale, scales)),
        scaled_group([constraints], entries, _factors(jacobian, ca.MX.ones(by_row.shape), scales)),
        curvature._replace(bindings=[*curvature.bindings, *weights]),
    ]
    common = [*bindings(placement, scaled, p), (by_row, row_scales)]
    found = [each.mapped(common, points) for each in groups]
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
