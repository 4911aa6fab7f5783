import csv
import json
import math
from pathlib import Path

import pytest

from modelc.cli.main import main

STORED = Path(__file__).with_name("version_1.jsonl")


def command(capsys, *words):
    code = main(["sweep", *map(str, words)])
    return code, *capsys.readouterr()


def test_a_table_to_csv(regulator, tmp_path, capsys):
    table, output = tmp_path / "cases.csv", tmp_path / "answers.csv"
    table.write_text("w;x\n0,5;1\n1,5;3\n")
    options = ("--table", table, "--elements", 8, "--workers", 1, "--scheme", "0,3", "--mu", "inf")
    code, out, err = command(capsys, regulator, *options, "--output", output, "--json")
    assert (code, json.loads(out)["counts"]["valid"]) == (0, 2)
    assert "4/4 solving" in err
    rows = list(csv.DictReader(output.read_text().splitlines()))
    assert [(row["scheme"], row["mu"]) for row in rows] == [("0", ""), ("3", "inf")] * 2
    for row in rows:
        w, x = float(row["w"]), float(row["start(x)"])
        assert float(row["objective"]) == pytest.approx(x**2 * w * math.tanh(w), rel=1e-5)
    code, out, _ = command(capsys, tmp_path / "answers.jsonl")
    assert f"{0.5 * math.tanh(0.5):.6f}"[:-1] in out

    code, _, err = command(capsys, regulator, *options, "--output", table)
    assert (code, table.read_text()) == (2, "w;x\n0,5;1\n1,5;3\n")


def test_the_time_limit_is_for_instances_only(regulator, capsys):
    options = ("--instances", 2, "--elements", 8, "--workers", 1, "--time-limit", 1e-9)
    code, out, _ = command(capsys, regulator, *options)
    assert code == 1
    assert "2 instances, 0 valid" in out
    assert "failed on 2" in out


def test_tables_and_plot_of_a_stored_sweep(tmp_path, capsys):
    code, out, _ = command(capsys, STORED, "--plot", tmp_path / "profile.svg")
    cells = [[cell.strip() for cell in line.split("|")[1:-1]] for line in out.splitlines()]
    assert code == 0
    assert "4 of 5 instances done, 3 valid, 2 timed; 1 infeasible starts discarded" in out
    assert ["1", "66.7%", "3.000", "1.414", "30.0"] in cells
    assert ["0", "0.0%", "-", "-", "-"] in cells
    assert "4 (μ = 15)" in (tmp_path / "profile.svg").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "options",
    [("--scheme", "0,7"), ("--limit", "x=1"), ("--plot", "p.doc"), ("--mu", "5,"), (STORED,)],
)
def test_usage(regulator, capsys, options):
    code, out, _ = command(capsys, regulator, *options, "--json")
    assert (code, json.loads(out)["diagnostics"][0]["code"]) == (2, "usage")
