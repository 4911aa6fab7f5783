import pytest

from modelc import InputError
from modelc.grammar.load import load_model
from modelc.sweeps.parameter_table import table_instances


def read(regulator, text, encoding="utf-8"):
    path = regulator.with_name("cases.csv")
    path.write_bytes(text.encode(encoding))
    return table_instances(load_model(regulator), path)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("w,k[2]\n1.5,2\n3,4\n", "utf-8"),
        ("Cases for w\r\n\r\nw;k[2]\r\n1,5;2\r\n3;4\r\n", "utf-8-sig"),
        ("Study 3 of x and w\nDate;2024\nw;k[2]\n1,5;2\n3;4\n", "utf-8"),
        ("k[2]\tw\n2\t1.5\n4\t3\n", "utf-16"),
        (',"w","k[2]"\n0,1.5,2\n1,3,4\n', "utf-8"),
        ("Case,w,k[2],remark\n1,1.5,2,low w\n2,3,4,high x\n", "utf-8"),
        ("# w in 1/s\nw k[2]\n# larger x\n1.5 2\n3 4", "utf-8"),
    ],
)
def test_tables_as_people_save_them(regulator, text, encoding):
    rows = [i.parameters for i in read(regulator, text, encoding)]
    assert rows == [{"w": 1.5, "k[2]": 2}, {"w": 3, "k[2]": 4}]


def test_one_column_and_start_values(regulator):
    assert [i.parameters for i in read(regulator, "w\n1.5\n3\n")] == [{"w": 1.5}, {"w": 3}]
    (row,) = read(regulator, "x,w\n5,3\n")
    assert (row.initial, row.parameters) == ({"x": 5}, {"w": 3})


@pytest.mark.parametrize(
    ("text", "code", "words", "line"),
    [
        ("w,ww\n1,2\n", "unknown-name", "did you mean w", 2),
        ("w,n\n1,2\n", "not-tunable", "--set", 2),
        ("w,k[1]\n1,2\n1,\n", "table", "missing", 3),
        ("w,k[1]\n1,low\n2,high\n", "table", "k[1] holds no numbers", 1),
        ("1,2\n3,4\n", "table", "no header", 1),
        ("w\n", "table", "no rows", 1),
    ],
)
def test_bad_tables_are_refused_with_their_line(regulator, text, code, words, line):
    with pytest.raises(InputError) as failure:
        read(regulator, text)
    (fault,) = failure.value.diagnostics
    assert (fault.code, fault.span.line) == (code, line)
    assert words in fault.message
