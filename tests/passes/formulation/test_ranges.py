import pytest

import modelc

TANK = """model Tank input Real heat; Real T(start = 300, fixed = true);
  equation der(T) = heat; assert(280 <= T and T <= 350, "outside the medium's range"); end Tank;"""
HOTTEST = """optimization Hottest(objective = -T(finalTime), objectiveIntegrand = heat^2/1000,
  finalTime = 1) extends {}(heat(min = 0, max = 200)); end Hottest;"""


def test_the_range_that_a_library_asserts_bounds_the_optimum(tmp_path, saved):
    (library := tmp_path / "Water").mkdir()
    (library / "package.mo").write_text(f"package Water {TANK} end Water;")
    paths = [saved(HOTTEST.format("Water.Tank")), modelc.LibraryFolder(tmp_path)]
    result = modelc.compile(paths).transcribe().solve()
    assert result.objective == pytest.approx(-350 + 50**2 / 1000, rel=1e-6)


def test_an_assertion_beside_the_problem_stays_a_test(saved):
    problem = modelc.compile(saved(TANK + HOTTEST.format("Tank")), "Hottest")
    with pytest.raises(modelc.SolveError, match="outside the medium's range"):
        problem.transcribe().solve()
