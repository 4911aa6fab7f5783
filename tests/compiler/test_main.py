import json
import os
import subprocess
import sys

import pytest

from modelc.cli import solve
from modelc.cli.main import COMMANDS, main


def run(capfd, *words):
    code = main([*words, "--json"])
    captured = capfd.readouterr()
    return code, json.loads(captured.out), captured.err


def test_options_stand_anywhere_and_ipopts_log_stays_off_standard_output(capfd, pitfall):
    code, result, log = run(
        capfd,
        "--scheme",
        "2",
        "solve",
        "--ipopt",
        "print_level=5",
        pitfall("warm.mop"),
        "--set",
        "x0=2",
    )
    assert (code, result["schema"], result["status"]) == (0, 1, "optimal")
    assert result["objective"] == pytest.approx(4)
    assert "Number of Iterations" in log


def test_bad_input_gets_its_place_and_a_caret(capfd, saved):
    path = saved("model M\n  Real x;\nequation\n  x = 1 +* 2;\nend M;")
    code, result, log = run(capfd, "simulate", path)
    assert code == 2
    assert [result["diagnostics"][0][key] for key in ("file", "line", "column")] == [path, 4, 10]
    assert log.splitlines()[1:] == ["    x = 1 +* 2;", "           ^"]


@pytest.mark.parametrize(
    "options",
    [
        ["--scheme", "7"],
        ["--mu", "nan"],
        ["--elements", "0"],
        ["--elements", "999999999"],
        ["--keep", "nothing"],
        ["--hold", "x=2"],
        ["--hold", "u=1.5"],
        ["--ipopt", "no_such=1"],
        ["--ipopt", "tol=tight"],
        ["--ipopt", "mu_strategy=wild"],
        ["--guess", "missing.csv"],
        ["--output", "result.xlsx"],
        ["--set", "finalTime=-1"],
    ],
)
def test_bad_options_exit_2_with_one_json_object(capfd, pitfall, options):
    code, result, _ = run(capfd, pitfall("warm.mop"), *options)
    assert (code, result["status"], result["diagnostics"][0]["severity"]) == (2, "error", "error")


def test_no_is_exit_1(capfd, pitfall):
    assert run(capfd, pitfall("vanish.mop"))[0] == 1
    assert run(capfd, "simulate", pitfall("mixed.mo"))[0] == 1
    assert run(capfd, "analyze", pitfall("mixed.mo"))[0] == 0


def test_a_bug_is_one_line_and_exit_70(capfd, pitfall, monkeypatch):
    monkeypatch.setattr(solve, "run", lambda arguments: {}["missing"])
    code, _, log = run(capfd, pitfall("warm.mop"))
    assert (code, len(log.splitlines())) == (70, 1)
    assert "Traceback" in run(capfd, pitfall("warm.mop"), "--debug")[2]


@pytest.mark.parametrize("command", COMMANDS)
def test_help_shows_examples(capfd, command):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert "examples:\n  modelc " in capfd.readouterr().out


def test_results_depend_on_neither_hash_seed_nor_locale(pitfall):
    def final(name, seed):
        program = "import sys; from modelc.cli.main import main; sys.exit(main())"
        environment = os.environ | {
            "PYTHONHASHSEED": seed,
            "LC_ALL": "C",
            "PYTHONUTF8": "0",
            "PYTHONCOERCECLOCALE": "0",
        }
        command = [sys.executable, "-c", program, "simulate", pitfall(name), "--json"]
        return json.loads(
            subprocess.run(command, env=environment, capture_output=True, check=True).stdout
        )["final"]

    assert final("swing.mo", "1") == final("swing.mo", "2")
    assert final("enc.mo", "3")["a.b[1]"] == pytest.approx(0.367879, abs=1e-5)


@pytest.mark.parametrize(
    "failure", [MemoryError(), RuntimeError("Error in Function: std::bad_alloc")]
)
def test_running_out_of_memory_is_no_bug(capfd, monkeypatch, failure):
    def exhaust(arguments):
        raise failure

    monkeypatch.setattr(solve, "run", exhaust)
    code, result, log = run(capfd, "model.mop")
    assert (code, result["diagnostics"][0]["code"]) == (2, "limit")
    assert "not enough memory" in log


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="it needs a device that is always full")
@pytest.mark.parametrize("words", [["example"], ["check", "--help"]])
def test_a_full_disk_under_standard_output(words):
    program = "import sys; from modelc.cli.startup import run; sys.exit(run())"
    with open("/dev/full", "w") as full:
        done = subprocess.run(
            [sys.executable, "-c", program, *words], stdout=full, stderr=subprocess.PIPE, text=True
        )
    assert (done.returncode, len(done.stderr.splitlines())) == (2, 1)
    assert "cannot write to standard output" in done.stderr


@pytest.mark.parametrize("command", ["simulate", "analyze", "check", "emit", "roots"])
def test_control_characters_in_names_stay_off_the_terminal(capfd, saved, command):
    name = "'x\x1b[2J\x07\x9b'"
    text = f"model {name} Real {name}(min = 0, max = 2); equation der({name}) = 1 - {name}; end {name};"
    assert main([command, saved(text)]) == 0
    assert not set("\x1b\x07\x9b") & set("".join(capfd.readouterr()))
