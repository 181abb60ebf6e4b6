"""Stratonovich transport noise, which carries a profile to and fro without changing its shape."""

import numpy as np
import pytest
import scipy.stats
import ufl

import sepdes_fenicsx as sx

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning")]
SCALAR, SIGMA, D = sx.noise("modes", functions=[1.0]), 0.6, 0.05
RING = sx.box(2 * np.pi, 24, periodic="x")
TRANSPORT = {
    "diffusivity": D,
    "noise": SCALAR,
    "noise_coefficient": lambda u: SIGMA * u.dx(0),
    "initial": lambda x: ufl.sin(x[0]),
}


def test_transport_converges_with_order_one():
    study = sx.convergence(
        sx.Problem(RING, calculus="stratonovich", **TRANSPORT),
        T=1.0,
        dts=[1 / 128, 1 / 256, 1 / 512],
        reference_dt=1 / 512,
        integrators=["heun"],
        paths=64,
        seed=1,
        degree=3,
        reference=lambda x, t, W: np.exp(-D * t) * np.sin(x[0] + SIGMA * W),
    )
    assert study.orders["heun"] == pytest.approx(1, abs=0.15)


def test_short_waves_do_not_grow_without_diffusion():
    step = {"diffusivity": None, "initial": lambda x: ufl.conditional(x[0] < 3, 1, 0)}
    problem = sx.Problem(RING, calculus="stratonovich", **TRANSPORT | step)
    stats = sx.Simulation(problem, 0.01, integrator="heun").ensemble(
        2.0, 16, seed=1, observe={"energy": lambda u: u**2 * ufl.dx}, check=False
    )
    energy = stats.observables["energy"]
    assert (0.97 * energy[:, 0] < energy[:, -1]).all()
    assert (energy[:, -1] <= energy[:, 0]).all()


@pytest.mark.parametrize("block_size", [1, 4])
def test_a_step_may_carry_the_solution_over_many_cells(block_size):
    """The larger species beside it must not hide the error of the substeps."""

    def bump(x, np=np):
        return np.exp(4 * np.cos(x[0]) - 4)

    keywords = TRANSPORT | {"diffusivity": None, "initial": lambda x: bump(x, ufl)}
    species = {"u": sx.Species(**keywords), "v": sx.Species(noise=SCALAR, initial=1e15)}
    problem = sx.Problem(
        sx.box(2 * np.pi, 96, periodic="x"), species=species, calculus="stratonovich"
    )
    sim = sx.Simulation(problem, 0.5, integrator="heun", block_size=block_size)
    stats = sim.ensemble(2.0, 4, seed=1, record=["u", "W_u"], check=False)
    exact = bump([stats.nodes[0] + SIGMA * stats.recorded["W_u"]])
    np.testing.assert_allclose(stats.recorded["u"], exact, atol=0.01)


def test_ito_noise_is_taken_at_the_start_of_the_step():
    """Heun's step would add a drift here, which no pointwise correction takes out again."""
    problem = sx.Problem(
        sx.box(1.0, 8),
        diffusivity=0.1,
        noise="white",
        noise_coefficient=lambda u: ufl.conditional(u > 1, 0.5, 0.2) * u,
        boundary=sx.Dirichlet(1.0),
        initial=1.0,
    )
    heun, euler = (
        sx.Simulation(problem, 0.01, integrator=name, degree=2).run(0.1, seed=1, check=False)
        for name in ("heun", "setdm1")
    )
    np.testing.assert_allclose(heun.final.x.array, euler.final.x.array, atol=1e-6)


def test_each_species_keeps_its_own_calculus():
    """The mode's mean decays at the rate D in Itô's sense, and at D + σ²/2 in Stratonovich's."""
    species = {c: sx.Species(calculus=c, **TRANSPORT) for c in ("ito", "stratonovich")}
    species["ito"] = sx.Species(**TRANSPORT | {"diffusivity": 0.2})
    observe = {
        "ito": lambda ito, x: ito * ufl.sin(x[0]) / np.pi * ufl.dx,
        "stratonovich": lambda stratonovich, x: stratonovich * ufl.sin(x[0]) / np.pi * ufl.dx,
    }
    sim = sx.Simulation(sx.Problem(RING, species=species), 1 / 64, integrator="heun", degree=2)
    stats = sim.ensemble(1.0, 256, seed=1, every=1.0, observe=observe, check=False)
    for name, rate in [("ito", 0.2), ("stratonovich", D + SIGMA**2 / 2)]:
        values = stats.observables[name][:, -1]
        assert values.mean() == pytest.approx(np.exp(-rate), abs=4 * scipy.stats.sem(values))


def test_a_tolerance_finds_it():
    sim = sx.Simulation(sx.Problem(RING, calculus="stratonovich", **TRANSPORT), tol=0.01)
    stats = sim.ensemble(1.0, 128, seed=1, observe={"crest": sx.Probe(np.pi / 2)})
    crest = stats.observables["crest"][:, -1]
    assert stats.settings["integrator"] == "heun"
    assert crest.mean() == pytest.approx(np.exp(-D - SIGMA**2 / 2), abs=4 * scipy.stats.sem(crest))


@pytest.mark.parametrize("integrator", ["setdm1", "convolution", "milstein", "positive-splitting"])
def test_the_others_refuse_and_name_it(integrator):
    problem = sx.Problem(RING, calculus="stratonovich", **TRANSPORT)
    with pytest.raises(ValueError, match="'heun'"):
        sx.Simulation(problem, 0.1, integrator=integrator)
