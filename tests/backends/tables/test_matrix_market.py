import numpy as np
import pytest
import scipy.io
import scipy.sparse

from modelc import InputError
from modelc.backends.tables.matrix_market import read_pattern

GENERAL = "%%MatrixMarket matrix coordinate integer general\n"


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "a.mtx").write_bytes(text.encode(encoding))
        return read_pattern(tmp_path / "a.mtx")

    return read


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.coo_array])
@pytest.mark.parametrize("kind", [int, float, complex])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric"])
def test_what_scipy_writes(tmp_path, layout, kind, symmetry):
    matrix = np.random.default_rng(0).integers(-2, 3, (6, 6))
    lower = np.tril(matrix, -1)
    matrix = {
        "general": matrix[:4],
        "symmetric": np.tril(matrix) + lower.T,
        "skew-symmetric": lower - lower.T,
    }[symmetry]
    scipy.io.mmwrite(tmp_path / "a.mtx", layout(matrix.astype(kind)), symmetry=symmetry)
    rows, solvable, columns = read_pattern(tmp_path / "a.mtx")
    assert rows == [np.flatnonzero(row).tolist() for row in matrix]
    assert solvable == [np.flatnonzero((row != 0) & (row != 2)).tolist() for row in matrix]
    assert columns == 6


def test_repeated_entries_are_not_added_and_a_listed_zero_occurs(read):
    text = GENERAL + "1 3 5\n1 1 1\n1 1 1\n1 2 2\n1 2 1\n1 3 0\n"
    assert read(text) == ([[0, 1, 2]], [[0, 2]], 3)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_untidy_files(read, encoding):
    text = "\r\n%%matrixmarket MATRIX Coordinate real general \r\n% é\r\n\r\n 2\t2 2\r\n"
    text += "1 1 2.0D+00\r\n% more\r\n2 2 1e0"
    assert read(text, encoding) == ([[0], [1]], [[], [1]], 2)


def test_a_pattern_has_no_values(read):
    text = "%%MatrixMarket matrix coordinate pattern symmetric\n2 2 1\n2 1\n"
    assert read(text) == ([[1], [0]], [[1], [0]], 2)


@pytest.mark.parametrize(
    ("text", "line", "column", "words"),
    [
        ("", 1, 1, "not a Matrix Market file"),
        ("model M end M;", 1, 1, "not a Matrix Market file"),
        ("%%MatrixMarket vector coordinate real general", 1, 16, "expected matrix"),
        ("%%MatrixMarket matrix coordinate real", 1, 38, "expected general or"),
        ("%%MatrixMarket matrix array pattern general", 1, 29, "must hold values"),
        ("%%MatrixMarket matrix array real symmetric\n2 3", 2, 3, "must be square"),
        (GENERAL, 1, 1, "ends before"),
        (GENERAL + "2 2", 2, 4, "rows, columns and entries"),
        (GENERAL + "2 -2 0", 2, 3, "whole number"),
        (GENERAL + "2 99999999999 0", 2, 1, "exceeds the limit"),
        (GENERAL + "2 2 2\n1 1 1", 2, 1, "ends after 1"),
        (GENERAL + "2 2 1\n1 1 1\n2 2 1", 4, 1, "more entries"),
        (GENERAL + "2 2 1\n0 1 1", 3, 1, "row 0 is not between 1 and 2"),
        (GENERAL + "2 2 1\n1 3 1", 3, 3, "column 3 is not"),
        (GENERAL + "2 2 1\n1 1", 3, 4, "and a value"),
        (GENERAL + "2 2 1\n1 1 2,0", 3, 5, "expected a number"),
    ],
)
def test_errors_name_their_place(read, text, line, column, words):
    with pytest.raises(InputError, match=words) as caught:
        read(text)
    assert caught.value.diagnostics[0].span[1:] == (line, column)
