import itertools
import math
import random

import pytest

from modelc.passes.graph.tearing import bnb as tearing_bnb
from modelc.passes.graph.tearing import hessenberg
from modelc.passes.graph.tearing.bipartite import TearingGraph
from modelc.passes.graph.tearing.heuristic import exchange, look_ahead
from modelc.passes.graph.tearing.ilp import lazy_cycles
from modelc.passes.graph.tearing.kernel import kernels
from modelc.passes.graph.tearing.lower_bounds import (
    count_bound,
    fort_bound,
    slice_bound,
    small_fort,
)
from modelc.passes.graph.tearing.methods import METHODS, tear
from modelc.passes.graph.tearing.propagation import Propagation


def random_pattern(seed, forbidden, sizes=(1, 10)):
    draw = random.Random(seed)
    columns = draw.randint(*sizes)
    longest = min(columns, draw.choice([3, 4, 4, 7]))
    shortest = min(longest, draw.choice([0, 2, 3, 3]))
    height = max(0, columns + draw.choice([-3, -1, 0, 0, 0, 2]))
    rows = [draw.sample(range(columns), draw.randint(shortest, longest)) for _ in range(height)]
    return rows, [[c for c in row if draw.random() >= forbidden] for row in rows], columns


def drawn(picture):
    """`x` may be solved for, `o` only occurs."""
    lines = picture.split()
    rows = [[c for c, mark in enumerate(line) if mark != "."] for line in lines]
    solvable = [[c for c, mark in enumerate(line) if mark == "x"] for line in lines]
    return rows, solvable, len(lines[0])


def shuffled(rows, solvable, columns, seed):
    draw = random.Random(seed)
    name, order = draw.sample(range(columns), columns), draw.sample(range(len(rows)), len(rows))
    return *([[name[c] for c in side[r]] for r in order] for side in (rows, solvable)), columns


def grid(side):
    steps = (0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)
    rows = [
        [(i + a) * side + j + b for a, b in steps if 0 <= i + a < side and 0 <= j + b < side]
        for i, j in itertools.product(range(side), repeat=2)
    ]
    return rows, rows, side * side


def determines_all(rows, solvable, columns, torn):
    known, count = set(torn), -1
    while count < len(known):
        count = len(known)
        for row, allowed in zip(rows, solvable, strict=True):
            if len(unknown := set(row) - known) == 1:
                known |= unknown.intersection(allowed)
    return len(known) == columns


def least_width(rows, solvable, columns):
    for width in range(columns + 1):
        subsets = itertools.combinations(range(columns), width)
        if any(determines_all(rows, solvable, columns, torn) for torn in subsets):
            return width


def checked(rows, solvable, columns, *options, **named):
    tearing = tear(rows, solvable, columns, *options, **named)
    known = set(tearing.torn)
    for row, column in tearing.assignments:
        assert column in solvable[row]
        assert set(rows[row]) - known == {column}
        known.add(column)
    assert len(known) == columns == len(tearing.assignments) + tearing.width
    assert sorted([r for r, _ in tearing.assignments] + tearing.residuals) == list(range(len(rows)))
    assert tearing.lower_bound <= tearing.width
    return tearing


@pytest.mark.parametrize("forbidden", [0, 0.2, 0.6])
def test_all_methods_against_exhaustive_search(forbidden):
    for seed in range(100):
        pattern = random_pattern(seed, forbidden)
        least = least_width(*pattern)
        preference = random.Random(seed).choices([0, 1, 2], k=pattern[2])
        quick = checked(*pattern, preference=preference)
        assert quick.lower_bound <= least <= quick.width <= least + 1
        for method in ("ilp", "bnb"):
            exact = checked(*pattern, method, math.inf)
            assert exact.width == exact.lower_bound == least, (seed, method)


@pytest.mark.parametrize("forbidden", [0, 0.3])
@pytest.mark.parametrize(
    ("solve", "count"), [(lazy_cycles, 15), (tearing_bnb.branch_and_bound, 300)]
)
def test_exact_methods_need_no_good_start(solve, count, forbidden, monkeypatch):
    for module in ("bnb", "ilp"):
        monkeypatch.setattr(
            f"modelc.passes.graph.tearing.{module}.exchange", lambda _, t, *a, **k: t
        )
    for seed in range(count):
        pattern = random_pattern(seed, forbidden, sizes=(6, 11))
        graph = TearingGraph.of(*pattern)
        graph.shrink()
        torn = graph.torn
        for part in graph.components():
            found, bound = solve(part, part.columns, 0, math.inf)
            assert bound == len(found)
            torn += found
        assert determines_all(*pattern, torn)
        assert len(torn) == least_width(*pattern), seed


def test_branch_and_bound_across_components_and_with_a_tiny_memo(monkeypatch):
    monkeypatch.setattr(tearing_bnb, "_MOST_REMEMBERED", 50)
    for seed in range(15):
        (a, b, n), (c, d, m) = (random_pattern(2 * seed + k, 0.1, (5, 6)) for k in (0, 1))
        hub = n + m  # tearing it splits the pattern
        rows = [[*row, hub] for row in a] + [[*(n + k for k in row), hub] for row in c]
        solvable = [[*row, hub] for row in b] + [[n + k for k in row] for row in d]
        graph = TearingGraph.of(rows, solvable, hub + 1)
        graph.shrink()
        width = len(graph.torn)
        for part in graph.components():
            width += len(tearing_bnb.branch_and_bound(part, part.columns, 0, math.inf)[0])
        assert width == least_width(rows, solvable, hub + 1)


@pytest.mark.parametrize("forbidden", [0, 0.3])
def test_every_ordering_is_valid_and_every_bound_holds(forbidden):
    orderings = [hessenberg.one_sided, hessenberg.two_sided]
    for seed in range(200):
        pattern = random_pattern(seed, forbidden, sizes=(5, 10))
        least, graph = least_width(*pattern), TearingGraph.of(*pattern)
        for ordering in orderings:
            assert determines_all(*pattern, ordering(graph, shrink=False))
        parts = kernels(graph)
        for ordering in [*orderings, hessenberg.sweep, hessenberg.busiest_columns, look_ahead]:
            assert determines_all(*pattern, graph.torn + [c for p in parts for c in ordering(p)])
        for bound in (count_bound, fort_bound, lambda p: slice_bound(p, hessenberg.sweep(p))):
            assert len(graph.torn) + sum(map(bound, parts)) <= least


def test_the_two_sided_ordering_can_beat_the_one_sided():
    def width(ordering, seed):
        graph = TearingGraph.of(*random_pattern(seed, 0, sizes=(10, 20)))
        return len(ordering(graph, shrink=False))

    assert any(width(hessenberg.two_sided, k) < width(hessenberg.one_sided, k) for k in range(30))


def test_column_slices_prove_a_chain_of_dense_blocks():
    size, count = 4, 5
    blocks = [list(range(k * size, (k + 1) * size)) for k in range(count)]
    rows = [block + blocks[k - 1] * (k > 0) for k, block in enumerate(blocks) for _ in block]
    graph = TearingGraph.of(rows, rows, size * count)
    assert count_bound(graph) == size - 1
    assert slice_bound(graph, [c for block in blocks for c in block[1:]]) == (size - 1) * count


def test_a_small_fort_is_closed_to_every_row():
    rows, solvable, columns = grid(5)
    graph = TearingGraph.of(rows, solvable, columns)
    for seed in range(columns):
        fort = set(small_fort(graph, seed))
        assert fort and all(len(fort.intersection(row)) != 1 for row in rows)


def test_redundant_columns_are_dropped():
    pattern = grid(5)
    kept = Propagation(TearingGraph.of(*pattern)).without_redundant(list(range(25)), math.inf)
    assert determines_all(*pattern, kept)
    assert not any(determines_all(*pattern, set(kept) - {c}) for c in kept)


def test_exchanges_narrow_a_poor_tearing():
    graph = TearingGraph.of(*grid(4))
    torn = exchange(graph, graph.columns, bound=4, work=1e6)
    assert len(torn) == 4 and determines_all(*grid(4), torn)


@pytest.mark.parametrize("method", METHODS)
def test_a_full_matrix_is_proven_at_once(method):
    rows = [list(range(60))] * 60
    tearing = checked(rows, rows, 60, method)
    assert tearing.width == tearing.lower_bound == 59


def test_a_cascade_is_entered_at_its_end():
    # The zero forcing number of a grid is its shorter side.
    rows = [
        [c for c in (k - 3, k + 3) if 0 <= c < 300]
        + [c for c in (k - 1, k, k + 1) if c // 3 == k // 3]
        for k in range(300)
    ]
    assert {checked(*shuffled(rows, rows, 300, seed)).width for seed in range(4)} == {3}


@pytest.mark.parametrize("method", ["ilp", "bnb"])
def test_the_time_limit_leaves_an_ordering_and_a_true_bound(method):
    tearing = checked(*grid(14), method, 0.2)
    assert 1 <= tearing.lower_bound < 14 <= tearing.width
    assert not tearing.optimal


def test_a_column_that_nothing_solves_is_torn_first():
    assert checked(*drawn("xo. xox .ox")).torn == [1]


@pytest.mark.parametrize("favourite", range(5))
def test_preference_breaks_ties(favourite):
    ring = [[k, (k + 1) % 5] for k in range(5)]
    preference = [float(k == favourite) for k in range(5)]
    assert checked(ring, ring, 5, preference=preference).torn == [favourite]


def test_preference_never_costs_width():
    assert checked(*drawn("ox. o.x xoo"), preference=[0, 9, 9]).torn == [0]


def test_the_earliest_row_wins():
    assert checked(*drawn("ox ox ox")).assignments == [(0, 1)]


def test_empty_patterns():
    assert checked([], [], 0).optimal
    assert checked([], [], 2).torn == [0, 1]
    assert checked([[], []], [[], []], 0).residuals == [0, 1]


def test_a_long_chain_needs_no_recursion():
    size = 5000
    rows = [[c for c in (r - 1, r, r + 1) if 0 <= c < size] for r in range(size)]
    assert checked(*shuffled(rows, rows, size, seed=0), "bnb").width == 1


def test_an_unknown_method_is_refused():
    with pytest.raises(ValueError, match="fastest"):
        tear([], [], 0, "fastest")
