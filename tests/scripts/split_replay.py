"""A run that is long enough for a replay gives one path on a split mesh and on a whole one."""

from mpi4py import MPI

import numpy as np
import ufl

import sepdes_fenicsx as sx

found = []
for comm in MPI.COMM_WORLD, MPI.COMM_SELF:
    problem = sx.Problem(
        sx.box(1.0, 16, comm=comm),
        diffusivity=0.05,
        flux=lambda u: ufl.as_vector([u**2 / 2]),
        noise="white",
        noise_coefficient=0.1,
    )
    sim = sx.Simulation(problem, 0.001, integrator="semi-implicit", discretization="lumped")
    observe = {"energy": lambda u: u**2 * ufl.dx}
    result = sim.run(0.3, seed=1, every=0.3, observe=observe, check=False, progress=False)
    found.append(result.observables["energy"][-1])
assert found[1] > 1e-4
np.testing.assert_allclose(*found, rtol=1e-8)
