"""Which variables the equations `a = b` and `a = -b` make equal."""

from modelc.ir.expr import Expr
from modelc.ir.linearity import linear_terms
from modelc.ir.model import Equation, Model

_LARGEST_ALIAS = 24


class Aliases:
    def __init__(self, model: Model) -> None:
        self._parent: dict[Expr, tuple[Expr, int]] = {}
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
                    self._parent[a] = b, sign
                elif sign == 1:
                    self.repeated.append(equation)

    def find(self, s: Expr) -> tuple[Expr, int]:
        """The symbol that stands for all aliases of `s`, and the sign of `s` against it."""
        path = []
        while s in self._parent:
            path.append(s)
            s = self._parent[s][0]
        sign = 1
        for member in reversed(path):
            sign *= self._parent[member][1]
            self._parent[member] = s, sign
        return s, sign

    def members(self) -> list[Expr]:
        """The symbols for which another one stands."""
        return list(self._parent)


def _alias_pair(equation: Equation, model: Model) -> tuple[Expr, Expr, int] | None:
    nodes = [equation.residual]
    for node in nodes:
        if len(nodes) > _LARGEST_ALIAS:  # inlined functions can make an equation vast
            return None
        nodes += node.args
    terms = {term: factor for term, factor in linear_terms(equation.residual).items() if factor}
    if len(terms) != 2 or any(term.op != "symbol" for term in terms):
        return None
    a, b = terms
    if not all(s.name in model.variables and model.variables[s.name].varies for s in terms):
        return None
    return (a, b, -1 if terms[a] == terms[b] else 1) if abs(terms[a]) == abs(terms[b]) else None
