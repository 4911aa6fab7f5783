"""version_1.jsonl is a file of the first format, with times that are easy to average:

instance     1    2    3    4    5
scheme 0     -    -    -    -    7
scheme 1     4    2    -    -
scheme 4     1    3    8    -
"""

import json
import math
from contextlib import closing
from pathlib import Path

import pytest

from modelc import InputError
from modelc.sweeps import read_sweep
from modelc.sweeps.journal import Journal
from modelc.sweeps.profile import profile_steps
from modelc.sweeps.records import Run

STORED = Path(__file__).with_name("version_1.jsonl")
DATA = STORED.read_bytes().replace(b"\r\n", b"\n")
SETTINGS = json.loads(DATA.splitlines()[0])["settings"]
NEW = Run(5, "1", "optimal", objective=7.5)


def resumed(path, settings=SETTINGS):
    with closing(Journal(settings, path)) as journal:
        journal.resume()
        journal.add(NEW)
    return read_sweep(path)


def test_the_first_format_still_opens_with_the_papers_statistics():
    found = read_sweep(STORED)
    assert [len(each) for each in (found.complete, found.valid, found.common)] == [4, 3, 2]
    assert found.builds["1"].dae["algebraic"] == 4
    assert [tuple(row) for row in found.statistics()] == [
        ("0", 0, None, None, None, None),
        ("1", pytest.approx(2 / 3), 3, pytest.approx(2**0.5), 30, 3.5),
        ("4 (mu 15)", 1, 2, pytest.approx(2**0.5), 20, 2.5),
    ]


def test_performance_profile():
    ratios = read_sweep(STORED).ratios()
    assert ratios == {"0": [math.inf] * 3, "1": [4, 1, math.inf], "4 (mu 15)": [1, 1.5, 1]}
    assert profile_steps(ratios["0"], 5) == ([1, 5], [0, 0])
    assert profile_steps(ratios["1"], 5) == ([1, 4, 5], [1 / 3, 2 / 3, 2 / 3])
    assert profile_steps(ratios["4 (mu 15)"], 5) == ([1, 1.5, 5], [2 / 3, 1, 1])


@pytest.mark.parametrize(
    ("data", "runs"),
    [
        (DATA, 14),
        (DATA[:-1], 14),
        (DATA[:-2], 13),
        (DATA[:-100], 13),
        (DATA + b"\0" * 900, 14),
        (b"\xef\xbb\xbf" + DATA.replace(b"\n", b"\r\n"), 14),
    ],
    ids=["whole", "no-line-end", "no-brace", "torn", "zeros", "windows"],
)
def test_only_a_torn_last_line_is_dropped(tmp_path, data, runs):
    path = tmp_path / "runs.jsonl"
    path.write_bytes(data)
    found = resumed(path)
    assert len(found.runs) == runs
    assert found.runs[-1] == NEW


@pytest.mark.parametrize("size", [0, 40])
def test_a_torn_header_starts_afresh(tmp_path, size):
    path = tmp_path / "runs.jsonl"
    path.write_bytes(DATA[:size])
    assert resumed(path).model == "Invented"


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (DATA.replace(b'"seed": 0', b'"seed": 3'), "seed (3 there, 0 here)"),
        (DATA.replace(b"e846", b"0000")[:-9], "its equations"),
        (DATA.replace(b'"version": 1', b'"version": 2'), "version 2"),
        (DATA.replace(b'"seconds": 4.0', b'"seconds": "4"'), ":11:1: error: this line is damaged"),
        (DATA.replace(b'"kind": "build"', b"", 1), ":7:1: error: this line is damaged"),
        (b"notes of mine", "not a sweep file"),
        (b'{"a": 1}\n', "not a sweep file"),
    ],
    ids=["seed", "model", "version", "type", "syntax", "text", "json"],
)
def test_other_files_are_refused_and_left_alone(tmp_path, data, words):
    path = tmp_path / "runs.jsonl"
    path.write_bytes(data)
    with pytest.raises(InputError) as failure:
        resumed(path)
    assert words in str(failure.value)
    assert path.read_bytes() == data


def test_two_sweeps_cannot_share_a_file(tmp_path):
    pytest.importorskip("fcntl")
    with closing(Journal(SETTINGS, tmp_path / "runs.jsonl")) as first:
        first.add(NEW)
        with pytest.raises(InputError, match="another sweep"):
            resumed(tmp_path / "runs.jsonl")
