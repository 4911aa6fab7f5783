"""Finding libraries, choosing their versions, and parsing only what is used."""

import itertools
import json
import os

import pytest

import modelc
from modelc.cli.main import main
from modelc.grammar.load import load_model, load_text
from modelc.grammar.syntax.parser import parse
from modelc.grammar.syntax.skimming import skim


def install(folder, entry, version, name="Lib"):
    """A library whose model Part has the major version as its parameter k."""
    package = folder / entry
    package.mkdir(parents=True)
    (package / "package.mo").write_text(
        f'package {name} model Broken Real; end Broken; annotation(version = "{version}"); end {name};'
    )
    (package / "Part.mo").write_text(
        f"within {name}; model Part parameter Real k = {version[:3]}; end Part;"
    )
    return str(folder)


def user(saved, uses=None):
    annotation = f'annotation(uses(Lib(version = "{uses}")));' if uses else ""
    return saved(f"model M extends Lib.Part; {annotation} end M;", "M.mo")


def taken(*paths):
    return load_model(paths).variables["k"].binding.number


def test_the_order_of_the_search(tmp_path, saved, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    install(tmp_path / ".openmodelica/libraries", "Lib 3.0.0+maint.om", "3.0.0")
    assert taken(user(saved)) == 3
    folders = [str(tmp_path / "absent"), install(tmp_path / "path", "Lib", "2.0.0")]
    monkeypatch.setenv("MODELICAPATH", os.pathsep.join(folders))
    assert taken(user(saved)) == 2
    given = install(tmp_path / "given", "Lib", "1.0.0")
    for folder in (given, f"{given}/Lib"):
        assert taken(user(saved), modelc.LibraryFolder(folder)) == 1
    assert taken(user(saved, "2.0.0"), modelc.LibraryFolder(given)) == 2


@pytest.mark.parametrize(
    ("uses", "version", "severity"),
    [(None, 2.1, "note"), ("2.0", 2, "note"), ("1.5.0", 1, "note"), ("7.0.0", 2.1, "warning")],
)
def test_versions(tmp_path, saved, monkeypatch, uses, version, severity):
    for each in ("1.0.0", "2.0.0", "2.1.0"):
        monkeypatch.setenv("MODELICAPATH", install(tmp_path / "path", f"Lib {each}", each))
    model = load_model(user(saved, uses))
    assert model.variables["k"].binding.number == version
    (said,) = model.diagnostics
    assert said.severity == severity
    assert f"Lib {version:.1f}.0 is taken from {tmp_path}" in said.message


def test_a_class_of_a_library_needs_no_file(tmp_path, capsys):
    folder = install(tmp_path, "Lib", "1.0.0")
    assert main(["simulate", "--library", folder, "--model", "Lib.Part", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["parameters"] == {"k": 1}
    assert main(["check", "--library", folder, "--model", "Lib.Part"]) == 0
    for words in (["--model", "Lib.Broken"], ["--model", "Lib.Prat"], ["--model", "Part"], []):
        assert main(["check", "--library", folder, *words]) == 2
    assert main(["check", "--library", f"{folder}/absent", "--model", "Lib.Part"]) == 2


def test_the_built_in_package_serves_what_the_installed_one_lacks(tmp_path, saved, monkeypatch):
    part = saved("model M extends Modelica.Part; end M;", "part.mo")
    with pytest.raises(modelc.InputError, match=r"git clone .*`--library"):
        load_model(part)
    monkeypatch.setenv("MODELICAPATH", install(tmp_path / "path", "Modelica", "4.0.0", "Modelica"))
    assert taken(part) == 4
    old = load_model(saved("model M Modelica.SIunits.Mass m = 1; end M;", "old.mo"))
    assert (old.variables["m"].unit, old.diagnostics) == ("kg", ())


TRICKY = r"""within; // package Not
package P "end P; model X"
  /* model Y */ import Q.*;
  type T = Real(unit = "a;b") annotation(Icon(x = ")"));
  replaceable package R = Q;
  constant Real 'end P' = 1;
  partial model P
    parameter Real x[2] = {1, 2} annotation(Dialog(a = "("), Evaluate = true);
    A a(redeclare model B = C) annotation(Placement(b(c = {1/2})));
    encapsulated operator function 'f' input Real u; end 'f';
  equation
    if true then x[end] = 1; end if;
  end P;
  package Inner extends Q; redeclare model extends Z end Z; model W end W; end Inner;
  annotation(version = "1");
end P;
"""


def test_skimming_gives_what_parsing_gives():
    skimmed, parsed = skim(TRICKY, "f").classes[0], parse(TRICKY, "f").classes[0]
    assert list(skimmed.unread) == ["T", "P", "Inner"]
    pending = [skimmed]
    for definition in pending:
        pending += [definition.nested(name) for name in list(definition.unread)]
    assert skimmed.reads_like(parsed)
    x, expected = (each.classes["P"].components["x"] for each in (skimmed, parsed))
    assert x.annotation.is_true("Evaluate")
    assert x.span == expected.span


def test_the_built_in_package_has_the_library_s_bounds_and_argument_names(solution):
    types = "StaticPressure SoundPressure OsmoticPressure SurfaceDensityOfCharge"
    for name in (*types.split(), "VolumeDensityOfCharge"):
        model = load_text(f"model M Modelica.Units.SI.{name} x = 1; end M;")
        assert model.variables["x"].min.number == 0
    text = "model M Real x = Modelica.Units.Conversions.from_degC(Celsius = 20); end M;"
    assert solution(text)["x"] == pytest.approx(293.15)


@pytest.mark.parametrize(
    ("others", "own", "version", "severity"),
    [
        (["Old"], None, 1, "note"),
        (["Outer"], None, 1, "note"),
        (["Old", "Middle"], None, 2, "warning"),
        (["Middle"], "1.0.0", 1, "warning"),
        ([], None, 3, "note"),
    ],
)
def test_versions_do_not_depend_on_the_order_of_names(
    tmp_path, saved, others, own, version, severity
):
    for major in (1, 2, 3):
        folder = install(tmp_path / "all", f"Lib {major}.0.0", f"{major}.0.0")
    for name, used, wanted in (("Old", "Lib", 1), ("Middle", "Lib", 2), ("Outer", "Old", 1)):
        uses = f'annotation(uses({used}(version = "{wanted}.0.0")));'
        saved(f"package {name} model Part end Part; {uses} end {name};", f"all/{name}.mo")
    uses = f'annotation(uses(Lib(version = "{own}")));' if own else ""
    for names in itertools.permutations(["Lib", *others]):
        parts = "".join(f"{name}.Part my{name};" for name in names)
        path = saved(f'model M "Old.Part" /* Old */ {parts} {uses} end M;', "M.mo")
        model = load_model([path, modelc.LibraryFolder(folder)])
        assert model.variables["myLib.k"].binding.number == version
        assert [d.severity for d in model.diagnostics if d.message.startswith("Lib ")] == [severity]
