import itertools
import random

import networkx as nx
import pytest

from modelc.grammar.load import load_text
from modelc.ir.build import Substitution, boolean, symbol
from modelc.passes.conditional.verdict import decide
from modelc.passes.graph.matching.offsets import offsets


def verdict(declarations, equations, method="sat", kind="model"):
    text = f"{kind} M\n{declarations}\nequation\n{equations}\nend M;"
    return decide(load_text(text), method, 30)


def series(declarations, first, second, more="", method="sat"):
    """Two switches in series, which are singular exactly where both tests hold."""
    equations = f"""v1 + v2 + 10*i = 5;
        0 = if {first} then i else v1;
        0 = if {second} then i else v2; {more}"""
    return verdict(f"{declarations} Real v1, v2, i;", equations, method)


def codes(result):
    return [d.code for d in result.diagnostics if d.severity == "warning"]


MODE = "type E = enumeration(off, low, high); input E e;"
TWO = "input Boolean a, b;"


@pytest.mark.parametrize("method", ["sat", "mip"])
@pytest.mark.parametrize(
    ("declarations", "first", "second", "more", "together"),
    [
        (TWO, "a", "b", "", True),
        (TWO, "a", "not a", "", False),
        (TWO, "a and b", "not a or not b", "", False),
        (TWO, "a or b", "not a", "", True),
        (TWO, "a == b", "a and not b", "", False),
        (TWO + "Boolean c;", "a", "c", "c = b and not a;", False),
        (TWO + "Boolean c;", "a", "c", "c = b or not a;", True),
        (TWO + "Boolean c, d;", "a", "d", "d = c; c = not a;", False),
        (
            TWO + "Boolean c, d;",
            "c",
            "d",
            "if a then c = b; d = false; else d = b; c = false; end if;",
            False,
        ),
        ("Boolean c;", "c", "not pre(c)", "c = not pre(c);", True),
        ("input Real x;", "x > 2", "x < 1", "", False),
        ("input Real x;", "x > 1", "x < 2", "", True),
        ("input Real x;", "x > 1", "1 >= x", "", False),
        ("input Real x;", "x >= 1", "x <= 1", "", True),
        ("input Real x;", "-10*x < -3", "x <= 0.3", "", False),
        ("input Real x, y;", "x > y + 1", "y > x", "", False),
        ("input Real x, y;", "x > 2", "y < 1", "", True),
        ("input Real x; Real y;", "abs(x) > 2", "abs(y) < 1", "y = x;", False),
        ("input Real x; Real y;", "x > 2", "y > 0", "y = 1 - x;", False),
        ("input Real x; Boolean c;", "c", "x < 1", "c = x > 2;", False),
        ("", "time > 2", "time < 1", "", False),
        ("input Integer n;", "n > 1", "n < 2", "", False),
        ("input Integer n;", "n == 1", "n == 2", "", False),
        ("input Integer n;", "n <> 1", "n <> 2", "", True),
        ("input Integer n(min = 1, max = 2);", "n <> 1", "n <> 2", "", False),
        (TWO + "Integer n;", "n == 1", "not a", "n = if a then 1 elseif b then 2 else 3;", False),
        (TWO + "Integer n;", "n == 2", "not a", "n = if a then 1 elseif b then 2 else 3;", True),
        (MODE, "e == E.off", "e == E.low", "", False),
        (MODE, "e <> E.off", "e <> E.low", "", True),
        (MODE, "e <> E.off and e <> E.high", "e <> E.low", "", False),
        ("parameter Boolean p = false, q = false;", "p", "q", "", True),
        ("parameter Boolean p = false, q = not p;", "p", "q", "", False),
        ("parameter Real k = 1, k2 = 2*k;", "k > 2", "k2 < 3", "", False),
        (TWO + "constant Boolean p = false;", "a", "p", "", False),
        (TWO + "final parameter Boolean p = false;", "a", "p", "", False),
        (TWO + "parameter Boolean p = false annotation(Evaluate = true);", "a", "p", "", False),
    ],
)
def test_only_possible_states_count(declarations, first, second, more, together, method):
    status = series(declarations, first, second, more, method).status
    assert status == ("singular" if together else "nonsingular")


def test_a_definition_that_cannot_hold_hides_no_state():
    assert series(TWO + "Boolean c;", "a", "b", "c = a and not c;").status == "singular"


@pytest.mark.parametrize(
    ("assertion", "status"),
    [
        ('assert(not (a and b), "interlock");', "nonsingular"),
        ('assert(not (a and b), "interlock", AssertionLevel.warning);', "singular"),
        ('assert(a, "not enough");', "singular"),
        ('assert(a, "never"); assert(not a, "both");', "singular"),
    ],
)
def test_an_assertion_rules_states_out_but_not_all(assertion, status):
    assert series(TWO, "a", "b", assertion).status == status


def test_semilinear_of_an_unknown_flow_makes_no_states():
    equations = "H = semiLinear(m, h, time); H = 1;"
    assert verdict("Real m = time, h, H;", equations).status == "nonsingular"
    assert verdict("input Real m; Real h, H;", equations).singular.state == {"m >= 0": False}


def test_deeply_shared_sums_stay_cheap():
    function = """function f input Real u; output Real y = u;
        algorithm for k in 1:60 loop y := y + 0.5*y; end for; end f;"""
    assert verdict(function + "Real x;", "f(x) = 1;").status == "nonsingular"


def test_the_state_keeps_only_the_conditions_that_matter():
    more = "z = if c then i else v1; 0 = if x > 2 then w else w - z;"
    found = series(TWO + "input Boolean c; input Real x; Real z, w;", "a", "not b", more).singular
    assert found.state == {"a": True, "b": False}
    assert found.overdetermined.variables == ["i"]
    assert [e.span.line for e in found.overdetermined.equations] == [5, 6]
    assert found.underdetermined.variables[:2] == ["z", "w"]


def test_a_fault_is_shown_at_the_line_of_its_branch():
    equations = """if a then
          p = 1;
          if b then q = p;
          else 2*p = time;
          end if;
        else
          q = 2; p + q = 0;
        end if;"""
    found = verdict(TWO + "Real p, q;", equations).singular
    assert found.state == {"a": True, "b": False}
    assert [(e.span.line, e.text) for e in found.overdetermined.equations] == [
        (5, "p = 1"),
        (7, "2*p = time"),
    ]
    assert found.underdetermined == ([], ["q"])


@pytest.mark.parametrize(
    ("equation", "state"),
    [
        ("1 = x*(if a then 0 else 1)", {"a": True}),
        ("1 = x*(if a then 1e-9 else 1)", None),
        ("1 = (1 - (if a then 1 else 0))*sin(x)", {"a": True}),
        ("1 = (if a then 0 else 2)/x + (if b then x else 0)", {"a": True, "b": False}),
        ("2 = x^(if a then 1 else 0)", {"a": False}),
        ("x = if a then x + time else 1", {"a": True}),
        ("x = if a then 2*x + time else 1", None),
        ("0 = if x > 0 then 1 else time", {}),
        ("1 = if a then der(x) else x", None),
    ],
)
def test_where_a_variable_occurs(equation, state):
    found = verdict(TWO + "Real x;", equation + ";").singular
    assert (found and found.state) == state


def test_a_when_equation_determines_only_its_own_variable():
    declarations, when = "discrete Real d; Real x;", "when time > 1 then d = x; end when;"
    assert verdict(declarations, when + "x = d + 1;").status == "nonsingular"
    assert verdict(declarations, when + "d = 1;").singular.underdetermined.variables == ["x"]


def test_an_external_function_depends_on_its_arguments():
    function = 'function f input Real u; output Real y; external "C"; end f;'
    assert verdict(function + "Real x;", "f(x) = 1;").status == "nonsingular"
    assert verdict(function + "Real x;", "f(time) = 1;").status == "singular"


def test_a_repeated_alias_is_absorbed_before_counting():
    spare = verdict("Real x, y;", "x = y; y = x; x + y = time;")
    assert (spare.status, codes(spare)) == ("nonsingular", ["repeated-alias"])
    assert verdict("Real x, y;", "x = y; y = x;").singular.underdetermined.variables == ["x", "y"]
    assert verdict("Real x, y;", "x = y; y = -x;").status == "nonsingular"


@pytest.mark.parametrize("method", ["sat", "mip"])
def test_unbalanced_and_empty_models(method):
    assert verdict("", "", method).status == "nonsingular"
    assert verdict("Real x;", "", method).singular.underdetermined.variables == ["x"]
    found = verdict(TWO + "Real x;", "x = 1; x = if a then 2 else time;", method).singular
    assert (found.state, len(found.overdetermined.equations)) == ({}, 2)


@pytest.mark.parametrize(
    ("equations", "expected"),
    [
        ("der(x) = y; der(z) = 1; y = if a then 1 else x;", []),
        ("der(x) = y; der(z) = 1; 0 = if a then y else x;", ["index-changes", "states-change"]),
        ("0 = if a then der(x) else x; der(z) = y; y = 1;", ["states-change"]),
        ("der(x) = y; der(z) = y; 0 = if a then x else z;", ["states-change"]),
        ("der(x) = y; der(z) = 1; x = if a then time else z;", []),
        ("der(x) = y; der(z) = 1; 0 = if time > 2 and time < 1 then x else y;", []),
        ("x = time; z = if a then der(x) else x; y = der(z) + der(x);", ["index-changes"]),
        ("x = time; z = if a then x else der(x); y = der(z) + der(x);", ["index-changes"]),
    ],
)
def test_warns_where_the_index_or_the_states_change(equations, expected):
    result = verdict(TWO + "Real x, y, z;", equations)
    assert result.status == "nonsingular"
    assert [code for code in codes(result) if not code.startswith("initial")] == expected


def test_a_change_names_only_its_own_condition():
    equations = "der(x) = y; 0 = if a then y else x; 0 = if b then z else z - y;"
    result = verdict(TWO + "Real x, y, z;", equations)
    assert result.diagnostics[0].message.endswith("from 1 to 2 where a is false")


OVER, UNDER = "initial-overdetermined", "initial-underdetermined"
COUPLED = "der(x) = y; z = 2*x; der(z) + y = 1;"


@pytest.mark.parametrize(
    ("declarations", "equations", "expected"),
    [
        ("Real x(fixed = true);", "der(x) = 1;", []),
        ("Real x;", "der(x) = 1;", [UNDER]),
        ("Real x;", "der(x) = -x; initial equation der(x) = 0;", []),
        ("Real x;", "der(x) = 1; initial equation der(x) = 0;", [OVER, UNDER]),
        ("Real x(fixed = true);", "der(x) = 1; initial equation x = 2;", [OVER]),
        ("Real x(fixed = true), y, z;", COUPLED, []),
        ("Real x(fixed = true), y, z(fixed = true);", COUPLED, [OVER]),
        ("Real x(fixed = true), y(fixed = true);", "der(x) = 1; y = x;", []),
        ("Real x; parameter Real p(fixed = false);", "x = p;", [UNDER]),
        (
            "Real x; parameter Real p(fixed = false); parameter Real q = 2*p;",
            "x = q; initial equation x = 1;",
            [],
        ),
        ("discrete Real d(fixed = true);", "when time > 1 then d = 1; end when;", []),
        ("discrete Real d;", "when time > 1 then d = 1; end when; initial equation d = 0;", []),
        ("Real x, y(fixed = true);", "der(x) = 1; y = if x > 9 then 9 else x;", []),
        ("Real x, y;", "der(x) = -x; y = x^3; initial equation der(y) = 0;", []),
        ("Real x;", "0 = if initial() then x else der(x) - 1;", []),
        ("Real x, y(fixed = true);", "der(x) = 1; y = if time < 1 then x else 0;", []),
        (TWO + "Real x, y(fixed = true);", "der(x) = 1; y = if a then x else 0;", [OVER, UNDER]),
        (TWO + "Real x, y(fixed = true);", "der(x) = 1; y = if a then 0 else x;", [OVER, UNDER]),
    ],
)
def test_warns_about_the_initial_system(declarations, equations, expected):
    assert codes(verdict(declarations, equations)) == expected


def test_an_optimization_may_leave_its_start_free():
    assert UNDER not in codes(verdict("Real x; input Real u;", "der(x) = u;", kind="optimization"))


TESTS = ["a", "b", "not a", "a and b", "d", "u > 1", "u <= 2", "2*u < 6 or b", "n == 1", "n > 1"]


def random_branches(rng, names, depth):
    if depth and rng.random() < 0.7:
        return rng.choice(TESTS), *(random_branches(rng, names, depth - 1) for _ in range(2))
    return rng.sample(names, rng.randint(1, 3))


def branch_text(tree):
    if isinstance(tree, list):
        return " + ".join(tree)
    return f"(if {tree[0]} then {branch_text(tree[1])} else {branch_text(tree[2])})"


def truth_table():
    for a, b, u, n in itertools.product([False, True], [False, True], range(5), range(3)):
        d = not b and u > 2
        values = [a, b, not a, a and b, d, u > 1, u <= 2, u < 3 or b, n == 1, n > 1]
        yield dict(zip(TESTS, values, strict=True)) | {"2*u < 6": u < 3}


def is_singular(trees, holds):
    graph = nx.Graph()
    for row, tree in enumerate(trees):
        while not isinstance(tree, list):
            tree = tree[1] if holds[tree[0]] else tree[2]
        graph.add_edges_from((row, name) for name in tree)
    return len(nx.bipartite.hopcroft_karp_matching(graph, range(len(trees)))) < 2 * len(trees)


@pytest.mark.parametrize("method", ["sat", "mip"])
def test_random_models_agree_with_enumeration(method):
    names, singular_models = ["x1", "x2", "x3", "x4"], 0
    declarations = TWO + "input Real u; input Integer n; Boolean d; Real x1, x2, x3, x4;"
    for seed in range(60):
        rng = random.Random(seed)
        trees = [random_branches(rng, names, 2) for _ in names]
        equations = "".join(f"1 = {branch_text(tree)};" for tree in trees)
        found = verdict(declarations, equations + "d = not b and u > 2;", method).singular
        state = found.state if found else {}
        agreeing = [holds for holds in truth_table() if state.items() <= holds.items()]
        assert {is_singular(trees, holds) for holds in agreeing} == {bool(found)}, seed
        singular_models += bool(found)
    assert 10 < singular_models < 55


def modes(model):
    """Each state's index, degrees of freedom and differentiated variables, without conditions."""
    for bits in itertools.product([False, True], repeat=3):
        chosen = Substitution(zip(map(symbol, "abc"), map(boolean, bits), strict=True))
        signature = [
            {int(s.name[1]): s.order for s in sorted(symbols, key=lambda s: s.order)}
            for symbols in (chosen(e.residual).symbols for e in model.equations)
        ]
        c, d = offsets(signature, len(signature))
        differentiated = frozenset(k for row in signature for k, order in row.items() if order)
        yield max(c) + (0 in d), sum(d) - sum(c), differentiated


def test_warnings_about_changes_agree_with_enumeration():
    quiet = warned = 0
    for seed in range(120):
        rng = random.Random(seed)
        terms = ["x0", "x1", "x2", "x3", "der(x0)", "der(x1)"]
        equations = ""
        for _ in range(4):
            then, otherwise = (" + ".join(rng.sample(terms, rng.randint(1, 3))) for _ in range(2))
            choice = f"if {rng.choice('abc')} then {then} else {otherwise}"
            equations += f"1 = {choice if rng.random() < 0.4 else then};"
        declarations = "input Boolean a, b, c; Real x0, x1, x2, x3;"
        model = load_text(f"model M {declarations} equation {equations} end M;")
        result = decide(model, "sat", 30)
        if result.status == "nonsingular":
            indices, freedoms, derivatives = map(set, zip(*modes(model), strict=True))
            found = {"index-changes", "states-change"}.intersection(codes(result))
            assert len(indices) > 1 or "index-changes" not in found, seed
            assert found or len(indices) == len(freedoms) == len(derivatives) == 1, seed
            quiet, warned = quiet + (not found), warned + bool(found)
    assert min(quiet, warned) > 10
