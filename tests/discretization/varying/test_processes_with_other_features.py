"""Ornstein–Uhlenbeck parameters with steps by hand, checkpoints, splits and error estimates."""

import signal

import numpy as np
import pytest
import ufl

import sepdes_fenicsx as sx
from tests.helpers.processes import finished

from .test_processes import (
    ETA,
    FIELD,
    SIGMA,
    TAU,
    UNIFORM,
    assert_mean,
    integrated,
    observed,
    problem,
    variance_of_integral,
)

pytestmark = pytest.mark.slow
HELD = {"diffusivity": 1.0, "boundary": {"right": sx.Dirichlet(lambda eta: eta)}}


def decaying(process=UNIFORM, rate=2.0, **keywords):
    return integrated(process, extra_form=lambda u, v: rate * u * v * ufl.dx, **keywords)


def test_ranks_that_share_the_paths_or_the_mesh_agree_with_one_rank(tmp_path):
    finished("processes_on_ranks.py", tmp_path, ranks=2)


def test_copies_keep_the_value_and_then_part():
    paths = sx.Simulation(integrated(), 0.2, block_size=1024).start(2, seed=1, observe=ETA)
    paths.advance(0.4)
    before = paths.observe()["eta"][1]
    paths.select([1] * 4096)
    paths.values["u"] *= 2
    assert paths.observe()["eta"] == pytest.approx(before)
    paths.advance(0.6)
    after, rho = paths.observe()["eta"], np.exp(-0.2 / TAU)
    assert after[0] == pytest.approx(observed(integrated(), 0.2, 0.6)[0][1, -1])
    assert_mean((after - rho * before) ** 2, SIGMA**2 * (1 - rho**2))


def test_copies_with_matrices_of_their_own_part_too():
    observe = {"eta": lambda eta, x: eta * x[0] * ufl.ds, "end": sx.Probe(1.0)}
    paths = sx.Simulation(problem(FIELD, **HELD), 0.2).start(2, seed=1, observe=observe)
    paths.select([1, 1])
    paths.values["u"][:, 0] = 1
    assert np.ptp([*paths.observe().values()]) < 1e-12
    paths.advance(0.2)
    eta, end = paths.observe().values()
    assert end == pytest.approx(eta) and abs(eta[0] - eta[1]) > 1e-3


class Interrupted(sx.Integrator):
    order, stop = 0.5, np.inf

    def bind(self, system, dt):
        inner = sx.integrator("setdm1").bind(system, dt)

        def step(t, u, dW):
            if t >= type(self).stop:
                type(self).stop = np.inf
                signal.raise_signal(signal.SIGINT)
            return inner(t, u, dW)

        return step


@pytest.mark.parametrize(("process", "more"), [(FIELD, {}), (UNIFORM, HELD)])
def test_a_checkpoint_resumes_bit_for_bit(process, more, tmp_path, monkeypatch):
    def call(process=process, **asked):
        sim = sx.Simulation(integrated(process, **more), 0.1, integrator=Interrupted())
        observe = {**ETA, "u": sx.Probe(0.3)}
        stats = sim.ensemble(0.4, 3, seed=1, every=0.1, observe=observe, check=False, **asked)
        return np.array([*stats.observables.values()])

    monkeypatch.setattr(Interrupted, "stop", 0.1)
    with pytest.raises(KeyboardInterrupt):
        call(checkpoint=tmp_path / "run.ckpt")
    for other in (sx.OrnsteinUhlenbeck(process.noise, 1.0), sx.OrnsteinUhlenbeck(1.0, TAU)):
        with pytest.raises(ValueError, match="parameter 'eta' differs"):
            call(other, checkpoint=tmp_path / "run.ckpt")
    assert np.array_equal(call(checkpoint=tmp_path / "run.ckpt"), call())


class Halving(sx.Integrator):
    """Takes the step of the paths with u ≥ `above` at the first node in 2^depth parts."""

    order = 0.5

    def __init__(self, depth=1, above=-np.inf):
        self.depth, self.above = depth, above

    def bind(self, system, dt):
        whole = sx.integrator("setdm1").bind(system, dt)
        inner = Halving(self.depth - 1) if self.depth > 1 else sx.integrator("setdm1")
        return lambda t, u, dW: system.split(u[0] >= self.above, whole(t, u, dW), integrator=inner)


def test_split_steps_follow_the_path_of_short_ones():
    short = observed(decaying(FIELD), 0.1, 0.8)
    split = observed(decaying(FIELD), 0.4, 0.8, noise_dt=0.1, integrator=Halving(2))
    assert np.array(split) == pytest.approx(np.array(short), abs=1e-5)


def test_splitting_some_paths_changes_no_integral():
    whole = observed(integrated(FIELD), 0.3, 0.9, 8, noise_dt=0.1)
    split = observed(integrated(FIELD), 0.3, 0.9, 8, noise_dt=0.1, integrator=Halving(2, 0.0))
    assert np.array(split) == pytest.approx(np.array(whole), abs=1e-6)


@pytest.mark.parametrize("dt", [0.4, 8.0])
def test_the_quarters_of_one_draw_have_the_law_of_the_process(dt):
    def in_quarter(k):
        return sx.Species(drift=lambda eta, t: eta * (abs(t - k * dt / 4) < dt / 8))

    species = {f"q{k}": in_quarter(k) for k in range(4)}
    observe = {**ETA, **{name: sx.Probe(0.0, species=name) for name in species}}
    eta, *parts = observed(problem(species=species), dt, dt, 8192, observe, integrator=Halving(2))
    sums, h = np.cumsum([part[:, 1] for part in parts], axis=0).T, dt / 4
    assert_mean(sums**2, SIGMA**2 * variance_of_integral(h * np.arange(1, 5)))
    assert_mean(parts[2][:, 1] ** 2, SIGMA**2 * variance_of_integral(h))
    assert_mean(parts[3][:, 1] * eta[:, 1], -(SIGMA**2) * TAU * np.expm1(-h / TAU))


def test_a_study_of_convergence_compares_steps_on_one_path():
    """A step errs by ∫ (exp(−λ(T − s)) − its mean) η ds, about h^(5/2). These add up to h²."""
    study = sx.convergence(decaying(), 1.0, [1 / 16, 1 / 32], 1 / 256, paths=256, seed=1)
    assert study.orders["setdm1"] == pytest.approx(2, abs=0.2)


def test_multilevel_finds_the_variance():
    square = {"observable": lambda u: u**2 * ufl.dx, "block_size": 1024}
    found = sx.multilevel(decaying(), T=4.0, rmse=0.005, dt=1.0, seed=1, **square)
    assert found.mean == pytest.approx(SIGMA**2 / (2 * (2 + 1 / TAU)), abs=3 * 0.005)
    assert found.levels[2].variance < 0.05 * found.levels[2].plain_variance


def test_the_estimated_error_is_that_of_the_same_path():
    rate, dt, observe = 8.0, 0.2, {"product": lambda u, eta: u * eta * ufl.dx}
    decay, rho = np.exp(-rate * dt), np.exp(-dt / TAU)
    of_scheme = SIGMA**2 * (1 - decay) / rate * (1 - rho) * TAU / dt / (1 - decay * rho)
    sim = sx.Simulation(decaying(rate=rate), dt)
    stats = sim.ensemble(2.0, 4096, seed=1, every=1.0, observe=observe, check=True)
    assert_mean(stats.observables["product"][:, -1], of_scheme)
    bias = SIGMA**2 / (rate + 1 / TAU) - of_scheme
    assert bias / 2 < stats.errors.observables["product"].time[-1] < 2 * bias


def test_chosen_steps_reach_the_variance_of_a_fast_mode():
    sim, rate = sx.Simulation(decaying(rate=20.0), tol=0.01, block_size=1024), 20.0
    u = sim.ensemble(2.0, 8192, seed=1, every=2.0, observe={"u": sx.Probe(0.0)}).observables["u"]
    assert_mean(u[:, -1] ** 2, SIGMA**2 / (rate * (rate + 1 / TAU)))


NONLINEAR = {
    "a function": {"drift": lambda eta: ufl.max_value(eta, 0)},
    "a factor of u": {"drift": lambda u, eta: eta * u},
    "a factor of the noise": {"noise": "white", "noise_coefficient": lambda eta: eta},
    "a diffusivity": {"diffusivity": lambda eta: ufl.exp(eta)},
    "NumPy": {"diffusivity": 1.0, "boundary": sx.Dirichlet(lambda eta: np.maximum(eta, 0))},
}


@pytest.mark.parametrize("keywords", NONLINEAR.values(), ids=NONLINEAR)
def test_a_long_step_is_warned_of_if_the_mean_is_not_all_that_counts(keywords):
    with pytest.warns(sx.AccuracyWarning, match="too long for the parameter 'eta'"):
        sx.Simulation(problem(**keywords), 1.0).run(1.0, seed=1, check=False)


@pytest.mark.filterwarnings("error")
def test_a_process_that_only_adds_may_have_long_steps():
    air = sx.Robin(1.0, lambda eta, t: (20 + eta) * (1 + t))
    linear = problem(diffusivity=1.0, boundary=air, drift=lambda u, eta: sx.integral(eta) / 2 - u)
    assert np.isfinite(sx.Simulation(linear, 1.0).run(1.0, seed=1, check=False).final.x.array).all()


@pytest.mark.parametrize(
    "integrator", ["convolution", "rosenbrock", "implicit", "positive-splitting"]
)
def test_integrators_with_derivatives_or_checks_take_a_process(integrator):
    """u = exp(∫ η dt) but for the steps' error, since the noise is faint."""
    growth = problem(
        drift=lambda u, eta: eta * u,
        noise="white",
        noise_coefficient=lambda u, eta: 1e-6 * eta * u,
        initial=1.0,
    )
    _, u = observed(growth, 0.002, 0.1, integrator=integrator)
    assert np.log(u) == pytest.approx(observed(integrated(), 0.002, 0.1)[1], abs=2e-3)


def test_chosen_steps_resolve_a_fast_process_in_a_nonlinear_term():
    fast = problem(sx.OrnsteinUhlenbeck(1.0, 0.004), drift=lambda eta: 4 + eta**2)
    stats = sx.Simulation(fast, tol=0.1).ensemble(1.0, 64, seed=1, observe={"u": sx.Probe(0.0)})
    assert stats.observables["u"][:, -1].mean() == pytest.approx(5, rel=0.1)
