import itertools
import random

import pytest

from modelc import InputError
from modelc.grammar.load import load_text
from modelc.passes.graph.matching.ordered import cheapest_choice_of_rows, ordered_matching
from modelc.passes.structure.partition import MATCHINGS, nonlinearity, partition

REDUNDANT = """model Redundant
  Real a, b, c, p, q;
equation
  a*b = 6;
  exp(a) + b^2 = exp(2) + 9;
  c^3 + a = 10;
  p*q = c;
  a + b = 5;
  a - b = -1;
end Redundant;"""


def model(unknowns, equations):
    return load_text(f"model M parameter Real k = 2; Real {unknowns}; equation {equations} end M;")


def blocks(result):
    return [(sorted(s.label for s in block.variables), block.linear) for block in result.blocks]


@pytest.mark.parametrize("matching", MATCHINGS)
def test_the_matching_chooses_only_what_is_redundant(matching):
    result = partition(load_text(REDUNDANT), matching)
    assert (result.observable, result.unobservable) == (["a", "b", "c"], ["p", "q"])
    plain = matching == "plain"
    assert [e.span.line for e in result.redundant] == ([8, 9] if plain else [4, 5])
    assert blocks(result) == [(["a", "b"], not plain), (["c"], False)]


def test_minimum_cost_finds_the_linear_choice_that_the_cheap_assignment_misses():
    # x + y takes x first, and the cheap assignment then gives y to the nonlinear equation.
    system = model("x, y", "x + y = 3; x = 1; exp(y) = 7;")
    assert [e.text for e in partition(system, "ordered").redundant] == ["x = 1"]
    assert [e.text for e in partition(system, "min-cost").redundant] == ["exp(y) = 7"]


@pytest.mark.parametrize(
    ("expression", "degrees"),
    [
        ("k*x - y/k + sin(k)", [0, 0]),
        ("x*y", [1, 1]),
        ("x/y", [1, 2]),
        ("x*(x + y)", [2, 1]),
        ("x^2 + y", [2, 0]),
        ("x*exp(y)", [1, 3]),
        ("x + k^y", [0, 3]),
    ],
)
def test_degrees_of_nonlinearity(expression, degrees):
    system = model("x, y", f"{expression} = 1;")
    found = nonlinearity(system.equations[0].residual, set(system.unknowns))
    assert [found[s] for s in system.unknowns] == degrees


def test_differential_equations_of_any_index():
    low = partition(model("x, y", "der(x) = y; y = -x;"))
    assert blocks(low) == [(["y"], True), (["der(x)"], True)]
    high = partition(model("x, y", "der(x) = y; x = time;"))
    assert (high.observable, high.redundant) == (["x", "y"], [])


@pytest.mark.parametrize("matching", MATCHINGS)
def test_nothing_to_match(matching):
    assert partition(model("x", ""), matching).unobservable == ["x"]
    assert len(partition(model("x", "k = time;"), matching).redundant) == 1


def test_an_unknown_matching_is_refused():
    with pytest.raises(InputError, match="min-cost"):
        partition(load_text(REDUNDANT), "best")


def test_matchings_agree_with_enumeration():
    for seed in range(60):
        rng = random.Random(seed)
        costs = [{k: rng.randrange(6) for k in rng.sample(range(3), 2)} for _ in range(5)]
        choices = itertools.permutations(range(5), 3)
        full = [p for p in choices if all(k in costs[row] for k, row in enumerate(p))]
        if not full:
            continue
        ordered = ordered_matching([list(row) for row in costs], rng.sample(range(5), 5), [2, 0, 1])
        assert tuple(ordered.index(k) for k in range(3)) in full
        cheapest = cheapest_choice_of_rows(costs, 3)
        least = min(sum(costs[row][k] for k, row in enumerate(p)) for p in full)
        assert sum(costs[cheapest.index(k)][k] for k in range(3)) == least
