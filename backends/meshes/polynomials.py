"""Kernels that evaluate the elements' Lagrange polynomials at any places."""

from modelc.backends.kernels.calling import kernel
from modelc.backends.kernels.records import Longs, Reals, Record
from modelc.ir.frozen import frozen


@frozen
class Elements(Record):
    """The points that each element's polynomial goes through."""

    first: Longs
    counts: Longs
    nodes_at: Longs
    """Where its points' shares begin in `nodes`."""
    nodes: Reals


def _lagrange(nodes: Reals, count: int, own: int, share: float, slope: int) -> float:
    value, rate = 1.0, 0.0
    for k in range(count):
        if k != own:
            ratio = (share - nodes[k]) / (nodes[own] - nodes[k])
            rate = rate * ratio + value / (nodes[own] - nodes[k])
            value *= ratio
    if slope != 0:
        return rate
    return value


@kernel
def basis(
    mesh: Elements,
    places: int,
    elements: Longs,
    shares: Reals,
    slope: int,
    columns: Longs,
    factors: Reals,
) -> None:
    """The entries of a matrix with a row for each place."""
    entry = 0
    for place in range(places):
        element = elements[place]
        count, nodes = mesh.counts[element], mesh.nodes[mesh.nodes_at[element] :]
        for k in range(count):
            columns[entry] = mesh.first[element] + k
            factors[entry] = _lagrange(nodes, count, k, shares[place], slope)
            entry += 1


@kernel
def read(
    mesh: Elements,
    places: int,
    elements: Longs,
    shares: Reals,
    signals: int,
    size: int,
    values: Reals,
    found: Reals,
) -> None:
    """`values` and `found`, which starts as zeros, have a row for each signal."""
    for place in range(places):
        element = elements[place]
        count, nodes = mesh.counts[element], mesh.nodes[mesh.nodes_at[element] :]
        for k in range(count):
            factor, point = _lagrange(nodes, count, k, shares[place], 0), mesh.first[element] + k
            if factor != 0:  # at a node, its neighbours need no value
                for signal in range(signals):
                    found[signal * places + place] += factor * values[signal * size + point]
