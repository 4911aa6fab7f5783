"""A Jacobian as a graph of local slopes, along which the chain rule is applied to numbers."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_matrix

from modelc.backends.numerics.bytecode.scopes import ALWAYS, Scope, scopes
from modelc.ir.build import MINUS_ONE, ONE, ZERO
from modelc.ir.calculus import chain_rule
from modelc.ir.expr import Expr, postorder

_Places = NDArray[np.intp]
_SUMS = {"add": (ONE, ONE), "sub": (ONE, MINUS_ONE), "neg": (MINUS_ONE,)}


class Linearization(NamedTuple):
    """Its vertices are the columns, and then the nodes that move with them."""

    size: int
    edges: list[tuple[int, int, Expr]]
    """A vertex, one of its arguments, and the slope by that. Arguments come first."""
    roots: list[tuple[Expr, Scope]]
    """What must be evaluated, and where."""
    rows: _Places
    """The vertex of each row."""
    pattern: csc_matrix

    def sweeps(self, lanes: int) -> list[tuple[_Places, _Places, _Places]]:
        """For rates with so many lanes: which to seed, which nonzeros they give, and where."""
        pattern = self.pattern
        colours = _colours(pattern)
        columns = np.repeat(np.arange(len(colours)), np.diff(pattern.indptr))
        found = []
        for sweep in range(colours.max(initial=-1) // lanes + 1):
            own = colours // lanes == sweep
            seeded, entries = np.flatnonzero(own), np.flatnonzero(own[columns])
            results = (
                self.rows[pattern.indices[entries]] * lanes + colours[columns[entries]] % lanes
            )
            found.append((seeded * lanes + colours[seeded] % lanes, entries, results))
        return found


def linearized(rows: Sequence[Expr], by: Sequence[Expr]) -> Linearization:
    nodes, roots = postorder(rows), [(row, ALWAYS) for row in rows]
    needs = scopes(nodes, roots)
    vertices = {s: k for k, s in enumerate(by)}
    reach = [1 << k for k in range(len(by))]
    edges: list[tuple[int, int, Expr]] = []
    for node in _smooth(nodes, rows):
        if vertices.keys().isdisjoint(node.args):
            continue
        own, columns = len(reach), 0
        for k, arg in enumerate(node.args):
            if (vertex := vertices.get(arg)) is not None and (slope := _slope(node, k)) is not ZERO:
                edges.append((own, vertex, slope))
                roots.append((slope, needs[node]))
                columns |= reach[vertex]
        if columns:
            vertices[node] = own
            reach.append(columns)
    reach.append(0)
    at = [vertices.get(row, len(reach) - 1) for row in rows]
    entries = [(r, c) for r, vertex in enumerate(at) for c in _bits(reach[vertex])]
    places = np.array(entries, int).reshape(-1, 2).T
    pattern = csc_matrix((np.ones(len(entries)), tuple(places)), (len(rows), len(by)))
    return Linearization(len(reach), edges, roots, np.array(at, np.intp), pattern)


def _smooth(nodes: Sequence[Expr], rows: Sequence[Expr]) -> list[Expr]:
    """Those that the rows use outside the conditions of if-expressions."""
    used = set(rows)
    for node in reversed(nodes):
        if node in used:
            used.update(node.args[1:] if node.op == "if" else node.args)
    return [node for node in nodes if node in used]


def _slope(node: Expr, by: int) -> Expr:
    if node.op == "mul":
        return node.args[1 - by]
    if node.op in _SUMS:
        return _SUMS[node.op][by]
    return chain_rule(node, [ONE if k == by else ZERO for k in range(len(node.args))])


def _bits(number: int) -> Iterator[int]:
    while number:
        yield (highest := number.bit_length() - 1)
        number ^= 1 << highest


def _colours(pattern: csc_matrix) -> _Places:
    """Columns of one colour have no row in common."""
    taken, found = [0] * pattern.shape[0], []
    for rows in np.split(pattern.indices, pattern.indptr[1:])[:-1]:
        own, used = rows.tolist(), 0
        for row in own:
            used |= taken[row]
        free = ~used & (used + 1)
        for row in own:
            taken[row] |= free
        found.append(free.bit_length() - 1)
    return np.array(found, np.intp)
