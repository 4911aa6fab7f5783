"""An NLP with its derivatives, as numbers and as the functions that `casadi.nlpsol` takes."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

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

    def first_order(self, point: Point) -> tuple[Array, ...]:
        """f, its slopes, g and its slopes, which the next point may overwrite."""
        return *self.gradient(point).values(), *self.jacobian(point).values()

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
        self._evaluator = Evaluator(*self._parts)
        self.patterns = self._evaluator.patterns

    @cached_property
    def portable(self) -> Nlp:
        return Nlp(expressions_of(*self._parts))

    def gradient(self, point: Point) -> dict[str, Array]:
        own = self._computed(point, 1)
        return {"f": own.f.copy(), "slopes": own.gradient.copy()}

    def jacobian(self, point: Point) -> dict[str, Array]:
        own = self._computed(point, 1)
        return {"g": own.g.copy(), "slopes": own.jacobian.copy()}

    def first_order(self, point: Point) -> tuple[Array, ...]:
        own = self._computed(point, 1)
        return own.f, own.gradient, own.g, own.jacobian

    def hessian(self, point: Point) -> dict[str, Array]:
        self._evaluator.lam_f[:], self._evaluator.lam_g[:] = point["lam_f"], point["lam_g"]
        return {"curvature": self._computed(point, 2).hessian.copy()}

    def _computed(self, point: Point, order: int) -> Evaluator:
        x, p = np.asarray(point["x"], float), np.asarray(point["p"], float)
        self._evaluator.compute(x.tobytes(), p.tobytes(), order)
        return self._evaluator

    @cached_property
    def expressions(self) -> Expressions:  # type: ignore[override]
        own, (jacobian, hessian) = self._evaluator, map(_sparsity, self.patterns)
        f, g, weights = _dense("f", own.f), _dense("g", own.g), (own.lam_f, own.lam_g)
        self._values = _Callback("values", own, 0, [f, g])
        derivatives = [
            _Callback("grad_f", own, 1, [f, _dense("slopes", own.gradient)]),
            _Callback("jac_g", own, 1, [g, _Port("slopes", jacobian, own.jacobian.data)]),
            _Callback(
                "hess_lag",
                own,
                2,
                [_Port("curvature", hessian, own.hessian.data)],
                [*map(_dense, ("lam_f", "lam_g"), weights)],
            ),
        ]
        x, p = self._values.mx_in()
        problem = dict(zip("xpfg", [x, p, *self._values(x, p)], strict=True))
        return Expressions(problem, {each.name(): each for each in derivatives})


class _Port(NamedTuple):
    name: str
    sparsity: ca.Sparsity
    memory: memoryview


def _dense(name: str, array: Array) -> _Port:
    return _Port(name, ca.Sparsity.dense(len(array)), array.data)


def _sparsity(pattern: Pattern) -> ca.Sparsity:
    """CasADi reads lists many times faster than arrays."""
    height, starts, rows = pattern
    return ca.Sparsity(height, len(starts) - 1, starts.tolist(), rows.tolist())


class _Callback(ca.Callback):  # type: ignore[misc]
    """Of x and p, and of the `weights`, which are stored before the evaluator computes."""

    def __init__(
        self,
        name: str,
        evaluator: Evaluator,
        order: int,
        outputs: Sequence[_Port],
        weights: Sequence[_Port] = (),
    ) -> None:
        super().__init__()
        point = np.zeros(evaluator.variables), np.zeros(evaluator.parameters)
        self._inputs, self._outputs = [*map(_dense, "xp", point), *weights], outputs
        self._compute, self._order = evaluator.compute, order
        self._weights, self._results = (
            [np.asarray(each.memory).view(np.uint8).data for each in ports]
            for ports in (weights, outputs)
        )
        self.construct(name, {})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_name_in(self, k: int) -> str:
        return self._inputs[k].name

    def get_name_out(self, k: int) -> str:
        return self._outputs[k].name

    def get_sparsity_in(self, k: int) -> ca.Sparsity:
        return self._inputs[k].sparsity

    def get_sparsity_out(self, k: int) -> ca.Sparsity:
        return self._outputs[k].sparsity

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: list[Any], results: list[Any]) -> int:
        """An argument that is absent is zero, and a result that is absent is not wanted."""
        for target, given in zip(self._weights, arguments[2:], strict=True):
            target[:] = given or bytes(len(target))
        x, p = arguments[0] or self._inputs[0].memory, arguments[1] or self._inputs[1].memory
        self._compute(bytes(x), bytes(p), self._order)
        for target, found in zip(results, self._results, strict=True):
            if target:
                target[:] = found
        return 0
