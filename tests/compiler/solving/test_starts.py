"""Starting points: the time scale of a free horizon, the search for feasibility, and other optima."""

import math
import re
from pathlib import Path

import pytest
from solved import codes, failure, messages, reasons, solve, solver_of, warnings

import modelc

CLASSIC = Path(__file__).parents[3] / "testmodels" / "classic"
QUICKEST = "optimization M(objective = finalTime, finalTime(free = true)) {} end M;"


@pytest.mark.parametrize("mass", [1e-9, 1, 1e7, 1e13])
@pytest.mark.parametrize("limits", [("(min = -1, max = 1)", ""), ("", "u <= 1; -1 <= u;")])
def test_a_free_horizon_takes_its_scale_from_the_model(saved, mass, limits):
    text = f"""input Real u{limits[0]}; Real x(start = 0, fixed = true), v(start = 0, fixed = true);
        equation der(x) = v; {mass}*der(v) = u; constraint x(finalTime) = 1; v(finalTime) = 0; {limits[1]}"""
    result = solve(saved, QUICKEST.format(text))
    assert result.objective == pytest.approx(2 * mass**0.5, rel=1e-6)
    assert result.iterations < 60 and warnings(result) == []


def test_the_time_scale_is_that_of_the_slow_part_of_a_stiff_model(saved):
    text = """input Real P(min = 0, max = 1e5); Real heater(start = 0, fixed = true), T(start = 300, fixed = true);
        equation 1e-3*der(heater) = P - heater; 4e6*der(T) = heater - 100*(T - 300); constraint T(finalTime) >= 1200;"""
    result = solve(saved, QUICKEST.format(text))
    assert result.objective == pytest.approx(4e4 * math.log(10), rel=1e-5)


def test_a_horizon_that_is_guessed_far_too_short_still_leads_to_the_optimum(saved):
    text = """optimization M(objective = finalTime, finalTime(free = true, initialGuess = 1e-3))
        input Real u(min = -1, max = 1); Real x(start = 0, fixed = true), v(start = 0, fixed = true);
        equation der(x) = v; 1e8*der(v) = u; constraint x(finalTime) = 1; v(finalTime) = 0; end M;"""
    assert solve(saved, text).objective == pytest.approx(2e4, rel=1e-6)


def test_a_guess_at_a_singular_point_of_the_constraints_is_not_called_infeasible(saved):
    """Brockett's integrator: the area that a closed curve encloses costs 2 pi times itself."""
    text = """optimization M(objectiveIntegrand = u^2 + w^2) input Real u, w;
        Real x(start = 0, fixed = true), y(start = 0, fixed = true), z(start = 0, fixed = true);
        equation der(x) = u; der(y) = w; der(z) = x*w - y*u;
        constraint x(finalTime) = 0; y(finalTime) = 0; z(finalTime) = 1; end M;"""
    assert solve(saved, text).objective == pytest.approx(2 * math.pi, rel=1e-5)


def test_a_straight_line_through_an_obstacle_finds_the_way_round(saved):
    text = """input Real a; Real x(start = -5, fixed = true), y(start = 0, fixed = true);
        equation der(x) = cos(a); der(y) = sin(a); constraint x^2 + y^2 >= 1; x(finalTime) = 5; y(finalTime) = 0;"""
    shortest = 2 * math.sqrt(24) + 2 * math.asin(1 / 5)
    assert solve(saved, QUICKEST.format(text)).objective == pytest.approx(shortest, rel=1e-5)


def test_phases_without_guesses_are_solved(saved):
    text = """parameter Real full(free = true, min = 0), hot(free = true, min = 0);
        Real h(start = 0, fixed = true), T(start = 20, fixed = true), c(start = 0, fixed = true);
        equation der(h) = if time < full then 0.002 else 0;
        der(T) = if time < full then 0 elseif time < hot then 0.1 else 0; der(c) = if time < hot then 0 else T/1.4e5;
        constraint full <= hot; hot <= finalTime; h(finalTime) = 2; T(finalTime) = 70; c(finalTime) = 1;"""
    assert solve(saved, QUICKEST.format(text)).objective == pytest.approx(1000 + 500 + 2000)


def distance(caught, what):
    return float(
        re.search(
            rf"{re.escape(what)} stands in the way[^:]*: [a-z ]+ ([\d.e+-]+?)(,| |$)",
            messages(caught),
        )[1]
    )


UNREACHABLE = """optimization M(objectiveIntegrand = u^2, finalTime = 2) input Real u(min = -1, max = 1);
    Real x(start = 0, fixed = true); equation der(x) = 100*u; constraint x(finalTime) = 500; end M;"""


@pytest.mark.parametrize("recover", [True, False])
def test_infeasibility_says_how_far_each_limit_would_have_to_move(saved, recover):
    caught = failure(solver_of(saved, UNREACHABLE), recover=recover)
    assert caught.status == "infeasible" and caught.result.iterations < 150
    assert distance(caught, "the constraint x(finalTime) = 500") == pytest.approx(300, rel=1e-3)
    assert distance(caught, "the bound u <= 1") == pytest.approx(1.5, rel=1e-3)


def test_a_bound_on_a_state_that_cannot_hold_is_named_with_its_distance(saved):
    """Braking from 3 takes 4.5 to a stop."""
    text = """optimization M(objectiveIntegrand = u^2, finalTime = 4) input Real u(min = -1, max = 1);
        Real x(start = 0, fixed = true, max = 1), v(start = 3, fixed = true); equation der(x) = v; der(v) = u; end M;"""
    caught = failure(solver_of(saved, text))
    assert distance(caught, "the bound x <= 1") == pytest.approx(3.5, rel=1e-3)


WELLS = """optimization M(objectiveIntegrand = (x^2 - 1)^2 + 0.1*u^2, finalTime = 20)
    input Real u; Real x(start = 0, fixed = true); equation der(x) = u; end M;"""


def test_a_guess_on_a_saddle_is_left(saved):
    """The way from 0 to 1 costs twice the integral of sqrt(0.1)*(1 - x^2)."""
    assert solve(saved, WELLS).objective == pytest.approx(4 / 3 * 0.1**0.5, rel=2e-4)
    assert solver_of(saved, WELLS).solve(starts=1).objective == pytest.approx(20)


def test_an_input_at_the_wrong_bound_is_left(saved):
    text = "optimization M(objectiveIntegrand = -u^2) input Real u(min = -1, max = 2, initialGuess = -0.9); end M;"
    result = solve(saved, text, 3)
    assert (result.objective, codes(result)) == (pytest.approx(-4), ["local-optima"])


def test_starts_list_the_distinct_optima(saved):
    """Each whole p is a minimum, and costs (p - 1)^2/100 to within a thousandth."""
    text = """optimization M(objective = 100*sin(3.141592653589793*p)^2 + (p - 1)^2/100 + 1)
        parameter Real p(free = true, min = 0.6, max = 4.4, initialGuess = 4.1); end M;"""
    result = solver_of(saved, text, 2).solve(starts=25)
    assert [each["objective"] for each in result.optima] == pytest.approx(
        [1, 1.01, 1.04, 1.09], rel=1e-5
    )
    assert sum(each["starts"] for each in result.optima) == 25
    assert result.to_json()["optima"] == result.optima and result.parameters["p"] == pytest.approx(
        1
    )


def test_a_convex_problem_and_a_given_guess_get_no_other_start(saved):
    convex = WELLS.replace("(x^2 - 1)^2", "(x - 1)^2")
    assert reasons(solve(saved, convex, 20)) == ["guess"]
    assert reasons(solve(saved, WELLS, 20, guess={"time": [0, 20], "x": [0, -1]})) == ["guess"]


@pytest.mark.parametrize(
    ("name", "most"), [("soaring", 300), ("kinetic_batch_reactor", 1500), ("hanging_chain", 700)]
)
def test_a_hard_classic_problem_reaches_its_published_optimum_within_a_budget(name, most):
    path = CLASSIC / f"{name}.mop"
    known = float(re.search(r"(?:Known answer:|; optimum) (-?[\d.]+)", path.read_text())[1])
    result = modelc.compile(path).transcribe().solve()
    assert result.objective == pytest.approx(known, rel=1e-4) and result.iterations < most


@pytest.mark.parametrize("elements", [190, 200])
def test_a_run_that_creeps_along_a_flat_valley_gives_no_way_to_a_wild_start(elements):
    """Its simulations grow by e^40. The mesh leaves about 1% of Betts's optimum."""
    result = modelc.compile(CLASSIC / "alp_rider.mop").transcribe(elements).solve()
    assert result.objective == pytest.approx(2030.856, rel=0.02)
