"""How much denser the DAE gets when a variable is eliminated.

The measures of Magnusson and Åkesson: Markowitz is their (26), local fill their (31). `kkt` adds
to local fill the entries that the Hessian gains.
"""

from collections.abc import Container, Sequence

from modelc.ir.expr import Expr
from modelc.ir.linearity import nonlinear_symbols
from modelc.ir.model import Equation

MEASURES = ("local-fill", "markowitz", "kkt")
_MOST_DEPENDENCIES = 10**9  # the sum (27) can double with every link of a chain


class Density:
    """Ask `measure` of each pivot in BLT order, and tell `eliminate` of those that are taken."""

    def __init__(self, equations: Sequence[Equation], counted: Container[Expr], kind: str) -> None:
        self._kind = kind
        self._symbols = {
            e: dict.fromkeys(s for s in e.residual.symbols if s in counted) for e in equations
        }
        self._users: dict[Expr, list[Equation]] = {}
        for equation, symbols in self._symbols.items():
            for s in symbols:
                self._users.setdefault(s, []).append(equation)
        self._dependencies: dict[Expr, int] = {}
        self._nonlinear: dict[Equation, set[Expr]] = {}

    def _count(self, s: Expr) -> int:
        return self._dependencies.get(s, 1)

    def measure(self, equation: Equation, variable: Expr) -> int:
        own = self._symbols[equation]
        others = [e for e in self._users[variable] if e is not equation]
        if self._kind == "markowitz":
            return (sum(map(self._count, own)) - 2) * len(others)
        fill = sum(
            sum(self._count(s) for s in own if s not in self._symbols[other]) - 1
            for other in others
        )
        return fill + (self._hessian_fill(equation, variable, others) if self._kind == "kkt" else 0)

    def _hessian_fill(self, equation: Equation, variable: Expr, others: list[Equation]) -> int:
        """The variable's row of the Hessian gives way to one for each thing it depends on."""
        coupled: set[Expr] = set()
        for other in others:
            if variable in (nonlinear := self._nonlinear_in(other)):
                coupled |= nonlinear
        if not coupled:
            return 0
        own = self._symbols[equation]
        new = sum(self._count(s) for s in own if s not in coupled)
        return (new - 1) * len(coupled)

    def _nonlinear_in(self, equation: Equation) -> set[Expr]:
        if equation not in self._nonlinear:
            among = self._symbols[equation]
            self._nonlinear[equation] = nonlinear_symbols(equation.residual, among)
        return self._nonlinear[equation]

    def eliminate(self, equation: Equation, variable: Expr) -> None:
        count = sum(self._count(s) for s in self._symbols[equation] if s is not variable)
        self._dependencies[variable] = min(count, _MOST_DEPENDENCIES)
