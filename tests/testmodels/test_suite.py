"""The benchmark models against formulations that owe nothing to modelc."""

import re
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from testmodels.formulations import SUITE
from testmodels.reference import integrate, optimum

import modelc

MODELS = Path(__file__).parents[2] / "testmodels"
COARSE = 15
SMALLER = {"column": {"trays": 3}}


@cache
def solved(name):
    return modelc.compile(MODELS / f"{name}.mop").transcribe(50, estimate=False).solve()


@cache
def coarse_optimum(name):
    return optimum(SUITE[name](**SMALLER.get(name, {})), COARSE)


@pytest.mark.parametrize("name", SUITE)
def test_reaches_its_known_answer_unaided(name):
    known = re.match(r"// Known answer: ([\d.]+)", (MODELS / f"{name}.mop").read_text())
    assert solved(name).objective == pytest.approx(float(known[1]), rel=1e-6)
    assert solved(name).diagnostics == []


@pytest.mark.parametrize("name", SUITE)
def test_the_optimal_inputs_reproduce_the_states_and_the_cost(name):
    problem, result = SUITE[name](), solved(name)
    inputs = np.array([result[each][1:] for each in problem.inputs])
    states = np.array([result[each][::3] for each in problem.states])
    ends, cost = integrate(problem, result.final_time, states[:, :-1], inputs)
    assert states[:, 0] == pytest.approx(list(problem.states.values()))
    # What is left is the discretization error of the default mesh, which peaks in the few
    # elements with a fast transient.
    errors = (abs(ends - states[:, 1:]) / abs(states).max(axis=1, keepdims=True)).max(axis=0)
    assert errors.max() < 1e-2
    assert np.median(errors) < 1e-7
    cost += result.final_time if problem.goal else 0
    assert result.objective == pytest.approx(cost, rel=1e-4)


@pytest.mark.parametrize("scheme", range(5))
@pytest.mark.parametrize("name", SUITE)
def test_every_scheme_finds_the_independent_optimum(name, scheme):
    problem = modelc.compile(MODELS / f"{name}.mop", scheme=scheme, parameters=SMALLER.get(name))
    result = problem.transcribe(COARSE).solve()
    assert result.objective == pytest.approx(coarse_optimum(name), rel=1e-6)
    assert (result.dae["eliminated"] > 10) == (scheme > 0)


@pytest.mark.parametrize(
    ("name", "variable", "limit"),
    [
        ("power_plant", "rotor.stress", 280e6),
        ("boiler", "drumWall.gradient", 20),
        ("boiler", "headerWall.gradient", 25),
    ],
)
def test_thermal_limits_set_the_pace_of_the_start_ups(name, variable, limit):
    signal = solved(name)[variable]
    assert signal.max() == pytest.approx(limit, rel=1e-6)
    assert np.mean(signal > 0.999 * limit) > 0.1


def test_the_column_grows_with_its_trays():
    """At this size, a matching that backtracks through the chain of stages never ends."""
    analysis = modelc.analyze(MODELS / "column.mop", parameters={"trays": 40})
    assert analysis.index == 2
    assert sorted(analysis.states) == sorted(SUITE["column"](40).states)


def test_the_whole_dae_converges_quickly_from_the_optimum():
    """Under scheme 0 the cost is linear, so the first step needs the estimated multipliers."""
    path = Path(__file__).parents[2] / "testmodels" / "double_pendulum.mop"
    optimum = modelc.compile(path).transcribe(100).solve()
    whole = modelc.compile(path, scheme=0).transcribe(100, guess=optimum, ipopt={"max_iter": 20})
    assert whole.solve().objective == pytest.approx(optimum.objective)
