"""The order of the passes, from the flat model to a sorted DAE of index at most one."""

from collections.abc import Callable
from dataclasses import field, replace
from functools import cached_property
from typing import TypeVar

from modelc.backends.algebraic.block_solver import BlockSolver
from modelc.backends.numerics.bytecode.tapes import FastTape
from modelc.backends.numerics.recovery import resolve
from modelc.ir.diagnostics import Diagnostic, InputError, ModelcError, SingularError
from modelc.ir.evaluate import Values
from modelc.ir.expr import Expr
from modelc.ir.frozen import frozen
from modelc.ir.model import Equation, Model
from modelc.ir.parameters import parameter_values
from modelc.passes.elimination.logarithms import join_logarithms
from modelc.passes.elimination.rotations import orient_rotations
from modelc.passes.events.splitting import (
    Events,
    has_events,
    known_choices,
    known_values,
    split_events,
)
from modelc.passes.formulation.peaks import with_peaks_bounded
from modelc.passes.formulation.ranges import with_asserted_ranges
from modelc.passes.formulation.rates import InputForms, with_rates
from modelc.passes.formulation.timed import split_timed_values
from modelc.passes.graph.matching.maximum import UNMATCHED, maximum_matching
from modelc.passes.index_reduction.branches import vet_branches
from modelc.passes.index_reduction.differentiation import (
    Differentiated,
    MissingRates,
    differentiate,
    require_nonsingular,
)
from modelc.passes.index_reduction.dummy_derivatives import Selection, StateChooser
from modelc.passes.index_reduction.projection import projected
from modelc.passes.simplification.discrete import inline_discrete
from modelc.passes.simplification.parameters import (
    DecidingParameters,
    fold_parameters,
    known_parameters,
    mark_dependent_parameters,
    parameters_out_of_bounds,
)
from modelc.passes.simplification.simplify import simplify
from modelc.passes.simplification.solvable import (
    refuse_valueless,
    require_computable,
    require_finite_parameters,
)
from modelc.passes.structure.blocks import Block, incidence, sort_blocks

_Built = TypeVar("_Built")
_FREE_INPUTS = InputForms()


@frozen
class Structure:
    """What holds for any guess: the simplified model with its differentiated equations."""

    flat: Model
    system: Differentiated
    frozen: Values
    """The parameters whose values were written into the equations."""
    with_events: Model | None = None
    """The model as it was written, if `flat` restates its events."""
    refusal: InputError | None = None
    """Why it is no single smooth problem, if it only serves to name things."""
    _regular_cases: list[tuple[tuple[Expr, float], ...]] = field(default_factory=lambda: [()])

    @cached_property
    def chooser(self) -> StateChooser:
        return StateChooser(self.system, FastTape)

    @cached_property
    def _deciding(self) -> DecidingParameters:
        return DecidingParameters(self._leading)

    @cached_property
    def _leading(self) -> Model:
        return replace(self.system.model, equations=tuple(c[-1] for c in self.system.chains))

    @property
    def written(self) -> Model:
        return self.with_events or self.flat

    def projected(self) -> "Structure":
        """With no choice of states to make, and so none that could become singular."""
        return replace(self, system=differentiate(projected(self.system)), _regular_cases=[()])

    def rebuilt(self, values: Values) -> "Structure":
        """For parameter values that this one does not hold for."""
        structure = structure_of(self.written, values)
        if structure.flat.variables.keys() != self.flat.variables.keys():
            message = (
                "these parameter values change the number of jumps: compile the problem with them"
            )
            raise InputError.at(self.flat.span, "usage", message)
        return structure

    def holds_for(self, values: Values) -> bool:
        """Whether, for these parameter values, the equations still determine the same unknowns."""
        if any(values[s] != value for s, value in self.frozen.items()):
            return False
        deciding = self._deciding(values)
        case = tuple((s, values[s]) for s in deciding)
        if case not in self._regular_cases:
            unknowns = self._leading.unknowns
            rows = incidence(fold_parameters(self._leading, values, deciding).equations, unknowns)
            if UNMATCHED in maximum_matching(rows, len(unknowns)):
                return False
            self._regular_cases[1:] = [case]
        return True


@frozen
class Dae:
    """One choice of states, sorted into blocks."""

    structure: Structure
    selection: Selection
    model: Model

    @classmethod
    def of(cls, structure: Structure, selection: Selection) -> "Dae":
        return cls(structure, selection, split_timed_values(structure.chooser.reduce(selection)))

    @cached_property
    def blocks(self) -> list[Block]:
        blocks = sort_blocks(self.model.equations, self.model.unknowns, self.model)
        return join_logarithms(orient_rotations(blocks), self.model)

    @cached_property
    def solver(self) -> BlockSolver:
        return BlockSolver(self.model, self.blocks)

    @cached_property
    def resolved(self) -> dict[Expr, Expr]:
        return resolve(self.model)

    def with_problem(self, model: Model) -> "Dae":
        """With another cost and other constraints. Equations that are the same stay sorted."""
        twin = replace(self, model=model)
        if model.equations == self.model.equations:
            vars(twin).update(blocks=self.blocks, resolved=self.resolved)
        return twin

    def vet(self, values: Values) -> list[Diagnostic]:
        deciding = DecidingParameters(self.model)(values)
        return vet_branches(fold_parameters(self.model, values, deciding))


def structure_of(
    flat: Model, values: Values, computable: bool = True, forms: InputForms = _FREE_INPUTS
) -> Structure:
    """Parameters stay symbolic, unless their values take variables out of the equations."""

    def build(model: Model) -> Structure:
        known = values if model is flat else parameter_values(model) | values
        return _eventless_structure(model, known, computable)

    return _with_needed_rates(with_peaks_bounded(with_asserted_ranges(flat)), forms, build)


def _with_needed_rates(flat: Model, forms: InputForms, build: Callable[[Model], _Built]) -> _Built:
    """Only index reduction can tell which inputs need a derivative."""
    while True:
        try:
            return build(flat)
        except MissingRates as missing:
            found = [flat.variables.get(name) for name in missing.inputs]
            if not all(v and not (v.rate_of and not v.internal) for v in found):
                raise
            if any(v.rate_of in missing.inputs for v in flat.of_kind("input")):
                raise
            flat = with_rates(flat, missing.inputs, forms)


def _eventless_structure(flat: Model, values: Values, computable: bool) -> Structure:
    if not (flat.optimization and has_events(flat)):
        return _continuous_structure(flat, values, computable)
    from modelc.known_events import without_events  # late: most problems have no events

    try:
        restated, used = without_events(flat, values)
        values = parameter_values(restated) | values
        structure = _continuous_structure(restated, values, computable)
    except InputError as failure:
        if computable or isinstance(failure, MissingRates):
            raise
        return _continuous_structure(flat, values, computable)
    return replace(
        structure, frozen=structure.frozen | {s: values[s] for s in used}, with_events=flat
    )


def _continuous_structure(flat: Model, values: Values, computable: bool) -> Structure:
    deciding = DecidingParameters(flat)(values)
    try:
        structure = _structure(flat, values, [], computable)
        if structure.holds_for(values):
            return structure
    except ModelcError:
        if not deciding:
            raise
    return _structure(flat, values, deciding, computable)


def structure_for_one_run(flat: Model, values: Values) -> tuple[Structure, Events]:
    """That of the continuous equations, with all known parameters written in, and the events."""
    forms = InputForms(recorded={v.name for v in flat.of_kind("input")})
    return _with_needed_rates(flat, forms, lambda model: _one_run(model, values))


def structure_for_many_runs(flat: Model, values: Values) -> tuple[Structure, Events]:
    """The same, but the Real parameters can still change, as far as the structure lets them."""
    forms = InputForms(recorded={v.name for v in flat.of_kind("input")})

    def build(model: Model) -> tuple[Structure, Events]:
        choices = known_choices(model, values)
        continuous, events = split_events(model, choices, model.event_sources)
        structure = _continuous_structure(continuous, values, computable=True)
        return replace(structure, frozen=structure.frozen | {s: values[s] for s in choices}), events

    try:
        return _with_needed_rates(flat, forms, build)
    except ModelcError:
        structure, events = structure_for_one_run(flat, values)
        known = known_parameters(mark_dependent_parameters(flat), values)
        return replace(structure, frozen={s: values[s] for s in known}), events


def _one_run(flat: Model, values: Values) -> tuple[Structure, Events]:
    known = known_parameters(mark_dependent_parameters(flat), values)
    continuous, events = split_events(flat, known_values(flat, values, known), flat.event_sources)
    require_finite_parameters(continuous, values, [e for e, _ in events.expressions()])
    return _structure(continuous, values, [], computable=True), events


def _structure(flat: Model, values: Values, folded: list[Expr], computable: bool) -> Structure:
    model = mark_dependent_parameters(flat)
    model = replace(
        model, diagnostics=(*model.diagnostics, *parameters_out_of_bounds(model, values))
    )
    known = set(known_parameters(model, values))
    folded = [s for s in folded if s in known]
    model = simplify(fold_parameters(model, values, folded) if folded else model)
    if computable:
        require_computable(model)
        require_finite_parameters(model, values)
    try:
        if (continuous := inline_discrete(model)) is not model:
            model = simplify(continuous)
    except InputError:
        if computable:
            _require_nonsingular_source(flat, model)
            raise
    try:
        system = differentiate(model)
    except SingularError:
        _require_nonsingular_source(flat, model)
        raise
    if computable:
        refuse_valueless((e.residual, e.span) for chain in system.chains for e in chain[1:])
    return Structure(flat, system, {s: values[s] for s in folded})


def _require_nonsingular_source(flat: Model, simplified: Model) -> None:
    """A fault is best explained with the user's own variables, if it shows in them."""
    used: list[Equation | None] = [
        *simplified.equations,
        *(d.equation for d in simplified.definitions),
    ]
    sources = {e.source or e for e in used if e}
    try:
        require_nonsingular(
            replace(flat, equations=tuple(e for e in flat.equations if (e.source or e) in sources))
        )
    except SingularError as failure:
        absorbed = [d for d in simplified.diagnostics if d.code == "repeated-alias"]
        raise SingularError(*failure.diagnostics, *absorbed) from None
