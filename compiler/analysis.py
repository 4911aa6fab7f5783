"""`analyze`: a model's structure, and what each pass did to it and why."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from modelc.grammar.load import load_model
from modelc.grammar.reading import trusted
from modelc.ir.collector import paused_collector
from modelc.ir.diagnostics import Diagnostic, InputError, SingularError
from modelc.ir.model import Model
from modelc.passes.elimination.schemes import Reduction
from modelc.passes.elimination.tearing import TornBlock
from modelc.passes.structure.initial import with_start_values
from modelc.passes.structure.partition import Partition, partition
from modelc.pipeline import Dae, structure_of
from modelc.problem import Paths
from modelc.solving.choices import Choices
from modelc.solving.guessing import Guesser, Request, guessed_parameters


@dataclass(frozen=True, eq=False, repr=False)
class Analysis:
    """A square model has a `reduction`; any other has a `partition` instead."""

    flat: Model
    diagnostics: list[Diagnostic]
    seconds: dict[str, float]
    sorted_dae: Dae | None = None
    reduction: Reduction | None = None
    partition: Partition | None = None

    @property
    def index(self) -> int | None:
        return self.sorted_dae.structure.system.index if self.sorted_dae else None

    @property
    def states(self) -> list[str]:
        return [s.name for s in (self.reduction.model if self.reduction else self.flat).states]

    @property
    def dae(self) -> dict[str, int]:
        if self.reduction:
            return self.reduction.counts()
        states, inputs = len(self.states), len(self.flat.of_kind("input"))
        algebraic = len(self.flat.orders) - states
        return {"states": states, "inputs": inputs, "algebraic": algebraic, "eliminated": 0}

    @property
    def kept(self) -> dict[str, str]:
        """Why each algebraic variable stays."""
        reasons = self.reduction.kept if self.reduction else {}
        return {s.label: reason for s, reason in reasons.items() if not s.order}

    @cached_property
    def eliminated(self) -> list[str]:
        """By the scheme: aliases and static variables are in `removed`."""
        unknowns = self.reduction.model.unknowns if self.reduction else []
        kept = self.kept
        return [s.label for s in unknowns if not s.order and s.label not in kept]

    @property
    def removed(self) -> dict[str, str]:
        """The variables that went before the scheme, each with the pass that removed it."""
        definitions = self.reduction.model.definitions if self.reduction else ()
        return {d.symbol.name: d.removed_by for d in definitions if not d.symbol.order}

    @property
    def torn_blocks(self) -> list[TornBlock]:
        if self.reduction:
            return self.reduction.blocks
        return [TornBlock(block, []) for block in self.partition.blocks] if self.partition else []

    @property
    def blocks(self) -> list[dict[str, Any]]:
        """In BLT order."""
        return [
            {
                "size": len(torn.block.variables),
                "linear": torn.block.linear,
                "variables": [s.label for s in torn.block.variables],
                "equations": [e.to_json() for e in torn.block.equations],
                "tearing_variables": [
                    s.label for s in torn.tearing_variables if len(torn.block.variables) > 1
                ],
            }
            for torn in self.torn_blocks
        ]

    def to_json(self) -> dict[str, Any]:
        names = ("dae", "index", "states", "eliminated", "kept", "removed", "seconds", "blocks")
        parts = self.partition
        return {name: getattr(self, name) for name in names} | {
            "observable": parts.observable if parts else list(self.flat.orders),
            "unobservable": parts.unobservable if parts else [],
            "redundant": [e.to_json() for e in parts.redundant] if parts else [],
        }


def analyze(
    paths: Paths,
    model: str | None = None,
    *,
    parameters: Mapping[str, Any] | None = None,
    matching: str = "min-cost",
    start: Mapping[str, float] | None = None,
    allow_external: bool = False,
    **options: Any,
) -> Analysis:
    """Succeeds on every model that can be read. `options` are those of `compile` that eliminate.

    Pivots are tested at the initial point only, so a solve may keep a few variables more.
    """
    began, paths = time.perf_counter(), trusted(paths, allow_external)
    with paused_collector():
        flat = with_start_values(load_model(paths, model, parameters), start or {})
        choices = Choices.of(flat, **options)
        seconds = {"read": time.perf_counter() - began}
        try:
            dae, reduction = reduce_at_start(flat, choices)
        except (SingularError, InputError) as failure:
            parts = partition(flat, matching)
            seconds["compile"] = time.perf_counter() - began
            diagnostics = [*flat.diagnostics, *as_warnings(failure.diagnostics)]
            return Analysis(flat, diagnostics, seconds, partition=parts)
    seconds["compile"] = time.perf_counter() - began
    return Analysis(flat, list(dae.model.diagnostics), seconds, dae, reduction)


def reduce_at_start(flat: Model, choices: Choices) -> tuple[Dae, Reduction]:
    """All passes, with the initial point for a guess."""
    values = guessed_parameters(flat, {}, None)
    structure = structure_of(flat, values, computable=False)
    guesser = Guesser(structure, Request(values))
    dae = guesser.first_dae()
    return dae, choices.reduce(dae, guesser.at_start(dae))


def as_warnings(diagnostics: list[Diagnostic]) -> list[Diagnostic]:
    return [replace(d, severity="warning") if d.severity == "error" else d for d in diagnostics]
