"""Simulates the drum boiler and the radiator from the file to the result, beside OpenModelica.

    python benchmarks/against_openmodelica.py [OMC...]

OMC is the command that runs `omc`, such as `micromamba run -p FOLDER omc`. Both tools find the
Modelica Standard Library and IBPSA on MODELICAPATH. Each figure is the median of `RUNS`.
"""

import csv
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from problems import CORPUS

RUNS = int(os.environ.get("RUNS", 3))
MODELC = str(Path(sys.executable).with_name("modelc"))
TOLERANCE = 1e-8
SCRIPT = """\
{loads}
loadFile("plant.mo");
simulate(Run, stopTime = {stop}, tolerance = {tolerance}, numberOfIntervals = 500, outputFormat = "csv");
getErrorString();
"""


class Plant(NamedTuple):
    file: str
    model: str
    stop: float
    libraries: tuple[str, ...]


class Run(NamedTuple):
    seconds: float
    cpu: float
    megabytes: float
    """Of the largest process."""
    cost: float


PLANTS = (
    Plant("thermo/drum.mop", "DrumRamp", 3600, ("Modelica",)),
    Plant("thermo/radiator.mop", "RadiatorStep", 21600, ("Modelica", "IBPSA")),
)


def source(plant: Plant) -> str:
    """Without the optimization. OpenModelica ignores the binding of an input at the top level."""
    text = re.sub(r"(?ms)^optimization (\w+).*?^end \1;", "", (CORPUS / plant.file).read_text())
    return f"{text}\nmodel Run {plant.model} run; end Run;\n"


def measured(command: list[str], files: dict[str, str]) -> Run:
    """In a folder of its own, so that nothing is reused."""
    environment = os.environ | {"OPENMODELICALIBRARY": os.environ.get("MODELICAPATH", "")}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for file, text in files.items():
            (folder / file).write_text(text)
        began = time.perf_counter()
        with open(folder / "log", "w") as log:
            child = subprocess.Popen(command, cwd=folder, env=environment, stdout=log, stderr=log)
            _, child.returncode, usage = os.wait4(child.pid, 0)
        seconds = time.perf_counter() - began
        if child.returncode or not (folder / "Run_res.csv").is_file():
            raise SystemExit(f"{command[0]} gave no result:\n{(folder / 'log').read_text()}")
        with open(folder / "Run_res.csv") as result:
            cost = float([*csv.DictReader(result)][-1]["run.cost"])
    return Run(seconds, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024, cost)


def main(omc: list[str]) -> None:
    if missing := [plant.file for plant in PLANTS if not (CORPUS / plant.file).is_file()]:
        raise SystemExit(f"{CORPUS} lacks {missing[0]}: name another folder in MODELC_PROBLEMS")
    print("| Plant | Tool | Seconds | CPU seconds | MB | Final cost |", "|---" * 6 + "|", sep="\n")
    for plant in PLANTS:
        loads = "\n".join(f"loadModel({name});" for name in plant.libraries)
        script = SCRIPT.format(loads=loads, stop=plant.stop, tolerance=TOLERANCE)
        files = {"plant.mo": source(plant), "run.mos": script}
        ours = [MODELC, "simulate", "plant.mo", "--model", "Run", "--output", "Run_res.csv"]
        ours += ["--stop", str(plant.stop), "--tolerance", str(TOLERANCE)]
        tools = {"modelc": ours} | ({"OpenModelica": [*omc, "run.mos"]} if omc else {})
        turns = [[measured(command, files) for command in tools.values()] for _ in range(RUNS)]
        for tool, runs in zip(tools, zip(*turns, strict=True), strict=True):
            seconds, cpu, megabytes, cost = map(statistics.median, zip(*runs, strict=True))
            figures = f"{seconds:.1f} | {cpu:.1f} | {megabytes:.0f} | {cost:.7g}"
            print(f"| {plant.model} | {tool} | {figures} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
