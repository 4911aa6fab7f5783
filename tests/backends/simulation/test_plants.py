"""What thermal and hydraulic libraries ask of the simulator."""

import math

import numpy as np
import pytest

import modelc

# Both terms are flat for a long way around the start, so that no iteration gets a direction.
NARROW = "atan(x - 4000)*exp(-max(4000 - x, 0)) - max(1 - max(x - 3990, 0)/10, 0)"
DENSITY = """
function density "Solves d + d^3/phase = p"
  input Real p; input Integer phase; output Real d;
algorithm
  d := 1;
  while abs(d + d^3/phase - p) > 1e-13*p loop
    d := d - (d + d^3/phase - p)/(1 + 3*d^2/phase);
  end while;
  assert(d < 3, "too dense");
end density;
"""


def test_homotopy_leads_to_a_root_that_no_iteration_finds(saved):
    text = "model M Real x, y(start = 0, fixed = true); equation der(y) = x; 0 = {}; end M;"
    with pytest.raises(modelc.SolveError, match="no solution was found for x"):
        modelc.simulate(saved(text.format(NARROW)))
    result = modelc.simulate(saved(text.format(f"homotopy({NARROW}, x - 4005)")))
    assert result.final["y"] == pytest.approx(4000)


def test_homotopy_keeps_discrete_variables_and_changed_parameters(saved):
    path = saved(f"""model M parameter Real k = 1; Real x, y; Boolean high; equation
        high = x > 100 or pre(high); y = if high then k*x else 0;
        0 = homotopy({NARROW}, x - 4005); end M;""")
    assert modelc.simulate(path, parameters={"k": 2})["y"][0] == pytest.approx(8000)


def test_a_homotopy_that_ends_at_a_fold_says_how_far_it_came(saved):
    path = saved("model M Real x(start = 2); equation 0 = homotopy(x^2 + 1, x^2 - 3); end M;")
    with pytest.raises(modelc.SolveError, match="leads only 75% of the way"):
        modelc.simulate(path)


def test_an_experiment_that_stops_at_its_start_has_one_row(saved):
    path = saved("""model M Real x(start = 1), y(start = 3, fixed = true); equation
        x^2 = 2; der(y) = x; annotation(experiment(StopTime = 0)); end M;""")
    result = modelc.simulate(path)
    assert (list(result["time"]), list(result["y"])) == ([0], [3])
    assert result["x"] == pytest.approx([math.sqrt(2)])


def test_a_preferred_state_is_taken_though_its_medium_has_phases(saved):
    path = saved(f"""{DENSITY} model M
        Real p(start = 2, fixed = true, stateSelect = StateSelect.prefer), m;
        equation m = density(p, if p > 1e3 then 2 else 1); der(m) = 1; end M;""")
    assert modelc.analyze(path, "M").states == ["p"]
    assert modelc.simulate(path, "M").final["p"] == pytest.approx(2 + 2**3, rel=1e-4)


def test_an_assertion_within_a_call_ends_the_run_when_it_fails(saved):
    path = saved(f"""{DENSITY} model M Real p(start = 2, fixed = true), m;
        equation m = density(p, 1); der(p) = 1; end M;""")
    with pytest.raises(modelc.SolveError, match="too dense") as caught:
        modelc.simulate(path, "M", stop=100, samples=3)
    assert caught.value.result["time"][-1] == pytest.approx(3 + 3**3 - 2, rel=1e-6)


def test_an_assertion_of_two_parts_fails_in_a_window_narrower_than_a_step(saved):
    path = saved("""model M Real x(start = 0, fixed = true); equation der(x) = 1;
        assert(x < 0.7013 or x > 0.70131, "in the gap"); end M;""")
    with pytest.raises(modelc.SolveError, match="in the gap") as caught:
        modelc.simulate(path)
    assert caught.value.result["time"][-1] == pytest.approx(0.7013)


def test_a_nonlinear_branch_that_leaves_a_variable_open_is_reported_once_reached(saved):
    path = saved("""model M Real x(start = 1); equation
        if time < 0.5 then x^3 = 1; else 0 = 0*time; end if; end M;""")
    early = modelc.simulate(path, stop=0.4)
    assert not early.diagnostics
    assert "singular-block" in [each.code for each in modelc.simulate(path).diagnostics]


def test_a_large_linear_unknown_has_not_run_off_to_infinity(saved):
    path = saved("""model M Real force, q(start = 1); equation
        force = 1e120*q^2; force/1e120 + q = 6; end M;""")
    assert modelc.simulate(path).final["q"] == pytest.approx(2)


def test_a_flow_reverses_and_carries_the_upstream_enthalpy(saved):
    path = saved("""
        connector Port Real p; flow Real m; stream Real h; end Port;
        model Source Port port; parameter Real h, swing;
          equation port.p = swing*cos(time); port.h = h; end Source;
        model Pipe Port a, b; Real heat(start = 0, fixed = true); equation
          a.m + b.m = 0; a.p - b.p = a.m*abs(a.m); a.h = inStream(b.h); b.h = inStream(a.h);
          der(heat) = a.m*abs(a.m)*actualStream(a.h); end Pipe;
        model M Source hot(h = 5, swing = 1), cold(h = 2, swing = 0); Pipe pipe;
          equation connect(hot.port, pipe.a); connect(pipe.b, cold.port); end M;""")
    result = modelc.simulate(path, "M", stop=math.pi)
    assert result.final["pipe.heat"] == pytest.approx(5 - 2, rel=1e-3)
    flow = result["pipe.a.m"]
    assert flow * abs(flow) == pytest.approx(np.cos(result["time"]), abs=1e-7)


def test_a_pole_is_not_taken_for_a_root(saved):
    path = saved("""model M Real d(start = 1e-13), u; equation u = 2 - 1/d; u*d = 3; end M;""")
    assert modelc.simulate(path)["d"][0] == pytest.approx(2)


@pytest.mark.parametrize("rise", [0.1, 0.7, 2.9])
@pytest.mark.parametrize("body", ["{} while y > 1 loop", "while y > 1 loop {}"])
def test_a_run_may_end_on_the_edge_of_what_a_function_asserts(saved, body, rise):
    path = saved(f"""function half input Real x, most; output Real y; algorithm
          y := x + 2; {body.format('assert(x <= most, "beyond");')} y := y/2; end while; end half;
        model M Real x(start = 0, fixed = true), y = half(x, {rise});
        equation der(x) = {rise}; end M;""")
    assert modelc.simulate(path, "M").final["x"] == pytest.approx(rise)
    with pytest.raises(modelc.SolveError, match="beyond"):
        modelc.simulate(path, "M", stop=1.000001)


def test_a_timer_that_a_sample_stops_has_its_whole_time(saved):
    path = saved("""model M Real y = time; discrete Real elapsed(start = 0, fixed = true);
        equation when sample(1, 10) then elapsed = pre(y); end when; end M;""")
    assert modelc.simulate(path, stop=2).final["elapsed"] == 1


def test_a_function_on_its_own_jump_is_verified_on_either_side(saved):
    """The last bit decides the side, as it does the phase of saturated water."""
    path = saved("""function side input Real p; output Real y;
        algorithm y := if (p^0.37)^(1/0.37) > p then 1 else 2; annotation(Inline = false); end side;
        model M Real y = side(3 + time); end M;""")
    assert set(modelc.simulate(path, "M")["y"]) <= {1, 2}


def test_a_table_may_start_at_a_time_that_the_initialization_finds(saved):
    path = saved("""model M parameter Real t0(fixed = false);
        Modelica.Blocks.Sources.CombiTimeTable rows(table = [0, 0; 2, 4], startTime = t0);
        initial equation t0 = time + 0.25; end M;""")
    assert modelc.simulate(path).final["rows.y[1]"] == pytest.approx(1.5)


@pytest.mark.parametrize(("c0", "end"), [(0, 1), (2, 1 - math.exp(-0.5))])
def test_a_capacity_that_a_call_makes_zero_leaves_no_state(saved, c0, end):
    path = saved(f"""function capacity input Real c0, v; output Real c;
        algorithm c := c0*(sin(v)^2 + cos(v)^2); annotation(Inline = false); end capacity;
        model M parameter Real c0 = {c0}; Real v, c = capacity(c0, v);
        equation c*der(v) = 1 - v; end M;""")
    assert modelc.simulate(path, "M").final["v"] == pytest.approx(end, rel=1e-5)
