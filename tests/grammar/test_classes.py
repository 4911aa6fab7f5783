import math

import pytest

from modelc.grammar.load import load_text
from modelc.ir.build import const, symbol
from modelc.ir.diagnostics import InputError
from modelc.ir.model import StateSelect


def test_outer_modifiers_win_and_are_read_where_they_are_written(solution):
    found = solution("""
        model A parameter Real k = 1, j = 2*k, m = 5; end A;
        model B parameter Real k = 10; extends C(a(k = k, m = 6)); end B;
        partial model C A a(m = 7); end C;
        model M parameter Real k = 100; B b(a.m = k), c(k = 3); end M;""")
    assert [found[name] for name in ("b.a.j", "b.a.m", "c.a.j", "c.a.m")] == [20, 100, 6, 6]


def test_a_constraining_type_supplies_modifiers(solution):
    found = solution("""
        model A parameter Real j = 1, k = 1; end A;
        model M replaceable A a(j = 2) constrainedby A(j = 3, k = 4); end M;""")
    assert (found["a.j"], found["a.k"]) == (2, 4)


def test_base_classes_keep_their_own_packages(solution):
    base = "partial model {0} package P constant Real c = {1}; end P; Real x{0} = P.c; end {0};"
    found = solution(
        base.format("A", 1) + base.format("B", 2) + "model M extends A; extends B; end M;"
    )
    assert (found["xA"], found["xB"]) == pytest.approx((1, 2))


def test_attributes_come_through_types():
    model = load_text("""
        type T = Real(min = 0, start = 1, unit = "K");
        type U = T(start = 2, max = Modelica.Constants.inf);
        type V extends U(nominal = 4); end V;
        type W = V[2](start = {5, 6});
        model M V x(min = -1, stateSelect = StateSelect.prefer); W w[3]; end M;""")
    x = model.variables["x"]
    assert (x.min, x.start, x.nominal, x.max) == (const(-1), const(2), const(4), None)
    assert (x.unit, x.state_select) == ("K", StateSelect.prefer)
    assert model.variables["w[3,2]"].start is const(6)


def test_lookup_through_imports_and_enclosing_packages(solution):
    found = solution("""
        package P
          constant Real c = 2, d = c + 1;
          package Q constant Real e = 10*d; end Q;
          package R = Q(e = 7);
          model M
            import P.Q.*; import Short = P.R; import Modelica.Constants.pi; import Missing.*;
            import Unused.Name;
            Real x = c + e + Short.e + .P.d, y = pi;
          end M;
        end P;""")
    assert (found["x"], found["y"]) == pytest.approx((42, math.pi))


def test_a_base_class_reached_twice_counts_once(solution):
    text = """partial model A Real x; equation x = 1; end A;
        partial model B extends A; end B; model M extends A; extends B; end M;"""
    assert solution(text)["x"] == pytest.approx(1)


def test_arrays_of_components_split_their_modifiers(solution):
    found = solution("""
        model A parameter Real k, v[2]; Real y = k*v[2]; end A;
        model M A a[3](k = {1, 2, 3}, each v = {5, 10}); Real s = sum(a.y), t = a[end].v[1]; end M;
        """)
    assert (found["s"], found["t"]) == pytest.approx((60, 5))


def test_a_subscript_belongs_to_the_name_before_it(solution):
    found = solution("""
        model A parameter Real v[2]; end A;
        model M A a[2](v = [1, 2; 3, 4]); Real column[2] = a.v[2], row[2] = a[2].v; end M;""")
    assert [found[k] for k in ("column[1]", "column[2]", "row[1]")] == pytest.approx([2, 4, 3])


def test_records(solution):
    found = solution("""
        record R Real a = 1, b = 2*a; end R;
        model A parameter R r(a = 3); end A;
        record S Real u, v[2]; end S;
        model M
          parameter R p = R(a = 4), q(b = 9);
          A whole(r = p), own;
          S s, t = s;
        equation
          s = S(p.b, {q.a, q.b});
        end M;""")
    names = ("whole.r.a", "own.r.b", "t.u", "t.v[2]")
    assert [found[name] for name in names] == pytest.approx([4, 6, 8, 9])


def test_enumerations(solution):
    found = solution(
        """
        model M
          type E = enumeration(a, b, c);
          parameter E e = E.b;
          parameter Real w[E] = {10, 20, 30};
          Real x = w[E.c] + Integer(e) + sum(Integer(k) for k in E.b:E.c);
          Real y = if e < E.c then Integer(E(3)) else 0;
        end M;"""
    )
    assert (found["x"], found["y"]) == pytest.approx((37, 3))


def test_parameters_stay_symbolic_unless_structural():
    model = load_text("""
        model M
          parameter Real k = 1, k2 = 2*k, e = 3 annotation(Evaluate = true);
          parameter Integer base = 1, n = base + 1;
          Real early(start = n) = n*k + e;
          Real x(start = k2);
        equation
          der(x) = sum(1:n);
        end M;""")
    structural = [v.name for v in model.variables.values() if v.structural]
    assert structural == ["e", "base", "n"]
    assert model.variables["x"].start is symbol("k2")
    assert model.variables["early"].start is const(2)
    assert [e.text for e in model.equations] == ["early = 2*k + 3", "der(x) = 3"]


def test_a_constant_array_may_use_its_own_elements(solution):
    text = """package P constant Real c[3] = {1, 2*c[1], size(c, 1)}; end P;
        model M Real x = P.c[2] + P.c[3]; end M;"""
    assert solution(text)["x"] == pytest.approx(5)


def test_parameters_without_a_fixed_value():
    model = load_text("""
        model M
          parameter Real a(fixed = false) = 2, b(free = true) = 3, c = a + b, d(start = 4);
        end M;""")
    a, b, c, d = model.variables.values()
    assert (a.binding, b.binding, d.binding) == (None, const(3), const(4))
    assert (a.solved_for, b.solved_for, c.solved_for) == (True, True, False)
    assert [e.text for e in model.initial_equations] == ["a = 2"]
    assert [each.code for each in model.diagnostics] == ["no-value"]


def test_which_inputs_are_inputs():
    model = load_text("""
        model A input Real u; end A;
        connector C input Real signal; Real other; end C;
        model M
          input Real u, set = 1; Modelica.Blocks.Interfaces.RealInput v[2]; A a(u = u); C c;
        end M;""")
    assert [v.name for v in model.of_kind("input")] == ["u", "v[1]", "v[2]", "c.signal"]


def test_an_input_bound_to_a_variable():
    plant = "model Plant input Real u; Real x; equation der(x) = u; end Plant;"
    passed_on = load_text(plant + "optimization M Plant p; input Real u = p.u; end M;")
    fed_back = load_text(plant + "model M extends Plant(u = -x); end M;")
    assert (passed_on.variables["u"].kind, len(passed_on.equations)) == ("input", 2)
    assert (fed_back.variables["u"].kind, len(fed_back.equations)) == ("unknown", 2)


def test_only_what_is_instantiated_is_checked():
    text = """package P extends Modelica.Icons.Package;
        model Broken Real x, x; outer Nothing n; end Broken;
        model Good Real x = 1; Broken b if false; annotation(experiment(StopTime = 2*3)); end Good;
        end P;"""
    assert load_text(text, "Good").experiment.stop == 6


def test_the_library_under_both_versions_names():
    old = load_text("model M Modelica.SIunits.Temperature T = Modelica.Constants.R; end M;")
    new = load_text("model M Modelica.Units.SI.Temperature T = Modelica.Constants.R; end M;")
    assert old.variables["T"].start is new.variables["T"].start is const(288.15)
    assert old.equations[0].rhs.number == 8.3144598
    assert new.equations[0].rhs.number == pytest.approx(8.31446261815324, rel=1e-14)


@pytest.mark.parametrize(
    ("body", "code", "words"),
    [
        ("Real speed; Real x = sped;", "unknown-name", "did you mean speed?"),
        ("Reel x;", "unknown-name", "did you mean Real?"),
        ("Real x(strat = 1);", "unknown-name", "did you mean start?"),
        ("Real x = sqr(2);", "unknown-name", "did you mean sqrt?"),
        ("model A Real gain; end A; A a(gian = 1);", "unknown-name", "did you mean gain?"),
        ("model A Real x; end A; extends A(y = 1); Real y;", "unknown-name", "no component y"),
        ("Modelica.Blocks.Sources.Sine s;", "missing-library", "Modelica.Blocks.Sources.Sine"),
        ("Real x; Integer x;", "duplicate-name", "twice"),
        ("Real x(start = 1, start = 2);", "duplicate-name", "twice"),
        ("model A Real x; end A; extends A; Integer x;", "duplicate-name", "differently"),
        ("model A Real b; end A; A a; Real 'a.b';", "duplicate-name", "flat name"),
        ("model A final parameter Real k = 1; end A; A a(k = 2);", "final", "k is final"),
        (
            "model A Real x; end A; extends A; extends A(x = 1);",
            "duplicate-name",
            "inherited twice",
        ),
        ("partial model A end A; A a;", "type", "partial"),
        ("Real x; parameter Real p = x;", "variability", "uses x"),
        ("Real x; Real y(start = x);", "variability", "uses x"),
        ("Integer n = 2; Real x[n];", "variability", "compile time"),
        ("parameter Integer n(fixed = false); Real x[n];", "variability", "compile time"),
        ("parameter Integer n = 2.5;", "type", "Integer"),
        ("constant Real c;", "no-value", "no value"),
        ("Real a if false; Real b = a;", "absent-component", "condition is false"),
        ("Clock c = Clock(1);", "unsupported", "Clock"),
        ("Real x = previous(x);", "unsupported", "clock"),
        ("Real x; equation Connections.root(x);", "type", "equalityConstraint"),
    ],
)
def test_faults_are_named_and_placed(refusal, body, code, words):
    found = refusal(f"model M\n{body}\nend M;", "M")
    assert (found.code, found.span.line) == (code, 2)
    assert words in found.message


def test_a_long_file_with_graphics_is_parsed_only_where_it_is_used():
    text = """package P
        model Broken Real x = ; end Broken;
        model Good Real x = 1; annotation(Icon(), Documentation(info = "%s")); end Good;
        end P;"""
    assert list(load_text(text % (60_000 * "a"), "P.Good").variables) == ["x"]
    for filler, model in ((60_000 * "a", "P.Broken"), ("short", "P.Good")):
        with pytest.raises(InputError, match="expected an expression"):
            load_text(text % filler, model)
