"""Passes the parameters of an earlier result on, to the same model or to a related one."""

import json
import math
import os
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

from modelc.backends.tables.files import read_sheet
from modelc.grammar.load import load_model
from modelc.ir.diagnostics import InputError, listing, warning
from modelc.ir.evaluate import Values, evaluate
from modelc.ir.expr import Expr
from modelc.ir.files import FilePath, decode, read_bytes
from modelc.ir.model import FINAL_TIME, START_TIME, Model, Variable
from modelc.ir.parameters import ordered_parameters, value_expression
from modelc.options import flat_name
from modelc.result import SavedParameters, Simulation

_HORIZON = (START_TIME.name, FINAL_TIME.name)


def parted(parameters: Any) -> tuple[dict[str, Any], dict[str, float]]:
    """Those that the user sets, and those that come from a result: its parameters or estimates."""
    if isinstance(parameters, SavedParameters):
        return {}, dict(parameters)
    given = dict(parameters or {})
    saved = {n: x["value"] for n, x in given.items() if isinstance(x, Mapping) and "value" in x}
    return {n: x for n, x in given.items() if n not in saved}, saved


def read_parameters(source: FilePath | Simulation) -> dict[str, float]:
    """Of a result, of a `.mat` file, or of what `--json` has printed."""
    if isinstance(source, Simulation):
        return dict(source.parameters)
    data, file = read_bytes(source), os.fspath(source)
    found: Any
    if file.lower().endswith(".json") or data.lstrip().startswith(b"{"):
        try:
            fields = json.loads(decode(data, file))
        except (ValueError, RecursionError) as why:
            raise InputError.at(None, "table", f"{file} is not JSON: {why}") from None
        fields = fields if isinstance(fields, dict) else {}
        if fields.get("status", "ok") not in ("ok", "optimal"):
            message = f"{file} is a result with the status {fields['status']}, and holds no answer"
            raise InputError.at(None, "table", message)
        found = fields.get("parameters")
    else:
        found = dict(read_sheet(source).table.parameters)
    if not (isinstance(found, dict) and found):
        message = (
            f"{file} holds no parameters; save the result with --output NAME.mat, or with --json"
        )
        raise InputError.at(None, "table", message)
    for name, value in found.items():
        if not (isinstance(value, Real) and math.isfinite(value)):
            raise InputError.at(None, "table", f"in {file}, {name} is not a finite number")
    return found


def loaded(
    paths: Any,
    model: str | None,
    parameters: Any,
    source: FilePath | Simulation | None,
    homotopy: bool = False,
) -> Model:
    """`load_model`, for parameters that may come from a result. What the user sets wins."""
    own, passed = parted(parameters)
    load = partial(load_model, paths, model, homotopy=homotopy)
    flat = load(own)
    if not (saved := passed if source is None else read_parameters(source) | passed):
        return flat
    kept = {flat_name(name) for name in own}
    sizes = _structural_changes(flat, saved, kept)
    flat = load(own := own | sizes) if sizes else flat
    if changed := changes(flat, saved, kept):
        typed = {name: _typed(flat.variables[name], x) for name, x in changed.items()}
        flat = load(own | typed)
    absent = [name for name in saved if name not in flat.variables and name not in _HORIZON]
    if absent and not any(name in flat.variables for name in saved if name not in _HORIZON):
        message = f"{flat.name} has none of the result's parameters: {listing(absent)}"
        raise InputError.at(None, "unknown-name", message)
    message = f"{flat.name} has no {listing(absent)}, so that is not taken from the result"
    remarks = [warning("idle-override", message)] if absent else []
    return replace(flat, diagnostics=(*flat.diagnostics, *remarks))


def changes(
    flat: Model, saved: Mapping[str, float], kept: Collection[str] = ()
) -> dict[str, float]:
    """The saved values that the model would not arrive at by itself, and can be given.

    A fixed horizon stays the model's own, and so does whatever follows from the `kept` ones.
    """
    values: Values = {}
    found, following = {}, set[Expr]()
    for v in ordered_parameters(flat):
        formula = value_expression(v)
        values[v.symbol] = own = float(evaluate(formula, values))
        if _is_among(v, kept) or not (v.free or following.isdisjoint(formula.symbols)):
            following.add(v.symbol)
        elif v.name in saved:
            is_set = not (v.final or v.solved_for or v.name in _HORIZON)
            if v.free or (is_set and not math.isclose(own, saved[v.name], rel_tol=1e-12)):
                values[v.symbol] = found[v.name] = saved[v.name]
    return found


def tunable_among(
    flat: Model, saved: Mapping[str, float], kept: Collection[str]
) -> dict[str, float]:
    """For a compiled model. It includes what that must refuse: other sizes and unknown names."""
    if not saved:
        return {}
    absent = {n: x for n, x in saved.items() if n not in flat.variables}
    return changes(flat, saved, kept) | _structural_changes(flat, saved, kept) | absent


def _structural_changes(
    flat: Model, saved: Mapping[str, float], kept: Collection[str]
) -> dict[str, Any]:
    return {
        v.name: _typed(v, saved[v.name])
        for v in flat.of_kind("constant")
        if v.structural and v.binding and not (v.final or _is_among(v, kept))
        if saved.get(v.name, v.binding.number) != v.binding.number
    }


def _is_among(v: Variable, names: Collection[str]) -> bool:
    return v.name in names or v.name.rpartition("[")[0] in names


def _typed(v: Variable, value: float) -> Any:
    if v.enumeration:
        return f"{v.enumeration.name}.{v.enumeration.literals[int(value) - 1]}"
    return bool(value) if v.type == "Boolean" else value
