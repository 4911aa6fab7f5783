"""Finds a state without a perfect matching, or proves that there is none, by SAT refinement."""

import heapq
from dataclasses import dataclass

from modelc.passes.graph.conditional.frontier import sweep
from modelc.passes.graph.conditional.guarded import (
    Guarded,
    common_edges,
    contract,
    coverage,
    doubtful_blocks,
)
from modelc.passes.graph.conditional.logic import ALWAYS, NEVER, Logic, State
from modelc.passes.graph.conditional.sat import StateFinder, check_deadline
from modelc.passes.graph.matching.maximum import UNMATCHED, inverse, maximum_matching

# The lengths of steps in an augmenting path. A matching with fewer guards serves more states,
# and regions that stay apart add their numbers of matchings, where merged ones multiply them.
_COMMON_EDGE, _GUARDED_EDGE, _OTHER_REGION = 1, 6, 12
_FIRST_RESTART, _RESTART_GROWTH = 20.0, 1.2


def search(rows: Guarded, columns: int, logic: Logic, deadline: float) -> State | None:
    """A possible state in which the graph has no perfect matching, or None if there is none.

    Raises TimeoutError at the deadline. The logic is left as it is.
    """
    state = _search(rows, columns, logic.copy(), deadline)
    return state and {literal for literal in state if abs(literal) < len(logic.inputs)}


def _search(rows: Guarded, columns: int, logic: Logic, deadline: float) -> State | None:
    finder = StateFinder(logic, deadline)
    if len(rows) != columns:
        return finder.find()
    if state := finder.find_any([-literal for literal in coverage(rows, logic)]):
        return state
    kernel = doubtful_blocks(rows)
    if kernel:
        kernel, required = contract(kernel, logic)
        if state := finder.find_any([-literal for literal in required]):
            return state
        kernel = doubtful_blocks(kernel)
    if kernel is None:
        return finder.find()
    if kernel:
        kernel, required = sweep(kernel, logic, deadline)
        if state := finder.find_any([-literal for literal in required]):
            return state
    return refine(kernel, finder, deadline)


def refine(rows: Guarded, finder: StateFinder, deadline: float) -> State | None:
    """The search's last resort, for any graph whose edges together have a perfect matching."""
    return _Refinement(rows, finder.logic, deadline).run(finder)


@dataclass(eq=False)
class _Region:
    """Some rows, and as many columns, that are matched among themselves."""

    rows: list[int]
    unserved: int
    """Holds in the states that none of the region's matchings found so far serves."""


class _Refinement:
    """Cuts one perfect matching into regions, and rematches each where a state breaks it.

    A region that cannot be rematched by itself merges with those that it needs. When no
    possible state leaves any region unserved, every state has a perfect matching.
    """

    def __init__(self, rows: Guarded, logic: Logic, deadline: float) -> None:
        self.rows, self.logic, self.deadline = rows, logic, deadline
        self.column_of = maximum_matching(common_edges(rows), len(rows))
        self.row_of = inverse(self.column_of, len(rows))
        whole = _Region([], NEVER)
        self.region_of = [whole] * len(rows)
        for row in range(len(rows)):
            if self.column_of[row] == UNMATCHED:
                self._augment(row, set())
        self._cut_into_regions()

    def _cut_into_regions(self) -> None:
        self.region_of = [_Region([r], -self.rows[r][c]) for r, c in enumerate(self.column_of)]
        self.open = {region: None for region in self.region_of if region.unserved != NEVER}

    def run(self, finder: StateFinder) -> State | None:
        rounds, patience = 0, _FIRST_RESTART
        while state := finder.find_any([region.unserved for region in self.open]):
            for region in [region for region in self.open if region.unserved in state]:
                if region in self.open and not self._serve(region, state):
                    return state
            rounds += 1
            if rounds > patience:
                # An unlucky first matching merges regions that the present one keeps apart.
                rounds, patience = 0, patience * _RESTART_GROWTH
                self._cut_into_regions()
        return None

    def _serve(self, region: _Region, state: State) -> bool:
        """Match the region in this state, and block all that the matching serves.

        False if the state has no perfect matching.
        """
        rows, column_of = self.rows, self.column_of
        unserved = [region.unserved]
        free = self._release([r for r in region.rows if rows[r][column_of[r]] != ALWAYS])
        for root in free:
            path = self._augment(root, state)
            if not path:
                return False
            for row in path:
                other = self.region_of[row]
                if other is not region:
                    self.open.pop(other, None)
                    unserved.append(other.unserved)
                    region.rows += other.rows
                    for member in other.rows:
                        self.region_of[member] = region
                    free += self._release(
                        [r for r in other.rows if rows[r][column_of[r]] not in state]
                    )
        served = self.logic.all([rows[row][column_of[row]] for row in region.rows])
        region.unserved = self.logic.both(self.logic.any(unserved), -served)
        return True

    def _release(self, rows: list[int]) -> list[int]:
        for row in rows:
            self.row_of[self.column_of[row]] = self.column_of[row] = UNMATCHED
        return rows

    def _augment(self, root: int, state: State) -> list[int]:
        """Match a row along a shortest augmenting path, and return the rows on it.

        With no path, the rows reached have fewer columns than they number, in this state.
        """
        check_deadline(self.deadline)
        row_of, region_of, home = self.row_of, self.region_of, self.region_of[root]
        reached_from: dict[int, int] = {}
        frontier: list[tuple[int, int, int]] = []
        distance, row = 0, root
        while row != UNMATCHED:
            for column, guard in self.rows[row].items():
                if column not in reached_from and -guard not in state:
                    step = _COMMON_EDGE if guard == ALWAYS else _GUARDED_EDGE
                    if row_of[column] != UNMATCHED:
                        region = region_of[row_of[column]]
                        entered = region is not home and region is not region_of[row]
                        step += 1 + _OTHER_REGION * (entered and region.unserved != NEVER)
                    heapq.heappush(frontier, (distance + step, column, row))
            while frontier and frontier[0][1] in reached_from:
                heapq.heappop(frontier)
            if not frontier:
                return []
            distance, column, reached_from[column] = heapq.heappop(frontier)
            row = row_of[column]
        path = []
        while column != UNMATCHED:
            row = row_of[column] = reached_from[column]
            self.column_of[row], column = column, self.column_of[row]
            path.append(row)
        return path
