"""File to solution against two CasADi formulations, and the overhead of solving again.

    python benchmarks/end_to_end.py [NAME...]

modelc has its default options, so it refines its mesh. CasADi gets the whole DAE of index one on 50
elements, with the same guess and scales. It is handed those for nothing, and controls no error, while
modelc's time includes reading the files. The plain formulation is one SX expression, with IPOPT's
defaults. The mapped one has one function for a point, mapped over the mesh, and modelc's settings of
IPOPT's barrier and of MUMPS.

Each run has a process of its own, so that no cache is warm. Each figure is a median over runs.
"""

import os
import resource
import statistics
import sys
import time

import casadi as ca
from problems import ORIGINAL, OURS, PROJECT, in_fresh_process

import modelc

TIME_LIMIT = float(os.environ.get("TIME_LIMIT", 120))
RUNS, RESOLVES = int(os.environ.get("RUNS", 3)), 3
TUNED = {
    "mu_init": 1e-3,
    "bound_mult_init_method": "mu-based",
    "mumps_permuting_scaling": 0,
    "mumps_pivot_order": 6,
}


def transcribe(benchmark, **options):
    problem = modelc.compile(benchmark.files, benchmark.model, **options)
    return problem.transcribe(guess=benchmark.guess)


def megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def by_casadi(benchmark, mapped):
    """Seconds, megabytes, the cost, and whether that is an optimum."""
    solver = transcribe(benchmark, scheme=0)
    arguments, nlp = solver.arguments(), solver.nlp
    began = time.perf_counter()
    options = {"print_level": 0, "sb": "yes", "max_wall_time": TIME_LIMIT} | (
        TUNED if mapped else {}
    )
    settings = {
        "expand": not mapped,
        "ipopt": options,
        "print_time": False,
        "show_eval_warnings": False,
    }
    whole = ca.nlpsol("casadi", "ipopt", nlp, settings)
    cost = float(whole(**arguments)["f"])
    return time.perf_counter() - began, megabytes(), cost, whole.stats()["success"]


def overhead(solver, result):
    """The share of a warm re-solve that is spent outside the solver, with a horizon or, if that is
    free, the first parameter of the equations changed by 1%. The first, which also
    constructs the solver for warm starts, is left out."""
    used = [
        s.name
        for s in solver.transcription.program.functions.parameters
        if result.parameters[s.name]
    ]
    name = "finalTime" if "finalTime" in used else used[0]
    shares = []
    for _ in range(1 + RESOLVES):
        began = time.perf_counter()
        again = solver.solve(parameters={name: 1.01 * result.parameters[name]}, guess=result)
        shares.append(1 - again.seconds["solve"] / (time.perf_counter() - began))
    return statistics.median(shares[1:])


def by_modelc(benchmark):
    # Imports and plugins are loaded by this, and count for neither side.
    modelc.compile(PROJECT / "testmodels" / "van_der_pol.mop").transcribe().solve()
    began = time.perf_counter()
    solver = transcribe(benchmark)
    result = solver.solve()
    return time.perf_counter() - began, megabytes(), result.objective, overhead(solver, result)


def median_of(function, *arguments):
    runs = [in_fresh_process(function, *arguments) for _ in range(RUNS)]
    return [*map(statistics.median, zip(*runs, strict=True))]


def main(names):
    chosen = [b for b in (*ORIGINAL, *OURS) if b.name in names]
    chosen = chosen or [b for b in ORIGINAL if b.present] or OURS
    peers = "Plain, s | MB | Ratio | Mapped, s | MB | Ratio"
    print(
        f"| Problem | modelc, s | MB | {peers} | Re-solve outside the solver |\n"
        + "|---" * 10
        + "|"
    )
    ratios = {False: [], True: []}
    for benchmark in chosen:
        ours, memory, optimum, share = median_of(by_modelc, benchmark)
        cells = [f"{ours:.2f} | {memory:.0f}"]
        for mapped, found in ratios.items():
            seconds, memory, cost, solved = median_of(by_casadi, benchmark, mapped)
            remark = (
                f" (cost {cost:.6g})" * (abs(cost - optimum) > 1e-3 * abs(cost))
                if solved
                else " (failed)"
            )
            found.append(seconds / ours)
            cells.append(f"{seconds:.1f}{remark} | {memory:.0f} | {found[-1]:.1f}")
        print(f"| {benchmark.name} | {' | '.join(cells)} | {share:.1%} |", flush=True)
    plain, mapped = map(statistics.geometric_mean, ratios.values())
    print(f"\nGeometric means of the ratios: {plain:.1f} and {mapped:.1f}")


if __name__ == "__main__":
    main(sys.argv[1:])
