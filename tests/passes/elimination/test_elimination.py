import math

import numpy as np
import pytest

import modelc
from modelc.backends.numerics.recovery import Assigner
from modelc.ir.build import TIME, symbol
from modelc.ir.evaluate import evaluate
from modelc.passes.elimination import schemes as elimination
from modelc.passes.elimination.density import Density


def cascade(stages, gain):
    """Diagonally dominant, so well conditioned; torn at one end, it multiplies errors by `gain`."""
    return f"""model M
      constant Integer n = {stages}; constant Real k = {gain};
      Real x[n];
    equation
      k*x[1] + x[2] = (k + 1)*cos(time);
      for i in 2:n - 1 loop x[i - 1] + k*x[i] + x[i + 1] = (k + 2)*cos(time); end for;
      x[n - 1] + k*x[n] = (k + 1)*cos(time);
    end M;"""


def test_the_papers_worked_example_28_to_30(pitfall):
    """With the tearing of the paper's (8)."""
    model = modelc.analyze(pitfall("illustrative.mop"), scheme=0).reduction.model
    _, b, _, d, e, _ = model.equations
    density = Density(model.equations, {*model.unknowns, *model.states}, "markowitz")
    measures, eliminated = [], []
    for equation, name in ((e, "y4"), (d, "y1"), (b, "y2")):
        measures.append(density.measure(equation, symbol(name)))
        if measures[-1] <= 3:
            density.eliminate(equation, symbol(name))
            eliminated.append(name)
    assert (measures, eliminated) == ([0, 4, 2], ["y4", "y2"])


def test_a_tolerance_of_3_eliminates_y4_and_y2(pitfall):
    analysis = modelc.analyze(pitfall("illustrative.mop"), mu=3, measure="markowitz", tear=["y3"])
    assert sorted(analysis.eliminated) == ["y2", "y4"]
    assert analysis.kept["y1"] == "too dense: markowitz 4 > 3"


def test_local_fill_counts_only_new_entries(saved):
    """y = f(a, b) brings nothing new into a's equation, and two entries for one into c's."""
    path = saved("""model M Real y, a, b, c;
        equation y = a*b; der(a) = y + a + b; der(b) = 1; der(c) = y; end M;""")
    measures = {
        m: modelc.analyze(path, measure=m).reduction.density[symbol("y")]
        for m in ("local-fill", "markowitz")
    }
    assert measures == {"local-fill": -1 + 1, "markowitz": (3 - 2) * 2}


@pytest.mark.parametrize(
    ("scheme", "mu", "left"),
    [(0, 15, 5), (1, 0, 4), (2, 0, 2), (3, -1e9, 5), (3, "inf", 4), (4, "inf", 2)],
)
def test_what_each_scheme_leaves_of_the_papers_example(pitfall, scheme, mu, left):
    assert (
        modelc.analyze(pitfall("illustrative.mop"), scheme=scheme, mu=mu).dae["algebraic"] == left
    )


def test_tearing_knows_from_the_outset_what_cannot_be_eliminated(saved):
    path = saved("""model M Real x, a, b, c;
        equation a = der(x) + x; b = 2*a + x; c = b - a; der(x) = 5*c - b; end M;""")
    assert modelc.analyze(path, scheme=2).kept == {}
    assert modelc.analyze(path, scheme=2, keep=["b*"]).kept == {"b": "kept on request"}


def test_nothing_is_divided_by_what_is_zero_at_the_guess(saved):
    text = "model M Real x(start = {}, fixed = true), y; equation cos(x)*y = 1; der(x) = y; end M;"
    assert modelc.analyze(saved(text.format(1))).eliminated == ["y"]
    assert modelc.analyze(saved(text.format(1)), pivots="proven").eliminated == []
    assert modelc.analyze(saved(text.format(math.pi / 2))).eliminated == []


def test_nonlinear_assignments_belong_to_the_tearing_schemes(saved):
    path = saved("model M Real x, y; equation exp(y) = 1 + x^2; der(x) = y; end M;")
    assert [modelc.analyze(path, scheme=k).eliminated for k in (1, 2, 3, 4)] == [
        [],
        ["y"],
        [],
        ["y"],
    ]


def test_what_nothing_depends_on_leaves_the_nlp_and_is_computed_afterwards(saved):
    path = saved("""optimization M(objectiveIntegrand = (u - 2)^2) input Real u; Real shown;
        equation shown^3 + shown = 5*u; end M;""")
    result = modelc.compile(path).transcribe(4).solve()
    assert result.dae["algebraic"] == 0
    assert result["shown"] == pytest.approx(2)


def test_a_loop_through_a_rotation_is_torn_on_its_angle_alone(saved):
    path = saved("""model M Real phi(start = 0.4), x, y, a, b;
    equation
      a = cos(phi)*x + sin(phi)*y; b = -sin(phi)*x + cos(phi)*y;
      a = 1 + phi^2; b = phi^2; x^2*exp(y) + y^2 = 2 + time;
    end M;""")
    assert list(modelc.analyze(path, scheme=2).kept) == ["phi"]
    assert modelc.simulate(path, stop=0.1).residual < 1e-12


@pytest.mark.parametrize(("stages", "gain"), [(200, 4), (12, 1e3)])
def test_a_long_cascade_is_cut_before_it_loses_accuracy(saved, monkeypatch, stages, gain):
    def worst_error():
        """Of the eliminated variables, when the kept ones are right to the last bit but one."""
        reduction = modelc.analyze(saved(cascade(stages, gain)), scheme=2).reduction
        values = dict.fromkeys(reduction.kept, 1 + 2e-16) | {symbol("time"): 0.0}
        Assigner({p.variable: p.assignment.value for p in reduction.assignments})(values)
        return max(abs(values[s] - 1) for s in reduction.model.unknowns), reduction

    error, reduction = worst_error()
    assert error < 1e-10
    assert any("amplify errors" in reason for reason in reduction.kept.values())
    monkeypatch.setattr(elimination, "LARGEST_GROWTH", np.inf)
    error, reduction = worst_error()
    assert len(reduction.kept) == 1
    assert error > 1


def test_a_loop_that_is_torn_anew_at_its_cuts_keeps_fewer_and_stays_accurate(saved):
    path = saved(cascade(20, 10))
    plain, joint = (modelc.analyze(path, mu=mu).reduction for mu in (math.inf, "auto"))
    assert len(joint.kept) < len(plain.kept)
    errors = np.random.default_rng(0).uniform(-1e-12, 1e-12, len(joint.kept))
    values = {TIME: 0.0, symbol("k"): 10.0} | dict(zip(joint.kept, 1 + errors, strict=True))
    for pivot in joint.assignments:
        values[pivot.variable] = evaluate(pivot.assignment.value, values)
    assert [values[s] for s in joint.model.unknowns] == pytest.approx(np.ones(20), abs=1e-6)
