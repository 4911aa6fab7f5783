"""Events in `solve`, against closed forms."""

import random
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
def test_an_event_that_the_solution_decides_leaves_no_single_nlp(solver, declarations, equations):
    with pytest.raises(modelc.InputError, match=r":3:\d+: .* depends on x, .* free time"):
        solver(declarations, equations).arguments()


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


QUICKEST = """optimization P(objective = finalTime, finalTime(free = true, min = 0.05, {}))
    input Real u(min = -1, max = 1); Real x(start = 0, fixed = true);
    equation der(x) = u; when {} then reinit(x, pre(x) - {}); end when;
    constraint x(finalTime) = 1; end P;"""


@pytest.mark.parametrize("seed", range(16))
def test_a_jump_may_fall_before_at_or_after_a_free_final_time(saved, seed):
    """At full speed the goal is reached at time 1, unless a loss comes first."""
    draw = random.Random(seed)
    when = (draw.uniform(0.2, 0.95), 1, draw.uniform(1.02, 1.3), draw.uniform(1.3, 4))[seed % 4]
    loss, guess = draw.uniform(0.05, 0.6), draw.uniform(0.5, 3)
    attributes = f"initialGuess = {guess}" + draw.choice(["", ", max = 5"])
    path = saved(QUICKEST.format(attributes, f"time >= {when}", loss))
    result = modelc.compile(path).transcribe().solve()
    assert result.objective == pytest.approx(1 + loss * (when < 1), rel=1e-5)
    assert [d.code for d in result.diagnostics if d.severity != "note"] == []


@pytest.mark.parametrize("seed", range(8))
def test_periodic_jumps_end_with_a_free_final_time(saved, seed):
    draw = random.Random(seed)
    period, guess = draw.uniform(0.25, 0.8), draw.uniform(0.7, 3)
    loss = period * draw.uniform(0.1, 0.5)
    count = next(k for k in range(99) if 1 + k * loss <= (k + 1) * period)
    path = saved(QUICKEST.format(f"initialGuess = {guess}", f"sample({period}, {period})", loss))
    assert modelc.compile(path).transcribe().solve().objective == pytest.approx(1 + count * loss)


def test_a_sample_that_affects_nothing_does_not_lengthen_the_horizon(saved):
    text = QUICKEST.format("max = 9", "sample(0, 0.4)", 0).replace(
        "reinit(x, pre(x) - 0)", "seen = x"
    )
    result = (
        modelc.compile(saved(text.replace("equation", "discrete Real seen; equation")))
        .transcribe()
        .solve()
    )
    assert (result.objective, result.final["seen"]) == pytest.approx((1, 0.8), rel=1e-5)


def test_a_free_jump_time_may_fall_after_the_end(solver):
    declarations = "parameter Real t1(free = true, min = 1, max = 5, initialGuess = 2);"
    result = solver(
        declarations,
        "der(x) = u; when time >= t1 then reinit(x, pre(x) - 1); end when;",
        cost="u^2 + (t1 - 4)^2",
    ).solve()
    assert (result.objective, result.parameters["t1"]) == pytest.approx((16 / 3, 4), rel=1e-5)


@pytest.mark.parametrize(
    ("equations", "distance"),
    [
        ("der(x) = delay(w, 0.7); y = 0;", 4 - 0.7 * 2),
        ("y = 3*w; der(x) = delay(y, 0.7)/3;", 4 - 0.7 * 2),
        ("y = w + z; der(x) = delay(y, 0.7) - 5;", 4 - 0.7 * 2),
    ],
)
def test_the_past_of_a_delayed_input_is_its_fixed_start(solver, equations, distance):
    declarations = "input Real w(start = 2, fixed = true); Real y, z(start = 5, fixed = true);"
    result = solver(declarations, f"der(z) = 0; {equations}", cost="u^2 + w^2").solve()
    assert (result.objective, result.diagnostics) == (
        pytest.approx(distance**2 / 2.3, rel=1e-4),
        [],
    )


def test_a_delayed_input_without_a_fixed_start_is_warned_of_unless_it_is_recorded(saved):
    problem = modelc.compile(
        saved("""optimization P(objectiveIntegrand = u^2 + x^2) input Real u, w;
        Real x(start = 1, fixed = true), y = 2*w; equation der(x) = u + delay(y, 0.5); end P;""")
    )
    [remark] = [d for d in problem.transcribe(4).solve().diagnostics if d.code == "open-past"]
    assert "past of w" in remark.message and remark.span.line == 2
    assert problem.transcribe(inputs={"time": [0, 1], "w": [1, 1]}).solve().diagnostics == []


@pytest.mark.parametrize("output", ["held", "pre(held)"])
def test_the_start_and_a_sample_at_it_are_one_event(solver, output):
    """Only the sample at time 1.5 of a measurement reaches y, which must reach 3."""
    declarations = "Real y(start = 0, fixed = true), sensed = 2*x, held(start = 9, fixed = true);"
    equations = f"der(x) = u; der(y) = {output}; when {{sample(0, 1.5), initial()}} then held = sensed; end when;"
    assert solver(declarations, equations, "y(finalTime) = 3;").solve().objective == pytest.approx(
        1 / 1.5
    )


def test_a_first_order_hold_starts_from_the_solution(solver):
    """It gives x(0) = 0 up to time 1.5, and then x(0) plus the last slope times the time since."""
    declarations = "Real y(start = 0, fixed = true), last, before, slope, since;"
    equations = """der(x) = u; der(y) = before + pre(slope)*(time - since);
        when sample(0, 1.5) then since = time; last = x; before = pre(last); slope = (last - before)/1.5; end when;
        initial equation pre(since) = time; pre(last) = x; pre(before) = x; pre(slope) = 0;"""
    assert solver(declarations, equations, "y(finalTime) = 3;").solve().objective == pytest.approx(
        4**2 / 1.5
    )


@pytest.mark.parametrize("guess", [0.4, 1.4, 1.6, 4])
def test_a_free_final_time_stops_just_before_a_costly_jump(saved, guess):
    text = f"""optimization P(objective = (finalTime - 2)^2 + 10*x(finalTime)^2, objectiveIntegrand = u^2,
        finalTime(free = true, min = 0.1, initialGuess = {guess}))
        input Real u(min = -0.1, max = 0.1); Real x(start = 0, fixed = true);
        equation der(x) = u; when time >= 1.5 then reinit(x, pre(x) + 1); end when; end P;"""
    solver = modelc.compile(saved(text)).transcribe()
    for result in (solver.solve(), solver.solve()):
        assert (result.objective, result.time[-1]) == pytest.approx((0.25, 1.5), rel=1e-6)


@pytest.mark.parametrize("gap", [1e-5, 1e-9])
def test_an_input_that_is_guessed_beside_its_bound_is_free_to_leave_it(saved, gap):
    text = f"""optimization P(objective = finalTime, finalTime(free = true, min = 0.05))
        input Real u(min = -1, max = 1, initialGuess = {1 - gap}); Real x(start = 0, fixed = true);
        equation der(x) = u; constraint x(finalTime) = -2; end P;"""
    assert modelc.compile(saved(text)).transcribe().solve().objective == pytest.approx(2)


@pytest.mark.parametrize(("start", "codes"), [("", ["open-past"]), ("(fixed = true)", [])])
def test_a_delayed_input_with_a_rate_needs_a_fixed_start_too(saved, start, codes):
    text = f"""optimization P(objectiveIntegrand = der(u)^2 + u^2 + x^2) input Real u{start};
        Real x(start = 1, fixed = true); equation der(x) = delay(u, 0.5); end P;"""
    result = modelc.compile(saved(text)).transcribe().solve()
    assert [d.code for d in result.diagnostics] == codes
    assert (result["x"][result.time <= 0.5] == pytest.approx(1)) == (not codes)
