"""What the choice of eliminations costs in each iteration, and in their number.

    python benchmarks/elimination.py [cost] [car]

`cost` times the first iterations at several values of mu. It fits the weights of `--mu auto` to every
other problem, and judges the weights that modelc has on all of them.
`car` counts the iterations on twelve meshes, since the count on one is mostly chance.
"""

import os
import sys
import warnings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from problems import ORIGINAL, OURS
from scipy.optimize import nnls
from scipy.sparse import csc_array

import modelc

TOLERANCES, ELEMENTS, REPEATS = (0, 2, 5, 15, 40, 150, "auto"), 40, 3


def result_of(solver):
    try:
        return solver.solve(recover=False)
    except modelc.SolveError as failure:
        return failure.result


def iteration(benchmark, mu):
    """Nanoseconds for each point, and the reduction."""
    problem = modelc.compile(benchmark.files, benchmark.model, mu=mu)
    solver = problem.transcribe(
        ELEMENTS, guess=benchmark.guess, ipopt={"max_iter": 12}, estimate=False
    )
    reduction, runs = (
        solver.transcription.program.reduction,
        [result_of(solver).runs[0] for _ in range(REPEATS)],
    )
    return min(1e9 * run["seconds"] / run["iterations"] for run in runs) / (3 * ELEMENTS), reduction


def cost():
    print(
        "Microseconds for each point and iteration: measured (predicted), and algebraic variables."
    )
    print(
        f"| Problem | {' | '.join(map(str, TOLERANCES))} |\n" + "|---" * (len(TOLERANCES) + 1) + "|"
    )
    rows = []
    for k, benchmark in enumerate(b for b in (*ORIGINAL, *OURS) if b.present):
        found = [iteration(benchmark, mu) for mu in TOLERANCES]
        cells = (f"{t / 1e3:.1f} ({r.load.cost / 1e3:.1f}), {len(r.algebraic)}" for t, r in found)
        print(f"| {benchmark.name} | {' | '.join(cells)} |", flush=True)
        rows += [np.array([*r.load, 1]) / t for t, r in found if k % 2 == 0]
    weights = nnls(np.array(rows), np.ones(len(rows)))[0]
    print(f"\nThe fitted weights, and a constant: {weights.round().tolist()}")


def car():
    (benchmark,) = (b for b in ORIGINAL if b.name == "car")
    print(
        "| Options | Algebraic | Iterations: mean | Least | Most | Condition |\n" + "|---" * 6 + "|"
    )
    for options in ({"scheme": 0}, {"mu": 0}, {"mu": 5}, {"mu": 15}):
        problem = modelc.compile(benchmark.files, benchmark.model, **options)
        solvers = (
            problem.transcribe(n, guess=benchmark.guess, estimate=False) for n in range(40, 64, 2)
        )
        results = [*map(result_of, solvers)]
        counts = [each.iterations for each in results]
        cells = (
            f"{results[0].dae['algebraic']} | {np.mean(counts):.0f} | {min(counts)} | {max(counts)}"
        )
        print(
            f"| {options} | {cells} | {condition(problem.transcribe(12, guess=benchmark.guess)):.0f} |"
        )


def condition(solver):
    """Of the scaled equations' Jacobian at the guess."""
    given, nlp = solver.arguments(), solver.transcription.collocation.nlp
    slopes, pattern = nlp.jacobian({"x": given["x0"], "p": given["p"]})["slopes"], nlp.patterns[0]
    matrix = csc_array((slopes, pattern.rows, pattern.starts)).toarray()
    return np.linalg.cond(matrix[np.ix_(given["lbg"] == given["ubg"], given["lbx"] < given["ubx"])])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in sys.argv[1:] or ("cost", "car"):
        {"cost": cost, "car": car}[part]()
