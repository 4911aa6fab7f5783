"""External C, and the standard library's external functions that need no compiler."""

import json
import math
import pickle
import shutil
import subprocess

import pytest

import modelc
from modelc.cli.main import main
from modelc.grammar.evaluation.foreign import texts
from modelc.grammar.evaluation.foreign.xorshift import generator
from modelc.grammar.load import load_model, load_text
from modelc.grammar.reading import Trusted
from modelc.ir.build import TIME
from modelc.ir.evaluate import evaluate

needs_cc = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
CUBE = """
function cube input Real x; output Real y;
  external "C" annotation(Include = "double cube(double x) { return x*x*x; }"); %s end cube;
function dcube input Real x, dx; output Real dy = 3*x^2*dx; end dcube;
"""
ANNOTATED = CUBE % "annotation(derivative = dcube);"
DECAY = "model M Real x(start = 1, fixed = true); equation der(x) = -cube(x); end M;"
BEST = """optimization M(objective = cube(p) - 12*p)
  parameter Real p(free = true, min = 0, initialGuess = 1); Real x(start = 0, fixed = true);
equation der(x) = 0; end M;"""


def final(path):
    return modelc.simulate(Trusted([path]), "M").to_json()["final"]


@needs_cc
def test_c_runs_only_when_it_is_allowed(saved, capsys):
    path = saved(CUBE % "" + DECAY)
    assert main(["simulate", path]) == 2
    assert "cube is external code, which runs only with --allow-external" in capsys.readouterr().err
    assert main(["--allow-external", "simulate", path, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["final"]["x"] == pytest.approx(3**-0.5, rel=1e-4)


def test_nothing_is_compiled_without_the_option(saved, monkeypatch):
    monkeypatch.setattr(subprocess, "run", lambda *a, **k: pytest.fail("a compiler ran"))
    path = saved(
        ANNOTATED + "model M parameter Real p = cube(2); Real x; equation cube(x) = p; end M;"
    )
    assert modelc.check(path).status == "nonsingular"
    with pytest.raises(modelc.InputError, match="--allow-external"):
        modelc.roots(path)


@needs_cc
def test_a_size_may_come_from_c(saved):
    path = saved(ANNOTATED + "model M Real x[:] = ones(integer(cube(2))); end M;")
    assert modelc.check(path, allow_external=True).counts["equations"] == 8
    with pytest.raises(modelc.InputError, match="--allow-external"):
        modelc.check(path)


def test_a_missing_compiler_is_named(saved, monkeypatch, tmp_path):
    monkeypatch.setenv("CC", str(tmp_path / "absent"))
    with pytest.raises(modelc.InputError, match=r"needs a compiler, but there is no `.*absent`"):
        final(saved(CUBE % "" + DECAY))


@needs_cc
@pytest.mark.parametrize(
    ("note", "words"),
    [('Include = "double cube(double x) { return z; }"', "does not compile"), ("", "cube")],
)
def test_broken_c_is_reported_at_its_clause(saved, note, words):
    text = (
        f'function cube input Real x; output Real y;\n external "C" annotation({note}); end cube;'
    )
    with pytest.raises(modelc.InputError, match=words) as failure:
        final(saved(text + DECAY))
    assert (failure.value.diagnostics[0].code, failure.value.diagnostics[0].span.line) == (
        "external-code",
        2,
    )


@needs_cc
def test_an_optimum_needs_the_annotation(saved):
    found = modelc.compile(saved(ANNOTATED + BEST), allow_external=True).transcribe().solve()
    assert (found.parameters["p"], found.objective) == pytest.approx((2, -16))
    with pytest.raises(modelc.InputError, match="cube is needed, but it is external C"):
        modelc.compile(saved(CUBE % "" + BEST), allow_external=True).transcribe().solve()


@needs_cc
def test_arrays_strings_and_several_outputs(saved):
    text = """function f input Real a[:, :]; input String s; input Boolean twice;
        output Real sums[size(a, 1)]; output Integer length; output Boolean odd;
      external "C" odd = rows(a, size(a, 1), size(a, 2), s, twice, sums, length) annotation(Include = "
        int rows(const double *a, size_t n, size_t m, const char *s, int twice, double *y, int *length) {
          for (size_t k = 0; k < n*m; k++) y[k/m] += (1 + twice)*a[k];
          *length = strlen(s); return 4*(*length % 2); }"); end f;
      model M Real y[2]; Integer n; Boolean odd;
      equation (y, n, odd) = f([1, 2, 3; time, 5, 6], "a\\"b", true); end M;"""
    found = final(saved(text))
    assert [found[name] for name in ("y[1]", "y[2]", "n", "odd")] == [12, 24, 3, 1]


@needs_cc
def test_headers_and_libraries_lie_in_the_resources(tmp_path):
    home = tmp_path / "P"
    for folder in ("Include", "Library"):
        (home / "Resources" / folder).mkdir(parents=True)
    (home / "Resources/Include/half.h").write_text("double half(double);")
    (tmp_path / "half.c").write_text("double half(double x) { return x/2; }")
    target = home / "Resources/Library/libhalf.so"
    subprocess.run(["cc", "-shared", "-fPIC", tmp_path / "half.c", "-o", target], check=True)
    (home / "package.mo").write_text("""package P function half input Real x; output Real y;
      external "C" annotation(Include = "#include \\"half.h\\"", Library = "half"); end half;
      model M Real y = half(3*time); end M; end P;""")
    assert final(home)["y"] == 1.5


GAIN = """
class Gain extends ExternalObject;
  constant String code = "void *make(double k) { double *p = malloc(8); *p = k; return p; }
    double scaled(void *p, double x) { if (x > 5) ModelicaFormatError(\\"%g is too much\\", x);
      return *(double *)p*x; }";
  function constructor input Real k; output Gain g; external "C" g = make(k) annotation(Include = code); end constructor;
  function destructor input Gain g; external "C" free(g) annotation(Include = code); end destructor;
end Gain;
function scaled input Gain g; input Real x; output Real y; external "C" annotation(Include = Gain.code); end scaled;
model M parameter Gain a = Gain(2), b = Gain(3); Real x(start = 1, fixed = true), y = scaled(b, RATE*time);
equation der(x) = -scaled(a, x); end M;"""


@needs_cc
def test_each_external_object_has_its_own_data(saved):
    path = saved(GAIN.replace("RATE", "4"))
    found = final(path)
    assert (found["x"], found["y"]) == pytest.approx((math.exp(-2), 12), rel=1e-4)
    value = load_model(Trusted([path]), "M").equations[0].rhs
    assert (
        evaluate(value, {TIME: 1.0})
        == evaluate(pickle.loads(pickle.dumps(value)), {TIME: 1.0})
        == 12
    )


@needs_cc
def test_an_error_in_c_ends_the_simulation(saved, capfd):
    with pytest.raises(modelc.ModelcError, match="scaled"):
        final(saved(GAIN.replace("RATE", "10")))
    assert "is too much" in capfd.readouterr().err


@pytest.mark.parametrize(
    ("function", "use", "words"),
    [
        (
            'impure function f input Real x; output Real y; external "C"; end f;',
            "y = f(time);",
            "impure",
        ),
        (
            'function f input Real x; output Real y; external "FORTRAN 77"; end f;',
            "y = f(time);",
            "only C",
        ),
        ('function f input Real x; external "C"; end f;', "y = 1; f(time);", "side effects"),
    ],
)
def test_what_cannot_be_called_is_refused(saved, function, use, words):
    with pytest.raises(modelc.InputError, match=words):
        final(saved(f"{function} model M Real y; equation {use} end M;"))


def star64(s):
    x = s[0] ^ s[0] >> 12
    x ^= (x << 25) % 2**64
    s[0] = (x ^ x >> 27) * 2685821657736338717 % 2**64
    return s[0]


def plus128(s):
    x = s[0] ^ (s[0] << 23) % 2**64
    s[:] = s[1], ((x ^ s[1] ^ x >> 17 ^ s[1] >> 26) + s[1]) % 2**64
    return s[1]


def star1024(s):
    last, s[16] = s[s[16]], (s[16] + 1) % 16
    x = s[s[16]] ^ (s[s[16]] << 31) % 2**64
    s[s[16]] = last ^ last >> 30 ^ x ^ x >> 11
    return s[s[16]] * 1181783497276652981 % 2**64


def signed(x, bits):
    return (x + 2 ** (bits - 1)) % 2**bits - 2 ** (bits - 1)


@pytest.mark.parametrize(
    ("name", "step", "size"),
    [("64star", star64, 1), ("128plus", plus128, 2), ("1024star", star1024, 16)],
)
def test_the_generators_agree_with_integer_arithmetic(name, step, size):
    words = [pow(7, 40 + k, 2**64) for k in range(size)] + [14] * (size == 16)
    state = [signed(w >> k, 32) for w in words[:size] for k in (0, 32)] + words[size:]
    for _ in range(40):
        *state, number = generator(f"ModelicaRandom_xorshift{name}").values(*state)
        assert number == signed(step(words), 64) * 2.0**-64 + 0.5


def test_random_numbers_at_events(saved):
    text = """function random input Integer a[2]; output Real y; output Integer b[2];
      external "C" ModelicaRandom_xorshift64star(a, b, y); end random;
      model M Integer s[2](start = {5, 0}, each fixed = true); discrete Real y(start = 0, fixed = true);
      equation when sample(0.1, 0.4) then (y, s) = random(pre(s)); end when; end M;"""
    state = [5]
    expected = [signed(star64(state), 64) * 2.0**-64 + 0.5 for _ in range(3)][-1]
    assert modelc.simulate(saved(text))["y"][-1] == expected


def test_a_file_is_read_once_for_all_its_lines(saved, monkeypatch):
    reads, read = [], texts.read_bytes
    monkeypatch.setattr(texts, "read_bytes", lambda file: reads.append(file) or read(file))
    text = """function line input String file; input Integer k; output String s; output Boolean ended;
      external "C" s = ModelicaInternal_readLine(file, k, ended); end line;
      model M constant String s = line("FILE", 3) + line("FILE", 1); end M;"""
    for lines, expected in (("a\nb\nc\n", "ca"), ("dd\ne\nf\n", "fdd")):
        model = load_text(text.replace("FILE", saved(lines, "lines.txt")))
        assert model.variables["s"].binding.value == expected
    assert len(reads) == 2


@needs_cc
@pytest.mark.parametrize("form", ["modelica", "dae", "nlp"])
def test_c_is_not_emitted(saved, form):
    with pytest.raises(modelc.InputError, match="cannot be written out, since it is external C"):
        modelc.emit(saved(ANNOTATED + BEST), format=form, allow_external=True)


def test_a_matrix_and_a_quoted_string_are_read(saved):
    file = saved("#1\ndouble A(2, 3)\n1 2 3\n4 5 6\n", "a.txt")
    text = f"""function sizes input String file, name; output Integer n[2]; external "C" ModelicaIO_readMatrixSizes(file, name, n); end sizes;
      function read input String file, name; input Integer n, m; output Real a[n, m];
        external "C" ModelicaIO_readRealMatrix(file, name, a, size(a, 1), size(a, 2), true); end read;
      function scan input String s; output String word; output Integer next; external "C" ModelicaStrings_scanString(s, 1, next, word); end scan;
      model M constant Integer n[2] = sizes("{file}", "A"); constant Real a[:, :] = read("{file}", "A", n[1], n[2]);
        constant String s = scan("  \\"one two\\" three"); end M;"""
    variables = load_text(text).variables
    assert [variables[name].binding.value for name in ("a[2,1]", "a[1,3]", "s")] == [
        4,
        3,
        "one two",
    ]


def test_two_impure_calls_do_not_cancel(saved):
    text = """impure function draw input Integer id; output Real y; external "C"; end draw;
      impure function scaled output Real y = 2*draw(1); end scaled;
      model M Real y = scaled() - scaled(); end M;"""
    with pytest.raises(modelc.InputError, match="draw is impure"):
        modelc.simulate(saved(text))


@pytest.mark.parametrize(
    "body", ["CHECK r := a^2;", "r := a; while r > 1 loop CHECK r := r/2; end while;"]
)
def test_an_assertion_in_a_call_is_not_dropped_for_want_of_a_value(saved, body):
    text = f"""function fits input Real x; output Boolean ok; external "C"; end fits;
      function f input Real a; output Real r; algorithm {body} annotation(Inline = false); end f;
      model M Real y = f(time); end M;""".replace("CHECK", 'assert(fits(a), "no");')
    with pytest.raises(modelc.InputError, match=r"the function (fits|f\b)"):
        modelc.simulate(saved(text))
