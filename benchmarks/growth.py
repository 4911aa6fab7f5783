"""How time and memory grow with the equations, and with the elements.

    python benchmarks/growth.py [equations|elements]

Each size runs in a process of its own. Time is CPU time from the file to a built NLP, and memory
is the growth of the peak resident size. For elements, times are the better of two runs.
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from problems import ORIGINAL, OURS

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


def measure(path):
    def build(file):
        problem = modelc.compile(file)
        problem.transcribe(5)
        return len(problem.structure.flat.equations)

    build(Path(path).with_name("warm.mop"))  # imports and plugins do not grow with the model
    memory, began = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.process_time()
    equations = build(path)
    grown = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - memory
    print(json.dumps([equations, time.process_time() - began, grown / 1024]))


def by_equations():
    print("| Model | Equations | Seconds | Ratio | MiB | Ratio |\n|---|---|---|---|---|---|")
    for name, (text, sizes) in CASES.items():
        before = None
        for size in sizes:
            with tempfile.TemporaryDirectory() as folder:
                for file, count in (("warm.mop", 3), ("model.mop", size)):
                    Path(folder, file).write_text(text.replace("SIZE", str(count)))
                command = [sys.executable, __file__, "--one", str(Path(folder, "model.mop"))]
                equations, *now = json.loads(subprocess.check_output(command))
            ratios = (
                [f"{a / b:.1f}" for a, b in zip(now, before, strict=True)] if before else ["", ""]
            )
            print(
                f"| {name} | {equations:,} | {now[0]:.2f} | {ratios[0]} | {now[1]:.0f} | {ratios[1]} |",
                flush=True,
            )
            before = now


def build_and_step(problem, benchmark, elements):
    solver = problem.transcribe(elements, guess=benchmark.guess, ipopt={"max_iter": 5})
    try:
        result = solver.solve(recover=False)
    except modelc.SolveError as stopped:
        result = stopped.result
    return result.seconds["build"], 1e3 * result.seconds["solve"] / max(result.iterations, 1)


def by_elements():
    print(
        "| Problem | Elements | Build, s | Ratio | ms per iteration | Ratio |\n|---|---|---|---|---|---|"
    )
    for benchmark in [b for b in ORIGINAL if b.present] or OURS:
        problem, sizes = (
            modelc.compile(benchmark.files, benchmark.model),
            (benchmark.elements, 10 * benchmark.elements),
        )
        runs = [[build_and_step(problem, benchmark, size) for size in sizes] for _ in range(2)]
        (build, step), (build10, step10) = np.min(runs, axis=0)
        print(
            f"| {benchmark.name} | {sizes[0]}, {sizes[1]} | {build:.2f}, {build10:.2f} | {build10 / build:.1f} | {step:.0f}, {step10:.0f} | {step10 / step:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        measure(sys.argv[2])
    else:
        for part in sys.argv[1:] or ("equations", "elements"):
            {"equations": by_equations, "elements": by_elements}[part]()
            print()
