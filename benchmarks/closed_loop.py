"""An unstable reactor under a controller and an estimator, by modelc and by do-mpc.

    python benchmarks/closed_loop.py PYTHON_WITH_DO_MPC

Only a noisy temperature is measured. The plant's heat transfer is 6% below the model's, and its feed
warms by 3 K after a third of the 300 steps. Both tools get the same plant and noise, 40 intervals of
three Radau points, a softened limit, a window of 10 samples, and the feed as a random walk.
do-mpc's arrival cost is fixed, so it gets the weight of the steady Kalman filter, with which ours begins.
With a C compiler, the exported controller runs too, in a process of its own, beside the same estimator.
do-mpc fills its first window with copies of the first sample, which lets the feed drift for nine more
periods. Our prior for the feed gets that variance too. The cost is also given without the first 20 steps.
"""

import json
import os
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

MODEL = Path(__file__).parents[1] / "testmodels/unstable_reactor.mop"
PERIOD, STEPS, NOISE, DRIFT, RUNS = 0.05, 300, 0.2, 0.5, 3
SIZES = []
"""Bytes of the exported source, of its program and of its memory."""


def rates(c, T, Tc, Tf, UA, exp=np.exp):
    rate = 7.2e10 * exp(-8750 / T) * c
    return [1 - c - rate, Tf - T + 209.2 * rate + UA / 23900 * (Tc - T)]


def advanced(y, Tc, Tf):
    """The plant's state and the cost so far, after a period of classical Runge-Kutta steps."""

    def slopes(y):
        stage = 100 * (y[0] - 0.5) ** 2 + 1e-4 * (Tc - 300) ** 2
        return np.array([*rates(y[0], y[1], Tc, Tf, 4.7e4), stage])

    h = PERIOD / 5
    for _ in range(5):
        a = slopes(y)
        b = slopes(y + h / 2 * a)
        c = slopes(y + h / 2 * b)
        y = y + h / 6 * (a + 2 * b + 2 * c + slopes(y + h * c))
    return y


def by_modelc(**tuning):
    import modelc

    controller = modelc.compile(MODEL, "Control").controller(PERIOD, **tuning)
    estimator = our_estimator()
    return (
        lambda: controller.step(estimator.state).inputs["Tc"],
        lambda Tc, T: estimator.step({"Tc": Tc}, {"T": T}),
    )


def by_exported_code():
    """Its time includes the pipes to the process."""
    import modelc

    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    from compiled import Compiled

    with tempfile.TemporaryDirectory() as folder:
        modelc.emit(MODEL, period=PERIOD, output=Path(folder, "controller.c"))
        compiled = Compiled(folder, ["-O2"])
        SIZES.extend(Path(folder, name).stat().st_size for name in ("controller.c", "driver"))
    estimator = our_estimator()

    def control():
        answer = compiled.step(estimator.state)
        SIZES[2:] = [answer.bytes]
        return answer.inputs[0]

    return control, lambda Tc, T: estimator.step({"Tc": Tc}, {"T": T})


def our_estimator():
    import modelc

    settings = {"period": PERIOD, "noise": {"T": NOISE}, "drift": {"Tf": DRIFT}}
    prior = dict(zip(("c", "T", "Tf"), np.diag(np.linalg.inv(steady_weight())) ** 0.5, strict=True))
    prior["Tf"] = (prior["Tf"] ** 2 + 9 * DRIFT**2) ** 0.5
    return modelc.estimator(MODEL, "Reactor", prior=prior, **settings)


def steady_weight():
    """The inverse of the filter's covariance of c, T and Tf, at the operating point."""
    from scipy.linalg import expm, solve_discrete_are

    def field(x):
        return np.array([*rates(x[0], x[1], 300, x[2], 5e4), 0])

    centre, steps = np.array([0.5, 350, 350]), 1e-5 * np.eye(3)
    A = expm(PERIOD * np.array([field(centre + s) - field(centre - s) for s in steps]).T / 2e-5)
    C = np.eye(3)[1:2]
    ahead = solve_discrete_are(A.T, C.T, np.diag([1e-12, 1e-8, DRIFT**2]), [[NOISE**2]])
    return np.linalg.inv(ahead) + C.T @ C / NOISE**2


def by_do_mpc():
    import casadi as ca
    import do_mpc

    def model_for(estimating):
        model = do_mpc.model.Model("continuous", "SX")
        c, T = (model.set_variable("_x", name) for name in "cT")
        Tf, Tc = (
            model.set_variable("_x" if estimating else "_p", "Tf"),
            model.set_variable("_u", "Tc"),
        )
        for name, rate in zip("cT", rates(c, T, Tc, Tf, 5e4, ca.exp), strict=True):
            model.set_rhs(name, rate)
        if estimating:
            model.set_rhs("Tf", ca.SX(0), process_noise=True)
            model.set_meas("T_seen", T)
            model.set_meas("Tc_seen", Tc, meas_noise=False)
        model.setup()
        return model

    def tuned(optimizer, horizon):
        settings = optimizer.settings
        settings.n_horizon, settings.t_step, settings.collocation_deg = horizon, PERIOD, 3
        settings.supress_ipopt_output()
        optimizer.scaling["_x", "T"] = optimizer.scaling["_u", "Tc"] = 100
        optimizer.bounds["lower", "_x", "c"] = 0
        return optimizer

    model, state = model_for(False), np.array([0.5, 350, 350])
    mpc = tuned(do_mpc.controller.MPC(model), 40)
    miss = 100 * (model.x["c"] - 0.5) ** 2
    mpc.set_objective(PERIOD / 2 * miss, PERIOD * (miss + 1e-4 * (model.u["Tc"] - 300) ** 2))
    mpc.set_rterm(Tc=0)
    mpc.bounds["lower", "_u", "Tc"], mpc.bounds["upper", "_u", "Tc"] = 280, 320
    mpc.set_nl_cons("hot", model.x["T"], 353, soft_constraint=True, penalty_term_cons=100)
    values = mpc.get_p_template(1)
    mpc.set_p_fun(lambda _: values)
    mpc.setup()
    mpc.x0, mpc.u0 = state[:2], np.array([300.0])
    mpc.set_initial_guess()
    mhe = tuned(do_mpc.estimator.MHE(model_for(True)), 10)
    mhe.settings.meas_from_data = True
    mhe.set_default_objective(
        steady_weight(), np.array([[NOISE**-2]]), P_w=np.array([[(PERIOD / DRIFT) ** 2]])
    )
    mhe.setup()
    mhe.x0, mhe.u0 = state, np.array([300.0])
    mhe.set_initial_guess()

    def control():
        values["_p", 0] = state[2]
        return float(mpc.make_step(state[:2, None])[0, 0])

    def estimate(Tc, T):
        state[:] = mhe.make_step(np.array([[T], [Tc]])).ravel()

    return control, estimate


def loop(tool, steps):
    tools = {"modelc": by_modelc, "real-time": lambda: by_modelc(iterations=1), "do-mpc": by_do_mpc}
    tools["exported C"], began = by_exported_code, time.perf_counter()
    control, estimate = tools[tool]()
    setup, y, seconds, peaks = time.perf_counter() - began, np.array([0.5, 350, 0]), [], []
    early = 0.0
    for k, noise in enumerate(np.random.default_rng(0).normal(0, NOISE, steps)):
        first = time.perf_counter()
        Tc = control()
        second = time.perf_counter()
        y = advanced(y, Tc, 353 if k >= 100 else 350)
        third = time.perf_counter()
        estimate(Tc, y[1] + noise)
        seconds.append((second - first, time.perf_counter() - third))
        early = y[2] if k < 20 else early
        peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
    own, both = 1e3 * np.array(seconds)[:, 0], 1e3 * np.sum(seconds, axis=1)
    times = [np.median(own), own.max(), np.median(both), both.max()]
    return [
        y[2],
        y[2] - early,
        *times,
        setup,
        peaks[-1],
        peaks[-1] - peaks[len(peaks) // 10],
        *SIZES,
    ]


def run(python, tool, steps=STEPS):
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    words = [python, __file__, "--loop", tool, str(steps)]
    done = subprocess.run(words, capture_output=True, text=True, env=environment)
    assert not done.returncode, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


def main(other):
    pythons = {"modelc": sys.executable, "real-time": sys.executable, "do-mpc": other}
    pythons |= {"exported C": sys.executable} if shutil.which("cc") else {}
    turns = [{tool: run(python, tool) for tool, python in pythons.items()} for _ in range(RUNS)]
    heading = "| Tool | Cost | Later | Controller, median ms | Slowest | With the estimator | Slowest | Setup, s | MB |"
    print(heading, "|---" * 9 + "|", sep="\n")
    rows = {
        t: [*map(statistics.median, zip(*(each[t] for each in turns), strict=True))]
        for t in pythons
    }
    for tool, (cost, later, *rest, megabytes, _) in ((tool, row[:9]) for tool, row in rows.items()):
        print(
            f"| {tool} | {cost:.5f} | {later:.5f} | {' | '.join(f'{x:.1f}' for x in rest)} | {megabytes:.0f} |"
        )
    ratios = (
        theirs / ours for ours, theirs in zip(rows["modelc"], rows["do-mpc"][:6], strict=False)
    )
    print(f"| do-mpc over modelc | {' | '.join(f'{x:.3g}' for x in ratios)} | | |")
    if "exported C" in rows:
        source, program, memory = (f"{x / 1e3:.0f} kB" for x in rows["exported C"][9:])
        print(f"\nThe exported source has {source}, its program {program} and its memory {memory}.")
    growth = run(sys.executable, "modelc", 10_000)[-1]
    print(f"\nFrom step 1,000 to step 10,000, modelc's peak memory grows by {growth:.1f} MB.")


if __name__ == "__main__":
    if sys.argv[1] == "--loop":
        warnings.simplefilter("ignore")
        print(json.dumps(loop(sys.argv[2], int(sys.argv[3]))))
    else:
        main(sys.argv[1])
