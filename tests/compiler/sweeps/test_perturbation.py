import numpy as np
import pytest

import modelc
from modelc.sweeps.perturbation import Perturber, named_ranges


def draws(tmp_path, declarations, equations="", count=300, sigma=0.5, limits=None, seed=0):
    path = tmp_path / "p.mop"
    path.write_text(
        f"optimization P(objectiveIntegrand = u^2, finalTime = 1)\n input Real u;\n{declarations}\n"
        f"equation\n der(x) = u;\n{equations}\nend P;"
    )
    problem = modelc.compile(path)
    solver = problem.transcribe(3)
    ranges = named_ranges(problem.structure, limits or {})
    perturber = Perturber(problem.structure, solver.solve(), solver.fixed_initial(), ranges)
    instances = [perturber.instance(k, sigma, seed) for k in range(1, count + 1)]
    return np.array([list(i.initial.values()) for i in instances]), instances


X = "Real x(start = 2, fixed = true);"


def test_factors_are_normal_and_independent(tmp_path):
    declarations = X + "Real v(start = -10, fixed = true);"
    x, instances = draws(tmp_path, declarations, "der(v) = 0;", count=1000, sigma=0.2)
    factors = x / [2, -10]
    assert factors.mean(axis=0) == pytest.approx([1, 1], abs=4 * 0.2 / 1000**0.5)
    assert factors.std(axis=0) == pytest.approx([0.2, 0.2], rel=0.1)
    assert abs(np.corrcoef(factors.T)[0, 1]) < 0.13
    assert not any(i.discarded for i in instances)


def test_the_seed_alone_decides(tmp_path):
    first = draws(tmp_path, X, count=5)[0]
    assert (draws(tmp_path, X, count=3)[0] == first[:3]).all()
    assert not set(draws(tmp_path, X, count=5, seed=1)[0].flat) & set(first.flat)


@pytest.mark.parametrize(
    ("declarations", "equations", "limits"),
    [
        ("Real x(start = 2, fixed = true, min = 1, max = 2.5);", "", None),
        (X + "Real z(min = -2.5, max = -1);", "z = -x;", None),
        ("Real x(min = 1, max = 2.5); initial equation x = 2;", "", None),
        (X, "", {"x": (1, 2.5)}),
    ],
)
def test_states_are_projected_nine_tenths_of_the_way_to_bounds(
    tmp_path, declarations, equations, limits
):
    x, instances = draws(tmp_path, declarations, equations, limits=limits)
    assert (np.abs(x).min(), np.abs(x).max()) == pytest.approx((1.1, 2.45))
    assert not any(i.discarded for i in instances)


@pytest.mark.parametrize(
    ("declarations", "equations", "largest"),
    [
        (X + "Real y(max = 9);", "y = x^2;", 8.5**0.5),
        (X + "Real y;", "y = x^2; constraint 9 >= y; x(finalTime) <= 2.01;", 8.5**0.5),
        (X + "Real y(start = 1);", "exp(y) + y^2 + x*y^4 = 1 + sqrt(3 - x);", 3),
        (X, 'assert(x < 3, "too large");', 3),
    ],
)
def test_infeasible_starts_are_drawn_again(tmp_path, declarations, equations, largest):
    x, instances = draws(tmp_path, declarations, equations)
    assert largest - 0.1 < x.max() <= largest + 1e-5
    assert len(set(x.flat)) == len(x)
    assert 25 < sum(i.discarded for i in instances) < 110  # about a sixth of the draws


@pytest.mark.parametrize(
    ("declarations", "equations", "keywords", "code"),
    [
        ("Real x(start = 0, fixed = true);", "", {}, "nothing-to-perturb"),
        (X, 'assert(abs(x - 2) < 1e-7, "narrow");', {}, "no-feasible-start"),
        (X, "", {"limits": {"x": (3, 4)}}, "usage"),
        (X, "", {"limits": {"x": (4, 0)}}, "usage"),
        (X, "", {"limits": {"u": (0, 1)}}, "usage"),
        (X, "", {"limits": {"z": (0, 1)}}, "unknown-name"),
    ],
)
def test_refusals(tmp_path, declarations, equations, keywords, code):
    with pytest.raises(modelc.ModelcError) as failure:
        draws(tmp_path, declarations, equations, **keywords)
    assert failure.value.diagnostics[0].code == code
