"""A population that spreads over a torus, in a randomly changing environment.

dX = (DΔX + rX(1 − X)) dt + X dW, with the Laplace–Beltrami operator. Needs Gmsh.
"""

import gmsh
import numpy as np
import ufl

import sepdes_fenicsx as sx

gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
gmsh.model.occ.addTorus(0, 0, 0, 1.0, 0.42)
gmsh.model.occ.synchronize()
gmsh.option.setNumber("Mesh.MeshSizeMax", 0.05)
gmsh.model.mesh.generate(2)  # The surface alone: triangles with three coordinates.
domain = sx.read_mesh(gmsh.model)
gmsh.finalize()

problem = sx.Problem(
    domain,
    diffusivity=0.02,
    drift=lambda u: 3 * u * (1 - u),
    noise=sx.noise("matern", length=0.25, smoothness=1.5, variance=0.5),
    noise_coefficient=lambda u: u,
    initial=lambda x: np.exp(-20 * ((x[0] - 0.5) ** 2 + (x[1] + 0.87) ** 2 + (x[2] - 0.42) ** 2)),
)

# A population cannot be negative, and this scheme respects that.
simulation = sx.Simulation(
    problem, dt=0.025, integrator="positive-splitting", discretization="lumped"
)
stats = simulation.ensemble(
    T=4.0,
    paths=32,
    seed=1,
    every=0.25,
    observe={"population": lambda u: u * ufl.dx},
    output="out/surface.pvd",
)
print(stats)
stats.plot("out/surface.png")
