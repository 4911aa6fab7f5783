import pytest

from modelc import InputError
from modelc.grammar.load import load_text
from modelc.ir.build import ZERO, const, symbol

CIRCUIT = """
connector Pin Real v; flow Real i; end Pin;
partial model Two Pin p, n; Real v = p.v - n.v; equation p.i + n.i = 0; end Two;
model Resistor extends Two; parameter Real R = 1; equation v = R*p.i; end Resistor;
model Source extends Two; equation v = 12; end Source;
model Ground Pin p; equation p.v = 0; end Ground;
model Series
  parameter Integer count = 3; parameter Boolean bypass = false;
  Pin p, n; Resistor r[count](R = 1:count), extra(R = 6) if bypass;
equation
  connect(p, r[1].p); connect(r[1:end - 1].n, r[2:end].p); connect(r[end].n, n);
  connect(extra.p, p); connect(extra.n, n);
end Series;
model M
  Source source; Series load; Ground ground; Resistor dangling;
equation
  connect(source.p, load.p); connect(load.n, source.n); connect(source.n, ground.p);
  connect(ground.p, load.n); connect(dangling.p, source.p);
end M;
"""


@pytest.mark.parametrize(("bypass", "current"), [(False, 2), (True, 4)])
def test_connections_obey_kirchhoffs_laws(solution, bypass, current):
    found = solution(load_text(CIRCUIT, None, {"load.bypass": bypass}))
    names = ("load.p.i", "source.p.i", "load.r[3].v", "dangling.n.v", "ground.p.i")
    assert [found[k] for k in names] == pytest.approx([current, -current, 6, 12, 0], abs=1e-9)


def test_rows_of_an_if_equation_are_paired_by_variable():
    model = load_text("""model M Real a, b; equation
        if time < 1 then a = 1; b = a + 1;
        else b = 3;
          a = 2*b; end if; end M;""")
    assert [e.text for e in model.equations] == [
        "a = if time < 1 then 1 else 2*b",
        "b = if time < 1 then a + 1 else 3",
    ]
    assert [branch.equation.span.line for branch in model.equations[0].branches] == [2, 4]


def test_nested_branches_carry_their_full_guards():
    [row] = load_text("""model M input Boolean p, q; Real a; equation
        if p then if q then a = 1; else 2*a = 3; end if; elseif q then a = 4; else a = 5; end if;
        end M;""").equations
    assert row.lhs is ZERO
    assert [(repr(guard), each.text) for guard, each in row.branches] == [
        ("p and q", "a = 1"),
        ("p and not q", "2*a = 3"),
        ("not p and q", "a = 4"),
        ("not p and not q", "a = 5"),
    ]


def test_only_unbalanced_branches_make_their_parameters_structural():
    model = load_text("""
        model M
          parameter Boolean one = true, two = true; Real a, b, c;
        equation
          if two then c = 1; else 2*c = 1; end if;
          if one then a = 1; else a = 2; end if;
          if two then b = 1; end if;
        end M;""")
    assert [e.text for e in model.equations] == ["c = 1", "a = if one then 1 else 2", "b = 1"]
    assert [bool(e.branches) for e in model.equations] == [False, True, False]


def test_events_reach_the_model():
    model = load_text("""
        model M
          Real x, held; Boolean high;
        equation
          der(x) = 1; (x > 1) = high;
          when high then held = pre(x); reinit(x, 0); elsewhen initial() then held = 0; end when;
        end M;""")
    assert [e.text for e in model.equations[1:]] == [
        "high = x > 1",
        "held = when(high, pre(x), initial(), 0)",
    ]
    assert model.variables["held"].discrete
    assert [action.construct for action in model.event_actions] == ["reinit"]


def test_algorithms_become_equations(solution):
    model = load_text("""
        model M
          parameter Real p(fixed = false); Real a(start = 7), v[2], b;
        initial algorithm
          p := 1; p := p + 1;
        algorithm
          b := a;
          for i in 1:2 loop v[i] := i*time; end for;
          if time > 1 then a := sum(v); end if;
        end M;""")
    assert [e.text for e in model.initial_equations] == ["p = 2"]
    assert [solution(model, t)["a"] for t in (0.5, 2)] == pytest.approx([7, 6])
    assert solution(model, 2)["b"] == pytest.approx(7)


def test_assertions():
    model = load_text("""
        model M
          parameter Real p = 1;
        initial equation
          assert(p > 0, "positive");
        equation
          assert(1 < 2, "dropped");
          if time > 1 then assert(false, "late", AssertionLevel.warning); end if;
        end M;""")
    assert [(repr(a.condition), a.fatal, a.initial) for a in model.assertions] == [
        ("p > 0", True, True),
        ("not time > 1", False, False),
    ]


OPTIMICA = """
optimization Base(objective = x(finalTime), objectiveIntegrand = u^2, finalTime = 5)
  input Real u(free = true); Real x, v[2] = {x, 2*x};
equation
  der(x) = u;
constraint
  for i in 1:2 loop v[i](i/2) >= i; end for;
  v <= 9;
end Base;
optimization Derived(objectiveIntegrand = 1, finalTime(free = true, min = 1, initialGuess = 2))
  extends Base(startTime = -1);
constraint
  der(x)(startTime) = 0;
end Derived;
"""


def test_class_attributes_and_constraints_are_inherited():
    model = load_text(OPTIMICA, "Derived")
    problem, end = model.optimization, model.variables["finalTime"]
    assert (repr(problem.objective), problem.integrand) == ("x(finalTime)", const(1))
    assert [c.text for c in problem.constraints] == [
        "v[1](0.5) >= 1",
        "v[2](1) >= 2",
        "v[1] <= 9",
        "v[2] <= 9",
        "der(x)(startTime) = 0",
    ]
    assert (end.free, end.min, end.initial_guess) == (True, const(1), const(2))
    assert model.variables["startTime"].binding is const(-1)
    assert not model.variables["u"].free


def test_the_horizon_defaults_to_the_unit_interval():
    model = load_text("optimization O(objective = finalTime) end O;")
    assert [(v.kind, v.binding.number) for v in model.variables.values()] == [
        ("parameter", 0),
        ("parameter", 1),
    ]
    assert model.optimization.objective is symbol("finalTime")


@pytest.mark.parametrize(
    ("text", "code"),
    [
        ("model M Real a; equation if time > 1 then a = 1; end if; end M;", "unbalanced-branches"),
        ('model M equation assert(1 > 2, "no"); end M;', "assertion"),
        ("model M Real a; equation a <= 1; end M;", "syntax"),
        ("model M Real a, b; equation connect(a, b); end M;", "type"),
        ("model M Real a; equation when time > 1 then 2*a = 1; end when; end M;", "type"),
        ("model M parameter Real p = 1; algorithm p := 2; end M;", "type"),
        ("optimization M(static = true, objectiveIntegrand = 1) end M;", "type"),
        ("optimization M(objektive = 1) end M;", "unknown-name"),
        ("optimization M Real x; constraint x < 1; end M;", "syntax"),
        ("optimization M Real x; equation x(1) = 1; end M;", "timed-value"),
        ("optimization M Real x; constraint x(x) = 1; end M;", "timed-value"),
        (
            "connector A Real v; end A; connector B flow Real v; end B;"
            "model M A a; B b; equation connect(a, b); end M;",
            "type",
        ),
    ],
)
def test_faulty_sections(refusal, text, code):
    assert refusal(text).code == code


@pytest.mark.parametrize(
    ("body", "complaint"),
    [
        ("connector C Real v; end C; C a, b; initial equation connect(a, b);", "initial equation"),
        ("Boolean b[2] = false:7:true;", "can have a step"),
    ],
)
def test_what_modelica_forbids_is_not_given_a_meaning(body, complaint):
    with pytest.raises(InputError, match=complaint):
        load_text(f"model M {body} end M;")
