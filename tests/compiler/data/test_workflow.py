"""From tables to a fit, its validation, and a plan that can be replayed."""

import contextlib
import csv
import itertools
import json
import pickle
import warnings as python_warnings
from datetime import datetime

import numpy as np
import pytest
from solved import codes, messages, solve, solver_of, warnings

import modelc
from modelc.cli.main import main

approx = pytest.approx

TANK = """
optimization Tank(finalTime = 6, objectiveIntegrand = price*u + weight*u^2)
  parameter Real weight = 0, leak = 0.1, top = 3;
  input Real u(min = 0, max = 4), price;
  Real level(start = 1, fixed = true, min = 0.2, max = top), cost(start = 0, fixed = true);
equation
  der(level) = u - leak*level - 1;
  der(cost) = price*u + weight*u^2;
end Tank;"""
LAG = """
model Lag
  parameter Real tau = 2, x0 = 0;
  parameter Real rate = 1/tau;
  final parameter Real twice = 2*tau;
  parameter Integer n = 1;
  parameter Boolean on = true;
  input Real u;
  Real x[n](each start = x0, each fixed = true);
  Real T(unit = "K", displayUnit = "degC") = 273.15 + x[1];
equation
  der(x) = if on then rate*(fill(u, n) - x) else zeros(n);
end Lag;
optimization Fit(finalTime = 10) extends Lag(tau(free = true, min = 0.1)); end Fit;"""
SUM = """
optimization Sum(startTime = t0, finalTime = t0 + 2, objectiveIntegrand = price)
  parameter Real t0 = 0;
  input Real price;
end Sum;"""
METER = "model Meter input Real u; Real x(start = 0, fixed = true); equation der(x) = u; end Meter;"
HOURS = [f"2026-01-05T0{hour}:00" for hour in range(5)]


def step_response(u, stop):
    time = np.linspace(0, stop, 21)
    return {"time": time, "u": u, "x[1]": u * (1 - np.exp(-time / 5))}


def written(tmp_path, name, columns):
    rows = zip(*np.broadcast_arrays(*columns.values()), strict=True)
    with open(tmp_path / name, "w", newline="") as file:
        csv.writer(file).writerows([list(columns), *rows])
    return str(tmp_path / name)


@pytest.mark.parametrize("held", [True, False])
@pytest.mark.parametrize("seed", range(4))
def test_a_written_plan_replays_with_its_cost_and_limits(saved, tmp_path, seed, held):
    random = np.random.default_rng(seed)
    values = {
        "weight": 0.3 * (seed % 2),
        "leak": random.uniform(0, 0.3),
        "top": random.uniform(2, 3),
    }
    prices = {"time": np.arange(7), "price": random.uniform(1, 4, 7)}
    mesh = {"elements": 12, "hold": {"u": int(random.integers(1, 4))}} if held else {}
    path, plan = saved(TANK), tmp_path / ("plan.mat" if seed > 1 else "plan.csv")
    problem = modelc.compile(path, parameters=values)
    result = problem.transcribe(inputs=prices, stepwise="price", **mesh).solve()
    result.save(plan)
    replays = [{"inputs": plan}]
    if held:
        result.schedule(tmp_path / "schedule.csv")
        replays += [
            {"inputs": [each, prices], "stepwise": "*"}
            for each in (result.schedule(), tmp_path / "schedule.csv")
        ]
    for replay in replays:
        run, slack = (
            modelc.simulate(path, parameters=values, tolerance=1e-9, **replay),
            1e-6 if held else 1e-3,
        )
        assert run.final["cost"] == approx(result.objective, rel=slack)
        assert 0.2 - 3 * slack < run["level"].min() < run["level"].max() < values["top"] + 3 * slack


def test_a_schedule_has_a_row_for_each_interval_and_the_arrays_stay(saved, tmp_path, capsys):
    prices = written(tmp_path, "prices.csv", {"time": HOURS, "price": [3, 1, 2, 4, 4]})
    options = ["--input", prices, "--stepwise", "price", "--time-unit", "h", "--elements", "6"]
    out = tmp_path / "schedule.csv"
    assert main([saved(TANK), *options, "--schedule", str(out)]) == 2
    assert main([saved(TANK), *options, "--hold", "u=2", "--schedule", str(out)]) == 0
    rows = list(csv.DictReader(out.read_text().splitlines()))
    assert [(r["time"], r["timestamp"][11:]) for r in rows] == [
        ("0.0", "00:00:00"),
        ("2.0", "02:00:00"),
        ("4.0", "04:00:00"),
    ]
    result = solve(saved, TANK, 6, hold={"u": 2}, inputs={"time": [0, 6], "price": [1, 2]})
    assert len(result.time) == 1 + 6 * 3
    assert (
        main([saved(TANK), *options, "--hold", "u=2", "--samples", "9", "--output", str(out)]) == 0
    )
    assert "sampled-plan" in capsys.readouterr().err


def test_an_input_without_data_is_named_and_leaves_no_standard_error(saved):
    data = step_response(1.0, 10)
    solver = solver_of(saved, LAG, 20, {"fit": data})
    assert "input u" in solver.doubts[0].message
    with pytest.warns(modelc.ModelcWarning, match="input u"):
        assert np.isnan(solver.solve().estimates["tau"]["standard_error"])


def test_warnings_are_raised_once_for_each_solver_and_never_by_the_command(saved):
    solver = solver_of(saved, SUM, 2, inputs={"time": [0, 1], "price": 1})
    with python_warnings.catch_warnings(record=True) as caught:
        python_warnings.simplefilter("always")
        for end in (1, 1.1, 1.2):
            solver.solve(inputs={"time": [0, end], "price": 1})
        main([saved(TANK.replace(", price;", "; Real price = 1;").replace("fixed = true,", ""))])
    assert [(w.category, w.filename) for w in caught] == [(modelc.ModelcWarning, __file__)]


def test_the_unit_of_time_is_the_models(saved, tmp_path):
    for times in ({"time [min]": [0, 240]}, {"time": HOURS[::4]}):
        table = written(tmp_path, "prices.csv", times | {"price": [0, 4]})
        result = solve(saved, SUM, 4, {"time_unit": "h"}, inputs=table)
        assert (result.objective, warnings(result)) == (approx(2), [])
        assert "time-unit" in warnings(solve(saved, SUM, 4, inputs=table))
    with pytest.raises(modelc.InputError, match="time unit"):
        modelc.compile(saved(SUM), time_unit="fortnight")


def test_an_origin_lets_the_horizon_move_over_one_table(saved):
    table = {"time": HOURS, "price": [0, 1, 2, 3, 4]}
    for origin, costs in ((HOURS[0], [2, 4]), (datetime(2026, 1, 5, 1), [4, 6]), (None, [2, 2])):
        solver = solver_of(saved, SUM, 4, {"time_unit": "h", "origin": origin}, inputs=table)
        results = [solver.solve({"t0": start}) for start in (0, 1)]
        assert [each.objective for each in results] == approx(costs)
        assert ("--origin" in messages(results[1])) == (origin is None)
    with pytest.raises(modelc.InputError, match="zone"):
        solver_of(saved, SUM, 4, {"origin": "2026-01-05T00:00Z"}, inputs=table)


def test_a_default_horizon_is_named_where_data_go_on(saved):
    table = {"time": [0, 604800], "u": 1}
    assert "--stop 604800" in messages(modelc.simulate(saved(METER), inputs=table))
    assert codes(modelc.simulate(saved(METER), inputs=table, stop=1)) == []


def test_gaps_are_bridged_only_as_asked(saved):
    path, table = saved(METER), {"time": [0, 1, 2, 3, 4], "u": [1, 1, np.nan, 3, 3]}
    for fill, area in (("linear", 8), ("hold", 6)):
        run = modelc.simulate(path, inputs=table, stop=4, fill=fill, max_gap=2)
        assert run.final["x"] == approx(area, rel=1e-5)
    with pytest.raises(modelc.InputError, match=r"--fill.*--max-gap"):
        modelc.simulate(path, inputs=table)
    with pytest.raises(modelc.InputError, match="from time 1 to 3"):
        modelc.simulate(path, inputs=table, time_unit="h", fill="hold", max_gap="90min")
    time = np.r_[0:20, 50:70]
    outage = {"time": time, "u": 1.0 * (time > 30)}
    assert "gap" in warnings(modelc.simulate(path, inputs=outage, stop=69))
    assert modelc.simulate(path, inputs=outage, stop=69, fill="hold").final["x"] == approx(
        19, rel=1e-5
    )


@pytest.mark.parametrize("times", [[0, 1], [-3, -1], [0], [5, 6]])
def test_a_short_forecast_holds_its_end_rows(saved, times):
    solver = solver_of(saved, SUM, 4, inputs={"time": [0, 1, 2], "price": 1}, stepwise="price")
    result = solver.solve({"t0": 2}, inputs={"time": times, "price": [7, 3][: len(times)]})
    assert result.objective == approx(6 if times[-1] in (1, -1) else 14)
    assert "input" in warnings(result)


@pytest.mark.parametrize("hold", [{}, {"u": 1}])
def test_a_stepwise_limit_never_rebuilds_the_nlp(saved, hold):
    text = """
    optimization Capped(finalTime = 6, objective = -x(finalTime))
      input Real u(min = 0), cap;
      Real x(start = 0, fixed = true);
    equation
      der(x) = u;
    constraint
      u <= cap;
    end Capped;"""
    caps = np.random.default_rng(0).integers(1, 3, 20).astype(float)
    solver = solver_of(
        saved, text, 6, hold=hold, inputs={"time": range(7), "cap": 1}, stepwise="cap"
    )
    nlp, result = solver.nlp, None
    for k in range(10):
        rows = np.append(caps[k : k + 6], caps[k + 5] + k % 2)
        result = solver.solve(guess=result, inputs={"time": range(7), "cap": rows}, shift=min(k, 1))
        assert solver.nlp is nlp
        assert result.objective == approx(-rows[:6].sum(), rel=1e-6)


def test_a_fit_is_validated_on_other_data(saved, tmp_path, capsys):
    path, first = saved(LAG), written(tmp_path, "first.csv", step_response(1.0, 10))
    other = step_response(2.0, 30)
    other["x[1]"] += 0.01
    second = written(tmp_path, "second.csv", other)
    assert (
        main(
            [
                path,
                "--fit",
                first,
                "--input",
                first,
                "--output",
                str(tmp_path / "fit.mat"),
                "--json",
            ]
        )
        == 0
    )
    (tmp_path / "fit.json").write_text(capsys.readouterr().out)
    for name, model in itertools.product(("fit.mat", "fit.json"), ("Lag", "Fit")):
        words = ["--parameters", str(tmp_path / name), "--input", second, "--compare", second]
        assert main(["simulate", path, "--model", model, *words, "--json"]) == 0
        found = json.loads(capsys.readouterr().out)
        assert found["parameters"]["rate"] == approx(0.2, rel=1e-4)
        expected = {"rms": 0.01, "mean": -0.01, "max": 0.01, "samples": 21}
        assert (found["fit"]["x[1]"], found["diagnostics"]) == (approx(expected, abs=1e-4), [])
    assert main(["simulate", path, "--model", "Lag", "--parameters", first]) == 2
    assert "holds no parameters" in capsys.readouterr().err


def test_parameters_and_estimates_pass_on_as_they_are(saved):
    path, data = saved(LAG), step_response(1.0, 10)
    solver = modelc.compile(path, fit=data, parameters={"n": 2}).transcribe(20, inputs=data)
    fit = solver.solve()
    for given, size in ((fit.parameters, 2), (fit.estimates, 1)):
        run = modelc.simulate(path, "Lag", parameters=given, inputs=data, stop=5)
        assert run.final[f"x[{size}]"] == approx(1 - np.exp(-1), rel=1e-4)
        assert solver.solve(given).parameters["rate"] == approx(0.2, rel=1e-4)
    mixed = modelc.simulate(path, "Lag", parameters={"tau": 4}, parameters_from=fit)
    assert mixed.parameters["rate"] == 0.25


def test_a_figure_has_suitable_units_and_overlays(saved):
    path, week = saved(LAG), 7 * 86400
    runs = [
        modelc.simulate(path, "Lag", parameters={"tau": 1e5, "u": u}, stop=week) for u in (1, 2)
    ]
    (axes,) = runs[0].plot(runs[1], show="T", labels=["low", "high"]).axes
    assert (axes.get_xlabel(), axes.get_title("left")) == ("time [d]", "T [degC]")
    ends = [line.get_xydata()[-1] for line in axes.lines]
    assert np.array(ends) == approx(
        np.array([[7, u * (1 - np.exp(-week / 1e5))] for u in (1, 2)]), rel=1e-4
    )
    dated = modelc.simulate(path, "Lag", inputs={"time": HOURS, "u": 1}, time_unit="h", stop=4)
    assert dated.plot().axes[-1].get_xlabel() == "from 2026-01-05 00:00"
    for result in (dated, pickle.loads(pickle.dumps(dated))):
        assert "<th>final time</th>" in result._repr_html_()
        assert result.plot()._repr_png_().startswith(b"\x89PNG")


def test_wrong_arguments_get_a_clear_error(saved, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path, table = saved(TANK), {"time": [0, 6], "price": 1}
    problem = modelc.compile(path)
    solver = problem.transcribe(2, inputs=table)
    result = solver.solve()
    odd = [
        None,
        "",
        [],
        {},
        0,
        path,
        result,
        solver,
        {"time": []},
        {"time": [0, 1], "price": [1, 2, 3]},
        [[]],
        {"u": []},
    ]
    functions = [getattr(modelc, n) for n in modelc.__all__ if n[0].islower() and n != "sweep"]
    functions += [
        problem.transcribe,
        solver.solve,
        solver.verify,
        result.save,
        result.schedule,
        result.__getitem__,
    ]
    calls = [
        (f, pair, {})
        for f in functions
        for pair in [*zip(odd), *((a, path) for a in odd), *((path, a) for a in odd)]
    ]
    keywords = {
        (
            modelc.compile,
            (path,),
        ): "parameters fit noise start keep scheme mu time_limit time_unit origin",
        (problem.transcribe, (2,)): "inputs guess hold stepwise ipopt mesh tolerance fill max_gap",
        (
            solver.solve,
            (),
        ): "parameters guess initial inputs fit samples shift starts time_limit progress",
        (
            modelc.simulate,
            (path,),
        ): "parameters inputs compare parameters_from stop samples start stepwise",
        (modelc.report, ("page.html", solver)): "outcome show verification",
    }
    calls += [
        (f, given, {n: x})
        for (f, given), names in keywords.items()
        for n in names.split()
        for x in odd
    ]
    escaped = []
    for function, given, named in calls:
        try:
            with contextlib.suppress(modelc.ModelcError, TypeError, ValueError):
                function(*given, **named)
        except Exception as other:
            escaped.append(f"{function.__name__}{given} {named}: {other!r}")
    assert escaped == []
