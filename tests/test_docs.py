"""The README and the tutorial do what they say, and the reference pages match the source."""

import ast
import math
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import linprog

import modelc
from modelc.cli.main import main
from modelc.grammar.load import load_text
from modelc.solving.attempt import Reason

ROOT = Path(__file__).parents[1]
FOLDERS = ("ir", "grammar", "passes", "backends", "compiler")
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    text = (ROOT / page).read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def run_commands(page):
    commands = [
        shlex.split(line, comments=True)
        for block in blocks(page, "sh")
        for line in block.replace("\\\n", "").splitlines()
    ]
    codes = [main(words[1:]) for words in commands if words[0] == "modelc"]
    assert codes == [0] * len(codes) != []


def run_python(page):
    (code,), names = blocks(page, "python"), {}
    exec(code, names)
    return names


def test_the_readme(tmp_path, monkeypatch, capsys):
    shutil.copytree(ROOT / "testmodels", tmp_path / "testmodels")
    monkeypatch.chdir(tmp_path)
    Path("cart.mop").write_text(blocks("README.md", "modelica")[0])
    run_commands("README.md")
    printed = capsys.readouterr().out
    # Full thrust for one second, and full braking for another.
    assert float(re.search(r"final time +(\S+)", printed)[1]) == pytest.approx(2)
    shown = blocks("README.md", "text")[0].splitlines()
    assert [row[:12] for row in printed.splitlines()[: len(shown)]] == [row[:12] for row in shown]
    assert printed.split()[:2] == shown[0].split()
    assert (tmp_path / "car.png").stat().st_size > 0
    names = run_python("README.md")
    assert names["again"].parameters["mass"] == 1550
    assert names["again"].final_time != names["result"].final_time


def cheapest_day(capacity, conductance, size):
    """The tutorial's plan as a linear program in 24 powers and their peak, with exact steps."""
    outside, price = np.loadtxt("tomorrow.csv", delimiter=",", skiprows=1, usecols=(1, 2)).T
    tau, hour, peak = capacity / conductance, np.eye(25)[:24], np.eye(25)[24]
    decay, rows, free = math.exp(-1 / tau), [np.zeros(25)], [20.0]
    for k, slope in enumerate(np.diff(outside)):
        rows.append(decay * rows[-1] + (1 - decay) / conductance * hour[k])
        free.append(decay * free[-1] + (1 - decay) * (outside[k] - slope * tau) + slope)
    least = np.array([20 if 7 <= k <= 22 or k == 24 else 18 for k in range(25)])
    moves, first = np.diff(hour, axis=0, prepend=0), 3 * np.eye(24)[0]
    matrix = np.vstack([rows, -np.array(rows), moves, -moves, hour - peak])
    limits = np.r_[23 - np.array(free), free - least, 2 + first, 2 - first, np.zeros(24)]
    return linprog(np.append(price[:24], 0.1), matrix, limits, bounds=(0, size)).fun


def test_the_tutorial(tmp_path, monkeypatch, capsys):
    shutil.copytree(ROOT / "docs/tutorial", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    Path("house.mop").write_text(*blocks("docs/tutorial.md", "modelica"))
    assert Path("week1.csv").read_text().startswith(*blocks("docs/tutorial.md", "csv"))
    run_commands("docs/tutorial.md")
    errors = re.findall(r"^T +169 +(\S+)", capsys.readouterr().out, re.MULTILINE)
    assert [*map(float, errors)] == pytest.approx([0.05, 0.05], rel=0.15)
    plans = run_python("docs/tutorial.md")["plans"]
    assert [capsys.readouterr().out] == blocks("docs/tutorial.md", "text")
    estimates = [plans[0].parameters[name] for name in "CG"]
    assert estimates == pytest.approx([12, 0.2], rel=5e-3)
    costs = [cheapest_day(*estimates, size) for size in (8, 5)]
    assert [plan.objective for plan in plans] == pytest.approx(costs, rel=1e-4)
    assert len(Path("schedule.csv").read_text().splitlines()) == 1 + 24
    replay = np.genfromtxt("replay.csv", delimiter=",", names=True)
    assert np.interp(plans[0].time, replay["time"], replay["T"]) == pytest.approx(
        plans[0]["T"], abs=0.01
    )


def test_the_page_on_modes(tmp_path, monkeypatch, capsys):
    shutil.copytree(ROOT / "testmodels", tmp_path / "testmodels")
    monkeypatch.chdir(tmp_path)
    run_commands("docs/modes.md")
    printed = capsys.readouterr().out.splitlines()
    for shown in "".join(blocks("docs/modes.md", "text")).splitlines():
        assert any(row.startswith(shown.removesuffix("...")[:24]) for row in printed), shown
    sources = "".join(Path(f"testmodels/{n}.mop").read_text() for n in ("on_off", "thermostat"))
    assert set("".join(blocks("docs/modes.md", "modelica")).splitlines()) <= {*sources.splitlines()}


def test_the_page_on_control(tmp_path, monkeypatch, capsys):
    shutil.copytree(ROOT / "testmodels", tmp_path / "testmodels")
    monkeypatch.chdir(tmp_path)
    run_python("docs/control.md")
    assert [capsys.readouterr().out] == blocks("docs/control.md", "text")
    run_commands("docs/control.md")
    assert "100 optimal" in capsys.readouterr().out and Path("reactor.mat").exists()


@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
def test_the_page_on_export(tmp_path, monkeypatch, capsys):
    pytest.importorskip("fmpy")
    shutil.copytree(ROOT / "testmodels", tmp_path / "testmodels")
    monkeypatch.chdir(tmp_path)
    run_commands("docs/export.md")
    capsys.readouterr()
    run_python("docs/export.md")
    assert [capsys.readouterr().out] == blocks("docs/export.md", "text")
    names = set(re.findall(r"\b(?:controller|CONTROLLER)_\w+", *blocks("docs/export.md", "c")))
    assert names <= set(re.findall(r"\w+", Path("controller.h").read_text()))


def test_the_solve_loops_page_names_exactly_the_reasons_in_the_source():
    page = (ROOT / "docs/internals/solving.md").read_text("utf-8")
    table = page[page.index("| Stage |") : page.index("Work is iterations")]
    assert set(re.findall(r"`([a-z]+)`", table)) - {"reason"} == set(Reason)


def test_the_example_pass():
    model = load_text("model M Real a, x; equation a = 2*time; der(x) = a; end M;")
    reduced = run_python("docs/contributing.md")["inline_clocks"](model)
    assert [repr(e.rhs) for e in reduced.equations] == ["2*time"]


def test_the_diagnostics_page_lists_exactly_the_codes_in_the_source():
    listed = set(
        re.findall(r"^\| `([a-z-]+)`", (ROOT / "docs/diagnostics.md").read_text("utf-8"), re.M)
    )
    sources = [
        path.read_text("utf-8") for folder in FOLDERS for path in (ROOT / folder).rglob("*.py")
    ]
    raised = {
        argument.value
        for source in sources
        for call in ast.walk(ast.parse(source))
        if isinstance(call, ast.Call)
        and getattr(call.func, "attr", getattr(call.func, "id", ""))
        in ("at", "error", "warning", "note")
        for argument in call.args[:2]
        if isinstance(argument, ast.Constant) and re.fullmatch("[a-z-]+", str(argument.value))
    }
    assert raised - listed == set()
    assert [code for code in listed if not any(f'"{code}"' in source for source in sources)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([\w./]+)#?([\w-]*)\)", page.read_text("utf-8")):
        assert (page.parent / target).exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_every_export_exists():
    assert all(getattr(modelc, name) for name in modelc.__all__)


def test_every_folder_says_its_job_and_can_be_taken_in_at_a_glance():
    for folder in {path.parent for top in FOLDERS for path in (ROOT / top).rglob("*.py")}:
        assert ast.get_docstring(ast.parse((folder / "__init__.py").read_text("utf-8"))), folder
        assert len([path for path in folder.glob("*.py") if path.stem != "__init__"]) <= 20, folder
