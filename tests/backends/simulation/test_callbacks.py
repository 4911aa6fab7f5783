"""IDA's callbacks, in Python and in machine code."""

import math
import os
import signal
import subprocess
import sys
import threading

import numpy as np
import pytest
from scipy.linalg import expm

import modelc
from modelc.backends.numerics.bytecode import programs
from modelc.backends.simulation.steps import evaluations, progress

ROOT = """
function root input Real a; output Real x;
algorithm x := a;
  while abs(x*x - a) > 1e-14*a loop x := (x + a/x)/2; end while;
end root;
"""
BALL = """model M Real h(start = 1), v; Integer n; equation der(h) = v; der(v) = -{};
when h < 0 then reinit(v, -pre(v)); n = pre(n) + 1; end when; end M;"""
CHAIN = """model M Real x[{0}](each start = 1); equation der(x[1]) = -x[1]*{1};
for k in 2:{0} loop der(x[k]) = x[k - 1] - x[k]; end for; end M;"""
KINKS = """model M Real x[12]; equation
for k in 1:12 loop der(x[k]) = abs(sin(k*time))*{}; end for; end M;"""
SWING = "model M Real x(start = 1), v; equation der(x) = v; der(v) = -x; end M;"
ONES = ["1", "root(2 + time)^2/(2 + time)"]
"""For CasADi's functions, and for the interpreter."""


@pytest.fixture
def both_ways(saved, monkeypatch):
    """The result in machine code, which must be the same as in Python, and without it."""
    residuals, residual = [], evaluations.Evaluations._residual
    counting = lambda *a: residuals.append(a[1]) or residual(*a)  # noqa: E731
    monkeypatch.setattr(evaluations.Evaluations, "_residual", counting)
    monkeypatch.setattr(programs, "SECONDS_TO_COMPILE", 0)

    def simulate(text, stop):
        run = lambda: modelc.simulate(saved(ROOT + text), "M", stop=stop, tolerance=1e-8)  # noqa: E731
        with monkeypatch.context() as patch:
            patch.setattr(evaluations.Evaluations, "compile", lambda *_: None)
            plain, count = run(), len(residuals)
        assert run().final == plain.final
        monkeypatch.setattr(progress, "_SEEN", 1)
        monkeypatch.setattr(progress, "_REPAYING", 0)
        compiled = run()
        assert len(residuals) == count > 0
        assert compiled.final == plain.final
        return compiled

    return simulate


@pytest.mark.parametrize("one", ONES)
def test_an_elastic_ball(both_ways, one):
    """It falls for a second, and is back at the top every two."""
    final = both_ways(BALL.format(f"2*{one}"), 10.5).final
    assert (final["n"], final["h"]) == (5, pytest.approx(0.75, abs=1e-5))


@pytest.mark.parametrize("one", ONES)
@pytest.mark.parametrize("size", [5, 60, 150])
def test_a_chain_of_lags(both_ways, size, one):
    final = both_ways(CHAIN.format(size, one), 100).final
    exact = expm(100 * (np.eye(size, k=-1) - np.eye(size))).sum(axis=1)
    assert [final[f"x[{k + 1}]"] for k in range(size)] == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize("one", ONES)
def test_many_kinks(both_ways, one):
    final = both_ways(KINKS.format(one), math.pi).final
    assert [final[f"x[{k}]"] for k in range(1, 13)] == pytest.approx([2] * 12, rel=1e-5)


def test_only_a_long_run_is_compiled(saved, monkeypatch):
    made, compile_ = [], evaluations.Evaluations.compile
    monkeypatch.setattr(
        evaluations.Evaluations, "compile", lambda *a: made.append(a[1]) or compile_(*a)
    )
    modelc.simulate(saved(SWING), stop=10)
    assert made == [0]
    final = modelc.simulate(saved(SWING), stop=2000, tolerance=1e-9).final
    assert len(made) == 3 and made[-1] > 10_000
    assert final["x"] == pytest.approx(math.cos(2000), abs=1e-4)


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere LLVM loads the code")
def test_only_the_first_short_run_loads_llvm(saved, tmp_path):
    """A damaged file is compiled anew."""
    path = saved(ROOT + CHAIN.format(2, ONES[1]))
    script = f"""import sys, modelc, modelc.backends.numerics.bytecode.jit as jit
jit.__file__ = {str(tmp_path / "jit.py")!r}  # or the copy beside its bytecode would serve
modelc.simulate({path!r}, 'M'); print('llvmlite' in sys.modules)"""
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    run = lambda: subprocess.check_output([sys.executable, "-c", script], env=environment).strip()  # noqa: E731
    assert (run(), run()) == (b"True", b"False")
    for stored in tmp_path.glob("*/interpreter-*"):
        stored.write_bytes(stored.read_bytes()[:-9])
    assert (run(), run()) == (b"True", b"False")


def test_an_error_in_a_callback_reaches_the_caller(saved, monkeypatch, capfd):
    hook = sys.unraisablehook
    monkeypatch.setattr(evaluations.Evaluations, "_reviewed", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        modelc.simulate(saved(BALL.format(2)))
    assert sys.unraisablehook is hook
    assert not capfd.readouterr().err


@pytest.mark.skipif(sys.platform == "win32", reason="a signal ends the process there")
@pytest.mark.parametrize("seen", [1, math.inf])
def test_an_interrupt_is_never_lost(saved, monkeypatch, seen):
    """It arrives at any point of a run of millions of steps."""
    monkeypatch.setattr(progress, "_SEEN", seen)
    timer = threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT))
    of = evaluations.Evaluations.of
    monkeypatch.setattr(
        evaluations.Evaluations, "of", lambda *a: (of(*a), timer.ident or timer.start())[0]
    )
    with pytest.raises(KeyboardInterrupt):
        modelc.simulate(saved(SWING), stop=1e6)
