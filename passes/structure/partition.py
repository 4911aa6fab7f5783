"""Partitions a system that need not be square: what it determines, and what it has to spare."""

from collections.abc import Container, Sequence
from dataclasses import dataclass

from modelc.ir.build import symbol
from modelc.ir.diagnostics import InputError, listing
from modelc.ir.expr import Expr, postorder
from modelc.ir.model import Equation, Model
from modelc.passes.graph.conditional.guarded import has_perfect_matching
from modelc.passes.graph.matching.blt import block_triangular
from modelc.passes.graph.matching.dulmage_mendelsohn import decompose
from modelc.passes.graph.matching.maximum import UNMATCHED
from modelc.passes.graph.matching.ordered import cheapest_choice_of_rows, ordered_matching
from modelc.passes.structure.blocks import Block, incidence, sort_blocks

MATCHINGS = ("min-cost", "ordered", "plain")

_LINEAR, _PRODUCT, _POWER, _FUNCTION = range(4)


@dataclass(frozen=True)
class Partition:
    """Which variables are observable is unique; which equations are redundant is a choice."""

    observable: list[str]
    unobservable: list[str]
    redundant: list[Equation]
    blocks: list[Block]
    """They determine the observable variables, in this order."""


def partition(model: Model, matching: str = "min-cost") -> Partition:
    """The Dulmage-Mendelsohn parts. A variable and its derivatives count as one unknown."""
    if matching not in MATCHINGS:
        message = f"there is no matching {matching!r}; there are {listing(MATCHINGS)}"
        raise InputError.at(None, "usage", message)
    names = [v.name for v in model.of_kind("unknown")]
    column = {name: k for k, name in enumerate(names)}
    degrees: list[dict[int, int]] = []
    for equation in model.equations:
        unknowns = {s for s in equation.residual.symbols if s.name in column}
        row: dict[int, int] = {}
        for s, degree in nonlinearity(equation.residual, unknowns).items():
            row[column[s.name]] = max(degree, row.get(column[s.name], _LINEAR))
        degrees.append(row)
    rows = [list(row) for row in degrees]
    column_of = _match(degrees, len(names), matching)
    hidden = set(decompose(rows, len(names), column_of).underdetermined.columns)
    used = [row for row, k in enumerate(column_of) if k != UNMATCHED and k not in hidden]
    return Partition(
        observable=[name for k, name in enumerate(names) if k not in hidden],
        unobservable=[name for k, name in enumerate(names) if k in hidden],
        redundant=[model.equations[row] for row, k in enumerate(column_of) if k == UNMATCHED],
        blocks=_blocks([model.equations[r] for r in used], [names[column_of[r]] for r in used]),
    )


def nonlinearity(expression: Expr, unknowns: Container[Expr]) -> dict[Expr, int]:
    """The degree of nonlinearity of each unknown that occurs: that of its worst occurrence.

    0 is linear; 1 is a factor of other unknowns; 2 is in a power, a denominator or a product
    with itself; 3 is in any other function, an exponent or a condition.
    """
    nodes = postorder([expression])
    dependent: set[Expr] = set()
    for node in nodes:
        if node in unknowns or not dependent.isdisjoint(node.args):
            dependent.add(node)
    degree = dict.fromkeys(nodes, _LINEAR)
    for node in reversed(nodes):
        if node not in dependent or not node.args:
            continue
        added = _added_degrees(node.op, [arg in dependent for arg in node.args])
        for arg, own in zip(node.args, added, strict=True):
            degree[arg] = max(degree[arg], degree[node], own)
        if node.op == "mul" and added[0]:
            for shared in set(node.args[0].symbols).intersection(node.args[1].symbols):
                degree[shared] = max(degree[shared], _POWER)
    return {node: degree[node] for node in nodes if node in unknowns}


def _added_degrees(op: str, dependent: Sequence[bool]) -> list[int]:
    match op:
        case "add" | "sub" | "neg":
            return [_LINEAR] * len(dependent)
        case "mul":
            return [_PRODUCT if all(dependent) else _LINEAR] * 2
        case "div":
            return [_PRODUCT if dependent[1] else _LINEAR, _POWER]
        case "pow":
            return [_FUNCTION if dependent[1] else _POWER, _FUNCTION]
        case "sqrt":
            return [_POWER]
        case "if":
            return [_FUNCTION, *[_PRODUCT if dependent[0] else _LINEAR] * 2]
    return [_FUNCTION] * len(dependent)


def _match(degrees: list[dict[int, int]], columns: int, matching: str) -> list[int]:
    rows = [list(row) for row in degrees]
    if matching == "plain":
        return ordered_matching(rows, [0] * len(rows), [0] * columns)
    of_row = [sum(row.values()) for row in degrees]
    if matching == "ordered":
        of_column = [0] * columns
        for row in degrees:
            for column, degree in row.items():
                of_column[column] += degree
        return ordered_matching(rows, of_row, of_column)
    # An equation that is nonlinear in its own variable is sure to make a nonlinear block.
    sure = max(of_row, default=0) + 1
    costs = [
        {column: total + sure * (degree > _PRODUCT) for column, degree in row.items()}
        for row, total in zip(degrees, of_row, strict=True)
    ]
    return cheapest_choice_of_rows(costs, columns)


def _blocks(equations: list[Equation], names: list[str]) -> list[Block]:
    """Blocks for the highest derivatives or, if the index is too high, for whole variables."""
    orders = dict.fromkeys(names, 0)
    for equation in equations:
        for s in equation.residual.symbols:
            if s.name in orders:
                orders[s.name] = max(orders[s.name], s.order)
    highest = [symbol(name, order) for name, order in orders.items()]
    if has_perfect_matching(incidence(equations, highest), len(names)):
        return sort_blocks(equations, highest)
    column = {name: k for k, name in enumerate(names)}
    rows = [
        sorted({column[s.name] for s in e.residual.symbols if s.name in column}) for e in equations
    ]
    return [
        Block(tuple(equations[r] for r in block), tuple(symbol(names[r]) for r in block))
        for block in block_triangular(rows, len(names), range(len(names)))
    ]
