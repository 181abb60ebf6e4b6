"""The warning of lost variance and the choice of moments, against closed forms."""

import re
import runpy
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.integrate
import scipy.special
import ufl

import sepdes_fenicsx as sx

example1 = runpy.run_path(Path(__file__).parents[1] / "demos/paper/examples.py")["example1"]


def complaints(work):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        work()
    return [one for one in caught if "of the variance" in str(one.message)]


def share(sim, T):
    """What a run says that it loses, or 0."""
    found = complaints(lambda: sim.run(T, seed=1))
    assert len(found) < 2
    return int(re.search(r"about (\d+)%", str(found[0].message))[1]) / 100 if found else 0


def mode(length=1.0):
    return sx.noise("modes", functions=[lambda x: np.cos(np.pi * x[0] / length)])


def one_mode(length=1.0, rate=1.0, **changes):
    data = {"diffusivity": rate * (length / np.pi) ** 2, "noise": mode(length)}
    return sx.Problem(sx.box(length, 64), **data | changes)


def kept_of_a_mode(z, moments):
    """By quadrature of exp(zs) against the Legendre polynomials."""

    def psi(k):
        def integrand(s):
            return np.exp(z * s) * scipy.special.eval_sh_legendre(k, s)

        return (2 * k + 1) ** 0.5 * scipy.integrate.quad(integrand, 0, 1, limit=200)[0]

    return sum(psi(k) ** 2 for k in range(moments)) * 2 * z / np.expm1(2 * z)


@pytest.mark.parametrize(
    ("name", "steps", "lost"),
    [("setdm1", 5, 0.96), ("setdm1", 50, 0.42), ("semi-implicit", 50, 0.22), ("setdm1", 1280, 0)],
)
def test_example_1(name, steps, lost):
    sim = sx.Simulation(example1(4), 1 / steps, integrator=name, degree=4)
    assert share(sim, 1.0) == pytest.approx(lost, abs=0.02)


def test_it_comes_once_at_the_users_line_with_a_step_that_does():
    problem = example1(12)
    sim = sx.Simulation(problem, 0.02, threads=2)
    (warning,) = complaints(lambda: sim.ensemble(0.4, 1500, seed=1))
    assert warning.filename == __file__
    assert "'convolution'" in str(warning.message)
    dt = float(re.search(r"Use dt = (\S+)", str(warning.message))[1])
    assert share(sx.Simulation(problem, dt), 0.4) == 0
    assert share(sx.Simulation(problem, 4 * dt), 0.4) > 0
    assert share(sx.Simulation(problem, 0.02, integrator="convolution"), 0.4) == 0


EXPONENTIAL = ["setdm0", "setdm1", "milstein", "tamed", "rosenbrock"]
KEPT = dict.fromkeys(EXPONENTIAL, lambda z: 2 * z / np.expm1(2 * z)) | {
    "semi-implicit": lambda z: 2 / (2 + z),
    "implicit": lambda z: 2 / (2 + z),
    "setdm-phi1": lambda z: 2 / z * np.tanh(z / 2),
}


@pytest.mark.parametrize("name", KEPT)
@pytest.mark.parametrize(("length", "rate"), [(1.0, 1.0), (1e-6, 1e9), (1e4, 1e-9)])
def test_each_scheme_knows_its_loss_in_any_units(name, length, rate):
    sim = sx.Simulation(one_mode(length, rate), 2 / rate, integrator=name)
    assert share(sim, 20 / rate) == pytest.approx(1 - KEPT[name](2), abs=0.01)


def test_multiplicative_noise_that_starts_at_zero_counts():
    problem = one_mode(drift=1.0, noise_coefficient=lambda u: 1e-3 * u)
    assert share(sx.Simulation(problem, 1.0), 10.0) == pytest.approx(
        1 - KEPT["setdm1"](1), abs=0.02
    )


def test_a_small_species_is_not_hidden_by_a_large_one():
    big = sx.Species(noise=mode(), noise_coefficient=1e9)
    small = sx.Species(diffusivity=np.pi**-2, noise=mode(), noise_coefficient=1e-9)
    sim = sx.Simulation(sx.Problem(sx.box(1.0, 64), species={"big": big, "small": small}), 1.0)
    with pytest.warns(UserWarning, match="69% of the variance of 'small'"):
        sim.run(10.0)


def test_transport_loses_nothing_unless_a_scheme_averages_it():
    wave = sx.noise("modes", functions=[lambda x: np.cos(2 * np.pi * x[0])])
    problem = sx.Problem(sx.box(1.0, 64, "x"), diffusivity=1e-5, velocity=(1.0,), noise=wave)
    assert share(sx.Simulation(problem, 0.5), 2.0) == 0
    averaged = sx.Simulation(problem, 0.5, integrator="setdm-phi1")
    assert share(averaged, 2.0) == pytest.approx(1 - np.sinc(0.5) ** 2, abs=0.01)


def test_stepping_by_hand_warns_once_and_studies_never():
    problem, square = one_mode(), lambda u: u**2 * ufl.dx
    paths = sx.Simulation(problem, 1.0).start(paths=2, seed=1)
    assert len(complaints(lambda: [paths.advance(t) for t in (1.0, 2.0, 3.0)])) == 1
    assert not complaints(lambda: sx.convergence(problem, 4.0, [2.0, 1.0], 0.5, paths=4, seed=1))
    assert not complaints(
        lambda: sx.multilevel(problem, T=2.0, dt=1.0, observable=square, rmse=0.05, seed=1)
    )


@pytest.mark.parametrize("z", [0.1, 3.0, 30.0, 200.0])
def test_the_default_is_the_fewest_moments_that_miss_under_one_percent(z):
    report = sx.Simulation(one_mode(1e3, 1e-7), z / 1e-7, integrator="convolution").noise_report
    fewest = next(count for count in range(1, 33) if kept_of_a_mode(-z, count) > 0.99)
    assert report["moments"] == fewest
    assert report["missed"] == pytest.approx(1 - kept_of_a_mode(-z, fewest), rel=0.02)


def test_a_cap_that_binds_says_how_much_is_missed():
    cells, dt = 128, 0.5
    problem = sx.Problem(
        sx.box(1.0, cells), diffusivity=1.0, noise="white", boundary=sx.Dirichlet(0)
    )
    sim = sx.Simulation(problem, dt, integrator="convolution", discretization="lumped")
    z = -dt * (2 * cells * np.sin(np.pi * np.arange(1, cells) / (2 * cells))) ** 2
    whole = np.expm1(2 * z) / (2 * z)
    missed = (whole - (sx.psi(z, 32) ** 2).sum(axis=0)).sum() / whole.sum()
    # It is a mean over 32 trial fields, in which a few modes hold most of the variance.
    assert sim.noise_report["moments"] == 32
    assert sim.noise_report["missed"] == pytest.approx(missed, rel=3 * (2 * 0.4 / 32) ** 0.5)
    sim = sx.Simulation(one_mode(), 2000.0, integrator="convolution")
    with pytest.warns(UserWarning, match=f"loses about {1 - kept_of_a_mode(-2000, 32):.0%}"):
        sim.run(2000.0)
    sim = sx.Simulation(one_mode(), 600.0, integrator="convolution")
    with pytest.warns(UserWarning, match=f"32 moments.* {1 - kept_of_a_mode(-600, 32):.1%}"):
        sim.run(600.0)
