import math
import os
import pickle
import signal
from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np
import pytest

import modelc
from modelc.backends.numerics.symbolic import Translator

REGULATOR = """optimization M(objectiveIntegrand = x^2 + u^2, finalTime = T)
  parameter Real T = 1, x0 = 1, k = 1;
  parameter Integer n = 1;
  input Real u;
  Real x(start = x0, fixed = true), rate, spare[n];
equation
  k*rate = u; der(x) = rate; spare = fill(-x, n);
end M;"""
"""With k = 1, the cost is x0^2*tanh(T), and x = x0*cosh(T - t)/cosh(T)."""


def solve(path, elements=20, points=3, **options):
    return modelc.compile(path, **options).transcribe(elements, points).solve()


def failure(path, **options):
    with pytest.raises(modelc.SolveError) as caught:
        solve(path, **options)
    return caught.value


@pytest.mark.parametrize("scheme", range(5))
def test_the_regulator_has_its_closed_form_under_every_name(saved, scheme):
    result = solve(saved(REGULATOR), scheme=scheme)
    x = np.cosh(1 - result.time) / math.cosh(1)
    assert result.objective == pytest.approx(math.tanh(1), rel=1e-8)
    assert result["x"] == pytest.approx(x, abs=1e-6)
    assert result["spare[1]"] == pytest.approx(-x, abs=1e-6)
    assert result["der(x)"] == pytest.approx(result["u"])
    assert result.residual < 1e-8


@pytest.mark.parametrize(
    ("name", "objective"),
    [("neg_bounds", 9), ("lost_bound", 1), ("guard", 0), ("scale", 3), ("warm", 1)],
)
@pytest.mark.parametrize("scheme", [0, 4])
def test_pitfalls_have_their_stated_cost(pitfall, name, objective, scheme):
    assert solve(pitfall(f"{name}.mop"), scheme=scheme).objective == pytest.approx(
        objective, abs=1e-6
    )


def test_a_path_constraint_holds_at_every_radau_point(pitfall):
    middle = (4 + 6**0.5) / 10
    assert solve(pitfall("path.mop"), 1).parameters["h"] == pytest.approx(1 + (2 * middle - 1) ** 2)


def test_a_bound_that_keeps_the_problem_bounded_is_recovered_after_the_failure(saved):
    path = saved(
        "optimization M(objectiveIntegrand = -u) input Real u; Real y(max = 6); equation y = 3*u; end M;"
    )
    assert solve(path, 3).objective == pytest.approx(-2)


def test_an_equation_that_nothing_uses_still_restricts_the_inputs(saved):
    path = saved("""optimization M(objectiveIntegrand = (u + 1)^2) input Real u(initialGuess = 1);
        Real y(start = 1); equation y^2 = u; end M;""")
    assert solve(path, 3).objective == pytest.approx(1, abs=1e-6)


def test_minimum_time_from_a_later_start(saved):
    path = saved("""optimization M(objective = finalTime, startTime = 5, finalTime(free = true, initialGuess = 6))
      input Real u(min = -1, max = 1); Real x(start = 0, fixed = true), v(start = 0, fixed = true);
    equation der(x) = v; der(v) = u;
    constraint x(finalTime) = 1; v(finalTime) = 0; end M;""")
    assert solve(path, 10, 2).final_time == pytest.approx(7)


@pytest.mark.parametrize("scheme", [0, 4])
def test_timed_values_between_points_and_parameters_that_follow_free_ones(saved, scheme):
    path = saved("""optimization M(objective = (y(0.37) - 1)^2)
      parameter Real p(free = true, initialGuess = 1), q = 2*p;
      Real x(start = q, fixed = true), y;
    equation der(x) = p; y = 3*x; end M;""")
    found = solve(path, 3, scheme=scheme).parameters
    assert (found["p"], found["q"]) == pytest.approx((1 / 7.11, 2 / 7.11))


def test_the_input_at_the_start_is_the_first_elements_polynomial(saved):
    path = saved("optimization M(objectiveIntegrand = (u - 2 - time^2)^2) input Real u; end M;")
    assert solve(path, 2)["u"][0] == pytest.approx(2)


def test_a_held_input_takes_the_mean_of_its_target(saved):
    path = saved("optimization M(objectiveIntegrand = (u - time)^2) input Real u; end M;")
    result = modelc.compile(path).transcribe(4, 2, hold={"u": 2}).solve()
    assert result["u"] == pytest.approx([0.25] * 5 + [0.75] * 4)


def test_solving_again_rebuilds_nothing_and_a_warm_start_is_shorter(saved):
    solver = modelc.compile(saved(REGULATOR.replace("Real u;", "Real u(min = -5);"))).transcribe(20)
    nlp, first = solver.nlp, solver.solve()
    assert solver.solve(guess=first).iterations < first.iterations
    again = solver.solve(parameters={"x0": 2, "T": 3}, guess=first)
    assert again.objective == pytest.approx(4 * math.tanh(3))
    assert solver.solve(initial={"spare[1]": -3}, guess=again).objective == pytest.approx(
        9 * math.tanh(1)
    )
    assert solver.solve().objective == pytest.approx(first.objective)
    assert solver.nlp is nlp
    assert pickle.loads(pickle.dumps(again))["x"][0] == 2


@pytest.mark.parametrize(
    ("name", "complaint"), [("n", "structural"), ("x00", "did you mean x0"), ("x", "no parameter")]
)
def test_what_cannot_be_tuned_is_refused(saved, name, complaint):
    with pytest.raises(modelc.InputError, match=complaint):
        modelc.compile(saved(REGULATOR)).transcribe(2).solve(parameters={name: 2})


def test_a_parameter_value_that_changes_the_structure_is_followed(saved):
    path = saved("""optimization M(objective = x(finalTime)) parameter Real tau = 1; Real x;
    initial equation tau*x = 0; equation tau*der(x) + x = 1; end M;""")
    solver = modelc.compile(path).transcribe(20)
    assert solver.solve().objective == pytest.approx(1 - math.exp(-1))
    assert solver.solve(parameters={"tau": 0}).objective == pytest.approx(1)
    assert solver.solve().objective == pytest.approx(1 - math.exp(-1))


def test_the_nlp_serves_a_plain_casadi_solver(saved):
    solver = modelc.compile(saved(REGULATOR)).transcribe(10)
    plain = ca.nlpsol("plain", "ipopt", solver.nlp, {"ipopt.print_level": 0, "print_time": False})
    assert float(plain(**solver.arguments())["f"]) == pytest.approx(math.tanh(1))


def test_a_guess_of_states_alone_picks_the_local_optimum_and_its_last_row_is_held(saved):
    path = saved("""optimization M(objectiveIntegrand = (y - 1)^2 + 0.01*u^2) input Real u; Real x, y;
        equation der(x) = u; y = x^2; end M;""")
    for side in (-1, 1):
        guess = saved(f"time,x\n0,{0.8 * side}\n0.1,{0.9 * side}\n", "guess.csv")
        result = modelc.compile(path).transcribe(5, guess=guess).solve()
        assert result["x"] == pytest.approx(side, abs=1e-5)
        assert [d.code for d in result.diagnostics] == ["free-initial-state"]


def test_a_constraint_that_became_constant_makes_the_problem_infeasible(pitfall):
    caught = failure(pitfall("vanish.mop"))
    assert (caught.status, caught.diagnostics[0].span.line) == ("infeasible", 10)
    assert "y <= 3" in str(caught)


def test_an_infeasible_problem_names_what_stands_in_the_way(pitfall):
    caught = failure(pitfall("warm.mop"), parameters={"x0": 9})
    assert caught.status == caught.result.status == "infeasible"
    assert "the bound u >= -5" in str(caught)
    assert "x(finalTime) = 0" in str(caught)


def test_fixed_starts_that_disagree_are_named(saved):
    path = saved("""optimization M Real a(start = 1, fixed = true), b(start = 2, fixed = true);
        equation der(a) = 1; b = a; end M;""")
    assert "b = 2 contradicts a = 1" in str(failure(path))


def test_a_nan_at_the_guess_is_traced_to_its_operation(saved):
    path = saved("""optimization M(objectiveIntegrand = u^2 + y) input Real u;
        Real y = sqrt(u - 4); end M;""")
    fault = failure(path).diagnostics[0]
    assert fault.span.line == 2
    assert "sqrt has no finite value in sqrt(u - 4), where u = 0" in fault.message
    assert "its argument is -4, which is negative" in fault.message


def test_a_point_that_fails_the_original_equations_is_not_called_optimal(saved, monkeypatch):
    true_translation = Translator.vector
    monkeypatch.setattr(
        Translator, "vector", lambda self, each: true_translation(self, each) + 1e-3
    )
    caught = failure(saved(REGULATOR))
    assert caught.diagnostics[0].code == "not-verified"
    assert "der(x) = rate" in str(caught)


@pytest.fixture
def foreground():
    """A shell starts a background job with SIGINT ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_ctrl_c_keeps_the_last_iterate(pitfall, foreground):
    def press(iteration, cost):
        if iteration == 1:
            os.kill(os.getpid(), signal.SIGINT)

    with pytest.raises(modelc.SolveError, match="interrupted") as caught:
        modelc.compile(pitfall("neg_bounds.mop")).transcribe().solve(progress=press)
    assert (caught.value.result.status, caught.value.result.iterations) == ("failed", 1)
    assert caught.value.result["u"][-1] > 0


def test_the_discretization_error_is_that_of_implicit_euler(saved):
    path = saved("optimization M Real x(start = 1, fixed = true); equation der(x) = -x; end M;")
    solver = modelc.compile(path).transcribe(4, 1)
    expected = {"error": pytest.approx(1.25**-4 - math.exp(-1)), "variable": "x", "time": 1}
    assert solver.verify(solver.solve()) == expected


def test_a_pivot_that_vanishes_along_the_solution_is_reported(saved):
    path = saved("""optimization M
      Real x(start = 0.5, stateSelect = StateSelect.never), y(start = 0.9), a, b;
    initial equation y = 0.9;
    equation der(x) = a; der(y) = b; x^3 + 1e-6*x = y - 0.5; b = -1; end M;""")
    with pytest.raises(modelc.SolveError, match=r"vanishes near time 0\.4"):
        modelc.compile(path).transcribe(10, 1).solve(recover=False)


def test_solves_on_several_threads_do_not_mix_their_numbers(saved):
    solver = modelc.compile(saved(REGULATOR)).transcribe(20)
    first, starts = solver.solve(), np.linspace(1, 3, 24).tolist()
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda x0: solver.solve({"x0": x0}, first), starts))
    assert [r.objective for r in results] == pytest.approx(np.square(starts) * math.tanh(1))


def test_a_re_solve_follows_a_new_bound_and_keeps_the_old_result(saved):
    text = """optimization M(objective = -x(finalTime)) parameter Real most = 1, twice = 2*most;
        input Real u(max = twice); Real x(start = 0, fixed = true); equation der(x) = u; end M;"""
    solver = modelc.compile(saved(text)).transcribe(20)
    first = solver.solve()
    again = solver.solve({"most": 3.0}, first)
    assert [first.objective, again.objective] == pytest.approx([-2, -6])
    assert [first.parameters["twice"], again.parameters["twice"]] == [2, 6]
    assert solver.solve(guess=again).objective == pytest.approx(-2)


def test_a_new_start_value_must_agree_with_the_initial_equations(saved):
    text = """optimization M(objectiveIntegrand = u^2) input Real u;
        Real x(start = 1, fixed = true), z(start = 1, fixed = true);
        initial equation x = z; equation der(x) = u; der(z) = -z; end M;"""
    solver = modelc.compile(saved(text)).transcribe(5)
    assert solver.solve(initial={"x": 3, "z": 3})["z"][-1] == pytest.approx(3 / math.e)
    with pytest.raises(modelc.SolveError, match="x = z contradicts"):
        solver.solve(initial={"x": 3})


def test_an_initial_equation_binds_a_held_input_over_its_first_stretch(saved):
    text = """optimization M(objectiveIntegrand = u^2) input Real u; Real x(start = 0, fixed = true);
        initial equation u = 2; equation der(x) = u; end M;"""
    result = modelc.compile(saved(text)).transcribe(4, hold={"u": 1}).solve()
    assert (result.objective, result["x"][-1]) == pytest.approx((1, 0.5))


def test_a_switch_is_exact_wherever_it_lies_in_a_given_mesh(saved):
    path = saved("""optimization M(objective = x(finalTime)) Real x(start = 0, fixed = true);
        equation der(x) = if time < 0.5 then 0 else 1; end M;""")
    for elements in (4, 5):
        result = solve(path, elements)
        assert (result.objective, result.diagnostics) == (pytest.approx(0.5), [])
        assert result.mesh["elements"] == elements


def test_a_condition_on_an_unknown_is_flagged(pitfall):
    assert [d.code for d in solve(pitfall("guard.mop")).diagnostics] == ["non-smooth"]


def test_a_free_start_stays_before_the_end(saved):
    path = saved("""optimization M(objective = -startTime, startTime(free = true), finalTime = 0)
        input Real u(min = -1, max = 1); Real x(start = 0, fixed = true);
        equation der(x) = u; constraint x(finalTime) = 3; end M;""")
    assert solve(path).objective == pytest.approx(3)


def test_a_small_bound_without_a_nominal_is_enforced(saved):
    path = saved(
        "optimization M(objectiveIntegrand = (u - 1)^2) input Real u; Real y(max = 1e-8); equation y = 2e-8*u; end M;"
    )
    assert solve(path).objective == pytest.approx(0.25)


@pytest.mark.parametrize(("inertia", "goal"), [(4.2e6, 1), (1e7, 1e-7)])
def test_magnitudes_that_the_guess_does_not_show(saved, inertia, goal):
    path = saved(f"""optimization M(objectiveIntegrand = u^2) input Real u; Real x(start = 0, fixed = true);
        equation {inertia}*der(x) = u; constraint x(finalTime) = {goal}; end M;""")
    assert solve(path, 50)["u"] == pytest.approx(inertia * goal)


def test_held_inputs_may_share_an_equality_constraint(saved):
    path = saved(
        "optimization M(objectiveIntegrand = u^2 + w^2) input Real u, w; constraint u + w = 1; end M;"
    )
    assert modelc.compile(path).transcribe(
        6, hold={"u": 2, "w": 2}
    ).solve().objective == pytest.approx(0.5)


@pytest.mark.parametrize("equations", ["a + b = u; a + k*b = 2*u;", "a = u; (k - 1)*b = 0;"])
def test_a_parameter_value_that_makes_linear_equations_singular_is_reported(saved, equations):
    path = saved(f"""optimization M(objectiveIntegrand = (a - 1)^2 + b^2 + u^2) parameter Real k = 2;
        input Real u; Real a, b; equation {equations} end M;""")
    solver = modelc.compile(path).transcribe(3)
    assert solver.solve().status == "optimal"
    with pytest.raises(modelc.SolveError, match="numerically singular"):
        solver.solve(parameters={"k": 1})
