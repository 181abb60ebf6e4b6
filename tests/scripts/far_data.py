"""Runs with data whose values depend on the rounding of coordinates, on a mesh over all ranks."""

import sys

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

import sepdes_fenicsx as sx

low, sides = np.array([512345.678, 6123456.789]), np.array([1.3, 0.7])
domain = mesh.create_rectangle(MPI.COMM_WORLD, [low, low + sides], [7, 7])


def bump(x):
    """Zero on the boundary, but for rounding."""
    return np.prod(np.sin(np.pi * (x[:2].T - low) / sides), axis=1)


source = fem.Function(fem.functionspace(domain, ("Lagrange", 3)))
source.interpolate(bump)
for i, initial in enumerate([bump, lambda x, rng: rng.normal() * bump(x)]):
    problem = sx.Problem(
        domain, diffusivity=0.3, drift=source, initial=initial, boundary=sx.Dirichlet(bump)
    )
    sx.Simulation(problem, 0.1, degree=3).run(0.1, seed=1, checkpoint=f"{sys.argv[1]}/{i}.ckpt")
