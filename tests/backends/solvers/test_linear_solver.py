"""Our linear solver under IPOPT, and the ways back to MUMPS."""

import math
from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import pytest
from solved import failure, messages, solve, solver_of

import modelc
from modelc.backends.kkt.native import routines
from modelc.backends.kkt.system import KktSystem
from modelc.backends.solvers import ipopt

pytestmark = pytest.mark.skipif(routines() is None, reason="this CasADi lacks the routines")

WALL = """optimization M(objectiveIntegrand = u^2/2) parameter Real wall = 0.1; input Real u;
    Real x(start = 0, fixed = true, max = wall), v(start = 1, fixed = true);
    equation der(x) = v; der(v) = u; constraint x(finalTime) = 0; v(finalTime) = -1; end M;"""
"""Bryson and Denham's problem, whose optimum is 4/(9*wall)."""
OPTIMUM = pytest.approx(40 / 9, rel=1e-5)


def used(result):
    return [run["linear_solver"] for run in result.runs]


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({}, "ldl"),
        ({"linear_solver": "ldl"}, "ldl"),
        ({"linear_solver": "mumps"}, "mumps"),
        ({"mumps_pivtol": 1e-4}, "mumps"),
    ],
)
def test_an_option_chooses_either(saved, options, name):
    result = solve(saved, WALL, 20, ipopt=options)
    assert (result.objective, set(used(result))) == (OPTIMUM, {name})


def test_without_the_routines_mumps_serves_unless_ours_is_asked_for(saved, monkeypatch):
    monkeypatch.setattr(ipopt, "routines", lambda: None)
    result = solve(saved, WALL, 20)
    assert (result.objective, set(used(result))) == (OPTIMUM, {"mumps"})
    with pytest.raises(modelc.InputError, match="needs CasADi's own wheel"):
        solve(saved, WALL, 20, ipopt={"linear_solver": "ldl"})


def test_ours_is_refused_with_an_option_for_another(saved):
    with pytest.raises(modelc.InputError, match="cannot be used with mumps_pivtol"):
        solve(saved, WALL, 20, ipopt={"linear_solver": "ldl", "mumps_pivtol": 1e-4})


@pytest.mark.parametrize("method", ["analyse", "factorize", "solve"])
def test_after_an_exception_in_a_callback_mumps_goes_on(saved, monkeypatch, method):
    def broken(*_):
        raise MemoryError

    monkeypatch.setattr(KktSystem, method, broken)
    result = solve(saved, WALL, 20)
    assert (result.objective, used(result)[:2]) == (OPTIMUM, ["ldl", "mumps"])


def test_an_exit_in_a_callback_reaches_the_caller(saved, monkeypatch):
    def leave(*_):
        raise SystemExit(3)

    solver = solver_of(saved, WALL, 20)
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(KktSystem, "solve", leave)
        solver.solve()
    assert solver.solve().objective == OPTIMUM


def test_after_many_failed_tests_mumps_goes_on_from_the_iterate(saved, monkeypatch):
    solve_system = KktSystem.solve

    def inaccurate(self, vector):
        self.failures += 1
        solve_system(self, vector)

    whole = solve(saved, WALL, 20).history["obj"]
    monkeypatch.setattr(KktSystem, "solve", inaccurate)
    result = solve(saved, WALL, 20)
    assert (result.objective, used(result)[:2]) == (OPTIMUM, ["ldl", "mumps"])
    assert result.runs[1]["iterations"] < len(whole) - 1


def test_after_a_warm_run_was_inaccurate_the_finer_meshes_begin_with_mumps(saved, monkeypatch):
    solve_system = KktSystem.solve

    def unsettled(self, vector):
        self.failures += 9 * self.strict
        solve_system(self, vector)

    monkeypatch.setattr(KktSystem, "solve", unsettled)
    result = solve(saved, WALL, 4, tolerance=1e-6)
    assert (result.objective, used(result)[:4]) == (OPTIMUM, ["ldl", "ldl", "mumps", "mumps"])


def test_a_limit_on_the_iterations_is_not_granted_twice(saved):
    stopped = failure(solver_of(saved, WALL, 20, ipopt={"max_iter": 3}))
    assert (stopped.result.iterations, used(stopped.result)) == (3, ["ldl"])
    assert "maximum iterations" in messages(stopped)


def test_threads_keep_to_their_own_matrices(saved):
    solvers = [solver_of(saved, WALL, elements) for elements in (20, 40, 60)]
    for solver in solvers:
        solver.solve()  # CasADi builds on one thread only

    def optima(solver):
        return [solver.solve({"wall": wall}).objective * wall for wall in (0.05, 0.1, 0.15)]

    with ThreadPoolExecutor(3) as pool:
        found = [each for own in pool.map(optima, solvers) for each in own]
    assert found == pytest.approx(9 * [4 / 9], rel=1e-4)


def test_the_hook_is_released_after_a_run(saved):
    """Another user of IPOPT gets the MA27 that it got before, or none."""

    def status():
        x = ca.SX.sym("x")
        options = {
            "ipopt": {"linear_solver": "ma27", "print_level": 0, "sb": "yes"},
            "print_time": False,
        }
        other = ca.nlpsol("other", "ipopt", {"x": x, "f": (x - math.pi) ** 2}, options)
        other()
        return other.stats()["return_status"]

    solve(saved, WALL, 20)
    assert status() in ("Invalid_Option", "Solve_Succeeded")


def test_runs_that_fail_without_pivoting_are_made_again_with_it(saved, monkeypatch):
    def wrong(self, vector):
        vector *= -1  # a useless step that no test has noticed

    monkeypatch.setattr(KktSystem, "solve", wrong)
    text = """optimization M(objectiveIntegrand = x^2 + u^2) input Real u;
        Real x(start = 1, fixed = true); equation der(x) = u; end M;"""
    result = solve(saved, text, 10)
    assert (result.objective, used(result)[-1]) == (pytest.approx(math.tanh(1), rel=1e-6), "mumps")
