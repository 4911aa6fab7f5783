import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import modelc

E = math.exp(-1)


def simulate(saved, declarations, equations, **options):
    text = f"model M {declarations} equation {equations} end M;"
    return modelc.simulate(saved(text), **{"tolerance": 1e-9, **options})


@pytest.mark.parametrize(
    ("name", "parameters", "final"),
    [
        ("starts", {}, {"a": -3, "b": 3}),
        ("fixed", {}, {"a": 2 * E}),
        ("cycle", {}, {"x": E, "a": 0}),
        ("cancel", {}, {"a": 0, "c": 1}),
        ("tune", {}, {"x": 3}),
        ("tune", {"k": 3}, {"x": 5}),
        ("zero_pivot", {"R": 0}, {"v": 0, "i": 2}),
        ("root", {}, {"x": 3, "y": 2}),
        ("chain", {}, dict.fromkeys("abcd", math.cos(1))),
        ("powers", {}, {"y": 4, "z": 20**0.5}),
        ("init", {}, {"p": 4, "q": 8, "w": 0}),
        ("hidden", {}, {"x": E**0.5, "y": E**0.5}),
        ("rows", {}, {"a": 6, "b": 3}),
        ("swell", {}, {"x": 1}),
    ],
)
def test_pitfalls_end_at_their_stated_values(pitfall, name, parameters, final):
    result = modelc.simulate(pitfall(f"{name}.mo"), parameters=parameters, tolerance=1e-9)
    assert {name: result.final[name] for name in final} == pytest.approx(final, abs=1e-7)


@pytest.mark.parametrize("samples", [2, 301])
def test_a_cartesian_pendulum_swings_through_its_singular_states(pitfall, samples):
    result = modelc.simulate(pitfall("swing.mo"), stop=6, samples=samples, tolerance=1e-10)
    angle = solve_ivp(
        lambda t, s: [s[1], -9.81 * math.cos(s[0])],
        (0, 6),
        [0, 0],
        "DOP853",
        result.time,
        rtol=1e-12,
        atol=1e-12,
    ).y[0]
    assert result["x"] == pytest.approx(np.cos(angle), abs=1e-6)
    assert result["y"] == pytest.approx(np.sin(angle), abs=1e-6)
    assert result["x"] ** 2 + result["y"] ** 2 == pytest.approx(1, abs=1e-12)


def test_a_pulse_between_two_samples_is_not_missed(saved):
    equation = "der(x) = if time > 0.50001 and time < 0.50002 then 1e5 else 0;"
    assert simulate(saved, "Real x;", equation, samples=3)["x"] == pytest.approx([0, 0, 1])


def test_an_iterated_variable_jumps_with_its_source(saved):
    result = simulate(
        saved, "Real x, y;", "y^3 + y = if time < 0.5 then 2 else 10; der(x) = y;", samples=5
    )
    assert result["y"] == pytest.approx([1, 1, 2, 2, 2])
    assert result.final["x"] == pytest.approx(1.5)


def test_an_ideal_diode_with_a_boolean_in_its_loop(saved):
    result = simulate(
        saved,
        "Real s, v, i, q; Boolean off;",
        """off = s < 0; v = s*(if off then 1 else 1e-9); i = s*(if off then 1e-9 else 1);
           v + 2*i = sin(time); der(q) = i;""",
        stop=4 * math.pi,
    )
    assert result.final["q"] == pytest.approx(2, abs=1e-6)
    assert set(result["off"]) == {0, 1}


def test_inputs_follow_a_table_with_a_jump_or_stay_at_their_start(saved):
    table = saved("time,u\n0,0\n0.5,1\n0.5,3\n1,3\n", "inputs.csv")
    result = simulate(saved, "input Real u, w(start = 2); Real x;", "der(x) = u*w;", inputs=table)
    assert result.final["x"] == pytest.approx(2 * (0.25 + 1.5))
    assert "lacks w" in result.diagnostics[0].message


def test_an_unfixed_parameter_and_the_derivative_of_an_algebraic_variable(saved):
    declarations = """parameter Real k(fixed = false), half = k/2; Real x(start = 2, fixed = true), y;
        initial equation der(y) = -12;"""
    result = simulate(saved, declarations, "der(x) = -half*x; y = x^2;")
    assert result.parameters["k"] == pytest.approx(3)
    assert result.final["x"] == pytest.approx(2 * E**1.5)


def test_redundant_conditions_may_agree_and_conflicts_name_both(saved):
    declarations = "Real p, q, w; initial equation der(q) = 0; {}"
    equations = "der(p) = 4 - p - w; der(q) = w; q = 2*p;"
    assert simulate(saved, declarations.format("der(p) = 0;"), equations).initial[
        "p"
    ] == pytest.approx(4)
    with pytest.raises(modelc.SolveError, match=r"p = 1 contradicts der\(q\) = 0"):
        simulate(saved, declarations.format("p = 1;"), equations)


@pytest.mark.parametrize(
    ("declaration", "equation", "root"),
    [
        ("x(min = 0, start = 0.1)", "(x + 1)*(x - 3) = 0", 3),
        ("x(max = 0)", "x^2 = 4", -2),
        ("x(start = 10)", "atan(x) = 0", 0),
    ],
)
def test_initialization_finds_the_root_within_the_bounds_from_a_poor_start(
    saved, declaration, equation, root
):
    assert simulate(saved, f"Real {declaration};", f"{equation};").final["x"] == pytest.approx(
        root, abs=1e-9
    )


def test_a_root_is_followed_rather_than_sought_afresh(saved):
    result = simulate(saved, "Real y;", "sin(y - 20*time) + 0.1*sin(2*(y - 20*time)) = 0;")
    assert result["y"] == pytest.approx(20 * result.time, abs=1e-8)


@pytest.mark.parametrize(
    ("declarations", "equations", "complaint"),
    [
        ("Real x(start = 2, fixed = true);", "der(x) = x^2;", r"stopped at time 0\.(49|5,)"),
        ("Real x;", "x^2 + 1 = 0;", "no solution was found for x"),
        ("Real x;", "x = sqrt(0.5 - time);", "sqrt has no finite value"),
        ("Real x;", 'x = time; assert(x < 0.5, "too far");', "at time 0.5: too far"),
        ("Real a, b;", "a + sin(time)*b = 1; 2*a + 2*sin(time)*b = 2;", "numerically singular"),
    ],
)
def test_failures_say_what_and_when(saved, declarations, equations, complaint):
    with pytest.raises(modelc.ModelcError, match=complaint):
        simulate(saved, declarations, equations)


def test_a_jump_that_needs_an_impulse_is_flagged(saved):
    result = simulate(saved, "Real v, i;", "v = if time < 0.5 then 0 else 1; der(v) = i;")
    assert [d.code for d in result.diagnostics] == ["impulse"]


def test_a_chain_of_5000_links_needs_no_recursion(saved):
    links = "a[1] = x; for i in 2:5000 loop a[i] = sin(a[i - 1])^2 + cos(a[i - 1])^2; end for;"
    result = simulate(saved, "Real x, a[5000];", f"{links} der(x) = a[5000];", samples=2)
    assert result.final["x"] == pytest.approx(1)


def test_a_narrow_band_of_a_state_is_not_stepped_over(saved):
    equations = "der(s) = 1; der(x) = if s > 0.3001 and s < 0.3003 then 5000 else 0;"
    assert simulate(saved, "Real s, x;", equations).final["x"] == pytest.approx(1, abs=1e-4)


def test_a_kink_that_is_differentiated_twice_is_flagged(saved):
    result = simulate(saved, "Real x, v, f;", "der(x) = v; der(v) = f; x = max(time - 0.5, 0);")
    assert [d.code for d in result.diagnostics] == ["impulse"]


def test_inputs_may_be_a_mapping_and_a_stray_column_is_flagged(saved):
    table = {"time": [0, 1], "u": [0, 2], "uu": 1}
    result = simulate(saved, "input Real u; Real x;", "der(x) = u;", inputs=table)
    assert result.final["x"] == pytest.approx(1)
    (stray,) = result.diagnostics
    assert stray.severity == "warning" and "uu (did you mean u?)" in stray.message


def test_a_parameter_outside_its_bounds_is_flagged(saved):
    result = simulate(saved, "parameter Real k(min = 0) = -1; Real x;", "x = k;")
    assert [d.code for d in result.diagnostics] == ["bound"]


def test_a_root_that_leaves_its_bounds_is_followed_and_flagged(saved):
    result = simulate(saved, "Real y(start = 1, max = 1.5);", "(y - 1 - time)*(y + 3) = 0;")
    assert result["y"] == pytest.approx(1 + result.time)
    assert [d.code for d in result.diagnostics] == ["bound"]


@pytest.mark.parametrize(
    ("rate", "stop", "total"),
    [
        ("max(0, sin(time) - 0.9)", 32 * math.pi, 32 * (0.19**0.5 - 0.9 * math.acos(0.9))),
        ("if sin(c) > 0.99 then 1 else 0", 32 * math.pi, 32 * math.acos(0.99)),
        ("if c > 0.5031 and c < 0.5089 then 1 else 0", 1, 0.0058),
        ("if sin(2000*Modelica.Constants.pi*time) > 0.5 then 1 else 0", 0.1, 0.1 / 3),
        ("if abs(time - 101) < 0.5 then 1 else 0", 86400, 1),
        ("if time < 5 then 0 elseif time < 5.000001 then 1e6 else 0", 3600, 1),
    ],
)
def test_brief_changes_of_branch_are_integrated(saved, rate, stop, total):
    result = simulate(saved, "Real c, x;", f"der(c) = 1; der(x) = {rate};", stop=stop)
    assert result.final["x"] == pytest.approx(total, rel=1e-4)


def test_a_rectifier_conducts_at_the_default_settings(saved):
    equations = "d = sin(100*Modelica.Constants.pi*time) - v; der(v) = 1000*max(d, 0) - 0.1*v;"
    result = simulate(saved, "Real v(start = 1), d;", equations, tolerance=1e-6, stop=0.5)
    reference = solve_ivp(
        lambda t, v: 1000 * np.maximum(math.sin(100 * math.pi * t) - v, 0) - 0.1 * v,
        (0, 0.5),
        [1],
        max_step=1e-4,
        rtol=1e-8,
    )
    assert result.final["v"] == pytest.approx(reference.y[0, -1], abs=1e-4)


def test_a_root_that_moves_far_between_samples_is_tracked(saved):
    result = simulate(
        saved, "Real th;", "sin(th)*cos(314*time) = cos(th)*sin(314*time);", stop=10, samples=5
    )
    assert result["th"] == pytest.approx(314 * result.time)


def test_a_start_value_may_be_an_unfixed_parameter(saved):
    declarations = "parameter Real p(fixed = false); Real x(start = p); initial equation p = 3;"
    assert simulate(saved, declarations, "der(x) = 1;").initial["x"] == 3


def test_the_redundant_condition_is_found_by_value_where_the_structure_cannot_tell(saved):
    declarations = "Real a, b; initial equation der(a) = 0; der(b) = 0; a + b = 10;"
    assert simulate(saved, declarations, "der(a) = b - a; der(b) = a - b;").final[
        "a"
    ] == pytest.approx(5)


def test_a_fixed_boolean_start_binds_only_the_value_before_the_start(saved):
    assert (
        simulate(saved, "Boolean b(start = true, fixed = true);", "b = time > 0.5;").initial["b"]
        == 0
    )


def test_states_that_turn_singular_at_a_kink_are_left_again(saved):
    """As the pivot of i shrinks, r looks the better state, but it cannot tell flux from -flux."""
    declarations = (
        "Real i(stateSelect = StateSelect.prefer), flux(start = 1, fixed = true), r, slope;"
    )
    equations = "r = 100*abs(flux) + 0.01; i = flux*r; slope = der(i); der(flux) = -sin(time);"
    result = simulate(saved, declarations, equations, stop=7, tolerance=1e-9)
    assert result["flux"] == pytest.approx(np.cos(result.time), abs=1e-5)
