"""How often each method of `modelc roots` finds every solution, and in how much CPU time.

python benchmarks/roots.py [--methods auto cloud multistart] [--seeds 10] [--no-phc]
"""

import argparse
import os
import re
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from modelc.backends.roots.finder import find_roots
from modelc.backends.roots.search import Search
from modelc.grammar.load import load_model
from modelc.ir.evaluate import OPERATIONS
from modelc.ir.expr import Expr, postorder
from modelc.ir.model import Model
from modelc.passes.formulation.steady_state import steady_state

MODELS = Path(__file__).parents[1] / "testmodels"
PLATFORM = MODELS / "stewart_gough.mo"
COLUMNS = ((20, 10, 0.455), (50, 30, 0.4342), (100, 50, 0.455))


def problems() -> list[tuple[str, Model, int]]:
    found = [("Platform", load_model(PLATFORM), 40)]
    for stages, feed, distillate in COLUMNS:
        settings = {"N": stages, "feedStage": feed, "D": distillate}
        model = load_model(MODELS / "azeotropic_column.mo", "AzeotropicColumn", settings)
        found.append((f"Column, {stages} stages", model, 3))
    return found


def compare_methods(methods: list[str], seeds: int) -> None:
    print("| Model | Solutions | Method | Runs that find all | Median s | Longest s |")
    print("|---|---|---|---|---|---|")
    for name, model, expected in problems():
        for method in methods:
            complete, seconds = 0, []
            for seed in range(seeds):
                start = time.process_time()
                complete += find_roots(model, Search(method, seed)).count == expected
                seconds.append(time.process_time() - start)
            times = f"{statistics.median(seconds):.2f} | {max(seconds):.2f}"
            print(f"| {name} | {expected} | {method} | {complete}/{seeds} | {times} |", flush=True)


def polynomials(model: Model) -> str:
    """The equations in PHCpack's input format.

    The rod equations are reduced by the first four, which make the axes orthonormal. That gives
    the degrees of the published system; as written they are quartic, and far slower for `phc`.
    """
    import sympy

    done: dict[Expr, Any] = {
        v.symbol: sympy.Symbol(re.sub(r"\W", "", v.name)) for v in model.of_kind("unknown")
    }
    for node in postorder((e.residual for e in model.equations), done):
        if node.number is None:
            done[node] = OPERATIONS[node.op](*(done[arg] for arg in node.args))
        else:
            done[node] = sympy.Rational(repr(node.number))
    expanded = [sympy.expand(done[e.residual]) for e in model.equations]
    unknowns = [done[v.symbol] for v in model.of_kind("unknown")]
    frame = sympy.groebner(expanded[:4], *unknowns, order="grevlex", domain="QQ")
    lines = []
    for polynomial in expanded[:4] + [frame.reduce(each)[1] for each in expanded[4:]]:
        terms = polynomial.as_coefficients_dict()
        lines.append("".join(f" {float(c):+.17E}*{t}\n" for t, c in terms.items()) + ";")
    return "\n".join([str(len(lines)), *lines, ""]).replace("*1\n", "\n").replace("**", "^")


def process_seconds(command: list[str]) -> tuple[float, str]:
    def used() -> float:
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    before = used()
    done = subprocess.run(command, check=True, capture_output=True, text=True, input="")
    return used() - before, done.stdout


def compare_with_phc() -> None:
    """Whole processes on both sides: start, read, solve, print."""
    with tempfile.TemporaryDirectory() as folder:
        system, report = Path(folder, "platform"), Path(folder, "report")
        system.write_text(polynomials(steady_state(load_model(PLATFORM)).original))
        theirs, _ = process_seconds(["phc", "-b", str(system), str(report)])
        real = re.findall(r"Number of real solutions\s*:\s*(\d+)", report.read_text())
    start = "import sys; from modelc.cli.main import main; sys.exit(main())"
    ours, summary = process_seconds([sys.executable, "-c", start, "roots", str(PLATFORM)])
    print("\n| Platform | Real solutions | CPU s | Ratio |\n|---|---|---|---|")
    counted = real[-1] if real else "not reported"
    print(f"| `phc -b` | {counted} | {theirs:.1f} | {theirs / ours:.0f} |")
    print(f"| `modelc roots` | {summary.split()[0]} | {ours:.2f} | 1 |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="*", default=["auto", "multistart", "cloud"])
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--no-phc", action="store_true")
    arguments = parser.parse_args()
    if arguments.methods:
        compare_methods(arguments.methods, arguments.seeds)
    if shutil.which("phc") and not arguments.no_phc:
        compare_with_phc()


if __name__ == "__main__":
    main()
