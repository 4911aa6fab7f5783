"""Simulates the examples of FastSmoothBuildings, against their references and another modelc.

python benchmarks/simulation.py FOLDER --against OTHER/bin/modelc

FOLDER is the `modelica` folder of the PyPI package fastsmoothbuildings 0.5.0.
"""

import argparse
import csv
import json
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

REFERENCES = "FastSmoothBuildings/Resources/ReferenceResults/OpenModelica"
MODELC = str(Path(sys.executable).with_name("modelc"))


class Run(NamedTuple):
    whole: float
    integration: float
    finished: bool


def columns(path: Path) -> dict[str, np.ndarray]:
    with open(path, encoding="utf-8") as file:
        names = next(csv.reader([file.readline()]))
        return dict(zip(names, np.loadtxt(file, delimiter=",").T, strict=True))


def simulated(program: str, arguments: list[str], limit: float | None) -> Run:
    """A run that is cut off counts with the limit."""
    began = time.perf_counter()
    try:
        done = subprocess.run(
            [program, "simulate", *arguments, "--json"], capture_output=True, timeout=limit
        )
    except subprocess.TimeoutExpired as cut:
        return Run(cut.timeout, cut.timeout, False)
    answer = json.loads(done.stdout)
    if done.returncode:
        raise SystemExit(f"{program} failed: {answer['diagnostics'][-1]['message']}")
    return Run(time.perf_counter() - began, answer["seconds"]["simulate"], True)


def deviation(reference: dict[str, np.ndarray], ours: dict[str, np.ndarray]) -> float:
    """The largest, as a share of the signal's range."""
    return max(
        np.abs(np.interp(reference["time"], ours["time"], ours[name]) - signal).max()
        / np.ptp(signal)
        for name, signal in reference.items()
        if np.ptp(signal)
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--against", metavar="MODELC")
    parser.add_argument("--time-limit", type=float, metavar="S", help="for the other program")
    parser.add_argument("--only", default="", metavar="TEXT", help="a part of the examples' names")
    arguments = parser.parse_args()
    ratios = []
    examples = sorted((arguments.folder / REFERENCES).glob("*.Examples.*.csv"))
    if not (paths := [each for each in examples if arguments.only in each.stem]):
        parser.error(f"no example has a reference in {arguments.folder / REFERENCES}")
    for path in paths:
        with tempfile.TemporaryDirectory() as scratch:
            output = Path(scratch, "result.csv")
            options = [str(arguments.folder / "FastSmoothBuildings"), "--model", path.stem]
            options += ["--samples", "289", "--output", str(output)]
            ours = simulated(MODELC, options, None)
            line = f"{path.stem.rpartition('.')[2]:22} {ours.whole:6.1f} s ({ours.integration:5.1f} s integrating)"
            line += f", off by {deviation(columns(path), columns(output)):.1e}"
            if arguments.against:
                other = simulated(arguments.against, options, arguments.time_limit)
                ratios.append((other.whole / ours.whole, other.integration / ours.integration))
                line += f"; the other {'' if other.finished else 'over '}{other.whole:.1f} s ({other.integration:.1f} s)"
            print(line, flush=True)
    if ratios:
        whole, integration = map(statistics.geometric_mean, zip(*ratios, strict=True))
        print(
            f"geometric mean: {whole:.1f} times as fast, and {integration:.1f} times in integrating"
        )


if __name__ == "__main__":
    main()
