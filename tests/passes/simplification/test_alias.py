from modelc.grammar.load import load_text
from modelc.passes.simplification.alias import eliminate_aliases
from modelc.passes.simplification.simplify import simplify


def model(declarations, equations):
    return load_text(f"model M {declarations} equation {equations} end M;")


def definitions(reduced):
    return {d.symbol.label: repr(d.value) for d in reduced.definitions}


def test_signs_multiply_along_a_chain_and_the_state_is_kept():
    reduced = eliminate_aliases(
        model("Real a, b, c, x;", "a = -b; b + c = 0; 2*x = -2*c; der(x) = a;")
    )
    assert definitions(reduced) == {"a": "-x", "b": "x", "c": "-x"}
    assert [repr(e.residual) for e in reduced.equations] == ["der(x) + x"]


def test_a_negated_alias_swaps_its_bounds_and_negates_its_start():
    reduced = eliminate_aliases(
        model(
            "Real x(min = -10, max = 10), v(min = -2, max = 7, start = 3, nominal = 5);",
            "v = -x; der(x) = 1;",
        )
    )
    x = reduced.variables["x"]
    assert [e.number for e in (x.min, x.max, x.start, x.nominal)] == [-7, 2, -3, 5]


def test_a_fixed_start_beats_a_guess_and_a_second_one_becomes_a_condition():
    declarations = "Real a(start = 7), b(start = -2, fixed = true), c(start = 3, fixed = true);"
    reduced = eliminate_aliases(model(declarations, "der(a) = -a; b = -a; c = a;"))
    assert (reduced.variables["a"].start.number, reduced.variables["a"].fixed) == (2, True)
    assert [(e.text, repr(e.residual)) for e in reduced.initial_equations] == [("c = 3", "a - 3")]


def test_an_explicit_zero_is_a_start_value_and_conflicts_are_reported():
    reduced = eliminate_aliases(model("Real c(start = 0), d(start = 4);", "c = d; c*(c - 4) = 0;"))
    assert reduced.variables["c"].start.number == 0
    assert [d.code for d in reduced.diagnostics] == ["start-conflict"]


def test_a_repeat_is_absorbed_with_a_warning():
    reduced = eliminate_aliases(model("Real a, x;", "a = x; x = a; der(x) = a;"))
    assert len(reduced.equations) == 1
    assert [d.code for d in reduced.diagnostics] == ["repeated-alias"]


def test_an_odd_cycle_makes_its_variables_zero():
    reduced = simplify(model("Real a, b, x;", "a = b; a = -b; der(x) = a - x;"))
    assert list(reduced.variables) == ["x"]
    assert definitions(reduced)["a"] == "0"


def test_inputs_are_kept_and_never_merged_with_each_other():
    reduced = eliminate_aliases(model("Real a; input Real u, w;", "a = u; a = w;"))
    assert list(reduced.variables) == ["u", "w"]
    assert len(reduced.equations) == 1


def test_two_names_for_one_derivative_are_aliases():
    reduced = eliminate_aliases(model("Real x, v, w;", "v = der(x); w = -der(x); v + x = time;"))
    assert definitions(reduced) == {"w": "-v"}


def test_terms_that_cancel_leave_the_incidence():
    reduced = eliminate_aliases(model("Real a, b, c;", "b = -a; a + c + b = time; a + c = 1;"))
    assert [s.name for s in reduced.equations[0].residual.symbols] == ["c", "time"]
