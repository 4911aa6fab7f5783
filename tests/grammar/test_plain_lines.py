"""The short cut through an export's plain lines, against the grammar."""

import random

import pytest

from modelc.grammar.load import load_text
from modelc.grammar.syntax import lexer
from modelc.grammar.syntax.plain_lines import DECLARATION, EQUALITY
from modelc.ir.diagnostics import InputError

EXPORT = """//! base 0.1.0
package 'P'
  model 'P'
    Real 'first';
    parameter Real 'a.k'(unit = "N/m", quantity = "Stiffness", min = 0.0) = 2.5e3 "A (stiff) one";
    parameter Real 'b.k'(unit = "N/m", quantity = "Stiffness", min = 0.0) = 7. "Another; softer";
    constant Integer 'a.n'(min = 1, max = 3) = 2 annotation(Evaluate = true);
    parameter Integer 'b.n' = 3 annotation(Evaluate = true);
    Real 'a.r[1]'(start = 1.0, nominal = 10);
    Real 'a.r[2]'(start = 1.0, nominal = 10) "The same attributes";
    Real 'b.r[1]'(min = -1.0);
    Real 'b.r[2]'(displayUnit = "deg", unit = "rad");
  equation
    'first' = sum('a.r') * 'a.k';
    'a.r[1]' = 'b.r[1]';
    'a.r[2]' = 0.5;
    if 'a.n' == 2 then
      'b.r[1]' = time;
      'b.r[2]' = 'b.k';
    else
      'b.r[1]' = 1;
      'b.r[2]' = 2;
    end if;
  end 'P';
end 'P';
"""
PIECES = [
    *";'\"(),= \n\\.[-",
    *("1e999", "0.5", "e5", "٣", "// c\n", "/* ; */", "final ", "parameter ", "input "),
    *("Integer", "min = 4, ", 'start = "x"', "equation\n", "algorithm\n", "'a.r[1]' = 1;"),
    "Real 'a.r[3]';",
]


def outcome(text):
    try:
        model = load_text(text)
    except InputError as refusal:
        return refusal.diagnostics
    variables = [(v, v.span) for v in model.variables.values()]
    return variables, [(e.lhs, e.rhs, e.span) for e in model.equations], model.diagnostics


@pytest.fixture
def by_the_grammar(monkeypatch):
    def read(text):
        with monkeypatch.context() as patch:
            patch.setattr(lexer, "PlainLines", lambda *_: None)
            return outcome(text)

    return read


def test_plain_lines_are_taken_whole_and_mean_the_same(by_the_grammar):
    terminals = [token[0] for token in lexer.tokens(lexer.Source(EXPORT, "p.bmo"))]
    assert (terminals.count(DECLARATION), terminals.count(EQUALITY)) == (7, 4)
    assert outcome(EXPORT) == by_the_grammar(EXPORT)
    stiffness = load_text(EXPORT).variables["b.k"]
    assert (stiffness.binding.number, stiffness.min.number, stiffness.unit) == (7, 0, "N/m")


@pytest.mark.parametrize("seed", range(4))
def test_a_damaged_export_gets_the_model_or_the_error_that_the_grammar_gives(by_the_grammar, seed):
    draw = random.Random(seed)
    for _ in range(100):
        at = draw.randrange(EXPORT.index("Real"), len(EXPORT))
        if draw.random() < 0.5:
            at = EXPORT.rfind(draw.choice(" (;"), 0, at) + 1
        text = EXPORT[:at] + draw.choice(["", *PIECES]) + EXPORT[at + draw.randrange(3) :]
        assert outcome(text) == by_the_grammar(text), text
