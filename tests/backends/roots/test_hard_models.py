"""Expected values: Dietmaier's count, PHCpack's postures, and the paper's authors' column."""

from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import brentq

from modelc.backends.roots.cloud import Cloud, Staircase
from modelc.backends.roots.finder import find_roots
from modelc.backends.roots.local import newton
from modelc.backends.roots.search import Search
from modelc.backends.roots.systems import Region, System
from modelc.grammar.load import load_model
from modelc.passes.formulation.steady_state import steady_state

MODELS = Path(__file__).parents[3] / "testmodels"
TOP_FRACTIONS = {20: [0.8865, 0.8953, 0.9075], 50: [0.8824, 0.9454, 0.9517]}


def column(stages):
    settings = {"N": 50, "feedStage": 30, "D": 0.4342} if stages == 50 else {}
    return load_model(MODELS / "azeotropic_column.mo", "AzeotropicColumn", settings)


@pytest.mark.parametrize("method", ["multistart", "cloud"])
def test_the_platform_has_40_postures(method):
    found = find_roots(load_model(MODELS / "stewart_gough.mo"), Search(method))
    assert found.count == 40
    first = found.solutions[0]
    assert [first["n[1]"], first["b[3]"]] == pytest.approx([0.4421987, -0.5604795], abs=1e-7)


@pytest.mark.parametrize(("stages", "method"), [(20, "cloud"), (50, "auto")])
def test_the_column_has_three_steady_states(stages, method):
    found = find_roots(column(stages), Search(method, samples=32))
    tops = [root["x[1,1]"] for root in found.solutions]
    assert tops == pytest.approx(TOP_FRACTIONS[stages], abs=1e-4)


def test_solutions_are_lost_without_redistribution():
    model = steady_state(column(50)).original
    variables = model.of_kind("unknown")
    system = System.of([e.residual for e in model.equations], [v.symbol for v in variables], [])
    lower, upper = np.array([(v.min.number, v.max.number) for v in variables]).T
    region, staircase = Region(lower, upper, np.ones(len(lower))), Staircase(system)

    def reached(redistribute):
        rng = np.random.default_rng(0)
        cloud = Cloud(staircase, staircase.orderings[0], region, 48, rng, redistribute)
        with np.errstate(all="ignore"):
            starts = cloud.starts(np.empty(0), lambda: True)
            none = np.zeros((len(starts), 0))
            ends, errors = newton(system, region, starts, none, np.full(len(starts), 3e-5))
        return sorted(set(ends[errors < 1e-9, 0].round(4).tolist()))

    assert reached(True) == TOP_FRACTIONS[50]
    assert len(reached(False)) < 3


def test_the_reactor_agrees_with_bisection():
    def balance(conversion):
        return 0.04 * (1 - conversion) * np.exp(8 * conversion / 1.05) - conversion

    expected = [brentq(balance, *ends) for ends in ((0, 0.2), (0.2, 0.6), (0.6, 1))]
    found = find_roots(load_model(MODELS / "stirred_reactor.mo"), Search())
    assert [root["conversion"] for root in found.solutions] == pytest.approx(expected, rel=1e-10)
    assert [root.stable for root in found.solutions] == [True, False, True]
