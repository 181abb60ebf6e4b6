"""Several noises, boundary noise and nonlocal terms give one result on a whole and a split mesh."""

import tempfile
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl

import sepdes_fenicsx as sx

WORLD, SELF = MPI.COMM_WORLD, MPI.COMM_SELF


def bump(x, y):
    return np.exp(-np.sum((x - y) ** 2, axis=0) / 0.2)


def simulation(comm, sides, cells):
    noises = ["white", "matern", "gaussian-spectrum", sx.noise("kernel", covariance=bump)]
    problem = sx.Problem(
        sx.box(sides, cells, comm=comm),
        diffusivity=0.1,
        drift=lambda u: sx.convolve(bump, ufl.tanh(u)) - sx.integral(u.dx(0) ** 2) * u / 100,
        noise=["matern", "matern"],
        noise_coefficient=[lambda u: 0.1 * sx.integral(u), 0.2],
        boundary={"left": sx.Robin(1.0, noise=noises, noise_coefficient=0.1)},  # On one rank.
        initial=1.0,
    )
    return sx.Simulation(problem, 0.05, integrator="convolution", paths_comm=comm)


for sides, cells in [(1.0, 12), ((4.0, 1.0), (16, 4))]:
    options = {"paths": 3, "seed": 1, "record": True, "every": 0.1, "check": False}
    whole = simulation(SELF, sides, cells).ensemble(0.2, **options)
    with tempfile.TemporaryDirectory() as folder:
        options["checkpoint"] = Path(WORLD.bcast(folder)) / "run.ckpt"
        if WORLD.rank == 0:
            simulation(SELF, sides, cells).ensemble(0.1, **options)
        WORLD.barrier()
        split = simulation(WORLD, sides, cells).ensemble(0.2, **options)
        WORLD.barrier()
    np.testing.assert_allclose(split.recorded["u"], whole.recorded["u"], atol=1e-6)


def transported(comm):
    """The ranks must agree on heun's substeps, and on the kernel's jumps."""
    problem = sx.Problem(
        sx.box(1.0, 20, periodic="x", comm=comm),
        drift=lambda u: sx.convolve(lambda x, y: abs(x[0] - y[0]) < 0.2, u),
        noise="gaussian-spectrum",
        noise_coefficient=lambda u: u.dx(0),
        calculus="stratonovich",
        initial=lambda x: ufl.sin(2 * ufl.pi * x[0]),
    )
    sim = sx.Simulation(problem, 0.05, integrator="heun", paths_comm=comm)
    return sim.ensemble(0.1, 2, seed=1, record=True, check=False).recorded["u"]


np.testing.assert_allclose(transported(WORLD), transported(SELF), atol=1e-6)
