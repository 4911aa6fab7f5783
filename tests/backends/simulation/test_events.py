"""Events in `simulate`, against closed forms."""

import math

import numpy as np
import pytest

import modelc

BALL = (
    "Real h(start = 1, fixed = true), v(start = 0, fixed = true);",
    "der(h) = v; der(v) = -2; when h <= 0 then reinit(v, -0.5*pre(v)); end when;",
)


@pytest.fixture
def simulate(saved):
    def run(declarations, equations, **options):
        text = f"model M {declarations} equation\n{equations} end M;"
        return modelc.simulate(saved(text), **{"tolerance": 1e-9, **options})

    return run


def codes(result):
    return [each.code for each in result.diagnostics]


def test_a_ball_bounces_and_both_sides_of_the_impact_can_be_had(simulate):
    plain, both = (simulate(*BALL, stop=1.5, samples=3, events=flag) for flag in (False, True))
    assert plain["h"] == pytest.approx([1, 1 - 0.75**2, 0.25], abs=1e-6)
    impact = np.flatnonzero(np.diff(both.time) == 0)[0]
    assert both.time[impact] == pytest.approx(1)
    assert both["v"][impact : impact + 2] == pytest.approx([-2, 1])


@pytest.mark.parametrize(
    ("model", "complaint"),
    [
        (BALL, "pile up at time (3|2.99).*h <= 0"),
        (
            ("Real x(start = 1, fixed = true);", "der(x) = if x > 0 then -1 else 1;"),
            r"chatters at time 1(\.0000\d)?: x > 0",
        ),
        (
            (
                "Real t(start = 1, fixed = true);",
                "when time >= pre(t) then t = 1 + time/2; end when;",
            ),
            "pile up at time 2: time >= ",
        ),
        (("Boolean b;", "b = not pre(b);"), "does not end: b"),
        (("Real x(start = 1, fixed = true);", "der(x) = x^2;"), "x seems to grow without bound"),
        (("Real x, y;", "der(x) = y; y = sqrt(1 - time);"), "give y no value"),
        (("Real x(start = 1, fixed = true);", "der(x) = -sqrt(x);"), "sqrt.*which is negative"),
        (
            ("Real x(start = 1, fixed = true);", "der(x) = -1/x;"),
            "divides by x, which goes to zero",
        ),
        (
            ("Real a, b, z;", "a + b = 1; a + (2.01 - time)*b = 2; der(z) = a;"),
            "equations for a and b turn singular",
        ),
        (("Real x(start = 1, fixed = true);", "der(x) = -sign(x);"), r"chatters .* sign\(x\)"),
        (
            (
                "Real x;",
                "der(x) = 1; when x > 1 then reinit(x, 0); end when; when x > 1 then reinit(x, 7); end when;",
            ),
            "x is reinitialized to both 0 and 7",
        ),
    ],
)
def test_what_cannot_go_on_is_named_with_its_line(simulate, model, complaint):
    with pytest.raises(modelc.SolveError, match=complaint) as failure:
        simulate(*model, stop=4)
    assert failure.value.diagnostics[0].span.line == 2


def test_samples_elsewhen_and_the_operators_of_the_ends(simulate):
    result = simulate(
        "Integer n(start = 0, fixed = true), which; discrete Real first, last; Boolean b;",
        """when sample(0, 0.1) then n = pre(n) + 1; end when;
           b = time > 0.25;
           when edge(b) then which = 1; elsewhen {b, time > 0.55} then which = 2; end when;
           when initial() then first = 7; end when;
           when terminal() then last = n; end when;""",
        samples=11,
    )
    assert list(result["n"]) == list(range(1, 12))
    assert list(result["which"]) == [0, 0, 0, 1, 1, 1, 2, 2, 2, 2, 2]
    assert (result.initial["first"], result.final["last"]) == (7, 11)


def test_an_algorithm_fills_a_buffer_and_pre_ignores_its_assignments(simulate):
    result = simulate(
        """Real buffer[2, 2]; Integer k(start = 0, fixed = true), before;
           algorithm when sample(0.1, 0.25) then
             k := k + 1; before := pre(k); buffer[div(k + 1, 2), 2 - mod(k, 2)] := time;
           end when;""",
        "",
    )
    found = [result.final[f"buffer[{i},{j}]"] for i in (1, 2) for j in (1, 2)]
    assert found == pytest.approx([0.1, 0.35, 0.6, 0.85])
    assert result.final["before"] == 3


def test_initial_equations_determine_pre_through_the_discrete_equations(simulate):
    result = simulate(
        "Boolean active, next; discrete Real y; initial equation active = true; y = 3;",
        "active = pre(next); next = active and time < 0.5; when not active then y = 4; end when;",
        samples=3,
    )
    assert (list(result["active"]), list(result["y"])) == ([1, 0, 0], [3, 4, 4])


def test_a_steady_start_determines_a_discrete_variable(simulate):
    result = simulate(
        "Real x(start = 3, fixed = true); discrete Real u; initial equation der(x) = 0;",
        "der(x) = u - x; when time >= 0.5 then u = pre(u) + 1; end when;",
    )
    assert result.final["x"] == pytest.approx(4 - math.exp(-0.5))


def test_friction_sticks_until_the_force_breaks_it_loose(simulate):
    result = simulate(
        "Real v(start = 0, fixed = true), f; Boolean slides(start = false, fixed = true);",
        "der(v) = time - f; 0 = if pre(slides) then f - 1 else der(v); slides = pre(slides) or f > 1;",
        stop=3,
    )
    assert result["v"] == pytest.approx(np.maximum(result.time - 1, 0) ** 2 / 2, abs=1e-6)


@pytest.mark.parametrize("wrapper", ["", "noEvent"])
def test_a_variable_jumps_where_its_root_folds(simulate, wrapper):
    limited = f"{wrapper}(if 2*y - time > 1 then 1 elseif 2*y - time < -1 then -1 else 2*y - time)"
    result = simulate("Real y(start = 1), x;", f"y = {limited}; der(x) = y;", stop=3, samples=30)
    assert result.final["x"] == pytest.approx(1 - 2, abs=1e-4)


def test_a_smooth_fold_is_crossed_with_a_warning(simulate):
    result = simulate("Real y(start = -2);", "y^3 - 3*y = time;", stop=18, samples=11)
    assert (result.final["y"], codes(result)) == (pytest.approx(3), ["jump"])


def test_passing_a_singular_point_is_reported(simulate):
    result = simulate("Real y(start = -1);", "y^2 = (time - 0.5005)^2;", samples=8)
    assert codes(result) == ["singular-point"]


@pytest.mark.parametrize(
    ("equations", "final"),
    [
        ("der(x) = -delay(x, 1);", -1 / 6),
        ("der(x) = delay(if time < 0.5 then 0 else 1, 1);", 2.5),
        ("der(x) = delay(sin(time), time/2, 2);", 3 - 2 * math.cos(1.5)),
        ("der(x) = delay(if time > 0.3 and time < 0.3001 then 1e4 else 0, time/2, 2);", 3),
    ],
)
def test_delays(simulate, equations, final):
    result = simulate("Real x(start = 1, fixed = true);", equations, stop=3)
    assert result.final["x"] == pytest.approx(final, abs=1e-6)


def test_an_assertion_is_watched_between_the_rows(simulate):
    equations = 'der(x) = 1; assert(abs(x - 0.3) > 0.001, "near", {});'
    warned = simulate("Real x;", equations.format("AssertionLevel.warning"), samples=2)
    assert codes(warned) == ["assertion"]
    level = "if x > 0.3 then AssertionLevel.error else AssertionLevel.warning"
    with pytest.raises(modelc.SolveError, match=r"error: an assertion fails at time 0\.3: near"):
        simulate("Real x;", equations.format(level), samples=2)


@pytest.mark.parametrize(
    ("equations", "complaint"),
    [
        ("when time > 0.1 then when time > 0.2 then x = 1; end when; end when;", "inside another"),
        ("when time == 0.1 then x = 1; end when;", "only for an instant"),
        ("x = der(delay(time, 1));", "derivative of a delayed signal"),
        ("x = der(y); protected Real y = delay(time, 1);", "derivative of a delayed signal"),
    ],
)
def test_what_has_no_meaning_here_is_refused(simulate, equations, complaint):
    with pytest.raises(modelc.InputError, match=complaint):
        simulate("Real x;", equations)


def test_a_subscript_that_runs_out_is_placed(simulate):
    declarations = "Real buffer[3]; Integer k(start = 0, fixed = true);"
    algorithm = "algorithm when sample(0, 0.1) then k := k + 1; buffer[k] := time; end when;"
    with pytest.raises(modelc.SolveError, match=r":2:\d+: .* at time 0.3: .* outside 1:3"):
        simulate(declarations, algorithm)


def test_a_power_whose_base_starts_at_zero_and_returns_to_it(simulate):
    result = simulate(
        "Real a(start = 293, fixed = true), b(start = 293, fixed = true), q = (a - b)^1.28;",
        "der(a) = (if time > 1 and time < 5 then 1 else 0) - q; der(b) = q;",
        stop=1e5,
        tolerance=None,
    )
    assert (result["a"][1:], result["b"][1:]) == (pytest.approx(295), pytest.approx(295))


def test_a_length_that_starts_at_zero(simulate):
    result = simulate("Real v[2], s = sqrt(v*v);", "der(v) = {0.6, 0.8} - s*v;")
    assert result["s"] == pytest.approx(np.tanh(result.time), abs=1e-7)


def test_a_balance_that_only_the_integrators_error_upsets_is_not_reported(simulate):
    equations = 'y + y^3 = 2 + sin(40*time); der(x) = y; assert(abs(1e6*(y + y^3 - 2 - sin(40*time))) < {}, "off");'
    assert codes(simulate("Real x, y;", equations.format("1e-3"), tolerance=1e-6)) == []
    with pytest.raises(modelc.SolveError, match=r"assertion fails at time 0\.50"):
        simulate("Real x, y;", equations.format("(time - 0.503)^2 - 4e-6"), tolerance=1e-6)


def test_terminate_ends_the_rows(simulate):
    result = simulate("Real x;", 'der(x) = 2; when x > 0.5 then terminate("full"); end when;')
    assert (result.time[-1], codes(result)) == (pytest.approx(0.25), ["terminated"])


def test_a_narrow_band_in_no_event_is_not_stepped_over(simulate):
    equations = "der(s) = 1; der(x) = noEvent(if s > 0.3001 and s < 0.3003 then 5000 else 0);"
    assert simulate("Real s, x;", equations).final["x"] == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("height", [1, 1e-5])
def test_a_state_that_makes_a_differentiated_variable_jump_is_flagged(simulate, height):
    equations = f"der(s) = 1; v = if s < 0.5 then 0 else {height}; der(v) = i;"
    result = simulate("Real s, v, i;", equations)
    assert codes(result) == ["impulse"]


def test_the_experiment_gives_the_tolerance(simulate):
    equations = "der(x) = -x; annotation(experiment(Tolerance = 1e-12));"
    result = simulate("Real x(start = 1, fixed = true);", equations, tolerance=None)
    assert result.final["x"] == pytest.approx(math.exp(-1), rel=1e-10)


def test_a_counting_loop_with_an_unknown_start_is_unrolled(simulate):
    function = """function next input Real t; input Integer last; output Integer k = last;
        protected Real knots[4] = {0.1, 0.2, 0.6, 2};
        algorithm while k < 4 and t >= knots[k] loop k := k + 1; end while; end next;"""
    result = simulate(
        f"{function} Integer k(start = 1, fixed = true);",
        "when sample(0, 0.5) then k = next(time, pre(k)); end when;",
        samples=3,
    )
    assert list(result["k"]) == [1, 3, 4]


@pytest.mark.parametrize(
    ("declarations", "equations", "rest"),
    [
        ("Real y(start = 48);", "der(y) = y*(1 - delay(y, 1)/50); initial equation der(y) = 0;", 50),
        ("Real y(start = 48), z = y/50;", "der(y) = y*(1 - delay(z, 1)); initial equation der(y) = 0;", 50),
        ("Real y, i;", "der(y) = delay(i, 1) - y; der(i) = 0.1*(4 - y); initial equation der(y) = 0; der(i) = 0;", 4),
        ("Real y;", "y = 3*delay(delay(y, 1), 1) - 4;", 2),
        ("Real y, z(start = 3, fixed = true);", "der(y) = 0; z = delay(2*y, 1);", 1.5),
        ("Real y, z = 2.5; Integer k = integer(delay(z, 1));", "y = k; when time > 9 then terminate(\"late\"); end when;", 2),
        ("Real y(start = 3);", "y = delay(y, 1) + max(time - 5, 0);", 3),
        ("Real y; Integer k(start = 2, fixed = true);", "y = k*delay(y, 1) - 5; when time > 9 then k = 1; end when;", 5),
    ],
)  # fmt: skip
def test_at_the_start_a_delay_equals_its_source(simulate, declarations, equations, rest):
    assert simulate(declarations, equations, stop=3, samples=4)["y"] == pytest.approx([rest] * 4)
