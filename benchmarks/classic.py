"""The classic optimal control problems, solved with no option and no guess.

    python benchmarks/classic.py [NAME...]

Each file in testmodels/classic states its published optimum. A problem that has a table beside it
is a fit to that table. The error is relative, and negative where the cost is below the published
one. Iterations are those of all of IPOPT's runs. Seconds are CPU time from the file to the result,
in one process, after its imports.
"""

import math
import os
import re
import resource
import sys
import time

from problems import PROJECT

FOLDER = PROJECT / "testmodels" / "classic"
CLOSE = 3e-4
"""Some optima are published with only four or five digits."""


def published(path):
    return float(re.search(r"(?:Known answer:|; optimum) (-?[\d.]+)", path.read_text("utf-8"))[1])


def measure(path):
    """The status, the error, the iterations, the seconds and the codes of the warnings."""
    import modelc  # late: after the number of BLAS threads is set

    table, began = path.with_suffix(".csv"), time.process_time()
    try:
        result = modelc.compile(path, fit=table if table.exists() else None).transcribe().solve()
    except modelc.SolveError as failure:
        iterations = failure.result.iterations if failure.result else 0
        return failure.status, math.nan, iterations, time.process_time() - began, []
    error = (result.objective - published(path)) / abs(published(path))
    warnings = [d.code for d in result.diagnostics if d.severity == "warning"]
    return result.status, error, result.iterations, time.process_time() - began, warnings


def main(names):
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    paths = [FOLDER / f"{name}.mop" for name in names] or sorted(FOLDER.glob("*.mop"))
    measure(FOLDER / "bryson_denham.mop")  # loads the modules and the plugins
    print("| Problem | Status | Error | Iterations | Seconds | Warnings |\n" + "|---" * 6 + "|")
    rows = []
    for path in paths:
        status, error, iterations, seconds, warnings = measure(path)
        cells = f"{error:+.1e} | {iterations:,} | {seconds:.1f} | {', '.join(warnings)}"
        print(f"| {path.stem} | {status} | {cells} |", flush=True)
        rows.append((status, error, iterations, seconds))
    statuses, errors, iterations, seconds = zip(*rows, strict=True)
    print(
        f"\n{statuses.count('optimal')} of {len(rows)} are optimal: "
        f"{sum(abs(e) <= CLOSE for e in errors)} within {CLOSE:g} of the published optimum, "
        f"{sum(e < -CLOSE for e in errors)} below it and {sum(e > CLOSE for e in errors)} above it.\n"
        f"In all, {sum(iterations):,} iterations and {sum(seconds):.0f} seconds, "
        f"in at most {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB."
    )


if __name__ == "__main__":
    main(sys.argv[1:])
