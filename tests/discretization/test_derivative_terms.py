"""Fluxes and terms with gradients, against exact solutions and DOLFINx's own assembly."""

import warnings

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import scipy.sparse.linalg
import ufl
from dolfinx import fem
from dolfinx import mesh as dm

import sepdes_fenicsx as sx
from tests.helpers.meshes import DIMENSION, SIDES, box, error, left, nodes, order, right

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::UserWarning")]
L = SIDES[0]
K, NU = np.pi / L, 0.2
MASS = {"mass": lambda u: u * ufl.dx}


def tilted():
    flat = box("triangle", 3, distort=0.1)
    x = flat.geometry.x @ np.array([[1, 0, 0.5], [0, 1, -0.3], [0, 0, 1]])
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(3,))
    return dm.create_mesh(
        MPI.COMM_SELF, flat.geometry.dofmaps[0].astype(np.int64), ufl.Mesh(element), x
    )


@pytest.mark.parametrize(
    ("cell", "degree", "paths"),
    [
        *((cell, 1, 19) for cell in DIMENSION),
        ("triangle", 2, 1),
        ("interval", 3, 16),
        ("surface", 1, 3),
    ],
)
def test_one_step_is_the_weak_form(cell, degree, paths):
    mesh = tilted() if cell == "surface" else box(cell, 3, distort=0.1)
    direction = ufl.as_vector([0.7, -0.4, 0.2][: mesh.geometry.dim])

    def drift(u, x):
        return x[0] * ufl.dot(direction, ufl.grad(u)) * (degree > 1) + 0.6 * ufl.grad(u) ** 2

    def flux(u):
        return u**2 * direction - 0.3 * u * ufl.grad(u)

    def initial(x):
        return np.sin(1 + x[0] + 2 * x[1] - x[2])

    problem = sx.Problem(mesh, drift=drift, flux=flux, initial=initial)
    sim = sx.Simulation(problem, 1e-3, degree=degree, block_size=paths, threads=1)
    stats = sim.ensemble(1e-3, paths, seed=1)
    V = stats.mean.function_space
    u, v, dx = fem.Function(V), ufl.TestFunction(V), ufl.dx(degree=3 * degree - 1)
    u.interpolate(initial)
    form = (drift(u, ufl.SpatialCoordinate(mesh)) * v + ufl.dot(flux(u), ufl.grad(v))) * dx
    M = fem.assemble_matrix(fem.form(ufl.TrialFunction(V) * v * ufl.dx)).to_scipy()
    rate = scipy.sparse.linalg.spsolve(M.tocsc(), fem.assemble_vector(fem.form(form)).array)
    np.testing.assert_allclose((stats.mean.x.array - u.x.array) / 1e-3, rate, atol=1e-8)
    assert stats.variance.x.array.max() < 1e-28


def burgers_solution(x, t):
    return 2 * NU * K * np.sin(K * x[0]) / (1.2 * np.exp(NU * K**2 * t) + np.cos(K * x[0]))


def burgers(cells=64, **changes):
    keywords = {
        "diffusivity": NU,
        "flux": lambda u: u**2 / 2,
        "boundary": sx.Dirichlet(0),
        "initial": lambda x: burgers_solution(x, 0),
    }
    return sx.Problem(box("interval", cells), **keywords | changes)


INTEGRATORS = ["setdm0", "setdm1", "semi-implicit", "setdm-phi1", "milstein", "tamed", "rosenbrock"]


@pytest.mark.parametrize(
    "options",
    [
        *({"integrator": name} for name in [*INTEGRATORS, "positive-splitting"]),
        *({"discretization": name} for name in ("lumped", "upwind")),
        {"degree": 2},
        {"projection": "l2"},
    ],
    ids=str,
)
def test_burgers_equation(options):
    final = sx.Simulation(burgers(), 0.002, **options).run(0.5).final
    assert error(final, lambda x: burgers_solution(x, 0.5)) < 6e-4


def test_burgers_equation_converges_in_either_form():
    for changes in ({}, {"flux": None, "drift": lambda u: -u * u.dx(0)}):
        finals = [
            sx.Simulation(burgers(n, **changes), 2 / n**2).run(0.5).final for n in (16, 32, 64)
        ]
        errors = [error(final, lambda x: burgers_solution(x, 0.5)) for final in finals]
        assert order(errors) == pytest.approx(2, abs=0.1)


def test_kpz_is_the_logarithm_of_heat():
    def height(x, t):
        modes = np.cos(K * x[0]) * np.cos(np.pi * x[1] / SIDES[1])
        return NU / 0.7 * np.log(1.5 + modes * np.exp(-NU * t * (K**2 + (np.pi / SIDES[1]) ** 2)))

    problem = sx.Problem(
        box("triangle", 24, distort=0.05),
        diffusivity=NU,
        drift=lambda u: 0.7 * ufl.grad(u) ** 2,
        initial=lambda x: height(x, 0),
    )
    assert error(sx.Simulation(problem, 0.005).run(0.5).final, lambda x: height(x, 0.5)) < 5e-4


def test_a_boundary_condition_prescribes_the_whole_flux():
    """In the steady state D u' − c u = −0.3 everywhere."""
    boundary = {left: sx.Neumann(0.3), right: sx.Dirichlet(1.0)}
    problem = sx.Problem(
        box("interval", 50), diffusivity=NU, flux=lambda u: 0.25 * u, boundary=boundary
    )
    final = sx.Simulation(problem, 0.5).run(100.0).final
    assert error(final, lambda x: 1.2 - 0.2 * np.exp(0.25 / NU * (x[0] - L))) < 1e-4


def test_a_species_is_carried_by_the_gradient_of_another():
    """At rest, a ∝ exp(χ b / D), whatever the sizes of the two."""
    species = {
        "a": sx.Species(diffusivity=NU, flux=lambda a, b: 1e-13 * a * ufl.grad(b), initial=1e-9),
        "b": sx.Species(initial=lambda x: 1e12 * x[0]),
    }
    a = sx.Simulation(sx.Problem(box("interval", 40), species=species), 0.5).run(60.0).final["a"]
    assert error(a, lambda x: 1e-9 * np.exp(x[0] / 2) / (np.e - 1)) < 2e-13


@pytest.mark.parametrize("integrator", ["setdm1", "semi-implicit", "setdm0", "tamed"])
@pytest.mark.parametrize("options", [{}, {"discretization": "lumped"}, {"degree": 2}], ids=str)
def test_fluxes_conserve_mass(integrator, options):
    problem = sx.Problem(
        box("triangle", 6, distort=0.1),
        diffusivity=NU,
        flux=lambda u, x, t: (u**2 / 4, ufl.sin(x[0] + t)),
        noise="matern",
        noise_flux=lambda u: 0.2 * ufl.sqrt(1 + u**2),
        initial=1.0,
    )
    sim = sx.Simulation(problem, 0.01, integrator=integrator, **options)
    stats = sim.ensemble(0.1, 3, seed=1, observe=MASS)
    np.testing.assert_allclose(stats.observables["mass"], 3, rtol=1e-12)
    assert stats.variance.x.array.min() > 1e-6


@pytest.mark.parametrize(
    ("cell", "n", "options"),
    [
        ("interval", 6, {}),
        ("interval", 3, {"degree": 2}),
        ("triangle", 2, {"discretization": "lumped"}),
        ("quadrilateral", 2, {}),
    ],
)
def test_a_white_noise_flux_has_the_gibbs_variance(cell, n, options):
    """The stationary covariance is σ²/2D (M⁻¹ − 1/volume), in every mode that the mesh has."""
    mesh, paths = box(cell, n, distort=0.1 * (n > 2)), 4000
    problem = sx.Problem(mesh, diffusivity=NU, noise="white", noise_flux=0.3)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "With white noise in 2D")
        sim = sx.Simulation(problem, 0.0125, integrator="setdm-phi1", **options)
    stats = sim.ensemble(5.0, paths, seed=1)
    V = stats.mean.function_space
    M = fem.assemble_matrix(
        fem.form(ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx)
    ).to_dense()
    M = np.diag(M.sum(axis=1)) if "discretization" in options else M
    exact = 0.3**2 / (2 * NU) * (np.diag(np.linalg.inv(M)) - 1 / M.sum())
    np.testing.assert_allclose(stats.variance.x.array, exact, rtol=4.5 * np.sqrt(2 / paths))


def test_each_direction_has_its_own_copy_of_the_noise():
    """With W constant in space, d∫xu = −σ volume dW₁ and d∫u = b volume dW."""
    noise, paths = sx.noise("modes", functions=[1.0], eigenvalues=[0.5]), 4000
    problem = sx.Problem(box("triangle", 2), noise=noise, noise_flux=0.4, noise_coefficient=0.7)
    observe = MASS | {f"x{d}": lambda u, x, d=d: u * (x[d] - SIDES[d] / 2) * ufl.dx for d in (0, 1)}
    stats = sx.Simulation(problem, 0.5).ensemble(1.0, paths, seed=1, observe=observe)
    scaled = [
        v[:, -1] / (3 * s * 0.5**0.5)
        for v, s in zip(stats.observables.values(), [0.7, 0.4, 0.4], strict=True)
    ]
    np.testing.assert_allclose(np.cov(scaled), np.eye(3), atol=4.5 * np.sqrt(2 / paths))


def test_transport_noise_shifts_the_solution():
    """dX = D X'' dt + σ X' dW is heat flow with D − σ²/2, moved by σW."""

    def exact(x, t, W):
        s = 0.3**2 + 2 * (0.05 - 0.25**2 / 2) * t
        return 0.3 / np.sqrt(s) * np.exp(-((x[0] + 0.25 * W) ** 2) / (2 * s))

    problem = sx.Problem(
        dm.create_interval(MPI.COMM_SELF, 200, [-3, 3]),
        diffusivity=0.05,
        noise=sx.noise("modes", functions=[1.0]),
        noise_coefficient=lambda u: 0.25 * u.dx(0),
        initial=lambda x: exact(x, 0, 0),
    )
    dts = [0.02, 0.005, 0.00125]
    study = sx.convergence(problem, 0.5, dts, 0.00125, paths=64, seed=1, reference=exact)
    assert study.orders["setdm1"] == pytest.approx(0.5, abs=0.1)
    assert study.errors["setdm1"][-1] < 0.01


class Separately(sx.Integrator):
    def bind(self, system, dt):
        b = system.pointwise(lambda b: b)
        return lambda t, u, dW: u + b(t, u)


@pytest.mark.parametrize(
    "noise", [{"noise_flux": lambda u: u}, {"noise_coefficient": lambda u: u.dx(0)}]
)
@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"integrator": "milstein"}, "setdm1"),
        ({}, {"integrator": "positive-splitting"}, "setdm1"),
        ({}, {"integrator": Separately()}, "setdm1"),
        ({}, {"discretization": "fv"}, "lumped"),
        ({"calculus": "stratonovich"}, {}, "'heun'"),
    ],
)
def test_what_would_drop_a_term_is_refused(noise, changes, options, message):
    with pytest.raises(ValueError, match=message):
        sx.Simulation(burgers(8, noise="white", **noise, **changes), 0.1, **options)


def test_milstein_takes_an_additive_noise_flux():
    problem = burgers(8, noise="white", noise_flux=0.1, calculus="stratonovich")
    finals = [
        sx.Simulation(problem, 0.01, integrator=i).run(0.1, seed=1).final
        for i in ("milstein", "setdm1")
    ]
    np.testing.assert_allclose(*(final.x.array for final in finals), atol=1e-12)


@pytest.mark.parametrize(
    ("changes", "T"),
    [
        ({"diffusivity": 0.004}, 3.0),
        (
            {
                "diffusivity": 1e-3,
                "flux": lambda u: 0.5 * u,
                "initial": lambda x: np.exp(-200 * (x[0] - 0.5) ** 2),
            },
            1.5,
        ),
        ({"diffusivity": None, "flux": lambda u: -0.003 * ufl.grad(u), "boundary": None}, 3.0),
    ],
)
@pytest.mark.parametrize("integrator", ["setdm1", "semi-implicit"])
def test_too_long_a_step_ends_in_an_error_long_before_overflow(changes, T, integrator):
    sim = sx.Simulation(burgers(200, **changes), 0.1, integrator=integrator)
    with warnings.catch_warnings(), pytest.raises(sx.BlowUpError, match="dt is likely too long"):
        warnings.filterwarnings("ignore", "At t = .* Péclet")
        sim.run(T)


@pytest.mark.parametrize(
    ("changes", "dt"),
    [
        ({"drift": lambda u: 3 * u, "initial": lambda x: 1e-8 * np.sin(K * x[0])}, 0.02),
        ({"initial": 0, "boundary": {left: sx.Dirichlet(1.0), right: sx.Dirichlet(0)}}, 0.3),
        ({"initial": 0, "noise": "white", "noise_coefficient": 0.3}, 0.1),
        (
            {
                "initial": 0,
                "drift": lambda t: 1 * (t > 1),
                "noise": "white",
                "noise_coefficient": 1e-4,
            },
            0.1,
        ),
        (
            {
                "initial": 0,
                "flux": lambda x: ufl.sin(9 * x[0]),
                "diffusivity": None,
                "boundary": None,
            },
            0.3,
        ),
    ],
)
def test_true_growth_is_left_alone(changes, dt):
    stats = sx.Simulation(burgers(**changes), dt).ensemble(6.0, 16, seed=1)
    assert np.abs(stats.sample.x.array).max() > 0.01


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"flux": lambda u: (u, u)}, "flux has the wrong shape"),
        ({"flux": lambda u: u.dx(0).dx(0)}, "second derivatives.*algebraic"),
        ({"noise_flux": 1.0}, "noise_flux has no noise"),
    ],
)
def test_bad_terms_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        sx.Simulation(burgers(4, **changes), 0.1)


def test_a_checkpoint_knows_the_fluxes(tmp_path):
    def run(**changes):
        sim = sx.Simulation(burgers(8, noise="white", **{"noise_flux": 0.1} | changes), 0.01)
        return sim.run(0.05, seed=1, checkpoint=tmp_path / "c").final

    np.testing.assert_array_equal(nodes(run()), nodes(run()))
    for name in ("flux", "noise_flux"):
        with pytest.raises(ValueError, match=f"its {name} differs"):
            run(**{name: lambda u: u})


@pytest.mark.parametrize("changes", [{}, {"flux": None, "drift": lambda u: -u * u.dx(0)}])
def test_a_flux_that_the_cells_do_not_resolve_is_noticed(changes):
    def run(cells):
        problem = burgers(cells, diffusivity=0.004, initial=lambda x: np.sin(K * x[0]), **changes)
        sx.Simulation(problem, 0.002).run(1.2)

    run(300)
    with pytest.warns(UserWarning, match="Péclet number of the flux or drift.*Refine"):
        run(40)


@pytest.mark.parametrize(
    ("pulse", "decay", "integrator"),
    [
        (lambda t, m=ufl: m.exp(-((t - 1) ** 2) / 0.01), 0, "setdm1"),
        (lambda t, m=ufl: t**4, 0, "setdm1"),
        (lambda t, m=ufl: t, 1000, "rosenbrock"),
    ],
)
def test_a_flux_that_sets_in_is_no_instability(pulse, decay, integrator):
    problem = sx.Problem(
        sx.box(2 * np.pi, 64, "x"),
        diffusivity=0.1,
        drift=lambda u: -decay * u,
        flux=lambda x, t: pulse(t) * ufl.sin(x[0]),
    )
    final = sx.Simulation(problem, 0.01, integrator=integrator).run(2.0).final
    t = np.linspace(0, 2, 200_001)
    size = np.trapezoid(pulse(t, np) * np.exp((0.1 + decay) * (t - 2)), t)
    assert error(final, lambda x: -size * np.cos(x[0])) < 0.02 * size


@pytest.mark.parametrize("dt", [0.001, 0.1])
def test_species_that_feed_each_other_one_way_are_stable(dt):
    species = {
        "a": sx.Species(diffusivity=0.1, noise="white"),
        "b": sx.Species(diffusivity=1.0, drift=lambda a: a.dx(0) ** 2),
        "c": sx.Species(diffusivity=1.0, flux=lambda b: ufl.grad(b)),
    }
    sim = sx.Simulation(sx.Problem(sx.box(1.0, 50, "x"), species=species), dt)
    stats = sim.ensemble(70 * dt, 16, seed=1, observe={"mass": lambda c: c * ufl.dx})
    assert np.abs(stats.observables["mass"]).max() < 1e-7 * np.abs(stats.sample["c"].x.array).max()


@pytest.mark.parametrize("dt", [0.03, 0.01])
def test_two_fluxes_that_drive_each_other_are_unstable(dt):
    species = {
        "a": sx.Species(flux=lambda b: 2e6 * b, initial=lambda x: np.sin(2 * np.pi * x[0])),
        "b": sx.Species(flux=lambda a: 2e-6 * a),
    }
    sim = sx.Simulation(sx.Problem(sx.box(1.0, 20, "x"), species=species), dt)
    with pytest.raises(sx.BlowUpError, match="too long for the flux"):
        sim.run(3.0)


def test_an_instability_that_saturates_ends_in_the_error_too():
    """Buckley and Leverett's flux is bounded, and so is what too long a step makes of it."""
    problem = sx.Problem(
        sx.box(1.0, 200),
        diffusivity=0.01,
        flux=lambda u: u**2 / (u**2 + (1 - u) ** 2),
        initial=lambda x: 0.5 - 0.5 * np.tanh((x[0] - 0.2) / 0.02),
        boundary={"left": sx.Dirichlet(1.0)},
    )
    assert sx.Simulation(problem, 0.005).run(0.4).final.x.array.max() < 1.001
    with pytest.raises(sx.BlowUpError, match="too long for the flux"):
        sx.Simulation(problem, 0.04).run(0.4)


def test_the_rounding_errors_of_a_constant_are_no_zigzag(recwarn):
    ring = sx.box(1.0, 16, periodic=True)
    problem = sx.Problem(ring, diffusivity=1e-4, flux=lambda u: u**2 / 2, initial=1 / 3)
    for kind in ("lumped", "spectral"):
        sx.Simulation(problem, 0.001, discretization=kind).run(0.01)
    assert not recwarn
