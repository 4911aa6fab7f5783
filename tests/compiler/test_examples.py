import json
import shlex
from pathlib import Path

import pytest

from modelc import examples as packaged
from modelc.cli.main import main
from modelc.grammar.load import read_library

MODELS = Path(__file__).parents[2] / "testmodels"


def test_every_model_is_listed_with_a_description(capsys):
    assert main(["example", "--json"]) == 0
    listed = json.loads(capsys.readouterr().out)["examples"]
    assert all(each["description"] for each in listed)
    shipped = {p.name for p in MODELS.iterdir() if p.suffix in (".mo", ".mop", ".csv")}
    assert {file for each in listed for file in each["files"]} == shipped


@pytest.mark.parametrize("name", packaged.examples())
def test_a_copy_has_all_that_it_needs(tmp_path, name):
    example = packaged.copy_example(name, tmp_path)
    named = [
        word for word in shlex.split(example.command) if word.endswith((".mo", ".mop", ".csv"))
    ]
    assert named and all((tmp_path / file).is_file() for file in named)
    library = read_library([tmp_path / f for f in example.files if not f.endswith(".csv")])
    assert library.instantiate(library.model_names()[-1]).equations


def test_a_problem_brings_its_model_and_its_data(tmp_path, monkeypatch):
    (tmp_path / "plant.mo").write_text('model Plant "A plant" end Plant;')
    (tmp_path / "other.mo").write_text("model Other end Other;")
    (tmp_path / "log.csv").write_text("time\n0\n")
    problem = '// Fits log.csv\noptimization Fit(finalTime = f(1))\n  "Fit it"\n  extends Plant;\nend Fit;'
    (tmp_path / "fit.mop").write_text(problem)
    monkeypatch.setattr(packaged, "files", lambda _: tmp_path)
    found = packaged.examples()["fit"]
    assert (found.description, found.files) == ("Fit it", ["plant.mo", "fit.mop", "log.csv"])


def test_an_edited_copy_is_never_overwritten(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["example", "van_der_pol"]) == main(["example", "van_der_pol.mop"]) == 0
    Path("van_der_pol.mop").write_text("mine")
    assert main(["example", "van_der_pol"]) == main(["example", "../README"]) == 2
    assert "will not write over" in capsys.readouterr().err
    assert [p.read_text() for p in tmp_path.iterdir()] == ["mine"]
