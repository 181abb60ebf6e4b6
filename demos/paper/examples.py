"""The two examples of Lord and Tambue's paper, on the unit square, up to T = 1."""

from mpi4py import MPI

import numpy as np
from dolfinx import mesh

import sepdes_fenicsx as sx

DECAY, LENGTH = 0.5, 0.2  # Example 1: f = −DECAY X, and the noise's b₁ = b₂.
MODES = 24  # Per direction. The first eigenvalue that this leaves out is 2e-16.


def example1(cells, comm=MPI.COMM_SELF, modes=MODES):
    """dX = (ΔX − X/2) dt + dW with Neumann conditions, on triangles."""
    return sx.Problem(
        mesh.create_unit_square(comm, cells, cells),
        diffusivity=1.0,
        drift=lambda u: -DECAY * u,
        noise=sx.noise("gaussian-spectrum", gamma=1.0, lengths=LENGTH, modes=modes),
    )


def example1_exact(x, steps):
    """Example 1's solution on the Brownian paths of `steps`, as points × paths.

    Each cosine mode is an Ornstein–Uhlenbeck process. Over a step, its stochastic integral is a
    series in the Legendre moments of its motion, taken until 1e-12 of the variance is left.
    """
    i, j = np.indices((MODES, MODES)).reshape(2, -1, 1)  # Mode (i, j) is motion i MODES + j.
    laplacian = np.pi**2 * (i**2 + j**2)
    q = np.where(i + j > 0, np.exp(-laplacian * LENGTH**2 / (2 * np.pi)), 0)
    z = -(laplacian + DECAY) * steps[0].dt
    psi = sx.psi(z, 256)
    tails = np.cumsum((q * psi**2).sum(axis=(1, 2))[::-1])[::-1]
    psi = psi[tails > 1e-12 * tails[0]]

    amplitudes = 0.0
    for brownian in steps:
        moments = brownian.moments(MODES**2, len(psi))
        amplitudes = np.exp(z) * amplitudes + (psi * moments).sum(axis=0)

    k = np.arange(MODES)[:, None]
    ex, ey = np.where(k, np.sqrt(2), 1) * np.cos(np.pi * k * x[:2, None])
    coefficients = (np.sqrt(q) * amplitudes).reshape(MODES, MODES, -1)
    return np.einsum(
        "in,jn,ijp->np", ex, ey, coefficients, optimize=["einsum_path", (0, 1), (0, 1)]
    )


def square(cells, comm=MPI.COMM_SELF):
    """Example 2's grid of finite volumes."""
    return mesh.create_unit_square(comm, cells, cells, mesh.CellType.quadrilateral)


def example2(grid, modes, velocity=(1.0, 0.0)):
    """dX = (∇·D∇X − ∇·(qX) − X/(|X| + 1)) dt + X dW, with X = 1 at x = 0."""
    return sx.Problem(
        grid,
        diffusivity=[[1e-2, 0.0], [0.0, 1e-3]],
        velocity=velocity,
        advection="conservative",
        drift=lambda u: -u / (abs(u) + 1),
        noise_coefficient=lambda u: u,
        noise=sx.noise("power-spectrum", r=2.01, modes=modes),
        boundary={left: sx.Dirichlet(1.0)},
    )


def streak_flow(grid):
    """Darcy flow past three streaks, whose edges lie on any grid of a multiple of 30 cells."""

    def permeability(x):
        distance = np.abs(x[1, :, None] - np.array([7, 15, 23]) / 30).min(axis=1)
        return np.where((distance < 1 / 30) & (np.abs(x[0] - 0.5) < 0.4), 10.0, 0.1)

    return sx.darcy(grid, permeability, pressure={left: 1.0, right: 0.0})


def left(x):
    return np.isclose(x[0], 0)


def right(x):
    return np.isclose(x[0], 1)
