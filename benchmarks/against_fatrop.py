"""A controller's step on `models/reactor_mpc.mop`, beside FATROP through CasADi.

    python benchmarks/against_fatrop.py

FATROP gets multiple shooting with two Runge-Kutta steps in each of 40 intervals, scaled variables,
and the last plan, shifted, with a small barrier. With a C compiler, its functions are also compiled.
All tools see the same states, from a loop that modelc has closed beforehand.
"""

import gc
import os
import shutil
import tempfile
import time

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import casadi as ca
import numpy as np
from problems import PROJECT

import modelc

MODEL, PERIOD, INTERVALS, STEPS = PROJECT / "benchmarks/models/reactor_mpc.mop", 0.05, 40, 200
UNITS = np.array([1, 100, 100])
"""Of c, T and u."""


def by_modelc():
    controller = modelc.compile(MODEL).controller(PERIOD)
    return lambda c, T: controller.step({"c": c, "T": T}).inputs["u"]


def interval():
    """From the scaled states and input to the next states and the cost."""

    def slopes(y, u):
        c, T = y[0], 100 * y[1]
        rate = 7.2e10 * ca.exp(-8750 / T) * c
        cost = 100 * (c - 0.5) ** 2 + 0.01 * (T - 350) ** 2 + 0.001 * (u - 300) ** 2
        return ca.vertcat(1 - c - rate, (350 - T + 209.2 * rate + 2.092 * (u - T)) / 100, cost)

    stage, h = ca.SX.sym("stage", 3), PERIOD / 2
    y, u = ca.vertcat(stage[:2], 0), 100 * stage[2]
    for _ in range(2):
        a = slopes(y, u)
        b = slopes(y + h / 2 * a, u)
        c = slopes(y + h / 2 * b, u)
        y = y + h / 6 * (a + 2 * b + 2 * c + slopes(y + h * c, u))
    return ca.Function("interval", [stage], [y[:2], y[2]])


def by_fatrop(compiled):
    w, state = ca.SX.sym("w", 3 * INTERVALS + 2), ca.SX.sym("state", 2)
    cost, rows, advance = 0, [], interval()
    for k in range(INTERVALS):
        following, part = advance(w[3 * k : 3 * k + 3])
        cost += part
        rows += [w[3 * k + 3 : 3 * k + 5] - following, *[w[:2] - state] * (k == 0)]
    g = ca.vcat(rows)
    own = {"print_level": 0, "mu_init": 1e-4}
    options = {"structure_detection": "auto", "equality": [True] * g.numel(), "fatrop": own}
    if compiled:
        options |= {"jit": True, "compiler": "shell", "jit_options": {"flags": ["-O2"]}}
    problem = {"x": w, "p": state, "f": cost, "g": g}
    solver = ca.nlpsol("fatrop", "fatrop", problem, options | {"print_time": False})
    low, high = (
        ca.DM(np.tile(each / UNITS, INTERVALS + 1)[:-1]) for each in ([0, 0, 250], [9, 380, 350])
    )
    plan = np.tile([0.5, 350, 300] / UNITS, INTERVALS + 1)[:-1]

    def step(c, T):
        found = solver(x0=plan, p=[c, T / 100], lbx=low, ubx=high, lbg=0, ubg=0)["x"].full().ravel()
        plan[:] = np.append(found[3:], found[-3:])
        return 100 * found[2]

    return step


def states():
    controller, draw = modelc.compile(MODEL).controller(PERIOD), np.random.default_rng(0)
    found = [(0.87, 324.5)]
    for _ in range(STEPS):
        plan = controller.step(dict(zip("cT", found[-1], strict=True))).plan
        found.append((plan["c"][3] + draw.normal(0, 1e-3), plan["T"][3] + draw.normal(0, 0.1)))
    return found


def main():
    tools = {"modelc": by_modelc, "FATROP": lambda: by_fatrop(False)}
    tools |= {"FATROP, compiled": lambda: by_fatrop(True)} if shutil.which("gcc") else {}
    steps, setups, seconds, moves = (
        {},
        {},
        {name: [] for name in tools},
        {name: [] for name in tools},
    )
    for name, build in tools.items():
        began, steps[name] = time.perf_counter(), build()
        setups[name] = time.perf_counter() - began
    for state in states():
        for name, step in steps.items():
            began = time.perf_counter()
            moves[name].append(step(*state))
            seconds[name].append(1e3 * (time.perf_counter() - began))
    print(
        "| Tool | Median, ms | Slowest | Setup, s | Largest difference in the move, K |\n"
        + "|---" * 5
        + "|"
    )
    for name in tools:
        warm, difference = (
            seconds[name][1:],
            np.abs(np.subtract(moves[name], moves["modelc"])).max(),
        )
        print(
            f"| {name} | {np.median(warm):.2f} | {max(warm):.2f} | {setups[name]:.1f} | {difference:.2g} |"
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:  # for the compiler's files
        os.chdir(folder)
        main()
        gc.collect()  # CasADi removes them itself
