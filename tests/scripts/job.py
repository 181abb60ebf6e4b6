"""An ensemble without a checkpoint in the folder argv[1], on a mesh that argv[2] ranks share.

It goes on for a long time, and makes the file "ready" once it has passed three frames.
"""

import sys
import time
from pathlib import Path

from mpi4py import MPI  # noqa: F401

import ufl
from dolfinx import mesh

import sepdes_fenicsx as sx

folder = Path(sys.argv[1])


class Slow(sx.Integrator):
    def bind(self, system, dt):
        def step(t, u, dW):
            time.sleep(0.1)
            if t > 2:
                (folder / "ready").touch()
            return u + dt * system.drift(t, u)

        return step


line = mesh.create_interval(sx.split_ranks(int(sys.argv[2])), 6, [0.0, 3.0])
sim = sx.Simulation(sx.Problem(line, drift=0.5), dt=1.0, integrator=Slow(), threads=1)
observe = {"mass": lambda u: u * ufl.dx}
sim.ensemble(2000.0, 2, every=1.0, seed=1, observe=observe, output=folder / "r.pvd")
