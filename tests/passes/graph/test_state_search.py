import itertools
import math
import random

import networkx as nx
import pytest

from modelc.passes.graph.conditional.cut_down import cut_down
from modelc.passes.graph.conditional.frontier import sweep
from modelc.passes.graph.conditional.guarded import contract
from modelc.passes.graph.conditional.logic import ALWAYS, NEVER, Logic
from modelc.passes.graph.conditional.sat import StateFinder
from modelc.passes.graph.conditional.state_mip import branch_and_cut
from modelc.passes.graph.conditional.state_search import refine, search


def truth(logic, literal, values):
    inputs = logic.inputs[abs(literal)]
    value = all(truth(logic, each, values) for each in inputs) if inputs else values[abs(literal)]
    return value == (literal > 0)


def possible_states(logic, atoms):
    for bits in itertools.product([False, True], repeat=len(atoms)):
        values = dict(zip(atoms, bits, strict=True)) | {ALWAYS: True}
        if all(any(truth(logic, each, values) for each in fact) for fact in logic.facts):
            yield values


def matchable(rows, logic, values):
    graph = nx.Graph()
    graph.add_nodes_from(range(len(rows)))
    for r, row in enumerate(rows):
        graph.add_edges_from((r, -1 - c) for c, guard in row.items() if truth(logic, guard, values))
    return len(nx.bipartite.hopcroft_karp_matching(graph, range(len(rows)))) == 2 * len(rows)


def instance(seed):
    """Nested branches. Each atom's two values have a matching planted, which others may break."""
    rng = random.Random(seed)
    logic, size = Logic(), rng.randint(1, 9)
    atoms = [logic.atom() for _ in range(rng.randint(1, 5))]

    def literal():
        return rng.choice(atoms) * rng.choice([1, -1])

    rows = [{} for _ in range(size)]
    main = literal()
    for side in (main, -main):
        for row, column in zip(rows, rng.sample(range(size), size), strict=True):
            guard = rng.choice([ALWAYS, side, side, side, logic.either(side, literal()), literal()])
            row[column] = logic.either(row.get(column, NEVER), guard)
    for row in rows:
        outer, inner = literal(), literal()
        for guard in (logic.both(outer, inner), logic.both(outer, -inner), -outer):
            for column in rng.sample(range(size), min(size, seed % 3)):
                if guard != NEVER:
                    row[column] = logic.either(row.get(column, NEVER), guard)
    if len(atoms) > 2 and rng.random() < 0.5:
        logic.facts.append([-atoms[0], atoms[1] * rng.choice([1, -1])])
    return rows, logic, atoms


def refinement_alone(rows, columns, logic, deadline):
    return refine(rows, StateFinder(logic, deadline), deadline)


@pytest.mark.parametrize("method", [search, refinement_alone, branch_and_cut])
def test_methods_agree_with_enumeration(method):
    verdicts = []
    for seed in range(300):
        rows, logic, atoms = instance(seed)
        singular = [v for v in possible_states(logic, atoms) if not matchable(rows, logic, v)]
        state = method(rows, len(rows), logic, math.inf)
        verdicts.append(state is None)
        if state is None:
            assert not singular, seed
        else:
            assert {atom: atom in state for atom in [ALWAYS, *atoms]} in singular, seed
    assert 60 < sum(verdicts) < 240


@pytest.mark.parametrize("shrink", [contract, lambda rows, logic: sweep(rows, logic, math.inf)])
def test_shrinking_keeps_the_answer_in_every_state(shrink):
    for seed in range(150):
        rows, logic, atoms = instance(seed)
        kernel, required = shrink(rows, logic)
        for values in possible_states(logic, atoms):
            after = all(truth(logic, each, values) for each in required)
            after = after and matchable(kernel, logic, values)
            assert after == matchable(rows, logic, values), seed


def test_every_completion_of_a_cut_down_state_is_singular():
    dropped = 0
    for seed in range(200):
        rows, logic, atoms = instance(seed)
        if state := search(rows, len(rows), logic, math.inf):
            partial = cut_down(rows, len(rows), logic, state, atoms, math.inf)
            kept = {atom: atom in partial for atom in atoms if {atom, -atom} & partial}
            dropped += len(atoms) - len(kept)
            for values in possible_states(logic, atoms):
                if kept.items() <= values.items():
                    assert not matchable(rows, logic, values), seed
    assert dropped > 50


def bypassed_resistors(count, last_may_close):
    """Resistors in series, each with a switch across it, in a shuffled order."""
    logic, rows = Logic(), []
    for k in range(count):
        node, i, j, v, w = range(5 * k, 5 * k + 5)
        ends = dict.fromkeys([node, node - 5][: 2 if k else 1], ALWAYS)
        last = k == count - 1
        is_open = ALWAYS if last and not last_may_close else logic.atom()
        switch = {j: ALWAYS} if is_open == ALWAYS else {j: is_open, v: -is_open}
        junction = dict.fromkeys([node] if last else [i, j, i + 5, j + 5], ALWAYS)
        rows += [ends | {v: ALWAYS}, ends | {w: ALWAYS}, switch, {w: ALWAYS, i: ALWAYS}, junction]
    random.Random(0).shuffle(rows)
    return rows, logic


def test_one_singular_state_among_very_many():
    rows, logic = bypassed_resistors(300, last_may_close=True)
    state = search(rows, len(rows), logic, math.inf)
    atoms = range(2, 302)
    all_closed = {ALWAYS, *(-atom for atom in atoms)}
    assert cut_down(rows, len(rows), logic, state, atoms, math.inf) == all_closed
    rows, logic = bypassed_resistors(300, last_may_close=False)
    assert search(rows, len(rows), logic, math.inf) is None


def test_gates_compute_what_they_are_asked_to():
    rng = random.Random(1)
    logic = Logic()
    atoms = [logic.atom() for _ in range(3)]
    states = list(possible_states(logic, atoms))
    pool = [ALWAYS, *atoms]
    for _ in range(600):
        a, b, c = (rng.choice(pool[:25]) * rng.choice([1, -1]) for _ in range(3))
        made = [logic.both(a, b), logic.any([a, b, c]), logic.choose(a, b, c)]
        for values in states:
            x, y, z = (truth(logic, each, values) for each in (a, b, c))
            assert [truth(logic, m, values) for m in made] == [x and y, x or y or z, y if x else z]
        pool += [m for m in made if m not in pool and -m not in pool]


@pytest.mark.parametrize("method", [search, branch_and_cut])
def test_a_passed_deadline_gives_no_answer(method):
    logic = Logic()
    on = logic.atom()
    with pytest.raises(TimeoutError):
        method([{0: on}], 1, logic, -math.inf)
