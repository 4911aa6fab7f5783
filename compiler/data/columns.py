"""Matches a table's columns with a model's variables, by name and by unit."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from modelc.backends.numerics.recovery import representative
from modelc.backends.numerics.trajectories import Recording, Trajectories
from modelc.backends.tables.csv_tables import split_unit
from modelc.backends.tables.sheets import Sheet
from modelc.backends.tables.units import DIMENSIONLESS, UnitError, converted
from modelc.ir.build import symbol
from modelc.ir.diagnostics import Diagnostic, InputError, Span, listing, note, suggestion, warning
from modelc.ir.expr import Expr
from modelc.ir.model import Model

_MOST_SUGGESTED = 6
_QUANTITY = re.compile(r"[-+]?[\d.,]+ ?[^\d\s]+")
"""Such as `1.5 kW`: a column of them is meant as data."""


def matched(sheet: Sheet, flat: Model, code: str) -> tuple[Sheet, list[Diagnostic]]:
    """With the model's names and units. `code` is that of the remarks: input, fit or guess."""
    if sheet.exact:
        return sheet, []
    table, variables = sheet.table, flat.variables
    # A Dymola result keeps a variable that happens to be constant among its parameters.
    constants = {
        n: x for n, x in table.parameters.items() if n in variables and variables[n].varies
    }
    signals = {name: np.full(len(table.time), value) for name, value in constants.items()}
    origins: dict[str, str] = {}
    strays, changes, unchecked = [], [], []
    folded = _by_folded_name(flat) if not variables.keys() >= {*table.signals, *sheet.words} else {}

    def named(column: str) -> tuple[str, str]:
        name, unit = (column, "") if column in variables else split_unit(column)
        if name not in variables and folded.get(name.casefold(), name) not in table.signals:
            name = folded.get(name.casefold(), name)
        return name, unit

    for column, (row, text) in sheet.words.items():
        v = variables.get(named(column)[0])
        if v and v.varies and v.type != "String" and code != "guess":
            message = f"the value of `{column}` is `{text[:40]}`, which is not a finite number"
            raise sheet.complaint(row, message)
        strays += [column] * bool(not v and _QUANTITY.fullmatch(text))
    for column, values in table.signals.items():
        name, unit = named(column)
        if name not in variables or not variables[name].varies:
            strays += [column] * (not column.startswith("der("))
            signals.update({column: values} if column in variables else {})
            continue
        if origins.setdefault(name, column) != column:
            message = (
                f"the columns `{origins[name]}` and `{column}` of {sheet.source} both give {name}"
            )
            raise InputError.at(None, "table", message)
        unit, wanted = unit or sheet.units.get(column, ""), variables[name].unit
        try:
            signals[name] = converted(values, unit, wanted)
        except UnitError as why:
            place = Span(sheet.source, max(sheet.lines[0] - 1, 1), 1) if len(sheet.lines) else None
            raise InputError.at(place, "table", f"the unit `{unit}` of `{column}` {why}") from None
        if signals[name] is not values:
            changes.append(f"{name} from {unit} to {wanted}")
        elif not wanted and unit not in DIMENSIONLESS:
            unchecked.append(f"{name} in {unit}")
    remarks = (
        [note("units", f"in {sheet.source}, {listing(changes)} is converted")] if changes else []
    )
    if unchecked:
        message = (
            f"{sheet.source} gives {listing(unchecked)}, but the model declares no `unit` to "
            "convert to, so the numbers are taken as they stand"
        )
        remarks.append(warning("units", message))
    rates = [n for n in table.signals if n.startswith("der(") and n not in variables]
    if rates and code == "fit":
        message = f"the fit leaves out {listing(rates)}; to fit a derivative, give it a variable"
        remarks.append(note(code, message))
    if strays := [n for n in strays if code != "guess" or n not in variables]:
        remarks.append(_about_strays(strays, sheet, flat, code))
    return replace(sheet, table=replace(table, signals=signals), units={}, strays=strays), remarks


def _by_folded_name(flat: Model) -> dict[str, str]:
    """The variables that no other shares a name with, in any letter case."""
    names = [v.name for v in flat.variables.values() if v.varies]
    counts = Counter(name.casefold() for name in names)
    return {name.casefold(): name for name in names if counts[name.casefold()] == 1}


def _about_strays(strays: Sequence[str], sheet: Sheet, flat: Model, code: str) -> Diagnostic:
    names = [v.name for v in flat.variables.values() if v.varies]
    hints = (
        suggestion(split_unit(n)[0], names) if k < _MOST_SUGGESTED else ""
        for k, n in enumerate(strays)
    )
    items = listing(
        f"{n}{hint and ' (' + hint.lstrip('; ') + ')'}"
        for n, hint in zip(strays, hints, strict=True)
    )
    message = f"{sheet.source} has {items}, but the model has no such time-varying variable"
    return (
        note(code, message) if code == "guess" else warning(code, f"{message}, so that is left out")
    )


def nearest_names(sheet: Sheet, names: Sequence[str]) -> str:
    """The end of a message about a table in which no column is among the `names`."""
    for column in sheet.strays[:_MOST_SUGGESTED]:
        if hint := suggestion(split_unit(column)[0], names):
            return f"; for `{column}`, {hint.lstrip('; ')}"
    return f"; it has {listing(sheet.strays)}" if sheet.strays else ""


def columns_for(
    table: Trajectories, flat: Model, resolved: Mapping[Expr, Expr]
) -> dict[Expr, Recording]:
    """The column for each symbol that the table has under its own or an alias's name."""
    found: dict[Expr, Recording] = {}
    for name in table.signals:
        variable = flat.variables.get(name)
        if variable and variable.varies and (stands := representative(symbol(name), resolved)):
            s, sign = stands
            if s not in found or s.name == name:
                found[s] = Recording(table, name, sign)
    return found


def guess_table(sheets: Sequence[Sheet]) -> Trajectories | None:
    """One table without gaps. Of two columns for one variable, the later counts."""
    tables = [sheet.table for sheet in sheets]
    if len(tables) == 1 and (
        sheets[0].exact or all(np.isfinite(x).all() for x in tables[0].signals.values())
    ):
        return tables[0]
    if not tables:
        return None
    time, signals = np.unique(np.concatenate([table.time for table in tables])), {}
    for table in tables:
        for name, values in table.signals.items():
            if (known := np.isfinite(values)).any():
                signals[name] = np.interp(time, table.time[known], values[known])
    return Trajectories(
        time, signals, {n: x for table in tables for n, x in table.parameters.items()}
    )
