import pytest

from modelc import InputError
from modelc.grammar.load import load_text
from modelc.passes.simplification.discrete import inline_discrete
from modelc.passes.simplification.variability import propagate_variability


def test_parameters_stay_symbolic_and_static_derivatives_vanish():
    reduced = propagate_variability(
        load_text("""model M parameter Real p = 2; Real a, b, x;
        equation 2*b = a*p; a = p + 1; der(x) = b + der(a); end M;""")
    )
    assert list(reduced.variables) == ["p", "x"]
    assert [repr(e.rhs) for e in reduced.equations] == ["(p + 1)*p/2"]


def test_what_depends_on_time_inputs_or_a_root_stays():
    model = load_text("""model M input Real u; Real a, b, c;
        equation a = time; b = 2*u; c^2 = 4; end M;""")
    assert propagate_variability(model) is model


def test_bounds_and_fixed_starts_of_a_static_variable_survive():
    reduced = propagate_variability(
        load_text("""optimization M parameter Real p = 5; Real y(max = 3, start = 1, fixed = true);
        equation y = p; end M;""")
    )
    assert [(c.text, repr(c.residual)) for c in reduced.optimization.constraints] == [
        ("y <= 3", "p - 3")
    ]
    assert [repr(e.residual) for e in reduced.initial_equations] == ["p - 1"]


def test_discrete_variables_are_replaced_by_their_definitions():
    reduced = inline_discrete(
        load_text("""model M Boolean on, off; Real s;
        equation on = not off; off = s < 0; s = if on then 1 else 2; end M;""")
    )
    assert [repr(e.rhs) for e in reduced.equations] == ["if not s < 0 then 1 else 2"]


def test_a_loop_of_discrete_variables_is_refused():
    with pytest.raises(InputError, match="loop in the discrete a and b"):
        inline_discrete(
            load_text(
                "model M Boolean a, b; equation a = b or time > 1; b = a and time > 0; end M;"
            )
        )
