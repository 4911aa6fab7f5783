"""Tables as people have them, and the account of a fit."""

import json
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.optimize import curve_fit
from solved import codes, messages, solve, solver_of

import modelc
from modelc.cli.main import main

COOLING = """optimization M(finalTime = 600)
    parameter Real k(free = true, min = 0, initialGuess = 0.002), T0(free = true, initialGuess = 340);
    Real T(unit = "K", start = T0, fixed = true); equation der(T) = -k*(T - 293.15); end M;"""
TIME = np.arange(0, 601, 60.0)
NOON = datetime(2026, 3, 29, 12)


def cooled(time, k, T0):
    return 293.15 + (T0 - 293.15) * np.exp(-k * time)


MEASURED = (cooled(TIME, 0.005, 353) + np.random.default_rng(0).normal(0, 0.3, len(TIME))).round(3)
BEST, COVARIANCE = curve_fit(cooled, TIME, MEASURED, (0.004, 350), xtol=1e-14, ftol=1e-14)
STAMPS = [NOON + timedelta(seconds=t) for t in TIME]


def csv(header, row):
    return (
        header
        + "\n"
        + "".join(row(t, T, at) + "\n" for t, T, at in zip(TIME, MEASURED, STAMPS, strict=True))
    )


FORMS = {
    "plain": csv("time,T", lambda t, T, at: f"{t},{T}"),
    "gaps": csv(
        "time,T", lambda t, T, at: f"{t},{T}\n{t + 1},\n{t + 2},NaN\n{t + 3},n/a\n{t + 4},#N/A"
    ),
    "units in the header": csv(
        "Time [min],t [degC]", lambda t, T, at: f"{t / 60},{T - 273.15:.3f}"
    ),
    "a row of units": csv(
        "time;T\nh;°F", lambda t, T, at: f"{t / 3600};{T * 1.8 - 459.67:.4f}".replace(".", ",")
    ),
    "zones": csv(
        "timestamp,T (K)",
        lambda t, T, at: (
            f"{(at + timedelta(hours=int(t > 200))).isoformat()}+0{1 + (t > 200)}:00,{T}"
        ),
    ),
    "no zone": csv("Logger 7\nT,DateTime,remark", lambda t, T, at: f"{T},{at},fine"),
    "date and time apart": csv(
        "Date\tTime\tT", lambda t, T, at: f"{at:%Y/%m/%d}\t{at:%H:%M:%S}\t{T}"
    ),
    "times of day": csv("time,T\nhh:mm:ss,K", lambda t, T, at: f"{at:%H:%M:%S.%f},{T}"),
    "a date beside minutes": csv("date;time;T", lambda t, T, at: f"{at:%Y-%m-%d};{at:%H:%M};{T}0"),
    "compact": csv("time_stamp,T", lambda t, T, at: f"{at:%Y%m%dT%H%M%S}Z,{T}"),
    "a named month": csv("Date Time,T", lambda t, T, at: f"{at.day}-Mar-2026 9:{at:%M:%S},{T}"),
    "remarks with digits": csv(
        "time,T,sensor,checked,remark", lambda t, T, at: f'{t},{T},A7,2026-01-05,"valves 1,2"'
    ),
    "a remark of two lines": csv("time,remark,T", lambda t, T, at: f'{t},"one\n""two""",{T}'),
    "ditto marks": csv("time,T,remark", lambda t, T, at: f'{t},{T},"'),
    "a dash for the time's unit": csv("```\ntime,T\n-,K", lambda t, T, at: f"{t},{T}") + "```",
    "a date beside seconds": csv("date,time,T", lambda t, T, at: f"{at:%Y-%m-%d},{t},{T}"),
}
FRAMES = {
    "dictionary": lambda: {"time": TIME, "T": MEASURED},
    "pandas": lambda: pd.DataFrame({"Time": TIME, "T [degC]": MEASURED - 273.15, "note": "a"}),
    "pandas index": lambda: pd.DataFrame(
        {"T": MEASURED}, pd.DatetimeIndex(STAMPS).tz_localize("Europe/Oslo")
    ),
    "pandas gaps": lambda: pd.DataFrame(
        {"time": pd.to_timedelta([*TIME, 600], "s"), "T": pd.array([*MEASURED, None], "Float64")}
    ),
    "pandas text": lambda: pd.DataFrame({"time": [*TIME, 600], "T": [*map(str, MEASURED), "n/a"]}),
    "polars": lambda: pl.DataFrame({"timestamp": [*STAMPS, STAMPS[-1]], "T": [*MEASURED, None]}),
    "two tables": lambda: [{"date": STAMPS[k::2], "T": MEASURED[k::2]} for k in (1, 0)],
}


def fitted(saved, table, text=COOLING, **more):
    return solve(saved, text, compiling={"fit": table, **more})


@pytest.mark.parametrize("form", [*FORMS, *FRAMES])
def test_every_form_of_a_table_gives_the_estimates_of_least_squares(saved, form):
    result = fitted(saved, saved(FORMS[form], "data.csv") if form in FORMS else FRAMES[form]())
    values, errors = zip(*(each.values() for each in result.estimates.values()), strict=True)
    spread = np.diag(COVARIANCE) ** 0.5
    assert values == pytest.approx(BEST, rel=1e-5) and errors == pytest.approx(spread, rel=1e-3)
    assert result.correlations["k"]["T0"] == pytest.approx(
        COVARIANCE[0, 1] / spread.prod(), rel=1e-3
    )
    assert result.measurements["T"].rms == pytest.approx(
        np.mean((MEASURED - cooled(TIME, *BEST)) ** 2) ** 0.5, rel=1e-4
    )


@pytest.mark.parametrize(
    ("text", "line", "words"),
    [
        ("date,T\n03/04/2026 10:00,300\n", 2, "ambiguous"),
        ("date,T\n2026-03-04T10:00Z,300\n2026-03-04T11:00,300\n", 3, "no zone"),
        ("date,T\n2026-03-04,300\n2026-13-01,300\n", 3, "not an ISO 8601"),
        ("time,T [kg]\n0,300\n", 1, "cannot be converted to K"),
        ("time,T\ns,C\n0,30\n", 2, "degC"),
        ("time,T [9**9**9]\n0,300\n", 1, "no known unit"),
        ("time [m],T\n0,300\n", 1, "no unit of time"),
        ("time,T\n0,300\n,301\n", 3, "missing"),
        ("time,T\n0,300\n1,hot\n", 3, "not a finite number"),
        ("time,T\n0,\n1,hot\n", 3, "`hot`"),
        ("time,t\n0,300 K\n", 2, "`300 K`"),
        ("time,T [K]\ns,degC\n0,30\n", 1, "another unit"),
        ("time [s],T\nmin,K\n0,300\n", 1, "another unit"),
        ("date,T\n46092,300\n", 1, "days or seconds"),
        ("timestamp,T\n46092.5,300\n", 1, "days or seconds"),
        ("date,T\n2026-03-04,300\n,301\n", 3, "the time is missing"),
    ],
)
def test_a_bad_table_is_refused_with_its_line(saved, text, line, words):
    with pytest.raises(modelc.InputError, match=words) as caught:
        fitted(saved, saved(text, "data.csv"))
    assert caught.value.diagnostics[0].span.line == line


@pytest.mark.parametrize(
    ("given", "unit", "value"),
    [("kW", "W", 2e3), ("bar", "Pa", 2e5), ("rpm", "rad/s", np.pi / 15), ("l/min", "m3/s", 1 / 3e4), ("%", "1", 0.02),
     ("km/h", "m.s-1", 1 / 1.8), ("kWh", "J", 7.2e6), ("deg", "rad", np.pi / 90), ("m^3/h", "m3/s", 1 / 1800), ("°C", "K", 275.15)],
)  # fmt: skip
def test_common_units_are_converted(saved, given, unit, value):
    text = f'model M input Real w(unit = "{unit}"); end M;'
    run = modelc.simulate(saved(text), inputs={"time": [0, 1], f"w [{given}]": [2, 2]})
    assert (run.final["w"], codes(run)) == (pytest.approx(value), ["units"])


def test_a_column_that_matches_nothing_gets_the_nearest_name(saved):
    text = COOLING.replace("equation", "Real surface = T - 1; equation")
    with pytest.raises(modelc.InputError, match="did you mean surface"):
        fitted(saved, {"time": TIME, "surfce": MEASURED}, text)
    assert "surface" in messages(
        fitted(saved, {"time": TIME, "T": MEASURED, "surfce": MEASURED}, text)
    )


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (pd.DataFrame({"time": [0, 1], "T": [300, "hot"]}), "row 2 of the data frame.*`hot`"),
        (pd.DataFrame({"T": [300, 301]}), "an index named `time`"),
        ({"date": [46092], "T": [300]}, "days or seconds"),
        ({"time": [0], "hot": [300]}, "it has hot"),
        ({"time": [0], "T": [np.nan]}, "every measurement is missing"),
        ({"time": [700, 800], "T": [300, 300]}, "from 0 to 600.*from 700 to 800"),
    ],
)
def test_a_table_that_cannot_be_fitted_says_why(saved, table, words):
    with pytest.raises(modelc.InputError, match=words):
        fitted(saved, table)


def test_a_file_that_is_named_twice_counts_once(saved):
    result = fitted(saved, [saved(FORMS["plain"], "data.csv")] * 2)
    assert result.estimates["k"]["standard_error"] == pytest.approx(COVARIANCE[0, 0] ** 0.5, 1e-3)


def test_what_a_fit_cannot_use_of_a_table_is_named(saved):
    table = saved("time,T [degC],der(T),power\n0,80,-1,2 kW\n60,60,-1,2 kW\n", "data.csv")
    said = messages(fitted(saved, table, COOLING.replace('unit = "K", ', "")))
    assert "T in degC, but the model declares no `unit`" in said
    assert "leaves out der(T)" in said and "has power" in said


SUM = """optimization M(objective = x(finalTime), finalTime = 4) input Real a, b;
    Real x(start = 0, fixed = true); equation der(x) = a + b; end M;"""


def test_inputs_come_from_several_files_with_their_own_times(saved, capsys):
    a, b = saved("time,a\n0,0\n4,4\n", "a.csv"), saved("time,B\n0,1\n1,3\n4,3\n", "b.csv")
    assert main([saved(SUM), "--input", a, "--input", b, "--stepwise", "b", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["objective"] == pytest.approx(8 + 10)
    with pytest.raises(modelc.InputError, match=r"a\.csv and .*a\.csv both give the input a"):
        solve(saved, SUM, inputs=[a, b, a])


def test_an_input_may_be_sampled_less_often_but_have_no_gap(saved):
    slow = saved("time,a,b\n0,1,0\n1,1,\n2,1,2\n3,1,\n4,1,4\n", "slow.csv")
    assert solve(saved, SUM, inputs=slow).objective == pytest.approx(12)
    with pytest.raises(modelc.InputError, match="`b` is missing") as caught:
        solve(saved, SUM, inputs=saved("time,a,b\n0,1,0\n1,1,1\n2,1,2\n3,1,\n4,1,4\n", "gap.csv"))
    assert caught.value.diagnostics[0].span.line == 5


def test_the_earliest_timestamp_of_all_tables_is_the_start(saved):
    text = SUM.replace("objective = x(finalTime),", "").replace(
        "a, b;", "a; parameter Real b(free = true);"
    )
    fit = {"date": [NOON + timedelta(seconds=3)], "x": [9]}
    result = solve(
        saved, text, compiling={"fit": fit}, inputs={"date": [NOON, STAMPS[1]], "a": [1, 1]}
    )
    assert result.parameters["b"] == pytest.approx(2) and "2026-03-29T12:00:00" in messages(result)


def test_a_discrete_input_must_be_whole_and_recorded_or_bounded(saved):
    text = SUM.replace("Real a, b", "Integer a; input Boolean b").replace(
        "a + b", "if b then a else 0"
    )
    data = {"time": [0, 1, 3], "a": [1, 2, 5], "b": [True, True, False]}
    assert solve(saved, text, inputs=data).objective == pytest.approx(5)
    with pytest.raises(modelc.InputError, match=r"cannot be 1\.5"):
        solve(saved, text, inputs=data | {"a": [1, 1.5, 2]})
    with pytest.raises(modelc.InputError, match="give it a `min` and a `max`"):
        solve(saved, text)


def test_a_longer_horizon_takes_in_more_rows(saved):
    solver = solver_of(
        saved, COOLING.replace("600", "200"), compiling={"fit": FRAMES["dictionary"]()}
    )
    assert len(solver.solve().measurements["T"].time) == 4
    assert solver.solve({"finalTime": 600}).parameters["k"] == pytest.approx(BEST[0], rel=1e-5)


def test_the_95_percent_intervals_cover_the_truth_about_that_often(saved):
    """With 28 degrees of freedom, Student's factor is 2.048. New data need no new NLP."""
    time, draw = np.linspace(0, 600, 30), np.random.default_rng(1)
    clean, hits, result = cooled(time, 0.005, 353), [], None
    solver = solver_of(
        saved, COOLING, 10, compiling={"fit": {"time": time, "T": clean}}, estimate=False
    )
    nlp = solver.nlp
    for _ in range(200):
        result = solver.solve(guess=result, fit={"time": time, "T": clean + draw.normal(0, 1, 30)})
        pairs = zip(result.estimates.values(), (0.005, 353), strict=True)
        hits.append([abs(e["value"] - true) < 2.048 * e["standard_error"] for e, true in pairs])
    assert solver.nlp is nlp
    assert np.mean(hits, axis=0) == pytest.approx([0.95, 0.95], abs=0.04)


def test_each_signal_has_its_own_noise(saved):
    """The standard error of a slope through the origin is the noise over the length of the times."""
    text = "optimization M parameter Real a(free = true), b(free = true); Real y = a*time, z = b*time; end M;"
    time, draw = np.linspace(0, 1, 401), np.random.default_rng(0)
    table = {
        "time": time,
        "y": time + draw.normal(0, 1e-3, 401),
        "z": time + draw.normal(0, 0.1, 401),
    }
    errors = [each["standard_error"] for each in fitted(saved, table, text).estimates.values()]
    assert errors == pytest.approx(np.array([1e-3, 0.1]) / np.linalg.norm(time), rel=0.15)


def test_a_standard_deviation_weights_its_column(saved):
    text = "optimization M parameter Real p(free = true); Real a = p + time, b = p - time; end M;"
    result = fitted(saved, {"time": [0], "a": [1], "b": [2]}, text, noise={"a": 1, "b": 0.5})
    assert result.parameters["p"] == pytest.approx(9 / 5)


def test_parameters_that_the_data_leave_open_or_press_on_a_bound_are_named(saved):
    text = COOLING.replace("-k*", "-k*area*").replace(
        "Real k(",
        "Real idle(free = true, min = 0, max = 1), area(free = true, min = 0.5, max = 2, initialGuess = 1), k(",
    )
    result = fitted(saved, FRAMES["dictionary"](), text)
    assert "do not determine idle, area and k:" in messages(result)
    assert np.isnan(result.estimates["k"]["standard_error"])
    assert result.estimates["T0"]["standard_error"] == pytest.approx(
        COVARIANCE[1, 1] ** 0.5, rel=1e-3
    )
    result = fitted(
        saved, FRAMES["dictionary"](), COOLING.replace("min = 0,", "min = 0, max = 0.003,")
    )
    assert codes(result) == ["estimate-on-bound"] and "of k " in messages(result)


def test_a_free_start_value_widens_the_error_as_a_parameter_would(saved):
    text = COOLING.replace(", T0(free = true, initialGuess = 340)", "").replace(
        "T0, fixed = true", "340"
    )
    error = fitted(saved, FRAMES["dictionary"](), text).estimates["k"]["standard_error"]
    assert error == pytest.approx(COVARIANCE[0, 0] ** 0.5, rel=1e-3)


def test_the_terminal_and_the_pictures_show_the_fit(saved, tmp_path, capsys):
    page, picture = tmp_path / "fit.html", tmp_path / "fit.svg"
    words = [
        "--fit",
        saved(FORMS["plain"], "data.csv"),
        "--report",
        str(page),
        "--plot",
        str(picture),
    ]
    assert main([saved(COOLING), *words]) == 0
    assert f"{COVARIANCE[1, 1] ** 0.5:.3g}" in capsys.readouterr().out
    assert "residual of T" in picture.read_text("utf-8") and "standard error" in page.read_text(
        "utf-8"
    )


def test_a_result_becomes_a_frame_that_serves_as_a_guess(saved):
    solver = solver_of(saved, COOLING, compiling={"fit": FRAMES["dictionary"]()})
    frame = solver.solve().to_pandas()
    assert frame["T"][600] == pytest.approx(cooled(600, *BEST))
    assert solver.solve(guess=frame).runs[0]["detail"] == "the given guess"


def test_an_option_that_replaces_an_earlier_value_says_so(saved, capsys):
    words = [
        "--input",
        saved("time,a,b\n0,1,1\n4,1,1\n", "a.csv"),
        "--elements",
        "3",
        "--elements=4",
        "--json",
    ]
    assert main([saved(SUM), *words]) == 0
    (remark,) = json.loads(capsys.readouterr().out)["diagnostics"]
    assert remark["message"] == "--elements is given more than once; only 4 counts"
