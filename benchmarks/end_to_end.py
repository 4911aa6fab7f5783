"""File to solution against a plain CasADi formulation, and the overhead of solving again.

    python benchmarks/end_to_end.py [NAME...]

The plain side is what a CasADi user would write: the whole DAE of index one from the same guess,
every variable scaled by its size, one SX expression for the NLP, and IPOPT's defaults. It is
handed that DAE and the guess for nothing, while modelc's time includes reading the files.
"""

import statistics
import sys
import time

import casadi as ca
import numpy as np
from problems import ORIGINAL, OURS

import modelc

TIME_LIMIT = 120.0


def transcribe(benchmark, **options):
    problem = modelc.compile(benchmark.files, benchmark.model, **options)
    return problem.transcribe(benchmark.elements, benchmark.points, guess=benchmark.guess)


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


def overhead(solver, result, sigma):
    """The share of a warm re-solve, from a slightly moved start, that is spent outside IPOPT."""
    shares, random = [], np.random.default_rng(0)
    for _ in range(6):
        moved = {
            n: v * (1 + sigma / 10 * random.uniform()) for n, v in solver.fixed_initial().items()
        }
        tuned = first_used_parameter(solver, result)
        began = time.perf_counter()
        again = solver.solve(parameters=tuned, guess=result, initial=moved)
        shares.append(1 - again.seconds["solve"] / (time.perf_counter() - began))
    return statistics.median(shares[1:])


def first_used_parameter(solver, result):
    variables = solver.stage.dae.model.variables
    used = (s.name for s in solver.stage.collocation.parameters if not variables[s.name].final)
    name = next(name for name in used if result.parameters[name])
    return {name: result.parameters[name] * 1.001}


def main(names):
    chosen = [b for b in (*ORIGINAL, *OURS) if b.name in names]
    chosen = chosen or [b for b in ORIGINAL if b.present] or OURS
    ca.load_nlpsol("ipopt")  # both sides need it once
    print(
        "| Problem | Plain build | Plain solve | modelc compile | guess | build | solve | total | Ratio | Re-solve overhead |"
    )
    print("|---" * 10 + "|")
    ratios = []
    for benchmark in chosen:
        began = time.perf_counter()
        solver = transcribe(benchmark)
        result = solver.solve()
        ours = time.perf_counter() - began
        build, solve, cost, solved = plain(benchmark)
        remark = "" if solved else " (failed)"
        if solved and abs(cost - result.objective) > 1e-3 * abs(cost):
            remark = f" (cost {cost:.6g} against {result.objective:.6g})"
        ratios.append((build + solve) / ours)
        parts = " | ".join(
            f"{result.seconds[k]:.2f}" for k in ("compile", "guess", "build", "solve")
        )
        share = overhead(solver, result, benchmark.sigma)
        print(
            f"| {benchmark.name} | {build:.1f} | {solve:.1f}{remark} | {parts} | {ours:.2f} | {ratios[-1]:.1f} | {share:.1%} |",
            flush=True,
        )
    print(f"\nSeconds. Geometric mean of the ratios: {statistics.geometric_mean(ratios):.1f}")


if __name__ == "__main__":
    main(sys.argv[1:])
