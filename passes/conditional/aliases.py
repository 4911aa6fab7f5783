"""Which variables the equations `a = b` and `a = -b` make equal."""

from modelc.ir.expr import Expr, exceeds
from modelc.ir.linearity import equal_or_opposite
from modelc.ir.model import Equation, Model
from modelc.passes.graph.signed_sets import SignedSets

_LARGEST_ALIAS = 24


class Aliases(SignedSets[Expr]):
    def __init__(self, model: Model) -> None:
        super().__init__()
        self.equations: set[Equation] = set()
        self.repeated: list[Equation] = []
        """The alias equations that say nothing more than those before them."""
        for equation in model.equations:
            if pair := _alias_pair(equation, model):
                self.equations.add(equation)
                (a, sign_a), (b, sign_b) = self.find(pair[0]), self.find(pair[1])
                sign = sign_a * sign_b * pair[2]
                if a is not b:
                    if model.variables[a.name].kind == "input":
                        a, b = b, a
                    self.attach(a, b, sign)
                elif sign == 1:
                    self.repeated.append(equation)


def _alias_pair(equation: Equation, model: Model) -> tuple[Expr, Expr, int] | None:
    if exceeds(equation.residual, _LARGEST_ALIAS):  # inlined functions can make it vast
        return None
    if pair := equal_or_opposite(equation.residual):
        variables = (model.variables.get(s.name) for s in pair[:2])
        return pair if all(v and v.varies for v in variables) else None
    return None
