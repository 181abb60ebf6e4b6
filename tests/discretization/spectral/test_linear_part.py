"""Linear equations in the modes are solved exactly, at any step."""

import itertools

import numpy as np
import pytest
import scipy.linalg
import ufl

import sepdes_fenicsx as sx
from sepdes_fenicsx._discretization.spectral.axis_modes import AxisModes, AxisPoints
from sepdes_fenicsx._discretization.spectral.grid import TensorGrid

HELD, PI = sx.Dirichlet(0.0), np.pi
ENDS = [None, *itertools.product([False, True], repeat=2)]


def spectral(problem, dt, **keywords):
    return sx.Simulation(problem, dt, discretization="spectral", **keywords)


def error(function, exact):
    return abs(function.x.array - exact(function.function_space.tabulate_dof_coordinates().T)).max()


@pytest.mark.slow
@pytest.mark.parametrize("ends", ENDS)
def test_transforms_are_the_sums_of_the_modes(ends):
    rng = np.random.default_rng(1)
    for cells in (1, 6, 7, 90, 91):  # Products with a matrix, and FFTs.
        basis = AxisModes(2.5, cells, ends), AxisModes(1.0, 3)
        nodes = TensorGrid(basis, np.zeros(2), None)
        exists = np.kron(*(axis.amplitudes() != 0 for axis in basis))
        c = rng.standard_normal((len(exists), 3)) * exists[:, None]
        finer = nodes.with_lines([AxisPoints(2 * cells), AxisPoints(70)])
        for grid, order in itertools.product([nodes, nodes.shifted([0.3, 0.5]), finer], range(3)):
            x, y = (axis.points(line)[0] for axis, line in zip(basis, grid.lines, strict=True))
            exact = np.kron(basis[0].at(x, order), basis[1].at(y)) @ c
            values = grid.evaluation(basis, (0,) * order)(c)
            np.testing.assert_allclose(values, exact, atol=1e-12 * (1 + 2 * cells) ** order)
        for grid in (nodes, finer):
            np.testing.assert_allclose(
                grid.projection(basis)(grid.evaluation(basis)(c)), c, atol=1e-12
            )
        nodal = nodes.evaluation(basis)(c)
        np.testing.assert_allclose(nodes.weights @ nodal**2, nodes.weights @ c**2, atol=1e-12)


@pytest.mark.parametrize("cells", [8, 71])
@pytest.mark.parametrize(
    ("boundary", "k", "shape"),
    [
        (None, 3, np.cos),
        (HELD, 3, np.sin),
        ({"left": HELD}, 2.5, np.sin),
        ({"right": HELD, "left": sx.Neumann(0.0)}, 2.5, np.cos),
    ],
)
def test_heat_between_walls(boundary, k, shape, cells):
    def exact(x, t=0.5):
        return np.exp(-0.3 / 2 * k**2 * t) * shape(k * x[0])

    domain = sx.box(PI, cells)
    problem = sx.Problem(
        domain, diffusivity=0.3, capacity=2.0, boundary=boundary, initial=lambda x: exact(x, 0)
    )
    assert error(spectral(problem, 0.5).run(0.5).final, exact) < 1e-13


@pytest.mark.parametrize(
    ("cell", "advection"), [("triangle", "convective"), ("quadrilateral", "conservative")]
)
def test_rotated_diffusion_and_advection_on_a_torus(cell, advection):
    D, q, k = np.array([[0.3, 0.1], [0.1, 0.2]]), np.array([1.0, -0.4]), np.array([2, -1.5])

    def exact(x, t=0.7):
        return 1 + np.exp(-k @ D @ k * t) * np.sin(k @ x[:2] - k @ q * t + 0.3)

    domain = sx.box((2 * PI, 4 * PI), (6, 9), periodic=True, cell_type=cell)
    problem = sx.Problem(
        domain, diffusivity=D, velocity=q, advection=advection, initial=lambda x: exact(x, 0)
    )
    assert error(spectral(problem, 0.7).run(0.7).final, exact) < 1e-13


@pytest.mark.slow
@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_a_channel_with_three_kinds_of_axis(cell):
    def exact(x, t=0.5):
        decay = np.exp(-(0.1 * 4 + 0.2 * 1 + 0.3 * 9) * t)
        return decay * np.sin(2 * (x[0] - 0.7 * t)) * np.sin(x[1]) * np.cos(3 * x[2])

    problem = sx.Problem(
        sx.box((PI, PI, PI), (4, 3, 5), periodic="x", cell_type=cell),
        diffusivity=np.diag([0.1, 0.2, 0.3]),
        velocity=(0.7, 0.0, 0.0),
        boundary={"bottom": HELD, "top": HELD},
        initial=lambda x: exact(x, 0),
    )
    assert error(spectral(problem, 0.25).run(0.5).final, exact) < 1e-13


@pytest.mark.parametrize(
    ("speed", "backend"), [(1, "auto"), (3e8, "auto"), (3e8, "leja"), (1, "krylov")]
)
def test_a_wave_takes_a_step_of_several_periods(speed, backend):
    def form(u, w):
        return (speed**2 * u["u"].dx(0) * w["v"].dx(0) - u["v"] * w["u"]) * ufl.dx

    species = {
        "u": sx.Species(boundary=HELD, initial=lambda x: np.sin(5 * x[0])),
        "v": sx.Species(boundary=HELD),
    }
    problem, T = sx.Problem(sx.box(PI, 12), species=species, extra_form=form), 4 / speed
    final = spectral(problem, T, backend=backend).run(T).final
    tol = 1e-12 if backend == "auto" else 1e-7
    assert error(final["u"], lambda x: np.cos(20) * np.sin(5 * x[0])) < tol
    assert error(final["v"], lambda x: -5 * speed * np.sin(20) * np.sin(5 * x[0])) < 5 * tol * speed


def test_sound_couples_cosines_to_sines():
    def form(u, w):
        return (u["v"].dx(0) * w["p"] + u["p"].dx(0) * w["v"]) * ufl.dx

    species = {"p": sx.Species(initial=lambda x: np.cos(2 * x[0])), "v": sx.Species(boundary=HELD)}
    final = (
        spectral(sx.Problem(sx.box(PI, 8), species=species, extra_form=form), 1.0).run(1.0).final
    )
    assert error(final["v"], lambda x: np.sin(2) * np.sin(2 * x[0])) < 1e-13


def test_a_pure_laplacian_gets_mean_zero_and_feeds_back():
    """du/dt = −φ with −φ'' = u − its mean, and a further algebraic species that reads φ."""

    def form(u, v):
        return (u["phi"] * v["u"] + (u["w"] - 2 * u["phi"]) * v["w"]) * ufl.dx

    species = {
        "phi": sx.Species(algebraic=True, diffusivity=1.0, drift=lambda u: u),
        "u": sx.Species(initial=lambda x: 3 + np.sin(2 * x[0])),
        "w": sx.Species(algebraic=True, drift=1.0),
    }
    problem = sx.Problem(sx.box(2 * PI, 8, periodic=True), species=species, extra_form=form)
    final, decay = spectral(problem, 0.01, integrator="etd-rk2").run(1.0).final, np.exp(-1 / 4)
    assert error(final["u"], lambda x: 3 + decay * np.sin(2 * x[0])) < 1e-6
    assert error(final["w"], lambda x: 1 + decay * np.sin(2 * x[0]) / 2) < 1e-6


def test_coefficients_may_depend_on_parameters_and_on_time():
    problem = sx.Problem(
        sx.box(2 * PI, 8, periodic=True),
        parameters={"D": 1.0, "rate": 0.0},
        diffusivity=lambda D: D,
        velocity=lambda t: ufl.as_vector([2 * t]),
        drift=lambda rate: rate,
        initial=lambda x: np.sin(x[0]),
    )
    D, rate = np.array([0.1, 0.5]), np.array([1.0, 2.0])
    result = spectral(problem, 0.25).ensemble(
        1.0, 2, seed=1, parameters={"D": D, "rate": rate}, observe={"p": sx.Probe(0.3)}, every=1.0
    )
    np.testing.assert_allclose(result.observables["p"][:, -1], rate + np.exp(-D) * np.sin(-0.7))


@pytest.mark.parametrize("size", [1, 2, 5])
def test_the_default_backend_is_exact_on_small_blocks(size):
    rng, count = np.random.default_rng(size), 6
    blocks = [
        10.0 ** (k - 3) * (3 * np.eye(size) + rng.normal(size=(size, size))) for k in range(count)
    ]
    order, masses = rng.permutation(size * count), rng.uniform(0.5, 2, size * count)
    K = scipy.linalg.block_diag(*blocks)[order][:, order]
    A = sx.Operator(sx.Matrix(np.diag(masses)), sx.Matrix(K))
    v = rng.normal(size=(6, size * count, 2))
    found = sx.backend("auto", tol=0.1).bind_convolution(A, 0.7, 3)(*v[:3], moments=[*v[3:]])
    rates, vectors = np.linalg.eig(-0.7 * K / masses[:, None])
    phi2 = sx.psi(rates, 2).T @ [1 / 2, 1 / 12**0.5]
    factors = [np.exp(rates), sx.psi(rates, 1)[0], phi2, *sx.psi(rates, 3)]
    exact = sum(
        vectors @ (f[:, None] * np.linalg.solve(vectors, x))
        for f, x in zip(factors, v, strict=True)
    )
    np.testing.assert_allclose(found, exact.real, atol=1e-11)


@pytest.mark.parametrize("shape", [(300, 300), (301, 2), (259, 700), (700, 259)])
def test_short_rows_times_one_path(shape):
    """That kernel works on tiles, which reach past the ends and over entries that are not there."""
    rng = np.random.default_rng(1)
    dense = sum(rng.normal(size=shape) * np.eye(*shape, k) for k in (-3, 1))
    dense = rng.normal(size=shape) if shape[1] < 8 else dense
    dense[:, 1], x, y = 0, rng.normal(size=(shape[1], 1)), rng.normal(size=(shape[0], 1))
    exact, x[1] = 2 * dense @ x - 3 * y, np.nan
    np.testing.assert_allclose(sx.Matrix(dense).multiply(x, 2.0, [(-3.0, y)], out=y), exact)
