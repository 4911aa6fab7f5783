"""Gives each output of a function its true incidence, by a routine for each set of variables."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from modelc.ir.calls.routines import Routine
from modelc.ir.expr import Expr, postorder

_TRIVIAL = 8
"""Operations in an output that is not worth a call."""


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
    groups: dict[frozenset[Expr], list[Part]] = {}
    for k, part in enumerate([*results, *checks]):
        if not _is_trivial(part.value):
            own = frozenset(filter(varies, part.value.symbols))
            hosts = (each for each in groups if k >= len(results) and own and own <= each)
            groups.setdefault(min(hosts, key=len, default=own), []).append(part)
    calls: dict[Part, Expr] = {}
    for parts in groups.values():
        inputs = list(dict.fromkeys(s for each in parts for s in each.value.symbols))
        routine = Routine(inputs, *zip(*parts, strict=True))
        calls.update(zip(parts, routine.calls(inputs), strict=True))
    return [calls.get(part, part.value) for part in (*results, *checks)]


def _is_trivial(value: Expr) -> bool:
    operations = [node for node in postorder([value]) if node.args]
    plain = len(operations) <= _TRIVIAL and all(
        node.op not in ("call", "if") for node in operations
    )
    return plain or not value.symbols
