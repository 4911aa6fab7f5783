"""The benchmark of Magnusson and Åkesson's section 5, run through `modelc sweep`.

It prints Markdown tables like their Tables 2 to 10, for our five models and, where the corpus
is present, for five of their own problems and for the standard library's drum boiler. Times are
seconds on the clock: use a quiet machine.
"""

import argparse
import os
import sys
from dataclasses import replace
from pathlib import Path
from statistics import fmean, geometric_mean
from typing import NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from problems import CORPUS, LIBRARY, ORIGINAL, OURS, Benchmark

from modelc import ModelcError
from modelc.cli.common import positive_integer, positive_number
from modelc.cli.sweep import shown_progress
from modelc.passes.elimination import defaults
from modelc.passes.elimination.density import MEASURES
from modelc.sweeps import Sweep, report, sweep
from modelc.sweeps.profile import PLOTS, draw_profile
from modelc.sweeps.records import Variant

BASELINE, DEFAULT = Variant(0).label, Variant(4, "15").label
GLOBAL = tuple(
    replace(problem, name=f"{problem.name}_global", elements=1, points=25)
    for problem in (*ORIGINAL, *OURS)
    if problem.name in ("distillation", "our_column")
)
GROUPS = {"original": ORIGINAL, "library": LIBRARY, "ours": OURS, "global": GLOBAL}

Sweeps = dict[Benchmark, Sweep]


class Comparison(NamedTuple):
    """Scheme 0 and scheme 4 with μ = 15 on one problem."""

    solved: tuple[int, int]
    shared: int
    """The instances that both solved, which the times are the means of."""
    seconds: tuple[float, float] | None
    slower_on: int

    @classmethod
    def of(cls, found: Sweep) -> "Comparison":
        pairs = [(runs[BASELINE], runs[DEFAULT]) for runs in found.complete]
        both = [(a.seconds, b.seconds) for a, b in pairs if a.succeeded and b.succeeded]
        solved = sum(a.succeeded for a, _ in pairs), sum(b.succeeded for _, b in pairs)
        seconds = (fmean(a for a, _ in both), fmean(b for _, b in both)) if both else None
        return cls(solved, len(both), seconds, sum(b > a for a, b in both))

    @property
    def ratio(self) -> float | None:
        return self.seconds[0] / self.seconds[1] if self.seconds else None


def measure(problem: Benchmark, arguments: argparse.Namespace) -> Sweep:
    with shown_progress(f"{problem.name}: ") as progress:
        return sweep(
            problem.files,
            problem.model,
            elements=problem.elements,
            points=problem.points,
            guess=problem.guess,
            sigma=problem.sigma,
            limits=dict(problem.limits),
            instances=arguments.instances,
            scheme=arguments.schemes,
            mu=arguments.mu,
            measure=arguments.measure,
            time_limit=arguments.time_limit,
            workers=None if arguments.scheduler else arguments.workers,
            scheduler=arguments.scheduler,
            output=arguments.folder and arguments.folder / f"{problem.name}.jsonl",
            progress=progress,
        )


def sizes(sweeps: Sweeps) -> str:
    rows = []
    for problem, found in sweeps.items():
        for k, build in enumerate(found.builds.values()):
            about = [build.dae["states"], build.dae["inputs"], problem.elements, problem.points]
            cells = [str(each) if not k else "" for each in (*about, problem.sigma)]
            rows.append([problem.name, build.variant, *cells, *report.size_cells(build)])
    about_problem = ("States", "Inputs", "Elements", "Points", "Sigma")
    headings = ("Problem", "Scheme", *about_problem, *report.SIZE_HEADINGS)
    return report.markdown_table(headings, rows, names=2)


def results(problem: Benchmark, found: Sweep) -> str:
    rows = [[row.variant, *report.result_cells(row)] for row in found.statistics()]
    table = report.markdown_table(("Scheme", *report.RESULT_HEADINGS), rows)
    parts = [f"### {problem.name}", f"{report.counts(found)}.", table]
    return "\n\n".join(filter(None, [*parts, "\n".join(report.remarks(found))]))


def offline_and_online(sweeps: Sweeps) -> str:
    rows = []
    for problem, found in sweeps.items():
        for row in found.statistics():
            build = found.builds.get(row.variant)
            if build and (row.variant in (BASELINE, DEFAULT) or DEFAULT not in found.variants):
                total = None if row.total_time is None else build.seconds + row.total_time
                times = (build.seconds, row.total_time, row.time, total)
                rows.append([problem.name, row.variant, *map(report.figure, times)])
    headings = ("Problem", "Scheme", "Offline [s]", "Online [s]", "Of it in IPOPT [s]", "Total [s]")
    return report.markdown_table(headings, rows, names=2)


def speedups(sweeps: Sweeps) -> str:
    compared = {problem: Comparison.of(found) for problem, found in sweeps.items()}
    rows = [
        [
            problem.name,
            *map(str, each.solved),
            *map(report.figure, each.seconds or (None, None)),
            report.figure(each.ratio, ".2f"),
            f"{each.slower_on} of {each.shared}",
        ]
        for problem, each in compared.items()
    ]
    headings = ("Solved by 0", "Solved by 4", "Time 0 [s]", "Time 4 [s]", "Ratio", "4 slower on")
    lines = [report.markdown_table(("Problem", *headings), rows), ""]
    for group, problems in GROUPS.items():
        if members := {p.name: compared[p] for p in problems if p in compared}:
            lines.append(f"- {group.capitalize()}: {verdict(members, len(problems))}")
    return "\n".join(lines)


def verdict(compared: dict[str, Comparison], size: int) -> str:
    ratios = {name: each.ratio for name, each in compared.items() if each.ratio}
    mean = report.figure(geometric_mean(ratios.values()) if ratios else None, ".2f")
    text = f"geometric mean {mean}, over {len(ratios)} of {size} problems"
    if untimed := [name for name in compared if name not in ratios]:
        text += f" (no instance of {', '.join(untimed)} was solved by both)"
    slower = ", ".join(name for name, ratio in ratios.items() if ratio < 1)
    weaker = ", ".join(name for name, each in compared.items() if each.solved[1] < each.solved[0])
    return (
        f"{text}. Scheme 4 was slower on average on {slower or 'none'}, "
        f"and less successful on {weaker or 'none'}."
    )


def parse_arguments() -> argparse.Namespace:
    names = [problem.name for problems in GROUPS.values() for problem in problems]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    add = parser.add_argument
    add("--instances", type=positive_integer, default=4, help="of each problem")
    add("--schemes", type=int, nargs="+", choices=range(5), default=[0, 1, 2, 4], help="to compare")
    add("--mu", nargs="+", default=["15"], help="density tolerances for schemes 3 and 4")
    add("--measure", choices=MEASURES, default=defaults.MEASURE, help="of density")
    add("--problems", nargs="+", choices=[*GROUPS, *names], default=list(GROUPS), help="to run")
    add("--time-limit", type=positive_number, default=20.0, help="CPU seconds for each solve")
    add("--workers", type=positive_integer, default=1, help="more than one disturb the times")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    add("--folder", type=Path, help="keep the sweep files here, and resume from them")
    add("--plot", metavar="FILE", help="draw the performance profile of local collocation")
    arguments = parser.parse_args()
    if arguments.plot and not arguments.plot.lower().endswith(PLOTS):
        parser.error(f"the name of the plot must end in {' or '.join(PLOTS)}")
    return arguments


def main() -> int:
    arguments = parse_arguments()
    if arguments.folder:
        arguments.folder.mkdir(parents=True, exist_ok=True)
    sweeps: Sweeps = {}
    left_out, failed = [], False
    for group, problems in GROUPS.items():
        for problem in (p for p in problems if {group, p.name} & set(arguments.problems)):
            if not problem.present:
                left_out.append(
                    f"- {problem.name}: its files are not in {CORPUS} (MODELC_PROBLEMS)"
                )
                continue
            try:
                sweeps[problem] = measure(problem, arguments)
            except ModelcError as failure:
                left_out.append(f"- {problem.name}: {failure.diagnostics[0].message}")
                failed |= failure.diagnostics[0].code != "missing-library"
    local = {problem: found for problem, found in sweeps.items() if problem not in GLOBAL}
    comparable = {
        p: found for p, found in sweeps.items() if {BASELINE, DEFAULT} <= {*found.variants}
    }
    sections = {
        "Sizes (Table 2)": sweeps and sizes(sweeps),
        "Results (Tables 3 to 8)": "\n\n".join(results(*each) for each in local.items()),
        "Offline and online time (Table 9)": sweeps and offline_and_online(sweeps),
        "Global collocation (Table 10)": "\n\n".join(
            results(problem, sweeps[problem]) for problem in GLOBAL if problem in sweeps
        ),
        "IPOPT time, scheme 0 over scheme 4 with mu 15": comparable and speedups(comparable),
        "Left out": "\n".join(left_out),
    }
    print("\n\n".join(f"## {title}\n\n{text}" for title, text in sections.items() if text))
    if arguments.plot and local:
        pooled: dict[str, list[float]] = {}
        for found in local.values():
            for variant, ratios in found.ratios().items():
                pooled.setdefault(variant, []).extend(ratios)
        draw_profile(pooled, f"{len(local)} problems", arguments.plot)
    return int(failed or not sweeps)


if __name__ == "__main__":
    sys.exit(main())
