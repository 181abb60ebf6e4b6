"""Runs argv[1] ("run" or "ensemble") in the folder argv[2], at argv[3] seconds a step."""

import sys
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh as dm

import sepdes_fenicsx as sx


class TwoStep(sx.Integrator):
    """Adams–Bashforth on the drift, which has a memory to save."""

    def bind(self, system, dt):
        solve, state = system.resolvent(dt), system.state

        def step(t, u, dW):
            time.sleep(float(sys.argv[3]))
            F = system.drift(t, u)
            previous, state["F"] = state.get("F", F), F
            return solve(u + dt * (1.5 * F - 0.5 * previous) + system.noise(t, u, dW))

        return step


problem = sx.Problem(
    dm.create_rectangle(MPI.COMM_WORLD, [[0, 0], [2, 1.5]], [6, 5]),
    diffusivity=0.3,
    drift=lambda u: -(u**3),
    noise="matern",
    boundary={lambda x: x[0] < 1e-9: sx.Dirichlet(lambda t: t)},
)
sim = sx.Simulation(problem, dt=0.01, integrator=TwoStep(), block_size=2, threads=1)
folder = Path(sys.argv[2])
arguments = {"T": 1.2} if sys.argv[1] == "run" else {"T": 0.4, "paths": 6}
result = getattr(sim, sys.argv[1])(
    **arguments,
    seed=3,
    every=0.05,
    observe={"mass": lambda u: u * ufl.dx},
    output=folder / "result.pvd",
    checkpoint=folder / "result.ckpt",
)
if MPI.COMM_WORLD.rank == 0:
    np.save(folder / "mass.npy", result.observables["mass"])
