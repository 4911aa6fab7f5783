"""`modelc check` on instances like those of Lacroix, Mahjoub and Martin's two tables.

Times are CPU seconds. Both methods get the same graph, so reading is left out of their ratio.
A run of `mip` that reaches its limit counts with that time, and its ratio is a lower bound.
"""

import argparse
import random
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from statistics import mean, median
from typing import NamedTuple, TypeVar

from modelc.grammar.load import load_model, load_text
from modelc.passes.conditional.system import System
from modelc.passes.conditional.verdict import decide, find_singular
from modelc.passes.structure.partition import MATCHINGS, partition

T = TypeVar("T")

RANDOM_SIZES = {
    20: (5, 10, 15, 20),
    25: (5, 10, 15, 20),
    30: (5, 10, 15, 20, 25),
    35: (5, 10, 15),
    **dict.fromkeys(range(40, 75, 5), (5, 7, 9)),
}
CHAIN_SIZES = (51, 75, 81, 111, 135, 159, 183, 255)
INSTANCES = 5
SAT_LIMIT = 60.0


def model_text(inputs: list[str], unknowns: list[str], equations: list[str]) -> str:
    lines = [f"  input Boolean {name};" for name in inputs]
    lines += [f"  Real {name};" for name in unknowns]
    lines += ["equation", *(f"  {equation};" for equation in equations)]
    return "\n".join(["model Instance", *lines, "end Instance;"])


def random_model(n: int, k: int, seed: int) -> str:
    """Each equation has its own condition, and k - 1 to k + 1 variables in each branch."""
    rng = random.Random(f"{n} {k} {seed}")
    names = [f"x{j}" for j in range(n)]

    def branch() -> str:
        return " + ".join(rng.sample(names, min(n, rng.randint(k - 1, k + 1))))

    equations = [f"1 = if c{i} then {branch()} else {branch()}" for i in range(n)]
    return model_text([f"c{i}" for i in range(n)], names, equations)


def circuit_chain(n: int, faulty: bool) -> str:
    """A source and cells of 12 equations: a resistor, then to ground a switch and an RC branch.

    With `faulty`, the last cell has a second switch in series with its first.
    """
    cells, probes = divmod(n - 3, 12)
    inputs = [f"open{k}" for k in range(1, cells + 1)]
    unknowns = ["a0", "current", "power"]
    equations = ["a0 = sin(time)", "current = ir1", "power = a0*current"]
    for k in range(1, cells + 1):
        unknowns += [
            f"{name}{k}"
            for name in ["a", "b", "c", "vr", "ir", "vs", "js", "vd", "id", "vc", "ic", "loss"]
        ]
        onward = f" + ir{k + 1}" if k < cells else ""
        load = f"vd{k} = 2*id{k}"
        if faulty and k == cells:
            inputs.append("broken")
            load = f"0 = if broken then id{k} else vd{k}"
        equations += [
            *(f"vr{k} = a{k - 1} - a{k}", f"vr{k} = 3*ir{k}", f"ir{k} = js{k}{onward}"),
            *(f"vs{k} = a{k} - b{k}", f"0 = if open{k} then js{k} else vs{k}", f"js{k} = id{k}"),
            *(f"vd{k} = b{k} - c{k}", load, f"id{k} = ic{k}"),
            *(f"vc{k} = c{k}", f"der(vc{k}) = ic{k}", f"loss{k} = vr{k}*ir{k}"),
        ]
    unknowns += [f"probe{k}" for k in range(probes)]
    equations += [f"probe{k} = a{k + 1} - a0" for k in range(probes)]
    return model_text(inputs, unknowns, equations)


def long_chain(cells: int, kind: str) -> str:
    """Five equations and one switch to a cell, in a shuffled order.

    In the ladder a switch connects a capacitor. Otherwise each bypasses a resistor in series:
    the chain is singular only if all are closed, which in "bypass" one of them never is.
    """
    unknowns, equations = [], []
    for k in range(1, cells + 1):
        left = f"a{k - 1}" if k > 1 else "sin(time)"
        switch = f"0 = if open{k} then j{k} else v{k}"
        unknowns += [f"a{k}", f"i{k}", f"j{k}", f"v{k}"]
        if kind == "ladder":
            unknowns.append(f"c{k}(fixed = true)")
            onward = f" + i{k + 1}" if k < cells else ""
            equations += [f"{left} - a{k} = 3*i{k}", f"i{k} = j{k}{onward}", switch]
            equations += [f"a{k} = v{k} + 2*j{k} + c{k}", f"der(c{k}) = j{k}"]
        else:
            unknowns.append(f"w{k}")
            if kind == "bypass" and k == cells:
                switch = f"v{k} = if open{k} then 1000*j{k} else j{k}"
            joined = f"i{k} + j{k} = i{k + 1} + j{k + 1}" if k < cells else f"a{k} = 0"
            equations += [f"v{k} = {left} - a{k}", f"w{k} = {left} - a{k}", switch]
            equations += [f"w{k} = 3*i{k}", joined]
    random.Random(0).shuffle(equations)
    return model_text([f"open{k}" for k in range(1, cells + 1)], unknowns, equations)


def timed(work: Callable[[], T]) -> tuple[T, float]:
    start = time.process_time()
    return work(), time.process_time() - start


class Race(NamedTuple):
    singular: bool
    sat: float
    mip: float
    capped: bool


def race(text: str, mip_limit: float) -> Race:
    model = load_text(text)

    def run(method: str, limit: float) -> tuple[bool | None, float]:
        system = System(model)
        start = time.process_time()
        try:
            singular = find_singular(system, method, time.monotonic() + limit) is not None
        except TimeoutError:
            singular = None
        return singular, time.process_time() - start

    runs = [run("sat", SAT_LIMIT) for _ in range(3)]
    singular, (second_opinion, mip) = runs[0][0], run("mip", mip_limit)
    if singular is None or second_opinion not in (None, singular):
        sys.exit(f"undecided, or the methods disagree, on\n{text}")
    return Race(singular, median(seconds for _, seconds in runs), mip, second_opinion is None)


def cells_of(races: list[Race]) -> str:
    slow = [r for r in races if r.mip > 1]
    worst = min(slow, key=lambda r: r.mip / r.sat, default=None)
    ratio = f"{'≥ ' * worst.capped}{worst.mip / worst.sat:.0f}" if worst else "-"
    solved = sum(not r.capped for r in races)
    mip = f"{'≥ ' * (solved < len(races))}{mean(r.mip for r in races):.2f}"
    singular = f"{sum(r.singular for r in races)}/{len(races)}"
    sat = f"{1000 * mean(r.sat for r in races):.1f}"
    return f"{singular} | {sat} | {solved}/{len(races)} | {mip} | {ratio}"


_COLUMNS = "Singular | sat, ms | mip decided | mip, s | Least ratio where mip > 1 s"


def random_table(mip_limit: float) -> Iterator[str]:
    yield f"| n | k | {_COLUMNS} |\n{'|---' * 7}|"
    for n, densities in RANDOM_SIZES.items():
        for k in densities:
            races = [race(random_model(n, k, seed), mip_limit) for seed in range(INSTANCES)]
            yield f"| {n} | {k} | {cells_of(races)} |"


def chain_table(mip_limit: float) -> Iterator[str]:
    yield f"| Equations | {_COLUMNS} |\n{'|---' * 6}|"
    for n in CHAIN_SIZES:
        races = [race(circuit_chain(n, faulty), mip_limit) for faulty in (False, True)]
        yield f"| {n} | {cells_of(races)} |"


def long_table(cells: int) -> Iterator[str]:
    yield "| Chain | Equations | Conditions | Verdict | Read, s | Check, s | Check / read |"
    yield f"{'|---' * 7}|"
    for kind in ("ladder", "bypass", "short circuit"):
        yield long_row(kind, long_chain(cells, kind))


def long_row(kind: str, text: str) -> str:
    model, read = timed(lambda: load_text(text))
    verdict, check = timed(lambda: decide(model, "sat", SAT_LIMIT))
    size = f"{verdict.counts['equations']} | {verdict.counts['conditions']}"
    return f"| {kind} | {size} | {verdict.status} | {read:.2f} | {check:.2f} | {check / read:.2f} |"


def partition_table() -> Iterator[str]:
    """The counts of Xamena, Maguitman and Brignole's Table 2."""
    model = load_model(Path(__file__).parents[1] / "testmodels" / "measured_plant.mo")
    matchings = MATCHINGS[::-1]
    found = [partition(model, matching).blocks for matching in matchings]
    yield f"| | {' | '.join(matchings)} |\n{'|---' * 4}|"

    def row(title: str, counts: Iterable[int]) -> str:
        return f"| {title} | {' | '.join(map(str, counts))} |"

    for kind, linear in (("linear", True), ("nonlinear", False)):
        sizes = [[len(b.variables) for b in blocks if b.linear == linear] for blocks in found]
        for size in sorted({size for each in sizes for size in each}):
            yield row(f"{kind.title()} blocks of size {size}", (s.count(size) for s in sizes))
        yield row(f"All {kind} blocks", map(len, sizes))
        yield row(f"Variables in {kind} blocks", map(sum, sizes))
    yield row("All blocks", map(len, found))
    yield row("Observable variables", (sum(len(b.variables) for b in each) for each in found))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["random", "chains", "long", "partition"])
    parser.add_argument("--mip-limit", type=float, default=4.0, help="seconds for each instance")
    parser.add_argument("--cells", type=int, default=2000, help="of the long chains")
    options = parser.parse_args()
    race(random_model(20, 5, 0), options.mip_limit)  # pays for the imports
    tables = {
        "random": random_table(options.mip_limit),
        "chains": chain_table(options.mip_limit),
        "long": long_table(options.cells),
        "partition": partition_table(),
    }
    for name, lines in tables.items():
        if options.only in (None, name):
            print()
            for line in lines:
                print(line, flush=True)


if __name__ == "__main__":
    main()
