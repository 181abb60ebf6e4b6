"""With check=True, the estimates are within a factor of 2 of the errors against exact answers."""

import pickle

from mpi4py import MPI

import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem

import sepdes_fenicsx as sx
from sepdes_fenicsx._diagnostics.paired_differences import paired_differences
from tests.diagnostics.wrong_runs import LINE, SCALAR
from tests.helpers.stored_result import assert_same

pytestmark = pytest.mark.filterwarnings("ignore::sepdes_fenicsx.AccuracyWarning")
slow = pytest.mark.slow
MODE = sx.noise("modes", functions=[lambda x: np.cos(np.pi * x[0])])


def assert_within_2(estimate, true):
    """`pytest -rP` shows the ratios, for docs/accuracy.md."""
    ratio = np.asarray(estimate) / np.abs(true)
    print("estimate / true error:", ratio.round(2))
    assert np.all((ratio > 0.5) & (ratio < 2)), ratio


def distance(field, exact, weight=lambda x: 1):
    """The root mean square of the difference."""
    mesh = field.function_space.mesh
    x = ufl.SpatialCoordinate(mesh)
    dx = ufl.dx(mesh, degree=8)
    squares = fem.assemble_scalar(fem.form(weight(x) * (field - exact(x)) ** 2 * dx))
    volume = fem.assemble_scalar(fem.form(weight(x) * dx))
    return (squares / volume) ** 0.5


@pytest.mark.parametrize(
    "name",
    ["setdm1", *(pytest.param(n, marks=slow) for n in ["etd-rk2", "implicit", "rosenbrock"])],
)
def test_the_step_of_a_decay(name):
    problem = sx.Problem(LINE, drift=lambda u: -(u**2), initial=1.0)
    sim = sx.Simulation(problem, 0.1, integrator=name)
    result = sim.run(2.0, every=0.5, observe={"u": sx.Probe(0.5)}, check=True)
    true = result.observables["u"] - 1 / (1 + result.times)
    assert_within_2(result.errors.final.time, true[-1])
    assert_within_2(result.errors.observables["u"].time[1:], true[1:])
    assert result.errors.final.mesh < 1e-3 * abs(true[-1])
    assert result.errors.mean is None


@slow
@pytest.mark.parametrize(
    ("kind", "degree"), [("fem", 1), ("fem", 2), ("lumped", 1), ("upwind", 1), ("fv", 1)]
)
@pytest.mark.parametrize("speed", [0.0, 1.0])
def test_the_mesh_of_a_travelling_wave(kind, degree, speed):
    problem = sx.Problem(
        sx.box(1.0, 24, periodic="x"),
        diffusivity=0.02,
        velocity=(speed,),
        initial=lambda x: ufl.sin(2 * np.pi * x[0]),
    )
    result = sx.Simulation(problem, 0.25, discretization=kind, degree=degree).run(1.0, check=True)
    size = np.exp(-0.02 * 4 * np.pi**2)
    true = distance(result.final, lambda x: size * ufl.sin(2 * np.pi * x[0]))
    assert_within_2(result.errors.final.mesh, true)
    assert result.errors.final.time < 1e-6


@slow
def test_steps_that_vary():
    problem = sx.Problem(LINE, drift=lambda u: -(u**2), initial=100.0)
    sim = sx.Simulation(problem, {0.1: 0.002, 1: 0.03, 10: 0.3})
    result = sim.run(10.0, every=[0.01, 0.1, 1], observe={"u": sx.Probe(0.5)}, check=True)
    true = result.observables["u"] - 100 / (1 + 100 * result.times)
    assert_within_2(result.errors.observables["u"].time[1:], true[1:])


@slow
def test_the_spread_with_steps_that_vary():
    problem = sx.Problem(sx.box(1.0, 32), diffusivity=np.pi**-2, noise=MODE)
    sim = sx.Simulation(problem, {0.5: 0.05, 1.1: 0.3})
    errors = sim.ensemble(1.1, 400, seed=1, check=True).errors
    variance = 0.0
    for dt in 10 * [0.05] + 2 * [0.3]:
        variance = np.exp(-2 * dt) * (variance + dt)
    gap = np.sqrt(-np.expm1(-2.2) / 2) - np.sqrt(variance)
    assert_within_2(errors.standard_deviation.time, gap / 2**0.5)


def heated_ball():
    """The weight and the capacity: 3 r² u̇ = (r² u′)′ + 6 r², and u = 1 − r² once it is steady."""
    domain = sx.box(1.0, 8, weight=lambda x: x[0] ** 2)
    data = {"capacity": 3.0, "drift": 6.0, "boundary": {"right": sx.Dirichlet(0)}}
    return sx.Problem(domain, diffusivity=1.0, **data), lambda x: 1 - x[0] ** 2, lambda x: x[0] ** 2


def held_region():
    domain = sx.Domain(sx.box(1.0, 8).mesh, regions={"held": lambda x: x[0] < 0.51})
    boundary = {"held": sx.Dirichlet(1.0)}
    problem = sx.Problem(domain, diffusivity=1.0, drift=8.0, boundary=boundary)
    return problem, lambda x: ufl.conditional(x[0] < 0.5, 1, 2 - 4 * (1 - x[0]) ** 2)


def radiating_end():
    boundary = {"right": sx.Neumann(lambda u: -(u**2))}
    problem = sx.Problem(sx.box(1.0, 8), diffusivity=1.0, drift=1.0, boundary=boundary)
    return problem, lambda x: 1.5 - x[0] ** 2 / 2


def closed_column():
    flow = {"velocity": 3.0, "advection": "conservative", "boundary": sx.TotalFlux()}
    problem = sx.Problem(sx.box(1.0, 8), diffusivity=1.0, initial=1.0, **flow)
    return problem, lambda x: 3 * ufl.exp(3 * x[0]) / np.expm1(3)


def diluted_well():
    """The well's water has the value 1, and clean recharge dilutes it along q = x + 1."""
    domain = sx.box(1.0, 8)
    q = sx.darcy(domain, 1.0, {"right": 0.0}, wells={0.0: 1.0}, recharge=1.0)
    problem = sx.Problem(domain, capacity=0.5, velocity=q, sources={0.0: sx.Inflow(1)})
    return problem, lambda x: 1 / (1 + x[0])


@slow
@pytest.mark.parametrize(
    ("case", "kind"),
    [
        (heated_ball, "fem"),
        (held_region, "fem"),
        (held_region, "fv"),
        (radiating_end, "lumped"),
        (closed_column, "upwind"),
        (diluted_well, "fv"),
    ],
)
def test_the_mesh_of_a_steady_state(case, kind):
    problem, *exact = case()
    result = sx.Simulation(problem, 0.02, discretization=kind).run(8.0, check=True)
    assert_within_2(result.errors.final.mesh, distance(result.final, *exact))


@slow
def test_a_jump_at_the_start_is_no_error_of_the_mesh():
    """Each mesh smears the jump at the held end over its first cell, but only at t = 0."""
    ends = {"left": sx.Dirichlet(1.0), "right": sx.Dirichlet(0.0)}
    problem = sx.Problem(sx.box(1.0, 8), diffusivity=1.0, boundary=ends)
    errors = sx.Simulation(problem, tol=0.01).run(T=10.0, every=5.0, check=True).errors
    assert errors.notes[0].startswith("For tol = 0.01, pilot paths chose")
    assert errors.notes[-1] == "The mesh was checked: the largest error is below 0.1%."


def test_an_oscillating_reference_is_no_estimate():
    boundary = {"left": sx.Dirichlet(1.0), "right": sx.Dirichlet(0.0)}
    problem = sx.Problem(sx.box(1.0, 40), diffusivity=1e-5, velocity=(1.0,), boundary=boundary)
    result = sx.Simulation(problem, 0.5, discretization="upwind").run(4.0, check=True)
    assert np.isnan(result.errors.final.mesh)
    assert "disagree" in str(result)


@pytest.mark.parametrize("name", ["setdm1", "semi-implicit"])
def test_the_spread_of_one_mode(name):
    problem = sx.Problem(sx.box(1.0, 32), diffusivity=np.pi**-2, noise=MODE)
    errors = (
        sx.Simulation(problem, 0.2, integrator=name).ensemble(6.0, 400, seed=1, check=True).errors
    )
    kept = 0.4 / np.expm1(0.4) if name == "setdm1" else 2 / 2.2
    spread = 0.5 * kept**0.5  # The stationary variance is cos²(πx) / 2.
    assert_within_2(errors.standard_deviation.time, 0.5 - spread)
    assert_within_2(errors.mean.sampling, spread / 400**0.5)
    assert_within_2(errors.standard_deviation.sampling, spread / 800**0.5)
    assert errors.final is None


@slow
def test_the_spread_on_a_coarse_mesh():
    problem = sx.Problem(sx.box(1.0, 4), diffusivity=np.pi**-2, noise=MODE)
    result = sx.Simulation(problem, 0.5, integrator="convolution").ensemble(
        6.0, 200_000, seed=1, check=True
    )
    true = distance(result.standard_deviation, lambda x: abs(ufl.cos(np.pi * x[0])) / 2**0.5)
    assert_within_2(result.errors.standard_deviation.mesh, true)


@slow
def test_white_noise_has_a_lower_order_and_no_estimate_of_the_mesh():
    cells, dt, T = 64, 0.004, 0.4
    problem = sx.Problem(
        sx.box(1.0, cells), diffusivity=1.0, noise="white", boundary=sx.Dirichlet(0)
    )
    result = sx.Simulation(problem, dt, discretization="lumped").ensemble(
        T, 256, seed=1, check=True
    )
    k = np.arange(1, cells)
    rates, squares = (
        (2 * cells * np.sin(np.pi * k / (2 * cells))) ** 2,
        2 * np.sin(np.pi * np.outer(k, k) / cells) ** 2,
    )
    true = -np.expm1(-2 * rates * T) / (2 * rates)
    kept = true * 2 * rates * dt / np.expm1(2 * rates * dt)
    gap = np.sqrt(squares @ true) - np.sqrt(squares @ kept)
    assert_within_2(result.errors.standard_deviation.time, np.sqrt(np.sum(gap**2) / cells))
    assert np.isnan(result.errors.standard_deviation.mesh)
    assert "same noise on other elements" in str(result)


@slow
def test_geometric_brownian_motion():
    problem = sx.Problem(
        LINE, drift=lambda u: u, noise=SCALAR, noise_coefficient=lambda u: u / 4, initial=1.0
    )
    sim, observe = sx.Simulation(problem, 0.1), {"u": sx.Probe(0.5)}
    result = sim.ensemble(
        1.0, 1000, seed=1, every=0.5, observe=observe, record=["u", "W"], check=True
    )
    t = result.times
    exact = np.exp((1 - 1 / 32) * t + result.recorded["W"][:, :, 0] / 4)
    gaps = result.observables["u"] - exact
    assert_within_2(result.errors.mean.time, gaps[:, -1].mean())
    assert_within_2(result.errors.observables["u"].time[1:], gaps.mean(axis=0)[1:])
    assert_within_2(result.errors.observables["u"].sampling[1:], exact.std(axis=0)[1:] / 1000**0.5)
    assert_within_2(
        sim.run(1.0, seed=1, check=True).errors.final.time, np.mean(gaps[:, -1] ** 2) ** 0.5
    )


@slow
def test_a_system_has_errors_by_species_which_are_printed_saved_and_plotted(tmp_path):
    species = {
        "a": sx.Species(drift=lambda a: -a, initial=1.0, noise=SCALAR, noise_coefficient=0.01),
        "b": sx.Species(drift=lambda b: -b, initial=1e-3),
    }
    sim = sx.Simulation(sx.Problem(LINE, species=species), 0.05)
    result = sim.ensemble(1.0, 8, seed=1, observe={"p": sx.Probe(0.5, species="a")}, check=True)
    true = np.exp(-1) - 0.95**20
    assert_within_2([result.errors.mean[k].time for k in "ab"], [true, 1e-3 * true])
    figure = f"{result.errors.mean['b'].time:.2g}"
    assert all(
        figure in text
        for text in [str(result), result._repr_html_(), result.plot().get_supxlabel()]
    )
    upper = result.plot_observables().axes[0].lines[1].get_ydata()
    assert_within_2(upper[-1] - result.observables["p"][:, -1].mean(), true)
    result.save(tmp_path / "r.h5")
    for copy in (sx.load(tmp_path / "r.h5"), pickle.loads(pickle.dumps(result))):
        assert_same(result.errors, copy.errors)
        assert str(copy) == str(result)


@slow
@pytest.mark.parametrize("paths", [8, 32])
@pytest.mark.parametrize("points", [1, 20])
@pytest.mark.parametrize("law", [scipy.stats.norm, scipy.stats.expon])
def test_paths_that_have_parted_seldom_show_a_certain_difference(paths, points, law):
    weights = np.full(points, 1 / points)
    trials = law.rvs(size=(400, 2, points, paths), random_state=0)
    found = [paired_differences(a, b, weights, MPI.COMM_SELF) for a, b in trials]
    assert np.mean([d.certain > 0.1 * d.size for d in found]) < 0.01


def test_a_spread_far_below_the_rounding_of_the_other_is_certainly_lost():
    a, b = np.random.default_rng(0).normal(size=(2, 1, 16))
    found = paired_differences(1e-80 * a, b, np.ones(1), MPI.COMM_SELF)
    assert found.certain[1] == pytest.approx(b.std(ddof=1))


def test_values_that_fade_away_ahead_of_a_front_change_no_estimate():
    a, b = np.random.default_rng(0).normal(size=(2, 1, 16))
    sizes = np.append(1, np.logspace(-20, -320, 601))[:, None]
    found = paired_differences(sizes * a, 3 * sizes * b, np.ones(len(sizes)), MPI.COMM_SELF)
    np.testing.assert_allclose(found, paired_differences(a, 3 * b, np.ones(1), MPI.COMM_SELF))
