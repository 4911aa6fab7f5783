"""How much denser the DAE gets when a variable is eliminated.

The measures of Magnusson and Åkesson. `markowitz` is their (26) with (27). `local-fill` is their
(31), counting a dependency once even if it arrives along several paths, so that it is the true
change in the number of nonzeros. `kkt` adds the entries that the Hessian gains.
"""

from collections.abc import Container, Sequence

from modelc.ir.expr import Expr
from modelc.ir.linearity import curved_groups
from modelc.ir.model import Equation

MEASURES = ("local-fill", "markowitz", "kkt")
_MOST_DEPENDENCIES = 10**9  # the sum (27) can double with every link of a chain


class Density:
    """Ask `measure` of each pivot in BLT order, and tell `eliminate` of those that are taken."""

    def __init__(self, equations: Sequence[Equation], counted: Container[Expr], kind: str) -> None:
        self._kind, self._counted = kind, counted
        # What each equation depends on, with the eliminations so far carried out.
        self._rows = {e: {s for s in e.residual.symbols if s in counted} for e in equations}
        self._users: dict[Expr, list[Equation]] = {}
        for equation, symbols in self._rows.items():
            for s in symbols:
                self._users.setdefault(s, []).append(equation)
        self._paths: dict[Expr, int] = {}
        self._hessian: dict[Expr, set[Expr]] = {}
        for equation in equations if kind == "kkt" else ():
            for group in curved_groups(equation.residual, counted):
                self._couple(group, group)

    def _couple(self, these: set[Expr], those: set[Expr]) -> None:
        for rows, columns in ((these, those), (those, these)):
            for s in rows:
                self._hessian.setdefault(s, set()).update(columns)

    def _path_count(self, equation: Equation) -> int:
        return sum(self._paths.get(s, 1) for s in equation.residual.symbols if s in self._counted)

    def _others(self, equation: Equation, variable: Expr) -> list[Equation]:
        return [e for e in self._users[variable] if e is not equation]

    def measure(self, equation: Equation, variable: Expr) -> int:
        others = self._others(equation, variable)
        if self._kind == "markowitz":
            return (self._path_count(equation) - 2) * len(others)
        own = self._rows[equation]
        fill = sum(len(own - self._rows[other]) - 1 for other in others)
        return fill + self._hessian_fill(variable, own - {variable})

    def _partners(self, variable: Expr, sources: set[Expr]) -> set[Expr]:
        """What the variable's sources will share entries of the Hessian with."""
        partners = self._hessian.get(variable, set())
        return (partners | sources) - {variable} if variable in partners else partners

    def _hessian_fill(self, variable: Expr, sources: set[Expr]) -> int:
        partners = self._partners(variable, sources)
        new = {frozenset((a, b)) for a in sources for b in partners - self._hessian.get(a, set())}
        return len(new) - len(self._hessian.get(variable, ()))

    def eliminate(self, equation: Equation, variable: Expr) -> None:
        if self._kind == "markowitz":
            self._paths[variable] = min(self._path_count(equation) - 1, _MOST_DEPENDENCIES)
            return
        sources = self._rows.pop(equation) - {variable}
        for other in self._others(equation, variable):
            self._rows[other] |= sources
            self._rows[other].remove(variable)
        if variable in self._hessian:
            self._couple(sources, self._partners(variable, sources))
            for partner in self._hessian.pop(variable) - {variable}:
                self._hessian[partner].discard(variable)
