"""Prints the remedy for a box that is split, and then an ensemble on one that each rank holds."""

import sepdes_fenicsx as sx  # isort: skip
from mpi4py import MPI

import numpy as np


def simulation(comm):
    domain = sx.box(1.0, 16, periodic=True, comm=comm)
    problem = sx.Problem(domain, diffusivity=0.1, flux=lambda u: u**2 / 2, noise="white")
    return sx.Simulation(problem, 0.01, discretization="spectral", block_size=2)


try:
    simulation(MPI.COMM_WORLD)
except ValueError as error:
    if MPI.COMM_WORLD.rank == 0 and "comm=MPI.COMM_SELF" in str(error):
        print("comm=MPI.COMM_SELF")
result = simulation(MPI.COMM_SELF).ensemble(0.2, 6, seed=1)
if MPI.COMM_WORLD.rank == 0:
    print(np.round(result.mean.x.array, 10))
