"""Events in `solve`, against closed forms."""

import re
from pathlib import Path

import pytest
from scipy.optimize import minimize_scalar

import modelc

ROOT = Path(__file__).parents[2]


@pytest.fixture
def solver(saved):
    def build(declarations, equations, constraints="x(finalTime) = 4;", cost="u^2"):
        text = f"""optimization P(objectiveIntegrand = {cost}, finalTime = 3)
            input Real u; Real x(start = 0, fixed = true); {declarations}
            equation {equations}
            constraint {constraints} end P;"""
        return modelc.compile(saved(text)).transcribe()

    return build


def test_a_sampled_schedule_follows_its_parameters(solver):
    built = solver(
        "parameter Real period = 1; Integer n(start = 0, fixed = true);",
        "der(x) = n*u; when sample(0, period) then n = pre(n) + 1; end when;",
    )
    assert built.solve().objective == pytest.approx(16 / (1 + 4 + 9))
    assert built.solve(parameters={"period": 2}).objective == pytest.approx(16 / (2 + 4))


def test_a_state_is_halved_at_each_sample(solver):
    result = solver("", "der(x) = u; when sample(1, 1) then reinit(x, pre(x)/2); end when;").solve()
    assert result.objective == pytest.approx(16 / (1 + 1 / 4 + 1 / 16))


def test_a_state_is_sampled_and_held(solver):
    equations = "der(x) = u + held; when time >= 1 then held = x; end when;"
    result = solver("discrete Real held(start = 0, fixed = true);", equations).solve()
    assert result.objective == pytest.approx(16 / (3**2 + 2))


def test_an_elsewhen_at_a_free_time(solver):
    result = solver(
        "parameter Real t1(free = true, min = 1.5, max = 2, initialGuess = 1.7), "
        "t2(free = true, min = 0.5, max = 1, initialGuess = 0.7);",
        """der(x) = u; when time >= t1 then reinit(x, 2*pre(x));
           elsewhen time >= t2 then reinit(x, pre(x) + 1); end when;""",
    ).solve()
    assert result.objective == pytest.approx((4 - 2) ** 2 / (2**2 * 2 + 1), rel=1e-5)


def test_an_assertion_that_no_mesh_can_test_is_pointed_out(solver):
    equations = 'der(x) = u; when sample(0, 1) then assert(x < 1, "too far"); end when;'
    [remark] = solver("", equations).solve().diagnostics
    assert (remark.code, remark.span.line) == ("assertion", 3)


def test_the_documented_reinit_at_a_free_time(saved):
    text = re.findall(r"```modelica\n(.*?)```", (ROOT / "docs/events.md").read_text(), re.DOTALL)[1]
    result = modelc.compile(saved(text)).transcribe().solve()
    assert result.parameters["drop"] == pytest.approx(0.5, abs=1e-5)
    assert result.objective == pytest.approx(9 / (0.5 / 16 + 1.5 / 4), rel=1e-5)


@pytest.mark.parametrize("lag", [1, 0.7])
def test_a_delayed_input_cannot_hide_between_the_points(solver, lag):
    result = solver("", f"der(x) = if time < {lag} then 0 else delay(u, {lag});").solve()
    assert result.objective == pytest.approx(16 / (3 - lag), rel=1e-4)


def test_a_delayed_state(solver):
    equations = "der(x) = u; der(y) = -delay(y, 1);"
    result = solver(
        "Real y(start = 1, fixed = true);", equations, "x(finalTime) = y(finalTime);"
    ).solve()
    assert result.final["x"] == pytest.approx(-1 / 6, rel=1e-4)


@pytest.mark.parametrize(
    ("declarations", "equations"),
    [
        ("", "der(x) = u; when x > 1 then reinit(x, 0); end when;"),
        ("Boolean on;", "on = x < 1 or pre(on) and x < 2; der(x) = if on then u else 0;"),
    ],
)
def test_an_event_that_the_solution_decides_is_refused(solver, declarations, equations):
    with pytest.raises(modelc.InputError, match=r":3:\d+: .* depends on x, .* free time"):
        solver(declarations, equations)


def test_the_recipe_with_a_tariff_and_an_efficiency_map():
    def cost(cheap):
        dear = (60 - 8 * cheap) / 16
        return 8 * 0.2 * cheap / (4.5 - cheap / 4) + 16 * 0.35 * dear / (4.5 - dear / 4)

    result = modelc.compile(ROOT / "testmodels/heat_pump.mop").transcribe().solve()
    assert result.objective == pytest.approx(minimize_scalar(cost, bounds=(0, 7.5)).fun, rel=1e-6)


def test_a_table_with_corners_is_named(solver):
    table = "Modelica.Blocks.Tables.CombiTable1Ds gain(table = [0, 0; 1, 2; 9, 10]);"
    result = solver(table, "gain.u = u; der(x) = gain.y[1];").solve()
    assert result.objective == pytest.approx(3 * (2 / 3) ** 2)
    assert any("the table gain has corners" in each.message for each in result.diagnostics)


def test_a_narrow_peak_in_a_table_is_not_missed(saved):
    """Its area is 1, and no point of the first mesh comes near it."""
    text = """optimization M(objectiveIntegrand = u^2) input Real u; Real x(start = 0, fixed = true);
        Modelica.Blocks.Tables.CombiTable1Ds gust(table = [0, 0; 0.40312, 0; 0.40313, 1e5; 0.40314, 0; 1, 0], u = time);
        equation der(x) = u + gust.y[1]; constraint x(finalTime) = 3; end M;"""
    assert modelc.compile(saved(text)).transcribe().solve().objective == pytest.approx(4, rel=1e-4)
