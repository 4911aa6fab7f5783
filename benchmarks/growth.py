"""How time and memory grow with the equations, and with the elements.

    python benchmarks/growth.py [equations|elements]

For equations, each run has a process of its own. Time is CPU time from the file to a built NLP,
and memory is the growth of the peak resident size. A shared machine changes speed from one second
to the next, so the sizes take turns, and the smaller run more often. Figures are means.

For elements the sizes take turns too, and figures are medians. The build is `seconds["build"]`,
which includes constructing IPOPT.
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
    memory, began = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.process_time()
    equations = build(size)
    grown = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - memory
    return equations, time.process_time() - began, grown / 1024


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


if __name__ == "__main__":
    for part in sys.argv[1:] or ("equations", "elements"):
        {"equations": by_equations, "elements": by_elements}[part]()
        print()
