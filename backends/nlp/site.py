"""The cost and constraints of one point, with their derivatives."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from modelc.backends.nlp.pointwise import nonzeros
from modelc.backends.numerics.buffers import Buffered
from modelc.ir.evaluate import Array


@dataclass(frozen=True, eq=False)
class Site:
    """In the model's units. The constants differ from point to point, and the parameters do not."""

    variables: ca.SX
    constants: ca.SX
    parameters: ca.SX
    cost: ca.SX
    constraints: ca.SX

    @cached_property
    def weight(self) -> ca.SX:
        return ca.SX.sym("weight")

    @cached_property
    def multipliers(self) -> ca.SX:
        return ca.SX.sym("multipliers", self.constraints.numel())

    @cached_property
    def lagrangian(self) -> ca.SX:
        return self.weight * self.cost + ca.dot(self.multipliers, self.constraints)

    @cached_property
    def gradient(self) -> ca.SX:
        return ca.jacobian(self.cost, self.variables)

    @cached_property
    def jacobian(self) -> ca.SX:
        return ca.jacobian(self.constraints, self.variables)

    @cached_property
    def hessian(self) -> ca.SX:
        """The upper triangle of the Lagrangian's."""
        return ca.triu(ca.hessian(self.lagrangian, self.variables)[0])


class SiteFunction:
    """Evaluates expressions in a site's symbols at any number of points, with NumPy's arrays."""

    def __init__(self, site: Site, outputs: Sequence[ca.SX]) -> None:
        self._inputs = {
            "parameters": site.parameters,
            "variables": site.variables,
            "constants": site.constants,
            "multipliers": site.multipliers,
        }
        columns = [nonzeros(each) for each in outputs]
        names = [*self._inputs], [f"o{k}" for k in range(len(outputs))]
        self._function = ca.Function("site", [*self._inputs.values()], columns, *names)
        self.pattern = outputs[-1].sparsity()
        """Of the last output."""
        self._sizes = [each.nnz() for each in outputs]
        self._mapped: dict[int, Buffered] = {}

    def __call__(self, arguments: Mapping[str, Array]) -> list[Array]:
        """The results' nonzeros and all arguments but the parameters have a row per point."""
        count = len(arguments["variables"])
        if count not in self._mapped:
            mapped = self._function  # a map over one point would drop the zeros
            if count > 1:
                mapped = mapped.map("sites", "serial", count, [0], [])
            self._mapped = dict([*self._mapped.items()][-1:]) | {count: Buffered(mapped)}
        found = self._mapped[count]({name: np.ravel(each) for name, each in arguments.items()})
        pairs = zip(found.values(), self._sizes, strict=True)
        return [each.reshape(count, size) for each, size in pairs]
