"""Problems that come with no guess and no scales, in any units."""

import re
from pathlib import Path

import numpy as np
import pytest
from solved import codes, failure, messages, reasons, solve, solver_of, warnings

import modelc

CLASSIC = Path(__file__).parents[3] / "testmodels" / "classic"

# Each has states x and v, an input u, the rates of x and v, a cost, the ends, and its optimum.
SOLVED = {
    "regulator": ("{u}", "-{v}", "{x}^2 + {u}^2", (1, 1), (None, None), None, None, np.tanh(1)),
    "wall": ("{v}", "{u}", "{u}^2/2", (0, 1), (0, -1), None, 1 / 9, 4),
    "rest to rest": ("{v}", "{u}", "{u}^2", (0, 0), (1, 0), None, None, 12),
    "least time": ("{v}", "{u}", None, (0, 0), (1, 0), 1, None, 2),
    "growth": ("18*{u}*{x}", "{x} - {v}", None, (1e-8, 0), (1, None), 1, None, np.log(1e8) / 18),
    "tracking": (
        "{u}",
        "{x} - {v}",
        "({x} - 1)^2 + {u}^2",
        (0, 0),
        (None, None),
        None,
        None,
        np.tanh(1),
    ),
}


def in_other_units(name, draw):
    """Each variable is `offset + factor*` the original, and time and the cost have factors too."""
    rate_x, rate_v, cost, starts, ends, most, wall, optimum = SOLVED[name]
    kx, kv, ku, kc = (10 ** draw.uniform(-9, 9, 4)).tolist()
    kt = float(10 ** draw.uniform(-6, 9))
    ox, ov = (np.array([kx, kv]) * draw.choice([0, 0, 300, 1e6, 1e8], 2)).tolist()
    ox *= name != "growth"  # an offset would round its start away
    begin = kt * float(draw.choice([0, 0, 1000]))
    plain = {"x": f"((X - {ox})/{kx})", "v": f"((V - {ov})/{kv})", "u": f"(U/{ku})"}
    heading = f"objective = {kc}*(finalTime - {begin})/{kt}, finalTime(free = true)"
    if cost:
        heading = (
            f"objectiveIntegrand = {kc}*({cost.format(**plain)})/{kt}, finalTime = {begin + kt}"
        )
    bounds = f"(min = {-most * ku}, max = {most * ku})" if most else ""
    top = f", max = {ox + kx * wall}" if wall else ""
    sides = zip("XV", ends, (ox, ov), (kx, kv), strict=True)
    goals = "".join(
        f"{name}(finalTime) = {o + k * end};" for name, end, o, k in sides if end is not None
    )
    text = f"""optimization M({heading}, startTime = {begin}) input Real U{bounds};
        Real X(start = {ox + kx * starts[0]}, fixed = true{top}), V(start = {ov + kv * starts[1]}, fixed = true);
        equation der(X) = {kx / kt}*({rate_x.format(**plain)}); der(V) = {kv / kt}*({rate_v.format(**plain)});
        constraint {goals} end M;"""
    return text, kc * optimum


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("name", SOLVED)
def test_the_optimum_does_not_depend_on_the_units(saved, name, seed):
    text, optimum = in_other_units(name, np.random.default_rng([seed, len(name)]))
    result = solve(saved, text)
    assert result.objective == pytest.approx(optimum, rel=1e-4, abs=0)
    assert codes(result) == []


@pytest.mark.parametrize("name", ["crane", "fishing", "max_range", "tumour", "two_link", "zermelo"])
def test_a_classic_problem_reaches_its_published_optimum(name):
    path = CLASSIC / f"{name}.mop"
    known = float(re.match(r"// Known answer: (\S+)", path.read_text())[1])
    result = modelc.compile(path).transcribe().solve()
    assert (result.objective, warnings(result)) == (pytest.approx(known, rel=1e-4), [])


def test_a_small_rate_constant_is_found_from_a_guess_of_zero(saved):
    text = """optimization M(finalTime = 1e7) parameter Real k(free = true, min = 0);
        Real c(start = 5, fixed = true); equation der(c) = -k*c; end M;"""
    time = np.linspace(2e6, 1e7, 5)
    result = solve(saved, text, compiling={"fit": {"time": time, "c": 5 * np.exp(-2e-7 * time)}})
    assert result.parameters["k"] == pytest.approx(2e-7, rel=1e-5)


def test_a_huge_bound_is_a_bound(saved):
    text = """optimization M(objective = -n(finalTime)) input Real u(min = 0, max = 5);
        Real n(start = 0, fixed = true, max = 1e20); equation der(n) = 1e20*u; end M;"""
    assert solve(saved, text).objective == pytest.approx(-1e20, rel=1e-6)


def test_an_eliminated_bound_holds_beside_a_large_offset(saved):
    text = """optimization M(objectiveIntegrand = (u - 3)^2) input Real u; Real y(max = 1e8 + 2) = 1e8 + u*time; end M;"""
    assert solve(saved, text).objective == pytest.approx(5 - 12 * np.log(1.5), rel=1e-3)


CART = (
    "input Real u(min = -1, max = 1); Real x(start = 4, fixed = true), v(start = 0, fixed = true);"
)
MOVES = "equation der(x) = v; der(v) = u; constraint x(finalTime) = 0; v(finalTime) = 0;"


@pytest.mark.parametrize(
    ("heading", "more", "constraints", "optimum"),
    [
        ("objectiveIntegrand = price*abs(u)", "parameter Real price = 3;", "", 6),
        ("objectiveIntegrand = fuel", "Real fuel = max(u, -u);", "", 2),
        ("objectiveIntegrand = -min(u, 0)", "", "", 1),
        (
            "objective = 2*used(finalTime)",
            "Real used(start = 0, fixed = true); equation der(used) = abs(u);",
            "",
            4,
        ),
        ("objective = top", "parameter Real top(free = true);", "abs(v) <= top;", 1),
        ("objective = abs(x(0.2) - 9) + max(x(0), 1)", "", "", 5 - 0.02 + 4),
    ],
)
def test_a_kink_that_enters_the_right_way_is_restated(saved, heading, more, constraints, optimum):
    text = f"optimization M({heading}, finalTime = 5) {CART} {more} {MOVES} {constraints} end M;"
    result = solve(saved, text)
    assert (result.objective, warnings(result)) == (pytest.approx(optimum, rel=2e-4), [])
    assert result.dae["inputs"] == 1 and not any("$" in name for name in result)


def test_a_slack_goes_when_its_factor_changes_sign(saved):
    text = """optimization M(objectiveIntegrand = price*abs(u) + (u - 0.5)^2) parameter Real price = 2;
        input Real u(min = -1, max = 1, initialGuess = 0.3); end M;"""
    solver = solver_of(saved, text, 3)
    assert solver.solve().objective == pytest.approx(0.25, rel=1e-6)
    assert solver.solve({"price": -0.2}).objective == pytest.approx(-0.11, rel=1e-6)


def test_explain_shows_the_slack(saved):
    text = f"optimization M(objectiveIntegrand = abs(u), finalTime = 5) {CART} {MOVES} end M;"
    assert "abs(u) becomes the slack" in str(modelc.explain(modelc.analyze(saved(text)), "u"))


@pytest.mark.parametrize("rate", ["abs(u)", "if u > 0 then u else -u"])
def test_a_kink_in_the_dynamics_is_rounded(saved, rate):
    text = f"""optimization M(objective = fuel(finalTime), finalTime = 5) {CART}
        Real fuel(start = 0, fixed = true, max = 10); equation der(fuel) = {rate}; {MOVES} end M;"""
    result = solve(saved, text)
    assert result.objective == pytest.approx(2, rel=2e-4)
    assert "round" in reasons(result) and result.residual < 1e-6


@pytest.mark.parametrize("constraint", ["c^2 + s^2 = 1", "y = 2*c", "c^2 + s^2 = 1; y = 2*c"])
def test_an_equality_that_the_model_implies_is_dropped(saved, constraint):
    text = f"""optimization M(objectiveIntegrand = u^2) input Real u; Real y = 2*c;
        Real c(start = 1, fixed = true), s(start = 0, fixed = true);
        equation der(c) = -u*s; der(s) = u*c; constraint {constraint}; s(finalTime) = 0.5; end M;"""
    assert solve(saved, text).objective == pytest.approx((np.pi / 6) ** 2, rel=1e-6)


def test_an_invariant_that_starts_wrong_is_not_called_optimal(saved):
    text = """optimization M(objectiveIntegrand = u^2) input Real u; Real a(start = 3, fixed = true), b(start = 1, fixed = true);
        equation der(a) = -u; der(b) = u; constraint a + b = 5; end M;"""
    assert "a + b = 5" in str(failure(solver_of(saved, text)))


def test_an_equality_that_decides_an_input_is_kept(saved):
    text = """optimization M(objectiveIntegrand = u^2) input Real u; Real x(start = 1, fixed = true);
        equation der(x) = u; constraint u + x = 0; end M;"""
    assert solve(saved, text, 5).objective == pytest.approx((1 - np.exp(-2)) / 2, rel=1e-5)


def test_a_horizon_far_from_its_guess_is_reached(saved):
    text = """optimization M(objective = finalTime, finalTime(free = true, initialGuess = 1))
        input Real u(min = 0, max = 1); Real x(start = 0, fixed = true);
        equation der(x) = u; constraint x(finalTime) = {}; end M;"""
    for time in (1e-4, 5e3):
        assert solve(saved, text.format(time)).objective == pytest.approx(time, rel=1e-5)


def test_an_unbounded_problem_fails_soon_and_names_the_variable(saved):
    text = """optimization M(objective = cost(finalTime)) input Real u; Real cost;
        equation der(cost) = u^2; end M;"""
    caught = failure(solver_of(saved, text))
    assert "unbounded" in messages(caught) and "cost has grown" in messages(caught)
    assert caught.result.iterations < 100


def test_an_options_file_is_read_only_on_request(saved, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("ipopt.opt").write_text("obj_scaling_factor -1\n")
    text = "optimization M(objectiveIntegrand = u) input Real u(min = 1, max = 2); end M;"
    result = solve(saved, text, 2)
    assert (result.objective, codes(result)) == (pytest.approx(1), ["option-file"])
    assert solve(
        saved, text, 2, ipopt={"option_file_name": "ipopt.opt"}
    ).objective == pytest.approx(2)


def test_a_root_whose_terms_have_all_vanished_is_refused(saved):
    """exp(-1/tau) is never 0, nor its negative."""
    text = """model M parameter Real tau(fixed = false, start = 1, min = 1e-300), a(fixed = false, start = 1);
        Real y = a; initial equation a = exp(-1/tau); -a = exp(-2/tau) + 0*tau; end M;"""
    with pytest.raises(modelc.SolveError, match="no solution"):
        modelc.simulate(saved(text))


def test_a_missing_start_is_the_value_nearest_zero_within_the_bounds(saved):
    text = "model M Real x(max = -2, fixed = true); equation der(x) = -1; end M;"
    assert modelc.simulate(saved(text)).final["x"] == pytest.approx(-3)


def test_rounding_is_sharpened_until_the_model_holds_as_written(saved):
    """The cost would like a gain above the kinked one, which peaks at u = 0.3."""
    text = """optimization M(objectiveIntegrand = (x - 2)^2 + abs(u - 1)*w) input Real u(min = -1, max = 2), w(min = 0, max = 1);
        Real x(start = 0, fixed = true); equation der(x) = 1 - abs(u - 0.3) + 0.01*max(w - 0.5, 0); end M;"""
    result = solve(saved, text, 10)
    assert result.objective == pytest.approx(7 / 3, rel=1e-5) and "sharpen" in reasons(result)


def test_a_sliver_of_an_element_does_not_spoil_the_derivatives(saved):
    """Within it, x changes by less than its rounding. The pulse adds only 1e-9 to x."""
    text = """optimization M(objectiveIntegrand = (x - 301)^2 + u^2) input Real u; Real x(start = 300, fixed = true);
        equation der(x) = u + (if time > 0.5 and time < 0.5 + 1e-10 then 10 else 0); end M;"""
    result = solve(saved, text)
    assert (result.objective, codes(result)) == (pytest.approx(np.tanh(1), rel=1e-6), [])
    assert np.max(result["der(x)"] - result["u"]) == pytest.approx(10)
