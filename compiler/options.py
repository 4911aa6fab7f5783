"""Checks the choices that a user makes, and maps the names in them to the model's symbols."""

import math
import re
from collections.abc import Container, Iterable, Mapping, Sequence
from itertools import product
from numbers import Real
from typing import Any

import numpy as np

from modelc.ir.build import symbol
from modelc.ir.diagnostics import InputError, listing, suggestion
from modelc.ir.expr import Expr
from modelc.ir.model import Model
from modelc.passes.elimination import defaults
from modelc.passes.elimination.density import MEASURES
from modelc.passes.elimination.schemes import EliminationOptions
from modelc.passes.graph.tearing.methods import METHODS

PIVOTS = ("guess", "proven")


def require_choice(name: str, value: Any, choices: Sequence[Any]) -> None:
    if value not in choices:
        message = f"{name} cannot be {value!r}; the choices are {listing(map(str, choices))}"
        raise InputError.at(None, "usage", message)


def elimination_options(
    scheme: int,
    mu: float | str,
    measure: str = defaults.MEASURE,
    tearing: str = defaults.TEARING,
    pivots: str = defaults.PIVOTS,
    time_limit: float = defaults.TIME_LIMIT,
) -> EliminationOptions:
    require_choice("scheme", scheme, range(5))
    require_choice("measure", measure, MEASURES)
    require_choice("tearing", tearing, METHODS)
    require_choice("pivots", pivots, PIVOTS)
    try:
        tolerance = None if mu == "auto" else float(mu)
    except (TypeError, ValueError):
        tolerance = math.nan
    if tolerance is not None and math.isnan(tolerance):
        raise InputError.at(None, "usage", f"mu must be a number, inf or auto, not {mu!r}")
    return EliminationOptions(
        int(scheme), tolerance, measure, tearing, pivots == "proven", time_limit
    )


def unknown_name(name: str, kind: str, known: Iterable[str]) -> InputError:
    hint = suggestion(name, known)
    return InputError.at(None, "unknown-name", f"the model has no {kind} {name}{hint}")


def flat_name(name: str) -> str:
    """As results spell it: `'a.x'` and `x[1, 2]` become `a.x` and `x[1,2]`."""
    return re.sub(r",\s+", ",", name.strip().replace("'", ""))


def matching_names(pattern: str, names: Sequence[str], kind: str) -> list[str]:
    """`*` stands for any text, and an array's name for its elements."""
    if pattern in names:
        return [pattern]
    wanted = re.compile(".*".join(map(re.escape, flat_name(pattern).split("*"))) + r"(\[[\d,]+\])?")
    found = [name for name in names if wanted.fullmatch(name)]
    if not found:
        raise unknown_name(pattern, kind, names)
    return found


def held_inputs(flat: Model, hold: Mapping[str, int], recorded: Container[Expr]) -> dict[Expr, int]:
    names = [v.name for v in flat.of_kind("input") if not v.rate_of]
    found = {}
    for pattern, count in hold.items():
        named = matching_names(pattern, names, "input")
        for name in [n for n in named if symbol(n) not in recorded] or named:
            if not isinstance(count, int | np.integer) or count < 1:
                raise InputError.at(None, "usage", f"{name} cannot be held over {count} elements")
            if symbol(name) in recorded:
                raise InputError.at(
                    None,
                    "usage",
                    f"{name} is recorded and cannot be held; --stepwise holds it from row to row",
                )
            found[symbol(name)] = int(count)
    rates = (v for v in flat.of_kind("input") if v.rate_of)
    return found | {v.symbol: found[s] for v in rates if (s := symbol(v.rate_of or "")) in found}


def require_recorded(flat: Model, recorded: Container[Expr]) -> None:
    for v in flat.of_kind("input"):
        if v.type != "Real" and v.symbol not in recorded:
            message = (
                f"only `solve` optimizes the {v.type} input {v.name}, which no single NLP can; "
                "--input can give its values"
            )
            raise InputError.at(v.span, "whole-numbers", message)


def finite_number(name: str, given: Any) -> float:
    if not isinstance(given, Real | np.bool_) or not math.isfinite(given):
        raise InputError.at(None, "usage", f"{name} needs a finite number, not {given!r}")
    return float(given)


def tunable_values(flat: Model, parameters: Mapping[str, Any]) -> dict[str, float]:
    """New values for a compiled model's parameters, with arrays taken apart."""
    found = {}
    for name, given in parameters.items():
        array = np.asarray(given, dtype=object)
        for index in product(*map(range, array.shape)):
            suffix = f"[{','.join(str(k + 1) for k in index)}]" if index else ""
            element = (name if name in flat.variables else flat_name(name)) + suffix
            found[element] = _tunable(flat, element, finite_number(element, array[index]))
    return found


def _tunable(flat: Model, name: str, value: float) -> float:
    variable = flat.variables.get(name)
    if variable is None and name.rpartition(".")[0] in flat.variables:
        message = f"{name} is an attribute: give it to `compile`, or bind it to a parameter"
        raise InputError.at(None, "not-tunable", message)
    if variable is None or variable.varies:
        raise unknown_name(name, "parameter", (v.name for v in flat.of_kind("parameter")))
    if variable.structural:
        reason = "is structural: give it to `compile` instead"
    elif variable.kind == "constant" or variable.final:
        reason = "is final" if variable.final else "is a constant"
    elif variable.solved_for and not variable.free:
        reason = "is determined by the initial equations"
    elif variable.type != "Real" and not value.is_integer():
        reason = f"is of type {variable.type}, so cannot be {value:g}"
    else:
        return value
    raise InputError.at(variable.span, "not-tunable", f"{name} {reason}")
