"""An NLP with its derivatives, as numbers and as the functions that `casadi.nlpsol` takes."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from modelc.backends.nlp.evaluation.evaluator import Evaluator, Pattern
from modelc.backends.nlp.site import Placement
from modelc.backends.nlp.symbolic import Expressions, expressions_of
from modelc.backends.numerics.buffers import Buffered
from modelc.ir.evaluate import Array

Point = Mapping[str, Array]
"""x and p, and for the Hessian lam_f and lam_g."""


class Nlp:
    """One that is given by expressions."""

    def __init__(self, expressions: Expressions, base: "Nlp | None" = None) -> None:
        """They may call the functions of a `base`, which must live as long."""
        self.expressions, self._base = expressions, base

    @property
    def problem(self) -> dict[str, ca.MX]:
        return self.expressions.problem

    @property
    def derivatives(self) -> dict[str, ca.Function]:
        return self.expressions.derivatives

    @property
    def values(self) -> ca.Function:
        return self.expressions.values

    @cached_property
    def patterns(self) -> tuple[Pattern, Pattern]:
        """Of the Jacobian, and of the Hessian's upper triangle."""
        jacobian, hessian = (
            Pattern(each.size1(), np.array(each.colind(), np.int64), np.array(each.row(), np.int32))
            for each in (
                self.derivatives["jac_g"].sparsity_out(1),
                self.derivatives["hess_lag"].sparsity_out(0),
            )
        )
        return jacobian, hessian

    @property
    def jacobian_nonzeros(self) -> int:
        return len(self.patterns[0].rows)

    @property
    def hessian_nonzeros(self) -> int:
        return len(self.patterns[1].rows)

    @cached_property
    def counts(self) -> dict[str, int]:
        return {
            "variables": len(self.patterns[0].starts) - 1,
            "constraints": self.patterns[0].height,
            "jacobian_nonzeros": self.jacobian_nonzeros,
            "hessian_nonzeros": self.hessian_nonzeros,
        }

    @cached_property
    def jacobian_columns(self) -> NDArray[np.int64]:
        return self.patterns[0].columns

    @cached_property
    def jacobian_rows(self) -> NDArray[np.int64]:
        return self.patterns[0].rows.astype(np.int64)

    @cached_property
    def _buffered(self) -> dict[str, Buffered]:
        return {name: Buffered(function) for name, function in self.derivatives.items()}

    def gradient(self, point: Point) -> dict[str, Array]:
        """f and slopes."""
        return self._buffered["grad_f"](point)

    def jacobian(self, point: Point) -> dict[str, Array]:
        """g and slopes."""
        return self._buffered["jac_g"](point)

    def hessian(self, point: Point) -> dict[str, Array]:
        """curvature."""
        return self._buffered["hess_lag"](point)


class Assembled(Nlp):
    """One of sites at their points. The rows of g are the sites' in turn, then the linear ones.

    Its CasADi functions call back into modelc, so they cannot be differentiated, saved or turned
    into C. Those of `portable` can.
    """

    def __init__(self, placements: Sequence[Placement], parameters: int, linear: csr_array) -> None:
        self._parts = placements, parameters, linear
        self._evaluator = evaluator = Evaluator(*self._parts)
        self.patterns = evaluator.jacobian, evaluator.hessian

    @cached_property
    def portable(self) -> Nlp:
        return Nlp(expressions_of(*self._parts))

    def gradient(self, point: Point) -> dict[str, Array]:
        f, slopes = self._at(point).cost_with_slopes()
        return {"f": f.copy(), "slopes": slopes.copy()}

    def jacobian(self, point: Point) -> dict[str, Array]:
        g, slopes = self._at(point).rows_with_slopes()
        return {"g": g.copy(), "slopes": slopes.copy()}

    def hessian(self, point: Point) -> dict[str, Array]:
        return {"curvature": self._at(point).curvature(point["lam_f"][0], point["lam_g"])}

    def _at(self, point: Point) -> Evaluator:
        self._evaluator.move(point["x"], point["p"])
        return self._evaluator

    @cached_property
    def expressions(self) -> Expressions:  # type: ignore[override]
        own, dense = self._evaluator, ca.Sparsity.dense
        inputs = {"x": dense(own.variables), "p": dense(own.parameters)}
        cost, rows = {"f": dense(1)}, {"g": dense(own.constraints)}
        jacobian, hessian = map(_sparsity, self.patterns)
        multipliers = {"lam_f": dense(1), "lam_g": dense(own.constraints)}

        def function(name: str, more: Any, outputs: Any, compute: Any) -> ca.Function:
            return _Callback(name, inputs | more, outputs, own.move, compute)

        self._values = function("values", {}, cost | rows, own.values)
        derivatives = {
            "grad_f": function(
                "grad_f", {}, cost | {"slopes": dense(own.variables)}, own.cost_with_slopes
            ),
            "jac_g": function("jac_g", {}, rows | {"slopes": jacobian}, own.rows_with_slopes),
            "hess_lag": function(
                "hess_lag",
                multipliers,
                {"curvature": hessian},
                lambda lam_f, lam_g: [own.curvature(lam_f[0], lam_g)],
            ),
        }
        x, p = (ca.MX.sym(*each) for each in inputs.items())
        f, g = self._values(x, p)
        return Expressions({"x": x, "p": p, "f": f, "g": g}, derivatives)


def _sparsity(pattern: Pattern) -> ca.Sparsity:
    """CasADi reads lists many times faster than arrays."""
    height, starts, rows = pattern
    return ca.Sparsity(height, len(starts) - 1, starts.tolist(), rows.tolist())


class _Callback(ca.Callback):  # type: ignore[misc]
    def __init__(
        self,
        name: str,
        inputs: Mapping[str, ca.Sparsity],
        outputs: Mapping[str, ca.Sparsity],
        move: Callable[[Array, Array], None],
        compute: Callable[..., Sequence[Array]],
    ) -> None:
        super().__init__()
        self._inputs, self._outputs = [*inputs.items()], [*outputs.items()]
        self._move, self._compute = move, compute
        self._sizes = [each.nnz() for each in inputs.values()]
        self.construct(name, {})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_name_in(self, k: int) -> str:
        return self._inputs[k][0]

    def get_name_out(self, k: int) -> str:
        return self._outputs[k][0]

    def get_sparsity_in(self, k: int) -> ca.Sparsity:
        return self._inputs[k][1]

    def get_sparsity_out(self, k: int) -> ca.Sparsity:
        return self._outputs[k][1]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: list[Any], results: list[Any]) -> int:
        """An argument that is absent is zero, and a result that is absent is not wanted."""
        x, p, *others = (
            np.frombuffer(each) if each else np.zeros(size)
            for each, size in zip(arguments, self._sizes, strict=True)
        )
        with np.errstate(all="ignore"):
            self._move(x, p)
            for result, found in zip(results, self._compute(*others), strict=True):
                if result:
                    np.frombuffer(result)[:] = found
        return 0
