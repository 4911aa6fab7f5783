"""Shows each of IPOPT's iterations to a monitor."""

from collections.abc import Mapping

import casadi as ca
import numpy as np

from modelc.backends.solvers.runs import Ending, Iterate, Monitor
from modelc.ir.evaluate import Array


class Watcher(ca.Callback):  # type: ignore[misc]
    """Asks IPOPT to stop, with its iterate kept, once the monitor has named an ending."""

    def __init__(self, rows: int) -> None:
        super().__init__()
        self._sizes = {"f": 1, "g": rows}
        self._cost, self._rows = (ca.nlpsol_out().index(name) for name in self._sizes)
        self.watch({}, None)
        self.construct("watcher", {})

    def watch(self, arguments: Mapping[str, Array], monitor: Monitor | None) -> None:
        self._arguments, self._monitor, self._iteration = arguments, monitor, 0
        self.ending: Ending | None = None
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
            if self._monitor:
                self.ending = self.ending or self._monitor(self._iterate(arguments))
        except BaseException as failure:  # it must not unwind through IPOPT
            self.failure = failure
        self._iteration += 1
        results[0].cast("d")[0] = bool(self.ending or self.failure)
        return 0

    def _iterate(self, arguments: list[memoryview]) -> Iterate:
        cost, violation = arguments[self._cost].cast("d")[0], 0.0
        if self._sizes["g"]:
            rows, bounds = np.frombuffer(arguments[self._rows]), self._arguments
            inside = np.minimum(np.maximum(rows, bounds["lbg"]), bounds["ubg"])
            violation = float(np.add.reduce(np.abs(rows - inside)))
        return Iterate(self._iteration, cost, violation)
