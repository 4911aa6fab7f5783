"""The facts about a result, worded once for the terminal and for the page."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import Any

from modelc.ir.build import symbol
from modelc.ir.evaluate import Values
from modelc.ir.model import FINAL_TIME, Model, Variable
from modelc.passes.intervals.bounds import limits
from modelc.result import Result, Simulation

_MOST_PARAMETERS, _MOST_SWITCHES = 12, 6


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def dae_summary(dae: Mapping[str, int]) -> str:
    sizes = counted(dae["states"], "state"), counted(dae["inputs"], "input")
    return f"{', '.join(sizes)}, {dae['algebraic']:,} algebraic, {dae['eliminated']:,} eliminated"


def result_facts(
    flat: Model, result: Simulation, verification: Mapping[str, Any] | None = None
) -> dict[str, str]:
    facts = loop_facts(result) if hasattr(result, "steps") else {}
    if isinstance(result, Result):
        facts["objective"] = f"{result.objective:.9g}"
        facts |= _mode_facts(result)
    facts["final time"] = f"{result.time[-1]:.9g}"
    free = [v for v in flat.free_parameters if v.symbol is not FINAL_TIME]
    values: Values = {symbol(name): value for name, value in result.parameters.items()}
    if isinstance(result, Result) and result.estimates:
        free = [v for v in free if v.name not in result.estimates]
    for v in free[:_MOST_PARAMETERS]:
        facts[f"free {v.name}"] = _parameter_summary(v, values)
    if len(free) > _MOST_PARAMETERS:
        facts["free"] = f"{len(free) - _MOST_PARAMETERS} more parameters; --json lists all"
    if isinstance(result, Result):
        several = f" in {len(result.runs)} runs" * (len(result.runs) > 1)
        facts["iterations"] = f"{result.iterations}{several}"
        if len(result.optima) > 1:
            found = (
                f"{o['objective']:.6g} ({counted(o['starts'], 'start')})" for o in result.optima
            )
            facts["local optima"] = ", ".join(found)
    facts["residual"] = f"{result.residual:.1e}"
    if isinstance(result, Result):
        facts |= _mesh_facts(result.mesh)
    if verification:
        facts["simulated"] = _verification_summary(verification)
    facts["DAE"] = dae_summary(result.dae)
    if isinstance(result, Result):
        sizes = (counted(result.nlp[f"{noun}s"], noun) for noun in ("variable", "constraint"))
        facts["NLP"] = ", ".join(sizes)
    facts["seconds"] = ", ".join(f"{name} {value:.2f}" for name, value in result.seconds.items())
    if isinstance(result, Result):
        facts |= _sensitivity_facts(result.sensitivity or {}, result.parameters)
    return facts


def loop_facts(history: Any) -> dict[str, str]:
    """Of a closed loop."""
    counts = Counter(step["status"] for step in history.steps)
    seconds = sorted(1e3 * step["seconds"] for step in history.steps)
    return {
        "steps": ", ".join(f"{count:,} {status}" for status, count in counts.most_common()),
        "step time": f"median {seconds[len(seconds) // 2]:.1f} ms, slowest {seconds[-1]:.1f} ms",
    } | ({} if math.isnan(history.cost) else {"cost": f"{history.cost:.9g}"})


def fit_tables(result: Simulation) -> list[list[list[str]]]:
    """Of the estimates and of the measured signals, each with its heading as the first row."""
    variables = result.models[0].variables if result.models else {}

    def unit(name: str) -> str:
        return variables[name].unit if name in variables else ""

    estimates = [["parameter", "estimate", "standard error", "unit", "most correlated with"]]
    fit = result if isinstance(result, Result) else None
    for name, found in ((fit and fit.estimates) or {}).items():
        row = fit.correlations[name] if fit else {}
        others = {n: r for n, r in row.items() if n != name and not math.isnan(r)}
        closest = max(others, key=lambda n: abs(others[n]), default=None)
        error = (
            "unknown" if math.isnan(found["standard_error"]) else f"{found['standard_error']:.3g}"
        )
        partner = f"{closest} ({others[closest]:+.2f})" if closest else ""
        estimates.append([name, f"{found['value']:.6g}", error, unit(name), partner])
    kinds = {"rms": "RMS error"} | ({} if fit else {"mean": "mean error", "max": "largest error"})
    signals = [["measured", "samples", *kinds.values(), "unit"]]
    for name, samples in result.measurements.items():
        errors = (f"{samples.errors()[kind]:.3g}" for kind in kinds)
        signals.append([name, f"{len(samples.time):,}", *errors, unit(name)])
    return [table for table in (estimates, signals) if len(table) > 1]


def _mode_facts(result: Result) -> dict[str, str]:
    facts, integers, relaxed = {}, result.integers, result.relaxed_objective
    if integers and relaxed is not None:
        share = max(result.objective - relaxed, 0) / (abs(relaxed) or 1)
        kind = "a bound" if integers["bound"] is not None else "a local optimum, so no bound"
        facts["relaxed"] = f"{relaxed:.9g}, {kind}; the answer costs {100 * share:.3g}% more"
    if integers:
        facts["whole numbers"] = _proof(integers)
    if result.switches is not None:
        times = ", ".join(f"{each['time']:.6g}" for each in result.switches[:_MOST_SWITCHES])
        more = ", ..." * (len(result.switches) > _MOST_SWITCHES)
        facts["switches"] = f"{len(result.switches)}, at time {times}{more}" if times else "none"
    return facts


def _proof(integers: Mapping[str, Any]) -> str:
    if integers["proven"]:
        return "proven best"
    if integers["gap"] is not None:
        gap, bound = 100 * integers["gap"], integers["bound"]
        return f"not proven best; within {gap:.3g}% of the bound {bound:.9g}"
    if integers["exhausted"]:
        return "not proven best; a full search with local optima found none better"
    return "not proven best; the search ended at its limit"


def _mesh_facts(mesh: Mapping[str, Any]) -> dict[str, str]:
    sizes = [counted(mesh["elements"], "element"), counted(mesh["points"], "point")]
    sizes += [counted(mesh["refinements"], "refinement")] * bool(mesh["refinements"])
    facts = {"mesh": ", ".join(sizes)}
    if mesh["error"] is not None:
        place = f" in {mesh['variable']} near time {mesh['time']:.6g}" if mesh["variable"] else ""
        facts["mesh error"] = f"{mesh['error']:.1e}{place}"
    return facts


def _sensitivity_facts(slopes: Mapping[str, float], values: Mapping[str, float]) -> dict[str, str]:
    """First those whose relative change matters most."""
    weights = {n: abs(g * (values.get(n) or 1)) for n, g in slopes.items() if not math.isnan(g)}
    names = sorted(slopes, key=lambda name: -weights.get(name, 0))
    facts = {
        f"d cost/d {name}": f"{slopes[name]:.6g}" if name in weights else "changes the structure"
        for name in names[:_MOST_PARAMETERS]
    }
    if len(names) > _MOST_PARAMETERS:
        facts["sensitivity"] = f"{len(names) - _MOST_PARAMETERS} more parameters; --json lists all"
    return facts


def _parameter_summary(v: Variable, values: Values) -> str:
    value = values[v.symbol]
    touches = (math.isclose(value, b, rel_tol=1e-6, abs_tol=1e-7) for b in limits(v, values))
    remarks = [f"(at its {side})" for side, at in zip(("min", "max"), touches, strict=True) if at]
    return " ".join(filter(None, [f"{value:.9g}", v.unit, *remarks]))


def _verification_summary(found: Mapping[str, Any]) -> str:
    if not found["variable"]:
        return "none: there are no states"
    text = f"{found['error']:.1e} off in {found['variable']} at time {found['time']:.6g}"
    return text + " (meaningless: the model is unstable)" * ("growth" in found)
