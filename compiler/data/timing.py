"""Puts the times of tables on the model's clock, and says where they miss its horizon."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import timedelta

import numpy as np

from modelc.backends.numerics.measurements import Data
from modelc.backends.tables.clock import Clock
from modelc.backends.tables.sheets import Sheet
from modelc.backends.tables.timestamps import kind_of, seconds_in
from modelc.ir.build import ONE
from modelc.ir.diagnostics import Diagnostic, note, warning
from modelc.ir.model import FINAL_TIME, Model


def on_one_clock(
    groups: Sequence[Sequence[Sheet]], start: float, clock: Clock
) -> tuple[list[Sequence[Sheet]], Clock, list[Diagnostic]]:
    """Without an origin, the earliest timestamp in all the tables becomes the start time."""
    stamped = [(sheet.epoch, sheet) for group in groups for sheet in group if sheet.epoch]
    for epoch, sheet in stamped:
        other, name = (
            (clock.origin, "--origin has")
            if clock.origin
            else (stamped[0][0], f"those of {stamped[0][1].source} have")
        )
        if kind_of(epoch) != kind_of(other):
            message = (
                f"the times have {kind_of(epoch)}, but {name} {kind_of(other)}, "
                "so they cannot be compared"
            )
            raise sheet.complaint(0, message)
    remarks, offset, counting = [], 0.0, clock
    if stamped and not clock.origin:
        earliest, first = min(stamped, key=lambda pair: pair[0])
        moment = earliest.time() if kind_of(earliest) == "no date" else earliest
        message = (
            f"{moment.isoformat()}, the earliest time in {first.source}, "
            f"is the start time {start:g}"
        )
        if start:
            message += ", wherever that is moved; --origin pins time 0 to a timestamp instead"
        remarks.append(warning("timestamps", message) if start else note("timestamps", message))
        offset, counting = start, clock._replace(origin=earliest)
        with suppress(OverflowError):  # no calendar may reach back to time zero
            clock = clock._replace(origin=earliest - timedelta(seconds=start * clock.seconds))

    def shifted(sheet: Sheet) -> Sheet:
        if not (sheet.epoch or sheet.time_unit):
            return sheet
        time = sheet.table.time / clock.seconds
        time += offset + counting.time_of(sheet.epoch) if sheet.epoch else 0.0
        return replace(sheet, table=replace(sheet.table, time=time), epoch=None, time_unit="")

    return [[*map(shifted, group)] for group in groups], clock, remarks


def unit_remarks(sheets: Iterable[Sheet], clock: Clock, horizon: float) -> list[Diagnostic]:
    """About times that became seconds, though nobody has said that the model counts in them."""
    found = []
    for sheet in () if clock.unit else sheets:
        if not (sheet.epoch or sheet.time_unit):
            continue
        steps = np.diff(np.unique(sheet.table.time))
        advice = "if the model's time is in another unit, give it as --time-unit"
        if len(steps) and horizon < np.median(steps):
            message = (
                f"the model's time is taken as seconds, so the horizon of {horizon:g} is shorter "
                f"than one row of {sheet.source}; {advice}"
            )
            found.append(warning("time-unit", message))
        elif sheet.time_unit and seconds_in(sheet.time_unit) != 1:
            message = (
                f"the time of {sheet.source} is converted from {sheet.time_unit} to seconds; "
                + advice
            )
            found.append(warning("time-unit", message))
    return list(dict.fromkeys(found))


def default_horizon(
    flat: Model, stop: float, data: Data, failed: bool, rows_left_out: bool
) -> list[Diagnostic]:
    """Where a final time that nobody gave may be the cause of a failure, or leaves data unused."""
    end, problem = flat.variables[FINAL_TIME.name], flat.optimization
    if not (problem and end.span == problem.span and end.binding is ONE and stop == 1) or end.free:
        return []
    ends = [each.table.time[-1] for each in data.recorded.values()]
    if not (failed or max(ends, default=stop) > stop or rows_left_out):
        return []
    message = f"{flat.name} gives no finalTime, so the horizon ends at the default of 1"
    return [warning("default-horizon", message, problem.span)]
