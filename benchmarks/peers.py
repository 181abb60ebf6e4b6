"""Time to equal error for periodic Allen–Cahn ensembles, against Diffrax and py-pde.

    du = (D Δu + u − u³) dt + dW on the unit torus, where W has nine Fourier modes.

The error is the root mean square at T over a code's own nodes, against a spectral solution on the
same Brownian paths. Each method takes the cheapest grid and step that meet the target, and each
code its fastest method. Set-up and compilation are left out, and the peers get their random
numbers for nothing. Ratios are medians, with their range.

The argument `diffrax` leaves out py-pde, and 1 or 2 runs one dimension. With `large`, the
ensembles have 16 times the paths, so that the fixed cost of a call counts for less.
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
from rivals import KnownPath, in_turns, solve

D, T, TARGETS = 0.005, 2.0, (0.01, 0.002)
JUDGED, TIMED = 8, {1: 32768, 2: 4096} if "large" in sys.argv else {1: 2048, 2: 256}  # Paths.
CELLS = (2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 18, 20, 24, 28, 32, 40, 48, 64, 80, 96)
STEPS = (2, 3, 4, 5, 6, 8, 10, 12, 15, 20, 24, 30, 40, 48, 64, 80, 96, 120, 160, 240, 320, 480, 960)
FINE = STEPS[-1]
WAVES = {1: [[1], [2], [3], [4]], 2: [[1, 0], [0, 1], [1, 1], [1, -1]]}
RUN = {"seed": 1, "every": T, "progress": False, "check": False}

# Our variants, as keywords of Simulation.
OURS = [{"integrator": "shark", "discretization": "spectral"}]
# Diffrax's solvers. A stage is the drift at u + a·(the stage before) + w·ΔW + h·H, where H is the
# space-time Lévy area, and the step adds b times it. These are (a, w, h, b) for each stage.
TABLEAUS = {
    "Euler": [(0, 0, 0, 1)],
    "Heun": [(0, 0, 0, 1 / 2), (1, 1, 0, 1 / 2)],
    "SEA": [(0, 1 / 2, 1, 1)],
    "SRA1": [(0, 0, 0, 1 / 3), (3 / 4, 3 / 4, 3 / 2, 2 / 3)],
    "ShARK": [(0, 0, 1, 2 / 5), (5 / 6, 5 / 6, 1, 3 / 5)],
}
LAPLACIANS = ("differences", "FFT", "Fourier matrices")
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


def simulation(dim, cells, steps, **keywords):
    backend = sx.backend("auto", tol=1e-6)
    return sx.Simulation(problem(dim, cells), T / steps, backend=backend, threads=1, **keywords)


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
    options = RUN | {"record": ["W"], "every": T / FINE}
    result = simulation(dim, 10, FINE, discretization="lumped").ensemble(T, JUDGED, **options)
    return np.diff(result.recorded["W"], axis=1) @ np.linalg.pinv(modes(result.nodes, dim))


@functools.cache
def areas(dim, steps):
    """The space-time Lévy areas H = ∫ (1/2 − s/Δt) dW of those steps, likewise."""
    parts = FINE // steps
    weights = 0.5 - (np.arange(parts) + 0.5) / parts
    return weights @ increments(dim, FINE).reshape(JUDGED, steps, parts, 9)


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


@dataclass(eq=False)
class Ours:
    dim: int
    keywords: dict
    code = "ours"

    def __str__(self):
        return ", ".join(v if isinstance(v, str) else f"{k} {v}" for k, v in self.keywords.items())

    def work(self, cells, steps):
        """Nodes × steps."""
        return (cells * self.keywords.get("degree", 1)) ** self.dim * steps

    def error(self, cells, steps):
        sim = simulation(self.dim, cells, steps, noise_dt=T / FINE, **self.keywords)
        try:
            result = sim.ensemble(T, JUDGED, record=True, **RUN)
        except sx.BlowUpError:
            return math.inf
        return error(result.recorded["u"][:, -1], result.nodes, self.dim)

    def entry(self, cells, steps):
        """Its error, and the work to time."""
        sim = simulation(self.dim, cells, steps, **self.keywords)
        work = functools.partial(sim.ensemble, T, TIMED[self.dim], **RUN)
        return tried(self, cells, steps), work


@dataclass(frozen=True)
class Explicit:
    """A peer's method. The search uses NumPy, as compiling each candidate would take too long."""

    dim: int
    scheme: str = "Euler"
    laplacian: str = "differences"

    def __str__(self):
        return f"{self.scheme}, {self.laplacian}"

    def work(self, cells, steps):
        """Nodes × evaluations of the drift."""
        return cells**self.dim * steps * len(TABLEAUS[self.scheme])

    def diffusion(self, u, xp):
        cells, axes = u.shape[-1], tuple(range(-self.dim, 0))
        if self.laplacian == "FFT":
            transformed = symbol(cells, self.dim) * xp.fft.rfftn(u, axes=axes)
            return xp.fft.irfftn(transformed, u.shape[-self.dim :], axes=axes)
        if self.laplacian == "Fourier matrices":
            matrix = np.fft.irfft(symbol(cells, 1) * np.fft.rfft(np.eye(cells)), cells)
            return u @ matrix if self.dim == 1 else u @ matrix + matrix @ u
        near = sum(xp.roll(u, shift, axis) for shift in (1, -1) for axis in axes)
        return D * cells**2 * (near - 2 * self.dim * u)

    def rate(self, u, xp):
        return self.diffusion(u, xp) + u - u * u * u

    def error(self, cells, steps):
        x, dt = centres(cells, self.dim), T / steps
        u, e = initial(x, self.dim), modes(x, self.dim)
        for n in range(steps):
            dW, H = (np.tensordot(of(self.dim, steps)[:, n], e, 1) for of in (increments, areas))
            stage, change = 0, dW
            for a, w, h, b in TABLEAUS[self.scheme]:
                stage = dt * self.rate(u + a * stage + w * dW + h * H, np)
                change = change + b * stage
            u = u + change
        return error(u, x, self.dim)


class Diffrax(Explicit):
    @property
    def code(self):
        return f"Diffrax, {self.laplacian}"

    def entry(self, cells, steps):
        x = centres(cells, self.dim)
        e = jax.numpy.asarray(np.moveaxis(modes(x, self.dim), 0, -1))

        def path(noise):
            drift = diffrax.ODETerm(lambda t, u, _: self.rate(u, jax.numpy))
            terms = [drift, diffrax.ControlTerm(lambda t, u, _: e, KnownPath(*noise, T))]
            return solve(terms, getattr(diffrax, self.scheme)(), initial(x, self.dim), T, steps)

        # Batches that stay in the cache are faster than one of all paths.
        batch = 128 if cells**self.dim < 200 else 16
        run = jax.jit(lambda noise: jax.lax.map(path, noise, batch_size=batch))
        copies = (TIMED[self.dim] // JUDGED, 1, 1)
        noise = [jax.numpy.tile(of(self.dim, steps), copies) for of in (increments, areas)]
        return error(np.asarray(run(noise))[:JUDGED], x, self.dim), lambda: np.asarray(run(noise))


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
    """The cells and steps that meet the target with the least work, or None."""
    i, found = 0, []
    for cells in CELLS:

        def at(i, cells=cells):
            return tried(method, cells, STEPS[i])

        # About twice the steps, until the grid's error is all that is left.
        while not found and i + 3 < len(STEPS) and not at(i) <= target:
            if at(i + 3) > target and 0.8 * at(i) < at(i + 3) < 1.2 * at(i):
                break
            i += 3
        while i and at(i - 1) <= target:
            i -= 1
        if at(i) <= target:
            found.append((method.work(cells, STEPS[i]), cells, STEPS[i]))
        if found and min(found)[1] < cells:
            break
    return min(found)[1:] if found else None


def methods(dim):
    yield from (Ours(dim, keywords) for keywords in OURS)
    yield from (Diffrax(dim, *one) for one in itertools.product(TABLEAUS, LAPLACIANS))
    if "diffrax" not in sys.argv:
        yield PyPde(dim)


def contenders(dim, target):
    """The cells and steps of each method. Those of Diffrax that are far behind are not timed."""
    found = {one: grid for one in methods(dim) if (grid := cheapest(one, target))}

    def is_far_behind(one):
        least = min(other.work(*grid) for other, grid in found.items() if other.code == one.code)
        return isinstance(one, Diffrax) and one.work(*found[one]) > 1.25 * least

    return {one: grid for one, grid in found.items() if not is_far_behind(one)}


table("", "Target", "Code", "Method", "Cells", "Steps", "Error", "ms a path", "Time / ours")
for dim, target in itertools.product([d for d in (1, 2) if str(d) in sys.argv] or (1, 2), TARGETS):
    choices = contenders(dim, target)
    errors, works = zip(*(one.entry(*found) for one, found in choices.items()), strict=True)
    assert max(errors) <= 1.001 * target, "A peer differs from its stand-in."
    entries = [*zip(choices, errors, in_turns(works, 5).T, strict=True)]
    fastest = {}
    for entry in sorted(entries, key=lambda entry: np.median(entry[2])):
        fastest.setdefault(entry[0].code, entry)
    for code, (method, missed, times) in fastest.items():
        ratio = "1" if code == "ours" else spread(times / fastest["ours"][2])
        figures = (missed, 1e3 * float(np.median(times)) / TIMED[dim], ratio)
        row(f"{dim}D", target, code, method, *choices[method], *figures)
