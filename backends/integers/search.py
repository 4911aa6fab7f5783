"""The search for whole numbers in a nonlinear problem: round, improve, and branch.

Every schedule is judged by the NLP with its steps fixed, in which the relaxation is exact.
"""

import heapq
import math
from collections.abc import Callable, Iterator
from itertools import count
from typing import NamedTuple

import numpy as np

from modelc.backends.integers.milp import PROVEN, Limits, Milp
from modelc.backends.integers.mixed import Mixed
from modelc.backends.integers.moves import Move, moves, sum_up_rounded
from modelc.backends.meshes.mesh import Indices
from modelc.backends.solvers.ipopt import Ipopt, Origin
from modelc.backends.solvers.runs import Ending, Iterate, Run
from modelc.backends.solvers.stalling import Filter
from modelc.ir.evaluate import Array

_WHOLE, _MET = 1e-4, 1e-7
_WINDOW, _MOST_ITERATIONS = 40, 150
_RUN, _MILP = 6, 150
"""What setting up a run, and a call of HiGHS, count as in iterations."""
_NODES, _ROUGH_GAP = 50, 1e-2
_RADII, _MOST_REPAIRS = (8, 3), 4
_FOLLOWING = (10.0, 0.1)
"""The price of straying from the relaxed schedule, in units of the usual slope of the cost."""


class Found(NamedTuple):
    schedule: Indices
    cost: float
    x: Array
    slopes: Array
    """Of the cost, by the entries that were fixed."""


class Effort(NamedTuple):
    iterations: float
    stopped: Callable[[], bool]
    seconds: Callable[[], float | None]
    """Those that are left."""


class Search:
    def __init__(self, mixed: Mixed, ipopt: Ipopt, effort: Effort) -> None:
        self._mixed, self._ipopt, self._effort = mixed, ipopt, effort
        self._seen: dict[bytes, Found | None] = {}
        self._unsure: set[bytes] = set()
        """The schedules whose run has shown neither a cost nor that they are infeasible."""
        self.iterations = self.runs = 0
        self._spent, self._last = 0.0, mixed.arguments["x0"]
        self.best: Found | None = None
        self.relaxed = math.nan
        self.bound = -math.inf
        """The least relaxed cost of the branches that are open or undecided."""
        self.complete = False

    @property
    def pool(self) -> list[Found]:
        return sorted(filter(None, self._seen.values()), key=lambda each: each.cost)

    def run(self, first: Indices | None = None) -> None:
        """The NLP's start is an optimum of the relaxation. The `first` schedule is worth a try."""
        mixed, x = self._mixed, self._mixed.arguments["x0"]
        root = self._solved(mixed.low, mixed.high, x)
        x = root.x if root and root.converged else x
        self.relaxed = self.bound = root.cost if root and root.converged else math.nan
        if first is not None:
            self._judge(first, x)
        self._judge(sum_up_rounded(mixed, x), x)
        if mixed.machines or not self.best:
            self._round_by_milp(x)
        self._improve(0.6)
        if root and root.converged:
            self._branch(root)
            self._improve(1.2)

    def _affords(self, share: float) -> bool:
        """Until there is a schedule, the search may take five times as long."""
        allowed = share * self._effort.iterations * (1 if self.best else 5)
        return self._spent < allowed and not self._effort.stopped()

    def _solved(self, low: Indices, high: Indices, x: Array) -> Run | None:
        """None if the rules, or the constraints on the decisions alone, exclude all between."""
        mixed, arguments = self._mixed, self._mixed.arguments
        if not (bounds := mixed.bounds(low, high)):
            return None
        x, lbg, ubg = np.clip(x, *bounds), arguments["lbg"], arguments["ubg"]
        # A row of fixed entries has no interior, and would give them arbitrary multipliers.
        if (settled := mixed.pattern @ (bounds[0] < bounds[1]) == 0).any():
            g = mixed.nlp.jacobian({"x": x, "p": arguments["p"]})["g"]
            if not ((lbg - _MET <= g) & (g <= ubg + _MET))[settled].all():
                return None
            lbg, ubg = np.where(settled, -np.inf, lbg), np.where(settled, np.inf, ubg)
        own = {"x0": x, "p": arguments["p"], "lbx": bounds[0], "ubx": bounds[1]}
        stalling = Filter(_WINDOW, _MOST_ITERATIONS)

        def monitor(iterate: Iterate) -> Ending | None:
            return Ending.STOPPED if self.best and self._effort.stopped() else stalling(iterate)

        run = self._ipopt.run(own | {"lbg": lbg, "ubg": ubg}, Origin.NEAR, monitor)
        self.iterations, self.runs = self.iterations + run.iterations, self.runs + 1
        self._spent, self._last = self._spent + run.iterations + _RUN, run.x
        return run

    def _judge(self, schedule: Indices, x: Array) -> bool:
        """Whether it is the best so far."""
        if (key := schedule.tobytes()) in self._seen:
            return False
        run, self._seen[key] = self._solved(schedule, schedule, x), None
        if not (run and run.converged):
            self._unsure.update([key] if run and run.ending is not Ending.INFEASIBLE else [])
            return False
        slopes = self._slopes(run)
        self._seen[key] = found = Found(schedule, run.cost, run.x, slopes)
        if better := not self.best or found.cost < self._cutoff:
            self.best = found
        return better

    def _slopes(self, run: Run) -> Array:
        """Those of the Lagrangian. IPOPT leaves the multipliers of fixed entries out."""
        nlp, point = self._mixed.nlp, {"x": run.x, "p": self._mixed.arguments["p"]}
        _, gradient, _, entries = nlp.first_order(point)
        forces = entries * run.multipliers["lam_g0"][nlp.jacobian_rows]
        return np.asarray(gradient + np.bincount(nlp.jacobian_columns, forces, len(gradient)))

    @property
    def _cutoff(self) -> float:
        return self.best.cost - PROVEN * (abs(self.best.cost) + 1e-2) if self.best else math.inf

    def _proposal(self, milp: Milp, start: Indices | None = None) -> Indices | None:
        self._spent += _MILP
        limits = Limits(_NODES, self._effort.seconds, self._effort.stopped, _ROUGH_GAP)
        x = milp.solve(limits, start=start).x
        return None if x is None else self._mixed.schedule(x)

    def _round_by_milp(self, relaxed: Array) -> None:
        """Under the rules and the linearized limits. A failure shows where to linearize next."""
        mixed, levels = self._mixed, self._mixed.levels(relaxed)
        size = abs(self.relaxed) if self.relaxed and math.isfinite(self.relaxed) else 1.0
        for price in _FOLLOWING:
            x = relaxed
            for _ in range(_MOST_REPAIRS):
                milp = Milp(mixed, x)
                milp.follow(levels, price * size / len(levels) ** 1.5)
                if (schedule := self._proposal(milp)) is None or schedule.tobytes() in self._seen:
                    break
                self._judge(schedule, x)
                if self._seen[schedule.tobytes()] or not self._affords(0.5):
                    break
                x = self._last

    def _improve(self, share: float) -> None:
        """First by the steps that the linearized problem suggests, and then by small moves."""
        while self.best and self._affords(share) and not self.complete:
            before, failed = self.best, set[Move]()
            for radius in _RADII if self._is_limited() else ():
                while self._affords(share / 2) and self._step(self.best, radius):
                    pass
            while self._affords(share) and self._move(self.best, failed, share):
                pass
            if self.best is before:
                return

    def _is_limited(self) -> bool:
        """Whether rules or limits are likely to block the small moves."""
        return bool(self._mixed.machines) or None in self._seen.values()

    def _step(self, best: Found, radius: int) -> bool:
        milp = Milp(self._mixed, best.x)
        milp.stay_near(best.schedule, radius)
        schedule = self._proposal(milp, best.schedule)
        return schedule is not None and self._judge(schedule, best.x)

    def _move(self, best: Found, failed: set[Move], share: float) -> bool:
        """Only moves that gain to first order are tried, since curvature rarely helps."""
        for move, schedule in self._neighbours(best.schedule, failed):
            failed.add(move)
            self._spent += 0.1 * (1 + 5 * len(self._mixed.machines))
            if not self._affords(share):
                break
            if (bounds := self._mixed.bounds(schedule, schedule)) is not None:
                change = np.where(bounds[0] == bounds[1], bounds[0] - best.x, 0)
                if best.slopes @ change < 0 and self._judge(schedule, best.x):
                    return True
        return False

    def _neighbours(self, schedule: Indices, failed: set[Move]) -> Iterator[tuple[Move, Indices]]:
        for move in moves(schedule, self._mixed.parts):
            if move not in failed:
                other, (places, values) = schedule.copy(), zip(*move, strict=True)
                other[list(places)] = values
                if ((self._mixed.low <= other) & (other <= self._mixed.high)).all():
                    yield move, other

    def _branch(self, root: Run) -> None:
        """The cheapest branch first, or the deepest until there is a schedule."""
        mixed, numbers, undecided = self._mixed, count(), math.inf
        waiting = [(root.cost, next(numbers), mixed.low, mixed.high, root.x)]
        while waiting and waiting[0][0] < self._cutoff and self._affords(1.0):
            if self.best:
                cost, _, low, high, x = heapq.heappop(waiting)
            else:
                cost, _, low, high, x = waiting.pop(
                    max(range(len(waiting)), key=lambda k: waiting[k][1])
                )
                heapq.heapify(waiting)
            for least, most in self._halves(low, high, x, cost):
                if np.array_equal(least, most):
                    self._judge(least, x)
                    undecided = min(
                        undecided, cost if least.tobytes() in self._unsure else math.inf
                    )
                elif (run := self._solved(least, most, x)) and run.ending is not Ending.INFEASIBLE:
                    bound, point = (max(run.cost, cost), run.x) if run.converged else (cost, x)
                    heapq.heappush(waiting, (bound, next(numbers), least, most, point))
        self.bound = min(undecided, waiting[0][0] if waiting else math.inf)
        self.complete = self.bound >= self._cutoff

    def _halves(
        self, low: Indices, high: Indices, x: Array, cost: float
    ) -> Iterator[tuple[Indices, Indices]]:
        """At the earliest step that is clearly a fraction. The nearer half comes last."""
        columns, owners, base, _, shift = self._mixed.steps
        values, is_open = x[columns] - shift, low[owners] < high[owners]
        doubts = np.where(is_open, np.abs(values - np.rint(values)), 0)
        if doubts.max() > _WHOLE:
            k = int(np.argmax(doubts >= doubts.max() / 2))
            place, last, upward = owners[k], base[k] + math.floor(values[k]), values[k] % 1 > 0.5
        else:
            schedule = self._mixed.schedule(x)
            self._judge(schedule, x)
            found = self._seen[schedule.tobytes()]
            if found and found.cost <= cost + PROVEN * abs(cost):
                return
            place = np.argmax(low < high)  # the rules' outputs can be looser than the steps
            last, upward = min(schedule[place], high[place] - 1), schedule[place] == high[place]
        lower, upper = high.copy(), low.copy()
        last = np.clip(last, low[place], high[place] - 1)
        lower[place], upper[place] = last, last + 1
        yield from [(low, lower), (upper, high)][:: 1 if upward else -1]
