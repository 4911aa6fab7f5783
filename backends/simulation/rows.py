"""The output of a simulation: every equation solved again at the recorded points."""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from modelc.backends.algebraic.initialization import explain_singular_block, explain_unsolved
from modelc.backends.simulation.machine import ABSOLUTE_SHARE, Machine
from modelc.backends.verification.residuals import TOLERANCE, Residuals
from modelc.ir.build import TIME
from modelc.ir.calculus import NONSMOOTH
from modelc.ir.diagnostics import Diagnostic, SingularError, SolveError, listing, warning
from modelc.ir.evaluate import Array, Values, evaluate
from modelc.ir.expr import Expr, postorder
from modelc.passes.structure.blocks import Block

_MOST_CORRECTIONS = 4
_LARGEST_CORRECTION, _CLEARANCE = 10, 1e-6
"""In tolerances."""


class Kind(Enum):
    OUTPUT = auto()
    WATCH = auto()
    """Only for judging the choice of states."""
    BEFORE = auto()
    AFTER = auto()
    """The two sides of an event."""


class Row(NamedTuple):
    machine: Machine
    state: Array
    kind: Kind


class Output(NamedTuple):
    values: Values
    regular: NDArray[np.bool_]
    """False for a side of an event, where a relation may already differ from its held value."""
    warnings: list[Diagnostic]


def assemble(
    rows: list[Row], symbols: list[Expr], tolerance: float, inspect: bool, suspicious: bool
) -> Output:
    """With `inspect` it looks for singular points, and if `suspicious` for singular blocks too."""
    groups: dict[tuple[Machine, Kind], list[int]] = {}
    rows = [row for row in rows if row.kind is not Kind.WATCH]
    for k, row in enumerate(rows):
        groups.setdefault((row.machine, row.kind), []).append(k)
    result: Values = {s: np.full(len(rows), np.nan) for s in (TIME, *symbols)}
    warnings = []
    for (machine, kind), places in groups.items():
        form, points = machine.form, len(places)
        values = machine.named([rows[k].state for k in places], after=kind is not Kind.BEFORE)
        for _ in range(_MOST_CORRECTIONS):
            failed = form.settle(values, points, by_flags=kind is not Kind.OUTPUT)
            if not (failed and _move_into_domain(machine, failed, values, tolerance)):
                break
        if failed:
            broken = (
                Residuals(failed[0].equations, form.model)(values, points).max(axis=0) > TOLERANCE
            )
            when = f"at time {np.ravel(values[TIME])[np.argmax(broken)]:.6g}"
            raise SolveError(*explain_unsolved(failed[0], values, when))
        if inspect and kind is Kind.OUTPUT:
            warnings += _singularities(machine, values, np.array(places), suspicious)
        for s, signal in result.items():
            signal[places] = values[s]
    return Output(result, np.array([row.kind is Kind.OUTPUT for row in rows]), warnings)


def _move_into_domain(
    machine: Machine, blocks: list[Block], values: Values, tolerance: float
) -> bool:
    """Corrects the states where only the integrator's error makes the base of a power negative."""
    form, moved = machine.form, False
    nodes = postorder(e.residual for block in blocks for e in block.equations)
    for node in (each for each in nodes if each.op in ("pow", "sqrt") and form.states):
        base = evaluate(node.args[0], values)
        if not (wrong := (base < 0) & np.isnan(evaluate(node, values))).any():
            continue
        errors, slopes = {}, {}
        for s, scale in zip(form.states, machine.scales, strict=False):
            errors[s] = tolerance * (np.abs(values[s]) + ABSOLUTE_SHARE * scale)
            shifted = values | {s: values[s] + errors[s]}
            form.estimate(shifted)
            slopes[s] = np.nan_to_num(evaluate(node.args[0], shifted) - base)
        length = np.sqrt(sum(slope**2 for slope in slopes.values()))
        distance = _CLEARANCE - base / length
        if (near := wrong & (distance < _LARGEST_CORRECTION)).any():
            for s, slope in slopes.items():
                values[s] = values[s] + np.where(near, distance * slope / length, 0) * errors[s]
            form.estimate(values)
            moved = True
    return moved


def _singularities(
    machine: Machine, values: Values, places: NDArray[np.int64], suspicious: bool
) -> list[Diagnostic]:
    form, points, times = machine.form, len(places), np.ravel(values[TIME])
    singular = form.solver.singular(values, points) if suspicious else []
    singular += form.solver.unmatched(values, points) if suspicious and not singular else []
    for block, where in singular[:1]:
        if block.linear and where.all():
            raise SingularError(*explain_singular_block(block))
        message = (
            f"the equations leave {listing(s.label for s in block.variables)} undetermined "
            f"at {where.sum()} output times, first at {times[where][0]:.6g}"
        )
        return [warning("singular-block", message, block.equations[0].span)]
    held = set(form.held)
    for block in form.blocks:
        if (len(block.variables) > 1 or not block.linear) and _is_smooth(block, held):
            signs = form.solver.signs(block, values, points)
            for k in np.flatnonzero((signs[1:] * signs[:-1] < 0) & (np.diff(places) == 1))[:1]:
                message = (
                    f"the equations for {listing(s.label for s in block.variables)} pass a "
                    f"singular point between the times {times[k]:.6g} and {times[k + 1]:.6g}, "
                    "beyond which they may have another solution than the one that is reported"
                )
                return [warning("singular-point", message, block.equations[0].span)]
    return []


def _is_smooth(block: Block, held: set[Expr]) -> bool:
    """A switch may change the determinant's sign without harm."""
    nodes = postorder(e.residual for e in block.equations)
    return not any(node.op in NONSMOOTH or node in held for node in nodes)
