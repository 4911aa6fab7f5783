"""The plain command on the paper's problems, as whole processes, with their peak memory.

    python benchmarks/plain.py [OTHER_PYTHON]

No mesh is given, so modelc refines its own. With OTHER_PYTHON, the installation of modelc that it
has takes turns with this one. Each figure is the median of `RUNS`.
"""

import json
import os
import statistics
import subprocess
import sys
import time

from problems import ORIGINAL

RUNS = int(os.environ.get("RUNS", 5))
COMMAND = """\
import sys
try:
    from modelc.cli.startup import run
except ImportError:
    from modelc.cli.main import main as run
sys.exit(run())"""


def run(python, benchmark):
    """Seconds, megabytes and the answer."""
    words = ["--scheme", "4", "--mu", "15", *benchmark.files, "--model", benchmark.model]
    words += ["--guess", benchmark.guess, "--json"]
    began = time.perf_counter()
    with subprocess.Popen(
        [python, "-c", COMMAND, *words], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    ) as process:
        answer = json.load(process.stdout)
        usage = os.wait4(process.pid, 0)[2]
    assert answer["status"] == "optimal", answer["diagnostics"]
    return time.perf_counter() - began, usage.ru_maxrss / 1024, answer


def main(others):
    other = " Other, s | Other, MB | Other cost | Ratio |" * len(others)
    heading = f"| Problem | Seconds | MB | Cost | Elements | Error |{other}"
    print(heading, "|---" * (heading.count("|") - 1) + "|", sep="\n")
    ratios = []
    for benchmark in (b for b in ORIGINAL if b.present):
        turns = [[run(p, benchmark) for p in (sys.executable, *others)] for _ in range(RUNS)]
        cells = []
        for side in zip(*turns, strict=True):
            seconds, megabytes = (statistics.median(each[k] for each in side) for k in (0, 1))
            cells.append(f"{seconds:.2f} | {megabytes:.0f} | {side[0][2]['objective']:.7g}")
        mesh = turns[0][0][2]["mesh"]
        cells.insert(1, f"{mesh['elements']} | {mesh['error']:.0e}")
        if others:
            ratios.append(statistics.median(ours[0] / theirs[0] for ours, theirs in turns))
            cells.append(f"{ratios[-1]:.2f}")
        print(f"| {benchmark.name} | {' | '.join(cells)} |", flush=True)
    if ratios:
        print(f"\nThe geometric mean of the ratios is {statistics.geometric_mean(ratios):.2f}.")


if __name__ == "__main__":
    main(sys.argv[1:2])
