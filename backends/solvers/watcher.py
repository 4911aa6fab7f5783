"""Looks at each of IPOPT's iterations."""

from collections.abc import Callable, Mapping

import casadi as ca
import numpy as np

from modelc.backends.solvers.patience import Patience
from modelc.ir.evaluate import Array

Progress = Callable[[int, float], None]
"""Told the iteration and the scaled cost."""


class Watcher(ca.Callback):  # type: ignore[misc]
    """Reports progress, and asks IPOPT to stop, with its iterate kept, when a run should end."""

    def __init__(self, rows: int) -> None:
        super().__init__()
        self._sizes = {"f": 1, "g": rows}
        self._cost, self._rows = (ca.nlpsol_out().index(name) for name in self._sizes)
        self.begin({}, None, None, bool)
        self.construct("watcher", {})

    def begin(
        self,
        arguments: Mapping[str, Array],
        progress: Progress | None,
        patience: Patience | None,
        in_doubt: Callable[[], bool],
    ) -> None:
        """`in_doubt` tells whether the steps can no longer be trusted."""
        self._in_doubt, self.doubted = in_doubt, False
        self._arguments, self._progress, self._patience = arguments, progress, patience
        self.interrupted, self.gave_up, self._iteration = False, False, 0
        self.failure: BaseException | None = None

    def get_n_in(self) -> int:
        return int(ca.nlpsol_n_out())

    def get_sparsity_in(self, k: int) -> ca.Sparsity:
        size = self._sizes.get(ca.nlpsol_out(k))
        return ca.Sparsity.dense(size) if size else ca.Sparsity(0, 0)

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: list[memoryview], results: list[memoryview]) -> int:
        try:
            self._look(arguments)
        except BaseException as failure:  # it must not unwind through IPOPT
            self.failure = failure
        self._iteration += 1
        np.frombuffer(results[0])[0] = any(
            (self.interrupted, self.gave_up, self.doubted, self.failure)
        )
        return 0

    def _look(self, arguments: list[memoryview]) -> None:
        cost = float(np.frombuffer(arguments[self._cost])[0])
        self.doubted = self._in_doubt()
        if self._progress:
            self._progress(self._iteration, cost)
        if self._patience and self._sizes["g"]:
            rows, bounds = np.frombuffer(arguments[self._rows]), self._arguments
            violation = np.abs(rows - np.clip(rows, bounds["lbg"], bounds["ubg"])).sum()
            self.gave_up = self._patience.is_spent(float(violation), cost)
