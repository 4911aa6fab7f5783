"""Inputs that switch, ring or are left open by the cost."""

import math

import numpy as np
import pytest
from solved import codes, messages, solve, solver_of, warnings

INVEST = """optimization M(objectiveIntegrand = -(1 - u)*x*price, finalTime = 12.3) parameter Real rate = 1;
    input Real u(min = 0, max = 1), {}; Real x(start = 1, fixed = true); equation der(x) = rate*u*x; {} end M;"""
"""It pays to invest until 1/rate before the end, which lies inside an element."""


def switches(result, name="u"):
    return result.time[:-1][np.abs(np.diff(result[name])) > 0.5]


@pytest.mark.parametrize(
    ("options", "more"),
    [
        ({"inputs": {"time": [0, 13], "price": [1, 1]}}, ("price", "")),
        ({"hold": {"price": 5}}, ("price(min = 0, max = 1)", "")),
    ],
)
def test_a_switching_time_is_found_exactly_beside_data_and_held_inputs(saved, options, more):
    result = solve(saved, INVEST.format(*more), **options)
    assert switches(result) == pytest.approx([11.3], abs=1e-4)
    assert result.objective == pytest.approx(-math.exp(11.3), rel=2e-5)


def test_the_switching_times_follow_new_parameters(saved):
    solver = solver_of(saved, INVEST.format("price(min = 0, max = 1)", ""))
    result = solver.solve({"rate": 0.8}, guess=solver.solve(), sensitivity=True)
    assert switches(result) == pytest.approx([12.3 - 1.25], abs=1e-4)
    cost = -math.exp(0.8 * 12.3 - 1) / 0.8
    assert result.sensitivity["rate"] == pytest.approx(cost * (12.3 - 1 / 0.8), rel=1e-4)


def test_several_switches_under_a_free_horizon_take_one_more_run(saved):
    text = """optimization M(objective = finalTime, finalTime(free = true)) input Real u(min = -1, max = 1);
        Real x(start = 0, fixed = true), v(start = 0, fixed = true), a(start = 0, fixed = true);
        equation der(x) = v; der(v) = a; der(a) = u;
        constraint x(finalTime) = 1; v(finalTime) = 0; a(finalTime) = 0; end M;"""
    result, least = solve(saved, text), 32 ** (1 / 3)
    assert (result.objective, result.mesh["refinements"]) == (pytest.approx(least, rel=1e-7), 1)
    assert switches(result) == pytest.approx([least / 4, 3 * least / 4], abs=1e-5)


def test_an_input_that_the_cost_leaves_open_is_smooth_and_that_is_said(saved):
    text = """optimization M(objectiveIntegrand = u + w, finalTime = 10) input Real u(min = 0, max = 1), w(min = 0, max = 2);
        Real x(start = 0, fixed = true); equation der(x) = u + w; constraint x(finalTime) >= 5; end M;"""
    solver = solver_of(saved, text)
    result = solver.solve()
    assert (result.objective, codes(result)) == (pytest.approx(5), ["smoothed-input"])
    assert np.abs(np.diff(result["w"])).sum() < 0.02 and "smooth course" in messages(result)


def test_the_penalty_is_no_part_of_the_nlp_that_a_user_gets(saved):
    import casadi

    text = """optimization M(objectiveIntegrand = x^2 + v^2, finalTime = 5) input Real u(min = -1, max = 1);
        Real x(start = 0, fixed = true), v(start = 1, fixed = true); equation der(x) = v; der(v) = u; end M;"""
    solver = solver_of(saved, text)
    assert "smoothed-input" in codes(solver.solve())
    arguments, nlp = solver.arguments(), solver.nlp
    cost = casadi.Function("cost", [nlp["x"], nlp["p"]], [nlp["f"]])
    names = solver.transcription.collocation.names()
    zigzag = [name.startswith("u@") * (-1) ** k for k, name in enumerate(names)]
    assert cost(arguments["x0"] + zigzag, arguments["p"]) == cost(arguments["x0"], arguments["p"])


def test_a_fed_batch_with_singular_arcs_ends_on_a_small_mesh(saved):
    """Park and Ramirez's reactor, whose best known yield is 32.69."""
    text = """optimization M(objective = -secreted(finalTime)*V(finalTime), finalTime = 15) input Real feed(min = 0, max = 2);
        Real secreted(start = 0, fixed = true), protein(start = 0, fixed = true), cells(start = 1, fixed = true);
        Real S(start = 5, fixed = true), V(start = 1, fixed = true), mu = 21.87*S/((S + 0.4)*(S + 62.5));
        equation der(secreted) = 4.75*mu/(0.12 + mu)*(protein - secreted) - feed/V*secreted;
        der(protein) = S/(0.1 + S)*exp(-5*S)*cells - feed/V*protein; der(cells) = (mu - feed/V)*cells;
        der(S) = -7.3*mu*cells + feed/V*(20 - S); der(V) = feed; end M;"""
    solver = solver_of(saved, text)
    result = solver.solve()
    assert (result.objective, warnings(result)) == (pytest.approx(-32.69, rel=3e-4), [])
    assert result.mesh["elements"] < 300 and solver.verify(result)["error"] < 2e-3


def test_an_expensive_model_stops_once_its_cost_has_converged_and_says_so(saved, monkeypatch):
    monkeypatch.setattr("modelc.solving.refine._CHEAP", 0)
    text = """optimization M(objectiveIntegrand = u^2 + 1, finalTime = 1) input Real u;
        Real x(start = 1, fixed = true); equation der(x) = -45*x + u; end M;"""
    result = solve(saved, text)
    assert codes(result) == ["mesh-settled"] and 1e-4 < result.mesh["error"] < 1e-3
    assert solve(saved, text, tolerance=1e-4).mesh["error"] < 1e-4
