import json
from pathlib import Path

import pytest

from modelc.backends.roots.files import read_root
from modelc.cli.main import main
from modelc.ir.diagnostics import InputError
from modelc.steady_states import roots

REACTOR = str(Path(__file__).parents[2] / "testmodels" / "stirred_reactor.mo")


def run(capsys, *words):
    code = main(["roots", *map(str, words), "--json"])
    return code, json.loads(capsys.readouterr().out)


def model_file(tmp_path, body):
    path = tmp_path / "m.mo"
    path.write_text(f"model M {body} end M;")
    return path


def test_the_summary_and_the_progress(capsys):
    assert main(["roots", REACTOR]) == 0
    out, err = capsys.readouterr()
    assert out.startswith("3 solutions\n")
    assert [line.split()[-1] for line in out.splitlines()[2:]] == ["stable", "unstable", "stable"]
    assert "block 1 of 1" in err and "not a proof" in err


def test_set_holds_an_input(capsys, tmp_path):
    path = model_file(tmp_path, "input Real u(start = 1); Real x; equation der(x) = u - x^2;")
    code, result = run(capsys, path, "--set", "u=4")
    assert (code, result["solutions"]) == (0, [{"u": 4, "x": -2}, {"u": 4, "x": 2}])
    assert [d["eigenvalues"] for d in result["details"]] == [[[4, 0]], [[-4, 0]]]


@pytest.mark.parametrize(
    ("equation", "words", "code", "status"),
    [
        ("x^2 = -1", [], 1, "infeasible"),
        ("der(x) = 0", [], 1, "continuum"),
        ("sin(x) = 0", [], 2, "error"),
        ("x^2 = 1", ["--time-limit", "1e-9"], 3, "unknown"),
        ("x^2 = 1", ["--seed", "-1"], 2, "error"),
        ("x^2 = 1", ["--output", "roots.xlsx"], 2, "error"),
    ],
)
def test_exit_codes(capsys, tmp_path, equation, words, code, status):
    outcome = run(capsys, model_file(tmp_path, f"Real x; equation {equation};"), *words)
    assert (outcome[0], outcome[1]["status"]) == (code, status)


def test_a_seed_repeats_itself_and_another_keeps_the_order():
    first, again, other = (roots(REACTOR, seed=seed).solutions for seed in (1, 1, 2))
    assert first == again
    assert [root.values for root in other] == [pytest.approx(root.values) for root in first]


@pytest.mark.parametrize("name", ["roots.json", "roots.csv"])
def test_a_written_solution_reads_back(capsys, tmp_path, name):
    path = model_file(tmp_path, "Real solution, x[1, 1]; equation solution^2 = 2; x[1, 1] = 1/3;")
    _, result = run(capsys, path, "--output", tmp_path / name)
    assert [read_root(tmp_path / name, k) for k in (1, 2)] == result["solutions"]
    for number in (0, 3):
        with pytest.raises(InputError, match="it holds 2 solutions"):
            read_root(tmp_path / name, number)
    run(capsys, model_file(tmp_path, "Real x; equation x^2 = -1;"), "--output", tmp_path / name)
    with pytest.raises(InputError, match="it holds 0 solutions"):
        read_root(tmp_path / name, 1)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ('{"schema": 1, "solutions": [', "not JSON"),
        ('{"schema": 1}', "not a result"),
        ('{"schema": 2, "solutions": [{"x": 1}]}', "schema 1"),
        ('{"schema": 1, "solutions": [{"x": null}]}', "not a finite number"),
        ("time,x\n0,1\n", "column named `solution`"),
    ],
)
def test_another_file_is_refused(tmp_path, content, words):
    (tmp_path / "start").write_text(content)
    with pytest.raises(InputError, match=words):
        read_root(tmp_path / "start", 1)
