"""File to solution against a plain CasADi formulation, and the overhead of solving again.

    python benchmarks/end_to_end.py [NAME...]

modelc has its default options, so it refines its mesh. The plain side is what a CasADi user would
write: the whole DAE of index one on 50 elements from the same guess, every variable scaled by its
size, one SX expression for the NLP, and IPOPT's defaults. It is handed that DAE and the guess for
nothing, and controls no error, while modelc's time includes reading the files.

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

TIME_LIMIT = 120.0
RUNS, RESOLVES = int(os.environ.get("RUNS", 3)), 3
PHASES = ("compile", "guess", "build", "solve")


def transcribe(benchmark, **options):
    problem = modelc.compile(benchmark.files, benchmark.model, **options)
    return problem.transcribe(guess=benchmark.guess)


def megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def plain(benchmark):
    solver = transcribe(benchmark, scheme=0)
    arguments = solver.arguments()
    began = time.perf_counter()
    options = {"print_level": 0, "sb": "yes", "max_wall_time": TIME_LIMIT}
    settings = {"expand": True, "ipopt": options, "print_time": False, "show_eval_warnings": False}
    whole = ca.nlpsol("plain", "ipopt", solver.nlp, settings)
    built = time.perf_counter()
    cost = float(whole(**arguments)["f"])
    return built - began, time.perf_counter() - built, cost, whole.stats()["success"]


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


def measure(benchmark):
    # Imports and plugins are loaded by this, and count for neither side.
    modelc.compile(PROJECT / "testmodels" / "van_der_pol.mop").transcribe().solve()
    began = time.perf_counter()
    solver = transcribe(benchmark)
    result = solver.solve()
    ours = time.perf_counter() - began
    memory, share = megabytes(), overhead(solver, result)
    build, solve, cost, solved = plain(benchmark)
    remark = "" if solved else " (failed)"
    if solved and abs(cost - result.objective) > 1e-3 * abs(cost):
        remark = f" (cost {cost:.6g} against {result.objective:.6g})"
    phases = [result.seconds[phase] for phase in PHASES]
    return remark, [build, solve, megabytes(), *phases, ours, memory, (build + solve) / ours, share]


def main(names):
    chosen = [b for b in (*ORIGINAL, *OURS) if b.name in names]
    chosen = chosen or [b for b in ORIGINAL if b.present] or OURS
    plain, ours = "Plain build | solve | MB", f"modelc {' | '.join(PHASES)} | total | MB"
    print(f"| Problem | {plain} | {ours} | Ratio | Re-solve outside the solver |")
    print("|---" * 12 + "|")
    ratios = []
    for benchmark in chosen:
        remarks, runs = zip(
            *(in_fresh_process(measure, benchmark) for _ in range(RUNS)), strict=True
        )
        build, solve, *seconds, ratio, share = map(statistics.median, zip(*runs, strict=True))
        ratios.append(ratio)
        cells = [f"{build:.1f}", f"{solve:.1f}{max(remarks)}", *(f"{s:.2f}" for s in seconds)]
        print(f"| {benchmark.name} | {' | '.join(cells)} | {ratio:.1f} | {share:.1%} |", flush=True)
    print(f"\nSeconds. Geometric mean of the ratios: {statistics.geometric_mean(ratios):.1f}")


if __name__ == "__main__":
    main(sys.argv[1:])
