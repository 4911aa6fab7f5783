"""`sweep`: makes the instances, hands out what is not yet solved, and records what comes back."""

from __future__ import annotations

import hashlib
import math
import pickle
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from modelc.backends.meshes.planning import ELEMENTS, POINTS
from modelc.backends.tables.sheets import Sheet
from modelc.data.forms import Table, as_sheets, files_among
from modelc.data.gaps import Gaps
from modelc.ir.build import ONE, TWO, add, at, const, div, power, sub, total
from modelc.ir.diagnostics import Diagnostic, InputError, warning
from modelc.ir.files import FilePath, check_output, write_file
from modelc.ir.model import Model
from modelc.ir.model_text import model_text
from modelc.passes.elimination import defaults
from modelc.problem import Paths, Problem, compile
from modelc.solving.sources import Sources
from modelc.sweeps.cluster import connected, run_on_cluster
from modelc.sweeps.journal import SUFFIX, Journal
from modelc.sweeps.parameter_table import table_instances
from modelc.sweeps.perturbation import Ranges, named_ranges
from modelc.sweeps.processes import Parcel, Task, run_locally
from modelc.sweeps.records import LOST, Instance, Interrupted, Sweep, Variant, variants_of
from modelc.sweeps.report import runs_as_csv

if TYPE_CHECKING:
    from modelc.sweeps.job import Job

Progress = Callable[[int, int, str], None]
"""Told how many runs are done, how many there are, and what is going on."""

OUTPUTS = (SUFFIX, ".csv")
DEFAULT_INSTANCES, DEFAULT_SIGMA = 20, 0.1
_LEAST_PATIENCE = 60.0
_PATIENCE_IN_NOMINAL_SOLVES = 20


@dataclass(frozen=True)
class _Draws:
    sigma: float
    seed: int
    limits: Ranges


def sweep(
    paths: Paths,
    model: str | None = None,
    *,
    instances: int | None = None,
    sigma: float | None = None,
    seed: int | None = None,
    limits: Ranges | None = None,
    table: FilePath | Iterable[Mapping[str, Any]] | None = None,
    scheme: int | Iterable[int] = defaults.SCHEME,
    mu: float | str | Iterable[float | str] = defaults.MU,
    time_limit: float | None = None,
    recover: bool = False,
    multipliers: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    output: FilePath | None = None,
    progress: Progress | None = None,
    parameters: Mapping[str, Any] | None = None,
    fit: Table | None = None,
    noise: Mapping[str, float] | None = None,
    start: Mapping[str, float] | None = None,
    elements: int | None = None,
    points: int = POINTS,
    tolerance: float | None = None,
    guess: Table | None = None,
    hold: Mapping[str, int] | None = None,
    inputs: Table | None = None,
    stepwise: Iterable[str] = (),
    ipopt: Mapping[str, Any] | None = None,
    measure: str = defaults.MEASURE,
    keep: Iterable[str] = (),
    tearing: str = defaults.TEARING,
    tear: Iterable[str] = (),
    pivots: str = defaults.PIVOTS,
    time_unit: str | None = None,
    origin: str | None = None,
    fill: str | None = None,
    max_gap: float | str | None = None,
    allow_external: bool = False,
) -> Sweep:
    """Solve random starts, or the rows of `table`, with every scheme and mu.

    A solve that fails is a result, not an exception. With `output`, results are on the disk as
    soon as they arrive, and the same call resumes. The keywords from `parameters` on are those of
    `compile` and `transcribe`.
    """
    from modelc.sweeps.job import Job  # late: it imports CasADi

    variants = variants_of(_several(scheme), _several(mu))
    _check_numbers(instances=instances, workers=workers, seed=seed)
    _check_numbers(whole=False, sigma=sigma, time_limit=time_limit)
    if table is not None and (limits or (instances, sigma, seed) != (None, None, None)):
        message = "a table replaces random starts, so it takes no instances, sigma, seed or limits"
        raise InputError.at(None, "usage", message)
    if scheduler is not None and workers is not None:
        raise InputError.at(None, "usage", "give a scheduler or a number of workers, not both")
    path = journal_path(output)
    for target in (output, path):
        if target is not None:
            check_output(target, files_among(_several(paths), table, fit, guess, inputs))
    elimination: dict[str, Any] = {"measure": measure, "tearing": tearing, "pivots": pivots}
    elimination |= {"keep": _several(keep), "tear": _several(tear)}
    with ExitStack() as stack:
        client = None if scheduler is None else stack.enter_context(connected(scheduler))
        clock: dict[str, Any] = {"time_unit": time_unit, "origin": origin}
        problem = compile(
            paths,
            model,
            parameters=parameters,
            fit=fit,
            noise=noise,
            start=start,
            allow_external=allow_external,
            **elimination,
            **clock,
        )
        flat = problem.structure.flat
        mesh: dict[str, Any] = {
            "elements": ELEMENTS if elements is None else elements,
            "points": points,
        }
        mesh |= {"tolerance": tolerance} if tolerance else {}
        mesh_and_solver = mesh | {"hold": dict(hold or {}), "ipopt": dict(ipopt or {})}
        mesh_and_solver |= {"stepwise": _several(stepwise)} if stepwise else {}
        mesh_and_solver |= {"fill": fill, "max_gap": max_gap} if fill or max_gap else {}
        tables = {"guess": guess, "inputs": inputs}
        data = {name: as_sheets(t) for name, t in tables.items()}
        job = Job(pickle.dumps(problem), elimination, mesh_and_solver | data, recover, multipliers)
        source: list[Instance] | _Draws
        if table is None:
            ranges = named_ranges(problem.structure, limits or {})
            source = _Draws(DEFAULT_SIGMA if sigma is None else float(sigma), seed or 0, ranges)
        else:
            source = table_instances(flat, table)
        count = len(source) if isinstance(source, list) else instances or DEFAULT_INSTANCES
        settings = {
            "model": flat.name,
            "equations_digest": _digest(
                model_text(_with_fit(problem, data["inputs"]), strict=False)
            ),
            "variants": [variant.label for variant in variants],
            **_source_settings(source),
            **elimination,
            **mesh_and_solver,
            **{name: str(value) for name, value in clock.items() if value},
            "ipopt": {name: str(value) for name, value in (ipopt or {}).items()},
            **{f"{name}_digest": _table_digest(t) for name, t in data.items()},
            "time_limit": time_limit,
            "recover": recover,
            "multipliers": multipliers,
        }
        journal = stack.enter_context(closing(Journal(settings, path)))
        journal.resume()
        sweeper = _Sweeper(journal, variants, count, progress or (lambda *_: None))
        try:
            if sweeper.open_runs():
                parcel = sweeper.prepare(problem, job, source, time_limit)
                sweeper.run(parcel, workers, client)
        except KeyboardInterrupt:
            raise Interrupted(sweeper.result()) from None
        finally:
            if output is not None and Path(output) != path and journal.runs:
                write_file(output, runs_as_csv(sweeper.result()))
        return sweeper.result()


def journal_path(output: FilePath | None) -> Path | None:
    """The file that is appended to: the output itself or, for CSV, one beside it."""
    if output is None:
        return None
    path = Path(output)
    if path.suffix.lower() not in OUTPUTS:
        message = f"cannot write {output}: its name must end in {' or '.join(OUTPUTS)}"
        raise InputError.at(None, "usage", message)
    return path if path.suffix.lower() == SUFFIX else path.with_suffix(SUFFIX)


class _Sweeper:
    def __init__(
        self, journal: Journal, variants: list[Variant], count: int, progress: Progress
    ) -> None:
        self._journal, self._variants, self._count = journal, variants, count
        self._progress, self._total = progress, count * len(variants)
        self._done = self._total - len(self.open_runs())
        self._diagnostics: list[Diagnostic] = []

    def open_runs(self) -> list[tuple[int, Variant]]:
        """Instance by instance, so that a part of a sweep compares the variants fairly."""
        done = {key for key, run in self._journal.runs.items() if run.status != LOST}
        done = {key for key in done if key[0] in self._journal.instances}
        numbers = range(1, self._count + 1)
        return [(n, v) for n in numbers for v in self._variants if (n, v.label) not in done]

    def prepare(
        self, problem: Problem, job: Job, source: list[Instance] | _Draws, time_limit: float | None
    ) -> Parcel:
        from modelc.sweeps import nominal as nominals  # late: it imports CasADi

        self._say("solving the nominal problem")
        nominal = nominals.solve_nominal(problem, job, self._variants)
        self._diagnostics = list(nominal.result.diagnostics if nominal.result else [])
        missing = [n for n in range(1, self._count + 1) if n not in self._journal.instances]
        if isinstance(source, list):
            self._diagnostics += nominals.check_rows(nominal, source)
            self._journal.add(*(source[n - 1] for n in missing))
        else:
            self._say("drawing starts")
            perturber, remarks = nominals.perturber_for(problem, nominal, source.limits)
            self._diagnostics += remarks
            self._journal.add(*(perturber.instance(n, source.sigma, source.seed) for n in missing))
        data = zlib.compress(pickle.dumps(nominals.started_from(job, nominal, time_limit)), 1)
        return Parcel(data, _LEAST_PATIENCE + _PATIENCE_IN_NOMINAL_SOLVES * nominal.seconds)

    def run(self, parcel: Parcel, workers: int | None, client: Any) -> None:
        journal = self._journal
        tasks = [Task(journal.instances[n], variant) for n, variant in self.open_runs()]
        self._say("solving")
        if client is None:
            replies = run_locally(parcel, tasks, workers)
        else:
            replies = run_on_cluster(client, parcel, tasks, self._say)
        with closing(replies):
            for run, build in replies:
                new_builds = [build] if build and build.variant not in journal.builds else []
                journal.add(*new_builds, run)
                self._done += 1
                self._say("solving")

    def result(self) -> Sweep:
        found = self._journal.sweep(self._count)
        diagnostics = list(self._diagnostics)
        if lost := sum(run.status == LOST for run in found.runs):
            message = (
                f"{lost} solves ended or hung every process that tried them, and count as "
                "failures; resuming the sweep tries them again"
            )
            diagnostics.append(warning("lost-runs", message))
        if count := sum(run.status == "optimal" and bool(run.reason) for run in found.runs):
            message = (
                f"{count} optima miss the mesh's tolerance; the reason of each says by how much"
            )
            diagnostics.append(warning("mesh-error", message))
        return replace(found, diagnostics=diagnostics)

    def _say(self, what: str) -> None:
        self._progress(self._done, self._total, what)


def _several(given: Any) -> list[Any]:
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _check_numbers(whole: bool = True, **numbers: float | None) -> None:
    for name, value in numbers.items():
        is_number = isinstance(value, int if whole else int | float)
        if value is None or (is_number and (0 < value < math.inf or (name, value) == ("seed", 0))):
            continue
        kind = "whole" if whole else "finite"
        sign = "that is not negative" if name == "seed" else "above 0"
        raise InputError.at(None, "usage", f"{name} must be a {kind} number {sign}, not {value!r}")


def _source_settings(source: list[Instance] | _Draws) -> dict[str, Any]:
    if isinstance(source, list):
        rows = [sorted((row.parameters | row.initial).items()) for row in source]
        return {"table_digest": _digest(repr(rows))}
    limits = sorted((name, *map(float, ends)) for name, ends in source.limits.items())
    return {"sigma": source.sigma, "seed": source.seed, "limits_digest": _digest(repr(limits))}


def _with_fit(problem: Problem, inputs: tuple[Sheet, ...]) -> Model:
    """The measurements as terms of the objective, which is how a sweep file's digest has them."""
    flat = problem.structure.flat
    assert flat.optimization is not None
    terms = []
    # Only the inputs' timestamps matter here, so their gaps do not.
    sources = Sources(
        problem.structure, problem.fit, problem.noise, (), inputs, (), problem.clock, Gaps("hold")
    )
    for each in sources.request({})[0].data.measured if problem.fit else ():
        variable = flat.variables[each.name]
        unit = const(each.deviation) if each.deviation else variable.nominal or ONE
        for time, value in zip(
            each.times[each.taken > 0], each.values[each.taken > 0], strict=True
        ):
            terms.append(power(div(sub(at(variable.symbol, const(time)), const(value)), unit), TWO))
    objective = add(flat.optimization.objective, total(terms))
    return replace(flat, optimization=replace(flat.optimization, objective=objective))


def _table_digest(sheets: Sequence[Sheet]) -> str | None:
    texts = []
    for sheet in sheets:
        table, extras = sheet.table, (dict(sheet.units), sheet.epoch)
        signals = sorted((name, signal.tolist()) for name, signal in table.signals.items())
        texts.append(repr((table.time.tolist(), signals, sorted(table.parameters.items()))))
        texts.append(repr(extras) if any(sheet.units.values()) or sheet.epoch else "")
    return _digest("".join(texts)) if sheets else None


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:16]
