import random

import pytest

from modelc.passes.graph.matching.staircase import (
    freedom,
    merge_steps,
    narrow_staircases,
    staircase,
)


def shuffled(rows, rng):
    names = rng.sample(range(len(rows)), len(rows))
    return [[names[c] for c in row] for row in rng.sample(rows, len(rows))]


@pytest.mark.parametrize("seed", range(20))
def test_steps_are_dense_and_lower_triangular_and_start_with_a_shortest_row(seed):
    rng = random.Random(seed)
    rows = shuffled([sorted({r, *rng.sample(range(30), 2)}) for r in range(30)], rng)
    placed, left = set(), set(range(30))
    for step in staircase(rows, 30):
        assert len(step.columns) == min(len(set(rows[r]) - placed) for r in left)
        assert all(set(rows[r]) - placed == set(step.columns) for r in step.rows)
        placed.update(step.columns)
        left.difference_update(step.rows)
    assert (len(placed), left) == (30, set())


@pytest.mark.parametrize("seed", range(5))
def test_a_chain_is_taken_from_an_end(seed):
    chain = [[c for c in (r - 1, r, r + 1) if 0 <= c < 40] for r in range(40)]
    for steps in narrow_staircases(shuffled(chain, random.Random(seed)), 40):
        assert freedom(steps) == [1] * 38 + [0]
        merged = merge_steps(steps, 4, 10)
        assert [c for s in merged for c in s.columns] == [c for s in steps for c in s.columns]
        assert {len(step.columns) for step in merged[:-1]} == {4}
