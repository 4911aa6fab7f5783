"""How time and memory grow with the equations, the elements, the rows of a fit, and simulations.

    python benchmarks/growth.py [equations|elements|rows|simulations]

For equations, each run has a process of its own. Time is CPU time from the file to a built NLP,
and memory is the growth of the peak resident size. A shared machine changes speed from one second
to the next, so the sizes take turns, and the smaller run more often. Figures are means.

For elements the sizes take turns too, and figures are medians. The build is `seconds["build"]`,
which includes constructing IPOPT.

For rows, the method is that for equations, from the files to the estimates with their errors. One
CSV file gives a recorded input and two noisy measurements.

For simulations, it is that for equations, from the files to the verified trajectories.
"""

import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from problems import ORIGINAL, OURS, in_fresh_process

import modelc

LADDER = """
connector Pin Real v; flow Real i; end Pin;
partial model TwoPin Pin p, n; Real v, i; equation v = p.v - n.v; p.i + n.i = 0; i = p.i; end TwoPin;
model Resistor extends TwoPin; parameter Real R = 1; equation v = R*i; end Resistor;
model Capacitor extends TwoPin(v(start = 0, fixed = true)); parameter Real C = 1; equation C*der(v) = i; end Capacitor;
model Source Pin p; Real level; equation p.v = level; end Source;
model Ground Pin p; equation p.v = 0; end Ground;
optimization Ladder(objectiveIntegrand = (c[1].v - 1)^2 + u^2)
  constant Integer n = SIZE;
  input Real u;
  Source source(level = u); Resistor r[n]; Capacitor c[n]; Ground ground;
equation
  connect(source.p, r[1].p);
  for k in 1:n loop
    connect(r[k].n, c[k].p);
    connect(c[k].n, ground.p);
  end for;
  for k in 2:n loop connect(r[k - 1].n, r[k].p); end for;
end Ladder;
"""
CHAIN = """
optimization Chain(objectiveIntegrand = (x - 1)^2 + u^2)
  constant Integer n = SIZE;
  input Real u;
  Real x(start = 0, fixed = true), a[n];
equation
  a[1] = x + u;
  for k in 2:n loop a[k] = 0.5*a[k - 1] + 0.5*sin(a[k - 1]); end for;
  der(x) = a[n] + u;
end Chain;
"""
FIT = """
optimization Fit(finalTime = 20)
  parameter Real a(free = true, min = 0, initialGuess = 0.5), b(free = true, initialGuess = 1);
  input Real u;
  Real x(start = 0, fixed = true), y = b*x^2;
equation
  der(x) = u - a*x;
end Fit;
"""
STREAM_NODE = """
model Node
  constant Integer n = SIZE;
  connector Port Real p; flow Real m; stream Real h; end Port;
  model Branch
    parameter Real h;
    Port a;
    Real upstream = inStream(a.h);
  equation
    a.m = -(1 + 0.5*sin(time + h));
    a.h = h;
  end Branch;
  model Tank
    Port a;
    Real x(start = 0, fixed = true);
  equation
    a.p = 1;
    a.h = x;
    der(x) = inStream(a.h) - x;
  end Tank;
  Branch branch[n](h = 1:n);
  Tank tank;
equation
  for k in 1:n loop connect(branch[k].a, tank.a); end for;
end Node;
"""
HUB = """
model Hub
  constant Integer n = SIZE;
  connector Port Real T; flow Real Q; end Port;
  model Mass Port a; Real T(start = 300, fixed = true); equation a.T = T; der(T) = a.Q; end Mass;
  model Wall parameter Real G; Port a, b; equation a.Q + b.Q = 0; a.Q = G*(a.T - b.T); end Wall;
  Mass hub(T(start = 400)), mass[n];
  Wall wall[n](G = linspace(1, 2, n)/n);
equation
  for k in 1:n loop
    connect(hub.a, wall[k].a);
    connect(wall[k].b, mass[k].a);
  end for;
end Hub;
"""
ROOM = """
model Room
  input Real outside;
  Real air(start = 20, fixed = true), wall(start = 15, fixed = true);
equation
  600*der(air) = 10 + wall - air + 0.2*(outside - air);
  40000*der(wall) = air + outside - 2*wall;
  annotation(experiment(StopTime = 60*SIZE));
end Room;
"""
SIMULATIONS = {
    "streams at one node": (STREAM_NODE, (100, 1_000)),
    "heat ports on one hub": (HUB, (500, 5_000)),
    "input rows, a minute apart": (ROOM, (52_560, 525_600)),
}
ROWS = (1_000, 10_000, 100_000)
MOST_GROWTH = 13
"""For ten times the size."""
CASES = {"RC ladder": (LADDER, (83, 833, 8333)), "chain of eliminations": (CHAIN, (500, 5000))}
ROUNDS, SMALLER_RUNS, ELEMENT_ROUNDS = 2, 3, 5


def measure(text, size):
    """The equations, the seconds and the MiB."""

    def build(size):
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "model.mop").write_text(text.replace("SIZE", str(size)))
            problem = modelc.compile(Path(folder, "model.mop"))
        problem.transcribe(5)
        return len(problem.structure.flat.equations)

    build(3)  # imports and plugins do not grow with the model
    return cost_of(build, size)


def cost_of(work, *arguments):
    """What the work returns, its seconds, and the MiB by which it raises the peak."""
    memory, began = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.process_time()
    found = work(*arguments)
    grown = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - memory
    return found, time.process_time() - began, grown / 1024


def by_equations():
    print("| Model | Equations | Seconds | Ratio | MiB | Ratio |\n|---|---|---|---|---|---|")
    for name, (text, sizes) in CASES.items():
        runs = {size: [] for size in sizes}
        smaller = sizes[:-1] * SMALLER_RUNS
        for size in (*smaller, sizes[-1]) * ROUNDS + smaller:
            runs[size].append(in_fresh_process(measure, text, size))
        before = None
        for equations, *now in (np.mean(runs[size], axis=0) for size in sizes):
            ratios = [f"{ratio:.1f}" for ratio in np.divide(now, before)] if before else ["", ""]
            cells = f"{now[0]:.2f} | {ratios[0]} | {now[1]:.1f} | {ratios[1]}"
            print(f"| {name} | {equations:,.0f} | {cells} |", flush=True)
            before = now


def build_and_step(problem, benchmark, elements):
    solver = problem.transcribe(elements, guess=benchmark.guess, ipopt={"max_iter": 5})
    try:
        result = solver.solve(recover=False)
    except modelc.SolveError as stopped:
        result = stopped.result
    return result.seconds["build"], 1e3 * result.seconds["solve"] / max(result.iterations, 1)


def element_runs(benchmark):
    problem = modelc.compile(benchmark.files, benchmark.model)
    sizes = benchmark.elements, 10 * benchmark.elements
    build_and_step(problem, benchmark, sizes[0])  # loads the plugins
    return [[build_and_step(problem, benchmark, n) for n in sizes] for _ in range(ELEMENT_ROUNDS)]


def by_elements():
    print("| Problem | Elements | Build, s | Ratio | ms per iteration | Ratio |")
    print("|---" * 6 + "|")
    for benchmark in [b for b in ORIGINAL if b.present] or OURS:
        (build, step), (build10, step10) = np.median(in_fresh_process(element_runs, benchmark), 0)
        elements = f"{benchmark.elements}, {10 * benchmark.elements}"
        builds = f"{build:.2f}, {build10:.2f} | {build10 / build:.1f}"
        steps = f"{step:.0f}, {step10:.0f} | {step10 / step:.1f}"
        print(f"| {benchmark.name} | {elements} | {builds} | {steps} |", flush=True)


def write_measurements(path, rows):
    """From the closed form for a = 1, b = 2 and u = sin(time)."""
    times = np.linspace(0, 20, rows)
    x = (np.sin(times) - np.cos(times) + np.exp(-times)) / 2
    noisy = np.random.default_rng(0).normal([x, 2 * x**2], 0.02)
    table = np.column_stack([times, np.sin(times), *noisy])
    np.savetxt(path, table, "%.9g", ",", header="time,u,x,y", comments="")


def measure_fit(folder, rows):
    """The estimate of a, the seconds, the MiB, and the MiB of the whole process."""

    def fit(rows):
        table = Path(folder, f"{rows}.csv")
        solver = modelc.compile(Path(folder, "fit.mop"), fit=table).transcribe(inputs=table)
        return solver.solve().estimates["a"]["value"]

    fit(ROWS[0] // 10)
    return *cost_of(fit, rows), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def by_rows():
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "fit.mop").write_text(FIT)
        for rows in (ROWS[0] // 10, *ROWS):
            in_fresh_process(write_measurements, Path(folder, f"{rows}.csv"), rows)
        runs = [[in_fresh_process(measure_fit, folder, n) for n in ROWS] for _ in range(ROUNDS)]
    means = np.mean(runs, axis=0)
    ratios = means[1:, 1:3] / means[:-1, 1:3]
    shown = [("", ""), *((f"{t:.1f}", f"{m:.1f}") for t, m in ratios)]
    print(
        "| Rows | Estimate of 1 | Seconds | Ratio | MiB | Ratio | Peak MiB |\n" + "|---" * 7 + "|"
    )
    for rows, (a, seconds, grown, peak), (slower, larger) in zip(ROWS, means, shown, strict=True):
        cells = f"{seconds:.2f} | {slower} | {grown:.1f} | {larger} | {peak:.0f}"
        print(f"| {rows:,} | {a:.4f} | {cells} |")
    judge(ratios.max())


def judge(ratio):
    verdict = "within" if ratio <= MOST_GROWTH else "above"
    print(f"\nThe largest ratio, {ratio:.1f}, is {verdict} the limit of {MOST_GROWTH}.")


def write_simulation(folder, text, size):
    """A model with an input gets a daily cycle with noise."""
    Path(folder, f"{size}.mo").write_text(text.replace("SIZE", str(size)))
    if "input" in text:
        times = 60.0 * np.arange(size + 1)
        noisy = np.random.default_rng(0).normal(5 * np.sin(2 * np.pi * times / 86400), 0.3)
        table, header = np.column_stack([times, noisy]), "time,outside"
        np.savetxt(Path(folder, f"{size}.csv"), table, "%.9g", ",", header=header, comments="")


def measure_simulation(folder, size):
    """The seconds and the MiB."""

    def simulate(size):
        table = Path(folder, f"{size}.csv")
        modelc.simulate(Path(folder, f"{size}.mo"), inputs=table if table.exists() else None)

    simulate(10)
    return cost_of(simulate, size)[1:]


def by_simulations():
    print("| Simulation | Sizes | Seconds | Ratio | MiB | Ratio |\n" + "|---" * 6 + "|")
    ratios = []
    for name, (text, sizes) in SIMULATIONS.items():
        with tempfile.TemporaryDirectory() as folder:
            for size in (10, *sizes):
                in_fresh_process(write_simulation, folder, text, size)
            runs = [
                [in_fresh_process(measure_simulation, folder, size) for size in sizes]
                for _ in range(ROUNDS)
            ]
        small, large = np.mean(runs, axis=0)
        ratios += list(large / small)
        cells = (f"{a:.2f}, {b:.2f} | {b / a:.1f}" for a, b in zip(small, large, strict=True))
        print(f"| {name} | {sizes[0]:,}, {sizes[1]:,} | {' | '.join(cells)} |", flush=True)
    judge(max(ratios))


if __name__ == "__main__":
    parts = {
        "equations": by_equations,
        "elements": by_elements,
        "rows": by_rows,
        "simulations": by_simulations,
    }
    for part in sys.argv[1:] or parts:
        parts[part]()
        print()
