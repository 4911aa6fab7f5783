import random

import pytest

from modelc.grammar.load import load_text
from modelc.ir.build import TIME
from modelc.ir.evaluate import evaluate
from modelc.ir.expr import postorder


def function(body, local=""):
    return f"function f input Real x; output Real y; protected {local} algorithm {body} end f;"


def call_of(text):
    return load_text(text + "model M Real y = f(time); end M;").equations[0].rhs


def test_defaults_named_arguments_and_several_outputs(solution):
    found = solution("""
        function f
          input Real a, b = 2*a, c = 100; output Real s = a + b + c, p[2];
        algorithm
          p := {a*b, s};
        end f;
        function g = f(c = 0);
        model M
          Real u = f(1), v = f(c = 10, a = 1), w = g(1), p[2], each_[2] = f({1, 2}, 0);
        equation
          (, p) = f(2, 3);
        end M;""")
    names = ("u", "v", "w", "p[1]", "p[2]", "each_[2]")
    assert [found[name] for name in names] == pytest.approx([103, 13, 3, 6, 105, 102])


def test_records_and_open_sizes(solution):
    found = solution("""
        record R Real a = 1; Real b[2]; end R;
        function f
          input Real x[:]; output R r; output Real tail[:];
        protected
          Integer n = size(x, 1);
        algorithm
          r.b[1] := x[n]; r.b[2] := r.a + n; tail := x[2:end];
        end f;
        model M R r = f({4, 5, 6}); Real t[2]; equation (, t) = f({4, 5, 6}); end M;""")
    assert [found[k] for k in ("r.a", "r.b[1]", "r.b[2]", "t[1]")] == pytest.approx([1, 6, 4, 5])


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        ("y := 1; if x < 1 then return; end if; y := 2;", [1, 2, 2, 2]),
        (
            "y := 0; for k in 1:3 loop if k > x then break; end if; y := y + k; end for;",
            [0, 1, 3, 6],
        ),
        ("i := 1; while i < 4 and x > i loop i := i + 1; end while; y := v[i];", [5, 6, 7, 8]),
        ("v[integer(x) + 1] := 0; y := sum(v);", [21, 20, 19, 18]),
        ("y := 1; while y < 100 loop y := 3*y; end while;", [243] * 4),
    ],
)
def test_control_flow_that_depends_on_the_argument(body, expected):
    value = call_of(function(body, "Integer i; Real v[4] = 5:8;"))
    assert [evaluate(value, {TIME: x}) for x in (0.5, 1.5, 2.5, 3.5)] == expected


def random_block(rng, depth, in_loop):
    """The same statements in Modelica and in Python."""
    modelica, python = [], []

    def nested(head, python_head, loop):
        inner, lines = random_block(rng, depth - 1, loop)
        modelica.append(f"{head} {inner}")
        python.extend([python_head, *(f"  {line}" for line in lines)])

    for _ in range(rng.randint(1, 3)):
        choice = rng.random()
        test = f"{rng.choice('xyz')} > {rng.randint(-2, 4)}"
        if depth and choice < 0.35:
            nested(f"if {test} then", f"if {test}:", in_loop)
            if rng.random() < 0.4:
                nested("elseif x < z then", "elif x < z:", in_loop)
            if rng.random() < 0.4:
                nested("else", "else:", in_loop)
            modelica.append("end if;")
        elif depth and choice < 0.5:
            nested(f"for k{depth} in 1:2 loop z := z + k{depth};", f"for k{depth} in 1, 2:", True)
            at = max(k for k, line in enumerate(python) if line.startswith("for"))
            python.insert(at + 1, f"  z = z + k{depth}")
            modelica.append("end for;")
        elif depth < 3 and choice > 0.8:
            word = rng.choice(["break", "return"]) if in_loop else "return"
            modelica.append(f"{word};")
            python.append("break" if word == "break" else "return y")
        else:
            target, value = rng.choice("yyz"), f"{rng.choice('xyz')} - 2*{rng.choice('xyz')} + 1"
            modelica.append(f"{target} := {value};")
            python.append(f"{target} = {value}")
    return " ".join(modelica), python


@pytest.mark.parametrize("seed", range(150))
def test_inlining_agrees_with_running_the_program(seed):
    body, lines = random_block(random.Random(seed), 3, False)
    names = {}
    exec("\n  ".join(["def f(x):", "y, z = 0, 1", *lines, "return y"]), names)
    value = call_of(function(f"y := 0; {body}", "Real z = 1;"))
    for x in range(-3, 6):
        assert evaluate(value, {TIME: float(x)}) == names["f"](x)


def test_recursion_that_parameters_end():
    model = load_text("""
        function f input Integer n; output Real y = if n == 0 then 1 else n*f(n - 1); end f;
        model M parameter Integer n = 5; Real y = f(n); end M;""")
    assert (model.equations[0].text, model.variables["n"].structural) == ("y = 120", True)


def test_repeated_calls_are_inlined_once():
    levels = "".join(
        f"function f{k} input Real x; output Real y = sin(f{k + 1}(x))*f{k + 1}(x); end f{k};"
        for k in range(60)
    )
    last = "function f60 input Real x; output Real y = x; end f60; function f = f0;"
    assert len(postorder([call_of(levels + last)])) == 121


def test_what_cannot_be_inlined_is_opaque():
    endless = call_of(function("y := x; while y > 1 loop y := y/2; end while;"))
    model = load_text("""
        function g input Real x[2]; output Real a[2], b; external "C"; end g;
        model M Real a[2], b; equation (a, b) = g({time, 1}); end M;""")
    assert repr(endless) == "f(time)"
    assert [repr(e.rhs) for e in model.equations] == [
        "g[1](time, 1)",
        "g[2](time, 1)",
        "g.b(time, 1)",
    ]


def test_an_assertion_in_a_function_holds_only_where_it_is_called():
    text = function('assert(x > 2, "x = " + String(x)); y := x;')
    model = load_text(text + "model M Real y = if time > 1 then f(time) else 0; end M;")
    [assertion] = model.assertions
    assert assertion.message == "x = time"
    assert [evaluate(assertion.condition, {TIME: t}) for t in (0.0, 1.5, 3.0)] == [1, 0, 1]


@pytest.mark.parametrize(
    ("body", "call", "words"),
    [
        ("y := x;", "f()", "needs the argument x"),
        ("y := x;", "f(1, 2)", "not 2"),
        ("y := x;", "f(1, x = 1)", "twice"),
        ("y := x;", "f(true)", "expected a number"),
        ("", "f(1)", "never given a value"),
        ("y := der(x);", "f(time)", "der cannot"),
        ("y := time;", "f(1)", "unknown name time"),
        ("x := 2; y := x;", "f(1)", "input"),
        ("break;", "f(1)", "not allowed here"),
    ],
)
def test_faulty_functions_and_calls(refusal, body, call, words):
    assert words in refusal(function(body) + f"model M Real y = {call}; end M;").message
