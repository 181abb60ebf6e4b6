"""Noise in a boundary flux, against eigenfunction expansions and the balance of mass."""

import numpy as np
import pytest
import scipy.linalg
import ufl

import sepdes_fenicsx as sx
from tests.helpers.processes import finished

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning")]
SCALAR, PATHS = sx.noise("modes", functions=[1.0]), 4000


def observed(problem, dt, T, observe, paths=PATHS, **options):
    sim = sx.Simulation(problem, dt, integrator="convolution", **options)
    stats = sim.ensemble(T, paths, seed=1, every=T, observe=observe, check=False)
    return {name: values[:, -1] for name, values in stats.observables.items()}


def assert_variance(values, exact):
    assert np.mean(values**2) == pytest.approx(exact, rel=4 * np.sqrt(2 / len(values)))


@pytest.mark.parametrize(
    "options",
    [{}, {"degree": 2}, {"projection": "l2"}]
    + [{"discretization": kind} for kind in ("lumped", "upwind", "fv")],
)
def test_variance_near_a_noisy_end(options):
    """θu' = Du'' with the flux b dW/dt at x = 0 and u = 0 at x = 1, in one long step."""
    D, theta, b, T, points = 0.7, 2.0, 1.5, 0.2, np.array([2.5, 8.5, 16.5]) / 48
    boundary = {"left": sx.Neumann(noise="white", noise_coefficient=b), "right": sx.Dirichlet(0)}
    problem = sx.Problem(sx.box(1.0, 48), diffusivity=D, capacity=theta, boundary=boundary)
    found = observed(problem, T, T, {str(x): sx.Probe(x) for x in points}, **options)
    k = np.pi * (np.arange(2000) + 0.5)
    rates = D / theta * (k[:, None] ** 2 + k**2)
    for x in points:
        modes = 2 * b / theta * np.cos(k * x)
        assert_variance(found[str(x)], modes @ (-np.expm1(-rates * T) / rates) @ modes)


def test_variance_at_the_boundary_node_is_that_of_the_discrete_equation():
    n, alpha = 16, 3.0
    K = n * (2 * np.eye(n + 1) - np.eye(n + 1, k=1) - np.eye(n + 1, k=-1))
    M = (4 * np.eye(n + 1) + np.eye(n + 1, k=1) + np.eye(n + 1, k=-1)) / (6 * n)
    K[0, 0], K[n, n], M[0, 0], M[n, n] = n + alpha, n, 1 / (3 * n), 1 / (3 * n)
    A, g = -np.linalg.solve(M, K), np.linalg.inv(M)[0]
    steady = scipy.linalg.solve_continuous_lyapunov(A, -np.outer(g, g))
    E = scipy.linalg.expm(0.1 * A)
    boundary = {"left": sx.Robin(alpha, noise=SCALAR)}
    problem = sx.Problem(sx.box(1.0, n), diffusivity=1.0, boundary=boundary)
    found = observed(problem, 0.1, 0.1, {"end": sx.Probe(0.0)}, paths=16000)
    assert_variance(found["end"], (steady - E @ steady @ E.T)[0, 0])


@pytest.mark.parametrize("kind", ["upwind", "fv"])
@pytest.mark.parametrize(
    "condition", [sx.Neumann, sx.TotalFlux, lambda *a, **k: sx.Robin(0.4, *a, **k)]
)
def test_the_noise_enters_just_as_the_datum_does(kind, condition):
    """With one moment, a step sees the steady flux ΔW/dt. Upwinding changes that at an inflow."""

    def step(left, **options):
        problem = sx.Problem(
            sx.box(1.0, 8), diffusivity=0.02, velocity=1.0, boundary={"left": left}
        )
        sim = sx.Simulation(problem, 0.1, integrator="setdm-phi1", discretization=kind)
        return sim.run(0.1, seed=1, check=False).final.x.array

    dW = sx.Simulation(sx.Problem(sx.box(1.0, 2), noise=SCALAR), 0.1).run(0.1, seed=1, check=False)
    expected = step(condition(dW.final.x.array[0] / 0.1))
    np.testing.assert_allclose(step(condition(noise=SCALAR)), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("sides", "cells", "options"),
    [
        ((1.0, 2.0), 3, {}),
        ((1.0, 2.0), 6, {"degree": 2}),
        ((1.0, 2.0), 4, {"discretization": "lumped"}),
        ((1.0, 2.0, 1.0), 2, {}),
    ],
)
def test_white_noise_is_white_in_the_weighted_measure_of_the_boundary(sides, cells, options):
    """The mass gains the variance ∫ b² w ds, which on x = 1 is 3 ∫ y² dy = 8."""
    domain = sx.box(sides, cells, weight=lambda x: 3 * x[0])
    noisy = sx.Neumann(noise="white", noise_coefficient=lambda x: x[1])
    problem = sx.Problem(domain, diffusivity=0.01, boundary={"right": noisy, "left": noisy})
    found = observed(problem, 0.1, 0.1, {"mass": lambda u: u * ufl.dx}, **options)
    assert_variance(found["mass"], 0.1 * 8)


@pytest.mark.parametrize(
    ("noise", "variance"),
    [
        (sx.noise("matern", length=0.5, smoothness=0.5), 2 * 0.25 * (2 - 1 + np.exp(-2))),
        (sx.noise("kernel", covariance=lambda x, y: 1 + x[1] * y[1], fraction=1), 1.25),
        (sx.noise("cosine", eigenvalues=[[2.0], [1.0]]), 2 + 2 * 1),
        ([SCALAR, "white"], 2),
    ],
)
def test_other_models_are_sampled_on_the_boundary(noise, variance):
    """The mass gains the variance ∫∫ C(x, y) ds ds."""
    boundary = {"right": sx.TotalFlux(noise=noise)}
    problem = sx.Problem(sx.box((1.0, 1.0), (2, 8)), diffusivity=0.01, boundary=boundary)
    found = observed(problem, 0.1, 0.1, {"mass": lambda u: u * ufl.dx})
    assert_variance(found["mass"], 0.1 * variance)


@pytest.mark.parametrize("noise", ["white", "matern", "gaussian-spectrum"])
def test_a_coefficient_may_take_another_species_and_a_parameter(noise):
    def mass(b):
        boundary = {"left": sx.Neumann(noise=noise, noise_coefficient=b)}
        species = {"u": sx.Species(diffusivity=1.0, boundary=boundary), "v": sx.Species(initial=3)}
        problem = sx.Problem(sx.box(1.0, 4), species=species, parameters={"k": 1.0})
        stats = sx.Simulation(problem, 0.1).ensemble(
            0.2,
            2,
            seed=1,
            parameters={"k": [1, 2]},
            observe={"m": lambda u: u * ufl.dx},
            check=False,
        )
        return stats.observables["m"][:, -1]

    np.testing.assert_allclose(mass(lambda v, k: k * v) / mass(1.0), [3, 6], rtol=1e-6)


def test_checkpoints_and_the_check_of_the_mesh(tmp_path):
    def simulation(side="left", noise=SCALAR):
        boundary = {side: sx.Neumann(noise=noise)}
        problem = sx.Problem(sx.box(1.0, 32), diffusivity=1.0, boundary=boundary, initial=1.0)
        return sx.Simulation(problem, 0.01, integrator="convolution")

    options = {"seed": 1, "checkpoint": tmp_path / "c", "check": False}
    simulation().run(0.02, **options)
    for other in (simulation("right"), simulation(noise=sx.noise("modes", functions=[2.0]))):
        with pytest.raises(ValueError, match="differs"):
            other.run(0.04, **options)
    whole = simulation().run(0.04, seed=1, check=True)
    resumed = simulation().run(0.04, **options)
    np.testing.assert_array_equal(resumed.final.x.array, whole.final.x.array)


def test_a_flux_says_that_it_leaves_the_noise_out():
    regions = {"near": lambda x: x[0] <= 0.5, "far": lambda x: x[0] >= 0.5}
    line = sx.Domain(
        sx.box(1.0, 4).mesh,
        {"left": lambda x: x[0] == 0, "right": lambda x: x[0] == 1},
        regions=regions,
    )
    problem = sx.Problem(line, diffusivity=1.0, boundary={"left": sx.Neumann(noise=SCALAR)})
    sim = sx.Simulation(problem, 0.1)
    sim.run(0.1, seed=1, observe={"a": sx.Flux("right"), "b": sx.Flux("far")}, check=False)
    for where in ("left", "near", None):
        with pytest.warns(UserWarning, match="leaves out .* the boundary's noise"):
            sim.run(0.1, seed=1, observe={"out": sx.Flux(where)}, check=False)


def test_what_has_no_meaning_is_refused():
    line, noisy = sx.box(1.0, 4), sx.Neumann(noise=SCALAR, noise_coefficient=lambda u: u)
    with pytest.raises(ValueError, match="no diffusion"):
        sx.Problem(line, boundary=noisy)
    with pytest.raises(ValueError, match="no limit"):
        sx.Problem(line, diffusivity=1.0, boundary=noisy, calculus="stratonovich")
    for integrator in ("milstein", "positive-splitting"):
        with pytest.raises(ValueError, match="setdm1"):
            sx.Simulation(
                sx.Problem(line, diffusivity=1.0, boundary=noisy), 0.1, integrator=integrator
            )


def test_boundary_noise_and_nonlocal_terms_on_a_split_mesh():
    finished("split_terms.py", ranks=2)
