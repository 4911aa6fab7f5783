import math

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

import modelc
from modelc.grammar.load import load_model, load_text
from modelc.passes.graph.matching.offsets import offsets
from modelc.passes.index_reduction.differentiation import MissingRates, differentiate

PENDULUM = """model M
  Real x(start = 0.6{x}), y(start = -0.8{y}), vx, vy, F;
equation
  der(x) = vx; der(y) = vy; der(vx) = -F*x; der(vy) = -F*y - 9.81; x^2 + y^2 = 1;
end M;"""


def test_the_offsets_of_the_pendulum_are_pryces():
    assert offsets([{0: 2, 2: 0}, {1: 2, 2: 0}, {0: 0, 1: 0}], 3) == ([0, 0, 2], [2, 2, 0])


@pytest.mark.parametrize(
    ("equations", "index"),
    [
        ("der(x) = y; der(y) = x;", 0),
        ("der(x) = y; y^3 = x;", 1),
        ("der(x) = y; x = sin(time);", 2),
    ],
)
def test_the_index(equations, index):
    assert (
        differentiate(load_text(f"model M Real x, y; equation {equations} end M;")).index == index
    )


@pytest.mark.parametrize(
    ("x", "y", "state"),
    [
        ("", "", "x"),  # the larger pivot, 2*y, makes der(y) the dummy
        ("", ", fixed = true", "y"),
        (", stateSelect = StateSelect.prefer", ", fixed = true", "x"),
        (", stateSelect = StateSelect.never", "", "y"),
    ],
)
def test_states_go_by_state_select_then_fixed_then_pivoting(saved, x, y, state):
    analysis = modelc.analyze(saved(PENDULUM.format(x=x, y=y)))
    assert (analysis.index, len(analysis.states), analysis.states[0]) == (3, 2, state)


def test_singularity_is_found_before_anything_is_differentiated(pitfall):
    with pytest.raises(modelc.SingularError, match="2 equations for only a"):
        differentiate(load_model(pitfall("mixed.mo")))


def test_a_hidden_constraint_is_exposed(pitfall):
    system = differentiate(load_model(pitfall("hidden.mo")))
    assert sum(system.orders.values()) - (len(system.equations) - len(system.chains)) == 1


def test_the_derivative_of_an_input_is_asked_for_by_name(pitfall):
    with pytest.raises(MissingRates) as caught:
        differentiate(load_model(pitfall("input_der.mo")))
    assert caught.value.inputs == ("u",)


def test_a_branch_that_needs_another_reduction_is_named_once_it_is_reached(pitfall):
    assert modelc.simulate(pitfall("modes.mo"), stop=0.4).final["x"] == pytest.approx(0.4)
    with pytest.raises(modelc.SolveError, match=r"time < 0.5 is false.*x = 0.5") as caught:
        modelc.simulate(pitfall("modes.mo"))
    assert caught.value.diagnostics[-1].span.line == 10


def test_a_state_that_only_an_expression_guards_against_is_no_reason_to_refuse(saved):
    text = (
        "model M Real x; Real f; equation der(x) = 1 - f; 0 = if time < 2 then f else x - 5; end M;"
    )
    assert modelc.simulate(saved(text)).final["x"] == pytest.approx(1)
    with pytest.raises(modelc.SolveError, match="time < 2 is false, nothing determines"):
        modelc.simulate(saved(text), stop=3)


def test_a_variable_asked_for_as_a_state_becomes_one_without_being_differentiated(saved):
    path = saved("""model M Real p(start = 4, fixed = true, stateSelect = StateSelect.always), T;
        equation T = sqrt(p); der(T) = -T; end M;""")
    assert modelc.analyze(path).states == ["p"]
    assert modelc.simulate(path).final["T"] == pytest.approx(2 / math.e, rel=1e-4)


@pytest.mark.parametrize("seed", range(30))
def test_offsets_agree_with_pryces_fixed_point_on_an_optimal_assignment(seed):
    draw = np.random.default_rng(seed)
    present = (draw.random((8, 8)) < 0.25) | np.eye(8, dtype=bool)[draw.permutation(8)]
    orders = np.where(present, draw.choice([0, 0, 1, 2], (8, 8)), -999)
    rows, columns = linear_sum_assignment(orders, maximize=True)
    c = np.zeros(8, dtype=int)
    for _ in range(50):
        d = (orders + c[:, None]).max(axis=0)
        c = d[columns] - orders[rows, columns]
    signature = [{k: int(order) for k, order in enumerate(row) if order >= 0} for row in orders]
    assert offsets(signature, 8) == (c.tolist(), d.tolist())


def test_units_do_not_override_the_preferred_state(saved):
    path = saved("""model M Real i(stateSelect = StateSelect.prefer), flux, reluctance, permeance;
        equation permeance = 1e-6*(2 + i); reluctance = 1/permeance; flux*reluctance = 600*i;
        der(flux) = 1e-3*(1 - i); end M;""")
    assert modelc.analyze(path).states == ["i"]
