"""A week of an on/off heat pump in quarter hours, beside the same problem written for HiGHS.

    python benchmarks/scheduling.py [SEEDS]

Each side is a whole process, from the table to the schedule. The week repeats the day of
`testmodels/on_off.csv`, with seeded noise. The program by hand has the exact solution of the store
in each interval and the tight form of the least run time, and stops within 1% of its bound.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from importlib.resources import files
from pathlib import Path

import numpy as np
from plain import COMMAND

STEP, COUNT, LEAST_RUN, START_COST = 0.25, 672, 10, 0.15


def write_week(path, seed):
    day = np.loadtxt(files("modelc.testmodels") / "on_off.csv", delimiter=",", skiprows=1)
    times, random = STEP * np.arange(COUNT + 1), np.random.default_rng(seed)
    hours = times.astype(int) % 24
    columns = (day[hours, k] * random.uniform(0.85, 1.15, len(times)) for k in (1, 2))
    table = np.column_stack([times, *columns])
    np.savetxt(path, table, "%.5f", ",", header="time,price,demand", comments="")


def by_hand(path):
    import highspy

    _, price, demand = np.loadtxt(path, delimiter=",", skiprows=1)[:-1].T
    highs = highspy.Highs()
    for name, value in {"output_flag": False, "threads": 1, "mip_rel_gap": 0.01}.items():
        highs.setOptionValue(name, value)
    on, start = highs.addBinaries(COUNT), highs.addVariables(COUNT, lb=0, ub=1)
    store, kept = highs.addVariables(COUNT, lb=0, ub=30), np.exp(-0.01 * STEP)
    for k in range(COUNT):
        before = store[k - 1] if k else 12
        highs.addConstr(store[k] == kept * before + 100 * (1 - kept) * (9 * on[k] - demand[k]))
        if k:
            highs.addConstr(start[k] >= on[k] - on[k - 1])
            highs.addConstr(highs.qsum(start[max(k + 1 - LEAST_RUN, 1) : k + 1]) <= on[k])
    highs.addConstr(store[COUNT - 1] >= 12)
    highs.minimize(highs.qsum(3 * STEP * price * on) + START_COST * highs.qsum(start))
    info = highs.getInfo()
    print(
        json.dumps({"objective": info.objective_function_value, "integers": {"gap": info.mip_gap}})
    )


def run(*words):
    """Seconds, megabytes, the cost and the gap."""
    began = time.perf_counter()
    with subprocess.Popen([sys.executable, *words], stdout=subprocess.PIPE) as process:
        answer = json.load(process.stdout)
        usage = os.wait4(process.pid, 0)[2]
    seconds = time.perf_counter() - began
    return seconds, usage.ru_maxrss / 1024, answer["objective"], 100 * answer["integers"]["gap"]


def main(seeds):
    print("| Seed | Seconds | MB | Cost | Gap, % | By hand, s | MB | Cost | Gap, % | Ratio |")
    print("|---" * 10 + "|")
    ratios = []
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(seeds):
            write_week(table := str(Path(folder, "week.csv")), seed)
            model = str(files("modelc.testmodels") / "on_off.mop")
            options = ["--set", "finalTime=168", "--elements", str(COUNT), "--stepwise", "*"]
            ours = run("-c", COMMAND, model, "--input", table, *options, "--json")
            theirs = run(__file__, "--by-hand", table)
            ratios.append(ours[0] / theirs[0])
            cells = ("{:.1f} | {:.0f} | {:.3f} | {:.2f}".format(*each) for each in (ours, theirs))
            print(f"| {seed} | {' | '.join(cells)} | {ratios[-1]:.2f} |", flush=True)
    print(f"\nThe geometric mean of the ratios is {statistics.geometric_mean(ratios):.2f}.")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--by-hand"]:
        by_hand(sys.argv[2])
    else:
        main(int(sys.argv[1]) if sys.argv[1:] else 5)
