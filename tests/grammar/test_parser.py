import json

import pytest
from lark.exceptions import GrammarError

from modelc.grammar.load import load_text
from modelc.grammar.syntax import tables
from modelc.grammar.syntax.parser import parse

WHOLE_SYNTAX = r"""
within A.B;
encapsulated partial package P "a" + "b"
  import X = A.B; import A.*; import A.{b, c}; import A.b "why";
  extends .Q(break x, y = break, redeclare replaceable package M = N(k = 1) constrainedby O,
    redeclare each final Real z[2](start = 1) = 2) annotation(a = 1);
  replaceable model R = S constrainedby T(k = 2) "r";
  redeclare function extends f(x = 1) "f" algorithm end f;
  operator record C operator '+' function add end add; end '+';
    operator function '0' end '0'; end C;
  expandable connector Bus end Bus;
  type E = enumeration(a "first", 'b c'); type Open = enumeration(:);
  function df = der(f, x);
  impure function g input Real[:] x; external "C" y = g(x, size(x, 1)) annotation(Library = "m");
    annotation(Inline = true); end g;
  model M
    annotation(Icon(graphics = {Line(points = {{-1, 2}}, color = {0, 0, 255})}));
    inner outer flow discrete Real a[2, :] = {i*j for i in 1:2, j in 1:2:5} if b "c", d;
    stream Real h;
  initial equation
    (a, , b) = f(function g(k = 1), y = .P.c[end].d);
  equation
    when {initial(), sample(0, 1)} then reinit(x, 0); elsewhen b then end when;
    for i, j in E loop connect(a[i].p, b) annotation(Line()); end for;
    if a then elseif b then x = [1, 2; 3, 4] .^ 2 ./ 3 .+ 1; else end if "c";
  protected
    Real z := 1;
  initial algorithm
    while not a or b and c loop break; end while; (x, y) := f(); return;
  public
  end M;
end P;
"""


def test_the_whole_syntax_parses():
    source = parse(WHOLE_SYNTAX, "f")
    assert source.within == ["A", "B"]
    assert list(source.classes[0].classes) == ["R", "f", "C", "Bus", "E", "Open", "df", "g", "M"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-2^2 + 10", 6),
        ("8/4/2", 1),
        ("7 - (2 - 1)", 6),
        ("(1 + 3)^2*2", 32),
        ("2*3^2", 18),
        ("2./4", 0.5),
        (".5e1 + 1.e-1", 5.1),
        ("1e+2-1", 99),
        ("3 * -2.0 * 2", -12),
        ("if not true or true and false then 1 else 2", 2),
        ("1 /* a * b / c */ + // x\n 2", 3),
    ],
)
def test_precedence_and_literals(text, expected):
    assert load_text(f"model M Real x = {text}; end M;").equations[0].rhs.number == expected


def test_optimicas_keywords_are_names_in_plain_modelica():
    model = load_text(
        "model M Real constraint, optimization, notch = 1;"
        "equation constraint = if 1 < optimization then 1 else 2; optimization = constraint; end M;"
    )
    assert list(model.variables) == ["constraint", "optimization", "notch"]


def test_quoted_names_lose_quotes_and_escapes():
    model = load_text(r"""model 'A b' Real 'x[1].\'y\'' = 1 "say \"hi\""; end 'A b';""")
    assert (model.name, model.variables["x[1].'y'"].description) == ("A b", 'say "hi"')


@pytest.mark.parametrize(
    ("text", "place", "words"),
    [
        ("model M\n  Real x\n  Real y;\nend M;", (3, 3), "expected `;`"),
        ("model M\n  Real x = (1 + 2;\nend M;", (2, 18), "`)`"),
        ("model M Real x = 2^3^2; end M;", (1, 21), "parentheses"),
        ("model M Real x = 1 + -1; end M;", (1, 22), "parentheses"),
        ('model M Real x "open; end M;', (1, 16), "string is never closed"),
        ("model M /* open end M;", (1, 9), "comment is never closed"),
        ("model M Real x = 1 \u2212 2; end M;", (1, 20), "U+2212"),
        ("model M Real x = 1e999; end M;", (1, 18), "too large"),
        ("model M Real x;\n", (1, 16), "end of the file"),
        ("Real x;", (1, 1), "expected a class"),
    ],
)
def test_syntax_errors_say_where_and_what(refusal, text, place, words):
    found = refusal(text)
    assert (found.code, found.span[1:]) == ("syntax", place)
    assert words in found.message


def test_a_conflict_in_the_grammar_is_an_error():
    with pytest.raises(GrammarError, match="conflict"):
        tables.build_tables('start: e\ne: e "+" e | "x"')


@pytest.fixture
def small_grammar(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(tables, "grammar_text", lambda: 'start: "a" "b"')


def test_tables_come_from_the_cache(small_grammar, monkeypatch):
    built = tables.load_tables()
    monkeypatch.setattr(tables, "build_tables", None)
    assert json.dumps(tables.load_tables()) == json.dumps(built)


@pytest.mark.parametrize("damage", [lambda b: b[:-9], lambda b: b"\xff", lambda b: b[:-2] + b"7]"])
def test_a_damaged_cache_is_rebuilt(small_grammar, tmp_path, damage):
    tables.load_tables()
    [path] = (tmp_path / "modelc").iterdir()
    damaged = damage(path.read_bytes())
    path.write_bytes(damaged)
    found = tables.load_tables()
    assert "a" in found.actions[found.start]
    assert path.read_bytes() != damaged


def test_a_cache_that_cannot_be_written_does_no_harm(small_grammar, tmp_path):
    (tmp_path / "modelc").write_text("a file in the folder's place")
    found = tables.load_tables()
    assert "a" in found.actions[found.start]
