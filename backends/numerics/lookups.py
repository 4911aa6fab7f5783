"""Tables in CasADi: a search for the piece, a fetch of its coefficients, and their polynomial.

The search and the fetch are calls on either side of a `floor`, so the cost does not grow with the
table, and CasADi's derivatives of the polynomial are the exact ones.
"""

from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np

from modelc.ir.evaluate import Array
from modelc.ir.tables import Lookup, Table

CALL_NAME = "table"
_FUNCTIONS: WeakKeyDictionary[Table, tuple[list[ca.Function], ca.Function]] = WeakKeyDictionary()


def looked_up(lookup: Lookup, arguments: list[ca.SX]) -> ca.SX:
    table, count = lookup.table, len(lookup.orders)
    if table not in _FUNCTIONS:
        _FUNCTIONS[table] = [_search(knots) for knots in table.knots], _fetch(table)
    searches, fetch = _FUNCTIONS[table]
    pieces = arguments[count:] or [
        ca.floor(search(x)) for search, x in zip(searches, arguments, strict=True)
    ]
    cell = 0
    for piece, knots in zip(pieces, table.knots, strict=True):
        cell = cell * (len(knots) + 1) + ca.fmin(ca.fmax(piece, 0), len(knots))
    row, shape = fetch(cell), table.coefficients.shape[count:]
    return ca.SX(
        lookup.polynomial(
            lambda powers: row[count + int(np.ravel_multi_index(powers, shape))],
            [arguments[k] - row[k] for k in range(count)],
        )
    )


def _interpolant(grid: Array, values: Array, mode: str) -> ca.Function:
    options = {"lookup_mode": [mode]}
    return ca.interpolant(CALL_NAME, "linear", [grid.tolist()], values.ravel().tolist(), options)


def _search(knots: Array) -> ca.Function:
    """Its floor is the piece, or lies beyond the first or the last one."""
    grid = np.append(knots, knots[-1] + abs(knots[-1]) + 1)
    return _interpolant(grid, np.arange(1, len(grid) + 1, dtype=float), "binary")


def _fetch(table: Table) -> ca.Function:
    """From the number of a cell to its origin on each axis, followed by its coefficients."""
    origins = [each.ravel() for each in np.meshgrid(*table.origins, indexing="ij")]
    rows = np.column_stack([*origins, table.coefficients.reshape(len(origins[0]), -1)])
    return _interpolant(np.arange(len(rows), dtype=float), rows, "exact")
