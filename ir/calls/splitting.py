"""Gives each output of a function its true incidence, by a routine for each set of variables."""

from collections.abc import Callable, Sequence
from functools import reduce
from operator import or_
from typing import NamedTuple

from modelc.ir.calls.routines import Routine
from modelc.ir.expr import Expr, exceeds, postorder

_TRIVIAL = 16
"""Nodes in an output that is not worth a call."""


class Part(NamedTuple):
    value: Expr
    name: str
    type: str


def as_calls(
    results: Sequence[Part], checks: Sequence[Part], varies: Callable[[Expr], bool]
) -> list[Expr]:
    """What stands for each result, and then for each check.

    The incidence of a check does not matter, so it shares the work of a result where it can.
    """
    reached: dict[Expr, int] = {}  # the symbols as bits, since many outputs may share a large body
    bit, varying = 1, 0
    for node in postorder(each.value for each in (*results, *checks)):
        reached[node] = reduce(or_, map(reached.__getitem__, node.args), 0)
        if node.op == "symbol":
            reached[node], varying, bit = bit, varying | bit * varies(node), 2 * bit
    groups: dict[int, list[Part]] = {}
    for k, part in enumerate([*results, *checks]):
        if reached[part.value] and not _is_trivial(part.value):
            own = reached[part.value] & varying
            hosts = (each for each in groups if k >= len(results) and own and not own & ~each)
            groups.setdefault(min(hosts, key=int.bit_count, default=own), []).append(part)
    calls: dict[Part, Expr] = {}
    for parts in groups.values():
        inputs = [n for n in postorder(each.value for each in parts) if n.op == "symbol"]
        routine = Routine(inputs, *zip(*parts, strict=True))
        calls.update(zip(parts, routine.calls(inputs), strict=True))
    return [calls.get(part, part.value) for part in (*results, *checks)]


def _is_trivial(value: Expr) -> bool:
    small = not exceeds(value, _TRIVIAL)
    return small and all(node.op not in ("call", "if") for node in postorder([value]))
