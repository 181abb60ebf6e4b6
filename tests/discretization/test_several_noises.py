"""Several noises on one field, against solutions that are known in terms of the recorded W."""

import numpy as np
import pytest
import scipy.stats
import ufl

import sepdes_fenicsx as sx

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning")]
LINE = sx.box(1.0, 2)
UNIT, DOUBLE = (sx.noise("modes", functions=[size]) for size in (1.0, 2.0))
INTEGRATORS = ["setdm0", "setdm1", "setdm-phi1", "semi-implicit", "convolution", "etd-rk2"]
INTEGRATORS += ["milstein", "tamed", "rosenbrock", "implicit", "heun"]


def finals(problem, dt, integrator="setdm1", paths=64, record=("u", "W"), **options):
    """The recorded values at t = 1 at the first node, for each path."""
    sim = sx.Simulation(problem, dt, integrator=integrator, **options)
    stats = sim.ensemble(1.0, paths, seed=1, every=1.0, record=[*record], check=False)
    return {name: values[:, -1, 0] for name, values in stats.recorded.items()}


def rms(x):
    return np.sqrt(np.mean(abs(x) ** 2))


def test_the_first_noise_keeps_its_path():
    def path(noise, b):
        problem = sx.Problem(LINE, diffusivity=1.0, noise=noise, noise_coefficient=b, initial=1.0)
        return sx.Simulation(problem, 0.1).run(0.3, seed=1, check=False).final.x.array

    alone = path("matern", lambda u: u)
    np.testing.assert_array_equal(path(["matern"], [lambda u: u]), alone)
    np.testing.assert_allclose(path(["matern", "white"], [lambda u: u, 0]), alone, rtol=1e-14)


@pytest.mark.parametrize("integrator", INTEGRATORS)
def test_every_integrator_adds_the_sum(integrator):
    problem = sx.Problem(LINE, noise=[UNIT, DOUBLE], noise_coefficient=[3.0, -1.0], capacity=2.0)
    found = finals(problem, 0.25, integrator, paths=4)
    np.testing.assert_allclose(found["u"], (3 * found["W_u_0"] - found["W_u_1"]) / 2, atol=1e-7)


@pytest.mark.parametrize(
    ("calculus", "integrator"),
    [(c, name) for c in ("ito", "stratonovich") for name in ("milstein", "positive-splitting")]
    + [("stratonovich", "heun")],
)
def test_geometric_brownian_motion(calculus, integrator):
    b = [lambda u: 0.5 * u, lambda u: -0.2 * u]
    problem = sx.Problem(
        LINE, noise=[UNIT, DOUBLE], noise_coefficient=b, initial=1.0, calculus=calculus
    )

    def error(dt):
        found = finals(problem, dt, integrator, paths=256, noise_dt=1 / 256)
        exponent = 0.5 * found["W_u_0"] - 0.2 * found["W_u_1"]
        return rms(found["u"] - np.exp(exponent - (0.25 + 0.16) / 2 * (calculus == "ito")))

    coarse, fine = error(1 / 16), error(1 / 256)
    assert fine < max(coarse / 16**0.85, 1e-12)  # Order 1 or more, or exact.


def test_milstein_has_order_one_with_complex_noise():
    """dz = z (dW₀ + i dW₁)/2 has the solution exp((W₀ + iW₁)/2)."""
    real = sx.Species(
        noise=[UNIT, UNIT], noise_coefficient=[lambda a: a / 2, lambda b: -b / 2], initial=1.0
    )
    imaginary = sx.Species(
        shares_noise_with="a", noise_coefficient=[lambda b: b / 2, lambda a: a / 2]
    )
    problem = sx.Problem(LINE, species={"a": real, "b": imaginary})

    def error(dt):
        found = finals(problem, dt, "milstein", record=["a", "b", "W_a"], noise_dt=1 / 256)
        exact = np.exp((found["W_a_0"] + 1j * found["W_a_1"]) / 2)
        return rms(found["a"] + 1j * found["b"] - exact)

    assert np.log(error(1 / 16) / error(1 / 256)) / np.log(16) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    "second", [1.0, lambda u: u**2, lambda u, a: u + a, lambda u, t: u + ufl.max_value(t - 5, 0)]
)
def test_milstein_refuses_noise_that_does_not_commute(second):
    problem = sx.Problem(
        LINE,
        noise=[UNIT, UNIT],
        noise_coefficient=[lambda u: u, second],
        parameters={"a": scipy.stats.norm()},  # At its nominal value they would commute.
    )
    with pytest.raises(ValueError, match="does not commute"):
        sx.Simulation(problem, 0.1, integrator="milstein")


def test_complex_noise_does_not_commute_if_the_capacities_differ():
    def simulation(capacity):
        a = sx.Species(
            noise=[UNIT, UNIT], noise_coefficient=[lambda a: a, lambda b: -b], capacity=2
        )
        b = sx.Species(
            shares_noise_with="a", noise_coefficient=[lambda b: b, lambda a: a], capacity=capacity
        )
        return sx.Simulation(sx.Problem(LINE, species={"a": a, "b": b}), 0.1, integrator="milstein")

    simulation(2)
    with pytest.raises(ValueError, match="does not commute"):
        simulation(3)


def test_the_coefficients_may_be_an_array():
    problem = sx.Problem(LINE, noise=[UNIT, DOUBLE], noise_coefficient=np.array([3, -1]))
    found = finals(problem, 0.25, "setdm1", paths=2)
    np.testing.assert_allclose(found["u"], 3 * found["W_u_0"] - found["W_u_1"], atol=1e-7)


def test_stratonovich_mean_with_noise_that_does_not_commute():
    """du = u∘dW₀/2 + dW₁ has the mean exp(t/8)."""
    problem = sx.Problem(
        LINE,
        noise=[UNIT, UNIT],
        noise_coefficient=[lambda u: u / 2, 1.0],
        initial=1.0,
        calculus="stratonovich",
    )
    for integrator in ("setdm1", "heun"):
        u = finals(problem, 1 / 32, integrator, paths=8000, record=["u"])["u"]
        assert u.mean() == pytest.approx(np.exp(1 / 8), abs=4 * scipy.stats.sem(u))


def test_positive_splitting_with_environmental_and_demographic_noise():
    """The second moment m of du = u dW₀/2 + √u dW₁ solves m' = m/4 + 1."""
    b = [lambda u: u / 2, lambda u: ufl.sqrt(u)]
    problem = sx.Problem(LINE, noise=[UNIT, UNIT], noise_coefficient=b, initial=1.0)
    u = finals(problem, 1 / 32, "positive-splitting", paths=8000, record=["u"])["u"]
    assert u.min() >= 0
    assert u.mean() == pytest.approx(1, abs=4 * scipy.stats.sem(u))
    assert np.mean(u**2) == pytest.approx(5 * np.exp(0.25) - 4, abs=4 * scipy.stats.sem(u**2))


def test_a_noise_flux_for_one_of_the_noises():
    """The flux conserves mass, so the mass follows the other noise alone."""
    problem = sx.Problem(
        sx.box(1.0, 8), diffusivity=1.0, noise=[UNIT, "white"], noise_flux=[None, 1.0]
    )
    result = sx.Simulation(problem, 0.1).run(
        0.3, seed=1, observe={"mass": lambda u: u * ufl.dx}, check=False
    )
    alone = sx.Simulation(sx.Problem(LINE, noise=UNIT), 0.1).run(0.3, seed=1, check=False)
    assert result.observables["mass"][-1] == pytest.approx(alone.final.x.array[0], abs=1e-7)
    assert np.ptp(result.final.x.array) > 1e-3


def test_reports_and_studies():
    problem = sx.Problem(LINE, noise=[UNIT, DOUBLE], noise_coefficient=[1.0, 3.0])
    sim = sx.Simulation(problem, 0.1)
    assert sim.noise_report == {"noises": [{"modes": 1}, {"modes": 1}]}
    np.testing.assert_allclose(sim.noise_variance().x.array, 5)
    study = sx.convergence(
        problem,
        T=1.0,
        dts=[0.5, 0.25],
        reference_dt=0.25,
        paths=4,
        seed=1,
        reference=lambda W: W[0] + 3 * W[1],
    )
    assert max(study.errors["setdm1"]) < 1e-12


def test_a_checkpoint_knows_each_coefficient(tmp_path):
    def run(b, T):
        problem = sx.Problem(LINE, noise=[UNIT, DOUBLE], noise_coefficient=b)
        return sx.Simulation(problem, 0.1).run(T, seed=1, checkpoint=tmp_path / "c", check=False)

    run([1.0, 2.0], 0.2)
    with pytest.raises(ValueError, match="noise_coefficient differs"):
        run([1.0, 3.0], 0.4)


def test_the_lists_must_be_equally_long():
    with pytest.raises(ValueError, match="one entry for each"):
        sx.Problem(LINE, noise=[UNIT, UNIT], noise_coefficient=[1.0])


@pytest.mark.slow
def test_one_function_may_return_the_coefficient_of_each_noise():
    def final(b):
        problem = sx.Problem(sx.box(1.0, 4), noise=["white"] * 2, noise_coefficient=b, initial=1.0)
        return sx.Simulation(problem, 0.01).run(0.05, seed=1, check=False).final.x.array

    assert final(lambda u: [u, 0.1]) == pytest.approx(final([lambda u: u, 0.1]), rel=1e-12)
    with pytest.raises(ValueError, match=r"noise_coefficient has the wrong shape"):
        final(lambda u: [u, u, u])
