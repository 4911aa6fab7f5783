"""Width, lower bound and CPU time of each tearing method, and the cost of interval evaluation.

The column and the MultiBody loops come from $MODELC_PROBLEMS, and are left out without it.
"""

import argparse
import math
import random
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, TypeVar
from unittest import mock

import numpy as np
from mpmath import iv
from problems import CORPUS
from scipy.optimize import Bounds, LinearConstraint, milp

import modelc
import modelc.passes.tearing as adapter
from modelc.backends.tables.matrix_market import SparsityPattern, read_pattern
from modelc.ir.build import ONE, add, call, div, mul, sub, symbol
from modelc.ir.expr import postorder
from modelc.passes.graph.matching.maximum import to_sparse
from modelc.passes.graph.tearing import hessenberg
from modelc.passes.graph.tearing.bipartite import TearingGraph
from modelc.passes.graph.tearing.ilp import break_cycles, shortest_cycles
from modelc.passes.graph.tearing.methods import METHODS, tear
from modelc.passes.intervals.enclosure import Interval, enclose

T = TypeVar("T")

DYMOLA = {
    "DoublePendulum": ["11 → 2"],
    "Fourbar1": ["45 → 5", "50 → 5", "89 → 9"],
}
"""Its loops of more than two equations, before and after tearing."""
SMALLEST_LOOP = 3


def timed(work: Callable[[], T]) -> tuple[T, float]:
    began = time.process_time()
    return work(), time.process_time() - began


def table(*head: str) -> None:
    print()
    line(*head)
    line(*["---"] * len(head))


def line(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def plain_lazy_loop(pattern: SparsityPattern, seconds: float) -> tuple[int, int]:
    """Algorithm 1 as printed, started from Algorithm 2: no shrinking, lifting or forts."""
    graph, deadline = TearingGraph.of(*pattern), time.monotonic() + seconds
    entries = [(r, c) for r in graph.rows for c, allowed in graph.edges[r].items() if allowed]
    place = {pair: k for k, (r, c) in enumerate(entries) for pair in ((r, c), (c, r))}
    sums = [[place[v, u] for u in near if (v, u) in place] for v, near in graph.edges.items()]
    limits, ones = [1] * len(sums), np.ones(len(entries))
    width, bound = len(hessenberg.one_sided(graph, shrink=False)), 0
    while bound < width and (left := deadline - time.monotonic()) > 0:
        result = milp(
            -ones,
            integrality=ones,
            bounds=Bounds(0, 1),
            constraints=LinearConstraint(to_sparse(sums, len(entries)), ub=limits),
            options={"time_limit": left, "mip_rel_gap": 0},
        )
        if result.status != 0:
            break
        matching = [entry for entry, x in zip(entries, result.x, strict=True) if x > 0.5]
        torn = break_cycles(graph, matching)
        width, bound = min(width, len(torn)), pattern.columns - len(matching)
        for cycle in shortest_cycles(graph, matching, torn, math.inf):
            pairs = zip(cycle, cycle[1:] + cycle[:1], strict=True)
            sums.append([place[pair] for pair in pairs if pair in place])
            limits.append(len(cycle) // 2 - 1)
    return width, bound


def outcome(pattern: SparsityPattern, method: str, seconds: float) -> str:
    found, spent = timed(partial(tear, *pattern, method, seconds))
    return f"{found.width} / {found.lower_bound} / {spent * 1000:.1f}"


def column(seconds: float) -> None:
    pattern = read_pattern(CORPUS / "structure" / "jacobsen50.mtx")
    (width, bound), plain = timed(partial(plain_lazy_loop, pattern, seconds))
    table("Column, 1,350 equations", "Width", "Bound", "Seconds", "Share of the plain loop")
    line("plain lazy loop", width, bound, f"{plain:.2f}", 1)
    graph = TearingGraph.of(*pattern)
    for name, order in ("Algorithm 2", hessenberg.one_sided), ("Algorithm 3", hessenberg.two_sided):
        torn, spent = timed(partial(order, graph, shrink=False))
        line(name, len(torn), "", f"{spent:.2f}", f"{spent / plain:.3f}")
    for method in METHODS:
        found, spent = timed(partial(tear, *pattern, method, seconds))
        line(method, found.width, found.lower_bound, f"{spent:.2f}", f"{spent / plain:.3f}")


def random_pattern(size: int, per_row: int, forbidden: float) -> SparsityPattern:
    draw = random.Random(0)
    rows = [sorted({r, *draw.sample(range(size), per_row)}) for r in range(size)]
    solvable = [[c for c in row if draw.random() >= forbidden] for row in rows]
    return SparsityPattern(rows, solvable, size)


def dense(seconds: float) -> None:
    table("Pattern (width / bound / ms)", *METHODS)
    for name, pattern in {
        "full, 12": random_pattern(12, 12, 0),
        "full, 200": random_pattern(200, 200, 0),
        "half full, 12": random_pattern(12, 6, 0),
        "half full, 20": random_pattern(20, 10, 0),
        "half full, 30, a fifth forbidden": random_pattern(30, 15, 0.2),
        "4 to a row, 50, a fifth forbidden": random_pattern(50, 3, 0.2),
    }.items():
        line(name, *[outcome(pattern, method, seconds) for method in METHODS])


def loops_of(path: Path) -> Iterator[SparsityPattern]:
    """The pattern of each loop, with all the assignments that the pipeline came to allow."""
    with mock.patch.object(adapter, "tear", wraps=tear) as spy:
        modelc.analyze(path, scheme=2)
    last = {id(each.args[0]): SparsityPattern(*each.args[:3]) for each in spy.call_args_list}
    return (pattern for pattern in last.values() if pattern.columns >= SMALLEST_LOOP)


def multibody(seconds: float) -> None:
    table("Loop (width / bound / ms)", "Size", *METHODS, "Dymola")
    for name, sizes in DYMOLA.items():
        loops = loops_of(CORPUS / "exports" / f"MB_{name}.bmo")
        for pattern, theirs in zip(loops, sizes, strict=True):
            line(name, pattern.columns, *[outcome(pattern, m, seconds) for m in METHODS], theirs)


def growth() -> None:
    table("Heuristic, 3 entries to a row", "Width", "Bound", "Seconds")
    for size in (100, 1000, 10_000, 100_000):
        found, spent = timed(partial(tear, *random_pattern(size, 2, 0.2)))
        line(f"{size:,} rows", found.width, found.lower_bound, f"{spent:.3f}")


def intervals(repeats: int = 2000) -> None:
    x, y = symbol("x"), symbol("y")
    expression = div(sub(mul(x, y), call("exp", x)), add(ONE, call("log", add(x, y))))
    box = {x: Interval(1.1, 2.3), y: Interval(0.7, 5.9)}
    operations = {"add": iv.fadd, "sub": iv.fsub, "mul": iv.fmul, "div": iv.fdiv}
    operations |= {"exp": iv.exp, "log": iv.log}

    def with_mpmath() -> None:
        done: dict[Any, Any] = {}
        for node in postorder([expression]):
            if node.args:
                done[node] = operations[node.op](*[done[arg] for arg in node.args])
            else:
                done[node] = iv.mpf(box.get(node, node.number))

    table("Enclosing seven operations", "Microseconds")
    for name, work in ("enclose", partial(enclose, expression, box)), ("mpmath.iv", with_mpmath):
        began = time.process_time()
        for _ in range(repeats):
            work()
        line(name, f"{(time.process_time() - began) / repeats * 1e6:.0f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--time-limit", type=float, default=5.0, help="for each small pattern")
    parser.add_argument("--column-limit", type=float, default=120.0, help="for the column")
    arguments = parser.parse_args()
    if CORPUS.is_dir():
        column(arguments.column_limit)
        multibody(arguments.time_limit)
    dense(arguments.time_limit)
    growth()
    intervals()


if __name__ == "__main__":
    main()
