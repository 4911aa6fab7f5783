"""Works through the blocks of a model, and branches on the solutions of each."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from modelc.backends.roots.accuracy import ErrorTape
from modelc.backends.roots.collection import Collection
from modelc.backends.roots.linear import Indices, Mask
from modelc.backends.roots.linear_blocks import solve_linear
from modelc.backends.roots.regions import Bounds
from modelc.backends.roots.search import BlockSearch, Search
from modelc.backends.roots.systems import System
from modelc.ir.diagnostics import InputError, listing
from modelc.ir.evaluate import Array, Values
from modelc.ir.expr import Expr
from modelc.ir.model import Model
from modelc.passes.formulation.steady_state import steady_blocks
from modelc.passes.structure.blocks import Block

MOST_SOLUTIONS = 10_000
_MOST_ON_CONTINUA = 64


@dataclass
class Branches:
    """Partial solutions: each symbol solved so far has an array with a value for each."""

    values: Values = field(default_factory=dict)
    free: list[tuple[Expr, ...]] = field(default_factory=lambda: [()])
    """For each, the variables that move along the continuum that it is a sample of, if any."""
    saw_continuum: tuple[Expr, ...] = ()
    dead_end: Block | None = None
    unsettled: list[Block] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.free)

    def select(self, chosen: Indices) -> None:
        if not np.array_equal(chosen, np.arange(len(self))):
            self.values = {s: column[chosen] for s, column in self.values.items()}
            self.free = [self.free[k] for k in chosen]


_Extension = tuple[int, Array, tuple[Expr, ...]]
"""A branch, values for a block's variables on it, and those of them that are free to move."""


def solve_blocks(model: Model, search: Search) -> Branches:
    """All isolated solutions that the search finds, and samples of the others."""
    branches, bounds, blocks = Branches(), Bounds(model), steady_blocks(model)
    for number, block in enumerate(blocks, 1):
        label = f"block {number} of {len(blocks)}, size {len(block.variables)}"
        extensions, samples = [], 0
        for extension in _BlockSolver(block, bounds, search, branches, label).extensions():
            is_sample = bool(extension[2] or branches.free[extension[0]])
            samples += is_sample
            if not is_sample or samples <= _MOST_ON_CONTINUA:
                extensions.append(extension)
            if len(extensions) > MOST_SOLUTIONS:
                message = (
                    f"there are more than {MOST_SOLUTIONS} solutions by the time that "
                    f"{listing(s.name for s in block.variables)} is solved; narrow the bounds"
                )
                raise InputError.at(block.equations[0].span, "limit", message)
        branches.select(np.array([branch for branch, _, _ in extensions], np.intp))
        if not extensions:
            branches.dead_end = block
            break
        points = np.array([point for _, point, _ in extensions])
        branches.values.update(zip(block.variables, points.T, strict=True))
        for k, (_, _, free) in enumerate(extensions):
            branches.free[k] += free
            branches.saw_continuum = branches.saw_continuum or free
    return branches


@dataclass
class _BlockSolver:
    block: Block
    bounds: Bounds
    search: Search
    branches: Branches
    label: str

    def extensions(self) -> Iterator[_Extension]:
        block, branches = self.block, self.branches
        if not block.variables:
            if self._tape({}, 1).vanish.all():
                yield from ((k, np.empty(0), ()) for k in range(len(branches)))
            return
        open_branches = np.ones(len(branches), bool)
        centres = np.zeros((len(branches), len(block.variables)))
        if block.linear:
            centres, open_branches = solve_linear(block, branches.values, len(branches))
            unique = ~open_branches & self.bounds.contain(block.variables, centres)
            yield from ((k, centres[k], ()) for k in np.flatnonzero(unique).tolist())
        done: dict[bytes, list[tuple[Array, tuple[Expr, ...]]]] = {}
        for k in np.flatnonzero(open_branches).tolist():
            known = np.array([branches.values[s][k] for s in self._knowns])
            if known.tobytes() not in done:
                done[known.tobytes()] = self._search(known, centres[k])
            yield from ((k, point, free) for point, free in done[known.tobytes()])

    @cached_property
    def _knowns(self) -> list[Expr]:
        own = set(self.block.variables)
        return [s for s in self._tape.inputs if s not in own]

    @cached_property
    def _tape(self) -> ErrorTape:
        return ErrorTape(e.residual for e in self.block.equations)

    @cached_property
    def _system(self) -> System:
        residuals = [e.residual for e in self.block.equations]
        return System.of(residuals, self.block.variables, self._knowns)

    @cached_property
    def _block_search(self) -> BlockSearch:
        return BlockSearch(self._system, [s.name for s in self.block.variables], self.search)

    def _search(self, known: Array, centre: Array) -> list[tuple[Array, tuple[Expr, ...]]]:
        block = self.block
        given = dict(zip(self._knowns, known.tolist(), strict=True))
        derived = self.bounds.region(block, given, centre)
        if derived is None:
            return []
        region, unbounded = derived
        # A continuum within made-up bounds is a continuum; isolated roots there prove nothing.
        if unbounded and not block.linear and len(block.variables) <= len(block.equations):
            raise self.bounds.refusal(unbounded)

        def verify(points: Array, lenient: Mask) -> Mask:
            values = given | dict(zip(block.variables, points.T, strict=True))
            units = {s: self.bounds.units[s] * lenient for s in values}
            return np.asarray(self._tape(values, len(points), units).vanish.all(axis=0))

        found = Collection(self._system, region, known, verify)
        if block.linear:
            found.add(np.clip(centre, region.lower, region.upper)[None], np.zeros(1))
        if not self._block_search.run(region, found, self.label):
            self.branches.unsettled.append(block)
        if unbounded and not len(found.continuum):
            raise self.bounds.refusal(unbounded)
        free = tuple(s for s, moves in zip(block.variables, found.moving, strict=True) if moves)
        return [(x, ()) for x in found.roots] + [(x, free) for x in found.continuum]
