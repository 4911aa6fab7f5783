"""Plants, estimators, linearizations and experiments, against closed forms."""

import json
import math
from importlib.resources import files

import numpy as np
import pytest
from scipy import signal
from scipy.io import loadmat
from scipy.linalg import expm
from scipy.optimize import lsq_linear

import modelc
from modelc.cli.main import main

REACTOR = files("modelc.testmodels") / "unstable_reactor.mop"
LAG = """model M parameter Real a = 1, b = 2*a; input Real u; Real x(start = 1, fixed = true), y = b*u;
equation der(x) = u - a*x; end M;"""


def test_a_plant_follows_its_inputs_and_parameters_and_goes_back(saved):
    plant = modelc.plant(saved(LAG))
    first = plant.step({"u": 3}, 0.5)
    assert (first["x"], first["y"]) == pytest.approx((3 - 2 * math.exp(-0.5), 6), rel=1e-5)
    kept = plant.save()
    second = plant.step({}, 100, parameters={"a": 2})
    assert (second["x"], second["y"], plant.time) == pytest.approx((1.5, 12, 100.5), rel=1e-5)
    for u in (0, 5, 0):
        plant.restore(kept)
        again = plant.step({"u": u}, 0.5)
        assert again["x"] == pytest.approx(u + (first["x"] - u) * math.exp(-0.5), rel=1e-5)
    with pytest.raises(modelc.InputError, match="no input w"):
        plant.step({"w": 1}, 1)
    with pytest.raises(modelc.InputError, match="this plant"):
        modelc.plant(saved(LAG)).restore(kept)


def test_events_samples_and_delays_go_on_across_steps(saved):
    text = """model M input Real u;
      Real h(start = 1, fixed = true), v(start = 0, fixed = true), late = delay(u, 0.25), sum(start = 0, fixed = true);
      Integer bounces(start = 0, fixed = true), ticks(start = 0, fixed = true); discrete Real seen(start = 0, fixed = true);
    equation der(h) = v; der(v) = -10; der(sum) = late;
      when h <= 0 then reinit(v, -0.8*pre(v)); bounces = pre(bounces) + 1; end when;
      when sample(0, 0.2) then ticks = pre(ticks) + 1; seen = pre(seen) + u; end when;
    end M;"""
    plant, courses = modelc.plant(saved(text)), []
    for k in range(20):
        kept = plant.save()
        plant.step({"u": -50}, 0.3)
        plant.restore(kept)
        courses.append(plant.step({"u": k}, 0.1))
    first, last = math.sqrt(0.2), courses[-1]
    flight = 2 - 3.88 * first
    assert last["h"] == pytest.approx(5.12 * first * flight - 5 * flight**2, rel=1e-4)
    assert (last["bounces"], last["ticks"], courses[-2]["seen"]) == (3, 11, sum(range(0, 19, 2)))
    assert last["sum"] == pytest.approx(0.1 * sum(range(17)) + 0.05 * 17, rel=1e-5)


def test_a_pendulum_changes_its_states_between_steps(saved):
    text = """model M Real x(start = 1, fixed = true), y(start = 0), vx, vy(start = 0, fixed = true), f;
    equation der(x) = vx; der(y) = vy; der(vx) = -f*x; der(vy) = -f*y - 10; x^2 + y^2 = 1; end M;"""
    text = text.replace(
        "start = 1, fixed = true), y(start = 0)", "start = 1), y(start = 0, fixed = true)"
    )
    plant = modelc.plant(saved(text))
    for _ in range(30):
        now = plant.step({}, 0.1)
        assert (now["vx"] ** 2 + now["vy"] ** 2) / 2 == pytest.approx(-10 * now["y"], abs=2e-3)
    assert now["x"] == pytest.approx(modelc.simulate(saved(text), stop=3).final["x"], abs=1e-3)


def test_a_step_that_fails_leaves_the_plant_as_it_was(saved):
    plant = modelc.plant(saved(LAG.replace("equation", 'equation assert(x < 2, "too high");')))
    with pytest.raises(modelc.SolveError, match="too high"):
        plant.step({"u": 10}, 1)
    assert plant.time == 0 and plant.step({}, 1)["x"] == pytest.approx(math.exp(-1), rel=1e-5)


OSCILLATOR = """model M parameter Real load = 0, twice = 2*load; input Real u;
  Real x(start = 1, fixed = true{bound}), v(start = 0, fixed = true), y;
equation der(x) = v; der(v) = u + twice/2 - 4*x - 0.3*v; 3*y = x + load; end M;"""


@pytest.mark.parametrize("window", [1, 6])
def test_on_a_linear_model_the_estimator_is_the_kalman_filter(saved, window):
    noise, drift, prior = (
        {"y": 0.1, "v": 0.3},
        {"load": 0.05, "v": 0.02},
        {"x": 0.5, "v": 0.4, "load": 1},
    )
    settings = {"period": 0.3, "window": window, "noise": noise, "drift": drift, "prior": prior}
    estimator = modelc.estimator(saved(OSCILLATOR.format(bound="")), **settings)
    both = expm(0.3 * np.array([[0, 1, 0, 0], [-4, -0.3, 1, 1], [0] * 4, [0] * 4]))
    A, B, C = both[:3, :3], both[:3, 3], np.array([[1 / 3, 0, 1 / 3], [0, 1, 0]])
    mean, P, random = np.array([1.0, 0, 0]), np.diag([0.5, 0.4, 1]) ** 2, np.random.default_rng(0)
    for k in range(25):
        u, samples = random.normal(), random.normal(size=2)
        taken = [k % 4 != 1, k % 3 != 1]
        mean, P = A @ mean + B * u, A @ P @ A.T + np.diag([0, 0.02, 0.05]) ** 2
        H, R = C[taken], np.diag(np.array([0.1, 0.3])[taken] ** 2)
        gain = P @ H.T @ np.linalg.inv(H @ P @ H.T + R)
        mean, P = mean + gain @ (samples[taken] - H @ mean), P - gain @ H @ P
        given = {"y": samples[0] if taken[0] else math.nan} | (
            {"v": samples[1]} if taken[1] else {}
        )
        assert list(estimator.step({"u": u}, given).values()) == pytest.approx(mean, abs=1e-6)
        assert estimator.covariance == pytest.approx(P, abs=1e-7)
    assert estimator.standard_deviations["load"] == pytest.approx(math.sqrt(P[2, 2]), rel=1e-5)


def test_the_estimate_keeps_to_its_bounds_throughout_the_window(saved):
    text = "model M Real x(start = 1, fixed = true, min = 0); equation der(x) = 0*x; end M;"
    settings = {"noise": {"x": 1}, "drift": {"x": 1}, "prior": {"x": 1}}
    estimator, samples = modelc.estimator(saved(text), period=1, **settings), [-4, -3, 2]
    for sample in samples:
        found = estimator.step({}, {"x": sample})["x"]
    rows = np.vstack([np.eye(4), np.diff(np.eye(4), axis=0)])
    assert found == pytest.approx(lsq_linear(rows, [1, *samples, 0, 0, 0], (0, np.inf)).x[-1])


def test_an_implicit_model_is_estimated_and_a_hopeless_sample_does_not_raise(saved):
    text = """model M parameter Real k = 1; input Real u; Real x(start = 1, fixed = true), z;
    equation z^3 + z = x; der(x) = u - k*z*sqrt(x); end M;"""
    plant = modelc.plant(saved(text), parameters={"k": 1.5})
    estimator = modelc.estimator(
        saved(text), period=0.2, noise={"z": 1e-3}, drift={"k": 0.01}, prior={"k": 1}
    )
    for k in range(20):
        true = plant.step(inputs := {"u": 1 + math.sin(k)}, 0.2)
        state = estimator.step(inputs, {"z": true["z"]})
    assert state == pytest.approx({"x": true["x"], "k": 1.5}, rel=1e-3)
    with pytest.warns(modelc.ModelcWarning, match="the last estimate is kept"):
        assert estimator.step({"u": -1e3}, {"z": -50}) == state
    assert estimator.status == "fallback"
    assert estimator.step(inputs, {"z": true["z"]})["k"] > 0 and estimator.status == "ok"


def test_the_matrices_of_a_model_with_an_implicit_equation(saved, tmp_path):
    text = """model M input Real u(start = 2); output Real y; Real x(start = 2, fixed = true), z;
    equation z^3 + z = x; der(x) = u^2 - z; y = z*u; end M;"""
    found = modelc.linearize(saved(text))
    assert (found.states, found.inputs, found.outputs) == (["x"], ["u"], ["y"])
    assert [each.item() for each in found] == pytest.approx([-0.25, 4, 0.5, 1])
    assert signal.StateSpace(*found).poles == pytest.approx([-0.25])
    found.save(tmp_path / "m.mat")
    stored = loadmat(tmp_path / "m.mat", squeeze_me=True)
    assert (stored["B"], stored["outputs"], stored["x0"]) == (4, "y", 2)
    steady = modelc.linearize(saved(text), steady=True, outputs=["z"])
    assert (steady.point["x"], steady.A.item(), steady.C.item()) == pytest.approx(
        (68, -1 / 49, 1 / 49)
    )
    run = modelc.simulate(saved(text), stop=2)
    later = modelc.linearize(saved(text), at=run, time=1)
    assert later.A.item() == pytest.approx(-1 / (3 * run["z"][250] ** 2 + 1))


def test_a_pendulum_of_high_index_swings_at_its_frequency(saved):
    text = """model M Real x(start = 0, fixed = true), y(start = -1), vx(start = 0, fixed = true), vy, f;
    equation der(x) = vx; der(y) = vy; der(vx) = -f*x; der(vy) = -f*y - 9; x^2 + y^2 = 1; end M;"""
    found = modelc.linearize(saved(text))
    assert found.states == ["x", "vx"] and found.eigenvalues == pytest.approx([-3j, 3j])


def test_the_command_linearizes_at_a_row_of_a_file(saved, capsys):
    assert main(["linearize", str(REACTOR), "--model", "Reactor", "--json"]) == 0
    roots = json.loads(capsys.readouterr().out)["eigenvalues"]
    assert [each["real"] for each in roots] == pytest.approx([-0.45427, 2.8332], rel=1e-4)
    words = ["linearize", str(REACTOR), "--model", "Reactor", "--json", "--at"]
    assert (
        main([*words, saved("time,c,T,Tc\n0,0.5,350,300\n2,0.7,330,300\n", "a.csv"), "--time", "1"])
        == 0
    )
    slope = -1 - 7.2e10 * math.exp(-8750 / 340)
    assert json.loads(capsys.readouterr().out)["A"][0][0] == pytest.approx(slope)
    assert main([*words, saved("time,c\n0,0.5\n", "b.csv")]) == 2
    assert "lacks T and Tc" in capsys.readouterr().out


def test_experiments_have_their_own_inputs_horizons_and_starts(saved):
    text = """optimization P parameter Real k(free = true, initialGuess = 1), x0(free = true), twice = 2*x0;
      input Real u; Real x(start = twice/2, fixed = true);
    equation der(x) = u + (if time > 1 then 1 else 0) - k*x; end P;"""

    def experiment(stop, x0, u):
        t = np.linspace(0, stop, 13)
        x = u / 0.7 + (x0 - u / 0.7) * np.exp(-0.7 * t)
        return {"time": t, "u": u + 0 * t, "x": x + (1 - np.exp(-0.7 * np.maximum(t - 1, 0))) / 0.7}

    fit = [experiment(2, 2, 0.5), experiment(6, 5, -1)]
    result = (
        modelc.compile(saved(text), fit=fit, per_experiment="x0", noise={"x": 0.1})
        .transcribe()
        .solve()
    )
    assert result.parameters["k"] == pytest.approx(0.7, rel=1e-5) and not result.diagnostics
    assert [each["final_time"] for each in result.experiments] == [2, 6]
    assert [each["parameters"]["twice"] for each in result.experiments] == pytest.approx(
        [4, 10], rel=1e-5
    )
    assert list(result.estimates) == ["k", "x0[1]", "x0[2]"]
    with pytest.raises(modelc.InputError, match="no free parameter twice"):
        modelc.compile(saved(text), fit=fit, per_experiment="twice")


def test_experiments_of_different_lengths_keep_their_delays_and_samples(saved):
    text = """optimization P parameter Real k(free = true, initialGuess = 1), x0(free = true);
      Real x(start = x0, fixed = true), ramp = time; Integer n(start = 0, fixed = true);
    equation der(x) = k*delay(ramp, 0.5) + n; when sample(1, 10) then n = pre(n) + 1; end when; end P;"""
    fit = [
        {
            "time": (t := np.linspace(0, stop, 9)),
            "x": x0 + 1.5 * np.maximum(t - 0.5, 0) ** 2 + np.maximum(t - 1, 0),
        }
        for stop, x0 in ((2, 1), (4, -1))
    ]
    result = modelc.compile(saved(text), fit=fit, per_experiment=["x0"]).transcribe().solve()
    assert (result.parameters["k"], result.objective) == pytest.approx((3, 0), abs=1e-5)
