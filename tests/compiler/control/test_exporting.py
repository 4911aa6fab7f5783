"""The exported controller, against closed forms and beside the one in Python."""

import json
import math
import os
import re
import resource
import shutil
import subprocess
import sys
import zipfile
from importlib.resources import files

import numpy as np
import pytest
from compiled import STRICT, Compiled
from scipy.linalg import solve_discrete_are

import modelc
from modelc.cli.main import main

REACTOR = str(files("modelc.testmodels") / "unstable_reactor.mop")
LAG = """optimization P(objectiveIntegrand = {cost}, finalTime = {stop})
  parameter Real wanted = 0; input Real u({bounds}); Real x(start = 1, fixed = true);
  {declarations}
equation {equations} constraint {constraints} end P;"""
needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")


def lag(
    saved,
    equations="der(x) = u;",
    cost="(x - wanted)^2 + u^2",
    stop=2,
    bounds="",
    declarations="",
    constraints="",
):
    return saved(LAG.format(**locals()))


def compiled(path, folder, period, flags=("-O0",), **options):
    modelc.emit(path, period=period, output=folder / "controller.c", **options)
    return Compiled(folder, flags)


@needs_compiler
@pytest.mark.skipif(
    resource.getrlimit(resource.RLIMIT_AS)[0] != resource.RLIM_INFINITY,
    reason="the address sanitizer reserves terabytes",
)
def test_the_loop_follows_python_through_a_softened_limit_under_the_sanitizers(tmp_path):
    controller, plant = modelc.compile(REACTOR).controller(0.05), modelc.plant(REACTOR, "Reactor")
    twin, statuses = modelc.plant(REACTOR, "Reactor"), []
    flags = "-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"
    with compiled(REACTOR, tmp_path, 0.05, flags) as exported:
        for k in range(40):
            feed = {"Tf": 420 if k == 10 else 350}
            move = controller.step(plant.values)
            answer = exported.step({name: twin.values[name] for name in ("c", "T")})
            plant.step(move.inputs, 0.05, feed)
            twin.step({"Tc": answer.inputs[0]}, 0.05, feed)
            assert answer.status == move.status
            assert answer.inputs[0] == pytest.approx(move.inputs["Tc"], abs=0.01)
            assert sum(answer.excess) == pytest.approx(sum(move.softened.values()), abs=1e-3)
            statuses.append(answer.status)
    assert "softened" in statuses and statuses[-1] == "optimal"
    assert twin.values["c"] == pytest.approx(0.5, abs=0.005)


@needs_compiler
@pytest.mark.parametrize("iterations", [None, 1])
def test_it_is_the_sampled_regulator_with_a_tunable_set_point(saved, tmp_path, iterations):
    period = 0.25
    Q, R, S = period, period + period**3 / 3, period**2 / 2
    P = solve_discrete_are([[1]], [[period]], [[Q]], [[R]], s=[[S]])[0, 0]
    gain, options = (period * P + S) / (R + period**2 * P), {"iterations": iterations}
    with compiled(lag(saved, stop=8), tmp_path, period, **options) as exported:
        assert exported.step({"x": 2}).inputs == pytest.approx([-2 * gain], rel=1e-4)
        assert exported.step({"x": 1, "wanted": 4}).inputs == pytest.approx([3 * gain], rel=1e-4)


@needs_compiler
def test_forecasts_time_and_moves_act_as_in_python(saved, tmp_path):
    path = lag(
        saved,
        "der(x) = u - load + 0.2*sin(time);",
        bounds="min = -3, max = 3",
        declarations="input Real load;",
    )
    times = np.arange(17) * 0.25
    table = {"time": times, "load": np.cos(2 * times)}
    options = {"inputs": table, "move_cost": {"u": 0.1}, "move_limit": {"u": 0.3}}
    controller, last = modelc.compile(path).controller(0.25, **options), 0
    with compiled(path, tmp_path, 0.25, **options) as exported:
        for k, x in enumerate((2, 1.5, 0.2, -0.4, 0.1)):
            (u,) = exported.step({"x": x}, table["load"][k : k + 9]).inputs
            assert u == pytest.approx(controller.step({"x": x}).inputs["u"], abs=1e-4)
            assert abs(u - last) <= 0.3 + 1e-7
            last = u


@needs_compiler
def test_an_eliminated_variable_keeps_its_bound(saved, tmp_path):
    declarations = "Real y[20](each max = 30) = {k*x for k in 1:20};"
    path = lag(saved, cost="(x - wanted)^2 + 1e-4*u^2", stop=0.5, declarations=declarations)
    with compiled(path, tmp_path, 0.1) as exported:
        answer = exported.step({"x": 1.4, "wanted": 5})
    assert answer.status == "optimal" and answer.inputs == pytest.approx([1], rel=1e-4)


@needs_compiler
def test_a_lost_measurement_and_a_failure_fall_back_on_the_plan(saved, tmp_path):
    path = lag(saved, "der(x) = u - sqrt(x + 3);", bounds="min = 0.5, max = 2")
    controller = modelc.compile(path).controller(0.25)
    with compiled(path, tmp_path, 0.25) as exported:
        for x, status in {
            1: "optimal",
            math.nan: "fallback",
            -50: "fallback",
            0: "optimal",
        }.items():
            answer, move = exported.step({"x": x}), controller.step({"x": x})
            assert answer.status == status and answer.iterations <= 60
            assert answer.inputs == pytest.approx([move.inputs["u"]], abs=1e-4)


@needs_compiler
def test_the_example_runs_and_the_code_has_no_state_or_heap(saved, tmp_path, capsys):
    words = ["emit", str(lag(saved)), "--period", "0.5", "--output", str(tmp_path / "my mpc.c")]
    assert main([*words, "--json"]) == 0
    assert len(json.loads(capsys.readouterr().out)["files"]) == 3

    def run(*command):
        return subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, text=True)

    run("cc", *STRICT, "-O2", "-c", "my mpc.c")
    run("cc", *STRICT, "my mpc.o", "my mpc_example.c", "-lm", "-o", "example")
    assert run("./example").stdout.count("optimal") == 5
    symbols = [line.split()[-2:] for line in run("nm", "my mpc.o").stdout.splitlines()]
    assert not [name for kind, name in symbols if kind in "bBdDC"]
    imported = [name for kind, name in symbols if kind == "U"]
    assert imported and not [name for name in imported if re.search("alloc|free|print", name)]


def test_the_same_input_gives_the_same_files(tmp_path):
    for seed in "12":
        (tmp_path / seed).mkdir()
        words = ["emit", REACTOR, "--period", "0.1", "--output", "controller.fmu"]
        environment = os.environ | {"PYTHONHASHSEED": seed}
        command = [sys.executable, "-c", "from modelc.cli.startup import run; run()", *words]
        subprocess.run(command, cwd=tmp_path / seed, env=environment, check=True)
    assert len({(tmp_path / seed / "controller.fmu").read_bytes() for seed in "12"}) == 1


@needs_compiler
def test_the_unit_is_valid_and_makes_the_moves_of_python(tmp_path):
    fmpy, validation = pytest.importorskip("fmpy"), pytest.importorskip("fmpy.validation")
    unit = str(tmp_path / "controller.fmu")
    modelc.emit(REACTOR, period=0.05, output=unit)
    assert validation.validate_fmu(unit) == []
    variables = {v.name: v for v in fmpy.read_model_description(unit).modelVariables}
    coolant = variables["Tc"]
    assert (coolant.causality, coolant.unit, coolant.description) == (
        "output",
        "K",
        "Of the coolant",
    )
    assert (float(coolant.min), float(coolant.max)) == (280, 320)
    assert (variables["T"].causality, variables["wanted"].variability) == ("input", "tunable")
    controller, state = modelc.compile(REACTOR).controller(0.05), {"c": 0.52, "T": 349}
    for wanted in ({}, {"wanted": 0.54}):
        rows = fmpy.simulate_fmu(unit, stop_time=0.5, start_values=state | wanted)
        move = controller.step(state, wanted)
        assert rows["Tc"] == pytest.approx(move.inputs["Tc"], abs=0.05)
        assert not rows["status"].any()


def test_without_a_compiler_the_unit_has_its_sources_and_says_how_to_build_them(
    saved, tmp_path, monkeypatch
):
    monkeypatch.setenv("CC", "no-such-compiler")
    emission = modelc.emit(lag(saved), period=0.5, output=tmp_path / "mpc.fmu")
    (remark,) = (d for d in emission.diagnostics if d.code == "no-binary")
    assert "no-such-compiler" in remark.message and "mpc.c mpc_fmi.c" in remark.message
    names = zipfile.ZipFile(tmp_path / "mpc.fmu").namelist()
    assert names == ["modelDescription.xml", *(f"sources/mpc{e}" for e in (".c", ".h", "_fmi.c"))]


@needs_compiler
def test_names_and_descriptions_stay_text(saved, tmp_path):
    fmpy, validation = pytest.importorskip("fmpy"), pytest.importorskip("fmpy.validation")
    text = '*/ "; ??/ </a> & %s $name °C \\'
    written = text.replace("\\", "\\\\").replace('"', '\\"')
    declarations = f"""parameter Real 'a*/b' = 1 "{written}", a_b = 2, status = 3;"""
    path = lag(saved, "der(x) = 'a*/b'*u + a_b - status;", declarations=declarations)
    modelc.emit(path, period=0.5, output=(unit := str(tmp_path / "mpc.fmu")))
    assert validation.validate_fmu(unit) == []
    assert text in [v.description for v in fmpy.read_model_description(unit).modelVariables]
    with compiled(path, tmp_path, 0.5) as exported:
        assert exported.step({"x": 0, "a_b": 3}).inputs == pytest.approx([0], abs=1e-6)


@pytest.mark.parametrize(
    ("declarations", "equations", "words"),
    [
        ("input Boolean on;", "der(x) = if on then u else 0;", "on takes whole numbers"),
        ("", "der(x) = delay(u, 0.3);", "delay"),
        ("", "der(x) = u; when x > 2 then reinit(x, 0); end when;", "an event"),
        ("", "der(x) = u + (if x > 0.5 then 1 else 0);", "x > 0.5"),
    ],
)
def test_what_cannot_be_exported_is_refused_before_a_file_is_written(
    saved, tmp_path, declarations, equations, words
):
    path, folder = lag(saved, equations, declarations=declarations), tmp_path / "out"
    folder.mkdir()
    with pytest.raises(modelc.InputError, match=words) as refusal:
        modelc.emit(path, period=0.5, output=folder / "controller.c")
    assert refusal.value.diagnostics[0].span and not list(folder.iterdir())


@needs_compiler
def test_after_jumps_of_the_state_a_move_is_optimal_or_says_that_it_is_not(saved, tmp_path):
    """On some of these programs, qrqp ends with no solution and no error."""
    path = saved("""optimization M(objectiveIntegrand = x^2 + v^2 + 0.1*u^2 + 0.05*w^2, finalTime = 4)
        input Real u(min = -1, max = 1), w(min = 0, max = 0.3); Real y(max = 2.5) = x + v^2;
        Real x(start = 2, fixed = true), v(start = 0, fixed = true, min = -0.7);
        equation der(x) = v; der(v) = u - 0.1*sin(x) - w*v; constraint u + v >= -1.3; end M;""")
    controller, draw, fallbacks = modelc.compile(path).controller(0.25), np.random.default_rng(1), 0
    with compiled(path, tmp_path, 0.25, ("-O1",)) as exported:
        for k in range(60):
            if k % 4 == 0:
                state = {"x": draw.uniform(-2, 2.6), "v": draw.uniform(-0.9, 0.9)}
            else:
                state = {name: x * (1 + draw.normal(0, 5e-4)) for name, x in state.items()}
            answer, move = exported.step(state), controller.step(state)
            fallbacks += answer.status == "fallback"
            if answer.status != "fallback":
                assert answer.inputs == pytest.approx([*move.inputs.values()], abs=2e-3)
    assert fallbacks < 6
