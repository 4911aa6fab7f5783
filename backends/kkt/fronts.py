"""Kernels that find the fronts of a sparse LDL' factorization.

A front eliminates some columns at once, in a dense matrix of all the rows that they touch.
"""

from modelc.backends.kernels.calling import kernel
from modelc.backends.kernels.records import Ints, Longs, Record
from modelc.backends.kkt.multifrontal import Factor
from modelc.ir.frozen import frozen

NONE = -1
_WIDEST = 48
_FRONT_COST, _UPDATE_COST, _ZERO_COST, _PRODUCTS_PER_CYCLE = 80.0, 1.0, 4.0, 10.0
"""In cycles: of a front, of the square of the rows that it passes on, and of a zero in it."""


@frozen
class Graph(Record):
    """The neighbours of each row are `members[starts[row] : starts[row + 1]]`."""

    size: int
    starts: Longs
    members: Longs


@kernel
def find_neighbours(
    count: int, rows: Ints, columns: Ints, graph: Graph, unsorted: Ints, marks: Longs
) -> None:
    """From triplets in either triangle. The starts must be zero, and each list is sorted."""
    starts, members, size = graph.starts, graph.members, graph.size
    for k in range(count):
        if rows[k] != columns[k]:
            starts[rows[k] + 1] += 1
            starts[columns[k] + 1] += 1
    for row in range(size):
        starts[row + 1] += starts[row]
        marks[row] = starts[row]
    for k in range(count):
        if rows[k] != columns[k]:
            unsorted[marks[rows[k]]], unsorted[marks[columns[k]]] = columns[k], rows[k]
            marks[rows[k]] += 1
            marks[columns[k]] += 1
    for row in range(size):
        marks[row] = starts[row]
    for row in range(size):
        for k in range(starts[row], starts[row + 1]):
            other = unsorted[k]
            if marks[other] == starts[other] or members[marks[other] - 1] != row:
                members[marks[other]] = row
                marks[other] += 1
    filled = 0
    for row in range(size):
        first, starts[row] = starts[row], filled
        for k in range(first, marks[row]):
            members[filled] = members[k]
            filled += 1
    starts[size] = filled


@kernel
def grow_tree(
    graph: Graph, order: Longs, places: Longs, parents: Longs, counts: Longs, marks: Longs
) -> None:
    """The elimination tree, and the number of entries below the diagonal in each column."""
    for row in range(graph.size):
        parents[row], counts[row], marks[row] = NONE, 0, row
        for k in range(graph.starts[order[row]], graph.starts[order[row] + 1]):
            column = places[graph.members[k]]
            while column < row and marks[column] != row:
                if parents[column] == NONE:
                    parents[column] = row
                counts[column] += 1
                marks[column] = row
                column = parents[column]


@kernel
def merge(size: int, parents: Longs, counts: Longs, widths: Longs, tops: Longs) -> None:
    """Joins a front to its parent where the zeros cost less than the update that is saved.

    The widths begin as ones. Each column gets the last one of its front as its top.
    """
    for column in range(size):
        parent, tops[column] = parents[column], column
        if parent != NONE and widths[column] + widths[parent] <= _WIDEST:
            below, height = counts[column], widths[parent] + counts[parent]
            zeros = widths[column] * (height - below)
            loss = zeros * (_ZERO_COST + (height + below) / _PRODUCTS_PER_CYCLE)
            if loss < _FRONT_COST + _UPDATE_COST * below * below:
                widths[parent] += widths[column]
                tops[column] = parent
    for column in range(size - 1, -1, -1):
        tops[column] = tops[tops[column]]


@kernel
def postorder(count: int, parents: Longs, sizes: Longs, places: Longs, depths: Longs) -> None:
    """Each subtree comes whole, and right before its root. The sizes begin as ones."""
    for node in range(count):
        if parents[node] != NONE:
            sizes[parents[node]] += sizes[node]
    free = count
    for node in range(count - 1, -1, -1):
        parent, size = parents[node], sizes[node]
        if parent == NONE:
            places[node], depths[node] = free - 1, 0
            free -= size
        else:  # by now, the parent's size is the end of the room that it has left
            places[node], depths[node] = sizes[parent] - 1, depths[parent] + 1
            sizes[parent] -= size
        sizes[node] = places[node]


@kernel
def stack_updates(
    count: int,
    parents: Longs,
    depths: Longs,
    sizes: Longs,
    youngest: Longs,
    elders: Longs,
    offsets: Longs,
    ends: Longs,
) -> None:
    """On two stacks, by the parity of the depth, so that no update lies on those of its children.

    `ends` has their present heights, and then their greatest. The children are linked on the way.
    """
    for front in range(count):
        own, child = depths[front] & 1, youngest[front]
        offsets[front] = ends[own]
        ends[own] += sizes[front]
        ends[2 + own] = max(ends[2 + own], ends[own])
        while child != NONE:
            ends[1 - own], child = offsets[child], elders[child]
        if parents[front] != NONE:
            elders[front], youngest[parents[front]] = youngest[parents[front]], front


@kernel
def find_rows(
    graph: Graph,
    order: Longs,
    places: Longs,
    owners: Longs,
    parents: Longs,
    ends: Longs,
    rows: Ints,
    marks: Longs,
) -> None:
    """Below each front's own, in ascending order. `ends` begins as the starts of their lists."""
    for row in range(graph.size):
        marks[owners[row]] = row
        for k in range(graph.starts[order[row]], graph.starts[order[row] + 1]):
            column = places[graph.members[k]]
            front = owners[column]
            while column < row and marks[front] != row:
                marks[front], rows[ends[front]] = row, row
                ends[front] += 1
                front = parents[front]


@kernel
def group_entries(
    f: Factor, rows: Ints, columns: Ints, places: Longs, owners: Longs, ends: Longs
) -> None:
    """By fronts, in the lower triangle and the order of elimination. The starts begin as zeros."""
    for k in range(f.entries):
        f.entry_starts[owners[min(places[rows[k]], places[columns[k]])] + 1] += 1
    for front in range(f.fronts):
        ends[front] = f.entry_starts[front]
        f.entry_starts[front + 1] += f.entry_starts[front]
    for k in range(f.entries):
        row, column = places[rows[k]], places[columns[k]]
        front = owners[min(row, column)]
        at, ends[front] = ends[front], ends[front] + 1
        f.entry_rows[at], f.entry_columns[at] = max(row, column), min(row, column)
        f.entry_sources[at] = k


@kernel
def locate(f: Factor, within: Longs) -> None:
    """The places in each front of its entries, and of the rows that its children pass on."""
    for front in range(f.fronts):
        first, below = f.firsts[front], f.starts[front + 1] - f.starts[front]
        width = f.firsts[front + 1] - first
        for k in range(width):
            within[first + k] = k
        for k in range(below):
            within[f.rows[f.starts[front] + k]] = width + k
        height, child = (width + below + 3) & -4, f.youngest[front]
        for k in range(f.entry_starts[front], f.entry_starts[front + 1]):
            f.entry_places[k] = within[f.entry_rows[k]] + (f.entry_columns[k] - first) * height
        while child != NONE:
            for k in range(f.starts[child], f.starts[child + 1]):
                f.in_parent[k] = within[f.rows[k]]
            child = f.elders[child]
