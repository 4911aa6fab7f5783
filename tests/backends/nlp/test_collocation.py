import casadi as ca
import numpy as np
import pytest

import modelc
from modelc.backends.meshes.mesh import Mesh
from modelc.backends.numerics.symbolic import Translator
from modelc.ir import build as b

EVERYTHING = """optimization M(objective = finalTime*x(finalTime)^2 + y(finalTime/3)*p, objectiveIntegrand = u^2*x + w^2,
    finalTime(free = true, initialGuess = 2, min = 1))
  parameter Real p(free = true, initialGuess = 0.5), q = 3;
  input Real u, w;
  Real x(start = p, fixed = true), v(start = 1), y(start = 1), z;
initial equation
  der(v)*v = -1;
equation
  der(x) = -x*z + u*time;
  (1 + x^2)*der(v) = w - q*v;
  y^3 + y = 2 + x*u;
  z = sin(y)*p;
constraint
  z*v <= x(finalTime) + 4;
end M;"""


def test_the_three_radau_points_and_weights():
    mesh, root = Mesh.equal(0, 1, 1, 3), 6**0.5
    assert mesh.times[1:] == pytest.approx([(4 - root) / 10, (4 + root) / 10, 1])
    assert mesh.weights == pytest.approx([0, (16 - root) / 36, (16 + root) / 36, 1 / 9])


@pytest.mark.parametrize("points", [1, 2, 5, 25, 60])
def test_any_order_is_exact_on_polynomials(points):
    mesh = Mesh.equal(0, 1, 1, points)
    t = mesh.times
    assert mesh.weights @ t ** (2 * points - 2) == pytest.approx(1 / (2 * points - 1))
    assert (mesh.slopes @ t**points)[1:] == pytest.approx(points * t[1:] ** (points - 1), abs=1e-9)
    assert mesh.basis(mesh.locate(np.array([0.9])), True) @ t**points == pytest.approx(0.9**points)


@pytest.mark.parametrize("elements", [4, 72 // 3 + 1])
@pytest.mark.parametrize("scheme", [0, 2])
@pytest.mark.parametrize("portable", [False, True])
def test_assembled_derivatives_equal_those_of_the_whole_nlp(saved, scheme, elements, portable):
    problem = modelc.compile(saved(EVERYTHING), scheme=scheme)
    solver = problem.transcribe(elements, 3, hold={"w": 3})
    x, p, f, g = (solver.nlp[name] for name in "xpfg")
    draw, arguments = np.random.default_rng(0), solver.arguments()
    point = arguments["x0"] + draw.uniform(0.1, 0.3, x.numel()), arguments["p"]
    multipliers = draw.normal(size=g.numel())
    hessian = ca.triu(ca.hessian(0.7 * f + ca.dot(multipliers, g), x)[0])
    expected = ca.Function("whole", [x, p], [ca.gradient(f, x), ca.jacobian(g, x), hessian])(*point)
    nlp = solver.transcription.collocation.nlp
    ours = (nlp.portable if portable else nlp).derivatives
    for mine, theirs in zip(nlp.values(*point), nlp.portable.values(*point), strict=True):
        assert mine.full() == pytest.approx(theirs.full(), rel=1e-12, abs=1e-12)
    found = (
        ours["grad_f"](*point)[1],
        ours["jac_g"](*point)[1],
        ours["hess_lag"](*point, 0.7, multipliers),
    )
    for mine, theirs in zip(found, expected, strict=True):
        assert mine.full() == pytest.approx(theirs.full(), rel=1e-9, abs=1e-9)


def test_the_branch_not_taken_leaks_no_nan_into_derivatives():
    x = b.symbol("x")
    root = b.call("sqrt", x)
    translate = Translator()
    vector = translate.declare("x", [x])
    shared = b.add(b.mul(root, b.call("sin", root)), b.call("log", root))
    value = translate(b.if_(b.relation("gt", x, b.ZERO), shared, b.mul(x, x)))
    assert [float(d) for d in ca.Function("h", [vector], ca.hessian(value, vector))(-3)] == [2, -6]


def test_the_assembly_stays_within_its_arrays(saved, kernels_in_python):
    test_assembled_derivatives_equal_those_of_the_whole_nlp(saved, 2, 4, False)
