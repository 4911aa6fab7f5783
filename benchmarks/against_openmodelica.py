"""Simulates models of three libraries, beside OpenModelica.

    python benchmarks/against_openmodelica.py [--only TEXT] [OMC...]

OMC is the command that runs `omc`, such as `micromamba run -p FOLDER omc`. Both tools find the
Modelica Standard Library, IBPSA and FastSmoothBuildings on MODELICAPATH. They take turns, with the
experiment's tolerance and 500 intervals, and write every variable. Each figure is the median of `RUNS`.
"""

import argparse
import csv
import json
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
SCRIPT = """\
{loads}
simulate({model}, numberOfIntervals = 500{settings});
print("final = " + String(val({signal}, {stop}), significantDigits = 10) + "\\n");
getErrorString();
"""


class Case(NamedTuple):
    model: str
    stop: float
    signal: str
    """Its final value shows that the tools agree."""
    libraries: tuple[str, ...] = ("Modelica",)
    file: str | None = None


class Run(NamedTuple):
    whole: float
    integration: float
    """Our `seconds.simulate`, with building its functions; OpenModelica's run of its executable."""
    megabytes: float
    """Of the largest process."""
    final: float


BUILDINGS, MULTIBODY = "FastSmoothBuildings", "Modelica.Mechanics.MultiBody.Examples"
GROUPS = {
    "Plants with real media": (
        Case("DrumRamp", 3600, "run.cost", file="thermo/drum.mop"),
        Case("RadiatorStep", 21600, "run.cost", ("Modelica", "IBPSA"), "thermo/radiator.mop"),
    ),
    "Examples of libraries": (
        Case(f"{BUILDINGS}.Examples.BoilerCircuit", 259200, "boiler.EFue", (BUILDINGS,)),
        Case(f"{BUILDINGS}.Examples.TwoZones", 259200, "west.TAir", (BUILDINGS,)),
        Case(f"{MULTIBODY}.Loops.Fourbar1", 5, "j1.phi"),
        Case("Modelica.Electrical.Analog.Examples.Rectifier", 0.1, "uDC"),
        Case("Modelica.Electrical.Machines.Examples.InductionMachines.IMC_DOL", 1.5, "loadInertia.phi"),
        Case(f"{MULTIBODY}.Systems.RobotR3.FullRobot", 1.85, "mechanics.r1.phi"),
    ),
}  # fmt: skip
FILE_TOLERANCE = 1e-8


def source(case: Case) -> str:
    """Without the optimization. OpenModelica ignores the binding of an input at the top level."""
    text = re.sub(r"(?ms)^optimization (\w+).*?^end \1;", "", (CORPUS / case.file).read_text())
    return f"{text}\nmodel Run {case.model} run; end Run;\n"


def executed(command: list[str], folder: Path) -> tuple[float, float, str]:
    """The seconds, the megabytes and what it printed."""
    environment = os.environ | {"OPENMODELICALIBRARY": os.environ.get("MODELICAPATH", "")}
    began = time.perf_counter()
    with open(folder / "log", "w") as log:
        child = subprocess.Popen(command, cwd=folder, env=environment, stdout=log)
        _, child.returncode, usage = os.wait4(child.pid, 0)
    seconds, printed = time.perf_counter() - began, (folder / "log").read_text()
    if child.returncode:
        raise SystemExit(f"{command[0]} gave no result:\n{printed}")
    return seconds, usage.ru_maxrss / 1024, printed


def by_modelc(case: Case, folder: Path) -> Run:
    command = [MODELC, "simulate", "--output", "result.csv", "--json", "--stop", str(case.stop)]
    own = ["plant.mo", "--model", "Run", "--tolerance", str(FILE_TOLERANCE)]
    command += own if case.file else ["--model", case.model]
    seconds, megabytes, printed = executed(command, folder)
    with open(folder / "result.csv") as result:
        final = float([*csv.DictReader(result)][-1][case.signal])
    return Run(seconds, json.loads(printed)["seconds"]["simulate"], megabytes, final)


def by_openmodelica(case: Case, folder: Path, omc: list[str]) -> Run:
    loads = [f"loadModel({name});" for name in case.libraries]
    fields = case._asdict() | {"settings": f", stopTime = {case.stop}"}
    if case.file:
        loads.append('loadFile("plant.mo");')
        fields |= {
            "model": "Run",
            "settings": f"{fields['settings']}, tolerance = {FILE_TOLERANCE}",
        }
    (folder / "run.mos").write_text(SCRIPT.format(loads="\n".join(loads), **fields))
    seconds, megabytes, printed = executed([*omc, "run.mos"], folder)
    found = dict(re.findall(r"(?m)^ *(timeSimulation|final) = ([^\s,]+)", printed))
    if len(found) < 2 or "finished successfully" not in printed:
        raise SystemExit(f"OpenModelica gave no result:\n{printed}")
    return Run(seconds, float(found["timeSimulation"]), megabytes, float(found["final"]))


def turn(case: Case, omc: list[str]) -> list[Run]:
    """In a new folder, so that nothing is reused."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if case.file:
            (folder / "plant.mo").write_text(source(case))
        return [by_modelc(case, folder), *([by_openmodelica(case, folder, omc)] if omc else [])]


def report(title: str, cases: list[Case], omc: list[str]) -> None:
    print(f"\n{title}\n\n| Model | Tool | In all, s | Integration, s | MB | Final value |")
    print("|---" * 6 + "|")
    ratios = []
    for case in cases:
        turns = zip(*(turn(case, omc) for _ in range(RUNS)), strict=True)
        runs = [Run(*map(statistics.median, zip(*each, strict=True))) for each in turns]
        for tool, run in zip(("modelc", "OpenModelica"), runs, strict=False):
            figures = (
                f"{run.whole:.1f} | {run.integration:.2f} | {run.megabytes:.0f} | {run.final:.7g}"
            )
            print(f"| {case.model.rpartition('.')[2]} | {tool} | {figures} |", flush=True)
        ratios += [
            (peer.whole / runs[0].whole, peer.integration / runs[0].integration)
            for peer in runs[1:]
        ]
    if ratios:
        whole, integration = map(statistics.geometric_mean, zip(*ratios, strict=True))
        print(
            f"\nGeometric mean: {whole:.2f} times as fast in all, and {integration:.2f} in integrating"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", metavar="TEXT", help="a part of the models' names")
    parser.add_argument("omc", nargs=argparse.REMAINDER)
    arguments = parser.parse_args()
    for title, group in GROUPS.items():
        cases = [case for case in group if arguments.only in case.model]
        if missing := [c.file for c in cases if c.file and not (CORPUS / c.file).is_file()]:
            raise SystemExit(f"{CORPUS} lacks {missing[0]}: name another folder in MODELC_PROBLEMS")
        if cases:
            report(title, cases, arguments.omc)


if __name__ == "__main__":
    main()
