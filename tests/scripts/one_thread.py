"""Prints how many threads take steps, with MPI at the thread level argv[1]."""

import os
import sys
import threading
import time

import mpi4py

mpi4py.rc.thread_level = sys.argv[1]
os.environ.pop("OMP_NUM_THREADS", None)

from mpi4py import MPI  # noqa: E402

import sepdes_fenicsx as sx  # noqa: E402


class Counting(sx.Integrator):
    def bind(self, system, dt):
        def step(t, u, dW):
            time.sleep(0.02)
            seen.add(threading.get_ident())
            return u.copy()

        return step


seen, threads = set(), int(sys.argv[2]) or None
problem = sx.Problem(sx.box(1.0, 4, comm=MPI.COMM_SELF), diffusivity=1.0)
sim = sx.Simulation(problem, 0.1, integrator=Counting(), threads=threads, paths_comm=MPI.COMM_SELF)
sim.ensemble(0.1, 64, seed=1)
if counts := MPI.COMM_WORLD.gather(len(seen)):
    print(sum(counts))
