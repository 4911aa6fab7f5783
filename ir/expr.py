"""Scalar expressions as an immutable, hash-consed DAG.

Equal expressions are the same object, so `is` compares them and they hash in constant time.
That hash is an address: never let a result depend on the order of a *set* of expressions.
Build them with `modelc.ir.build`, which folds constants; nothing here recurses.
"""

from __future__ import annotations

import weakref
from collections.abc import Container, Iterable
from typing import Any, NamedTuple


class EnumLiteral(NamedTuple):
    type_name: str
    name: str
    ordinal: int


class Expr:
    """One node. `op` says what the other fields hold.

    | op                        | value                    | args                    |
    |---------------------------|--------------------------|-------------------------|
    | const, bool, enum, string | the literal              |                         |
    | symbol                    | (name, derivative order) |                         |
    | add sub mul div pow neg   |                          | operands                |
    | lt le gt ge eq ne         |                          | operands                |
    | and or not                |                          | operands                |
    | if                        |                          | condition, then, else   |
    | a key of `FUNCTIONS`      |                          | arguments               |
    | at                        |                          | expression, time        |
    | table                     | a `Lookup`               | its arguments           |
    | call                      | an `Output` of a routine | its arguments           |
    | external                  | an `External`            | what it depends on      |
    | a key of `DEFERRED`       |                          | arguments               |

    `ir/operators.py` has their rules. For a simulation, a relation,
    `floor` or `ceil` that raises events has its span as its value.

    `number` is the numeric value of a const, bool or enum, and None for everything else.
    """

    __slots__ = ("__weakref__", "_symbols", "args", "number", "op", "value")

    op: str
    value: Any
    args: tuple[Expr, ...]
    number: float | None
    _symbols: tuple[Expr, ...] | None

    @property
    def name(self) -> str:
        """The variable that a symbol stands for, or is a derivative of."""
        name: str = self.value[0]
        return name

    @property
    def order(self) -> int:
        """How many times a symbol is differentiated."""
        order: int = self.value[1]
        return order

    @property
    def label(self) -> str:
        """A symbol as results name it: `x`, `der(x)`, `der(der(x))`."""
        name, order = self.value
        return f"{'der(' * order}{name}{')' * order}"

    @property
    def symbols(self) -> tuple[Expr, ...]:
        """Every symbol that occurs, `time` and parameters included, from left to right."""
        if self._symbols is None:
            if self.op == "symbol":
                return (self,)
            self._symbols = _find_symbols(self)
        return self._symbols

    def __repr__(self) -> str:
        from modelc.ir.printing import show  # late: printing imports this module

        return show(self)

    def __reduce__(self) -> tuple[Any, ...]:
        nodes = postorder([self])
        place = {node: k for k, node in enumerate(nodes)}
        return _unpickle, ([(n.op, n.value, [place[a] for a in n.args], n.number) for n in nodes],)


class _Entry(weakref.ref[Expr]):
    __slots__ = ("key",)
    key: tuple[Any, ...]


_WIDE = 8
_table: dict[tuple[Any, ...], _Entry] = {}


def _forget(entry: _Entry, table: dict[tuple[Any, ...], _Entry] = _table) -> None:
    if table.get(entry.key) is entry:
        del table[entry.key]


def intern(
    op: str, args: tuple[Expr, ...] = (), value: Any = None, number: float | None = None
) -> Expr:
    """The one node with these fields, with no simplification."""
    key = (op, value, args)
    entry = _table.get(key)
    if entry is not None and (node := entry()) is not None:
        return node
    node = Expr()
    node.op, node.args, node.value, node.number, node._symbols = op, args, value, number, None
    entry = _table[key] = _Entry(node, _forget)
    entry.key = key
    return node


def postorder(roots: Iterable[Expr], known: Container[Expr] = ()) -> list[Expr]:
    """Each node once, after its arguments. Nodes in `known` are neither listed nor entered."""
    done: dict[Expr, None] = {}
    waiting: list[Expr] = []
    for node in roots:
        if node in done or node in known:
            continue
        while True:
            for arg in node.args:
                if arg not in done and arg not in known:
                    if arg.args:
                        waiting.append(node)
                        if len(node.args) > _WIDE:  # or it would be scanned once for each
                            waiting += [a for a in node.args[::-1] if a not in known]
                        node = arg
                        break
                    done[arg] = None
            else:
                done[node] = None
                if not waiting:
                    break
                node = waiting.pop()
    return list(done)


def exceeds(root: Expr, size: int) -> bool:
    """Whether its text has more nodes than this. The cost does not depend on how many more."""
    nodes = [root]
    for node in nodes:
        if len(nodes) > size:
            return True
        nodes += node.args
    return False


def timed_in(roots: Iterable[Expr]) -> list[Expr]:
    """The values at given times, such as `x(finalTime)`."""
    return [node for node in postorder(roots) if node.op == "at"]


def _find_symbols(root: Expr) -> tuple[Expr, ...]:
    found: dict[Expr, None] = {}
    seen: set[Expr] = set()
    stack = [root]
    while stack:
        node = stack.pop()
        if node.op == "symbol":
            found[node] = None
        elif node._symbols is not None:
            found.update(dict.fromkeys(node._symbols))
        elif node.args and node not in seen:
            seen.add(node)
            stack.extend(node.args[::-1])
    return tuple(found)


def _unpickle(records: list[tuple[str, Any, list[int], float | None]]) -> Expr:
    nodes: list[Expr] = []
    for op, value, args, number in records:
        nodes.append(intern(op, tuple(nodes[k] for k in args), value, number))
    return nodes[-1]
