"""The time of a step with discretization="spectral", against spectral scripts in plain NumPy.

Both sides solve the equation of a demo with the same modes, noise spectrum, step and scheme
(`setdm1`), and pad products by the 3/2 rule. Before a race, they must agree without noise. The
scripts draw only the modes that are stirred, with NumPy's fastest generator, and take an ensemble
path by path or all at once, whichever is faster. Set-up is left out. Arguments name the cases.
"""

import functools
import sys
import time
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np
import scipy.fft

import sepdes_fenicsx as sx
from cases import row, spread, table

sys.path.append(str(Path(__file__).parents[1] / "demos"))
from cahn_hilliard import cahn_hilliard_cook
from kuramoto_sivashinsky import kuramoto_sivashinsky
from noisy_wave import wave
from vorticity import navier_stokes

ROUNDS = 5
warnings.filterwarnings("ignore")
rng = np.random.Generator(np.random.SFC64(1))
rfft2, irfft2 = (functools.partial(f, norm="forward") for f in (scipy.fft.rfft2, scipy.fft.irfft2))


def torus(length, cells, dim):
    shape = "quadrilateral" if dim == 2 else None
    return sx.box([length] * dim, cells, periodic=True, cell_type=shape, comm=MPI.COMM_SELF)


def wavenumbers(length, cells):
    """Those of rfft2, along x and along y."""
    unit = 2 * np.pi * cells / length
    return unit * np.fft.fftfreq(cells)[:, None], unit * np.fft.rfftfreq(cells)


def exponentials(rates, dt):
    """exp(z) and dt φ₁(z), for z = dt · rates."""
    z = np.where(rates == 0, 1e-300, dt * rates)
    return np.exp(z), dt * np.expm1(z) / z


def complex_normals(*shape):
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0]


class KuramotoSivashinsky:
    name, length, cells, dt = "Kuramoto–Sivashinsky, 256", 128.0, 256, 0.02
    steps, paths = 2000, 64
    spectrum = 1e-4 * np.exp(-((np.arange(100) / 32) ** 2))

    def initial(self, x):
        return np.sin(2 * np.pi * 12 * x[0] / self.length) + np.cos(2 * np.pi * x[0] / self.length)

    def problem(self, noise):
        noise = sx.noise("cosine", eigenvalues=self.spectrum) if noise else None
        return kuramoto_sivashinsky(torus(self.length, self.cells, 1), 1.0, noise, self.initial)

    def script(self, paths, steps, noise):
        n, stirred = self.cells, len(self.spectrum)
        k = 2 * np.pi / self.length * np.arange(n // 2)
        E, phi = exponentials(k**2 - k**4, self.dt)
        gain, sizes = -0.5j * k * phi, noise * np.sqrt(self.spectrum * self.dt / (2 * self.length))
        u = self.initial([np.arange(n) * self.length / n])
        c = np.tile(np.fft.rfft(u, norm="forward")[: n // 2], (*paths, 1))
        for _ in range(steps):
            u = np.fft.irfft(c, 3 * n // 2, norm="forward")
            c[..., :stirred] += sizes * complex_normals(*paths, stirred)
            c = E * c + gain * np.fft.rfft(u * u, norm="forward")[..., : n // 2]
        return np.fft.irfft(c, n, norm="forward")


class CahnHilliard:
    name, length, cells, dt = "Cahn–Hilliard, 128²", 100.0, 128, 0.125
    steps, paths = 400, 8
    spectrum = 25 * np.exp(-np.sum((np.indices((32, 32)) / 12) ** 2, axis=0))

    def initial(self, x):
        return 0.3 * np.sin(2 * np.pi * 7 * x[0] / 100) * np.cos(2 * np.pi * 8 * x[1] / 100)

    def problem(self, noise):
        noise, sigma = (
            (sx.noise("cosine", eigenvalues=self.spectrum), 0.05) if noise else (None,) * 2
        )
        return cahn_hilliard_cook(
            torus(self.length, self.cells, 2), 1.0, noise, sigma, self.initial
        )

    def script(self, paths, steps, noise):
        n, m = self.cells, len(self.spectrum)
        k2 = sum(k**2 for k in wavenumbers(self.length, n))
        E, phi = exponentials(k2 - k2**2, self.dt)
        # The divergence of the two copies has the law of one field times |k|.
        rows, gain = np.arange(1 - m, m), -k2 * phi
        variances = k2[rows, :m] * self.spectrum[abs(rows)] * self.dt / 2
        sizes = noise * 0.05 * np.sqrt(variances) / self.length
        c = np.tile(rfft2(self.initial(np.indices((n, n)) * self.length / n)), (*paths, 1, 1))
        for _ in range(steps):
            u = irfft2(c)
            c[..., rows, :m] += sizes * complex_normals(*paths, *sizes.shape)
            c = E * c + gain * rfft2(u * u * u)
        return irfft2(c)


class Vorticity:
    name, length, cells, dt = "Vorticity, 128²", 2 * np.pi, 128, 0.0025
    steps, paths = 250, 8
    spectrum = 3.0 * (abs(np.hypot(*np.indices((10, 10))) - 8) < 1)

    def initial(self, x):
        return 5 * np.sin(3 * x[0]) * np.cos(x[1]) + 5 * np.cos(x[0] + 2 * x[1])

    def problem(self, noise):
        noise = sx.noise("cosine", eigenvalues=self.spectrum) if noise else None
        return navier_stokes(torus(self.length, self.cells, 2), 0.004, noise, self.initial)

    def script(self, paths, steps, noise):
        n, m, half = self.cells, len(self.spectrum), self.cells // 2
        kx, ky = wavenumbers(self.length, n)
        k2 = kx**2 + ky**2
        E, phi = exponentials(-0.004 * k2, self.dt)
        to_qx, to_qy = 1j * ky / k2.clip(1), -1j * kx / k2.clip(1)
        rows, gains = np.arange(1 - m, m), (-1j * kx * phi, -1j * ky * phi)
        sizes = noise * np.sqrt(self.spectrum[abs(rows)] * self.dt / 2) / self.length
        padded = np.zeros((*paths, 3 * half, 3 * half // 2 + 1), complex)

        def values(c):
            padded[..., :half, :half] = c[..., :half, :half]
            padded[..., -half:, :half] = c[..., half:, :half]
            return irfft2(padded)

        def modes(u):
            c = rfft2(u)[..., : half + 1]
            return np.concatenate([c[..., :half, :], c[..., -half:, :]], axis=-2)

        c = np.tile(rfft2(self.initial(np.indices((n, n)) * self.length / n)), (*paths, 1, 1))
        for _ in range(steps):
            omega, qx, qy = values(c), values(to_qx * c), values(to_qy * c)
            c[..., rows, :m] += sizes * complex_normals(*paths, *sizes.shape)
            c = E * c + gains[0] * modes(omega * qx) + gains[1] * modes(omega * qy)
        return irfft2(c)


class Wave:
    name, lengths, cells, dt = "Wave, 120 × 80", (1.5, 1.0), (120, 80), 0.01
    steps, paths = 800, 16

    def force(self, x):
        return np.exp(-((x[0] - 0.6) ** 2 + (x[1] - 0.4) ** 2) / (2 * 0.035**2)) / 0.035

    def problem(self, noise):
        domain = sx.box(self.lengths, self.cells, cell_type="quadrilateral", comm=MPI.COMM_SELF)
        return wave(domain, 1.0, lambda x: noise * self.force(x), self.force)[0]

    def script(self, paths, steps, noise):
        i, j = np.indices(np.subtract(self.cells, 1)) + 1
        k = np.pi * np.hypot(i / self.lengths[0], j / self.lengths[1])
        cos, sin = np.cos(k * self.dt), np.sin(k * self.dt)
        from_v, from_u = sin / k, -k * sin
        force = scipy.fft.dstn(self.force(np.array([i, j]) / self.cells[1]), 1)
        u, kick = np.tile(force, (*paths, 1, 1)), noise * np.sqrt(self.dt) * force
        v = np.zeros_like(u)
        for _ in range(steps):
            v += kick * rng.standard_normal((*paths, 1, 1))
            u, v = cos * u + from_v * v, from_u * u + cos * v
        return np.pad(scipy.fft.idstn(u, 1, axes=(-2, -1)), [(0, 0)] * len(paths) + [(1, 1)] * 2)


def simulation(case, noise):
    return sx.Simulation(case.problem(noise), case.dt, discretization="spectral", threads=1)


def check_agreement(case):
    paths = simulation(case, noise=False).start(1, seed=1)
    paths.advance(10 * case.dt)
    ours = next(iter(paths.values.values()))[0, np.lexsort(paths.nodes[::-1].round(9))]
    np.testing.assert_allclose(ours, case.script((), 10, noise=False).ravel(), atol=1e-8)


def seconds(work):
    start = time.process_time()
    work()
    return time.process_time() - start


def race(case):
    sim, T = simulation(case, noise=True), case.steps * case.dt
    options = {"seed": 1, "check": False, "progress": False}
    works = [
        lambda: sim.run(T, **options),
        lambda: case.script((), case.steps, noise=True),
        lambda: sim.ensemble(T, case.paths, **options),
        lambda: case.script((case.paths,), case.steps, noise=True),
    ]
    times = np.array([[seconds(work) for work in works] for _ in range(ROUNDS + 1)])[1:]
    ours, script, our_block, script_block = 1e6 * times.T / case.steps
    fastest = min(script, script_block / case.paths, key=np.median)
    for paths, a, b in [(1, ours, script), (case.paths, our_block / case.paths, fastest)]:
        row(case.name, paths, np.median(b), np.median(a), spread(b / a))


if __name__ == "__main__":
    table("Equation and cells", "Paths", "Script, µs a step", "Ours, µs a step", "Time / ours")
    for kind in (KuramotoSivashinsky, CahnHilliard, Vorticity, Wave):
        if kind.__name__ in sys.argv[1:] or not sys.argv[1:]:
            check_agreement(kind())
            race(kind())
