"""Ornstein–Uhlenbeck parameters against closed forms, in each place that takes them."""

import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import ufl

import sepdes_fenicsx as sx
from sepdes_fenicsx._discretization.term_kernels import ufl_to_c

LINE = sx.box(1.0, 4)
SIGMA, TAU = 1.5, 0.4
UNIFORM = sx.OrnsteinUhlenbeck(SIGMA, TAU)
FIELD = sx.OrnsteinUhlenbeck(sx.noise("modes", functions=[1.0, lambda x: 2 * x[0]]), TAU)
ETA = {"eta": lambda eta: eta * ufl.dx}
slow = pytest.mark.slow


def problem(process=UNIFORM, domain=LINE, **keywords):
    return sx.Problem(domain, parameters={"eta": process}, **keywords)


def integrated(process=UNIFORM, **keywords):
    """u = ∫ η dt."""
    return problem(process, drift=lambda eta: eta, **keywords)


def observed(problem, dt, T, paths=3, observe=None, every=None, **settings):
    """The observables of an ensemble, by default η and then u at x = 1, as paths × frames."""
    observe = observe or {**ETA, "u": sx.Probe(1.0)}
    sim = sx.Simulation(problem, dt, **{"block_size": min(paths, 1024)} | settings)
    stats = sim.ensemble(T, paths, seed=1, every=every or T, observe=observe, check=False)
    return [*stats.observables.values()]


def assert_mean(samples, exact):
    error = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    assert (abs(samples.mean(axis=0) - exact) < 4 * error).all()
    assert np.max(error) < 0.05 * np.max(np.abs(exact))


def variance_of_integral(t, tau=TAU):
    return 2 * tau**2 * (t / tau + np.expm1(-t / tau))


@pytest.mark.parametrize(
    ("dt", "noise_dt"),
    [
        (0.2, None),
        pytest.param(0.4, 0.05, marks=slow),
        pytest.param({0.4: 0.02, 2.0: 0.4}, None, marks=slow),
    ],
)
def test_the_process_and_its_integral_have_their_covariances(dt, noise_dt):
    eta, u = observed(integrated(), dt, 2.0, 4096, every=0.4, noise_dt=noise_dt)
    t = np.linspace(0, 2, 6)
    assert_mean(eta**2, SIGMA**2)
    assert_mean(eta[:, :1] * eta, SIGMA**2 * np.exp(-t / TAU))
    assert_mean(u[:, 1:] ** 2 / variance_of_integral(t[1:]), SIGMA**2)
    assert_mean((u * eta)[:, 1:], -(SIGMA**2) * TAU * np.expm1(-t[1:] / TAU))


@slow
@pytest.mark.parametrize(("tau", "dt"), [(1e-9, 3e7), (1.0, 50.0), (3e7, 1e-3), (2e-12, 1e-12)])
def test_one_step_of_any_size_is_exact(tau, dt):
    eta, u = observed(integrated(sx.OrnsteinUhlenbeck(1e5, tau)), dt, dt, 4096)
    z, change = dt / tau, (eta[:, 1] - eta[:, 0]) / 1e5
    assert_mean(change**2, -2 * np.expm1(-z))
    if z > 1e-6:
        assert_mean(u[:, 1] ** 2, 1e10 * variance_of_integral(dt, tau))
    else:  # Within the step, η is a Brownian bridge.
        assert_mean((u[:, 1] / dt - eta.mean(axis=1)) ** 2, 1e10 * z / 6)


@slow
@pytest.mark.parametrize("settings", [{}, {"degree": 2}, {"discretization": "fv"}], ids=str)
def test_a_field_has_the_covariance_of_its_model(settings):
    x = np.array([0.125, 0.875])  # The centres of cells.
    observe = {str(k): sx.Probe(place) for k, place in enumerate(x)}
    observe["slope"] = lambda eta: ufl.grad(eta)[0] * ufl.dx
    a, b, slope = observed(integrated(FIELD), 0.5, 1.0, 4096, observe, **settings)
    u, C = np.array([a[:, 1], b[:, 1]]).T, 1 + 4 * np.outer(x, x)
    assert_mean(u[:, :, None] * u[:, None, :], C * variance_of_integral(1.0))
    assert_mean(slope[:, :1] * slope, 4 * np.exp([0, -1 / TAU]))


@slow
def test_a_model_by_name_is_independent_of_the_noise_and_of_other_parameters():
    white = sx.OrnsteinUhlenbeck("white", TAU)
    three = sx.Problem(LINE, noise="white", parameters={"eta": white, "other": white, "Y": "white"})
    observe = {**ETA, "other": lambda other: other * ufl.dx, "Y": lambda Y: Y * ufl.dx}
    observe["W"] = lambda u: u * ufl.dx
    eta, other, Y, W = observed(three, 1.0, 1.0, 1024, observe)
    correlations = np.corrcoef([eta[:, 1], other[:, 1], Y[:, 1], W[:, 1]])
    assert abs(correlations - np.eye(4)).max() < 4 / np.sqrt(1024)
    assert_mean(eta**2, 1.0)
    assert observed(problem(white), 1.0, 1.0)[0] == pytest.approx(eta[:3], rel=1e-12)


@slow
def test_a_linear_equation_has_its_stationary_variance():
    rate, decay = 2.0, lambda u, v: 2.0 * u * v * ufl.dx
    _, u = observed(integrated(extra_form=decay), 0.05, 4.0, 4096)
    assert_mean(u[:, -1] ** 2, SIGMA**2 / (rate * (rate + 1 / TAU)))


@slow
@pytest.mark.parametrize("settings", [{}, {"degree": 2}, {"discretization": "fv"}], ids=str)
def test_a_wall_in_the_weather_has_the_variance_of_its_spectrum(settings):
    """uₜ = uₓₓ, with an insulated right end and the air at 20 + η on the left."""
    alpha, air = 3.0, sx.Robin(3.0, lambda eta: 3.0 * (20 + eta))
    wall = problem(domain=sx.box(1.0, 16), diffusivity=1.0, boundary={"left": air}, initial=20.0)

    def spectrum(omega):
        k = np.sqrt(1j * omega)
        gain = alpha / (k * np.sinh(k) + alpha * np.cosh(k))
        return abs(gain) ** 2 * 2 * SIGMA**2 * TAU / (np.pi * (1 + (omega * TAU) ** 2))

    _, u = observed(wall, 0.05, 3.0, 2048, **settings)
    assert_mean((u[:, -1] - 20) ** 2, scipy.integrate.quad(spectrum, 0, 200, limit=200)[0])


@slow
def test_a_noise_coefficient_takes_the_process():
    noisy = problem(noise=sx.noise("modes", functions=[1.0]), noise_coefficient=lambda eta: eta)
    _, u = observed(noisy, 0.1, 1.0, 8192, integrator="milstein")
    assert_mean(u[:, -1] ** 2, 10 * SIGMA**2 * variance_of_integral(0.1) / 0.1)


def means_over_steps(process, dt, T):
    """Those of η at x = 1, as paths × steps."""
    return np.diff(observed(integrated(process), dt, T, every=dt)[1]) / dt


MASS = {"mass": lambda u: u * ufl.dx}
PLACES = {
    "Neumann": {"boundary": {"right": sx.Neumann(lambda eta, t: eta + 2 * t)}},
    "source": {"sources": {1.0: lambda eta, t: eta + 2 * t}},
}


@slow
@pytest.mark.parametrize("process", [UNIFORM, FIELD], ids=["uniform", "field"])
@pytest.mark.parametrize("integrator", ["setdm0", "semi-implicit", "etd-rk2"])
@pytest.mark.parametrize("place", ["Neumann", "source"])
def test_data_add_exactly_their_mass(place, integrator, process):
    given = problem(process, diffusivity=1.0, **PLACES[place])
    [mass] = observed(given, 0.25, 1.0, observe=MASS, integrator=integrator)
    added = 1.25 if (place, integrator) == ("Neumann", "semi-implicit") else 1.0  # ∫ 2t dt.
    assert mass[:, -1] == pytest.approx(means_over_steps(process, 1 / 4, 1).mean(1) + added, 1e-4)


def test_the_steady_part_of_boundary_data_stays_exact_for_every_integrator():
    air = sx.Robin(50.0, lambda eta: 50.0 * (20 + eta))
    calm = problem(sx.OrnsteinUhlenbeck(0.0, TAU), diffusivity=1.0, boundary=air, initial=20.0)
    assert observed(calm, 0.5, 1.0, integrator="setdm0")[1] == pytest.approx(20.0, rel=1e-5)


@slow
@pytest.mark.parametrize(
    "term",
    [
        {"flux": lambda eta, x: [eta * (1 - x[0])]},
        {"drift": lambda eta, x: ufl.grad(eta)[0] + sx.integral(eta)},
    ],
    ids=["flux", "gradient and integral"],
)
def test_terms_that_are_loads_take_the_means(term):
    observe = {"moment": lambda u, x: u * x[0] * ufl.dx}
    [moment] = observed(problem(FIELD, **term), 0.25, 1.0, observe=observe)
    left, right = observed(
        integrated(FIELD), 0.25, 1.0, observe={"0": sx.Probe(0.0), "1": sx.Probe(1.0)}
    )
    exact = left / 3 + right / 6 if "flux" in term else (right - left + (left + right) / 2) / 2
    assert moment == pytest.approx(exact, abs=1e-7)


@slow
@pytest.mark.parametrize("process", [UNIFORM, FIELD], ids=["uniform", "field"])
def test_dirichlet_data_act_by_their_means_and_show_their_values(process):
    held = {"right": sx.Dirichlet(lambda eta: eta)}
    observe = {"eta": lambda eta, x: eta * x[0] * ufl.ds, "end": sx.Probe(1.0), "u": sx.Probe(0.0)}
    rod = problem(process, diffusivity=1.0, boundary=held)
    eta, end, u = observed(rod, 0.25, 1.0, 3, observe, every=0.25, discretization="lumped")
    assert end == pytest.approx(eta, rel=1e-12)
    A = 16 * (np.eye(4, k=1) + np.eye(4, k=-1) - 2 * np.eye(4))
    A[0, 1] *= 2
    exact = np.zeros((4, 3))
    for g in means_over_steps(process, 0.25, 1.0).T:
        exact = g + scipy.linalg.expm(A / 4) @ (exact - g)
    assert u[:, -1] == pytest.approx(exact[0], abs=1e-5)


@slow
def test_a_stiff_robin_condition_stands_in_for_dirichlet_data():
    conditions = sx.Dirichlet(lambda eta: eta), sx.Robin(1e6, lambda eta: 1e6 * eta)
    rods = [problem(diffusivity=1.0, boundary={"left": each}) for each in conditions]
    held, stiff = (observed(rod, 0.25, 1.0, discretization="lumped")[1] for rod in rods)
    assert stiff == pytest.approx(held, abs=1e-3)


@slow
@pytest.mark.parametrize("integrator", ["setdm1", "rosenbrock"])
def test_fourier_modes_take_the_same_process(integrator):
    """η = a + b cos(2πx), so u = ∫ (η − ∂ₓη) dt follows from ∫ η dt at two points."""
    wave = sx.noise("modes", functions=[1.0, lambda x: ufl.cos(2 * np.pi * x[0])])
    ring = {"process": sx.OrnsteinUhlenbeck(wave, TAU), "domain": sx.box((1, 1), 4, periodic=True)}
    observe = {str(x): sx.Probe((x, 0.5)) for x in (0.0, 0.25)} | ETA
    first, second, eta = observed(integrated(**ring), 0.25, 1.0, 3, observe)
    moved = problem(**ring, drift=lambda eta: eta, flux=lambda eta: [eta, 0])
    found = observed(moved, 0.25, 1.0, 3, observe, discretization="spectral", integrator=integrator)
    exact = [first, second + 2 * np.pi * (first - second), eta]
    assert np.array(found) == pytest.approx(np.array(exact), abs=1e-5)


@slow
def test_the_operator_takes_the_means_even_at_long_steps():
    growth = problem(extra_form=lambda u, v, eta: -eta * u * v * ufl.dx, initial=1.0)
    _, u = observed(growth, 1.0, 2.0)
    assert np.log(u[:, -1]) == pytest.approx(means_over_steps(UNIFORM, 1.0, 2.0).sum(1), abs=1e-4)


@slow
def test_a_flow_follows_its_process_in_terms_and_observables(tmp_path):
    flow = sx.darcy(LINE, 1.0, pressure={"left": lambda eta: eta, "right": 0.0})
    carried = problem(
        diffusivity=1.0, velocity=flow, boundary=sx.Neumann(0), drift=lambda velocity: velocity[0]
    )
    observe = {"q": lambda velocity: velocity[0] * ufl.dx, "u": sx.Probe(1.0)}
    stats = sx.Simulation(carried, 0.25).ensemble(
        0.5, 3, seed=1, every=0.5, observe=observe, output=tmp_path / "out.pvd"
    )
    expected = observed(integrated(), 0.25, 0.5)
    assert np.array([*stats.observables.values()]) == pytest.approx(np.array(expected), abs=1e-5)


@slow
def test_observables_and_algebraic_species_see_the_moment():
    species = {
        "a": sx.Species(diffusivity=1.0, boundary={"left": sx.Neumann(lambda eta: 2 + eta)}),
        "y": sx.Species(algebraic=True, drift=lambda eta: eta),
    }
    system = problem(species=species, extra_form=lambda u, v: u["y"] * v["y"] * ufl.dx)
    observe = {
        **ETA,
        "y": sx.Probe(0.5, species="y"),
        "out": sx.Flux("left", species="a"),
        "by assembly": lambda eta: ufl.avg(eta) * ufl.dS,
        "largest": sx.Running("max", ETA["eta"]),
    }
    eta, y, out, on_facets, largest = observed(system, 0.25, 1.0, 3, observe, every=0.25)
    assert y == pytest.approx(eta) and out == pytest.approx(-2 - eta)
    assert on_facets == pytest.approx(3 * eta)
    assert largest == pytest.approx(np.maximum.accumulate(eta, axis=1))


@pytest.mark.parametrize("process", [UNIFORM, pytest.param(FIELD, marks=slow)])
def test_runs_that_share_noise_dt_share_the_path(process):
    fine = np.array(observed(integrated(process), 0.05, 0.6))
    coarse = observed(integrated(process), {0.3: 0.15, 0.6: 0.3}, 0.6, noise_dt=0.05, block_size=2)
    assert np.array(coarse) == pytest.approx(fine, abs=1e-6)


def test_a_number_in_the_call_takes_the_place_of_the_process():
    sim, asked = sx.Simulation(integrated(), 0.5), {"seed": 1, "observe": {"u": sx.Probe(0.0)}}
    stats = sim.ensemble(1.0, 2, parameters={"eta": [0.0, 3.0]}, **asked)
    assert stats.observables["u"][:, -1] == pytest.approx([0, 3])
    assert not sim.ensemble(1.0, 2, **asked).parameters


@slow
def test_nothing_is_set_up_for_each_step_or_path(monkeypatch):
    air = sx.Robin(1.0, lambda eta: 20 + eta)
    given = problem(
        FIELD,
        diffusivity=1.0,
        drift=lambda u, eta: eta - u,
        flux=lambda eta: [eta],
        boundary=air,
        sources={0.3: lambda eta: eta},
    )
    sim, made, original = sx.Simulation(given, 0.1), [], ufl_to_c.CTranslation.__init__
    asked = {"seed": 1, "every": 0.1, "observe": {"p": lambda u, eta: u * eta * ufl.dx}}
    sim.ensemble(0.1, 1, check=False, **asked)
    monkeypatch.setattr(
        ufl_to_c.CTranslation, "__init__", lambda *a, **k: made.append(a) or original(*a, **k)
    )
    sim.ensemble(1.0, 40, check=False, **asked)
    assert len(made) == 1  # The observable, for this call.


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: sx.OrnsteinUhlenbeck(1.0, 0), ValueError, "correlation_time must be positive"),
        (lambda: sx.OrnsteinUhlenbeck(-1.0, 1), ValueError, "standard deviation is -1"),
        (lambda: sx.OrnsteinUhlenbeck([1.0], 1), TypeError, "takes a noise model"),
        (lambda: sx.OrnsteinUhlenbeck("pink", 1), sx.PluginError, "Unknown noise"),
        (lambda: problem(capacity=lambda eta: 2 + eta), ValueError, "cannot change in time"),
        (lambda: problem(FIELD, given={"eta": {0.5: 1.0}}), ValueError, "steady random fields"),
        (lambda: problem(drift=lambda eta: np.exp(eta)), TypeError, "must be written in UFL"),
        (lambda: problem(noise=UNIFORM), TypeError, "OrnsteinUhlenbeck"),
    ],
)
def test_bad_input_is_refused(make, error, words):
    with pytest.raises(error, match=words):
        make()
