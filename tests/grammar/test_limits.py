import gc
import random
import re
import sys

import pytest

from modelc.grammar.load import load_text
from modelc.ir.build import TIME
from modelc.ir.diagnostics import InputError
from modelc.ir.evaluate import evaluate

FUNCTION = "function f input Real x; output Real y; algorithm {} end f; Real z = f({});"
DOUBLING = "".join(f"model A{k} A{k + 1} a, b; end A{k};" for k in range(60))
DIAMONDS = "".join(f"model A{k} extends A{k + 1}; extends A{k + 1}; end A{k};" for k in range(60))
RUNAWAYS = {
    "brackets": ("Real x = " + "(" * 5000 + "1" + ")" * 5000 + ";", "limit"),
    "ifs": ("Real x = " + "if time > 1 then " * 9000 + "1" + " else 2" * 9000 + ";", "limit"),
    "array": ("Real x[100000, 100000];", "limit"),
    "empty array": ("Real x = sum(zeros(0, 1e300));", "limit"),
    "range": ("Real x = sum(1:1e12);", "limit"),
    "identity": ("Real x = sum(identity(1e6));", "limit"),
    "product": ("Real x = sum(ones(900, 900)*ones(900, 900));", "limit"),
    "loops": ("equation for i in 1:9999, j in 1:9999 loop end for;", "limit"),
    "components": ("model A Real x[9999]; end A; A a[9999];", "limit"),
    "doubling": (DOUBLING + "model A60 Real x; end A60; A0 a;", "limit"),
    "branching": (
        "parameter Integer n = 0; M a(n = n + 1) if n < 60, b(n = n + 1) if n < 60;",
        "limit",
    ),
    "diamonds": (DIAMONDS + "model A60 end A60; extends M.A0;", "limit"),
    "while": (FUNCTION.format("while true loop end while;", 1), "limit"),
    "function": (FUNCTION.format("y := f(x - 1) + f(x - 2);", "time"), "recursive-function"),
    "component": ("M m;", "recursive-class"),
    "base": ("extends M;", "recursive-class"),
    "type": ("type A = B; type B = A; A a;", "recursive-class"),
    "record": (
        "record R R r; end R; function f output R r; end f; Real x = f();",
        "recursive-class",
    ),
    "parameters": ("parameter Real a = b, b = a;", "cyclic-parameter"),
    "constants": ("constant Real a = b, b = a;", "cyclic-parameter"),
    "size": ("Real x[size(x, 1)];", "cyclic-parameter"),
    "attribute": ("parameter Boolean b(fixed = b) = true;", "variability"),
}


@pytest.mark.parametrize("name", RUNAWAYS)
def test_runaways_are_refused(refusal, name):
    body, code = RUNAWAYS[name]
    before = sys.getrecursionlimit(), gc.isenabled()
    assert refusal(f"model M {body} end M;", "M").code == code
    assert (sys.getrecursionlimit(), gc.isenabled()) == before


N = 5000
LONG = {
    "sum": "Real y = " + " + ".join(["time"] * N) + ";",
    "else if": "Real y = " + "".join(f"if time < {-k} then 0 else " for k in range(N)) + f"{N};",
    "elseif": "Real y; equation if time < 0 then y = 0;"
    + "".join(f"elseif time < {-k} then y = {k};" for k in range(N))
    + f"else y = {N}; end if;",
    "parameters": "".join(f"parameter Integer p{k} = p{k + 1} + 1;" for k in range(N))
    + f"parameter Integer p{N} = 0; Real y = size(1:p0, 1);",
    "constants": "".join(f"constant Integer p{k} = p{k + 1} + 1;" for k in range(N))
    + f"constant Integer p{N} = 0; Real y = p0;",
}


@pytest.mark.parametrize("name", LONG)
def test_long_chains_do_not_recurse(name):
    [equation] = load_text(f"model M {LONG[name]} end M;").equations
    assert evaluate(equation.rhs, {TIME: 1.0}) == N


@pytest.mark.parametrize("body", ["equation {i for i in 1:2};", "Real x = delay(time, {1, 2, 3});"])
def test_what_fuzzing_found(refusal, body):
    assert refusal(f"model M {body} end M;").code in ("syntax", "shape")


SEED = """
package P
  type E = enumeration(a, b); type V = Real[2](each min = 0); constant Real c[2] = {1, 2};
  connector C Real v; flow Real i; end C;
  record R Real a = 1; Real b[2] = {2, 3}; end R;
  function f
    input Real x[:]; input R r = R(); output Real y; output Integer n = size(x, 1);
  algorithm
    y := r.b[end];
    for i in 1:n loop if x[i] > 1 then y := y + x[i]; break; end if; end for;
    while n > 0 loop n := n - 1; end while;
    assert(y > 0, "y = " + String(y), AssertionLevel.warning);
  end f;
  model A C p; parameter Real k(fixed = true) = 1; equation p.v = k*p.i; end A;
  optimization M(objective = x[1](finalTime), finalTime(free = true, min = 1))
    import Modelica.Math.*;
    extends A(k = 2);
    parameter Integer n = 2; parameter E e = E.b; parameter R r = R(a = 2);
    A a[n](k = c) if n > 1; V x(start = {1, 2}); input Real u; Boolean b; Real z, w; Integer m;
  equation
    der(x) = [1, 2; 3, 4]*x + {u*i for i in 1:n} .* cat(1, zeros(1), {max(x)});
    for i in 1:n loop connect(a[i].p, p); end for;
    if e == E.a and not b then (z, m) = f(x, r); else z = sin(time)^2; m = Integer(e); end if;
    when b then w = pre(w) + c[m]; end when;
  algorithm
    b := x[1] > 0;
  constraint
    z <= 1;
  end M;
end P;
"""
TOKENS = re.findall(r'"[^"]*"|\w+|[<>=:]=|\.\*|\S', SEED)
WORDS = [each for each in TOKENS if each[0].isalnum() or each[0] == '"']
EXTRAS = ["{}", "true", "0", "(-1)", "1e300", "(1/0)", "time", "P", "(x, z)", "zeros(0)", "r", "E"]


def mutant(seed):
    rng = random.Random(seed)
    tokens = list(TOKENS)
    for _ in range(rng.randint(1, 2)):
        k = rng.randrange(len(tokens))
        if rng.random() < 0.15:
            tokens[k : k + rng.randint(0, 2)] = rng.sample(TOKENS, rng.randint(0, 1))
        else:
            places = [k for k, each in enumerate(tokens) if len(each) == 1 and each.isalnum()]
            tokens[rng.choice(places)] = rng.choice(rng.choice([WORDS, EXTRAS]))
    return " ".join(tokens)


def test_mutants_load_or_are_refused_with_a_place():
    assert load_text(SEED).name == "P.M"
    codes = set()
    for seed in range(200):
        try:
            load_text(mutant(seed))
        except InputError as failure:
            codes.add(failure.diagnostics[0].code)
            assert failure.diagnostics[0].span or "which-model" in str(failure)
    assert {"syntax", "type", "shape", "unknown-name"} <= codes
