"""`redeclare`, `inner` and `outer`, and names that have no single meaning."""

import pytest

from modelc.grammar.load import load_text

PARTS = """
model A parameter Real p = 1, q = 1; Real y = p + q; end A;
model B parameter Real p = 2, q = 2; Real y = p*q; end B;
partial package Medium
  constant Real k = 1;
  replaceable record State Real T; end State;
  replaceable partial function h input State s; output Real y; end h;
  replaceable model Properties State s; Real u = h(s); equation s.T = 3; end Properties;
end Medium;
package Air
  extends Medium(k = 2);
  redeclare record extends State Real X; end State;
  redeclare replaceable function extends h algorithm y := k*s.T + s.X; end h;
  redeclare model extends Properties equation s.X = 10; end Properties;
end Air;
package Damp
  extends Air;
  redeclare function h input State s; output Real y = s.X/2; end h;
end Damp;
model Pipe replaceable package M = Medium; M.Properties m; end Pipe;
"""


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        # Without `constrainedby`, the original modifiers constrain, and so are kept.
        ("model H replaceable A a(p = 5); end H; H h(redeclare B a); Real y = h.a.y;", 10),
        (
            "model H replaceable A a(p = 5) constrainedby A(q = 7); end H;"
            "H h(redeclare B a); Real y = h.a.y;",
            14,
        ),
        ("model H replaceable A a(p = 5); end H; H h(redeclare B a(p = 3)); Real y = h.a.y;", 6),
        # A second redeclaration drops the first one's modifiers, but no plain ones.
        (
            "model H replaceable A a; end H; model G = H(a(q = 4));"
            "model F = G(redeclare replaceable A a(p = 9)); F h(redeclare B a); Real y = h.a.y;",
            8,
        ),
        (
            "model H replaceable A a; end H; model G = H(redeclare B a(p = 9));"
            "G h(a(p = 3)); Real y = h.a.y;",
            6,
        ),
        ("model H replaceable Real x = 1; end H; extends H; redeclare Real x = 2; Real y = x;", 2),
        (
            "model H replaceable parameter Real x[2]; end H;"
            "H h(redeclare Real x = {3, 4}); Real y = h.x[size(h.x, 1)];",
            4,
        ),
        (
            "model H replaceable model T = A(p = 5); T a, b(p = 1); end H;"
            "H h(redeclare model T = B(q = 3)); Real y = h.a.y + h.b.y;",
            18,
        ),
        ("model H model T = A; T a; end H; H h(T(q = 8)); Real y = h.a.y;", 9),
        ("replaceable model T = B constrainedby A(q = 8); T a; Real y = a.y;", 16),
        (
            "model H replaceable A a; end H; H h[2](redeclare each B a(p = 5), a(q = {1, 3}));"
            "Real y = h[2].a.y;",
            15,
        ),
        (
            "function f input Real x, k = 1; output Real y = k*x; end f;"
            "model H replaceable function g = f; Real z = g(2); end H; parameter Real c = 4;"
            "H h(redeclare function g = f(k = c)); Real y = h.z;",
            8,
        ),
        ("Pipe p(redeclare package M = Air); Real y = p.m.u;", 16),
        ("Pipe p(redeclare package M = Air(k = 5)), q(redeclare package M = Air);"
         "Real y = p.m.u - q.m.u;", 9),
        ("package M = Damp; Pipe p(redeclare package M = M); Real y = p.m.u;", 5),
        (
            "model H outer Real g; Real z = 2*g; end H; model G inner Real g = 5; H h; end G;"
            "inner Real g = 1; G near; H far; Real y = near.h.z + far.z;",
            12,
        ),
        (
            "model H outer Real g; end H; model G inner outer Real g = g + 1; H h; end G;"
            "inner Real g = 1; G s; Real y = 10*s.h.g + s.g;",
            21,
        ),
        (
            "partial function f output Real y; end f; function two output Real y = 2; end two;"
            "model H outer function g = f; Real z = g(); end H;"
            "inner function g = two; H h; Real y = h.z;",
            2,
        ),
        ("import Air.*; import Air.k; import Medium.*; Real y = k;", 2),
    ],
)  # fmt: skip
def test_the_value_follows_the_specification(solution, body, expected):
    model = load_text(f"{PARTS} model Test {body} end Test;", "Test")
    assert solution(model)["y"] == pytest.approx(expected)


def test_a_missing_inner_is_added_once_with_a_warning(solution):
    text = "model H outer A world; Real z = world.y; end H; model Test H a, b; end Test;"
    model = load_text(PARTS + text, "Test", {"world.p": 4})
    assert [solution(model)[name] for name in ("a.z", "b.z")] == pytest.approx([5, 5])
    assert [each.code for each in model.diagnostics] == ["missing-inner"]


def test_an_imported_literal(solution):
    text = """package P type E = enumeration(a, b); end P;
      model M import P.E.b; parameter P.E e = b; Real y = Integer(e); end M;"""
    assert solution(text)["y"] == pytest.approx(2)


@pytest.mark.parametrize(
    ("body", "code"),
    [
        ("import Air.*; import Medium.*; Real y = k;", "duplicate-name"),
        ("import Air.k; import Medium.k; Real y = k;", "duplicate-name"),
        ("extends Pipe; package M = Air; M.State s;", "duplicate-name"),
        ("model H final A a; end H; H h(redeclare B a);", "type"),
        (
            "model H replaceable A a; end H; model G = H(redeclare final B a); G g(a.p = 1);",
            "final",
        ),
        ("extends A; redeclare Real z;", "unknown-name"),
        ("A a(redeclare Real z);", "unknown-name"),
        ("Pipe p(redeclare A M);", "type"),
        ("Pipe p;", "type"),
        ("model H outer A w if false; Real z = w.y; end H; inner A w; H h;", "absent-component"),
        (
            "function g extends Air.h; algorithm y := 1; end g; Real y = g(Air.State(1, 2));",
            "duplicate-name",
        ),
        (
            "type E = enumeration(a, b); type F = enumeration(b, a); Real x[E], y = x[F.a];",
            "type",
        ),
        ("model H outer A w; end H; model G outer B w; end G; H h; G g;", "missing-inner"),
        ("model H outer A w; end H; H h; A w;", "missing-inner"),
        ("model H outer A w; end H; inner A w; H h(w(p = 3));", "type"),
        ("type E = enumeration(a, b); type F = enumeration(b, a); parameter E e = F.a;", "type"),
        ("type E = enumeration(a, b); type F = enumeration(b, a); Boolean c = E.a == F.b;", "type"),
    ],
)
def test_what_has_no_single_meaning_is_refused(refusal, body, code):
    found = refusal(f"{PARTS} model Test {body} end Test;", "Test")
    assert found.code == code
    assert found.span is not None


def test_a_wrong_name_after_end_is_a_warning():
    (found,) = load_text("model M Real x = 1; end N;").diagnostics
    assert (found.severity, found.code) == ("warning", "end-name")
