import pytest

from modelc.grammar.load import load_model, load_text

EXPORT = r"""//! base 0.1.0
package 'P'
  record 'R' Real 'a'; Real 'b'[2]; end 'R';
  function 'Lib.f'
    input 'R' 'r'; output Real 'y'[2];
    Real 'twice' = 2.0 * 'r'.'a';
  algorithm
    'y' := 'twice' * 'r'.'b';
  end 'Lib.f';
  type 'Lib.E' = enumeration('a', 'b');
  model 'P'
    parameter Real 'k' = 3.0;
    parameter Real 'n[1]' = 3.0; parameter Real 'n[2]' = 4.0;
    parameter Real 'r.a' = 1.0; parameter Real 'r.b[1]' = 2.0; parameter Real 'r.b[2]' = 5.0;
    Real 'c[1].v'(min = -1e60); Real 'c[2].v'; Real 'body.x'; Real 'y'; Real 'z';
    parameter equation guess('z') = 2;
  equation
    'c.v' = 'Modelica.Math.Vectors.normalize'('n');
    'body.x' = ('Lib.f'('r'))[2] + 'y' * -0.0;
    'y' = if 'Lib.E'.'a' == 'Lib.E'.'a' then sum('c[\'i\'].v' for 'i' in 1:2) else 'gone';
    'z' = 'Modelica.Math.atan2'(0.0, 'Modelica.Math.atan2'(1.0, 1.0));
  end 'P';
end 'P';
"""


def test_undeclared_arrays_records_and_functions(solution):
    model = load_text(EXPORT)
    found = solution(model)
    assert [found[k] for k in ("c[2].v", "body.x", "y", "z")] == pytest.approx([0.8, 10, 1.4, 0])
    assert "y" not in [s.name for s in model.equations[2].rhs.symbols]
    assert (model.variables["c[1].v"].min, model.variables["z"].start.number) == (None, 2)


@pytest.mark.parametrize("name", ["'body.x'", "body.x"])
def test_an_optimization_class_extends_an_export(tmp_path, name):
    (tmp_path / "p.bmo").write_text(EXPORT)
    (tmp_path / "o.mop").write_text(
        f"optimization O(objectiveIntegrand = {name}) extends 'P'.'P'({name}(max = 7)); end O;"
    )
    model = load_model([tmp_path / "p.bmo", tmp_path / "o.mop"])
    assert model.variables["body.x"].max.number == 7
    assert model.optimization.integrand is model.variables["body.x"].symbol


def test_setting_the_parameters_of_an_export(solution):
    model = load_text(EXPORT, "'P'.'P'", {"'k'": 4, "n": "{0, 2}"})
    assert solution(model)["y"] == pytest.approx(1)
    assert [(d.code, d.message.split()[1]) for d in model.diagnostics] == [("idle-override", "k")]


def test_a_function_that_was_left_out_takes_the_shape_of_its_use():
    model = load_text("""//! base 0.1.0
        model 'M' Real 'v[1]'; Real 'v[2]'; Real 'a'; Real 'b'; Real 'c';
        equation 'v' = 'Lib.g'(time); ('a', 'b') = 'Lib.h'('v'); 'c' = ('Lib.g'(time))[2]; end 'M';
        """)
    assert [repr(e.rhs) for e in model.equations] == [
        "Lib.g[1](time)",
        "Lib.g[2](time)",
        "Lib.h(v[1], v[2])",
        "Lib.h#2(v[1], v[2])",
        "Lib.g[2](time)",
    ]


def test_instantiate_model_text(solution):
    model = load_text("""
        function Lib.R "Record constructor" input Real u; output R res; end Lib.R;
        function Lib.twice input Lib.R r; output Real y; algorithm y := 2.0 * r.u; end Lib.twice;
        class Lib.Examples.A
          parameter enumeration(off, on) s.mode = Lib.Types.Mode.on;
          Real a[1].T[1,2];
          protected Real x[1];
          protected final parameter Real x[2] = 3.0;
        equation
          a[1].T[1,2] = if s.mode == Lib.Types.Mode.on then Lib.twice(Lib.R(x[2])) else 0.0;
          x[1] = a[1].T[1,2] + 1.0;
        end Lib.Examples.A;""")
    assert list(model.variables) == ["s.mode", "a[1].T[1,2]", "x[1]", "x[2]"]
    assert solution(model)["x[1]"] == pytest.approx(7)
