"""Cuts a singular state down to the atoms that matter."""

import time
from collections import defaultdict
from collections.abc import Sequence

from modelc.passes.graph.conditional.guarded import Guarded, edges_in
from modelc.passes.graph.conditional.logic import ALWAYS, Logic, State
from modelc.passes.graph.matching.dulmage_mendelsohn import decompose
from modelc.passes.graph.matching.maximum import UNMATCHED, augment, inverse, maximum_matching


def cut_down(
    rows: Guarded, columns: int, logic: Logic, state: State, atoms: Sequence[int], deadline: float
) -> set[int]:
    """A part of the state in which even the edges that it leaves open have no perfect matching.

    `atoms` are all that the guards use. Unless the deadline comes first, the part has none
    to spare; which such part it is depends on the order of `atoms`.
    """
    if len(rows) != columns:
        return {ALWAYS}
    partial = _PartialState(rows, logic, {a if a in state else -a for a in atoms})
    # A state may have many faults: first give up all that one fault does not need.
    for atom in atoms:
        partial.forget(atom, rematch=False)
    partial.restart()
    for atom in atoms:
        if time.monotonic() > deadline:
            break
        partial.forget(atom, rematch=True)
    return partial.literals


class _PartialState:
    def __init__(self, rows: Guarded, logic: Logic, literals: set[int]) -> None:
        self.rows, self.logic, self.literals = rows, logic, literals | {ALWAYS}
        logic.settle(self.literals)
        self.users: dict[int, list[int]] = defaultdict(list)
        for gate, inputs in enumerate(logic.inputs):
            for literal in inputs:
                self.users[abs(literal)].append(gate)
        self.guarded_by: dict[int, list[tuple[int, int]]] = defaultdict(list)
        for row, edges in enumerate(rows):
            for column, guard in edges.items():
                self.guarded_by[guard].append((row, column))
        self.restart()

    def restart(self) -> None:
        self.edges = edges_in(self.rows, self.literals)
        self._adopt(maximum_matching(self.edges, len(self.rows)))

    def _adopt(self, column_of: list[int]) -> None:
        """Take a maximum matching, and from it some rows that have too few columns."""
        self.column_of, self.row_of = column_of, inverse(column_of, len(column_of))
        self.free = [row for row, column in enumerate(column_of) if column == UNMATCHED]
        crowded = self.free[:1]
        self.too_few: set[int] = set()
        for row in crowded:
            fresh = [column for column in self.edges[row] if column not in self.too_few]
            self.too_few.update(fresh)
            crowded += [self.row_of[column] for column in fresh]
        self.crowded = set(crowded)
        self.spare: set[int] = set()
        """If one edge is missing: the columns to which a crowded row need only have an edge."""
        if len(self.free) == 1:
            under = decompose(self.edges, len(column_of), column_of).underdetermined
            self.spare.update(under.columns)

    def forget(self, atom: int, rematch: bool) -> None:
        """Leave the atom open if that keeps the fault or, with `rematch`, any fault."""
        lost = self._unassign(atom)
        revived = [edge for literal in lost for edge in self.guarded_by.get(-literal, ())]
        for row, column in revived:
            self.edges[row].append(column)
        if not any(row in self.crowded and column not in self.too_few for row, column in revived):
            return
        if rematch and not any(r in self.crowded and c in self.spare for r, c in revived):
            column_of, row_of = self.column_of[:], self.row_of[:]
            matched = [augment(self.edges, row, column_of, row_of) for row in self.free]
            if not all(matched):
                self._adopt(column_of)
                return
        for row, _ in revived:
            self.edges[row].pop()
        self.literals.update(lost)

    def _unassign(self, atom: int) -> list[int]:
        """Remove the atom and the gates that it alone decided. Returns their literals."""
        literals = self.literals
        lost = [literal for literal in (atom, -atom) if literal in literals]
        literals.difference_update(lost)
        for literal in lost:
            for gate in self.users.get(abs(literal), ()):
                before = gate if gate in literals else -gate
                if before in literals:
                    literals.remove(before)
                    self.logic.settle(literals, [gate])
                    if before not in literals:
                        lost.append(before)
        return lost
