import math

import numpy as np
import pytest

from modelc.grammar.load import load_text

A = np.array([[1.0, 2, 3], [4, 5, 6]])
V = np.array([1.0, -2, 4])
W = np.array([3.0, 5, 7])
GIVEN = "parameter Real A[:, :] = [1, 2, 3; 4, 5, 6], v[3] = {1, -2, 4}, w[:] = 3:2:7;"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("A*v", A @ V),
        ("{1, 2}*A", [1, 2] @ A),
        ("A*transpose(A)", A @ A.T),
        ("(A*transpose(A))^2", A @ A.T @ A @ A.T),
        ("v*w", V @ W),
        ("v.*w - v./w + (2 .+ v).^2", V * W - V / W + (2 + V) ** 2),
        ("-2*v/4", -V / 2),
        ("A[:, end]", A[:, -1]),
        ("A[2]", A[1]),
        ("A[{2, 1}, 2:end]", A[::-1, 1:]),
        ("v[end:-1:1]", V[::-1]),
        ("v[size(A[:, end - 1], 1)]", -2),
        ("[v, w]", np.c_[V, W]),
        ("[v; w]", np.r_[V, W][:, None]),
        ("cat(1, v, {9}, zeros(0))", np.r_[V, 9]),
        ("cat(2, A, A)", np.c_[A, A]),
        ("cross(v, w)", np.cross(V, W)),
        ("skew(v)*w", np.cross(V, W)),
        ("outerProduct(v, w)", np.outer(V, W)),
        ("symmetric(outerProduct(v, w))[3]", [7, -14, 28]),
        ("diagonal(v) + identity(3) + ones(3, 3)", np.diag(V) + np.eye(3) + 1),
        ("fill(v, 2)", [V, V]),
        ("linspace(0, v[3], 5)", [0, 1, 2, 3, 4]),
        ("0:0.1:0.3", [0, 0.1, 0.2, 0.3]),
        ("{sum(A), product(v), min(v), max(A), max(1, v[3]), ndims(A)}", [21, -8, -2, 6, 4, 2]),
        ("{sum(i for i in 1:0), product(i for i in 1:4), max(k^2 for k in v)}", [0, 24, 16]),
        ("sum(A[i] for i in 1:2)", A.sum(0)),
        ("{10*i + j for i in 1:3, j in 1:2}", [[11, 21, 31], [12, 22, 32]]),
        ("sum({A[i] for i in 1:2})", 21),
        ("array(2*k for k in v)", 2 * V),
        ("size(A)", [2, 3]),
        ("vector([v]) + matrix(v)[:, 1]*scalar({{2}})", 3 * V),
        ("sin(A)", np.sin(A)),
        ("atan2(v, 2)", np.arctan2(V, 2)),
        ("{div(-w[3], 2), mod(-w[3], 2), rem(-w[3], 2), integer(-w[3]/2)}", [-3, 1, -1, -4]),
        ("semiLinear(v, 2, 3)", [2, -6, 8]),
        ("{noEvent(1), smooth(0, 2), homotopy(simplified = 0, actual = 3)}", [1, 2, 3]),
        ("Modelica.Math.asinh(v*1e8)", np.arcsinh(V * 1e8)),
        ("{Modelica.Math.acosh(w[1]), Modelica.Math.sin(1)}", [math.acosh(3), math.sin(1)]),
        ("Modelica.Math.atan3(1, 1, 7)", math.pi / 4 + 2 * math.pi),
        ("Modelica.Math.Vectors.normalize(v)", V / np.linalg.norm(V)),
        ("Modelica.Math.Vectors.norm(v, 3)", np.linalg.norm(V, 3)),
        ("Modelica.Math.Vectors.interpolate(w, v, {4, 6, 8})", [-0.5, 1, 7]),
        ("Modelica.Math.Polynomials.evaluate(v, 3)", np.polyval(V, 3)),
        ("Modelica.SIunits.Conversions.from_degC(20)", 293.15),
        ("Modelica.Units.Conversions.to_rpm(Modelica.Constants.pi)", 30),
        ("Modelica.Constants.sigma*1e8", 5.670374419),
        ("v[integer(time) + 1]", -2),
        ("max(v, {0, 0, 9})", np.maximum(V, [0, 0, 9])),
        ("min(1, [v, -v])", np.minimum(1, np.column_stack([V, np.negative(V)]))),
    ],
)
def test_values_agree_with_numpy(solution, text, expected):
    expected = np.array(expected, dtype=float)
    size = str(list(expected.shape)) if expected.shape else ""
    found = solution(f"model M {GIVEN} Real y{size} = {text}; end M;", time=1.5)
    values = [value for name, value in found.items() if name.startswith("y")]
    assert values == pytest.approx(list(expected.flat))


def test_the_supplied_rotations_agree_with_each_other(solution):
    found = solution("""
        model M
          import Modelica.Mechanics.MultiBody.Frames.*;
          constant Real e[3] = {0, 0, 1}, T[3, 3] = TransformationMatrices.planarRotation(e, 0.3);
          Real v[3] = TransformationMatrices.resolve2(T, {1, 0, 0});
          Real back[3] = TransformationMatrices.resolve1(T, v);
          Real angle = planarRotationAngle(e, {1, 0, 0}, v);
        end M;""")
    assert [found[k] for k in ("v[2]", "back[1]", "angle")] == pytest.approx(
        [-math.sin(0.3), 1, 0.3]
    )


def test_a_subscript_that_varies_must_stay_in_range():
    model = load_text(f"model M {GIVEN} input Integer k; Real y = v[k]; end M;")
    assert [repr(each.condition) for each in model.assertions] == ["k >= 1 and k <= 3"]


def test_derivatives_of_expressions():
    model = load_text("""
        model M
          parameter Real p = 2; Real x, y, z;
        equation
          y = der(p*x*time + z); der(der(x)) = der(p);
          when time > 1 then z = 1; end when;
        end M;""")
    assert [e.text for e in model.equations[:2]] == ["y = p*der(x)*time + p*x", "der(der(x)) = 0"]


def test_a_branch_that_parameters_rule_out_may_be_out_of_range():
    model = load_text("""
        model M
          parameter Boolean long = false;
          Real x[1] = {1}, y = if long then x[2] else x[1];
        end M;""")
    assert (model.equations[1].text, model.variables["long"].structural) == ("y = x[1]", True)


@pytest.mark.parametrize(
    ("text", "code"),
    [
        ("true", "type"),
        ("1 + (time > 1)", "type"),
        ("if 1 then 2 else 3", "type"),
        ("if time > 1 then 2 else false", "type"),
        ("sin(true)", "type"),
        ("sin(1, 2)", "type"),
        ("sum({1, true})", "type"),
        ('"a"', "type"),
        ("v[1.5]", "type"),
        ("v", "shape"),
        ("sum(v + 1)", "shape"),
        ("sum(v + {1, 2})", "shape"),
        ("sum(v*A)", "shape"),
        ("sum({v, {1}})", "shape"),
        ("v[1, 1]", "shape"),
        ("v[4]", "subscript"),
        ("v[0]", "subscript"),
        ("time(1)", "timed-value"),
    ],
)
def test_type_and_shape_errors_are_placed(refusal, text, code):
    found = refusal(f"model M {GIVEN} Real y =\n{text}; end M;")
    assert (found.code, found.span.line) == (code, 2)
