import json
import re
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest

import modelc
from modelc import checking
from modelc.cli.main import main

SWITCHES = Path(__file__).parents[2] / "testmodels" / "switches.mo"
GOOD = "model Good Real x(fixed = true); equation der(x) = 1; end Good;"
LOOSE = "model Loose Real x; equation der(x) = 1; end Loose;"
BAD = "model Bad\n  Real x, y;\nequation\n  x = 1;\n  x = time;\nend Bad;"
PARTS = """
connector Pin Real v; flow Real i; end Pin;
model Resistor Pin p, n; equation p.v - n.v = 2*p.i; p.i + n.i = 0; end Resistor;
model Ground Pin p; equation p.v = 0; end Ground;"""
CIRCUIT = """model Circuit Resistor r; Ground g;
equation connect(r.p, g.p); connect(r.n, g.p); end Circuit;"""


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(**texts):
        for name, text in texts.items():
            path = Path(name.replace("__", "/") + ".mo")
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text, encoding="utf-8")

    return write


@pytest.fixture
def run(capsys):
    def command(*words):
        code = main(["check", *map(str, words)])
        return code, *capsys.readouterr()

    return command


def statuses(result):
    return {each.model: each.status for each in result.models}


@pytest.mark.parametrize("method", ["sat", "mip"])
def test_json_of_a_singular_model(run, method):
    code, out, _ = run(SWITCHES, "--model", "Series", "--method", method, "--json")
    result = json.loads(out)
    assert (code, result["status"]) == (1, "singular")
    assert result["state"] == {"open1": True, "open2": True}
    assert [e["line"] for e in result["overdetermined"]["equations"]] == [7, 8]
    assert result["underdetermined"]["variables"] == ["v1", "v2"]


def test_one_file_with_several_models_needs_a_choice():
    with pytest.raises(modelc.InputError, match="Series and Changeover"):
        modelc.check(SWITCHES)
    result = modelc.check(SWITCHES, all_models=True)
    assert result.status == "singular"
    assert statuses(result) == {"Series": "singular", "Changeover": "nonsingular"}


def test_strict_fails_on_a_warning(files, run):
    files(loose=LOOSE, good=GOOD)
    assert run("loose.mo")[0] == 0
    assert run("loose.mo", "--strict")[0] == 1
    assert run("good.mo", "--strict")[0] == 0


def test_the_time_limit_gives_unknown(run):
    code, out, _ = run(SWITCHES, "--model", "Changeover", "--time-limit", "1e-9", "--json")
    assert (code, json.loads(out)["status"]) == (3, "unknown")


def test_a_structural_parameter_can_be_set(files):
    files(m="model M parameter Integer n = 1; Real x[n]; equation x[1] = 1; end M;")
    assert modelc.check("m.mo").status == "nonsingular"
    assert modelc.check("m.mo", parameters={"n": 2}).underdetermined.variables == ["x[2]"]


def test_an_error_hides_no_other_verdict(files, run):
    unknown_name = "model Typo Real x; equation x = y; end Typo;"
    files(lib__a="model (", lib__b=unknown_name + GOOD, lib__deep__c=BAD, lib__d=GOOD)
    code, out, _ = run("lib", "--all", "--json")
    found = [(each["model"], each["status"]) for each in json.loads(out)["models"]]
    assert code == 2
    assert found == [
        (str(Path("lib/a.mo")), "error"),
        ("Typo", "error"),
        ("Good", "nonsingular"),
        ("Good", "nonsingular"),
        ("Bad", "singular"),
    ]


def test_a_broken_file_of_a_package_hides_no_other_verdict(files):
    files(P__package=f"package P {GOOD} end P;", P__Bad=f"within P; {BAD}", P__Broken="model (")
    found = statuses(modelc.check("P", all_models=True))
    assert found == {
        "P.Bad": "singular",
        str(Path("P/Broken.mo")): "error",
        "P.Good": "nonsingular",
    }


def test_a_bug_hides_no_other_verdict(files, run, monkeypatch):
    files(a=BAD, b=GOOD)
    decide = checking.decide
    monkeypatch.setattr(
        checking, "decide", lambda m, *a: 1 / 0 if m.name == "Bad" else decide(m, *a)
    )
    code, out, _ = run("a.mo", "b.mo")
    assert code == 70
    assert "Good: nonsingular" in out


def test_files_make_one_model_or_one_each(files):
    problem = "optimization O Real x; input Real u; equation der(x) = u; end O;"
    files(parts=PARTS, circuit=CIRCUIT, bad=BAD, problem=problem)
    assert modelc.check(["parts.mo", "circuit.mo"]).model == "Circuit"
    found = statuses(modelc.check(["problem.mo", "bad.mo"]))
    assert found == {"O": "nonsingular", "Bad": "singular"}


def test_components_are_checked_among_neighbours(files):
    broken = "model Wire Pin p, n; equation p.v = n.v; end Wire;"
    files(circuit=CIRCUIT, copy=CIRCUIT, parts=PARTS + broken)
    result = modelc.check(".", all_models=True)
    assert [each.status for each in result.models[:2]] == ["nonsingular"] * 2
    assert list(statuses(result).items())[1:] == [
        ("Resistor", "nonsingular"),
        ("Ground", "nonsingular"),
        ("Wire", "singular"),
    ]


def test_checking_nothing_is_no_silent_success(files, run):
    files(types="type Length = Real;")
    Path("empty").mkdir()
    assert run("empty", "--all")[0] == 2
    assert run(".", "--all", "--strict")[0] == 1


def test_the_hook_passes_a_commit_without_models(files, run):
    files(
        f="function f input Real x; output Real y = x; end f;", P="partial model P Real x; end P;"
    )
    for names in (["f.mo"], ["P.mo"], ["f.mo", "P.mo"]):
        assert run(*names, "--all", "--strict")[0] == 0


@pytest.mark.parametrize(
    "text",
    [
        "model '::error::boo' Real x; end '::error::boo';",
        'model M equation assert(false, "a\\n::error::boo ##[error]boo"); end M;',
        "model M /*\n ::error file=a::boo */ Real x = y; // ##vso[task.complete]\nend M;",
        "model M Real '##[error]boo'; end M;",
    ],
)
def test_a_model_cannot_command_the_ci_runner(text, saved, capsys):
    path = saved(text, "m.mo")
    for options in ([], ["--json"]):
        assert main(["check", path, *options]) != 0
        printed = "\n".join(capsys.readouterr())
        assert "boo" in printed
        assert not re.search(r"(?m)^\s*::|##\w*\[", printed)


def test_github_annotations(files, run):
    files(bad=BAD)
    code, out, err = run(Path("bad.mo").absolute(), "--format", "github")
    assert (code, err) == (1, "")
    assert out.startswith("::error file=bad.mo,line=4,col=3,title=Bad%3A overdetermined::Bad is")


def test_reports_go_to_a_file_even_for_bad_input(files, run):
    files(bad=BAD, good=GOOD, broken="model (")
    code, out, _ = run("bad.mo", "good.mo", "--output", "report.xml")
    suite = ElementTree.parse("report.xml").find("testsuite")
    assert (code, suite.get("tests"), suite.get("failures")) == (1, "2", "1")
    assert "2 models: 1 nonsingular, 1 singular" in out
    assert run("broken.mo", "--output", "report.sarif")[0] == 2
    (result,) = json.loads(Path("report.sarif").read_text())["runs"][0]["results"]
    assert result["ruleId"] == "syntax"
    assert run("good.mo", "--output", "good.mo")[0] == 2
    assert Path("good.mo").read_text() == GOOD


def test_it_imports_neither_casadi_nor_sympy():
    script = f"""
import sys
from modelc.cli.main import main
code = main(["check", {str(SWITCHES)!r}, "--all", "--format", "sarif"])
print(code, sorted({{"casadi", "sympy", "highspy"}} & sys.modules.keys()))"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.splitlines()[-1] == "1 []"


PORT = """model M Real level = LEVEL, height = 0, p, m; Boolean covered = level >= height;
  equation m = 0; if covered then p = level; else m = 0; end if; end M;"""


def test_an_unknown_that_equals_a_number_decides_its_conditions(saved):
    assert modelc.check(saved(PORT.replace("LEVEL", "0"))).status == "nonsingular"
    assert modelc.check(saved(PORT.replace("LEVEL", "-1"))).status == "singular"


def test_the_assertion_that_is_offered_rules_the_state_out(saved):
    text = PORT.replace("LEVEL", "1 - time")
    (offer,) = (d for d in modelc.check(saved(text)).diagnostics if d.code == "rule-out")
    assertion = offer.message.partition(": ")[2]
    assert modelc.check(saved(text.replace("end M", f"{assertion} end M"))).status == "nonsingular"


def test_a_parameter_that_is_bound_to_a_structural_one_is_not_free(saved):
    text = """model A parameter Integer n[2] = {1, 1}; Real x; equation 0 = if n[1] == n[2] then 1 else x; end A;
      model M parameter Integer n[2] = {1, 2} annotation(Evaluate = true); A a(n = n); end M;"""
    assert modelc.check(saved(text), "M").status == "nonsingular"
    assert modelc.check(saved(text), "A").status == "singular"


def test_a_long_condition_is_shown_as_it_was_written(saved):
    text = """function dead input Real gap, x; output Real y; algorithm y := if (abs(gap) + sum({k for k in 1:2}))*3 >= 2*(1 + 0.5) then x else 0; end dead;
      model M Real x, z; equation 1 = dead(sum(sin(k*time) for k in 1:9), x) + z*0; z = 1; end M;"""
    assert modelc.check(saved(text)).state == {
        "(abs(gap) + sum(...)) * 3 >= 2 * (1 + 0.5) in dead": False
    }
