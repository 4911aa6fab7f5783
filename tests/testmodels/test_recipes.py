"""Runs the blocks of docs/recipes.md, and checks them against SciPy on closed forms."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import curve_fit, lsq_linear

import modelc
from modelc.cli.main import main

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs/recipes.md").read_text(encoding="utf-8")
RICCATI = np.array([[3**0.5, 1], [1, 3**0.5]])


@pytest.fixture(autouse=True)
def _in_the_root(monkeypatch):
    monkeypatch.chdir(ROOT)


def blocks(language, heading=""):
    text = PAGE.split(f"## {heading}")[1].split("\n## ")[0] if heading else PAGE
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def run_command(heading, capsys):
    (command,) = blocks("sh", heading)
    assert main(shlex.split(command)[1:]) == 0
    return json.loads(capsys.readouterr().out)


def run_python(heading, capsys):
    (code,), names = blocks("python", heading), {}
    exec(code, names)
    assert [capsys.readouterr().out] == blocks("text", heading)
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
    assert (len(blocks("sh")), len(blocks("python"))) == (2, 2)


def test_excerpts_are_from_the_files():
    files = ("estimation.mop", "estimation.csv", "mpc.mop")
    text = "".join((ROOT / "testmodels" / name).read_text() for name in files)
    excerpts = blocks("modelica") + blocks("csv")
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


def test_hold(capsys):
    held, nearly_free = best_plan([5, 0], 10)[1], best_plan([5, 0], 200)[1]
    assert run_command("Hold", capsys)["objective"] == pytest.approx(held, rel=1e-7)
    assert f"from {nearly_free:.2f} to {held:.2f}" in PAGE


def test_predictive_control_never_rebuilds(capsys):
    names = run_python("Model predictive control", capsys)
    assert names["solver"].nlp is names["nlp"]
    state, forces = np.array([5.0, 0.0]), []
    for _ in range(32):
        forces.append(best_plan(state, 20)[0][0])
        state = state + 0.25 * np.array([state[1] + forces[-1] * 0.125, forces[-1]])
    assert names["forces"] == pytest.approx(forces, abs=1e-5)


def test_the_cart_follows_the_riccati_feedback():
    result = modelc.compile("testmodels/mpc.mop").transcribe().solve()
    assert result.objective == pytest.approx(3**0.5 / 4, rel=1e-7)
    feedback = -RICCATI[1] @ [result["position"], result["speed"]]
    assert result["force"] == pytest.approx(feedback, abs=1e-4)
