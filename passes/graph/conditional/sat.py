"""Finds possible states with a SAT solver, within a deadline."""

import time
from collections.abc import Sequence

import numpy as np

from modelc.passes.graph.conditional.logic import ALWAYS, Logic

_CONFLICTS_BETWEEN_CHECKS = 2000


def check_deadline(deadline: float) -> None:
    """Deadlines are readings of `time.monotonic`."""
    if time.monotonic() > deadline:
        raise TimeoutError


class StateFinder:
    """Answers questions about a logic, which may gain gates and facts between them."""

    def __init__(self, logic: Logic, deadline: float) -> None:
        from pysat.solvers import Minisat22  # late: most models are decided without it

        self.logic, self._deadline = logic, deadline
        self._solver = Minisat22()
        self._variables = self._facts = 0
        self._random = np.random.default_rng(0)

    def find(self, *required: int) -> set[int] | None:
        """A possible state in which all these literals hold."""
        self._load()
        return set(self._solver.get_model()) if self._solve(required) else None

    def possible(self, *required: int) -> bool:
        self._load()
        return self._solve(required)

    def find_any(self, wanted: Sequence[int]) -> set[int] | None:
        """A possible state in which at least one of these literals holds, and likely many."""
        if not wanted:
            return None
        asked = self.logic.atom()
        self._load()
        self._solver.add_clause([-asked, *wanted])
        # Left alone, the solver would change as little as it can from its last answer.
        signs = np.where(self._random.random(self._variables - 1) < 0.5, 1, -1)
        self._solver.set_phases([*(signs * np.arange(1, self._variables)).tolist(), *wanted])
        state = self.find(asked)
        self._solver.add_clause([-asked])
        return state

    def _load(self) -> None:
        logic = self.logic
        clauses = logic.clauses(self._variables) + logic.facts[self._facts :]
        if len(logic.inputs) > self._variables:
            clauses.append([ALWAYS, len(logic.inputs) - 1])  # declares the unused atoms too
        self._variables, self._facts = len(logic.inputs), len(logic.facts)
        self._solver.append_formula(clauses)

    def _solve(self, required: Sequence[int]) -> bool:
        while True:
            check_deadline(self._deadline)
            self._solver.conf_budget(_CONFLICTS_BETWEEN_CHECKS)
            answer: bool | None = self._solver.solve_limited(list(required))
            if answer is not None:
                return answer
