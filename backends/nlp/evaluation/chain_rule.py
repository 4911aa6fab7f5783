"""Kernels that take the derivatives of single points to those of the NLP.

Each point sees a few rows of a sparse matrix times the decision vector. A term of the chain rule
is one result of a point, times one or two entries of those rows.
"""

from modelc.backends.kernels.calling import kernel
from modelc.backends.kernels.records import Ints, Longs, Reals, Record
from modelc.ir.frozen import frozen


@frozen
class Image(Record):
    """A site's variables, `width` for each point."""

    points: int
    width: int
    starts: Longs
    columns: Ints
    entries: Reals
    scales_at: Longs
    offsets_at: Longs
    """For each variable, places in what is known."""
    values_at: int


@frozen
class Factors(Record):
    """Result k of point q takes those known at `left[k] + q * strides[k]` and at `right[k]`."""

    points: int
    width: int
    left: Longs
    strides: Longs
    right: Longs
    results: Reals


@frozen
class Terms(Record):
    count: int
    rows: Ints
    columns: Ints
    sources: Ints
    """Places among the results."""
    weights: Reals


@kernel
def place_variables(image: Image, x: Reals, known: Reals) -> None:
    """In the model's units."""
    row = 0
    for _ in range(image.points):
        for k in range(image.width):
            total = 0.0
            for at in range(image.starts[row], image.starts[row + 1]):
                total += image.entries[at] * x[image.columns[at]]
            value = total * known[image.scales_at[k]] + known[image.offsets_at[k]]
            known[image.values_at + row] = value
            row += 1


@kernel
def multiply(factors: Factors, known: Reals) -> None:
    for point in range(factors.points):
        results = factors.results[point * factors.width :]
        for k in range(factors.width):
            left = factors.left[k] + point * factors.strides[k]
            results[k] *= known[left] * known[factors.right[k]]


@kernel
def weigh(count: int, factors: Reals, values: Reals, products: Reals) -> None:
    for k in range(count):
        products[k] = factors[k] * values[k]


@kernel
def gather(terms: Terms, results: Reals, sums: Reals, cleared: int) -> None:
    """Into the terms' rows. So many of the sums begin at zero."""
    for k in range(cleared):
        sums[k] = 0.0
    for k in range(terms.count):
        sums[terms.rows[k]] += terms.weights[k] * results[terms.sources[k]]


@kernel
def list_slopes(
    image: Image,
    count: int,
    variables: Longs,
    rows: Longs,
    height: int,
    sources: Longs,
    width: int,
    terms: Terms,
) -> int:
    """Of `count` results of each point. A point has `height` rows, and `width` results in all."""
    made = 0
    for point in range(image.points):
        starts = image.starts[point * image.width :]
        for k in range(count):
            for at in range(starts[variables[k]], starts[variables[k] + 1]):
                terms.rows[made], terms.columns[made] = rows[k] + point * height, image.columns[at]
                terms.sources[made] = sources[k] + point * width
                terms.weights[made] = image.entries[at]
                made += 1
    return made


@kernel
def list_curvatures(
    image: Image, count: int, lefts: Longs, rights: Longs, first: int, terms: Terms
) -> int:
    """Of the upper triangle. Each point has `count` results, from `first` on."""
    made, source = 0, first
    for point in range(image.points):
        starts = image.starts[point * image.width :]
        for k in range(count):
            mixed = lefts[k] != rights[k]
            for one in range(starts[lefts[k]], starts[lefts[k] + 1]):
                for other in range(starts[rights[k]] if mixed else one, starts[rights[k] + 1]):
                    a, b = image.columns[one], image.columns[other]
                    terms.rows[made], terms.columns[made] = min(a, b), max(a, b)
                    twice = 2.0 if mixed and a == b else 1.0
                    terms.weights[made] = twice * image.entries[one] * image.entries[other]
                    terms.sources[made] = source
                    made += 1
            source += 1
    return made


@kernel
def compress(
    terms: Terms,
    height: int,
    width: int,
    ends: Longs,
    order: Ints,
    starts: Longs,
    rows: Ints,
    targets: Ints,
) -> int:
    """The number of nonzeros, by columns and sorted. `ends` and `starts` must be zero."""
    _sort(terms.count, terms.rows, height, ends, order, targets, 0)
    for k in range(height + 1):
        ends[k] = 0
    _sort(terms.count, terms.columns, width, ends, targets, order, 1)
    made, row, column = 0, -1, -1
    for k in range(terms.count):
        term = order[k]
        if terms.rows[term] != row or terms.columns[term] != column:
            row, column = terms.rows[term], terms.columns[term]
            rows[made] = row
            starts[column + 1] += 1
            made += 1
        targets[term] = made - 1
    for k in range(width):
        starts[k + 1] += starts[k]
    return made


def _sort(
    count: int, keys: Ints, groups: int, ends: Longs, before: Ints, after: Ints, ordered: int
) -> None:
    """Stable, and from the order `before` if there is one."""
    for k in range(count):
        ends[keys[k] + 1] += 1
    for k in range(groups):
        ends[k + 1] += ends[k]
    for k in range(count):
        term = before[k] if ordered else k
        after[ends[keys[term]]] = term
        ends[keys[term]] += 1
