"""The plain command on the paper's problems, as whole processes, with their peak memory.

    python benchmarks/plain.py [OTHER_PYTHON | auto]

No mesh is given, so modelc refines its own. With OTHER_PYTHON, the installation of modelc that it
has takes turns with this one. With `auto`, this one does, with `--mu auto`.
Each figure is the median of `RUNS`.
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


def run(python, mu, benchmark):
    """Seconds, megabytes and the answer."""
    words = ["--scheme", "4", "--mu", mu, *benchmark.files, "--model", benchmark.model]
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
    ratios, sides = [], [(sys.executable, "15")]
    sides += [(sys.executable, each) if each == "auto" else (each, "15") for each in others]
    for benchmark in (b for b in ORIGINAL if b.present):
        turns = [[run(*side, benchmark) for side in sides] for _ in range(RUNS)]
        cells = []
        for side in zip(*turns, strict=True):
            seconds, megabytes = (statistics.median(each[k] for each in side) for k in (0, 1))
            cells.append(f"{seconds:.2f} | {megabytes:.0f} | {side[0][2]['objective']:.7g}")
        mesh = turns[0][0][2]["mesh"]
        cells.insert(1, f"{mesh['elements']} | {mesh['error']:.0e}")
        if others:
            ratios.append(statistics.median(theirs[0] / ours[0] for ours, theirs in turns))
            cells.append(f"{ratios[-1]:.2f}")
        print(f"| {benchmark.name} | {' | '.join(cells)} |", flush=True)
    if ratios:
        print(
            f"\nAs a geometric mean, the other takes {statistics.geometric_mean(ratios):.2f} times as long."
        )


if __name__ == "__main__":
    main(sys.argv[1:2])
