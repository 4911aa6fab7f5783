"""A model's equations as a graph whose edges depend on its conditions."""

import math
from collections.abc import Iterable

from modelc.ir.expr import Expr
from modelc.ir.model import Model
from modelc.passes.conditional.conditions import Conditions
from modelc.passes.conditional.occurrences import Occurrences
from modelc.passes.graph.conditional.logic import State
from modelc.passes.simplification.parameters import mark_dependent_parameters


class System:
    """A row for each equation but the repeated aliases, and a column for each unknown."""

    def __init__(self, model: Model, deadline: float = math.inf) -> None:
        self.conditions = Conditions(model)
        self.model = mark_dependent_parameters(model)
        repeated = set(self.conditions.aliases.repeated)
        self.equations = [e for e in model.equations if e not in repeated]
        self.names = [v.name for v in model.of_kind("unknown")]
        self.column = column = {name: k for k, name in enumerate(self.names)}
        self.initial_parameters = {v.symbol for v in self.model.variables.values() if v.solved_for}
        self.occurrences = Occurrences(model, self.conditions, self._is_unknown, deadline)
        self.symbols = [self.occurrences(e.residual) for e in self.equations]
        """For each row, the guards of its symbols, with `pre(x)` and unknown parameters."""
        self.edges = [
            [
                (column[s.name], s.order, guard)
                for s, guard in row.items()
                if s.op == "symbol" and s.name in column
            ]
            for row in self.symbols
        ]
        """For each row: column, order of the derivative, guard."""
        self.rows = [self._merged(row) for row in self.edges]
        """For each row, the guards of its columns: a variable occurs if any derivative does."""

    def _is_unknown(self, s: Expr) -> bool:
        return s.name in self.column or s in self.initial_parameters

    def _merged(self, edges: list[tuple[int, int, int]]) -> dict[int, int]:
        either = self.conditions.logic.either
        row: dict[int, int] = {}
        for column, _, guard in edges:
            row[column] = either(row[column], guard) if column in row else guard
        return row

    def signature(self, state: State) -> list[dict[int, int]]:
        """For each row, the highest derivative of each column that the state does not rule out."""
        signature = []
        for edges in self.edges:
            row: dict[int, int] = {}
            for column, order, guard in edges:
                if -guard not in state and order >= row.get(column, 0):
                    row[column] = order
            signature.append(row)
        return signature

    def deciding_atoms(self, guards: Iterable[int] | None = None) -> list[int]:
        """The conditions that these guards, or else all edges, depend on."""
        if guards is None:
            guards = (guard for edges in self.edges for _, _, guard in edges)
        inputs = self.conditions.logic.inputs
        used = set(map(abs, guards))
        for variable in reversed(range(len(inputs))):
            if variable in used:
                used.update(map(abs, inputs[variable]))
        return [atom for atom in self.conditions.atoms if atom in used]
