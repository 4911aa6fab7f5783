"""`--per-experiment`: puts the tables of several experiments on the common horizon of their fit."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from modelc.backends.numerics.trajectories import Trajectories
from modelc.backends.tables.clock import Clock
from modelc.backends.tables.sheets import Sheet
from modelc.data.columns import matched
from modelc.data.timing import on_one_clock
from modelc.ir.diagnostics import Diagnostic, InputError
from modelc.ir.frozen import frozen
from modelc.ir.model import FINAL_TIME, START_TIME, Model
from modelc.ir.parameters import parameter_values
from modelc.options import matching_names
from modelc.passes.control.experiments import copy_name, own_variables, with_experiments


@frozen
class Experiments:
    single: Model
    """The model of one."""
    names: Sequence[str]
    """The parameters that each has its own value of."""
    sheets: Sequence[Sheet]
    """Each on its own clock, and matched with that model."""
    start: float
    clock: Clock
    remarks: Sequence[Diagnostic]

    @classmethod
    def of(
        cls, flat: Model, patterns: Iterable[str], fit: Sequence[Sheet], clock: Clock
    ) -> "Experiments":
        if not fit:
            raise InputError.at(None, "usage", "--per-experiment needs a --fit file for each one")
        if any(flat.variables[s.name].free for s in (START_TIME, FINAL_TIME)):
            message = "each experiment ends with its last sample, so the horizon cannot be free"
            raise InputError.at(flat.variables[FINAL_TIME.name].span, "usage", message)
        free, start = [v.name for v in flat.free_parameters], parameter_values(flat)[START_TIME]
        names = [n for each in patterns for n in matching_names(each, free, "free parameter")]
        pairs = [_prepared(sheet, flat, start, clock, "fit") for sheet in fit]
        for sheet in (sheet for sheet, _ in pairs if not sheet.table.time[-1] > start):
            raise sheet.complaint(
                len(sheet.table.time) - 1, f"the experiment ends before the start, {start:g}"
            )
        remarks = [d for _, own in pairs for d in own]
        return cls(flat, [*dict.fromkeys(names)], [s for s, _ in pairs], start, clock, remarks)

    @property
    def _stops(self) -> list[float]:
        return [float(sheet.table.time[-1]) for sheet in self.sheets]

    def model(self) -> Model:
        flat = with_experiments(self.single, self.names, self.start, self._stops)
        return replace(flat, diagnostics=(*flat.diagnostics, *self.remarks))

    def measurements(self) -> tuple[Sheet, ...]:
        return tuple(self._renamed(sheet, k, "unknown") for k, sheet in enumerate(self.sheets))

    def inputs(self, given: Sequence[Sheet]) -> tuple[Sheet, ...]:
        """The inputs in each experiment's own file, and those of one table for each, or for all."""
        count = len(self.sheets)
        if len(given) not in (0, 1, count):
            message = f"for {count} experiments, give one --input for each, or one for all"
            raise InputError.at(None, "usage", message)
        own = [_prepared(sheet, self.single, self.start, self.clock, "input")[0] for sheet in given]
        found = []
        for k, sheet in enumerate(self.sheets):
            other = [self._renamed(own[k % len(own)], k, "input")] if own else []
            taken = {name for each in other for name in each.table.signals}
            first = self._renamed(sheet, k, "input", taken)
            found += [*other, *([first] if first.table.signals else [])]
        return tuple(found)

    def _renamed(self, sheet: Sheet, k: int, kind: str, taken: Iterable[str] = ()) -> Sheet:
        variables, table, stops = self.single.variables, sheet.table, self._stops
        signals = {
            copy_name(name, k + 1): values
            for name, values in table.signals.items()
            if name in variables and variables[name].kind == kind
            if copy_name(name, k + 1) not in taken
        }
        stretch = (max(stops) - self.start) / (stops[k] - self.start)
        time = self.start + (table.time - self.start) * stretch
        return replace(sheet, table=Trajectories(time, signals), exact=True)

    def described(self, parameters: Mapping[str, float]) -> list[dict[str, Any]]:
        variables = self.single.variables
        own = [n for n in own_variables(self.single, self.names) if not variables[n].varies]
        return [
            {
                "file": sheet.source,
                "parameters": {
                    n: parameters[c] for n in own if (c := copy_name(n, k)) in parameters
                },
                "final_time": stop,
            }
            for k, (sheet, stop) in enumerate(zip(self.sheets, self._stops, strict=True), 1)
        ]


def _prepared(
    sheet: Sheet, flat: Model, start: float, clock: Clock, code: str
) -> tuple[Sheet, list[Diagnostic]]:
    ((own,),), _, said = on_one_clock([[sheet]], start, clock._replace(origin=None))
    own, remarks = matched(own, flat, code)
    return own, [*said, *remarks]
