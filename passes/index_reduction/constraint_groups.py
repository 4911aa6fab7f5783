"""The differentiated constraints of a model, in groups that share no variable."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import block_array
from scipy.sparse.csgraph import connected_components

from modelc.ir.build import symbol
from modelc.ir.calculus import gradient
from modelc.ir.evaluate import Tape
from modelc.ir.expr import Expr
from modelc.ir.model import Equation
from modelc.passes.graph.matching.maximum import to_sparse
from modelc.passes.index_reduction.determinant import Determinant
from modelc.passes.index_reduction.differentiation import Differentiated


class Cut(NamedTuple):
    """The rows of one level, with the chosen columns first and the empty ones left out."""

    rows: list[int]
    entries: NDArray[np.intp]
    shape: tuple[int, int]
    places: NDArray[np.int64]
    """Of these entries, row by row."""


class Group(NamedTuple):
    """Differentiated equations that share variables, with their Jacobian."""

    chains: list[list[Equation]]
    columns: list[Expr]
    entries: tuple[list[int], list[int]]
    slopes: Tape

    def rows_at(self, level: int) -> list[int]:
        return [k for k, chain in enumerate(self.chains) if len(chain) > level + 1]

    def cut(self, level: int, columns: Sequence[int]) -> Cut:
        rows, (down, across) = self.rows_at(level), np.array(self.entries)
        entries = np.flatnonzero(np.isin(down, rows))
        order = np.append(columns, np.setdiff1d(across[entries], columns))
        place = np.zeros(len(self.columns), np.int64)
        place[order] = np.arange(len(order))
        places = np.searchsorted(rows, down[entries]) * len(order) + place[across[entries]]
        return Cut(rows, entries, (len(rows), len(order)), places)

    def determinant(self, level: int, columns: Sequence[int]) -> Determinant:
        entries = zip(zip(*self.entries, strict=True), self.slopes.outputs, strict=True)
        return Determinant(dict(entries), self.rows_at(level), columns)

    def candidate(self, column: int, level: int) -> Expr:
        """The variable that is a state unless this column is a dummy at this level."""
        return symbol(self.columns[column].name, self.columns[column].order - level - 1)


def groups_of(system: Differentiated, tape: type[Tape] = Tape) -> Iterator[Group]:
    chains = [chain for chain in system.chains if len(chain) > 1]
    if not chains:
        return
    leading = [symbol(name, order) for name, order in system.orders.items()]
    column = {s: k for k, s in enumerate(leading)}
    rows = []
    for chain in chains:
        # The slope by the highest derivative is the same as in the undifferentiated equation.
        raised = {s: symbol(s.name, s.order + len(chain) - 1) for s in chain[0].residual.symbols}
        among = {s for s, high in raised.items() if high in column}
        rows.append({column[raised[s]]: g for s, g in gradient(chain[0].residual, among).items()})
    pattern = to_sparse([list(row) for row in rows], len(leading))
    graph = block_array([[None, pattern], [pattern.T, None]])
    members: dict[int, list[int]] = {}
    for row, label in enumerate(connected_components(graph)[1][: len(rows)].tolist()):
        members.setdefault(label, []).append(row)
    for group in members.values():
        place = {c: k for k, c in enumerate(sorted({c for row in group for c in rows[row]}))}
        yield Group(
            [chains[row] for row in group],
            [leading[c] for c in place],
            (
                [k for k, row in enumerate(group) for _ in rows[row]],
                [place[c] for row in group for c in rows[row]],
            ),
            tape(slope for row in group for slope in rows[row].values()),
        )
