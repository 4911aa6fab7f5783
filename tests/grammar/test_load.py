import numpy as np
import pytest

from modelc.grammar.load import load_model, load_text, read_library
from modelc.ir.diagnostics import InputError

TUNABLE = """
model M
  type E = enumeration(a, b);
  parameter Integer n = 1;
  parameter Real gain = 1, v[:] = ones(n), twice = 2*gain;
  parameter E e = E.a;
  final parameter Real locked = 1;
  constant Real c = 1;
  input Real u;
  Real y = twice*sum(v) + Integer(e);
end M;
"""


@pytest.mark.parametrize(
    ("overrides", "expected"),
    [
        ({"gain": 3}, 7),
        ({"gain": "2*n + c", "n": np.int64(2)}, 21),
        ({"v": "{1, 2, 3}"}, 13),
        ({"v": np.array([1.0, 2.0])}, 7),
        ({"n": 2, "v[ 2 ]": -5}, -7),
        ({"e": "E.b"}, 4),
    ],
)
def test_overrides(solution, overrides, expected):
    model = load_text(TUNABLE, None, overrides)
    assert solution(model)["y"] == pytest.approx(expected)
    assert not model.diagnostics


def test_an_override_of_an_input_is_its_start():
    u = load_text(TUNABLE, None, {"u": 2}).variables["u"]
    assert (u.kind, u.start.number) == ("input", 2)


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ({"gian": 1}, "did you mean gain?"),
        ({"v[2]": 1}, "no such parameter"),
        ({"locked": 1}, "final"),
        ({"c": 1}, "constant"),
        ({"y": 1}, "neither a parameter"),
        ({"n": 1.5}, "Integer"),
        ({"gain": True}, "expected a number"),
        ({"gain": float("nan")}, "cannot be set"),
        ({"gain": "1); Real z = (2"}, "not a Modelica expression"),
        ({"gain": "__import__('os')"}, "unknown"),
        ({"gain": "twice"}, "depends on itself"),
    ],
)
def test_refused_overrides(refusal, overrides, words):
    assert words in refusal(TUNABLE, None, overrides).message


PARTS = "package P partial model Base end Base; model Part end Part; model Top Part p; end Top;"


def test_choosing_the_model(refusal):
    assert load_text(PARTS + "end P;").name == "P.Top"
    assert load_text(PARTS + "optimization O end O; end P;").name == "P.O"
    two = PARTS + "package Q model Part end Part; end Q; end P;"
    assert "P.Top and P.Q.Part" in refusal(two).message
    assert load_text(two, "Q.Part").name == load_text(two, "'P'.'Q'.Part").name == "P.Q.Part"
    assert "P.Part and P.Q.Part" in refusal(two, "Part").message
    assert "did you mean P.Top?" in refusal(two, "P.Tip").message
    assert "is a package" in refusal(two, "P").message
    assert refusal("").message == "the files hold no model"


@pytest.fixture
def package(tmp_path):
    files = {
        "package.mo": "package Lib constant Real c = 3; end Lib;",
        "Part.mo": "within Lib; model Part Real x = c; end Part;",
        "Examples/package.mo": "within Lib; package Examples end Examples;",
        "Examples/Demo.mo": "within Lib.Examples; model Demo Part p; end Demo;",
    }
    for name, text in files.items():
        path = tmp_path / "my models" / "Lib" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    return tmp_path / "my models" / "Lib"


@pytest.mark.parametrize(
    "given",
    [["."], [".."], ["package.mo"], ["Examples/Demo.mo"], ["Examples"], ["Part.mo", ".", "."]],
)
def test_package_folders(package, given):
    model = load_model([package / each for each in given])
    assert (model.name, model.equations[0].text) == ("Lib.Examples.Demo", "p.x = 3")


def test_a_library_lists_its_models_and_instantiates_each_afresh(package):
    library = read_library(package)
    assert library.model_names() == ["Lib.Examples.Demo", "Lib.Part"]
    assert [list(library.instantiate(k).variables) for k in ("Demo", "Part", "Demo")] == [
        ["p.x"],
        ["x"],
        ["p.x"],
    ]


def test_a_broken_file_matters_only_when_it_is_needed(package):
    (package / "Broken.mo").write_text("within Lib; model Broken Real end Broken;")
    assert load_model(package, "Lib.Part").name == "Lib.Part"
    with pytest.raises(InputError, match=r"Broken\.mo:1:31"):
        load_model(package, "Lib.Broken")


def test_loose_files_within_a_package(tmp_path):
    (tmp_path / "a.mo").write_text("within Lib.Sub; model A Real x = c; end A;")
    (tmp_path / "b.mo").write_text("package Lib constant Real c = 2; package Sub end Sub; end Lib;")
    for names in (["a.mo", "b.mo"], ["b.mo", "a.mo"]):
        assert load_model([tmp_path / name for name in names]).equations[0].text == "x = 2"


def test_two_files_cannot_define_one_class(tmp_path):
    for name in ("a.mo", "b.mo"):
        (tmp_path / name).write_text("model A end A;")
    with pytest.raises(InputError, match="also defined at"):
        load_model(tmp_path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_files_as_people_save_them(tmp_path, encoding, line_end):
    text = '// note\nmodel M\n  Real x = 1 "20 °C";\nend M;\n'.replace("\n", line_end)
    (tmp_path / "m.mo").write_bytes(text.encode(encoding))
    x = load_model(tmp_path / "m.mo").variables["x"]
    assert (x.description, x.span.line) == ("20 °C", 3)
