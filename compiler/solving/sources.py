"""Turns the tables and parameter values of one solve into its request."""

from collections.abc import Iterable, Mapping
from dataclasses import field, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from modelc.backends.numerics.measurements import Data, Measured
from modelc.backends.numerics.trajectories import Recording, Trajectories
from modelc.backends.tables.clock import Clock
from modelc.backends.tables.sheets import Sheet
from modelc.data.columns import guess_table, matched
from modelc.data.fitting import measurements, within_horizon
from modelc.data.forms import Table, as_sheets
from modelc.data.gaps import Gaps
from modelc.data.input_forms import input_forms
from modelc.data.recordings import recorded_inputs
from modelc.data.timing import on_one_clock, unit_remarks
from modelc.ir.build import ONE
from modelc.ir.diagnostics import Diagnostic, InputError, listing
from modelc.ir.expr import Expr
from modelc.ir.frozen import frozen
from modelc.ir.model import FINAL_TIME, START_TIME, Model
from modelc.passes.formulation.rates import InputForms
from modelc.passes.index_reduction.open_starts import with_open_starts_fixed
from modelc.pipeline import Structure, structure_of
from modelc.solving.guessing import Request, guessed_parameters

if TYPE_CHECKING:
    from modelc.data.experiments import Experiments

_FREE_INPUTS = InputForms()
_DISCRETE = ("decided-event", "whole-numbers")


class _Bound(NamedTuple):
    recorded: Mapping[Expr, Recording]
    measured: tuple[Measured, ...]
    remarks: list[Diagnostic]
    clock: Clock


@frozen
class Sources:
    structure: Structure
    fit: tuple[Sheet, ...]
    noise: Mapping[str, float]
    guess: tuple[Sheet, ...] = ()
    inputs: tuple[Sheet, ...] = ()
    stepwise: Iterable[str] = ()
    clock: Clock = field(default_factory=Clock)
    gaps: Gaps = field(default_factory=Gaps)
    experiments: "Experiments | None" = None

    def replaced(self, guess: Table | None, inputs: Table | None, fit: Table | None) -> "Sources":
        given = {"guess": guess, "inputs": inputs, "fit": fit}
        if not (changes := {name: as_sheets(t) for name, t in given.items() if t is not None}):
            return self
        if self.experiments and changes.keys() != {"guess"}:
            message = "the data of experiments decide their horizons, so give them to `compile`"
            raise InputError.at(None, "usage", message)
        twin = replace(self, **changes)  # type: ignore[arg-type]
        if changes.keys() == {"guess"} and not any(s.epoch for s in (*self.guess, *twin.guess)):
            vars(twin)["_bindings"] = self._bindings
        return twin

    def with_input_forms(self, written: Model, hold: Mapping[str, int], elements: int) -> "Sources":
        """An input whose derivative is needed gets another one once it is held or recorded."""
        if not any(v.steered for v in self.structure.flat.variables.values()):
            return self
        forms = input_forms(written, self.structure, self.inputs, hold, elements)
        return replace(self, structure=structure_for(written, forms)) if any(forms) else self

    @cached_property
    def default(self) -> tuple[Request, list[Diagnostic]]:
        return self.request({})

    @cached_property
    def _bindings(self) -> dict[float, _Bound]:
        """By the start time, where timestamps make that matter."""
        return {}

    @cached_property
    def _guesses(self) -> dict[float, tuple[Trajectories | None, list[Diagnostic]]]:
        return {}

    @cached_property
    def _moves_from_a_parameter(self) -> bool:
        """Whether the first move of a stepwise input depends on the parameters of each solve."""
        flat, recorded = self.structure.flat, next(iter(self._bindings.values())).recorded
        rated = (flat.variables[v.rate_of] for v in flat.of_kind("input") if v.rate_of)
        return any(v.fixed and v.start and v.start.symbols for v in rated if v.symbol in recorded)

    def request(
        self, overrides: Mapping[str, float], before: Request | None = None
    ) -> tuple[Request, list[Diagnostic]]:
        """It shares the data of the request `before` where they are the same."""
        model, flat = self.structure.system.model, self.structure.flat
        stamped = not self.clock.origin and any(
            s.epoch for s in (*self.guess, *self.inputs, *self.fit)
        )
        start = guessed_parameters(model, overrides, None)[START_TIME] if stamped else 0.0
        if self._bindings and self._moves_from_a_parameter:
            self._bindings.clear()
        if start not in self._bindings or start not in self._guesses:
            self._bind(start, overrides)
        (recorded, measured, remarks, clock), (table, notes) = (
            self._bindings[start],
            self._guesses[start],
        )
        values = guessed_parameters(model, overrides, table)
        horizon = values[FINAL_TIME] - values[START_TIME]
        remarks = [*unit_remarks((*self.inputs, *self.fit), self.clock, horizon), *remarks]
        measured, left_out = within_horizon(measured, values, flat)
        data = Data(recorded, measured)
        if before:
            _require_same_columns(before.data, data)
            data = before.data if _is_same(before.data, data) else data
        end = model.variables.get(FINAL_TIME.name)
        unguessed = bool(end and end.free and end.binding is ONE and not end.initial_guess)
        unguessed &= FINAL_TIME.name not in overrides and not table
        return Request(values, table, data, unguessed, clock), [*remarks, *notes, *left_out]

    def _bind(self, start: float, overrides: Mapping[str, float]) -> None:
        flat = self.structure.flat
        tables = self.guess, self.inputs, self.fit
        (guess, inputs, fit), clock, remarks = on_one_clock(tables, start, self.clock)

        def prepared(sheets: Iterable[Sheet], code: str, into: list[Diagnostic]) -> list[Sheet]:
            pairs = [matched(sheet, flat, code) for sheet in sheets]
            said = {d.message for d in into}
            into += (d for _, own in pairs for d in own if d.message not in said)
            return [sheet for sheet, _ in pairs]

        notes: list[Diagnostic] = []
        self._guesses.clear()
        self._guesses[start] = guess_table(prepared(guess, "guess", notes)), notes
        if start not in self._bindings:
            measured = measurements(flat, prepared(fit, "fit", remarks), self.noise)
            values = guessed_parameters(self.structure.system.model, overrides, None)
            sheets = prepared(inputs, "input", remarks)
            recorded, filled = recorded_inputs(
                sheets, self.structure, values, self.stepwise, self.gaps
            )
            self._bindings.clear()
            self._bindings[start] = _Bound(recorded, measured, remarks + filled, clock)


def structure_for(flat: Model, forms: InputForms = _FREE_INPUTS) -> Structure:
    """Of a problem. If that is no single smooth one, the structure keeps the refusal."""
    values = guessed_parameters(flat, {}, None)
    try:
        structure = structure_of(flat, values, forms=forms)
    except InputError as refusal:
        if refusal.diagnostics[0].code not in _DISCRETE:
            raise
        return replace(structure_of(flat, values, False, forms), refusal=refusal)
    fixed = with_open_starts_fixed(structure.written, structure.system)
    if fixed is structure.written:
        return structure
    return structure_of(fixed, guessed_parameters(fixed, {}, None))


def _require_same_columns(old: Data, new: Data) -> None:
    if old.recorded.keys() != new.recorded.keys():
        message = "new input data must have the same columns as that given to `transcribe`"
        raise InputError.at(None, "usage", message)
    if (names := [m.name for m in old.measured]) != [m.name for m in new.measured]:
        columns = listing(names) or "none"
        message = f"new measurements must have the columns that `compile` was given: {columns}"
        raise InputError.at(None, "usage", message)


def _is_same(old: Data, new: Data) -> bool:
    pairs = zip(old.measured, new.measured, strict=True)
    return old.recorded is new.recorded and all(
        np.array_equal(a.times, b.times) and np.array_equal(a.values, b.values, equal_nan=True)
        for a, b in pairs
    )
