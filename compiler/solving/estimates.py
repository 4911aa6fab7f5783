"""An account of a fit: the estimates with their errors, and how well each signal is matched."""

import math
from typing import Any

import numpy as np

from modelc.backends.nlp.covariance import covariance
from modelc.data.input_forms import optimized_inputs
from modelc.ir.diagnostics import Diagnostic, listing, warning
from modelc.ir.model import FINAL_TIME, START_TIME, Variable
from modelc.passes.intervals.bounds import limits
from modelc.result import Samples
from modelc.solving.attempt import Attempt

_ON_BOUND = 1e-6
"""Of a parameter's scale."""


def account_of_fit(best: Attempt) -> tuple[dict[str, Any], list[Diagnostic]]:
    """The fields of a `Result`, and the warnings."""
    functions, data = best.program.functions, best.collocation.data
    samples = {}
    for target, measured in zip(functions.targets, data.measured, strict=True):
        taken, fitted = measured.taken > 0, best.curves.measure(target.value, measured)
        samples[target.name] = Samples(measured.times[taken], measured.values[taken], fitted[taken])
    fields: dict[str, Any] = {"measurements": samples}
    flat = best.program.dae.structure.flat
    free = [v for v in flat.free_parameters if v.symbol not in (START_TIME, FINAL_TIME)]
    if not best.optimal:
        return fields, []
    if not free:
        return fields | {"estimates": {}}, []
    start = best.start
    found = covariance(
        best.optimum,
        start.arguments(),
        [v.symbol for v in free],
        len(best.program.faults.open_starts),
    )
    absorbed = bool(optimized_inputs(flat, data.recorded))
    errors = np.where(
        np.logical_or(found.undetermined, absorbed), np.nan, np.sqrt(np.abs(np.diag(found.matrix)))
    )
    known = ~np.array(found.undetermined)
    correlations = np.where(
        np.outer(known, known) & (not absorbed), np.clip(found.correlations, -1, 1), np.nan
    )
    names = [v.name for v in free]
    fields["correlations"] = {
        n: dict(zip(names, row, strict=True))
        for n, row in zip(names, correlations.tolist(), strict=True)
    }
    fields["estimates"], vague, pressed = {}, [], []
    for v, error in zip(free, errors.tolist(), strict=True):
        value, scale = best.values[v.symbol], start.scaling.variables[functions.slot[v.symbol]]
        fields["estimates"][v.name] = {"value": value, "standard_error": error}
        low, high = limits(v, best.values)
        vague += [v] * bool(error > max(abs(value), scale) or error > high - low)
        near = max(_ON_BOUND * scale, 0 if math.isnan(error) else 1e-3 * error)
        pressed += [v] * bool(min(value - low, high - value) < near)
    warnings = []
    if loose := [v for v, sure in zip(free, known, strict=True) if not sure]:
        message = f"the data do not determine {_names(loose)}: other values fit as well"
        warnings.append(
            warning("undetermined", f"{message}; fix one, or measure more", loose[0].span)
        )
    if vague:
        message = f"the data hardly determine {_names(vague)}: the standard error exceeds the size"
        warnings.append(warning("undetermined", message, vague[0].span))
    if pressed:
        message = f"the estimate of {_names(pressed)} lies on a bound, where its error means little"
        warnings.append(warning("estimate-on-bound", message, pressed[0].span))
    return fields, warnings


def _names(variables: list[Variable]) -> str:
    return listing(v.name for v in variables)
