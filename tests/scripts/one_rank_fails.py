"""An integrator raises on the last rank alone, with the mesh split over argv[1] ranks."""

import sys

from mpi4py import MPI

from dolfinx import mesh as dm

import sepdes_fenicsx as sx


class Faulty(sx.Integrator):
    def bind(self, system, dt):
        solve = system.resolvent(dt)

        def step(t, u, dW):
            if t > 0.15 and MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
                raise ArithmeticError("only here")
            return solve(u)

        return step


mesh = dm.create_interval(sx.split_ranks(int(sys.argv[1])), 20, [0, 2])
sim = sx.Simulation(sx.Problem(mesh, diffusivity=0.3), dt=0.1, integrator=Faulty())
sim.ensemble(T=1.0, paths=4)
