"""The forms that data may take, and the errors for those that it may not."""

import math
import subprocess
import sys

import numpy as np
import pytest
import ufl
from dolfinx import fem

import sepdes_fenicsx as sx
from tests.helpers.meshes import box, error, left, nodes, right

MESH = box("triangle", 4)
X = ufl.SpatialCoordinate(MESH)


def linear_function():
    function = fem.Function(fem.functionspace(MESH, ("Lagrange", 1)))
    function.interpolate(lambda x: 1 + x[0])
    return function


@pytest.mark.slow
def test_every_spelling_of_data_gives_one_result():
    def solve(scalar, vector):
        problem = sx.Problem(
            MESH,
            diffusivity=scalar,
            velocity=vector,
            drift=scalar,
            initial=scalar,
            boundary={left: sx.Robin(scalar, scalar)},
        )
        return sx.Simulation(problem, dt=0.1).run(T=0.2).final.x.array

    expected = solve(1 + X[0], ufl.as_vector([X[1], 0.5]))
    for scalar, vector in [
        (lambda x: 1 + x[0], lambda x: (x[1], 0.5)),
        (lambda x: np.sqrt((1 + x[0]) ** 2), lambda x: np.stack([x[1], np.full(x.shape[1], 0.5)])),
        (linear_function(), lambda x: (np.maximum(x[1], 0), 0.5)),
    ]:
        np.testing.assert_allclose(solve(scalar, vector), expected, rtol=1e-10)


def solved(domain=MESH, dt=1.0, integrator="setdm1", **keywords):
    sim = sx.Simulation(sx.Problem(domain, **keywords), dt=dt, integrator=integrator)
    return sim.run(T=dt, seed=1).final


@pytest.mark.parametrize(
    "initial",
    [
        lambda x: 2.0 * (x[0] == 0),
        lambda x: np.where(x[0] == 0, 5.0, x[1]),
        lambda x: x[0] - np.mean(x[0]),
        lambda x: 1 + 9 * (x[0] < 0.7),
    ],
)
def test_numpy_code_keeps_its_meaning(initial):
    assert error(solved(initial=initial), lambda x: initial(x.round(12))) < 1e-14


def test_literal_ufl_tensors_are_data():
    def solve(D, q, alpha):
        boundary = sx.Robin(alpha, 1.0)
        return solved(diffusivity=D, velocity=q, boundary=boundary, initial=X[0]).x.array

    literal = solve(ufl.as_matrix([[0.5, 0], [0, 0.2]]), ufl.as_vector((1, 0)), 0 * X[0])
    np.testing.assert_allclose(literal, solve(np.diag([0.5, 0.2]), (1, 0), 0), rtol=1e-12)


def test_comparisons_count_as_numbers():
    final = solved(drift=lambda u, t: u * (u > 0.7) * (t < 0.5), initial=X[0])
    assert error(final, lambda x: x[0] * (1 + (x[0] > 0.7))) < 1e-14


def test_numpy_data_are_sampled_only_where_they_apply():
    halves = sx.Domain(MESH, regions={"a": lambda x: x[0] < 1, "b": lambda x: x[0] > 1})
    final = solved(halves, initial={"a": 0, "b": lambda x: np.sqrt(x[0] - 1) ** 2})
    assert error(final, lambda x: np.maximum(x[0] - 1, 0)) < 1e-13

    def cooled(alpha, g):
        return solved(diffusivity=0.3, boundary={left: sx.Robin(alpha, g)}).x.array

    on_the_wall = cooled(lambda x: np.where(left(x), 5, 0), lambda x: np.log(1 - x[0]) + 2)
    np.testing.assert_allclose(on_the_wall, cooled(5, 2), atol=1e-12)


def test_a_new_simulation_sees_a_changed_constant():
    k = fem.Constant(MESH, 1.0)
    problem = sx.Problem(MESH, initial={lambda x: x[0] > -1: k})
    k.value = 3.0
    with pytest.warns(UserWarning, match="initial has changed since the Problem"):
        sim = sx.Simulation(problem, dt=1.0)
    np.testing.assert_allclose(sim.run(T=1.0).final.x.array, 3)


def test_measures_of_named_and_numbered_groups():
    domain = sx.Domain(MESH, {"in": left, 2: right}, {7: lambda x: x[0] > 1})
    observe = {
        "ends": lambda u: u * domain.ds("in") + 10 * u * ufl.ds(2),
        "half": lambda u: u**2 * ufl.dx(7),
    }
    sim = sx.Simulation(sx.Problem(domain, initial=1 + X[0]), dt=1.0)
    observed = sim.run(T=1.0, observe=observe).observables
    assert observed["ends"][-1] == pytest.approx(1.5 * (1 + 30))
    assert observed["half"][-1] == pytest.approx(1.5 * (27 - 8) / 3)
    with pytest.raises(ValueError, match="boundary 9 is unknown"):
        sim.run(T=1.0, observe={"nothing": lambda u: u * ufl.ds(9)})


@pytest.mark.parametrize("integrator", ["milstein", "positive-splitting"])
def test_a_square_root_noise_rests_at_zero(integrator):
    root = {"noise": "gaussian-spectrum", "noise_coefficient": lambda u: ufl.sqrt(abs(u))}
    assert not solved(integrator=integrator, **root).x.array.any()


def test_a_jump_inside_cells_stays_elliptic():
    def solve(diffusivity):
        problem = sx.Problem(box("interval", 40), diffusivity=diffusivity, initial=lambda x: x[0])
        return sx.Simulation(problem, dt=0.1).run(T=0.1).final.x.array

    inside = solve(lambda x: np.where(x[0] < 1.012, 1e-6, 1.0))
    np.testing.assert_allclose(inside, solve(lambda x: np.where(x[0] < 1, 1e-6, 1.0)), atol=0.01)


def test_pointwise_code_agrees_with_numpy():
    def f(m, u, x, choose):
        return (
            m.exp(-(u**2)) * m.sin(x[0])
            + abs(u) ** 1.5
            - m.tanh(u) / (2 + m.cos(u))
            + (3 + u) ** -2
        ) + choose(u > 0.2, m.sqrt(1 + u**2), x[1] * u**3)

    def drift(u, x):
        extra = ufl.max_value(u, 0.1) + ufl.ln(3 + u) + ufl.dot(x, ufl.as_vector([u, 1]))
        return f(ufl, u, x, ufl.conditional) + extra

    problem = sx.Problem(MESH, drift=drift, initial=lambda x: x[0] - x[1])
    final = sx.Simulation(problem, dt=1.0).ensemble(T=1.0, paths=16, seed=0).mean
    x = nodes(final)
    u = x[0] - x[1]
    expected = u + f(np, u, x, np.where) + np.maximum(u, 0.1) + np.log(3 + u) + x[0] * u + x[1]
    np.testing.assert_allclose(final.x.array, expected, rtol=1e-12)


def test_a_drift_by_region():
    regions = {"a": lambda x: x[0] < 1, "b": lambda x: x[0] > 1}
    drift = {"a": lambda u: 2 * u, "b": -1.0}
    problem = sx.Problem(sx.Domain(MESH, regions=regions), drift=drift, initial=3.0)
    result = sx.Simulation(problem, dt=1.0).run(T=1.0, observe={"m": lambda u: u * ufl.dx})
    assert result.observables["m"][-1] == pytest.approx(1.5 * (9 + 2))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"diffusivity": -1.0}, "diffusivity is not elliptic"),
        ({"diffusivity": 0}, "diffusivity is not elliptic"),
        ({"diffusivity": [[1, 2], [2, 1]]}, "diffusivity is not elliptic"),
        ({"diffusivity": lambda x: x[0] - 1}, "diffusivity is not elliptic"),
        ({"diffusivity": np.eye(3)}, r"diffusivity has the wrong shape.*\(2, 2\)"),
        ({"diffusivity": "big"}, "diffusivity = 'big' is not valid"),
        ({"diffusivity": np.nan}, "diffusivity.*finite"),
        ({"velocity": (1, 0, 0)}, r"velocity has the wrong shape.*\(2,\)"),
        ({"velocity": lambda x: np.sin(x[0])}, "(?s)velocity.*wrong shape"),
        ({"advection": "upwind"}, "advection.*'convective', 'conservative'"),
        ({"calculus": "itô"}, "calculus.*'stratonovich'"),
        ({"drift": lambda u: np.sin(u)}, "drift must be written in UFL.*ufl.sin"),
        ({"drift": lambda u: math.exp(u)}, "drift must be written in UFL"),
        ({"drift": lambda u, t: math.cos(3 * t) * u}, "drift must be written in UFL"),
        ({"drift": lambda u: np.mean(u) - u}, "drift must be written in UFL"),
        ({"drift": lambda u: 1 if u == 0 else -u}, "drift must be written in UFL"),
        ({"drift": lambda u: 1 if u > 0 else 0}, "drift must be written in UFL"),
        ({"drift": lambda c: c}, "drift has a parameter 'c'.*u, x, t"),
        ({"drift": lambda u: u.dx(0).dx(0)}, "drift.*second derivatives"),
        ({"drift": lambda u, x: u * x}, "drift has the wrong shape"),
        ({"boundary": {lambda x: x[0] > 9: sx.Dirichlet(0)}}, "matches no exterior facet"),
        ({"boundary": {"inlet": sx.Dirichlet(0)}}, "'inlet' is unknown"),
        ({"boundary": {left: 1.0}}, "no boundary condition"),
        ({"boundary": {left: sx.Dirichlet(0), lambda x: x[0] < 1: sx.Dirichlet(1)}}, "overlap"),
        ({"boundary": sx.Dirichlet((1, 2))}, "g of boundary has the wrong shape"),
        ({"boundary": sx.Robin(1)}, "no diffusion"),
        ({"initial": lambda x: ufl.ln(x[0])}, "initial is not finite"),
        ({"initial": ufl.SpatialCoordinate(box("triangle", 2))[0]}, "initial.*another mesh"),
        ({"garding_shift": -1}, "garding_shift.*negative"),
        ({"noise": 0.1}, "noise must be a name or an instance"),
        ({"extra_form": lambda u, v: u * v}, "extra_form must be"),
        ({"species": {"x": sx.Species()}}, "cannot be called 'x'"),
        ({"species": {"a": sx.Species()}, "drift": 1}, "give drift to each"),
        ({"species": {"a": sx.Species(drift=lambda c: c)}}, "drift of species 'a'.*'c'"),
        ({"species": {"a": sx.Species(shares_noise_with="b")}}, "shares_noise_with"),
    ],
)
def test_a_bad_problem_is_named(keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sx.Simulation(sx.Problem(MESH, **keywords), dt=0.1)


@pytest.mark.parametrize(
    ("numerics", "call", "message"),
    [
        ({"dt": 0}, {}, "dt must be positive"),
        ({"dt": np.inf}, {}, "dt must be finite"),
        ({"noise_dt": 0.03}, {}, "dt = 0.1 is not a multiple of noise_dt"),
        ({"discretization": "dg"}, {}, "discretization.*'upwind'"),
        ({"discretization": "lumped", "degree": 2}, {}, "degree=2 needs"),
        ({"threads": 0}, {}, "threads"),
        ({}, {"T": 0.25}, "T = 0.25 is not a multiple of dt"),
        ({}, {"T": -1}, "T must be positive"),
        ({}, {"every": 0.15}, "every = 0.15 is not a multiple"),
        ({}, {"paths": 0}, "paths"),
        ({}, {"seed": -1}, "seed"),
        ({}, {"observe": {"m": lambda u: u}}, r"observe\['m'\].*ufl.dx"),
        ({}, {"output": "run.txt"}, "output.*pvd"),
    ],
)
def test_bad_numerics_are_named(numerics, call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sim = sx.Simulation(sx.Problem(MESH, diffusivity=1), **{"dt": 0.1, **numerics})
        sim.ensemble(**{"T": 0.3, "paths": 2, **call})


def test_three_tenths_is_a_multiple_of_one_tenth():
    result = sx.Simulation(sx.Problem(MESH, drift=2.0), dt=0.1).run(T=0.3)
    assert result.times[-1] == 0.3
    np.testing.assert_allclose(result.final.x.array, 0.6)


def test_an_error_beside_a_temporary_mesh_is_only_an_error():
    code = """
import sepdes_fenicsx as sx
P = lambda: sx.Problem(sx.box(1, 3), diffusivity=1, noise="matern")
calls = [lambda: sx.Simulation(P(), step=1), lambda: sx.Simulation(P(), 1).run(1).plot(1, 2)]
for call in calls * 2:
    try:
        call()
    except TypeError:
        print("caught")
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stdout) == (0, "caught\n" * 4), done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("slope", [0, 2])
def test_a_velocity_that_is_uniform_only_after_differentiation(slope):
    def final(velocity):
        ring = sx.box((1, 1), 4, periodic="x")
        problem = sx.Problem(ring, diffusivity=1.0, velocity=velocity, initial=lambda x: x[0] ** 2)
        return sx.Simulation(problem, 0.01).run(0.02, check=False).final.x.array

    curl = final(lambda x: ufl.as_vector([(x[0] + slope * x[1]).dx(1), x[1].dx(0)]))
    assert curl == pytest.approx(final((slope, 0)), abs=1e-12)
