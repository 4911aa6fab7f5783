import json
import math
import re
import shutil
import subprocess
import sys
from pathlib import Path

import casadi as ca
import networkx as nx
import numpy as np
import pytest

import modelc
from modelc.cli.main import main
from modelc.emitting import PASSES, emit

ROOT = Path(__file__).parents[2]
STORED = ROOT / "tests" / "stored"
TANK = str(STORED / "tank.mop")

# Index 2, with aliases, a static variable, a loop and a Boolean: v1 = 2*exp(-t/3), and w = v1/3.
CIRCUIT = """model Circuit
  parameter Real R = 1, C = 1;
  Real v1(start = 2, fixed = true), v2, i1, i2, i, minus, C2, w, z;
  Boolean late = time > 0.5;
  Real flag = if late then 1 else 0;
equation
  C2 = 2*C; C*der(v1) = i1; C2*der(v2) = i2; v1^3 + v1 = v2^3 + v2;
  i = i1 + i2; minus = -i; v1 = R*minus;
  w + z = v1; 2*w - z = 0;
end Circuit;"""
# The bounded alias holds u at 2, so the cost is 1.
ALIASED = """optimization P(objectiveIntegrand = (u - k)^2, finalTime = 1)
  input Real u;
  Real y, minus(min = -4), k, x(start = 0, fixed = true);
equation
  k = 3; y = u^2; minus = -y; der(x) = y;
end P;"""
HOSTILE = r"""model 'M$\\input{x}$' "a"
  parameter Real 'k%#' = 1e-7 "costs $5 & <b>more</b> \\end{document} ä λ 中";
  Real 'a_b<c>&$x$'(start = 1, fixed = true, unit = "m^2") "\\input{secret} \a", y;
equation
  der('a_b<c>&$x$') = -'k%#'*y;
  y = if time > 1 and not time > 2 then abs('a_b<c>&$x$')^2 else (1 - time)/sqrt(2 + time);
end 'M$\\input{x}$';"""


@pytest.mark.parametrize("after", PASSES)
def test_text_simulates_to_the_same_answer(saved, after):
    text = emit(saved(CIRCUIT), after=after).text
    final = modelc.simulate(saved(text, "back.mo"), samples=3, tolerance=1e-9).final
    v = 2 * math.exp(-1 / 3)
    expected = {"v1": v, "v2": v, "minus": v, "i2": -2 * v / 3, "w": v / 3, "C2": 2, "flag": 1}
    assert {name: final[name] for name in expected} == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("after", PASSES)
def test_text_solves_to_the_same_optimum(saved, after):
    text = emit(saved(ALIASED), after=after).text
    result = modelc.compile(saved(text, "back.mop")).transcribe(4).solve()
    assert (result.objective, result.final["minus"]) == pytest.approx((1, -4), rel=1e-6)


def test_each_pass_shows_in_the_text(saved):
    path = saved(CIRCUIT)
    left = {p: emit(path, after=p).text.split("// What the passes removed")[0] for p in PASSES}
    assert "minus = -i" in left["instantiate"] and "minus = -i" not in left["alias"]
    assert "C2 = 2*C" in left["alias"] and "C2 = 2*C" not in left["variability"]
    assert "der(v2)" in left["variability"] and not re.search(r"[^']der\(v2\)", left["index"])
    assert "[eliminated]" in left["elimination"] and "[kept: " in left["elimination"]


def test_a_parameter_that_was_written_in_can_no_longer_be_set(saved):
    path = saved("""model M parameter Real on = 0, C = 2*on; Real x(start = 1);
      equation C*der(x) + x = time; end M;""")
    back = saved(emit(path, after="index").text, "back.mo")
    with pytest.raises(modelc.InputError, match="final"):
        modelc.simulate(back, parameters={"on": 1})


def test_states_that_may_turn_singular_are_warned_of(pitfall):
    codes = [d.code for d in emit(pitfall("swing.mo"), after="index").diagnostics]
    assert "static-states" in codes
    assert not emit(TANK, after="index").diagnostics


def solved_without_modelc(path, edit=""):
    """Runs the manual's reader in a process in which modelc cannot be imported."""
    reader = re.search(
        r"```python\n(import json.*?)```", (ROOT / "docs/reports.md").read_text(), re.S
    )
    script = "import sys; sys.modules.update(modelc=None, scipy=None)\n"
    script += (
        reader[1].replace("problem.nlp.json", path.name).replace("solver = ", edit + "solver = ")
    )
    script += """
table = functions["trajectories"](found["x"], p["values"]).full().tolist()
print(json.dumps({"cost": float(found["f"]), "x": found["x"].full().ravel().tolist(),
                  "signals": dict(zip(file["trajectories"], table))}))"""
    done = subprocess.run(
        [sys.executable, "-I", "-c", script], cwd=path.parent, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout.splitlines()[-1])


def test_nlp_reaches_the_published_optimum(tmp_path):
    path = tmp_path / "a.nlp.json"
    assert main(["emit", str(ROOT / "testmodels/van_der_pol.mop"), "--output", str(path)]) == 0
    assert solved_without_modelc(path)["cost"] == pytest.approx(3.17620, abs=1e-5)


@pytest.mark.parametrize(
    "equations",
    [
        "y = u^2; der(x) = y;",  # eliminated
        "y = u^2; der(x) = u;",  # deferred
        "y + exp(y - 4) = u^2 + 1; der(x) = u;",  # deferred, with no formula
    ],
)
def test_nlp_holds_the_bound_of_a_variable_that_a_solve_leaves_out(saved, tmp_path, equations):
    source = saved(f"""optimization P(objectiveIntegrand = (u - 3)^2, finalTime = 1)
      input Real u; Real y(max = 4), x(start = 0, fixed = true); equation {equations} end P;""")
    assert "y" in modelc.analyze(source).eliminated
    emit(source, output=tmp_path / "a.nlp", elements=4)
    found = solved_without_modelc(tmp_path / "a.nlp")
    assert found["cost"] == pytest.approx(1, rel=1e-6)
    assert found["signals"]["y"][-1] == pytest.approx(4, rel=1e-6)


def test_nlp_has_names_scales_and_only_parameters_that_may_change(saved, tmp_path):
    source = saved("""optimization P(objective = finalTime, finalTime(free = true, initialGuess = 9))
      parameter Real half = 1, gain = 2*half, most = 100, far = 1000;
      input Real u(min = 0, max = most, initialGuess = 50);
      Real x(start = 0, fixed = true, nominal = 500);
      equation der(x) = gain*u; constraint x(finalTime) = far; end P;""")
    path = tmp_path / "a.nlp"
    file = json.loads(emit(source, output=path, elements=3, points=2).text)
    assert dict(zip(*file["p"].values(), strict=True)) == {"half": 1, "far": 1000}
    found = solved_without_modelc(path, 'p["values"][p["names"].index("half")] = 2\n')
    x = dict(zip(file["x"]["names"], np.multiply(found["x"], file["x"]["scale"]), strict=True))
    assert (x["finalTime"], x["x@6"], x["u@3"]) == pytest.approx((2.5, 1000, 100), rel=1e-6)
    last = {name: signal[-1] for name, signal in found["signals"].items()}
    assert (last["time"], last["der(x)"]) == pytest.approx((2.5, 400), rel=1e-6)


@pytest.mark.parametrize(
    "fault",
    [
        "Real y(start = 2, fixed = true, max = 1); equation der(y) = u;",
        "Real y(max = 1); equation y = 2;",
    ],
)
def test_nlp_is_refused_if_what_it_leaves_out_cannot_hold(saved, fault):
    source = saved(
        f"optimization P(objectiveIntegrand = u^2, finalTime = 1) input Real u; {fault} end P;"
    )
    with pytest.raises(modelc.SolveError) as caught:
        emit(source, format="nlp", elements=2)
    assert caught.value.status == "infeasible"


def opened(text):
    file = json.loads(text)
    return file, {name: ca.Function.deserialize(f) for name, f in file["functions"].items()}


def test_dae_integrates_to_the_closed_form(saved):
    file, functions = opened(emit(saved(CIRCUIT), format="dae").text)
    at = {name: file[name]["guess"] for name in ("der_x", "x", "z", "u", "q")}
    at |= {"t": file["start_time"], "p": file["p"]["values"]}
    for name in ("residual", "initial"):
        assert np.abs(functions[name](**at)[name].full()).max() < 1e-8
    at["p"] = [{"R": 2, "C": 1}[name] for name in file["p"]["names"]]
    free = {name: ca.MX.sym(name, len(at[name])) for name in ("der_x", "x", "z")}
    dae = {"x": free["x"], "z": ca.vertcat(free["der_x"], free["z"]), "ode": free["der_x"]}
    dae["alg"] = functions["residual"](**at | free)["residual"]
    integrator = ca.integrator("run", "idas", dae, 0, 1, {"reltol": 1e-10, "abstol": 1e-10})
    end = integrator(x0=at["x"], z0=at["der_x"] + at["z"])
    at |= {"x": end["xf"], "der_x": end["zf"][:1], "z": end["zf"][1:]}
    at["y"] = functions["y"](**at)["y"]
    final = {n: float(at[group][k]) for group in "xzy" for k, n in enumerate(file[group]["names"])}
    assert final["w"] == pytest.approx(2 * math.exp(-1 / 6) / 3, rel=1e-6)


def test_graphml_has_the_loops_as_its_components(saved):
    graph = nx.parse_graphml(emit(saved(CIRCUIT), format="graphml").text)
    loops = [
        {graph.nodes[n]["label"] for n in nodes if graph.nodes[n]["kind"] == "variable"}
        for nodes in nx.strongly_connected_components(graph)
    ]
    assert {"w", "z"} in loops
    fates = {d["label"]: d.get("fate") for _, d in graph.nodes(data=True)}
    assert {fates["w"], fates["z"]} == {"eliminated", "tearing"}


def test_graphml_tests_the_pivots_at_the_given_start(saved):
    path = saved("model M Real x(start = 0), y; equation der(x) = y; x*y = 1; end M;")

    def fate_of_y(**options):
        graph = nx.parse_graphml(emit(path, format="graphml", **options).text)
        return {d["label"]: d.get("fate") for _, d in graph.nodes(data=True)}["y"]

    assert fate_of_y() != fate_of_y(start={"x": 2.0}) == "eliminated"


def test_graphml_takes_a_model_that_is_not_square(saved):
    path = saved("model M Real a, b, c; equation a = 1; b + c = a; end M;")
    graph = nx.parse_graphml(emit(path, format="graphml").text)
    fates = {d["label"]: d.get("fate") for _, d in graph.nodes(data=True) if "role" in d}
    assert fates == {"a": "observable", "b": None, "c": None}


def test_names_stay_text_in_xml_and_latex(saved):
    path = saved(HOSTILE)
    graph = nx.parse_graphml(emit(path, format="graphml", after="instantiate").text)
    assert "a_b<c>&$x$" in dict(graph.nodes(data="label")).values()
    text = emit(path, format="latex").text
    assert r"\input" not in text and text.count(r"\end{document}") == 1
    assert r"\textit{a\_b\textless{}c\textgreater{}\&\$x\$}" in text and r"k\%\#" in text


def test_latex_brackets_by_precedence(saved):
    path = saved("model M Real a, b; equation a - (b - 1) = (a*b)^2*(a + 1e-20); b = 1/a; end M;")
    text = re.sub(r"\\textit\{(\w)\}", r"\1", emit(path, format="latex").text)
    assert r"a - (b - 1) = {(a \cdot b)}^{2} \cdot (a + 1 \cdot 10^{-20})" in text
    assert r"b = \frac{1}{a}" in text


def test_latex_names_parts_that_would_multiply(saved):
    path = saved("""model M function f input Real x; output Real y = x; algorithm
      for k in 1:60 loop y := y*sin(y); end for; end f; Real a = f(time); end M;""")
    assert len(emit(path, format="latex").text) < 60_000


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(saved, tmp_path):
    emit(saved(HOSTILE), output=tmp_path / "a.tex")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "a.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-600:]


def test_stored_files_of_version_1_still_open():
    graph = nx.read_graphml(STORED / "tank-1.graphml")
    today = nx.parse_graphml(emit(TANK, format="graphml").text)
    assert graph.graph["version"] == 1 and set(graph.edges) == set(today.edges)
    written = json.loads((STORED / "tank-1.nlp.json").read_text())["casadi"]
    if [*map(int, written.split(".")[:2])] > [*map(int, ca.__version__.split(".")[:2])]:
        pytest.skip("CasADi does not read what a later release wrote")
    assert solved_without_modelc(STORED / "tank-1.nlp.json")["cost"] == pytest.approx(1, rel=1e-6)
    functions = opened((STORED / "tank-1.dae.json").read_text())[1]
    assert float(functions["residual"](der_x=5, u=2)["residual"]) == 1
    assert float(functions["constraints"](u=3)["constraints"]) == 5
    for kind in ("nlp", "dae"):
        old = json.loads((STORED / f"tank-1.{kind}.json").read_text())
        new = json.loads(emit(TANK, format=kind).text)
        assert old.keys() <= new.keys() and old["functions"].keys() <= new["functions"].keys()


def test_command_prints_modelica_by_default(capsys):
    assert main(["emit", TANK]) == 0
    assert capsys.readouterr().out == emit(TANK, format="modelica", after="instantiate").text


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--output", "a.txt"], "does not tell the format"),
        (["--output", "tank.mop"], "will not write over the input"),
        (["--format", "nlp", "--after", "alias"], "comes after all passes"),
        (["--elements", "3"], "only the format nlp takes elements"),
    ],
)
def test_command_refuses(capsys, tmp_path, monkeypatch, words, message):
    shutil.copy(TANK, tmp_path)
    monkeypatch.chdir(tmp_path)
    assert main(["emit", "tank.mop", *words]) == 2
    assert message in capsys.readouterr().err
    assert [p.read_text() for p in tmp_path.iterdir()] == [Path(TANK).read_text()]
