"""Each remedy, on a problem that needs it."""

import math
from dataclasses import replace
from pathlib import Path

import pytest

import modelc
from modelc.backends.kkt.system import KktSystem
from modelc.backends.solvers import ipopt
from modelc.solving.remedies import loop, restarts

TWO_WELLS = """optimization M(objectiveIntegrand = (x^2 - 1)^2 + 0.01*u^2 + 1e-3*log(x + 3)^2)
    input Real u; Real x(start = 1, fixed = true); equation der(x) = u; end M;"""
UNREACHABLE = """optimization M(objectiveIntegrand = u^2) input Real u(min = -1, max = 1);
    Real x(start = 0, fixed = true); equation der(x) = u; constraint x(finalTime) = 5; end M;"""


def reasons(result):
    return [run["reason"] for run in result.runs]


def solve(path, elements=5, recover=True, **keywords):
    try:
        return modelc.compile(path).transcribe(elements, **keywords).solve(recover=recover)
    except modelc.SolveError as failure:
        return failure.result


def test_a_broken_bound_keeps_its_variable(saved):
    result = solve(
        saved("""optimization M(objectiveIntegrand = (u - 3)^2) input Real u;
        Real y(max = 6); equation y = 3*u; end M;""")
    )
    assert reasons(result) == ["guess", "keep"]
    assert result.runs[1]["detail"] == "keeps y: its bound is active"
    assert [run["objective"] for run in result.runs] == pytest.approx([0, 1], abs=1e-6)
    assert result.iterations == sum(run["iterations"] for run in result.runs)


def test_a_variable_whose_formula_has_no_value_at_the_guess_is_kept(saved):
    path = saved("""optimization M(objectiveIntegrand = (y - 2)^2) input Real u;
        Real y; equation y = exp(u); end M;""")
    solver = modelc.compile(path).transcribe(3, guess={"time": [0], "u": [0]})
    attempts = loop.Attempts(
        solver._builder, solver._builder.guesses(solver._default), solver._default, {}, True, None
    )
    attempts.make(restarts.next_guess(attempts))
    assert loop.keep_undefined(attempts) is None
    last = attempts.last
    attempts.made[-1] = replace(last, run=replace(last.run, status="Invalid_Number_Detected"))
    assert "not finite" in loop.keep_undefined(attempts).detail


def test_a_failure_keeps_what_was_found_by_an_unproven_division(saved):
    path = saved(
        UNREACHABLE.replace("equation der(x) = u;", "Real y; equation (1 + x)*y = u; der(x) = y;")
    )
    assert "dividing by its coefficient" in solve(path).runs[1]["detail"]
    assert reasons(solve(path, recover=False)) == ["guess"]


def test_a_solution_far_below_its_scale_is_solved_again(saved):
    result = solve(
        saved("""optimization M(objectiveIntegrand = u^2) input Real u(initialGuess = 1);
        Real x(start = 0, fixed = true, min = 0); equation der(x) = u; constraint x(finalTime) >= 1e-5; end M;""")
    )
    assert reasons(result)[:2] == ["guess", "rescale"]
    assert result.objective == pytest.approx(1e-10, rel=1e-6, abs=0)


def test_a_given_guess_that_fails_is_tried_cautiously_and_then_others_are(saved):
    result = solve(saved(UNREACHABLE), guess={"time": [0, 1], "x": [0, 1]})
    assert reasons(result)[:4] == ["guess", "cautious", "rough", "guess"]
    assert result.runs[0]["detail"] == "the given guess" != result.runs[3]["detail"]


def test_the_remedies_share_one_budget(saved, monkeypatch):
    monkeypatch.setattr(loop, "MOST_RUNS", 2)
    assert len(solve(saved(UNREACHABLE), guess={"time": [0, 1], "x": [0, 1]}).runs) == 2


def test_the_json_and_the_report_show_the_runs(saved, tmp_path):
    solver = modelc.compile(saved(TWO_WELLS)).transcribe(5)
    again = solver.solve(guess=solver.solve())
    assert [run["reason"] for run in again.to_json()["runs"]] == ["warm"]
    modelc.report(tmp_path / "report.html", solver, again)
    assert "<td>an earlier result</td>" in (tmp_path / "report.html").read_text("utf-8")


def test_runs_that_fail_without_pivoting_are_made_again_with_it(saved, monkeypatch):
    def wrong(self, vector):
        vector *= -1  # a useless step that no test has noticed

    monkeypatch.setattr(KktSystem, "solve", wrong)
    monkeypatch.setattr(ipopt, "_DOUBTED", ())
    text = """optimization M(objectiveIntegrand = x^2 + u^2) input Real u;
        Real x(start = 1, fixed = true); equation der(x) = u; end M;"""
    result = solve(saved(text), 10)
    assert (reasons(result)[-1], result.runs[-1]["linear_solver"]) == ("pivot", "mumps")
    assert result.objective == pytest.approx(math.tanh(1), rel=1e-6)


def test_an_input_that_enters_no_wave_is_not_unwrapped(saved):
    text = """optimization M(objectiveIntegrand = (u - (if time < 0.4 then 0 else 20))^2) input Real u;
        Real x(start = 0, fixed = true); equation der(x) = 1e12*(1 - x) + 1e-3*u; end M;"""
    assert "unwrap" not in reasons(solve(saved(text)))


def test_without_recovery_infeasibility_from_a_given_guess_gets_a_second_look(saved):
    result = solve(saved(UNREACHABLE), 30, recover=False, guess={"time": [0], "x": [0]})
    assert (reasons(result), result.status) == (["guess", "rough"], "infeasible")
    assert result.mesh["elements"] == 30


def test_a_guessed_input_that_leads_to_a_poor_optimum_has_a_rival():
    """The optimum is the one in Betts's book."""
    result = solve(Path(__file__).parents[3] / "testmodels" / "classic" / "soaring.mop", 50)
    assert "again" in reasons(result)
    assert result.objective == pytest.approx(0.0635866, rel=1e-4)
