"""The index-3 models in simulation: no drift, and the motion of minimal coordinates."""

from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from testmodels.formulations import SUITE

import modelc

MODELS = Path(__file__).parents[2] / "testmodels"
CLASSES = {"double_pendulum": "DoublePendulum", "four_bar": "FourBar"}
HINGES = {
    "double_pendulum": ["shoulder", "elbow"],
    "four_bar": ["motor", "crankPin", "rockerPin", "pivot"],
}
LENGTHS = {"upper": 0.5, "lower": 0.6, "crank": 0.2, "coupler": 0.55, "rocker": 0.4}
# What each hinge joins: the start (-1) or the end (1) of a bar, or a place on the ground.
JOINED = {
    "shoulder": (0, ("upper", -1)),
    "elbow": (("upper", 1), ("lower", -1)),
    "motor": (0, ("crank", -1)),
    "crankPin": (("crank", 1), ("coupler", -1)),
    "rockerPin": (("coupler", 1), ("rocker", 1)),
    "pivot": (0.5, ("rocker", -1)),
}


def simulate(name, **options):
    return modelc.simulate(MODELS / f"{name}.mop", CLASSES[name], **options)


def undamped(name):
    return {f"{hinge}.damping": 0 for hinge in HINGES[name]}


def motion_of(point, run):
    """Position and velocity as complex numbers, from a bar's own Cartesian coordinates."""
    if not isinstance(point, tuple):
        return np.array([[point], [0]])
    bar, side = point
    x, y, vx, vy, phi, w = (run[f"{bar}.{name}"] for name in ("x", "y", "vx", "vy", "phi", "w"))
    arm = side * LENGTHS[bar] / 2 * np.exp(1j * phi)
    return np.array([x + 1j * y + arm, vx + 1j * vy + 1j * w * arm])


@pytest.mark.parametrize("name", CLASSES)
def test_the_index_is_three(name):
    assert modelc.analyze(MODELS / f"{name}.mop", CLASSES[name]).index == 3


@pytest.mark.parametrize("name", CLASSES)
def test_the_hinges_do_not_drift_apart_even_at_a_loose_tolerance(name):
    run = simulate(name, stop=60, tolerance=1e-4, parameters=undamped(name))
    assert np.ptp(run[f"{HINGES[name][0]}.angle"][-100:]) > 0.1
    for hinge in HINGES[name]:
        one, other = (motion_of(point, run) for point in JOINED[hinge])
        assert abs(one - other).max() < 1e-8, hinge


@pytest.mark.parametrize("name", CLASSES)
def test_energy_is_conserved_without_damping(name):
    energy = simulate(name, tolerance=1e-10, parameters=undamped(name))["energy"]
    assert energy == pytest.approx(energy[0], rel=1e-6)


@pytest.mark.parametrize("name", CLASSES)
def test_the_motion_is_that_of_minimal_coordinates(name):
    run, problem = simulate(name, tolerance=1e-10), SUITE[name]()
    point = problem.function()
    expected = solve_ivp(
        lambda _, x: point(x, [], 0)[0].full().ravel(),
        (0, 5),
        list(problem.states.values()),
        "DOP853",
        run.time,
        rtol=1e-11,
        atol=1e-11,
    )
    for state, signal in zip(problem.states, expected.y, strict=True):
        assert run[state] == pytest.approx(signal, abs=1e-5), state
