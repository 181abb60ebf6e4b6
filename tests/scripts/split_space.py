"""Upwinding and Darcy flow on a split mesh give what they give on a whole one."""

from mpi4py import MPI

import dolfinx.mesh
import numpy as np
import ufl
from dolfinx import fem

import sepdes_fenicsx as sx


def moments(comm, cell):
    if cell == "hexahedron":
        mesh = dolfinx.mesh.create_unit_cube(comm, 4, 3, 3, dolfinx.mesh.CellType[cell])
    else:
        mesh = dolfinx.mesh.create_unit_square(comm, 7, 6, dolfinx.mesh.CellType[cell])
    points = mesh.geometry.x
    points[:, 1] *= 0.3 + 0.1 * np.sin(3 * points[:, 0] + 2 * points[:, 2])
    ends = {(lambda x: x[0] < 1e-9): 2.0, (lambda x: x[0] > 1 - 1e-9): 0.5}
    problem = sx.Problem(
        mesh,
        diffusivity=0.004,
        velocity=sx.darcy(mesh, lambda x: 0.4 + x[0] * x[1], ends),
        advection="conservative",
        boundary=sx.Robin(0.01, lambda x: 0.02 + 0.1 * x[1]),
        initial=lambda x: np.sin(5 * x[0] + 9 * x[1]),
    )
    X = sx.Simulation(problem, 0.3, discretization="upwind", paths_comm=comm).run(0.3).final
    x = ufl.SpatialCoordinate(mesh)
    return [comm.allreduce(fem.assemble_scalar(fem.form(f * ufl.dx))) for f in (X**2, X * x[1])]


for cell in ("triangle", "hexahedron"):
    np.testing.assert_allclose(moments(MPI.COMM_WORLD, cell), moments(MPI.COMM_SELF, cell), 1e-6)
