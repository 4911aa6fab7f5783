"""The README and the tutorial do what they say, and the reference pages match the source."""

import ast
import math
import re
import shlex
import shutil
from pathlib import Path

import pytest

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
        for line in block.splitlines()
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


def test_the_tutorial(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("tank.mop").write_text(*blocks("docs/tutorial.md", "modelica"))
    run_commands("docs/tutorial.md")
    # With the heater at its limit, 100*der(T) = (a - T)*(T - b).
    a, b = (-1 + 13**0.5) / 0.2, (-1 - 13**0.5) / 0.2
    least = 100 / (a - b) * math.log((5 - b) / (a - 5) * a / -b)
    assert float(re.search(r"final time +(\S+)", capsys.readouterr().out)[1]) == pytest.approx(
        least
    )
    assert run_python("docs/tutorial.md")["result"].final_time == pytest.approx(4 * least)
    assert [capsys.readouterr().out] == blocks("docs/tutorial.md", "text")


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
