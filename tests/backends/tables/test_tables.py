import csv
import random
import struct

import DyMat
import numpy as np
import pytest
import scipy.io

from modelc.backends.numerics.trajectories import Trajectories
from modelc.backends.tables.files import WRITABLE, read_sheet, write_trajectories
from modelc.ir.diagnostics import InputError


def read(tmp_path, content, name="data.csv"):
    path = tmp_path / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_sheet(path).table


def as_lists(trajectories):
    signals = {name: values.tolist() for name, values in trajectories.signals.items()}
    return {"time": trajectories.time.tolist()} | signals


@pytest.mark.parametrize(
    "content",
    [
        'time,"x[1,2]",der(a.y)\n0,1.5,-2\n0.5,1e3,0\n',
        "time,x[1,2],der(a.y)\n0,1.5,-2\n0.5,1e3,0",
        "Time, x[1, 2], a.der(y)\r\n0, 1.5, -2\r\n0.5, 1000, 0\r\n",
        "'time','x[1,2]',der('a.y')\n0,1.5,-2\n0.5,1e3,0\n",
        "TIME;'x'[1, 2];der(a.y)\n0;1,5;-2\n0,5;1,0E+03;0\n",
        "sep=;\ntime;x[1,2];der(a.y);;\n0;1.5;-2;;\n;;;;\n0.5;1000;0;;\n",
        "time [s]\tx[1,2]\tder(a.y)\n0\t1,5\t\N{MINUS SIGN}2\n0,5\t1000\tFALSE\n",
        '"time","x[1,2]","der(a.y)",\n"0","1,5","-2",\n"0,5","1000","0",\n',
        "Time, speed and load\n\ntime,x[1,2],der(a.y)\n\n0,1.5,-2\n# pause\n0.5,1e3,0\n\n",
        "2026 test run\nx[1,2],time,der(a.y)\n1.5,0,-2\n1e3,0.5,0\n",
        'time,x[1,2],Remarks,der(a.y)\n0,1.5,,-2\n0.5,1e3,"hot, noisy",0\n',
        ",time,x[1,2],der(a.y)\n0,0,1.5,-2\n1,0.5,1e3,0\n",
        "# time x[1,2] der(a.y)\n 0    1.5 -2\n 0.5  1e3  0\n",
        "time\tx[1,2]\tder(a.y)\r\n0\t1.5\t-2\r\n0.5\t1000\t0\r\n".encode("utf-16"),
        "Prüfstand\ntime;x[1,2];der(a.y)\n0;1,5;-2\n0,5;1000;0\n".encode("cp1252"),
    ],
)
def test_every_way_of_saving_gives_the_same_table(tmp_path, content):
    expected = {"time": [0, 0.5], "x[1,2]": [1.5, 1000], "der(a.y)": [-2, 0]}
    assert as_lists(read(tmp_path, content)) == expected


def test_a_repeated_time_is_a_jump(tmp_path):
    table = read(tmp_path, "time,u\n0,0\n1,0\n1,5\n2,5\n")
    assert table.sample("u", np.array([1.0]), "left") == 0
    assert table.sample("u", np.array([1.0]), "right") == 5
    assert table.sample("u", np.ones(2), np.array([True, False])).tolist() == [5, 0]


@pytest.mark.parametrize(
    ("content", "line", "column", "words"),
    [
        ("", 1, 1, "no header"),
        ("0,1\n1,2\n", 1, 1, "no header"),
        ("time,x\n", 1, 1, "no rows"),
        ("time,x,'x'\n0,1,2\n", 1, 8, "two columns"),
        ("x,time (km)\n0,1\n", 1, 3, "in km"),
        ("time,x\n0,1\n\n1, oops\n", 4, 4, "`oops`"),
        ("time,x\n#N/A,1\n1,2\n", 2, 1, "#N/A"),
        ("time,x\n0,on\n", 2, 3, "finite"),
        ("time,x\n0,inf\n", 2, 3, "finite"),
        ("time,x\n0,1_0\n", 2, 3, "finite"),
        ("x,time\n0,1\n1\n", 3, 2, "`time` is missing"),
        ("time,x\n0,5,1,5\n", 2, 5, "decimal commas"),
        ("x,time\n7,1\n7,0.5\n", 3, 3, "goes back"),
        ("time;x\n0,5;1.234\n", 2, 5, "one decimal mark"),
        ("time\tx\n0\t1,234\n", 2, 3, "1234 or 1.234"),
        ("time;x\n0;1.234\n", 2, 3, "1234 or 1.234"),
        ('time,x\n0,"1,234"\n', 2, 3, "1234 or 1.234"),
    ],
)
def test_a_bad_table_is_refused_at_its_place(tmp_path, content, line, column, words):
    with pytest.raises(InputError, match=words) as failure:
        read(tmp_path, content)
    assert failure.value.diagnostics[0].span == (str(tmp_path / "data.csv"), line, column)


RESULT_TEXT = """\
#1
char Aclass(3,11)
Atrajectory
1.1

char name(5,9)
Time
k
x[1, 2]
a.der(y)
minus_k

char description(5,4)
Time

int x(1,1)



int dataInfo(5,4)
0 1 0 -1 # Time
1 2 0 0
2 2 0 -1
2 -2 0 -1
1 -2 0 0

float data_1(2,2)
0 3
1 3

double data_2(3,2)
0 1 0.5
2
1 4E+00
"""


def assert_is_the_small_result(result):
    assert as_lists(result) == {"time": [0, 0.5, 1], "x[1,2]": [1, 2, 4], "der(a.y)": [-1, -2, -4]}
    assert result.parameters == {"k": 3, "minus_k": -3}


def test_a_text_result_has_aliases_and_parameters(tmp_path):
    assert_is_the_small_result(read(tmp_path, RESULT_TEXT, "result.txt"))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("4E+00", "", "5 numbers"),
        ("4E+00", "four", "not a number"),
        ("4E+00", "4\n2 8", "expected a matrix"),
        ("2 -2 0", "2 -3 0", "are missing"),
        ("0 1 0.5", "0 1 1.5", "increasing"),
    ],
)
def test_a_damaged_text_result_is_refused(tmp_path, old, new, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, RESULT_TEXT.replace(old, new), "result.txt")


@pytest.mark.parametrize("layout", ["binNormal", "binTrans"])
def test_a_mat_result_written_by_scipy(tmp_path, layout):
    names = ["Time", "k", "x[1, 2]", "a.der(y)", "minus_k"]
    matrices = {
        "name": np.array([list(name.ljust(9)) for name in names]),
        "dataInfo": np.array([[0, 1], [1, 2], [2, 2], [2, -2], [1, -2]], np.int32),
        "data_1": np.array([[0, 3], [1, 3]], np.float32),
        "data_2": np.array([[0, 1], [0.5, 2], [1, 4]], np.float32),
    }
    if layout == "binTrans":
        matrices = {name: matrix.T.copy() for name, matrix in matrices.items()}
    head = np.array([text.ljust(11) for text in ("Atrajectory", "1.1", "", layout)])
    scipy.io.savemat(tmp_path / "r.mat", {"Aclass": head} | matrices, format="4")
    assert_is_the_small_result(read_sheet(tmp_path / "r.mat").table)


def test_a_mat_file_of_another_kind_is_refused(tmp_path):
    scipy.io.savemat(tmp_path / "r.mat", {"x": np.eye(2)})
    with pytest.raises(InputError, match="not a Dymola or OpenModelica result"):
        read_sheet(tmp_path / "r.mat")


SAMPLE = Trajectories(
    np.array([0, 0.1, 0.1, 1 / 3]),
    {"x[1,2]": np.array([1e-300, np.pi, -1e300, 0.1 + 0.2]), "der(a.y)": np.arange(4.0)},
    {"k": 2 / 3},
)


def test_dymat_reads_our_mat(tmp_path):
    write_trajectories(tmp_path / "r.mat", SAMPLE)
    result = DyMat.DyMatFile(str(tmp_path / "r.mat"))
    assert set(result.names()) == {"x[1,2]", "der(a.y)", "k"}
    assert result["x[1,2]"].tolist() == SAMPLE.signals["x[1,2]"].tolist()
    assert result.abscissa("x[1,2]", valuesOnly=True).tolist() == SAMPLE.time.tolist()
    assert result["k"].tolist() == [2 / 3, 2 / 3]
    assert struct.unpack_from("<5i", (tmp_path / "r.mat").read_bytes()) == (51, 4, 11, 0, 7)


@pytest.mark.parametrize("suffix", WRITABLE)
@pytest.mark.parametrize("rows", [1, 7, 2100])
def test_every_digit_survives(tmp_path, suffix, rows):
    rng = np.random.default_rng(rows)
    values = rng.normal(size=(100, rows)) * 10.0 ** rng.integers(-300, 300, (100, rows))
    written = Trajectories(np.sort(rng.random(rows)), {f"x[{k},1]": values[k] for k in range(100)})
    write_trajectories(tmp_path / f"r{suffix}", written)
    assert as_lists(read_sheet(tmp_path / f"r{suffix}").table) == as_lists(written)


def test_names_stay_text_in_a_spreadsheet(tmp_path):
    names = ["=1+1", "+a", "-a", "@a", "\tb", "1e3", 'a"b', "a;=b", "it's", "'q'", "Time", "a\nb"]
    written = Trajectories(np.zeros(1), {name: np.ones(1) for name in names})
    write_trajectories(tmp_path / "r.csv", written)
    with open(tmp_path / "r.csv", newline="") as file:
        header = next(csv.reader(file))
    assert header[0] == "time"
    assert all(cell[0].isalpha() or cell[0] == "'" for cell in header)
    assert list(read_sheet(tmp_path / "r.csv").table.signals) == names


def test_an_unknown_suffix_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"\.csv or \.mat"):
        write_trajectories(tmp_path / "r.xlsx", SAMPLE)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("suffix", [*WRITABLE, ".txt"])
def test_damage_never_gives_a_traceback(tmp_path, suffix):
    clean = RESULT_TEXT.encode()
    if suffix in WRITABLE:
        write_trajectories(tmp_path / f"r{suffix}", SAMPLE)
        clean = (tmp_path / f"r{suffix}").read_bytes()
    rng, refused = random.Random(1), 0
    for _ in range(400):
        data = bytearray(clean[: rng.choice([len(clean), rng.randrange(1, len(clean))])])
        for _ in range(2):
            data[rng.randrange(len(data))] = rng.choice(b"\0\1\xff\n\"',;09 -[")
        try:
            read(tmp_path, bytes(data), f"damaged{suffix}")
        except InputError:
            refused += 1
    assert refused > 100
