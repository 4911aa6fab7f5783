import random
from dataclasses import replace

import pytest

from modelc.grammar.load import load_text
from modelc.ir import build
from modelc.ir.build import symbol
from modelc.ir.model import Definition, Equation, Model, Optimization, Variable
from modelc.ir.model_text import model_text
from modelc.ir.operators import RELATIONS

X, Y = symbol("x"), symbol("a.y[1]")
EVERYTHING = r"""
package P
  type E = enumeration(a, 'b c', z);
  function g input Real x; output Real y[2]; external "C"; end g;
  optimization O(objective = (x + u)(t/2), objectiveIntegrand = u^2,
      finalTime(free = true, min = t, initialGuess = 2))
    parameter Integer n = 2; constant Real c = -3; final parameter Real t(unit = "s") = 1 "a \"b\"";
    parameter Real q(fixed = false), r(free = true) = 2; parameter String s = "x";
    parameter E e = E.'b c';
    input Real u(min = -t, nominal = 2);
    Real x(start = 1, fixed = true, stateSelect = StateSelect.prefer), v[n], 'end', 'it\'s', held;
    Boolean b;
  initial equation
    q = der(x); assert(q > 0, "early");
  equation
    der(x) = if e == E.a then c else -u; v = g(x); b = x > 1 and not pre(b);
    (if b then 'end' else x) = delay(x, 1); 'it\'s' = 1/0;
    when {b, sample(0, 1)} then held = 1; reinit(x, 0); elsewhen initial() then held = 2; end when;
    assert(x < 9, "late", AssertionLevel.warning);
  constraint
    der(x)(finalTime) = 0; (if b then u else x) >= -1;
    annotation(experiment(StopTime = 3, Tolerance = 1e-8));
  end O;
end P;
"""


def without_reason(value):
    """The text names an external function, but not why it may not run."""
    return build.external(value.value.name, *value.args) if value.op == "external" else value


def summary(model):
    problem = model.optimization or Optimization()
    return (
        model.name,
        [replace(v, span=None) for v in model.variables.values()],
        [(e.lhs, without_reason(e.rhs)) for e in model.equations],
        [(e.lhs, e.rhs) for e in model.initial_equations],
        (problem.objective, problem.integrand),
        [(c.lhs, c.relation, c.rhs) for c in problem.constraints],
        [a._replace(span=None) for a in model.assertions],
        [a.construct for a in model.event_actions],
        model.experiment,
    )


def model_of(*sides):
    variables = {s.name: Variable(s.name, "unknown") for s in (X, Y)}
    return Model("M", variables, tuple(Equation(X, each) for each in sides))


def assert_reads_back(model):
    text = model_text(model)
    assert summary(load_text(text)) == summary(model)
    return text


def test_every_part_of_a_model_reads_back():
    assert "when {b, sample(0, 1)} then" in assert_reads_back(load_text(EVERYTHING))


@pytest.mark.parametrize("seed", range(20))
def test_random_expressions_read_back(seed):
    rng = random.Random(seed)
    numbers = [X, Y, symbol("x", 1), build.TIME, *map(build.const, (-2, 0.1, 3, 1e-30, 1e22))]
    tests = [build.relation("lt", X, Y)]
    for _ in range(60):
        a, b, p, q = *rng.choices(numbers, k=2), *rng.choices(tests, k=2)
        operation = rng.choice([build.add, build.sub, build.mul, build.div, build.power])
        others = [build.neg(a), build.call("atan2", a, b), build.if_(p, a, b)]
        numbers += [operation(a, b), rng.choice(others)]
        relation = build.relation(rng.choice(list(RELATIONS)), a, b)
        tests.append(rng.choice([relation, build.not_(p), build.and_(p, q), build.or_(p, q)]))
    assert_reads_back(model_of(*numbers))


def test_a_heavily_shared_expression_stays_small():
    value = X
    for _ in range(3000):
        test = build.relation("gt", value, Y)
        value = build.if_(test, build.call("sin", value), build.mul(value, value))
    assert len(assert_reads_back(model_of(value))) < 200 * 3000


def test_long_and_deep_expressions_read_back():
    long = build.total(build.mul(build.const(k), X) for k in range(2, 6000))
    deep = X
    for _ in range(3000):
        deep = build.call("sin", deep)
    assert_reads_back(model_of(long, deep))


def test_removed_symbols_come_back_as_variables_and_equations():
    z, rate, on = symbol("z"), symbol("z", 1), symbol("on")
    definitions = (
        Definition(symbol("w"), build.if_(on, rate, z), None, "elimination"),
        Definition(on, build.relation("gt", z, X), None, "discrete"),
        Definition(z, build.neg(X), None, "alias"),
        Definition(rate, build.neg(symbol("x", 1)), None, "alias"),
    )
    model = load_text(model_text(replace(model_of(Y), definitions=definitions)))
    assert model.variables["on"].type == "Boolean"
    assert [e.text for e in model.equations[1:]] == [
        "w = if on then der(z) else z",
        "on = z > x",
        "z = -x",
        "der(z) = -der(x)",
    ]
    assert model.equations[-1].lhs is symbol("der(z)")
