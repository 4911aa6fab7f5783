"""Runs the blocks of docs/recipes.md, and checks them against SciPy on closed forms."""

import json
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import curve_fit, lsq_linear, minimize_scalar

import modelc
from modelc.cli.main import main

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs/recipes.md").read_text(encoding="utf-8")
SAVED = dict(re.findall(r"\bas `([\w.]+)`:\n\n```\w+\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE))
NUMBER = re.compile(r"[-+]?\b\d[\d.]*(?:e[-+]?\d+)?")
RICCATI = np.array([[3**0.5, 1], [1, 3**0.5]])


@pytest.fixture(autouse=True)
def _with_the_files(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "testmodels", tmp_path / "testmodels")
    monkeypatch.chdir(tmp_path)
    for name, text in SAVED.items():
        Path(name).write_text(text, encoding="utf-8")


def blocks(language, heading=""):
    text = PAGE.split(f"## {heading}")[1].split("\n## ")[0] if heading else PAGE
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def run_command(heading, capsys):
    (command,) = blocks("sh", heading)
    assert main([*shlex.split(command)[1:], *["--json"] * ("--json" not in command)]) == 0
    return json.loads(capsys.readouterr().out)


def assert_prints_what_the_page_shows(heading, capsys):
    def rows(text):
        lines = (line for line in text.splitlines() if line not in ("", "..."))
        return {
            " ".join(NUMBER.sub("#", n).split()): [*map(float, NUMBER.findall(n))] for n in lines
        }

    assert main(shlex.split(*blocks("sh", heading))[1:]) == 0
    printed = rows(capsys.readouterr().out)
    for words, numbers in rows(blocks("text", heading)[0]).items():
        assert printed[words] == pytest.approx(numbers, rel=1e-5)


def run_python(heading, capsys):
    (code,), names = blocks("python", heading), {}
    exec(code, names)
    assert [capsys.readouterr().out] == blocks("text", heading)[-1:]
    return names


def step_response(time, capacity, conductance):
    """To 100 W for the first 300 s."""
    decay = conductance / capacity
    rise = np.exp(-decay * np.maximum(time - 300, 0)) - np.exp(-decay * time)
    return 20 + 100 / conductance * rise


def measurements():
    time, _, temperature = np.loadtxt("testmodels/estimation.csv", delimiter=",", skiprows=1).T
    return time, temperature


def best_plan(state, steps):
    """The cart's optimal stepwise forces and their cost, as bounded linear least squares."""
    step = 5 / steps
    nodes, weights = np.polynomial.legendre.leggauss(3)

    def after(time, now, force):
        return np.array([now[0] + now[1] * time + force * time**2 / 2, now[1] + force * time])

    # Each quantity is a row of coefficients: one for each force, then a constant.
    now, rows = np.column_stack([np.zeros((2, steps)), state]), []
    for force in np.eye(steps, steps + 1):
        rows.append(step**0.5 * force)
        for node, weight in zip(nodes, weights, strict=True):
            rows.extend((weight * step / 2) ** 0.5 * after((node + 1) * step / 2, now, force))
        now = after(step, now, force)
    rows = np.vstack([rows, np.linalg.cholesky(RICCATI).T @ now])
    best = lsq_linear(rows[:, :-1], -rows[:, -1], (-1, 1), method="bvls")
    return best.x, 2 * best.cost


def test_the_page_has_no_block_that_is_not_tested():
    assert (len(blocks("sh")), len(blocks("python"))) == (8, 4)


def test_excerpts_are_from_the_files():
    files = ("estimation.mop", "estimation.csv", "heat_pump.mop")
    text = "".join((ROOT / "testmodels" / name).read_text() for name in files)
    excerpts = [b for b in blocks("modelica") + blocks("csv") if b not in SAVED.values()]
    assert excerpts
    for line in "".join(excerpts).splitlines():
        assert line == "..." or line in text


def test_the_data_are_the_closed_form_with_seeded_noise():
    time, temperature = measurements()
    noise = np.random.default_rng(1).normal(0, 0.1, len(time))
    assert temperature == pytest.approx(step_response(time, 900, 4) + noise, abs=0.005)


def test_estimation(capsys):
    time, temperature = measurements()
    best = curve_fit(step_response, time, temperature, [500, 1])[0]
    squares = np.sum((step_response(time, *best) - temperature) ** 2)
    answer = run_command("Estimate", capsys)
    estimates = [answer["parameters"][name] for name in ("capacity", "conductance")]
    assert estimates == pytest.approx(best, rel=1e-6)
    assert answer["objective"] == pytest.approx(squares, rel=1e-5)
    names = run_python("Estimate", capsys)
    assert [names["capacity"], names["conductance"]] == pytest.approx(best, rel=1e-6)


def cooled(time, tau, first):
    return 293.15 + (first - 293.15) * np.exp(-time / tau)


def assert_is_least_squares(answer, curve, times, kelvin, guess):
    best, covariance = curve_fit(curve, times, kelvin, guess, xtol=1e-14, ftol=1e-14)
    values, errors = zip(*(each.values() for each in answer["estimates"].values()), strict=True)
    assert values == pytest.approx(best, rel=1e-6)
    assert errors == pytest.approx(np.diag(covariance) ** 0.5, rel=1e-4)


def test_a_loggers_file(capsys):
    rows = re.findall(r"T09:(\d\d):00\+01:00,([\d.]+),", SAVED["logger.csv"])
    minutes, celsius = np.array(rows, float).T
    answer = run_command("Fit a logger", capsys)
    assert_is_least_squares(answer, cooled, 60 * minutes, celsius + 273.15, [600, 350])
    assert [d["code"] for d in answer["diagnostics"]] == ["timestamps", "units"]
    assert_prints_what_the_page_shows("Fit a logger", capsys)


def test_two_experiments(capsys):
    hot, warm = (np.loadtxt(f"{name}.csv", delimiter=",", skiprows=1) for name in ("hot", "warm"))
    minutes, celsius = np.vstack([hot, warm]).T

    def both(time, tau, *firsts):
        return cooled(time, tau, np.repeat(firsts, [len(hot), len(warm)]))

    answer = run_command("Fit two", capsys)
    assert_is_least_squares(answer, both, 60 * minutes, celsius + 273.15, [600, 350, 350])
    assert_prints_what_the_page_shows("Fit two", capsys)


def test_moving_horizon_estimation_is_the_kalman_filter(capsys):
    names, decay, loads = run_python("Moving-horizon", capsys), np.exp(-0.1), []
    A = np.array([[decay, (1 - decay) / 50], [0, 1]])
    mean, P = np.array([20.0, 0]), np.diag([2.0, 200]) ** 2
    for step, sample in enumerate(names["samples"]):
        mean = A @ mean + [(1 - decay) * (10 + (400 + 200 * np.sin(step / 3)) / 50), 0]
        P = A @ P @ A.T + np.diag([0, 100])
        gain = P[:, 0] / (P[0, 0] + 0.02**2)
        mean, P = mean + gain * (sample - mean[0]), P - np.outer(gain, P[0])
        loads.append(mean[1])
    assert names["loads"] == pytest.approx(loads, rel=1e-5)


def test_the_building_heats_ahead_of_the_dear_hours(capsys):
    answer = run_command("Control a building", capsys)
    day = np.genfromtxt("day.csv", delimiter=",", names=True)
    assert {step["status"] for step in answer["steps"]} == {"optimal", "softened"}
    assert 19.9 < day["T"].min() < 20 and day["T"].max() <= 23
    assert day["heat"][day["price"] > 0.3].mean() < day["heat"][day["price"] < 0.3].mean() / 4


def shortest_burn(thrust=30, gravity=10, goal=3000, speed=0):
    """After which the rocket's energy just carries it to the goal."""
    climb = thrust - gravity
    terms = [climb * thrust / 2, speed * thrust, speed**2 / 2 - gravity * goal]
    return np.roots(terms).max()


def test_two_phases(capsys):
    answer = run_command("Solve a problem with two", capsys)
    burn = shortest_burn()
    assert (answer["objective"], answer["final_time"]) == pytest.approx((burn, burn * 30 / 10))
    assert_prints_what_the_page_shows("Solve a problem with two", capsys)


def test_sensitivities(capsys):
    slopes = {
        name: (shortest_burn(**{name: x + 1e-3}) - shortest_burn(**{name: x - 1e-3})) / 2e-3
        for name, x in {"thrust": 30, "gravity": 10, "goal": 3000, "speed": 0}.items()
    }
    result = run_python("Find what", capsys)["result"]
    assert result.costates["speed"][0] == pytest.approx(slopes.pop("speed"), rel=1e-5)
    assert result.multipliers["height(finalTime) = goal"] == pytest.approx(-slopes["goal"], 1e-5)
    found = run_command("Find what", capsys)["sensitivity"]
    assert found == pytest.approx(slopes | {"startTime": 1}, rel=1e-5)
    assert_prints_what_the_page_shows("Find what", capsys)


def test_the_tariff(capsys):
    """The cost is convex in the heat, so the best heat is constant at each price."""

    def cost(night):
        day = (60 - 8 * night) / 16
        return 8 * 0.20 * night / (4.5 - night / 4) + 16 * 0.35 * day / (4.5 - day / 4)

    best = minimize_scalar(cost, bounds=(0, 7.5))
    assert run_command("Optimize against", capsys)["objective"] == pytest.approx(best.fun)


def test_hold(capsys):
    held, nearly_free = best_plan([5, 0], 10)[1], best_plan([5, 0], 200)[1]
    assert run_command("Hold", capsys)["objective"] == pytest.approx(held, rel=1e-7)
    assert f"from {nearly_free:.2f} to {held:.2f}" in PAGE


def test_predictive_control(capsys):
    names = run_python("Model predictive control", capsys)
    state, forces = np.array([5.0, 0.0]), []
    for _ in range(32):
        forces.append(best_plan(state, 20)[0][0])
        state = state + 0.25 * np.array([state[1] + forces[-1] * 0.125, forces[-1]])
    assert names["forces"] == pytest.approx(forces, abs=1e-5)


def test_a_shifted_solve_is_the_same_controller_and_never_rebuilds():
    solver = modelc.compile("testmodels/mpc.mop").transcribe(20, hold={"force": 1}, estimate=False)
    state, plan, nlp = np.array([5.0, 0.0]), None, solver.nlp
    for _ in range(16):
        starts = {"startPosition": state[0], "startSpeed": state[1]}
        plan, force = solver.solve(starts, guess=plan, shift=0.25), best_plan(state, 20)[0][0]
        assert plan["force"][0] == pytest.approx(force, abs=1e-5) and solver.nlp is nlp
        state = state + 0.25 * np.array([state[1] + force * 0.125, force])


def test_the_cart_follows_the_riccati_feedback():
    result = modelc.compile("testmodels/mpc.mop").transcribe().solve()
    assert result.objective == pytest.approx(3**0.5 / 4, rel=1e-7)
    feedback = -RICCATI[1] @ [result["position"], result["speed"]]
    assert result["force"] == pytest.approx(feedback, abs=1e-4)
