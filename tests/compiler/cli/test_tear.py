import json

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from modelc import InputError
from modelc.cli.main import main
from modelc.tear_pattern import tear

LOOP = np.array([[2, 1, 0, 0], [0, 2, 1, 0], [2, 0, 2, 1], [1, 0, 0, 2], [2, 2, 2, 2]])


def saved(folder, matrix):
    scipy.io.mmwrite(folder / "a.mtx", scipy.sparse.coo_array(matrix))
    return str(folder / "a.mtx")


def run(capsys, *words):
    code = main(["tear", *words, "--json"])
    return code, json.loads(capsys.readouterr().out)


def assert_bordered_triangular(matrix, rows, columns, width):
    assert (sorted(rows), sorted(columns)) == tuple(list(range(n)) for n in matrix.shape)
    size = len(columns) - width
    leading = matrix[rows][:, columns][:size, :size]
    assert not np.triu(leading, 1).any() and (np.diag(leading) == 1).all()


@pytest.mark.parametrize("method", ["heuristic", "ilp", "bnb"])
def test_json_numbers_rows_and_columns_as_the_file_does(tmp_path, capsys, method):
    code, out = run(capsys, saved(tmp_path, LOOP), "--method", method)
    assert (code, out["status"], out["optimal"]) == (0, "optimal", True)
    assert out["width"] == out["lower_bound"] == 1
    assert_bordered_triangular(LOOP, np.array(out["rows"]) - 1, np.array(out["columns"]) - 1, 1)


def test_python_counts_from_zero(tmp_path):
    result = tear(saved(tmp_path, LOOP.T))
    assert_bordered_triangular(LOOP.T, result.rows, result.columns, result.width)


def test_text(tmp_path, capsys):
    assert main(["tear", saved(tmp_path, LOOP)]) == 0
    assert "width 1 (optimal)" in capsys.readouterr().out


def test_only_an_exact_method_is_undecided(tmp_path, capsys):
    path = np.eye(12, k=1) + np.eye(12, k=-1)
    grid = np.kron(path, np.eye(12)) + np.kron(np.eye(12), path) + np.eye(144)
    code, out = run(capsys, saved(tmp_path, grid))
    assert (code, out["status"], out["optimal"]) == (0, "feasible", False)
    code, out = run(capsys, saved(tmp_path, grid), "--method", "bnb", "--time-limit", "0.05")
    assert (code, out["status"], out["optimal"]) == (3, "unknown", False)
    assert out["lower_bound"] < out["width"] == 12
    assert [d["code"] for d in out["diagnostics"]] == ["tearing-time-limit"]


def test_unusable_input(tmp_path, capsys):
    file = saved(tmp_path, LOOP)
    for words in ([file + "x"], [file, "--method", "best"], [file, "--time-limit", "0"], []):
        assert run(capsys, *words)[0] == 2
    for options in ({"method": "best"}, {"time_limit": float("nan")}):
        with pytest.raises(InputError):
            tear(file, **options)
