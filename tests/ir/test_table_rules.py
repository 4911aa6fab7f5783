"""Every smoothness and extrapolation, against a plain reading of the library's documentation."""

import itertools
from fractions import Fraction

import numpy as np
import pytest
from scipy.interpolate import Akima1DInterpolator, CubicHermiteSpline

import modelc
from modelc.ir.interpolation import AKIMA, CONSTANT, LINEAR, SMOOTHNESS

EXTRAPOLATIONS = HOLD, EXTEND, PERIODIC, NONE = (
    "HoldLastPoint",
    "LastTwoPoints",
    "Periodic",
    "NoExtrapolation",
)
BLOCKS = "Modelica.Blocks"


def settings(rows, smoothness, extrapolation):
    table = "; ".join(", ".join(repr(float(v)) for v in row) for row in rows)
    return f"table = [{table}], smoothness = {BLOCKS}.Types.Smoothness.{smoothness}, extrapolation = {BLOCKS}.Types.Extrapolation.{extrapolation}"


def knots(random, count):
    """In quarters, so that sums of them are exact."""
    return (np.cumsum(random.integers(1, 5, count)) - random.integers(0, 9)) / 4


def spline(x, y, smoothness):
    if smoothness in (AKIMA, SMOOTHNESS[5]):
        return Akima1DInterpolator(x, y, method="akima" if smoothness == AKIMA else "makima")
    h, d = np.diff(x), np.diff(y) / np.diff(x)
    slopes = [d[0]]
    for h0, h1, d0, d1 in zip(h, h[1:], d, d[1:], strict=False):
        if d0 * d1 <= 0:
            slopes.append(0)
        elif smoothness == SMOOTHNESS[3]:  # Fritsch and Butland
            share = (1 + h1 / (h0 + h1)) / 3
            slopes.append(d0 * d1 / (share * d1 + (1 - share) * d0))
        else:  # Steffen
            parabola = (d0 * h1 + d1 * h0) / (h0 + h1)
            slopes.append(2 * np.sign(d0) * min(abs(d0), abs(d1), abs(parabola) / 2))
    return CubicHermiteSpline(x, y, [*slopes, d[-1]])


def brought_inside(x, u, extrapolation, in_time=False):
    while extrapolation == PERIODIC and u < x[0]:
        u += x[-1] - x[0]
    while extrapolation == PERIODIC and (u > x[-1] or (in_time and u == x[-1])):
        u -= x[-1] - x[0]
    return min(max(u, x[0]), x[-1]) if extrapolation == HOLD else u


def plain(x, y, u, smoothness, extrapolation, in_time=False):
    u = brought_inside(x, u, extrapolation, in_time)
    k = min(max(sum(knot <= u for knot in x) - 1, 0), len(x) - 2)
    if smoothness == CONSTANT and x[0] <= u <= x[-1]:
        return y[k + (u == x[-1])]
    if smoothness in (LINEAR, CONSTANT):
        return y[k] + (y[k + 1] - y[k]) * (u - x[k]) / (x[k + 1] - x[k])
    curve, end = spline(x, y, smoothness), min(max(u, x[0]), x[-1])
    return float(curve(end) + curve(end, 1) * (u - end))


def places(x, extrapolation):
    """The knots and a point after each, in the table and whole periods away from it."""
    inside = [*x, *(x[:-1] + 0.125)]
    turns = [0] if extrapolation == NONE else [-2, -1, 0, 1, 3]
    return [float(u + k * (x[-1] - x[0])) for k in turns for u in inside]


def outputs(saved, block, columns):
    """The inputs are rows of a table, so nothing is worked out while compiling."""
    count = len(next(iter(columns.values())))
    declared = "".join(f"input Real {name};" for name in columns)
    text = f"model M {declared} {BLOCKS}.Tables.{block}; annotation(experiment(StopTime = {count})); end M;"
    table = {"time": np.arange(count + 1)} | {n: [*c, c[-1]] for n, c in columns.items()}
    return modelc.simulate(saved(text), inputs=table, stepwise=list(columns), samples=count + 1)


def warnings(result):
    return [each.message for each in result.diagnostics if each.code == "assertion"]


KINDS = list(enumerate(itertools.product(SMOOTHNESS, EXTRAPOLATIONS)))


@pytest.mark.parametrize(("seed", "kind"), KINDS)
def test_a_table_with_one_input(saved, seed, kind):
    random = np.random.default_rng(seed)
    x, y = knots(random, 5), random.normal(size=5)
    at = places(x, kind[1])
    block = f"CombiTable1Ds t(u = u, {settings(zip(x, y, strict=True), *kind)})"
    result = outputs(saved, block, {"u": at})
    assert result["t.y[1]"][:-1] == pytest.approx([plain(x, y, u, *kind) for u in at])
    assert len(warnings(result)) == (kind == (CONSTANT, EXTEND))


@pytest.mark.parametrize(("seed", "kind"), KINDS)
def test_a_table_over_time(saved, seed, kind):
    random = np.random.default_rng(seed)
    x, y, shift = knots(random, 4), random.normal(size=4), 0.5
    first, last = (f(places(x, kind[1])) + shift for f in (min, max))
    text = f"""model M {BLOCKS}.Sources.CombiTimeTable t({settings(zip(x, y, strict=True), *kind)},
        startTime = -100, shiftTime = {shift}); annotation(experiment(StartTime = {first})); end M;"""
    result = modelc.simulate(saved(text), stop=last, samples=int(8 * (last - first)) + 1)
    expected = [plain(x, y, t - shift, *kind, in_time=True) for t in result.time]
    assert result["t.y[1]"] == pytest.approx(expected)
    assert len(warnings(result)) == (kind == (CONSTANT, EXTEND))


@pytest.mark.parametrize("extrapolation", EXTRAPOLATIONS)
@pytest.mark.parametrize("smoothness", [LINEAR, CONSTANT, AKIMA])
def test_a_table_with_two_inputs(saved, smoothness, extrapolation):
    """The data are a product, so the surface is that of two curves."""
    random = np.random.default_rng(7)
    x, y, f, g = knots(random, 4), knots(random, 3), random.normal(size=4), random.normal(size=3)
    rows = [[0, *y], *([a, *(b * g)] for a, b in zip(x, f, strict=True))]
    pairs = np.array(list(itertools.product(places(x, extrapolation), places(y, extrapolation))))
    pairs = random.permutation(pairs)[:150]
    block = f"CombiTable2Ds t(u1 = u, u2 = v, {settings(rows, smoothness, extrapolation)})"
    result, expected = outputs(saved, block, {"u": pairs[:, 0], "v": pairs[:, 1]}), []
    for u, v in pairs:
        beyond = extrapolation == EXTEND and not (x[0] <= u <= x[-1] and y[0] <= v <= y[-1])
        kind = LINEAR if beyond and smoothness == CONSTANT else smoothness, extrapolation
        expected.append(plain(x, f, u, *kind) * plain(y, g, v, *kind))
    assert result["t.y"][:-1] == pytest.approx(expected)
    assert len(warnings(result)) == ((smoothness, extrapolation) == (CONSTANT, EXTEND))


def test_periods_that_floats_cannot_hold(saved):
    rows = [[0, 1], [0.1, 3], [0.3, 7]]
    text = (
        f"model M {BLOCKS}.Sources.CombiTimeTable t({settings(rows, CONSTANT, PERIODIC)}); end M;"
    )
    result = modelc.simulate(saved(text), stop=30, samples=301)
    phases = (Fraction(k, 10) % Fraction(3, 10) for k in range(301))
    assert result["t.y[1]"].tolist() == [3 if phase else 1 for phase in phases]


@pytest.mark.parametrize(
    ("block", "rows", "smoothness"),
    [
        ("Sources.CombiTimeTable t(", [[0, 1], [0.01, 3], [0.03, 7]], CONSTANT),
        ("Sources.CombiTimeTable t(", [[0, 9], [0, 1], [0.03, 3], [0.03, 7]], LINEAR),
        ("Tables.CombiTable1Ds t(u = time, ", [[0, 1], [0.01, 3], [0.03, 7]], CONSTANT),
        ("Tables.CombiTable1Ds t(u = s, ", [[0, 1], [0.01, 3], [0.03, 7]], CONSTANT),
    ],
)
def test_a_row_that_only_ends_the_period_fires_nothing(saved, block, rows, smoothness):
    text = f"""model M {BLOCKS}.{block}{settings(rows, smoothness, PERIODIC)}); Integer high, middle;
        Real s(start = 0, fixed = true); equation der(s) = 1;
        when t.y[1] > 5 then high = pre(high) + 1; end when;
        when t.y[1] > 2 then middle = pre(middle) + 1; end when; end M;"""
    final = modelc.simulate(saved(text), stop=3.001).final
    assert (final["high"], final["middle"]) == (0, 100)


def test_a_remark_may_follow_a_table_whose_file_name_is_computed(saved):
    saved("#1\ndouble load(2,2)\n0 1\n2 7 # kW\n\nMeasured on 3 May\n1 2 3\n", "run_007_2.5.txt")
    text = f"""model M parameter Integer run = 6; parameter Real gain = 2.5;
        {BLOCKS}.Sources.CombiTimeTable t(tableOnFile = true, tableName = "load",
        fileName = "run_" + String(run + 1, format = "03d") + "_" + String(gain, significantDigits = 2) + ".txt"); end M;"""
    assert modelc.simulate(saved(text)).final["t.y[1]"] == pytest.approx(4)


@pytest.mark.parametrize(
    "modifier",
    [
        "table = [1, 0; 0, 1]",
        'tableOnFile = true, fileName = "absent.txt"',
        "table = [0, 0; 1, 1], columns = {3}",
        "table = [0, 0; 1, 1], offset = fill(0, 0)",
        f"table = [0, 0; 0.5, 1], extrapolation = {BLOCKS}.Types.Extrapolation.{NONE}",
    ],
)
def test_a_fault_in_a_built_in_table_points_at_the_users_line(saved, modifier):
    path = saved(
        f"model M\n Real x = t.y[1];\n {BLOCKS}.Sources.CombiTimeTable t({modifier});\nend M;"
    )
    with pytest.raises(modelc.ModelcError) as failure:
        modelc.simulate(path)
    errors = [each for each in failure.value.diagnostics if each.severity == "error"]
    assert errors[0].span[:2] == (path, 3)
