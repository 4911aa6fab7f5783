import pytest

from modelc.backends.numerics.switches import switch_times, time_switches
from modelc.grammar.load import load_text


def switches_of(expression):
    model = load_text(f"model M Real x, y; equation der(x) = {expression}; y = x; end M;")
    return switch_times(time_switches([model.equations[0].residual], set()), {}, 0, 1)


def test_a_condition_on_a_variable_is_no_time_switch():
    assert switches_of("if time > 0.25 and x > time then 1 else 0") == pytest.approx([0.25])


def test_pulses_far_narrower_than_the_sampling_are_found():
    found = switches_of("if mod(time - 0.01, 0.4) < 1e-9 then 1 else 0")
    starts = [0.01, 0.41, 0.81]
    assert found == pytest.approx([t + gap for t in starts for gap in (0, 1e-9)], abs=1e-12)
