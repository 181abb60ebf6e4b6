"""`shark`, against Diffrax's tableau, short steps on the same path, and `etd-rk2`."""

import numpy as np
import pytest
import ufl

import sepdes_fenicsx as sx

slow = pytest.mark.slow


def cosines(*waves):
    functions = [lambda x, k=k: np.cos(k * np.pi * x[0]) for k in waves]
    return sx.noise("modes", functions=functions)


def allen_cahn(cells=8, **changes):
    terms = {"drift": lambda u: u - u**3, "initial": lambda x: np.cos(np.pi * x[0])}
    return sx.Problem(sx.box(1.0, cells), **terms | changes)


class Spy(sx.Integrator):
    """Takes the steps of `shark`, and keeps the noise of the last one."""

    def bind(self, system, dt):
        shark = sx.integrator("shark").bind(system, dt)

        def step(t, u, dW):
            self.seen = [xi.copy() for xi in system.moments(2)]
            return shark(t, u, dW)

        return step


@pytest.mark.parametrize("slope", [0.0, pytest.param(0.7, marks=slow)])
def test_a_step_without_an_operator_is_that_of_diffrax(slope):
    """The tableau and the term for b(t) are those of diffrax/_solver/shark.py and srk.py."""

    def f(t, u):
        # Diffrax freezes b at the step's start in the stages, so with b(t) the drift is free of u.
        return t + (0 if slope else u - u**3)

    def b(t):
        return 0.8 + slope * t

    h, spy = 0.3, Spy()
    problem = allen_cahn(drift=lambda u, t: f(t, u), noise="matern", noise_coefficient=b)
    sim = sx.Simulation(problem, h, integrator=spy, threads=1)
    result = sim.ensemble(2 * h, 3, seed=1, every=h, record=True, check=False)
    _, u, found = result.recorded["u"].T.swapaxes(0, 1)

    W, H = spy.seen[0], -spy.seen[1] / 12**0.5
    k1 = h * f(h, u + b(h) * H)
    k2 = h * f(h + 5 / 6 * h, u + 5 / 6 * k1 + b(h) * (5 / 6 * W + H))
    expected = u + 0.4 * k1 + 0.6 * k2 + b(h) * W + (b(2 * h) - b(h)) / 2 * (W - 2 * H)
    np.testing.assert_allclose(found, expected, atol=1e-8)


def brusselator():
    species = {
        "u": sx.Species(
            diffusivity=0.01,
            drift=lambda u, v: 1 - 2 * u + u**2 * v,
            noise=cosines(0, 1),
            noise_coefficient=0.3,
            initial=1.0,
        ),
        "v": sx.Species(diffusivity=0.03, drift=lambda u, v: u - u**2 * v, initial=0.5),
    }
    return sx.Problem(sx.box(1.0, 8), species=species)


SMOOTH = {"diffusivity": 0.01, "noise": cosines(0, 1, 2), "noise_coefficient": 0.4}
SMOOTH_PROBLEMS = {
    "plain": lambda: allen_cahn(**SMOOTH),
    "b and boundary data that change": lambda: allen_cahn(
        **SMOOTH | {"noise_coefficient": lambda t: 0.5 * ufl.sin(6 * t)},
        boundary=sx.Dirichlet(lambda x, t: ufl.cos(np.pi * x[0]) * ufl.cos(2 * t)),
    ),
    "flux": lambda: allen_cahn(**SMOOTH, flux=lambda u: u**2 / 20),
    "system": brusselator,
}


@slow
@pytest.mark.parametrize("kind", SMOOTH_PROBLEMS)
def test_strong_order_with_smooth_additive_noise(kind):
    study = sx.convergence(
        SMOOTH_PROBLEMS[kind](),
        T=0.5,
        dts=[1 / 8, 1 / 16, 1 / 32],
        reference_dt=1 / 4096,
        integrators=["shark", "etd-rk2"],
        reference="etd-rk2",
        paths=32,
        seed=1,
    )
    assert study.order_intervals["shark"][1] > 1.5
    assert study.order_intervals["shark"][0] > study.order_intervals["etd-rk2"][1]


STIFF_PROBLEMS = {
    "white": {"noise": "white", "noise_coefficient": 0.7},
    "matern": {"noise": sx.noise("matern", length=0.1), "noise_coefficient": 2.0},
    "one stiff mode feeds the mean": {
        "drift": lambda u: u**2 / 4 - u,
        "noise": cosines(8),
        "noise_coefficient": 30.0,
    },
}


@slow
@pytest.mark.parametrize("kind", STIFF_PROBLEMS)
def test_stiff_modes_of_the_noise_cost_no_more_accuracy_than_in_etd_rk2(kind):
    """With H undamped and no convolution in the stage, the errors are up to 30 times as large."""
    study = sx.convergence(
        allen_cahn(32, diffusivity=1.0, **STIFF_PROBLEMS[kind]),
        T=0.5,
        dts=[1 / 8, 1 / 16],
        reference_dt=1 / 256,
        integrators={name: sx.integrator(name, moments=20) for name in ("shark", "etd-rk2")},
        reference=sx.integrator("etd-rk2", moments=8),
        paths=32,
        seed=1,
        discretization="lumped",
    )
    assert (study.error_intervals["shark"][:, 0] < study.error_intervals["etd-rk2"][:, 1]).all()


def test_without_a_drift_it_is_the_convolution_and_so_keeps_the_variance():
    problem = sx.Problem(sx.box(1.0, 8), diffusivity=1.0, noise="white", initial=1.0)
    shark, convolution = (
        sx.Simulation(problem, 0.05, integrator=name).run(0.1, seed=1, check=False).final.x.array
        for name in ("shark", "convolution")
    )
    np.testing.assert_allclose(shark, convolution, atol=1e-7)
