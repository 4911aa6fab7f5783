"""Boolean formulas as shared and-gates over numbered atoms, with facts that restrict the atoms.

A literal is a variable's number, negated for its negation, as in SAT solvers.
"""

from collections.abc import Iterable, Set
from typing import Self, TypeAlias

ALWAYS, NEVER = 1, -1

State: TypeAlias = Set[int]
"""The literals that hold. In a partial state, some variables are there with neither sign."""


class Logic:
    def __init__(self) -> None:
        self.inputs: list[tuple[int, ...]] = [(), ()]
        """For each variable, the earlier literals whose conjunction it is; none for an atom."""
        self.facts: list[list[int]] = [[ALWAYS]]
        """Clauses that hold in every possible state."""
        self._gates: dict[tuple[int, ...], int] = {}

    def copy(self) -> Self:
        twin = type(self)()
        twin.inputs, twin.facts, twin._gates = self.inputs[:], self.facts[:], dict(self._gates)
        return twin

    def atom(self) -> int:
        self.inputs.append(())
        return len(self.inputs) - 1

    def all(self, literals: Iterable[int]) -> int:
        distinct = set(literals)
        distinct.discard(ALWAYS)
        if NEVER in distinct or any(-literal in distinct for literal in distinct):
            return NEVER
        if len(distinct) < 2:
            return distinct.pop() if distinct else ALWAYS
        key = tuple(sorted(distinct))
        if len(key) == 2 and (simpler := self._absorbed(*key) or self._absorbed(*key[::-1])):
            return simpler
        if key not in self._gates:
            self._gates[key] = len(self.inputs)
            self.inputs.append(key)
        return self._gates[key]

    def any(self, literals: Iterable[int]) -> int:
        return -self.all([-literal for literal in literals])

    def both(self, a: int, b: int) -> int:
        return b if a == ALWAYS else a if b == ALWAYS else self.all((a, b))

    def either(self, a: int, b: int) -> int:
        return -self.both(-a, -b)

    def choose(self, test: int, then: int, otherwise: int) -> int:
        if then == otherwise:
            return then
        if then == ALWAYS or otherwise == ALWAYS:
            return self.either(test, otherwise) if then == ALWAYS else self.either(-test, then)
        return self.either(self.both(test, then), self.both(-test, otherwise))

    def equate(self, a: int, b: int) -> None:
        self.facts += [[-a, b], [a, -b]]

    def _absorbed(self, a: int, b: int) -> int | None:
        """`a and b` as an existing literal, where a look inside the gate `b` shows one."""
        inside = self.inputs[abs(b)]
        if b > 0:
            return b if a in inside else NEVER if -a in inside else None
        if -a in inside:
            return a
        other = self.inputs[abs(a)]
        if a < 0 and len(inside) == len(other) == 2:
            for shared, rest in (inside, inside[::-1]):
                if shared in other and -rest in other:
                    return -shared
        return None

    def relaxed(self, kept: Set[int]) -> dict[int, int]:
        """For each literal, one that holds unless the kept atoms alone make it false."""
        relaxed = {ALWAYS: ALWAYS, NEVER: NEVER}
        for v in range(2, len(self.inputs)):
            if inputs := self.inputs[v]:
                relaxed[v] = self.all([relaxed[literal] for literal in inputs])
                relaxed[-v] = self.any([relaxed[-literal] for literal in inputs])
            else:
                relaxed[v], relaxed[-v] = (v, -v) if v in kept else (ALWAYS, ALWAYS)
        return relaxed

    def clauses(self, first: int = 0) -> list[list[int]]:
        """Clauses that define the gates from this variable on."""
        clauses = []
        for gate in range(first, len(self.inputs)):
            if inputs := self.inputs[gate]:
                clauses += [[-gate, literal] for literal in inputs]
                clauses.append([gate, *[-literal for literal in inputs]])
        return clauses

    def settle(self, state: set[int], gates: Iterable[int] | None = None) -> None:
        """Add to a partial state those of the gates, taken in rising order, that it decides."""
        for gate in range(len(self.inputs)) if gates is None else gates:
            if inputs := self.inputs[gate]:
                if state.issuperset(inputs):
                    state.add(gate)
                elif any(-literal in state for literal in inputs):
                    state.add(-gate)
