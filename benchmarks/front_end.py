"""Times text to flat model, and on to CasADi, on RC ladders of up to 100,000 equations.

python benchmarks/front_end.py [PYTHON]

PYTHON is an interpreter whose environment has pymoca, to compare with.
"""

import gc
import resource
import subprocess
import sys
import time

COMPONENTS = """
connector Pin Real v; flow Real i; end Pin;
model Resistor
  Pin p, n; parameter Real R = 1;
equation
  p.v - n.v = R*p.i; p.i + n.i = 0;
end Resistor;
model Capacitor
  Pin p; parameter Real C = 1; Real v(start = 0, fixed = true);
equation
  v = p.v; C*der(v) = p.i;
end Capacitor;
model Source Pin p; equation p.v = 1; end Source;
"""
PYMOCA = """
import sys, time
from pymoca import parser
from pymoca.backends.casadi import generator
text = sys.stdin.read()
start = time.process_time()
generator.generate(parser.parse(text, bypass_cache=True), "Ladder").dae_residual_function
print(time.process_time() - start)
"""


def flat_ladder(equations: int) -> str:
    """Every variable and equation is written out, as in an export."""
    count = equations // 2
    lines = ["model Ladder", "  parameter Real R = 1;", "  parameter Real C = 1;"]
    for k in range(1, count + 1):
        lines += [f"  Real v{k}(start = 0, fixed = true);", f"  Real i{k};"]
    lines.append("equation")
    for k in range(1, count + 1):
        before = f"v{k - 1}" if k > 1 else "1"
        after = f" - i{k + 1}" if k < count else ""
        lines += [f"  R*i{k} = {before} - v{k};", f"  C*der(v{k}) = i{k}{after};"]
    return "\n".join([*lines, "end Ladder;"])


def connected_ladder(equations: int) -> str:
    return f"""{COMPONENTS}
model Ladder
  parameter Integer n = {equations // 7};
  Source source; Resistor r[n]; Capacitor c[n];
equation
  connect(source.p, r[1].p);
  for k in 1:n loop connect(r[k].n, c[k].p); end for;
  for k in 2:n loop connect(c[k - 1].p, r[k].p); end for;
end Ladder;"""


LADDERS = {"flat": flat_ladder, "connected": connected_ladder}


def measure(form: str, equations: int) -> None:
    """Runs in a process of its own, so that the peak memory is this model's."""
    import casadi

    from modelc.backends.numerics.symbolic import Translator
    from modelc.grammar.load import load_text

    text = LADDERS[form](equations)
    load_text(LADDERS[form](14))
    gc.disable()
    memory, start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.process_time()
    model = load_text(text)
    loaded = time.process_time() - start
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - memory
    residuals = [equation.residual for equation in model.equations]
    translator = Translator()
    symbols = list(dict.fromkeys(s for each in residuals for s in each.symbols))
    casadi.Function("dae", [translator.declare("z", symbols)], [translator.vector(residuals)])
    print(len(residuals), loaded, time.process_time() - start, memory / 1024)


def output(*command: str, text: str = "") -> list[float]:
    done = subprocess.run(command, input=text, capture_output=True, text=True, check=True)
    return [float(word) for word in done.stdout.splitlines()[-1].split()]


def main(pymoca: str | None = None) -> None:
    print(
        "| Ladder | Equations | To the flat model (s) | To CasADi (s) | Memory (MB) | pymoca (s) |"
    )
    print("|---|---|---|---|---|---|")
    for form, size in ((form, size) for form in LADDERS for size in (10_000, 100_000)):
        count, loaded, total, memory = output(sys.executable, __file__, "--one", form, str(size))
        other = ""
        if pymoca and (form, size) == ("flat", 10_000):
            other = f"{output(pymoca, '-c', PYMOCA, text=flat_ladder(size))[0]:.1f}"
        print(f"| {form} | {count:,.0f} | {loaded:.2f} | {total:.2f} | {memory:.0f} | {other} |")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        measure(sys.argv[2], int(sys.argv[3]))
    else:
        main(*sys.argv[1:2])
