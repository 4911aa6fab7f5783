"""This checkout against another installation of modelc, on the same meshes and in the same run.

    python benchmarks/against_release.py OTHER_PYTHON [paper] [classic] [room] [rod] [warm] [controller]

Each run has a process of its own, in which a tiny solve first loads the libraries. The two sides
take turns, and each figure is the median of `RUNS`. The room needs FastSmoothBuildings on
MODELICAPATH. In `controller`, the other side makes the same plain solve as in `warm`.
"""

import json
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

from problems import CORPUS, ORIGINAL, PROJECT

RUNS = int(os.environ.get("RUNS", 3))
TIME_LIMIT = int(os.environ.get("TIME_LIMIT", 120))
CLASSIC = sorted((PROJECT / "testmodels" / "classic").glob("*.mop"))
APPLIED = sorted((CORPUS / "applied").glob("*.mop"))
SPEED = PROJECT / "benchmarks" / "models"


def job(files, elements, model=None, **more):
    return {"files": [str(f) for f in files], "model": model, "elements": elements, **more}


def classic(path):
    data = path.with_suffix(".csv")
    return job([path], 200, fit=str(data) if data.exists() else None)


def room():
    library = Path(os.environ.get("MODELICAPATH", "").split(os.pathsep)[0], "FastSmoothBuildings")
    return job([library, SPEED / "room.mop"], 192, "HeatRoom")


GROUPS = {
    "paper": lambda: {b.name: job(b.files, b.elements, b.model, guess=str(b.guess)) for b in ORIGINAL if b.present},
    "classic": lambda: {p.stem: classic(p) for p in CLASSIC if not CORPUS.exists() or (CORPUS / "classic" / p.name).exists()} | {p.stem: classic(p) for p in APPLIED},
    "room": lambda: {"room": room()},
    "rod": lambda: {"rod": job([SPEED / "rod.mop"], 50, parameters={"n": 300})},
    "warm": lambda: {"warm": job([SPEED / "reactor_mpc.mop"], 40, steps=100)},
    "controller": lambda: {"controller": job([SPEED / "reactor_mpc.mop"], 40, steps=100, period=0.05)},
}  # fmt: skip


def solve(task):
    import modelc

    modelc.compile(PROJECT / "testmodels" / "van_der_pol.mop").transcribe(20).solve()
    began = time.perf_counter()
    options = {name: task[name] for name in ("parameters", "fit") if task.get(name)}
    problem = modelc.compile(task["files"], task["model"], **options)
    if "steps" in task:
        return control(problem, task)
    solver = problem.transcribe(task["elements"], guess=task.get("guess"))
    try:
        result = solver.solve()
    except modelc.SolveError:
        return None
    phases = {name: round(seconds, 2) for name, seconds in result.seconds.items()}
    return time.perf_counter() - began, result.objective, result.iterations, phases


def control(problem, task):
    """The median step, with default options. The plant follows the plan, disturbed."""
    import numpy as np

    if "period" in task and hasattr(problem, "controller"):
        controller = problem.controller(task["period"])

        def step(c, T, _):
            return controller.step({"c": c, "T": T})

        def plan_of(move):
            return move.plan
    else:
        solver = problem.transcribe(task["elements"], hold={"u": 1})

        def step(c, T, plan):
            return solver.solve({"c0": c, "T0": T}, guess=plan)

        def plan_of(result):
            return result

    plan, draw, steps = plan_of(step(0.87, 324.5, None)), np.random.default_rng(0), []
    for _ in range(task["steps"]):
        state = plan["c"][3] + draw.normal(0, 1e-3), plan["T"][3] + draw.normal(0, 0.1)
        began = time.perf_counter()
        found = step(*state, plan)
        seconds, plan = time.perf_counter() - began, plan_of(found)
        steps.append((seconds, plan.objective, plan.iterations))
    seconds, _, iterations = np.median(steps, axis=0).tolist()
    return seconds, sum(step[1] for step in steps), iterations, {"slowest": round(max(steps)[0], 4)}


def run(python, task):
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    try:
        done = subprocess.run(
            [python, __file__, "--task", json.dumps(task)],
            capture_output=True, text=True, env=environment, timeout=TIME_LIMIT, check=True,
        )  # fmt: skip
    except subprocess.TimeoutExpired:
        return None
    return json.loads(done.stdout.splitlines()[-1])


def main(other, groups):
    print(
        "| Problem | Other, s | This, s | Ratio | Other cost | This cost | Iterations | This, by phase |"
    )
    print("|---" * 8 + "|")
    for group in groups or GROUPS:
        ratios = []
        for name, task in GROUPS[group]().items():
            turns = [[run(python, task) for python in (other, sys.executable)]]
            if not all(turns[0]):
                print(
                    f"| {name} | {' | '.join('solved' if side else 'failed' for side in turns[0])} |",
                    flush=True,
                )
                continue
            turns += [
                [run(python, task) for python in (other, sys.executable)] for _ in range(RUNS - 1)
            ]
            theirs, ours = (statistics.median(turn[k][0] for turn in turns) for k in (0, 1))
            (_, their_cost, their_count, _), (_, cost, count, phases) = turns[0]
            ratios.append(theirs / ours)
            cells = (
                f"{theirs:.3g} | {ours:.3g} | {theirs / ours:.1f} | {their_cost:.7g} | {cost:.7g}"
            )
            print(f"| {name} | {cells} | {their_count}, {count} | {phases} |", flush=True)
        if len(ratios) > 1:
            mean, median = statistics.geometric_mean(ratios), statistics.median(ratios)
            print(f"| {group}: geometric mean, median | | | {mean:.2f}, {median:.2f} |", flush=True)


if __name__ == "__main__":
    if sys.argv[1] == "--task":
        print(json.dumps(solve(json.loads(sys.argv[2]))))
    else:
        main(sys.argv[1], sys.argv[2:])
