"""Every scheme and measure solves the same problem, and the IR prints and reads back."""

import random

import pytest

import modelc
from modelc.grammar.load import load_model, load_text
from modelc.ir.model_text import model_text

TIGHT = {"tol": 1e-11}
VARIANTS = [(1, "inf", "local-fill"), (2, "inf", "local-fill")]
VARIANTS += [
    (scheme, 2, measure) for scheme in (3, 4) for measure in ("local-fill", "markowitz", "kkt")
]
VARIANTS += [(4, "auto", "local-fill")]


def random_problem(seed):
    """Solvable: each y is a contraction of the others. Weakly nonlinear, so with one optimum."""
    draw = random.Random(seed)
    states = [f"x{k}" for k in range(draw.randint(1, 3))]
    algebraic = [f"y{k}" for k in range(draw.randint(4, 9))]
    aliases = [f"a{k}" for k in range(3)]

    def terms(names, count):
        forms = ["{}", "{}", "sin({})", "tanh({})", "p*{}"]
        return "".join(
            f" {draw.choice('+-')} {draw.uniform(0.05, 0.25):.2f}*{draw.choice(forms).format(name)}"
            for name in draw.sample(names, min(count, len(names)))
        )

    equations = [
        f"{a} = {draw.choice(['', '-'])}{draw.choice(algebraic + states)}" for a in aliases
    ]
    equations += [f"der({x}) = u - {x}{terms(algebraic + aliases, 2)}" for x in states]
    for y in algebraic:
        own = draw.choice(
            ["{}", "{}", "2*{}", "(2 + p)*{}", "(2 + sin(x0))*{}", "{0} + 0.1*{0}^3"]
        ).format(y)
        others = [name for name in (*algebraic, *aliases, "s") if name != y]
        equations.append(
            f"{own} = {draw.choice([*states, 'u', 'time'])}{terms(others, draw.randint(0, 3))}"
        )
    equations.append("s = 2*p")
    draw.shuffle(equations)
    cost = " + ".join(f"{name}^2" for name in ["u", *states, *draw.sample(algebraic, 2)])
    return f"""optimization Random(objectiveIntegrand = {cost})
      parameter Real p = 0.5;
      input Real u(min = -0.3);
      Real {", ".join(f"{x}(start = 1, fixed = true)" for x in states)};
      Real {", ".join([*algebraic, *aliases, "s"])};
    equation
      {"; ".join(equations)};
    end Random;"""


@pytest.mark.parametrize("seed", range(12))
def test_every_scheme_and_measure_gives_the_same_solution(saved, seed):
    path = saved(random_problem(seed))
    whole = modelc.compile(path, scheme=0).transcribe(4, ipopt=TIGHT).solve()
    for scheme, mu, measure in VARIANTS:
        result = (
            modelc.compile(path, scheme=scheme, mu=mu, measure=measure)
            .transcribe(4, ipopt=TIGHT)
            .solve()
        )
        assert result.objective == pytest.approx(whole.objective, rel=1e-7)
        for name in whole:
            assert result[name] == pytest.approx(whole[name], abs=1e-5), name
        assert scheme != 2 or result.dae["algebraic"] < whole.dae["algebraic"]


@pytest.mark.parametrize("seed", range(12))
def test_printed_ir_parses_back_to_the_same_model(saved, seed):
    model = load_model(saved(random_problem(seed)))
    again = load_text(model_text(model))
    assert [(e.lhs, e.rhs) for e in again.equations] == [(e.lhs, e.rhs) for e in model.equations]
    assert again.optimization.integrand is model.optimization.integrand
    for name, v in model.variables.items():
        w = again.variables[name]
        assert (w.kind, w.binding, w.start, w.fixed, w.min) == (
            v.kind,
            v.binding,
            v.start,
            v.fixed,
            v.min,
        )
