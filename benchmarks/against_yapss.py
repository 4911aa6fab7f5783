"""modelc against YAPSS, on the classic problems that YAPSS ships as examples.

    python benchmarks/against_yapss.py PYTHON_WITH_YAPSS

YAPSS solves each example as it comes, with its author's guess, scales and mesh. modelc gets the
file in testmodels/classic and no option. Each figure is the median of fresh processes, in which a
small solve first loads the libraries.
"""

import contextlib
import importlib
import io
import json
import os
import resource
import statistics
import subprocess
import sys
import time

from classic import FOLDER, published

RUNS = 5
EXAMPLES = {
    "brachistochrone": "brachistochrone",
    "goddard": "goddard_problem_1_phase",
    "orbit_raising": "orbit_raising",
    "soaring": "dynamic_soaring",
}


def by_yapss(example):
    problem = importlib.import_module(f"yapss.examples.{example}").setup
    began = time.perf_counter()
    problem = problem()
    problem.ipopt_options.print_level = 0
    return problem.solve().objective, time.perf_counter() - began


def by_modelc(name):
    import modelc

    began = time.perf_counter()
    result = modelc.compile(FOLDER / f"{name}.mop").transcribe().solve()
    return result.objective, time.perf_counter() - began


def run(python, tool, name):
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(
        [python, __file__, tool, name], capture_output=True, text=True, env=environment, check=True
    )
    return json.loads(done.stdout.splitlines()[-1])


def main(other):
    print(
        "| Problem | YAPSS, s | modelc, s | Ratio | YAPSS's error | modelc's error | MB |\n"
        + "|---" * 7
        + "|"
    )
    ratios = []
    for name, example in EXAMPLES.items():
        turns = [
            (run(other, "yapss", example), run(sys.executable, "modelc", name)) for _ in range(RUNS)
        ]
        theirs, ours = (statistics.median(turn[k][1] for turn in turns) for k in (0, 1))
        errors = (abs(abs(cost / published(FOLDER / f"{name}.mop")) - 1) for cost, *_ in turns[0])
        memory = ", ".join(f"{side[2]:.0f}" for side in turns[0])
        ratios.append(theirs / ours)
        print(
            f"| {name} | {theirs:.3f} | {ours:.3f} | {theirs / ours:.2f} | {' | '.join(f'{e:.0e}' for e in errors)} | {memory} |"
        )
    print(f"\nThe geometric mean of the ratios is {statistics.geometric_mean(ratios):.2f}.")


if __name__ == "__main__":
    if len(sys.argv) == 2:
        main(sys.argv[1])
    else:
        solve, first = (
            (by_yapss, "hs071") if sys.argv[1] == "yapss" else (by_modelc, "bryson_denham")
        )
        with contextlib.redirect_stdout(io.StringIO()):
            solve(first)
            found = solve(sys.argv[2])
        megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(json.dumps([*map(float, found), megabytes]))
