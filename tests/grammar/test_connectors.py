"""Streams, buses, overdetermined connectors and `cardinality`."""

import math

import numpy as np
import pytest

import modelc
from modelc.grammar.load import load_text

FLUID = """
connector Port Real p; flow Real m; stream Real h; end Port;
model Feed parameter Real m, h; Port port; Real sees = inStream(port.h), has = actualStream(port.h);
equation port.m = -m; port.h = h; end Feed;
model Drain Port port; Real sees = inStream(port.h); equation port.p = 1; port.h = 0; end Drain;
model Pair Port port; Feed a(m = 1, h = 10), b(m = 3, h = 50);
equation connect(a.port, port); connect(b.port, port); end Pair;
model Duct Port a, b;
equation a.p = b.p; a.m + b.m = 0; a.h = inStream(b.h); b.h = inStream(a.h); end Duct;
"""


@pytest.mark.parametrize(
    ("flows", "mixed", "has"),
    [((1, 3), 40, 50), ((2, -1), 10, 10), ((0, 0), 30, 50)],
)
def test_streams_mix_by_the_flows_that_supply(simulated, flows, mixed, has):
    text = f"""model M Feed a(m = {flows[0]}, h = 10), b(m = {flows[1]}, h = 50); Drain d;
      equation connect(a.port, d.port); connect(b.port, d.port); end M;"""
    found = simulated(FLUID + text)
    assert (found["d.sees"], found["b.has"]) == pytest.approx((mixed, has))


def test_streams_pass_through_a_subsystem(simulated):
    text = """model M Pair pair; Duct duct; Drain d;
      equation connect(pair.port, duct.a); connect(duct.b, d.port); end M;"""
    found = simulated(FLUID + text)
    assert (found["d.sees"], found["pair.a.sees"]) == pytest.approx((40, 50))


BUS = """
connector In = input Real; connector Out = output Real;
expandable connector Bus Real spare, level; end Bus;
block Source parameter Real k; Out y = k; end Source;
block Sink In u; end Sink;
model Sender Bus bus; Source a(k = 1), b(k = 2), c(k = 3);
equation connect(a.y, bus.v[1]); connect(b.y, bus.v[3]); connect(c.y, bus.sub.w); bus.level = 4;
end Sender;
model Receiver Bus bus; Sink a, b; Real level = bus.level;
equation connect(a.u, bus.v[3]); connect(b.u, bus.sub.w); end Receiver;
"""


def test_buses_share_what_is_connected_or_used(solution):
    text = """model M Sender s; Bus middle; Receiver r;
      equation connect(s.bus, middle); connect(middle, r.bus); end M;"""
    found = solution(load_text(BUS + text, "M"))
    names = "r.a.u", "r.b.u", "r.level", "middle.v[1]"
    assert [found[name] for name in names] == pytest.approx([2, 3, 4, 1])
    assert not {"middle.spare", "middle.v[2]"} & found.keys()


def test_a_signal_needs_a_type_from_somewhere(refusal):
    text = "model M Bus a, b; equation connect(a.x, b.x); end M;"
    assert "neither side" in refusal(BUS + text, "M").message


# A direction in the plane is two numbers with one degree of freedom.
FRAMES = """
record Direction Real c, s;
  function equalityConstraint input Direction a, b; output Real r[1] = {a.c*b.s - a.s*b.c};
  end equalityConstraint;
end Direction;
connector Frame Direction R; flow Real t; end Frame;
model Ground Frame f; equation Connections.root(f.R); f.R = Direction(1, 0); end Ground;
model Spring Frame a, b; parameter Real k = 1, rest = 0; Real phi;
  parameter Boolean forward = Connections.rooted(a.R);
equation
  assert(cardinality(a) > 0, "connect it");
  Connections.branch(a.R, b.R);
  if Connections.rooted(a.R) then
    b.R = Direction(a.R.c*cos(phi) - a.R.s*sin(phi), a.R.s*cos(phi) + a.R.c*sin(phi));
  else
    a.R = Direction(b.R.c*cos(phi) + b.R.s*sin(phi), b.R.s*cos(phi) - b.R.c*sin(phi));
  end if;
  b.t = k*(phi - rest); a.t + b.t = 0;
end Spring;
model Float Frame f; parameter Integer rank; Boolean root = Connections.isRoot(f.R);
equation
  Connections.potentialRoot(f.R, rank);
  if Connections.isRoot(f.R) then f.R = Direction(0, 1); else f.t = 0; end if;
end Float;
"""


def test_a_loop_of_frames_is_closed_by_the_residue(simulated):
    text = """model M Ground g; Spring one(rest = 0.4), two(k = 3);
      equation connect(g.f, one.a); connect(one.b, two.a); connect(two.b, g.f);
        connect(one.a, two.b); end M;"""
    found = simulated(FRAMES + text)
    # The angles add up to 0, and the torques agree: phi - 0.4 = -3*phi.
    assert (found["one.phi"], found["two.phi"]) == pytest.approx((0.1, -0.1))


def test_branches_know_where_the_root_is(simulated):
    text = """model M Float low(rank = 1), high(rank = 2); Spring away, towards;
      equation connect(low.f, away.a); connect(away.b, towards.b); connect(towards.a, high.f);
      end M;"""
    found = simulated(FRAMES + text)
    names = "low.root", "high.root", "away.forward", "towards.forward"
    assert [found[name] for name in names] == [1, 0, 1, 0]


def test_a_loop_of_branches_is_refused(refusal):
    text = """model M Frame a, b;
      equation Connections.branch(a.R, b.R); Connections.branch(b.R, a.R); end M;"""
    assert refusal(FRAMES + text, "M").code == "connection-graph"


def test_cardinality_counts_connections(solution):
    text = """connector C Real v; end C;
      model P C c[2], d if false; Integer n[2] = {cardinality(c[i]) for i in 1:2}; end P;
      model M P p; C a(v = 1), b;
      equation connect(p.c[1], a); connect(p.c[1], b); connect(p.d, a); p.c[2].v = 0; end M;"""
    found = solution(load_text(text, "M"))
    assert (found["p.n[1]"], found["p.n[2]"]) == pytest.approx((2, 0))


@pytest.mark.parametrize(
    ("text", "name", "removed"),
    [
        (FLUID, "Duct", "b.h = inStream(a.h);"),
        (FRAMES, "Spring", "a.t + b.t = 0;"),
        (BUS, "Receiver", "connect(a.u, bus.v[3]);"),
    ],
    ids=["streams", "frames", "bus"],
)
def test_a_component_is_checked_among_neighbours(saved, text, name, removed):
    text = text.replace("Real level = bus.level;", "")
    assert modelc.check(saved(text), name).status == "nonsingular"
    assert modelc.check(saved(text.replace(removed, "")), name).status == "singular"


@pytest.mark.parametrize(
    ("flow", "expected"), [("max(time - 2, 0)", 1), ("time - 2", 2), ("time", 1)]
)
def test_semilinear_takes_the_upstream_slope(simulated, flow, expected):
    text = f"""model M Real m = {flow}, m2, H, H2, h, h2;
      equation m + m2 = 0; H + H2 = 0; h = h2;
        H = semiLinear(m, 1, h); H2 = semiLinear(m2, 2, h2); end M;"""
    assert simulated(text)["h"] == pytest.approx(expected)


def test_semilinear_at_a_dead_end(simulated):
    text = "model M Real m = 0, H = 0, h; equation H = semiLinear(m, h, 5); end M;"
    assert simulated(text)["h"] == 5


def test_an_overdetermined_array_is_one_node(simulated):
    text = """type Unit extends Real;
        function equalityConstraint input Unit a[2], b[2];
          output Real r[1] = {a[1]*b[2] - a[2]*b[1]}; end equalityConstraint;
      end Unit;
      connector C Unit d[2]; flow Real t; end C;
      model Turn C a, b; Real phi(start = 0.1);
      equation Connections.root(a.d); Connections.branch(a.d, b.d); b.t = phi;
        a.d = if Connections.isRoot(a.d) then {1, 0} else {0, 0}; b.d = {cos(phi), sin(phi)};
      end Turn;
      model Wall C c; equation Connections.root(c.d); c.d = {0.8, 0.6}; end Wall;
      model M Turn turn; Wall wall; equation connect(turn.b, wall.c); end M;"""
    found = simulated(text)
    assert found["turn.phi"] == pytest.approx(math.atan2(3, 4))


def test_the_other_side_of_an_absent_connector_need_not_exist(solution):
    text = """connector C Real v; end C;
      model M C a[1](each v = 2), b if false; equation connect(a[2], b); end M;"""
    assert solution(load_text(text, "M"))["a[1].v"] == pytest.approx(2)


@pytest.mark.parametrize("count", [3, 9, 14, 40])
def test_each_port_of_a_large_node_sees_the_mix_of_the_others(simulated, count):
    random = np.random.default_rng(count)
    flows, values = random.integers(-4, 9, count) / 4, random.uniform(1, 9, count)
    flows[:2] = 1e12, 1  # the total less one's own share would be lost in rounding
    arrays = (", ".join(map(str, each)) for each in (flows, values))
    text = f"""model M Feed f[{count}](m = {{{next(arrays)}}}, h = {{{next(arrays)}}}); Drain d;
      equation for k in 1:{count} loop connect(f[k].port, d.port); end for; end M;"""
    found, supplies = simulated(FLUID + text), np.maximum(flows, 0)
    for k in range(count):
        expected = np.average(np.delete(values, k), weights=np.delete(supplies, k))
        assert found[f"f[{k + 1}].sees"] == pytest.approx(expected, rel=1e-9)
    assert not any(name.startswith("$") for name in found)


def test_the_equations_of_a_node_stay_short():
    text = """model M Feed f[200](m = 1:200, h = 1:200); Drain d;
      equation for k in 1:200 loop connect(f[k].port, d.port); end for; end M;"""
    lengths = sorted(len(e.residual.symbols) for e in load_text(FLUID + text, "M").equations)
    assert lengths[-2] < 30  # all but the sum of the flows


@pytest.mark.parametrize(
    ("attribute", "flows", "seen"),
    [("nominal = usual", (1e-9, 3e-9), 40), ("nominal = -2*usual", (0, 0), 30), ("min = 0", (0, 0), 0)],
)  # fmt: skip
def test_the_attributes_of_the_flows_shape_the_mix(simulated, attribute, flows, seen):
    text = f"""model M parameter Real usual = 1e-9; Drain d;
      Feed f[2](m = {{{flows[0]}, {flows[1]}}}, h = {{10, 50}}, each port(m({attribute})));
      equation connect(f[1].port, d.port); connect(f[2].port, d.port); end M;"""
    assert simulated(FLUID + text)["d.sees"] == pytest.approx(seen)
