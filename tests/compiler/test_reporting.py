import json
import os
import re
import select
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest
from browser import CHROMIUM, Browser

import modelc
from modelc.cli.main import main
from modelc.explaining import explain
from modelc.reporting import plot, report

TANK = str(Path(__file__).parents[1] / "stored" / "tank.mop")
# The equations of Magnusson and Åkesson's example, which eliminates y1, y2 and y4.
EXAMPLE = """model Example
  Real x(start = 1, fixed = true) "The state";
  Real y1(start = 1), y2(start = 1), y3(start = 1), y4(start = 1), y5(start = 1), a, k;
equation
  der(x) + y1 + y2 - y3 = 0;
  x*y3 + y2 - sqrt(x) - k = 0;
  2*y1*y2*y4 - sqrt(x) = 0;
  y1*y4 + sqrt(y3) - x - y4 = 0;
  y4 - sqrt(y5) = 0;
  y5^2 - x = 0;
  a = -y4;
  k = 2;
end Example;"""
NAME = "</script><img src=x>$\\frac$"
QUOTED = "'" + NAME.replace("\\", "\\\\") + "'"
HOSTILE = f"""optimization '<i>P'(objectiveIntegrand = u^2, finalTime = 1)
  input Real u; Real {QUOTED}(start = 1, fixed = true, max = 2) "<!-- <b>$x_$ \\a";
  Real '__proto__', '<b>' = -u;
equation der({QUOTED}) = u; '__proto__' = u^2 + 1; end '<i>P';"""
INFEASIBLE = """optimization P(finalTime = 1) input Real u(min = -1, max = 1);
  Real x(start = 0, fixed = true); equation der(x) = u; constraint x(1) = 5; end P;"""


def run(capsys, *words):
    code = main([*map(str, words), "--json"])
    return code, json.loads(capsys.readouterr().out)


def data_of(page):
    return json.loads(re.search(r'id="data">(.*?)</script>', page.read_text(), re.S)[1])


def texts_of(picture):
    return [node.text for node in ElementTree.parse(picture).findall(".//{*}text")]


@pytest.fixture(scope="module")
def chromium(tmp_path_factory):
    if not CHROMIUM:
        pytest.skip("needs chromium on PATH")
    browser = Browser(tmp_path_factory.mktemp("profile"))
    yield browser
    browser.close()


@pytest.fixture
def browser(chromium):
    yield chromium
    assert not chromium.seen("Runtime.exceptionThrown", "Log.entryAdded")
    assert len(chromium.seen("Network.requestWillBeSent")) == 1  # the page, and nothing else


def test_pointing_at_an_entry_tells_its_equation_variable_and_reason(browser, saved, tmp_path):
    report(tmp_path / "a.html", modelc.analyze(saved(EXAMPLE)))
    browser.open(tmp_path / "a.html")
    browser.point("#matrix", 0.22, 0.22)
    shown = browser.text("#entry")
    assert all(s in shown for s in ("y5^2 - x = 0", "model.mop:10", "kept: ", "nonlinear"))
    browser.point("#matrix", 0.36, 0.36)
    assert "y4 - sqrt(y5) = 0" in browser.text("#entry")
    assert "eliminated" in browser.text("#entry .treatment")
    browser.enter("#find", "y3")
    assert "tearing variable" in browser.text("#entry .treatment")


def test_page_of_a_solve_draws_bounds_and_convergence(browser, tmp_path):
    assert main([TANK, "--elements", "4", "--report", str(tmp_path / "a.html")]) == 0
    browser.open(tmp_path / "a.html")
    assert browser.text("#status") == "optimal"
    assert browser.run("document.querySelectorAll('#history .curve').length") == 3
    browser.enter("#add", "flow_rate")
    assert "max 4" in browser.text("#panels figure")
    assert browser.run("document.querySelectorAll('#panels figure:first-child .bound').length") == 1
    browser.point("#panels svg", 0.97, 0.5)
    assert "flow_rate = 4 at time 1" in browser.text("#panels figcaption")


def test_names_stay_text_in_the_page(browser, saved, tmp_path):
    assert main([saved(HOSTILE), "--elements", "2", "--report", str(tmp_path / "a.html")]) == 0
    browser.open(tmp_path / "a.html")
    browser.enter("#find", f"der({NAME})")
    browser.enter("#add", "__proto__")
    assert browser.text("h1") == "<i>P" and NAME in browser.text("#entry")
    assert NAME in browser.text("#panels") and "__proto__" in browser.text("#panels")
    assert browser.run("document.querySelectorAll('img, h1 *, pre *').length") == 0


def test_page_of_an_infeasible_problem_names_the_cause(browser, saved, tmp_path):
    assert main([saved(INFEASIBLE), "--elements", "3", "--report", str(tmp_path / "a.html")]) == 1
    browser.open(tmp_path / "a.html")
    assert browser.text("#status") == "infeasible" and "model.mop:" in browser.text(".messages")
    assert browser.run("document.querySelectorAll('#panels .curve').length") == 2


@pytest.mark.parametrize(
    ("command", "text", "status"),
    [
        ("solve", INFEASIBLE.replace("start = 0", "start = 0, min = 1"), "infeasible"),
        ("simulate", "model M Real a, b; equation a + b = 1; end M;", "singular"),
    ],
)
def test_a_failure_without_trajectories_gets_a_page(saved, tmp_path, command, text, status):
    assert main([command, saved(text), "--report", str(tmp_path / "a.html")]) == 1
    page = (tmp_path / "a.html").read_text()
    assert f'class="bad">{status}<' in page and '<li class="error">' in page


def test_page_counts_what_each_pass_removed(saved, tmp_path):
    page = tmp_path / "a.html"
    report(page, modelc.analyze(saved(EXAMPLE)))
    left = re.findall(r"<tr><th>(\w+)</th><td>.*?<td>(\d+)</td><td><div", page.read_text(), re.S)
    expected = {"instantiate": 8, "alias": 7, "variability": 6, "index": 6, "elimination": 3}
    assert {name: int(count) for name, count in left} == expected | {"kept": 3}
    incidence = data_of(page)["incidence"]
    assert incidence["loops"] == [[2, 3, 2]]
    assert {column for row, column, _ in incidence["entries"] if column > row} == {4}


def test_page_of_a_long_simulation_stays_small(saved, tmp_path):
    path = saved("model M Real x[200](each start = 1); equation der(x) = -x .* (1:200)/50; end M;")
    page = tmp_path / "a.html"
    assert (
        main(["simulate", path, "--samples", "6000", "--show", "x[7]", "--report", str(page)]) == 0
    )
    data = data_of(page)
    assert (
        len(data["time"]) == 5001 and data["time"][-1] == 1 and "of 400 variables" in data["note"]
    )
    assert data["panels"][0][1] == ["x[7]"] and page.stat().st_size < 8e6


@pytest.mark.parametrize(
    ("kind", "start"), [("png", b"\x89PNG"), ("pdf", b"%PDF"), ("svg", b"<?xml")]
)
def test_plots_are_repeatable(saved, tmp_path, kind, start):
    analysis = modelc.analyze(saved(EXAMPLE))
    for name in "ab":
        plot(tmp_path / f"{name}.{kind}", analysis)
    first, second = ((tmp_path / f"{name}.{kind}").read_bytes() for name in "ab")
    assert first.startswith(start) and first == second


def test_plot_shows_inputs_states_and_bounds_as_text(saved, tmp_path):
    picture = tmp_path / "a.svg"
    assert main([saved(HOSTILE), "--elements", "2", "--plot", str(picture)]) == 0
    texts = texts_of(picture)
    assert {"u", NAME} <= set(texts) and "__proto__" not in texts
    assert any("$x_$" in text and "max 2" in text for text in texts)


def test_plot_shows_the_named_variables_and_constraints(saved, tmp_path):
    path = saved(INFEASIBLE.replace("x(1) = 5", "0.5 >= x; x(1) = 0.2"))
    assert main([path, "--elements", "2", "--plot", str(tmp_path / "a.svg"), "--show", "x"]) == 0
    texts = texts_of(tmp_path / "a.svg")
    assert {"x", "max 0.5"} <= set(texts) and "u" not in texts


@pytest.mark.parametrize(
    "words",
    [
        ["--plot", "a.gif"],
        ["--report", "no/a.html"],
        ["--plot", "a.png", "--show", "lvl"],
        ["--show", "u"],
    ],
)
def test_bad_requests_are_refused_before_any_output(tmp_path, monkeypatch, words):
    monkeypatch.chdir(tmp_path)
    assert main([TANK, "--output", "a.csv", *words]) == 2
    assert not list(tmp_path.iterdir())


def test_explain_follows_an_alias_to_its_elimination(capsys, saved):
    code, found = run(capsys, "analyze", saved(EXAMPLE), "--explain", "a")
    steps = found["explanation"]["steps"]
    assert code == 0 and [s["pass"] for s in steps] == [
        "instantiate",
        "alias",
        "sorting",
        "elimination",
    ]
    assert steps[1]["equation"]["line"] == 11 and steps[-1]["text"].endswith("y4 := sqrt(y5)")


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("k", "replaced by 2"),
        ("x", "x is a state"),
        ("der(x)", "kept: a derivative"),
        ("y3", "a tearing variable"),
        ("y4", "also stands for a"),
        ("'y2'", "given y3"),
    ],
)
def test_explain(saved, name, words):
    assert words in str(explain(modelc.analyze(saved(EXAMPLE)), name))


def test_explain_in_other_kinds_of_model(saved, pitfall):
    loose = modelc.analyze(saved("model M Real a, b, c; equation a = 1; b + c = a; end M;"))
    assert "is observable" in str(explain(loose, "a")) and "unobservable" in str(
        explain(loose, "b")
    )
    assert "keeps it from being a state" in str(explain(modelc.analyze(pitfall("swing.mo")), "x"))
    with pytest.raises(modelc.InputError, match="did you mean level"):
        explain(modelc.analyze(TANK), "levle")


def test_verify_reports_the_error_of_implicit_euler(capsys, saved, tmp_path):
    path = saved("""optimization P(objectiveIntegrand = u^2, finalTime = 1) input Real u;
      Real x(start = 1, fixed = true); equation der(x) = -x + u; end P;""")
    words = "--elements", 1, "--points", 1, "--verify", "--report", tmp_path / "a.html"
    code, found = run(capsys, path, *words)
    expected = {"error": pytest.approx(0.5 - 0.367879, rel=1e-4), "variable": "x", "time": 1}
    assert code == 0 and found["verification"] == expected
    assert [d["code"] for d in found["diagnostics"]] == ["mesh-error", "verify"]
    assert "1.3e-01 off in x at time 1" in (tmp_path / "a.html").read_text()


FREE = """optimization P(objective = (k - 3)^2, finalTime = 1)
  parameter Real k(free = true, max = 2, unit = "kg"); end P;"""
SCRIPT = """import sys; from modelc.cli.main import main; main(sys.argv[1:])
print("loaded:", *(name for name in ("rich", "matplotlib", "networkx") if name in sys.modules))"""


def test_a_pipe_gets_plain_text_and_no_heavy_import(saved):
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT, saved(FREE)], capture_output=True, text=True
    )
    assert re.search(r"free k +2 kg \(at its max\)", done.stdout) and done.stdout.endswith(
        "loaded:\n"
    )
    assert "\x1b" not in done.stdout and not done.stderr


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
@pytest.mark.parametrize("patience", [0, 600])
def test_a_terminal_gets_the_progress_of_slow_work_which_stays_out_of_the_json(patience):
    ours, theirs = os.openpty()
    script = f"from modelc.cli import showing; showing._PATIENCE = {patience}; {SCRIPT}"
    command = [sys.executable, "-c", script, TANK, "--json"]
    environment = os.environ | {"TERM": "xterm"}
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=theirs, env=environment) as child:
        shown = b""
        while child.poll() is None or select.select([ours], [], [], 0)[0]:
            shown += os.read(ours, 4096) if select.select([ours], [], [], 0.05)[0] else b""
        lines = child.stdout.read().decode().splitlines()
    os.close(ours)
    os.close(theirs)
    assert json.loads(lines[0])["status"] == "optimal"
    stage = rb"0:00:\d\d (compiling|guessing|solving|starting points|other starts|mesh refinement|drawing)"
    assert bool(re.search(stage, shown)) == ("rich" in lines[-1]) == (not patience)
