"""Which variables the equations `a = b` and `a = -b` make equal."""

from modelc.ir.expr import Expr
from modelc.ir.linearity import linear_terms
from modelc.ir.model import Equation, Model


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
    symbols = equation.residual.symbols
    if len(symbols) != 2:
        return None
    if not all(s.name in model.variables and model.variables[s.name].varies for s in symbols):
        return None
    terms = {term: factor for term, factor in linear_terms(equation.residual).items() if factor}
    a, b = symbols
    if terms.keys() != {a, b} or abs(terms[a]) != abs(terms[b]):
        return None
    return a, b, -1 if terms[a] == terms[b] else 1
