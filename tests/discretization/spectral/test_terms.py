"""Nonlinear terms and noise in the modes, against closed forms."""

import numpy as np
import pytest
import scipy.fft
import scipy.linalg
import ufl
from dolfinx import fem

import sepdes_fenicsx as sx
from sepdes_fenicsx._discretization import discretize

from .test_linear_part import HELD, PI, error, spectral

pytestmark = pytest.mark.filterwarnings("ignore:With white noise")


def ring(cells):
    return sx.box(2 * PI, cells, periodic=True)


def drift_of(problem, values=None):
    """F at the nodes, from one step of Euler's method, with the nodes and the state."""

    class Euler(sx.Integrator):
        def bind(self, system, dt):
            return lambda t, u, dW: u + dt * system.drift(t, u)

    paths = spectral(problem, 1.0, integrator=Euler()).start(1, seed=1)
    name = next(iter(paths.values))
    if values:
        paths.values[name] = values(paths.nodes)
    before = paths.values[name][0].copy()
    paths.advance(1.0)
    return paths.values[name][0] - before, paths.nodes, before


@pytest.mark.slow
@pytest.mark.parametrize("walls", [False, True])
def test_burgers_converges_faster_than_any_power(walls):
    def exact(x, t=0.1):
        return 0.4 * np.sin(x[0]) / (1.2 * np.exp(0.2 * t) + np.cos(x[0]))

    errors = []
    for cells in (16, 32, 64):
        problem = sx.Problem(
            sx.box(PI, cells // 2) if walls else ring(cells),
            diffusivity=0.2,
            flux=lambda u: u**2 / 2,
            boundary=HELD if walls else None,
            initial=lambda x: exact(x, 0),
        )
        errors.append(error(spectral(problem, 1e-4, integrator="etd-rk2").run(0.1).final, exact))
    assert errors[0] < 1e-2 and errors[1] < errors[0] / 100 and errors[2] < errors[1] / 5000


def test_kpz_is_the_logarithm_of_heat():
    def exact(x, t=0.2):
        return 0.4 * np.log(1 + 0.6 * np.exp(-0.2 * t) * np.cos(x[0]))

    problem = sx.Problem(
        sx.box(PI, 16),
        diffusivity=0.2,
        drift=lambda u: ufl.grad(u) ** 2 / 2,
        initial=lambda x: exact(x, 0),
    )
    assert error(spectral(problem, 0.002, integrator="etd-rk2").run(0.2).final, exact) < 1e-8


@pytest.mark.parametrize(("cells", "power"), [(16, 2), (90, 2), (91, 3), (16, 4)])
def test_a_polynomial_flux_does_not_alias(cells, power):
    """For rough data, against products of Fourier series."""
    problem = sx.Problem(ring(cells), flux=lambda u: u**power)
    F, x, u = drift_of(problem, lambda x: np.random.default_rng(1).normal(size=x.shape[1]))
    order, k = np.argsort(x[0]), np.arange(cells // 2 + 1)
    halves = np.where(2 * k == cells, 0.5, 1)  # Of the shortest wave, half belongs to −k.
    fine = np.fft.irfft(halves * np.fft.rfft(u[order], norm="forward"), 8 * cells, norm="forward")
    waves = -1j * k * np.fft.rfft(fine**power, norm="forward")[k] / halves
    np.testing.assert_allclose(F[order], np.fft.irfft(waves, cells, norm="forward"), atol=1e-9)


@pytest.mark.parametrize("walls", [False, True])
def test_vorticity_is_carried_by_its_stream_function(walls):
    def omega(x):
        return 2 * np.sin(x[0]) * np.sin(x[1]) + 5 * np.sin(2 * x[0]) * np.sin(x[1])

    boundary = HELD if walls else None
    species = {
        "omega": sx.Species(
            flux=lambda omega, psi: omega * ufl.as_vector([psi.dx(1), -psi.dx(0)]),
            boundary=boundary,
            initial=omega,
        ),
        "psi": sx.Species(
            algebraic=True, diffusivity=1.0, drift=lambda omega: omega, boundary=boundary
        ),
    }
    domain = sx.box((2 * PI, 2 * PI), (70, 12), periodic=None if walls else "xy")
    F, (x, y, _), _ = drift_of(sx.Problem(domain, species=species))
    exact = -3 * np.sin(y) * np.cos(y) * (2 * np.sin(x) * np.cos(2 * x) - np.sin(2 * x) * np.cos(x))
    np.testing.assert_allclose(F, exact, atol=1e-11)


def test_smooth_data_in_a_flux_keep_the_accuracy():
    domain = ring(32)
    speed = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 1)))
    speed.interpolate(lambda x: np.exp(np.sin(x[0])))
    F, x, _ = drift_of(sx.Problem(domain, flux=lambda u: speed * u, initial=1.0))
    np.testing.assert_allclose(F, -np.cos(x[0]) * np.exp(np.sin(x[0])), atol=1e-12)


def test_a_source_in_numpy_keeps_the_accuracy():
    def source(x):
        return np.sin(PI * x[0]) * np.cos(PI * x[1])

    problem = sx.Problem(sx.box((2.0, 1.0), (8, 4), periodic="x"), diffusivity=1.0, drift=source)
    assert error(spectral(problem, 10.0).run(10.0).final, lambda x: source(x) / (2 * PI**2)) < 1e-14


def test_data_that_jump_do_not_overshoot_in_a_flux():
    domain = ring(32)
    D = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
    D.interpolate(lambda x: np.where(x[0] < PI, 1.0, 1e-3))
    nodes = discretize(sx.Problem(domain), "spectral").unknowns.nodes
    values = nodes.padded_grid(3).sample(D)
    np.testing.assert_allclose([values.min(), values.max()], [1e-3, 1])


def test_nonlocal_terms():
    def kernel(x, y):
        return np.cos(x[0] - y[0])

    problem = sx.Problem(
        ring(16),
        drift=lambda u: sx.integral(u**2 + u.dx(0) ** 2),
        flux=lambda u: u * sx.convolve(kernel, u),
        initial=lambda x: np.sin(x[0]),
    )
    F, x, _ = drift_of(problem)
    np.testing.assert_allclose(F, 2 * PI - PI * np.sin(2 * x[0]), atol=1e-12)


def test_species_with_different_conditions_react():
    """A term need not be finite where its species is held."""
    species = {
        "a": sx.Species(
            boundary=HELD, drift=lambda a, b: b + a / a, initial=lambda x: np.sin(x[0])
        ),
        "b": sx.Species(initial=lambda x: np.cos(x[0])),
    }
    for cells in (8, 80):
        F, x, _ = drift_of(sx.Problem(sx.box(PI, cells), species=species))
        np.testing.assert_allclose(F, (np.cos(x[0]) + 1) * (np.sin(x[0]) > 1e-9), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "integrator",
    [
        "setdm0",
        "setdm1",
        "setdm-phi1",
        "semi-implicit",
        "milstein",
        "tamed",
        "rosenbrock",
        "implicit",
        "convolution",
        "etd-rk2",
        "heun",
        "positive-splitting",
        "shark",
    ],
)
def test_each_integrator_follows_a_geometric_brownian_motion(integrator):
    """With one Brownian motion, u = exp(σβ − σ²t/2) times the solution without noise."""
    problem = sx.Problem(
        sx.box(PI, 8),
        diffusivity=0.5,
        capacity=2.0,
        drift=lambda u: -u,
        noise=sx.noise("modes", functions=[1.0]),
        noise_coefficient=lambda u: 0.4 * u,
        initial=lambda x: 2 + np.cos(2 * x[0]),
    )
    result = spectral(problem, 0.005, integrator=integrator).run(
        0.5, seed=1, every=0.5, record=["W"]
    )
    factor = np.exp(0.2 * result.recorded["W"][-1, 0] - 0.01 - 0.25)
    assert error(result.final, lambda x: factor * (2 + np.exp(-0.5) * np.cos(2 * x[0]))) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    ("integrator", "backend"),
    [("implicit", "auto"), ("rosenbrock", "auto"), ("rosenbrock", "dense")],
)
def test_jacobians_act_at_the_nodes(integrator, backend):
    """A stiff linear reaction that varies in space, for which one step has a closed form."""
    cells, x = 12, np.arange(12) * 2 * PI / 12
    rate = -40 * (1.1 + np.sin(x))
    k = np.fft.fftfreq(cells, 1 / cells)
    L = np.fft.ifft(-(k**2)[:, None] * np.fft.fft(np.eye(cells), axis=0), axis=0).real + np.diag(
        rate
    )
    step = (
        np.linalg.inv(np.eye(cells) - 0.2 * L)
        if integrator == "implicit"
        else scipy.linalg.expm(0.2 * L)
    )
    problem = sx.Problem(
        ring(cells),
        diffusivity=1.0,
        drift=lambda u, x: -40 * (1.1 + ufl.sin(x[0])) * u,
        initial=1.0,
    )
    paths = spectral(problem, 0.2, integrator=integrator, backend=backend).start(2)
    paths.advance(0.2)
    np.testing.assert_allclose(
        paths.values["u"][0, np.argsort(paths.nodes[0])], step.sum(axis=1), atol=1e-7
    )


@pytest.mark.parametrize(("boundary", "periodic"), [(None, "xy"), (HELD, "x")])
@pytest.mark.parametrize("noise", ["cosine", "matern", "white"])
def test_the_noise_is_that_of_lumped_elements(noise, boundary, periodic):
    options = {"cosine": {"eigenvalues": np.ones((3, 2))}, "matern": {"length": 0.3}, "white": {}}
    domain = sx.box((1.0, 1.0), (6, 5), periodic=periodic, cell_type="quadrilateral")
    problem = sx.Problem(
        domain, noise=sx.noise(noise, **options[noise]), noise_coefficient=0.7, boundary=boundary
    )
    found, lumped = (
        sx.Simulation(problem, 0.1, discretization=kind).run(0.2, seed=1, record=["W", "u"])
        for kind in ("spectral", "lumped")
    )
    for name in ("W", "u"):
        np.testing.assert_allclose(found.recorded[name], lumped.recorded[name], atol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("in_flux", [False, True])
@pytest.mark.parametrize("sides", ["periodic", "closed"])
def test_each_mode_of_cahn_hilliard_cook_has_its_variance(sides, in_flux):
    """σ² / 2(r + κk²) with noise in the flux, and that over k² with plain white noise."""

    def form(u, v):
        transport = ufl.dot(ufl.grad(u["mu"]), ufl.grad(v["u"]))
        interface = 0.1 * ufl.dot(ufl.grad(u["u"]), ufl.grad(v["mu"]))
        return (transport + (u["mu"] - u["u"]) * v["mu"] - interface) * ufl.dx

    noise = {"noise_flux" if in_flux else "noise_coefficient": 0.5}
    species = {"u": sx.Species(noise="white", **noise), "mu": sx.Species(algebraic=True)}
    is_periodic, count = sides == "periodic", 4000
    side = 2 * PI if is_periodic else PI
    domain = sx.box((side, side), (4, 3), periodic=is_periodic or None)
    integrator = sx.integrator("convolution", moments=24)
    problem = sx.Problem(domain, species=species, extra_form=form)
    paths = spectral(problem, 1.0, integrator=integrator).start(count, seed=1)
    paths.advance(4.0)
    u = paths.values["u"][:, np.lexsort(paths.nodes[1::-1].round(9))]
    if is_periodic:
        modes = np.fft.fft2(u.reshape(count, 4, 3), norm="ortho") * side / 12**0.5
        k2 = np.add.outer(np.fft.fftfreq(4, 1 / 4) ** 2, np.fft.fftfreq(3, 1 / 3) ** 2)
    else:
        roots = np.sqrt(np.outer([0.5, 1, 1, 1, 0.5], [0.5, 1, 1, 0.5]))
        modes = scipy.fft.dctn(
            u.reshape(count, 5, 4), 1, axes=(1, 2), norm="ortho", orthogonalize=False
        )
        modes, k2 = (
            modes * roots * side / 12**0.5,
            np.add.outer(np.arange(5) ** 2, np.arange(4) ** 2),
        )
    variances, k2 = np.mean(abs(modes) ** 2, axis=0).ravel(), k2.ravel()[1:]
    exact = 0.25 / (2 * (1 + 0.1 * k2)) / (1 if in_flux else k2)
    np.testing.assert_allclose(variances[1:], exact, rtol=4 * np.sqrt(2 / count))
    assert variances[0] < 1e-25 if in_flux else abs(variances[0] - 1) < 4 * np.sqrt(2 / count)


@pytest.mark.slow
def test_transport_noise_shifts_the_solution():
    problem = sx.Problem(
        ring(8),
        noise=sx.noise("modes", functions=[1.0]),
        noise_coefficient=lambda u: 0.5 * u.dx(0),
        calculus="stratonovich",
        initial=lambda x: np.sin(x[0]),
    )
    result = spectral(problem, 0.001, integrator="heun").run(1.0, seed=1, every=1.0, record=["W"])
    assert error(result.final, lambda x: np.sin(x[0] + 0.5 * result.recorded["W"][-1, 0])) < 1e-3


def test_several_noises_add_up():
    noises = [sx.noise("modes", functions=[f]) for f in (1.0, lambda x: np.sin(x[0]))]
    problem = sx.Problem(ring(8), noise=noises, noise_coefficient=[2.0, lambda x: ufl.cos(x[0])])
    found, lumped = (
        sx.Simulation(problem, 0.1, discretization=kind).run(0.3, seed=1).final.x.array
        for kind in ("spectral", "lumped")
    )
    np.testing.assert_allclose(found, lumped, atol=1e-13)


@pytest.mark.slow
def test_the_energy_of_a_shaken_drum_grows_by_half_the_trace():
    def form(u, w):
        return (ufl.dot(ufl.grad(u["u"]), ufl.grad(w["v"])) - u["v"] * w["u"]) * ufl.dx

    noise = sx.noise("modes", functions=[lambda x: np.sin(3 * x[0]) * np.sin(4 * x[1])])
    species = {"u": sx.Species(boundary=HELD), "v": sx.Species(boundary=HELD, noise=noise)}
    problem = sx.Problem(sx.box((PI, PI), 6), species=species, extra_form=form)
    observe = {"energy": lambda u, v: (v**2 + ufl.grad(u) ** 2) / 2 * ufl.dx}
    result = spectral(problem, 1.0).ensemble(4.0, 4000, seed=1, every=4.0, observe=observe)
    energies = result.observables["energy"][:, -1]
    assert abs(energies.mean() - 4 * PI**2 / 8) < 4 * energies.std() / np.sqrt(4000)


def test_too_long_a_step_for_a_flux_is_an_error():
    problem = sx.Problem(ring(64), flux=lambda u: u, initial=lambda x: 100 + np.exp(np.sin(x[0])))
    with pytest.raises(sx.BlowUpError, match="too long"):
        spectral(problem, 0.2).run(8.0)
