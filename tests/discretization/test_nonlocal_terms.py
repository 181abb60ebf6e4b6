"""`integral` and `convolve`, against closed forms and dense matrices."""

import numpy as np
import pytest
import scipy.special
import ufl

import sepdes_fenicsx as sx
from sepdes_fenicsx._discretization.terms import kernel_compression

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning")]
LINE, SCALAR = sx.box(2.0, 8), sx.noise("modes", functions=[1.0])


def gaussian(width):
    return lambda x, y: np.exp(-np.sum((x - y) ** 2, axis=0) / (2 * width**2))


def drift_at_start(domain, drift, initial=0.0, **options):
    """The nodes, and the drift there: one step of length 1 adds just that."""
    sim = sx.Simulation(sx.Problem(domain, drift=drift, initial=initial), 1.0, **options)
    end = sim.run(1.0, check=False).final
    x = end.function_space.tabulate_dof_coordinates().T
    return x, end.x.array - (initial(x) if callable(initial) else initial)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"degree": 2},
        {"projection": "l2"},
        {"discretization": "lumped"},
        {"discretization": "fv"},
    ],
)
def test_weights_and_discretizations(options):
    """With the weight y, ∫ (x + 2y) y y dy over 0 < y < 1 is x/3 + 1/2, and ∫ y y dy is 1/3."""
    x, f = drift_at_start(
        sx.box(1.0, 64, weight=lambda x: x[0]),
        lambda u: sx.convolve(lambda x, y: x[0] + 2 * y[0], u) + 3 * sx.integral(u),
        lambda x: x[0],
        **options,
    )
    np.testing.assert_allclose(f, x[0] / 3 + 1.5, atol=5e-3)


def nearest_image(x, y):
    distance = abs(x[0] - y[0])
    return np.exp(-(np.minimum(distance, 1 - distance) ** 2) / (2 * 0.05**2))


@pytest.mark.parametrize(
    ("kernel", "factor"),
    [
        (gaussian(0.3), 0.3 * np.sqrt(2 * np.pi) * np.exp(-2 * (0.3 * np.pi) ** 2)),
        (nearest_image, 0.05 * np.sqrt(2 * np.pi) * np.exp(-2 * (0.05 * np.pi) ** 2)),
        (lambda x, y: 1 + np.cos(2 * np.pi * (x[0] - y[0])), 0.5),
        (lambda x, y: 1.0, 0.0),
    ],
)
def test_a_wave_on_a_ring_is_an_eigenfunction(kernel, factor):
    def wave(x):
        return np.cos(2 * np.pi * x[0])

    x, f = drift_at_start(sx.box(1.0, 64, periodic="x"), lambda u: sx.convolve(kernel, u), wave)
    np.testing.assert_allclose(f, factor * wave(x), atol=1e-8)


@pytest.mark.parametrize(
    ("kernel", "integral"),
    [
        (lambda x, y: abs(x[0] - y[0]) <= 0.1, 0.2),
        (lambda x, y: abs(x[0] - y[0]) < 0.1, 0.2),
        (lambda x, y: np.where(x[0] > y[0], 1, -1) * gaussian(0.1)(x, y), 0.0),
    ],
)
def test_a_jump_on_the_nodes_keeps_a_uniform_state_uniform(kernel, integral):
    _, f = drift_at_start(sx.box(1.0, 50, periodic="x"), lambda u: sx.convolve(kernel, u), 1.0)
    np.testing.assert_allclose(f, integral, atol=1e-7)


@pytest.mark.filterwarnings("ignore:The mesh does not resolve")
def test_a_singularity_that_is_cut_out_stays_out():
    def kernel(x, y):
        return np.where(x[0] > y[0], abs(x[0] - y[0]) ** -0.5, 0)

    x, f = drift_at_start(sx.box(1.0, 64), lambda u: sx.convolve(kernel, u), 1.0)
    np.testing.assert_allclose(f, 2 * np.sqrt(x[0]), atol=2 * np.sqrt(1 / 64))


def test_an_integral_over_a_region():
    line = sx.Domain(LINE.mesh, regions={"a": lambda x: x[0] <= 0.5, "b": lambda x: x[0] >= 0.5})
    _, f = drift_at_start(line, lambda u: sx.integral({"a": u, "b": 0}), lambda x: x[0])
    np.testing.assert_allclose(f, 1 / 8)
    with pytest.raises(TypeError, match="no measure"):
        sx.Problem(line, drift=lambda u: sx.integral(u * line.dx("a")))


@pytest.mark.default_check
def test_a_step_that_is_unstable_is_not_taken_for_chaos():
    problem = sx.Problem(LINE, drift=lambda u: -50 * sx.integral(u), initial=1.0)
    with pytest.warns(sx.AccuracyWarning, match="step is too long"):
        sx.Simulation(problem, 0.1).run(1.0)


def test_a_kernel_that_has_changed_since_the_problem_was_built():
    width = 1.0
    problem = sx.Problem(LINE, drift=lambda u: sx.convolve(lambda x, y: gaussian(width)(x, y), u))
    width = 2.0
    with pytest.warns(UserWarning, match="drift has changed"):
        sx.Simulation(problem, 0.1)


def test_a_kernel_that_stops_at_the_periodic_sides():
    def drift(u):
        return sx.convolve(lambda x, y: (1 + x[0]) * gaussian(0.1)(x, y), u)

    with pytest.warns(UserWarning, match="does not reach across"):
        drift_at_start(sx.box(1.0, 32, periodic="x"), drift)


def test_gradients_and_nested_terms():
    """For u = x on (0, 2): ∫ u′² = 2, ∫ (u − ū)² = 2/3, and the slope of ∫ x y u(y) dy is 8/3."""

    def drift(u):
        variance = sx.integral((u - sx.integral(u) / sx.integral(1)) ** 2)
        slope = sx.convolve(lambda x, y: x[0] * y[0], u).dx(0)
        return sx.integral(u.dx(0) ** 2) + 10 * variance + 100 * slope

    _, f = drift_at_start(LINE, drift, lambda x: x[0], degree=2)
    np.testing.assert_allclose(f, 2 + 20 / 3 + 800 / 3, rtol=1e-9)


@pytest.mark.parametrize("integrator", ["setdm1", "etd-rk2", "tamed", "rosenbrock", "implicit"])
def test_logistic_growth_of_the_mass_with_a_rate_for_each_path(integrator):
    problem = sx.Problem(
        LINE,
        diffusivity=1.0,
        drift=lambda u, r: u * (1 - sx.integral(r * u)),
        initial=lambda x: x[0] / 10,
        parameters={"r": 1.0},
    )
    r = np.array([0.5, 1.0, 3.0])
    stats = sx.Simulation(problem, 0.005, integrator=integrator).ensemble(
        1.0, 3, parameters={"r": r}, observe={"mass": lambda u: u * ufl.dx}, check=False
    )
    exact = 1 / (r + (5 - r) * np.exp(-1))
    np.testing.assert_allclose(stats.observables["mass"][:, -1], exact, rtol=3e-3)


def test_a_nonlocal_noise_coefficient():
    """du = ∫u dx ∘ dW/4 on a length of 2 gives u = exp(W/2). No pointwise correction knows that."""
    keywords = {"noise": SCALAR, "noise_coefficient": lambda u: sx.integral(u) / 4, "initial": 1.0}
    problem = sx.Problem(LINE, calculus="stratonovich", **keywords)
    sim = sx.Simulation(problem, 0.002, integrator="heun")
    recorded = sim.run(1.0, seed=1, record=["u", "W"], check=False).recorded
    np.testing.assert_allclose(recorded["u"], np.exp(recorded["W"] / 2), rtol=2e-3)
    with pytest.raises(ValueError, match="heun"):
        sx.Simulation(problem, 0.1)
    for integrator in ("milstein", "positive-splitting"):
        with pytest.raises(ValueError, match="nonlocal"):
            sx.Simulation(sx.Problem(LINE, **keywords), 0.1, integrator=integrator)


def test_an_algebraic_species_and_the_flux_of_a_steady_state():
    """−u″ = m with m = 1 + ∫u and u = 0 at both ends of (0, 2) has m = 3, and 3 leaves at each."""
    species = {
        "u": sx.Species(
            diffusivity=1.0, drift=lambda m: sx.integral(m) / 2, boundary=sx.Dirichlet(0)
        ),
        "m": sx.Species(
            algebraic=True,
            drift=lambda u: 1 + sx.integral(u),
            extra_form=lambda u, v: u * v * ufl.dx,
        ),
    }
    sim = sx.Simulation(sx.Problem(LINE, species=species), 0.5, degree=2)
    result = sim.run(30.0, observe={"out": sx.Flux("left", species="u")}, check=False)
    np.testing.assert_allclose(result.final["m"].x.array, 3, rtol=1e-5)
    assert result.observables["out"][-1] == pytest.approx(3, rel=1e-5)


def test_chosen_steps_follow_a_pulse_in_an_integrand_and_the_mesh_is_checked():
    def drift(u, t):
        return sx.convolve(gaussian(100.0), ufl.conditional(t < 0.3, 1, 0)) - sx.integral(u) / 2

    result = sx.Simulation(sx.Problem(LINE, drift=drift), tol=0.01).run(1.0, check=True)
    np.testing.assert_allclose(result.final.x.array, 2 * (np.exp(-0.7) - np.exp(-1)), rtol=0.02)
    assert "mesh was checked" in str(result.errors)


def test_a_checkpoint_knows_the_kernel_and_the_integrand(tmp_path):
    def run(T, width=1.0, power=2, **options):
        problem = sx.Problem(
            LINE, drift=lambda u: -sx.convolve(gaussian(width), u**power), initial=1
        )
        return sx.Simulation(problem, 0.1).run(T, seed=1, check=False, **options).final.x.array

    run(0.2, checkpoint=tmp_path / "c")
    for changes in ({"width": 1.01}, {"power": 3}):
        with pytest.raises(ValueError, match="drift differs"):
            run(0.4, checkpoint=tmp_path / "c", **changes)
    np.testing.assert_array_equal(run(0.4, checkpoint=tmp_path / "c"), run(0.4))


@pytest.mark.parametrize("width", [0.015, 0.06, 0.3])
def test_short_and_smooth_kernels_need_a_small_part_of_the_matrix(width, monkeypatch):
    monkeypatch.setattr(kernel_compression, "MAX_ENTRIES", 10_000**2 // 7)
    square = sx.box((1.0, 1.0), 100, periodic="x", cell_type="quadrilateral")
    x, f = drift_at_start(square, lambda u: sx.convolve(gaussian(width), u), 1.0)
    edges = sum(scipy.special.erf(side / (width * 2**0.5)) for side in (x[1], 1 - x[1])) / 2
    np.testing.assert_allclose(f / (2 * np.pi * width**2), edges, atol=0.05 * (0.01 / width) ** 2)


@pytest.mark.parametrize(
    "kernel",
    [
        lambda x, y: np.exp(-np.sum((x - 0.9 * y - 0.1) ** 2, axis=0) / 0.1),
        lambda x, y: 1.0 * (abs(x[0] - y[0] - 0.2) < 0.01),
        lambda x, y: np.exp(-np.linalg.norm(x - y, axis=0)),
    ],
)
def test_the_compressed_product_is_that_of_the_dense_matrix(kernel):
    rng = np.random.default_rng(1)
    x, v = rng.random((3, 2500)) * [[1], [0.3], [0]], rng.standard_normal((2500, 2))
    exact = np.array([kernel(x[:, [i]], x) @ v for i in range(2500)])
    product = kernel_compression.compressed(kernel, x, x, np.zeros((1, 3)))
    np.testing.assert_allclose(product(v), exact, atol=1e-6 * abs(exact).max())


@pytest.mark.parametrize(("shape", "length"), [((10_000, 1), 0.01), ((100, 100), 0.05)])
def test_an_exponential_kernel_needs_a_small_part_of_the_matrix(shape, length, monkeypatch):
    def kernel(x, y):
        return (1 + x[0]) * np.exp(-np.linalg.norm(x - y, axis=0) / length)

    monkeypatch.setattr(kernel_compression, "MAX_ENTRIES", 10_000**2 // 4)
    x = np.array(np.meshgrid(*(np.arange(n) / n for n in shape), 0)).reshape(3, -1)
    v, rows = np.random.default_rng(1).standard_normal((10_000, 2)), range(0, 10_000, 37)
    exact = np.array([kernel(x[:, [i]], x) @ v for i in rows])
    product = kernel_compression.compressed(kernel, x, x, np.zeros((1, 3)))
    np.testing.assert_allclose(product(v)[rows], exact, atol=1e-6 * abs(exact).max())


def test_kernels_that_cannot_serve(monkeypatch):
    def simulation(kernel, cells=8):
        problem = sx.Problem(sx.box(1.0, cells), drift=lambda u: sx.convolve(kernel, u))
        return sx.Simulation(problem, 0.1)

    with pytest.warns(sx.AccuracyWarning, match="does not resolve"):
        simulation(gaussian(0.02))
    with pytest.raises(ValueError, match="not finite"):
        simulation(lambda x, y: 1 / abs(x[0] - y[0]))
    with pytest.raises(ValueError, match="one number for each column"):
        simulation(lambda x, y: x - y)
    with pytest.raises(ValueError, match="axis=0"):
        simulation(lambda x, y: np.exp(-np.linalg.norm(x - y)))
    monkeypatch.setattr(kernel_compression, "MAX_ENTRIES", 10**6)
    with pytest.raises(MemoryError, match="neither smooth nor short"):
        simulation(lambda x, y: np.cos(1e7 * x[0] * y[0]), 2500)


@pytest.mark.parametrize(
    "keywords",
    [
        {"diffusivity": lambda u: 1 + sx.integral(u)},
        {"initial": lambda x: sx.integral(x[0])},
        {"diffusivity": 1.0, "boundary": sx.Neumann(lambda u: sx.integral(u))},
    ],
)
def test_other_places_refuse(keywords):
    with pytest.raises((TypeError, ValueError), match="works only inside"):
        sx.Problem(LINE, **keywords)
