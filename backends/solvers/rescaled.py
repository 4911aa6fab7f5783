"""An NLP with a factor for every variable and every row, for scales that vary in time."""

from collections.abc import Mapping
from typing import NamedTuple

import casadi as ca
import numpy as np

from modelc.backends.nlp.assembly import Nlp
from modelc.backends.nlp.symbolic import wrapped
from modelc.ir.evaluate import Array


def rescaled(nlp: Nlp) -> Nlp:
    """The factors follow its parameters: those of the variables, then those of the rows."""
    y, own, lam_g = (ca.MX.sym(name, nlp.problem[name].numel()) for name in "xpg")
    columns, rows = ca.MX.sym("columns", y.numel()), ca.MX.sym("rows", lam_g.numel())
    lam_f, x = ca.MX.sym("lam_f"), columns * y
    f, g = nlp.values(x, own)
    slopes, jacobian = (nlp.derivatives[name](x, own)[1] for name in ("grad_f", "jac_g"))
    hessian = nlp.derivatives["hess_lag"](x, own, lam_f, rows * lam_g)
    expressions = wrapped(
        {"x": y, "p": ca.vertcat(own, columns, rows), "f": f, "g": rows * g},
        (lam_f, lam_g),
        columns * slopes,
        ca.diag(rows) @ jacobian @ ca.diag(columns),
        ca.diag(columns) @ hessian @ ca.diag(columns),
    )
    return Nlp(expressions, nlp)


class Factors(NamedTuple):
    columns: Array
    rows: Array

    @classmethod
    def of(cls, nlp: Nlp, columns: Array, arguments: Mapping[str, Array]) -> "Factors":
        """Each row keeps the largest slope that it had."""
        slopes = np.abs(nlp.jacobian({"x": arguments["x0"], "p": arguments["p"]})["slopes"])
        slopes[~np.isfinite(slopes)] = 0
        before, after = np.zeros((2, nlp.counts["constraints"]))
        np.maximum.at(before, nlp.jacobian_rows, slopes)
        np.maximum.at(after, nlp.jacobian_rows, slopes * columns[nlp.jacobian_columns])
        return cls(columns, np.divide(before, after, np.ones_like(after), where=after > 0))

    def arguments(self, own: Mapping[str, Array]) -> dict[str, Array]:
        """For the rescaled NLP, from those of the plain one."""
        factors = dict.fromkeys(("x0", "lbx", "ubx"), 1 / self.columns) | {"lam_x0": self.columns}
        factors |= {"lbg": self.rows, "ubg": self.rows, "lam_g0": 1 / self.rows}
        found = {name: own[name] * factor for name, factor in factors.items() if name in own}
        return found | {"p": np.concatenate([own["p"], self.columns, self.rows])}

    def results(self, found: Mapping[str, Array]) -> dict[str, Array]:
        """For the plain NLP, from those of the rescaled one."""
        factors = {"x": self.columns, "lam_x": 1 / self.columns, "g": 1 / self.rows}
        factors["lam_g"] = self.rows
        return {name: each * factors.get(name, 1.0) for name, each in found.items()}
