"""Puts the multipliers of an optimum under the names that the user knows."""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from modelc.backends.meshes.mesh import Mesh
from modelc.backends.numerics.recovery import representative
from modelc.ir.evaluate import Array
from modelc.ir.model import Constraint
from modelc.passes.formulation.roles import Relation
from modelc.passes.formulation.standalone import parameters_behind
from modelc.passes.formulation.timed import varies_along_path
from modelc.passes.intervals.bounds import limits
from modelc.solving.attempt import Attempt

_Value = TypeVar("_Value")


class OnDemand(Mapping[str, _Value]):
    """A dictionary that is made when it is first read."""

    def __init__(self, make: Callable[[], dict[str, _Value]]) -> None:
        self._make = make

    @cached_property
    def _items(self) -> dict[str, _Value]:
        return self._make()

    def __getitem__(self, name: str) -> _Value:
        return self._items[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __repr__(self) -> str:
        return repr(self._items)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (self._items,)


def sensitivity(attempt: Attempt) -> dict[str, float]:
    """NaN for a parameter whose value was written into the equations."""
    program = attempt.program
    slopes, structure = program.sensitivities.by_parameters(attempt.optimum), program.dae.structure
    written = parameters_behind(program.dae.model, structure.frozen)
    return {
        v.name: np.nan if v.symbol in written else slopes[v.symbol] + 0.0
        for v in structure.flat.of_kind("parameter")
        if v.type == "Real" and v.symbol in slopes and not v.internal
    }


def costates(attempt: Attempt) -> dict[str, Array]:
    """Under the name of each state and of its aliases."""
    dae, found = attempt.program.dae, {}
    column = {s: k for k, s in enumerate(attempt.program.functions.states)}
    for v in dae.structure.flat.of_kind("unknown"):
        if (stands := representative(v.symbol, dae.resolved)) and stands[0] in column:
            found[v.name] = stands[1] * attempt.costates[:, column[stands[0]]]
    return found


def multipliers(attempt: Attempt, mesh: Mesh) -> dict[str, Array | float]:
    """How much the cost falls for each unit by which a bound or a constraint is loosened."""
    return _of_bounds(attempt, mesh) | _of_constraints(attempt, mesh)


def _of_bounds(attempt: Attempt, mesh: Mesh) -> dict[str, Array | float]:
    functions, dae, duals = attempt.program.functions, attempt.program.dae, attempt.duals
    table = duals.bounds.copy()
    table[0, [functions.slot[s] for s in functions.pinned]] = 0
    table[:, [functions.slot[s] for s in functions.recorded]] = 0
    found: dict[str, Array | float] = {}
    for v in dae.structure.flat.variables.values():
        if not ((v.varies or v.solved_for) and (v.min or v.max)):
            continue
        signed, binding = np.zeros(mesh.size if v.varies else ()), [False, False]
        s, sign = representative(v.symbol, dae.resolved) or (v.symbol, 1.0)
        if (slot := functions.slot.get(s)) is not None:
            own = (
                _density(mesh, table[:, slot], s in functions.inputs)
                if v.varies
                else duals.free[slot - len(table.T)]
            )
            tightest = sorted(sign * b for b in limits(dae.model.variables[s.name], attempt.values))
            signed, binding = sign * own, np.isclose(limits(v, attempt.values), tightest).tolist()
        for side, bound, direction, binds in zip(
            ("min", "max"), (v.min, v.max), (-1, 1), binding, strict=True
        ):
            if bound:
                force = np.maximum(direction * signed, 0) * binds
                found[f"{v.name}.{side}"] = force if v.varies else float(force)
    return found


def _of_constraints(attempt: Attempt, mesh: Mesh) -> dict[str, Array | float]:
    functions, duals = attempt.program.functions, attempt.duals
    pairs: list[tuple[Relation, Array | float]]
    inputs, pairs = set(functions.controls), []
    for r, lumps in zip(functions.along, duals.along.T, strict=True):
        if isinstance(r, Constraint):
            force = _density(mesh, lumps, not inputs.isdisjoint(r.residual.symbols))
            pairs.append((r, force if r.relation == "=" else np.maximum(force, 0)))
    pairs += zip(functions.once, duals.once.tolist(), strict=True)
    for c in functions.roles.unmoved:
        pairs.append(
            (c, np.zeros(mesh.size) if varies_along_path(c.residual, functions.model) else 0.0)
        )
    found: dict[str, Array | float] = {}
    for relation, own in pairs:
        if isinstance(relation, Constraint):
            found[relation.text] = found.get(relation.text, 0.0) + own
    return found


def _density(mesh: Mesh, lumps: Array, on_inputs: bool) -> Array:
    """For each unit of time. An opening has no weight, so it hands its lump to the nodes.

    An input's value there is their extrapolation; otherwise the nearest node takes all.
    """
    if on_inputs:
        lumps = mesh.basis(mesh.places, False).T @ lumps
    nodes = np.flatnonzero(mesh.is_node)
    nearest = np.minimum(np.searchsorted(nodes, np.arange(mesh.size)), len(nodes) - 1)
    return np.asarray((np.bincount(nearest, lumps) / mesh.weights[nodes])[nearest])
