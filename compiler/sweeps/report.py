"""A sweep as the paper's tables, in Markdown, and as a CSV table of its runs."""

import csv
import io
from collections import Counter
from collections.abc import Sequence

from modelc.backends.tables.signal_names import written_name
from modelc.ir.diagnostics import listing
from modelc.sweeps.records import Build, Statistics, Sweep

SIZE_HEADINGS = ("Algebraic", "Variables", "nnz J", "nnz H")
RESULT_HEADINGS = ("Success", "Time [s]", "Deviation [s]", "Iterations")
_RUN_COLUMNS = ("objective", "iterations", "seconds", "total_seconds", "residual")
_SAME_OPTIMUM = 1e-4
_MOST_REASONS = 6
_MOST_LISTED = 20


def markdown_table(headings: Sequence[str], rows: Sequence[Sequence[str]], names: int = 1) -> str:
    """Padded, so that it reads well in a terminal too. All but `names` columns hold numbers."""
    widths = [max(3, *map(len, column)) for column in zip(headings, *rows, strict=True)]
    rule = ["-" * w if k < names else "-" * (w - 1) + ":" for k, w in enumerate(widths)]
    padded = (
        [
            cell.ljust(widths[k]) if k < names else cell.rjust(widths[k])
            for k, cell in enumerate(row)
        ]
        for row in (headings, rule, *rows)
    )
    return "\n".join(f"| {' | '.join(row)} |" for row in padded)


def figure(value: float | None, form: str = ".3f") -> str:
    return "-" if value is None else format(value, form)


def size_cells(build: Build) -> list[str]:
    sizes = (build.nlp[n] for n in ("variables", "jacobian_nonzeros", "hessian_nonzeros"))
    return [str(size) for size in (build.dae["algebraic"], *sizes)]


def result_cells(row: Statistics) -> list[str]:
    times = figure(row.time), figure(row.deviation)
    return [figure(row.success, ".1%"), *times, figure(row.iterations, ".1f")]


def summary(sweep: Sweep) -> str:
    """Sizes, results, and why solves failed."""
    parts = [f"{sweep.model}: {counts(sweep)}"]
    if sweep.builds:
        sizes = [[b.variant, *size_cells(b), f"{b.seconds:.2f}"] for b in sweep.builds.values()]
        parts.append(markdown_table(("Scheme", *SIZE_HEADINGS, "Offline [s]"), sizes))
    results = [[row.variant, *result_cells(row)] for row in sweep.statistics()]
    parts.append(markdown_table(("Scheme", *RESULT_HEADINGS), results))
    if any(instance.parameters for instance in sweep.instances):
        parts.append(_objectives(sweep))
    return "\n\n".join(filter(None, [*parts, "\n".join(remarks(sweep))]))


def counts(sweep: Sweep) -> str:
    text = f"{len(sweep.complete)} instances"
    if len(sweep.complete) < len(sweep.instances):
        text = f"{len(sweep.complete)} of {len(sweep.instances)} instances done"
    text += f", {len(sweep.valid)} valid, {len(sweep.common)} timed"
    discarded = sum(instance.discarded for instance in sweep.instances)
    return text + f"; {discarded} infeasible starts discarded" * bool(discarded)


def remarks(sweep: Sweep) -> list[str]:
    failures = Counter((run.variant, run.reason) for run in sweep.runs if not run.succeeded)
    lines = [
        f"- Scheme {variant} failed on {count}: {reason}"
        for (variant, reason), count in failures.most_common(_MOST_REASONS)
    ]
    if others := sum(count for _, count in failures.most_common()[_MOST_REASONS:]):
        lines.append(f"- {others} more solves failed.")
    apart = []
    for runs in sweep.valid:
        costs = [run.objective or 0.0 for run in runs.values() if run.succeeded]
        if max(costs) - min(costs) > _SAME_OPTIMUM * max(*map(abs, costs), _SAME_OPTIMUM):
            apart.append(str(next(iter(runs.values())).instance))
    if apart:
        lines.append(f"- The schemes reach different optima on these instances: {listing(apart)}")
    return lines


def _objectives(sweep: Sweep) -> str:
    """Who gives a table of parameters wants its answers: the best of each row."""
    given = {
        instance.number: instance.parameters | instance.initial for instance in sweep.instances
    }
    names = list(dict.fromkeys(name for values in given.values() for name in values))
    rows = []
    for runs in sweep.complete[:_MOST_LISTED]:
        best = min(runs.values(), key=lambda run: (not run.succeeded, run.objective or 0.0))
        values = (figure(given[best.instance].get(name), "g") for name in names)
        answer = figure(best.objective, ".7g") if best.succeeded else best.status
        rows.append([str(best.instance), *values, answer])
    more = len(sweep.complete) - len(rows)
    table = markdown_table(("Row", *names, "Objective"), rows, names=0)
    return table + f"\n\n{more} more rows are in the JSON and the CSV output." * bool(more)


def runs_as_csv(sweep: Sweep) -> str:
    """A row for each run: what was given, how it went, and what was found."""
    given = {
        i.number: {written_name(n): v for n, v in i.parameters.items()}
        | {f"start({n})": v for n, v in i.initial.items()}
        for i in sweep.instances
    }
    names = list(dict.fromkeys(name for values in given.values() for name in values))
    found = list(dict.fromkeys(name for run in sweep.runs for name in run.values))
    stream = io.StringIO()
    writer = csv.writer(stream, lineterminator="\n")
    finals = (f"final({name})" for name in found)
    writer.writerow(
        ["instance", "scheme", "mu", *names, "status", *_RUN_COLUMNS, *finals, "reason"]
    )
    for run in sweep.runs:
        scheme, _, mu = run.variant.removesuffix(")").partition(" (mu ")
        cells = [run.instance, scheme, mu, *map(given[run.instance].get, names), run.status]
        cells += [getattr(run, column) for column in _RUN_COLUMNS]
        writer.writerow([*cells, *map(run.values.get, found), run.reason])
    return stream.getvalue()
