"""Tables, against SciPy's interpolants and closed forms."""

import casadi as ca
import numpy as np
import pytest
from scipy import interpolate
from scipy.io import savemat

import modelc
from modelc.backends.numerics.symbolic import Translator
from modelc.ir import build, interpolation
from modelc.ir.calculus import partial
from modelc.ir.evaluate import evaluate
from modelc.ir.interpolation import AKIMA, LINEAR, SMOOTHNESS

RANDOM = np.random.default_rng(1)
X, Y = np.cumsum(RANDOM.uniform(0.2, 1, (2, 7)), axis=1)
Z = RANDOM.standard_normal((7, 7))
U, V = build.symbol("u"), build.symbol("v")
TYPES = "Modelica.Blocks.Types"


@pytest.mark.parametrize(("kind", "method"), [(AKIMA, "akima"), (SMOOTHNESS[5], "makima")])
def test_akimas_curves_and_their_slopes(kind, method):
    node, at = (
        build.lookup(interpolation.curve("t", X, Z[0], kind, True), U),
        np.linspace(*X[[0, -1]]),
    )
    reference = interpolate.Akima1DInterpolator(X, Z[0], method=method)
    assert evaluate(node, {U: at}) == pytest.approx(reference(at))
    assert evaluate(partial(node, U), {U: at}) == pytest.approx(reference(at, 1))


@pytest.mark.parametrize("kind", SMOOTHNESS[3:5])
def test_monotone_data_stay_monotone(kind):
    data = np.cumsum(Z[0] ** 4)
    node = build.lookup(interpolation.curve("t", X, data, kind, False), U)
    assert (np.diff(evaluate(node, {U: np.linspace(-1, 8, 2000)})) > -1e-12).all()
    assert evaluate(node, {U: X}) == pytest.approx(data)


def test_surfaces():
    u, v = RANDOM.uniform(-1, 7, (2, 50))
    node = build.lookup(interpolation.surface("t", X, Y, Z, LINEAR, True), U, V)
    reference = interpolate.RegularGridInterpolator((X, Y), Z, bounds_error=False, fill_value=None)
    assert evaluate(node, {U: u, V: v}) == pytest.approx(reference((u, v)))
    node = build.lookup(
        interpolation.surface("t", X, Y, np.outer(Z[0], 2 * Y + 1), AKIMA, True), U, V
    )
    u = u.clip(X[0], X[-1])
    expected = interpolate.Akima1DInterpolator(X, Z[0])(u) * (2 * v + 1)
    assert evaluate(node, {U: u, V: v}) == pytest.approx(expected)


def test_casadi_has_the_same_second_derivatives():
    node, translate = (
        build.lookup(interpolation.surface("t", X, Y, Z, AKIMA, True), U, V),
        Translator(),
    )
    x = translate.declare("x", [U, V])
    hessian = ca.Function("h", [x], [ca.hessian(translate(node), x)[0]])
    for point in RANDOM.uniform(-1, 7, (20, 2)):
        at = dict(zip((U, V), point, strict=True))
        expected = [evaluate(partial(partial(node, a), b), at) for a in (U, V) for b in (U, V)]
        assert hessian(point).full().ravel() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("settings", "integral"),
    [
        ("", 1 + 3 + 0),
        (
            f", extrapolation = {TYPES}.Extrapolation.HoldLastPoint, startTime = 1, offset = {{1}}",
            4 + 1 + 3 + 2,
        ),
        (f", extrapolation = {TYPES}.Extrapolation.Periodic", 8),
        (f", smoothness = {TYPES}.Smoothness.ConstantSegments, timeScale = 2", 8),
    ],
)
def test_a_time_table_with_a_jump(saved, settings, integral):
    text = f"""model M Real x; Modelica.Blocks.Sources.CombiTimeTable t(table = [0, 0; 1, 2; 1, 4; 2, 2]{settings});
        equation der(x) = t.y[1]; end M;"""
    assert modelc.simulate(saved(text), stop=4).final["x"] == pytest.approx(integral, abs=1e-4)


PEAK = "[0, 0; 0.2, 0; 0.5011, 0; 0.5012, 1e4; 0.5013, 0; 0.7, 0; 1, 0]"


@pytest.mark.parametrize(
    ("table", "equations"),
    [
        (f"Tables.CombiTable1Ds t(table = {PEAK})", "t.u = s; der(x) = t.y[1];"),
        (
            f"Sources.CombiTimeTable t(table = {PEAK}, smoothness = {TYPES}.Smoothness.{SMOOTHNESS[3]})",
            "der(x) = t.y[1];",
        ),
        (
            "Tables.CombiTable2Ds t(table = [0, 0, 0.5011, 0.5012, 0.5013, 1; 0, 0, 0, 0, 0, 0; 2, 0, 0, 2e4, 0, 0])",
            "t.u1 = 1; t.u2 = s; der(x) = t.y;",
        ),
    ],
)
def test_a_narrow_peak_is_not_stepped_over(saved, table, equations):
    text = f"model M Real s, x; Modelica.Blocks.{table}; equation der(s) = 1; {equations} end M;"
    assert modelc.simulate(saved(text)).final["x"] == pytest.approx(1, abs=1e-4)


def from_file(saved, name, settings=""):
    return saved(f"""model M Real x(min = 0, max = 2); Modelica.Blocks.Tables.CombiTable1Ds t(tableOnFile = true,
        fileName = "{name}", tableName = "map", columns = {{3}}{settings});
        equation t.u = x; t.y[1] = 5; end M;""")


def test_files_beside_the_model_in_roots(saved, tmp_path):
    saved("#1\ndouble other(1,2)\n0 0\ndouble map(2,3) # comment\n0, 9, 2\n2; 9; 6\n", "map.txt")
    saved("u;a;b\n0;\N{MINUS SIGN}9;2\n;;\n2;9;6\n", "map.csv")
    savemat(tmp_path / "map.mat", {"map": [[0, 9, 2], [2, 9, 6]]})
    for name in ("map.txt", "map.csv", "map.mat"):
        found = modelc.roots(from_file(saved, name, ', delimiter = ";", nHeaderLines = 1'))
        assert [each["x"] for each in found.solutions] == pytest.approx([1.5])


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        ("0,1,2\n0,1,2\n", "must increase, but 0 follows 0"),
        ("0,1,2\n1,x,2\n", r"map.csv:2:1: expected a number, not 'x'"),
        ("0,1\n1,2\n", "no column 3"),
        ("0,1,2\n1,nan,2\n", "row 2 is not finite"),
        ("", "no values"),
        ("0;1;2\n1;2;3\n", 'need delimiter = ";"'),
        ("u,a,b\n0,1,2\n", "count it in nHeaderLines"),
    ],
)
def test_bad_data_are_refused_but_can_be_checked(saved, content, complaint):
    saved(content, "map.csv")
    with pytest.raises(modelc.InputError, match=complaint):
        modelc.simulate(from_file(saved, "map.csv"))
    assert modelc.check(from_file(saved, "map.csv")).status == "nonsingular"
