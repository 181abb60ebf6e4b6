"""Time to equal error for periodic Allen–Cahn ensembles, against Diffrax and py-pde.

    du = (D Δu + u − u³) dt + dW on the unit torus, where W has nine Fourier modes.

The error is the root mean square at T over a code's own nodes, against a spectral solution on the
same Brownian paths. Each method takes the cheapest grid and step that meet the target, and each
code its fastest method. Set-up and compilation are left out, and the peers get their random
numbers for nothing. Ratios are medians, with their range. An argument 1 or 2 runs one dimension.
"""

import functools
import itertools
import math
import sys
import warnings
from dataclasses import dataclass

from mpi4py import MPI

import diffrax
import jax
import numpy as np
import pde
import scipy.fft

import sepdes_fenicsx as sx
from cases import row, spread, table
from rivals import in_turns, solve

D, T, TARGETS = 0.005, 2.0, (0.01, 0.002)
JUDGED, TIMED = 8, {1: 2048, 2: 256}  # Paths.
CELLS = (6, 8, 10, 12, 16, 20, 24, 32, 40, 48, 64, 80, 96)
STEPS = (4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 120, 160, 240, 320, 480, 960)
FINE = STEPS[-1]
WAVES = {1: [[1], [2], [3], [4]], 2: [[1, 0], [0, 1], [1, 1], [1, -1]]}
warnings.filterwarnings("ignore")  # The search tries grids and steps that are too coarse.


def modes(x, dim):
    """Those of the noise, along a new first axis."""
    k = np.array(WAVES[dim])
    angles = 2 * np.pi * np.tensordot(k, x[:dim], 1).T
    sizes = 0.2 / np.linalg.norm(k, axis=1)
    return np.array([0.1 + 0 * x[0], *(sizes * np.cos(angles)).T, *(sizes * np.sin(angles)).T])


def initial(x, dim):
    return 0.5 * np.prod(np.cos(2 * np.pi * x[:dim]), axis=0)


def centres(cells, dim):
    return (np.indices([cells] * dim) + 0.5) / cells


def symbol(cells, dim):
    """That of DΔ, for a real FFT."""
    k = np.meshgrid(*[np.fft.fftfreq(cells)] * (dim - 1), np.fft.rfftfreq(cells), indexing="ij")
    return -D * (2 * np.pi * cells) ** 2 * np.sum(np.square(k), axis=0)


def simulation(dim, cells, steps, integrator="setdm1", degree=1, noise_dt=None):
    space = {"degree": degree, "discretization": "lumped" if degree == 1 else "fem"}
    options = {"backend": sx.backend("auto", tol=1e-6), "noise_dt": noise_dt, "threads": 1}
    return sx.Simulation(problem(dim, cells), T / steps, integrator=integrator, **space, **options)


@functools.cache
def problem(dim, cells):
    shape = "quadrilateral" if dim == 2 else None
    return sx.Problem(
        sx.box([1.0] * dim, cells, periodic=True, cell_type=shape, comm=MPI.COMM_SELF),
        diffusivity=D,
        drift=lambda u: u - u**3,
        noise=sx.noise("modes", functions=[lambda x, i=i: modes(x, dim)[i] for i in range(9)]),
        noise_coefficient=1.0,
        initial=lambda x: initial(x, dim),
    )


@functools.cache
def increments(dim, steps):
    """Those of our seed 1: paths × steps × modes."""
    if steps < FINE:
        return increments(dim, FINE).reshape(JUDGED, steps, -1, 9).sum(axis=2)
    options = {"seed": 1, "record": ["W"], "every": T / FINE, "progress": False}
    result = simulation(dim, 10, FINE).ensemble(T, JUDGED, **options)
    return np.diff(result.recorded["W"], axis=1) @ np.linalg.pinv(modes(result.nodes, dim))


@functools.cache
def exact(dim, cells=48):
    """Fourier coefficients at T, by Strang splitting with the exact flows of Δ and of u − u³."""
    x, axes, dt = np.indices([cells] * dim) / cells, range(1, dim + 1), T / FINE
    u, e, decay = initial(x, dim), modes(x, dim), np.exp(dt * symbol(cells, dim))

    def react(u):
        return u / np.sqrt(u * u + (1 - u * u) * np.exp(-dt))

    for dW in increments(dim, FINE).swapaxes(0, 1):
        half = np.tensordot(dW / 2, e, 1)
        u = scipy.fft.irfftn(decay * scipy.fft.rfftn(react(u + half), axes=axes), axes=axes)
        u = react(u) + half
    return np.fft.fftn(u, axes=axes, norm="forward")


def error(u, x, dim):
    """Of paths × points."""
    c, x = exact(dim), x[:dim].reshape(dim, -1)
    waves = np.exp(2j * np.pi * np.fft.fftfreq(c.shape[1], 1 / c.shape[1])[:, None, None] * x)
    truth = c @ waves[:, -1]
    truth = truth if dim == 1 else np.sum(truth * waves[:, 0], axis=1)
    return float(np.sqrt(np.mean((u.reshape(JUDGED, -1) - truth.real) ** 2)))


@dataclass(frozen=True)
class Ours:
    dim: int
    integrator: str
    degree: int
    code = "ours"

    def __str__(self):
        return f"{self.integrator}, " + ("lumped" if self.degree == 1 else f"degree {self.degree}")

    def error(self, cells, steps):
        sim = simulation(self.dim, cells, steps, self.integrator, self.degree, T / FINE)
        paths = sim.start(JUDGED, seed=1)
        try:
            paths.advance(T)
        except sx.BlowUpError:
            return math.inf
        return error(paths.values["u"], paths.nodes, self.dim)

    def entry(self, cells, steps):
        """Its error, and the work to time."""
        sim = simulation(self.dim, cells, steps, self.integrator, self.degree)
        work = functools.partial(sim.ensemble, T, TIMED[self.dim], seed=1, progress=False)
        return tried(self, cells, steps), work


@dataclass(frozen=True)
class Explicit:
    """A peer's method. The search uses NumPy, as compiling each candidate would take too long."""

    dim: int
    scheme: str = "Euler"
    fourier: bool = False

    def __str__(self):
        return f"{self.scheme}, {'Fourier' if self.fourier else 'differences'}"

    def rate(self, u, xp):
        cells, axes = u.shape[-1], tuple(range(-self.dim, 0))
        if self.fourier:
            transformed = symbol(cells, self.dim) * xp.fft.rfftn(u, axes=axes)
            return xp.fft.irfftn(transformed, axes=axes) + u - u * u * u
        near = sum(xp.roll(u, shift, axis) for shift in (1, -1) for axis in axes)
        return D * cells**2 * (near - 2 * self.dim * u) + u - u * u * u

    def error(self, cells, steps):
        x, dt = centres(cells, self.dim), T / steps
        u, e = initial(x, self.dim), modes(x, self.dim)
        for dW in increments(self.dim, steps).swapaxes(0, 1):
            first = dt * self.rate(u, np)
            u = u + first + np.tensordot(dW, e, 1)
            if self.scheme == "Heun":
                u += (dt * self.rate(u, np) - first) / 2
        return error(u, x, self.dim)


class Known(diffrax.AbstractPath):
    increments: jax.Array
    t0, t1 = 0.0, T

    def evaluate(self, t0, t1=None, left=True, **_):
        return self.increments[jax.numpy.round(t0 / T * len(self.increments)).astype(int)]


class Diffrax(Explicit):
    @property
    def code(self):
        return "Diffrax with FFT" if self.fourier else "Diffrax"

    def entry(self, cells, steps):
        x = centres(cells, self.dim)
        e = jax.numpy.asarray(np.moveaxis(modes(x, self.dim), 0, -1))

        def path(dW):
            drift = diffrax.ODETerm(lambda t, u, _: self.rate(u, jax.numpy))
            terms = [drift, diffrax.ControlTerm(lambda t, u, _: e, Known(dW))]
            return solve(terms, getattr(diffrax, self.scheme)(), initial(x, self.dim), T, steps)

        # Batches that stay in the cache are faster than one of all paths.
        batch = 128 if cells**self.dim < 200 else 16
        run = jax.jit(lambda dW: jax.lax.map(path, dW, batch_size=batch))
        dW = jax.numpy.tile(increments(self.dim, steps), (TIMED[self.dim] // JUDGED, 1, 1))
        return error(np.asarray(run(dW))[:JUDGED], x, self.dim), lambda: np.asarray(run(dW))


class AllenCahn(pde.SDEBase):
    """Path p lasts from pT to (p + 1)T, so that the time tells the increment."""

    use_noise_variance, use_noise_realization = False, True

    def __init__(self, increments):
        super().__init__()
        self.increments = increments

    def evolution_rate(self, state, t=0):
        return D * state.laplace("periodic") + state - state**3

    def make_evolution_rate(self, state, backend):
        laplace = state.grid.make_operator("laplace", "periodic", backend=backend)
        return lambda u, t=0: D * laplace(u) + u - u * u * u

    def make_noise_realization(self, state, backend):
        dim, shape, dt = state.grid.dim, state.grid.shape, T / self.increments.shape[1]
        e = modes(centres(shape[0], dim), dim).reshape(9, -1)
        normals = self.increments.reshape(-1, 9) / np.sqrt(dt)
        return lambda u, t: (normals[round(t / dt)] @ e).reshape(shape)


class PyPde(Explicit):
    code = "py-pde"

    def entry(self, cells, steps):
        grid = pde.CartesianGrid([[0, 1]] * self.dim, cells, periodic=True)
        x = centres(cells, self.dim)
        start = pde.ScalarField(grid, initial(x, self.dim))
        solver = pde.EulerSolver(AllenCahn(increments(self.dim, steps)), backend="numba")
        stepper = solver.make_stepper(start, dt=T / steps)

        def path(p):
            stepper(state := start.copy(), p * T, (p + 1) * T)
            return state.data

        found = error(np.array([path(p) for p in range(JUDGED)]), x, self.dim)
        return found, lambda: [path(p % JUDGED) for p in range(TIMED[self.dim])]


@functools.cache
def tried(method, cells, steps):
    return method.error(cells, steps)


def cheapest(method, target):
    """The cells and steps that meet the target with the least nodes × steps, or None."""
    i, found = 0, []
    for cells in CELLS:

        def at(i, cells=cells):
            return tried(method, cells, STEPS[i])

        # More steps, until the grid's error is all that is left.
        while not found and i + 1 < len(STEPS) and not at(i) <= target:
            if at(i + 1) > target and 0.95 * at(i) < at(i + 1) < 1.05 * at(i):
                break
            i += 1
        while i and at(i - 1) <= target:
            i -= 1
        if at(i) <= target:
            found.append((cells**method.dim * STEPS[i], cells, STEPS[i]))
        if found and min(found)[1] < cells:
            break
    return min(found)[1:] if found else None


def methods(dim):
    yield from (Ours(dim, *one) for one in itertools.product(["setdm-phi1", "etd-rk2"], [1, 2]))
    yield from (Diffrax(dim, *one) for one in itertools.product(["Euler", "Heun"], [False, True]))
    yield PyPde(dim)


table("", "Target", "Code", "Method", "Cells", "Steps", "Error", "ms a path", "Time / ours")
for dim, target in itertools.product(map(int, sys.argv[1:] or (1, 2)), TARGETS):
    choices = {one: found for one in methods(dim) if (found := cheapest(one, target))}
    errors, works = zip(*(one.entry(*found) for one, found in choices.items()), strict=True)
    assert max(errors) <= 1.001 * target, "A peer differs from its stand-in."
    entries = [*zip(choices, errors, in_turns(works, 3).T, strict=True)]
    fastest = {}
    for entry in sorted(entries, key=lambda entry: np.median(entry[2])):
        fastest.setdefault(entry[0].code, entry)
    for code, (method, missed, times) in fastest.items():
        ratio = "1" if code == "ours" else spread(times / fastest["ours"][2])
        figures = (missed, 1e3 * float(np.median(times)) / TIMED[dim], ratio)
        row(f"{dim}D", target, code, method, *choices[method], *figures)
