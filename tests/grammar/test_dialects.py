"""OpenModelica's optimization dialect, static problems, and Base Modelica's own forms."""

import math

import pytest

import modelc

PLANT = "input Real u(min = -1, max = 1); Real x(start = 0, fixed = true);"


@pytest.mark.parametrize(
    ("text", "cost"),
    [
        # x rises to 0.6 and falls to 0.2; as a bound along the path, the cost would be -0.18.
        (f"optimization M(objectiveIntegrand = -x) {PLANT}"
         "Real c(max = 0.2) = x annotation(isFinalConstraint = true);", -0.34),
        (f"model M {PLANT} Real l = -x annotation(isLagrange = true);"
         "Real c(max = 0.2) = x annotation(isConstraint = true);", -0.18),
        (f"optimization M(objective = time - 2*x) {PLANT} annotation(experiment(StopTime = 3));", -3),
        (f"optimization M(objective = -x, finalTime = 2) {PLANT}"
         "annotation(experiment(StopTime = 3));", -2),
        ("model M input Real u; Real x(start = 2);"
         "Real a = u^2 annotation(isLagrange = true), b = x^2 annotation(isMayer = true);", 2),
    ],
)  # fmt: skip
def test_annotated_problems(saved, text, cost):
    problem = modelc.compile(saved(f"{text} equation der(x) = u; end M;"))
    assert problem.transcribe(elements=10).solve().objective == pytest.approx(cost, rel=1e-4)


def test_an_annotated_model_still_simulates(simulated):
    text = """model M Real x(start = 1, fixed = true, max = 0) annotation(isFinalConstraint = true);
      equation der(x) = -x; annotation(experiment(StopTime = 2)); end M;"""
    assert simulated(text)["x"] == pytest.approx(math.exp(-2), rel=1e-4)


def test_a_static_problem(saved):
    text = """optimization M(objective = u^2 + (y - 4)^2, static = true)
      input Real u; Real x, y = 2*x;
      initial equation der(x) = 1;
      equation der(x) = u - x;
      constraint y <= 2; end M;"""
    result = modelc.compile(saved(text)).transcribe().solve()
    # With u = x + 1, the cost is least at x = 1.4, so the constraint holds x at 1.
    assert result.objective == pytest.approx(8, rel=1e-6)
    assert result.parameters["u"] == pytest.approx(2, rel=1e-6)


def test_base_modelica(simulated):
    text = """package 'M' @1 model 'M'
      @2 parameter Real 'p'; parameter equation guess('p') = -3; Real 'x';
      initial equation guess('x') = 2; 'x' = guess('x') @3; 'p'^2 = 2*'x';
      equation @4 der('x') = 'p'; end 'M'; end 'M';"""
    found = simulated(text, "model.bmo")
    assert (found["p"], found["x"]) == pytest.approx((-2, 0), abs=1e-6)


def test_elsewhere_guess_is_a_name_and_a_decoration_is_an_error(solution, refusal):
    text = "model M function guess input Real x; output Real y = 2*x; end guess; Real y = guess(3); end M;"
    assert solution(text)["y"] == pytest.approx(6)
    assert refusal("model M @1 Real x; end M;").code == "syntax"
