"""Decides long, narrow graphs, such as chains of circuits, in one sweep over their vertices.

The frontier is the visited vertices with neighbours still to come. All that the rest of the
graph can tell about the visited part is which subsets of the frontier it can leave unmatched.
States that agree on that are followed together, so the work grows with the length of the
graph and not with the number of states.
"""

import heapq
from collections.abc import Sequence
from functools import cache
from itertools import product
from typing import NamedTuple

from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from modelc.passes.graph.conditional.guarded import Guarded, restricted, vertex_edges
from modelc.passes.graph.conditional.logic import ALWAYS, NEVER, Logic
from modelc.passes.graph.conditional.sat import check_deadline
from modelc.passes.graph.matching.maximum import to_sparse

_WIDEST = 16
_HUB_DEGREE = 12
_MOST_CLASSES = 400
_LARGEST_FORMULA = 12
_MOST_TESTED = 8
_STEPS_REMEMBERED = 150


class _Step(NamedTuple):
    """The visit of one vertex. Each vertex of the frontier holds a numbered slot."""

    slot: int
    edges: list[tuple[int, int]]
    """To visited vertices: their slots, with the guards."""
    closed: list[int]
    """The slots of the vertices that leave the frontier."""


def sweep(rows: Guarded, logic: Logic, deadline: float) -> tuple[Guarded, list[int]]:
    """Replace each narrow connected part of a square graph by a literal: it has a matching.

    Returns the other parts and these literals. All edges together must have a perfect matching.
    """
    edges = vertex_edges(rows)
    hubs = {v for v, near in enumerate(edges) if len(near) > _HUB_DEGREE}
    if 2 * len(hubs) > len(edges):
        return rows, []
    label = connected_components(to_sparse([list(e) for e in edges], len(edges)))[1].tolist()
    # Hubs, such as a bus, are near everything: they stay in the frontier and guide nothing.
    local = [[] if v in hubs else [u for u in e if u not in hubs] for v, e in enumerate(edges)]
    parts: dict[int, list[int]] = {}
    for v in reverse_cuthill_mckee(to_sparse(local, len(edges)), True)[::-1].tolist():
        parts.setdefault(label[v], []).append(v)
    wide, required = [], []
    for vertices in parts.values():
        steps = _plan(edges, vertices, hubs)
        if steps and (unmatched := _unmatched(steps, logic, deadline)) is not None:
            required.append(-unmatched)
        else:
            wide += vertices
    size = len(rows)
    wide.sort()
    rest = restricted(rows, [v for v in wide if v < size], [v - size for v in wide if v >= size])
    return rest, [literal for literal in required if literal != ALWAYS]


def _plan(edges: Guarded, vertices: list[int], hubs: set[int]) -> list[_Step] | None:
    """Visit next whichever vertex widens the frontier least. None if it gets too wide."""
    rank = {v: k for k, v in enumerate(vertices)}
    to_come = {v: len(edges[v]) for v in vertices}
    closes = dict.fromkeys(vertices, 0)
    slot_of: dict[int, int] = {}
    free_slots = list(range(_WIDEST))
    starts = iter(sorted(vertices, key=lambda v: v not in hubs))
    candidates: list[tuple[int, int, int]] = []
    steps: list[_Step] = []
    while len(steps) < len(vertices):
        v = heapq.heappop(candidates)[2] if candidates else next(starts)
        if v in slot_of:
            continue
        if not free_slots:
            return None
        visited = [u for u in edges[v] if u in slot_of]
        slot_of[v] = heapq.heappop(free_slots)
        for u in edges[v]:
            to_come[u] -= 1
        closed = [slot_of[u] for u in (v, *visited) if not to_come[u]]
        steps.append(_Step(slot_of[v], [(slot_of[u], edges[v][u]) for u in visited], closed))
        for slot in closed:
            heapq.heappush(free_slots, slot)
        changed = [] if v in hubs else [u for u in edges[v] if u not in slot_of]
        for u in (v, *visited):
            if to_come[u] == 1:
                changed.append(last := next(w for w in edges[u] if w not in slot_of))
                closes[last] += 1
        for u in changed:
            heapq.heappush(candidates, ((to_come[u] > 0) - closes[u], rank[u], u))
    return steps


@cache
def _with_slot(slot: int, width: int) -> int:
    """A family of subsets of the slots is an integer, with one bit for each subset.

    This is the family of all subsets that contain the slot.
    """
    block = 1 << slot
    family = ((1 << block) - 1) << block
    for wider in range(slot + 1, width):
        family |= family << (1 << wider)
    return family


def _unmatched(steps: list[_Step], logic: Logic, deadline: float) -> int | None:
    """The literal of the states without a perfect matching; None if they are too varied."""
    width = 1 + max(step.slot for step in steps)
    formulas = [_formula([guard for _, guard in step.edges], logic) for step in steps]
    # A class is a family of subsets, with the values of the variables that are soon tested again.
    classes: dict[tuple[int, frozenset[int]], int] = {(1, frozenset({ALWAYS})): 0}
    moves: list[list[tuple[int, Sequence[int], int | None]]] = []
    for step, (tested, gates), forgotten in zip(steps, formulas, _forgotten(formulas), strict=True):
        check_deadline(deadline)
        if len(tested) > _MOST_TESTED or len(classes) > _MOST_CLASSES:
            return None
        following: dict[tuple[int, frozenset[int]], int] = {}
        moves.append([])
        for (family, known), source in classes.items():
            for guessed in product(*((v, -v) for v in tested if known.isdisjoint((v, -v)))):
                state = {*known, *guessed}
                logic.settle(state, gates)
                after = family << (1 << step.slot)
                for slot, guard in step.edges:
                    if guard in state:
                        after |= (family & _with_slot(slot, width)) >> (1 << slot)
                for slot in step.closed:
                    after ^= after & _with_slot(slot, width)
                key = after, known.union(guessed) - forgotten
                target = following.setdefault(key, len(following)) if after else None
                moves[-1].append((source, guessed, target))
        classes = following
    doomed: dict[int | None, int] = {None: ALWAYS}
    for layer in reversed(moves):
        earlier: dict[int | None, int] = {None: ALWAYS}
        for source, literals, target in layer:
            if target in doomed:
                way = logic.both(logic.all(literals), doomed[target])
                earlier[source] = logic.either(earlier.get(source, NEVER), way)
        doomed = earlier
    return doomed.get(0, NEVER)


def _formula(guards: list[int], logic: Logic) -> tuple[list[int], list[int]]:
    """The variables to test, and the gates that then give the guards' values.

    A large guard is tested whole. That follows some impossible cases, whose literals never hold.
    """
    tested: set[int] = set()
    gates: set[int] = set()
    for guard in guards:
        cone = [abs(guard)]
        for variable in cone:
            if len(cone) <= _LARGEST_FORMULA:
                cone += [abs(each) for each in logic.inputs[variable] if abs(each) not in cone]
        if len(cone) > _LARGEST_FORMULA:
            tested.add(abs(guard))
        else:
            tested.update(v for v in cone if not logic.inputs[v])
            gates.update(v for v in cone if logic.inputs[v])
    return sorted(tested - {ALWAYS}), sorted(gates)


def _forgotten(formulas: list[tuple[list[int], list[int]]]) -> list[set[int]]:
    """For each step, the literals that it tests and no step soon after it."""
    next_test: dict[int, int] = {}
    forgotten = []
    for now in reversed(range(len(formulas))):
        tested = formulas[now][0]
        done = [v for v in tested if v not in next_test or next_test[v] > now + _STEPS_REMEMBERED]
        forgotten.append({*done, *(-v for v in done)})
        next_test.update(dict.fromkeys(tested, now))
    return forgotten[::-1]
