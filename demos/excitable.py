"""Noise ignites waves in an excitable medium at rest: Barkley's model on a dish with obstacles.

    du = (Δu + u(1 − u)(u − (v + b)/a)/ε) dt + (1 − u) dW,    dv = (u − v) dt

The inhibitor v has neither diffusion nor noise. Without noise, nothing ever happens. Needs Gmsh.
"""

import gmsh
import numpy as np
import ufl

import sepdes_fenicsx as sx

A, B, EPSILON = 0.75, 0.06, 0.03

# Five lobes around a middle with a hole, and a smaller hole in each lobe.
gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
occ = gmsh.model.occ
spokes = [(np.sin(angle), np.cos(angle)) for angle in np.arange(5) * 2 * np.pi / 5]
lobes = [(2, occ.addDisk(21 * x, 21 * y, 0, 11, 11)) for x, y in spokes]
holes = [(2, occ.addDisk(23 * x, 23 * y, 0, 3, 3)) for x, y in spokes]
dish, _ = occ.fuse([(2, occ.addDisk(0, 0, 0, 19, 19))], lobes)
occ.cut(dish, [(2, occ.addDisk(0, 0, 0, 5, 5)), *holes])
occ.synchronize()
gmsh.option.setNumber("Mesh.MeshSizeMax", 0.45)
gmsh.model.mesh.generate(2)
domain = sx.read_mesh(gmsh.model)
gmsh.finalize()

activator = sx.Species(
    diffusivity=1.0,
    # Above 1, where the noise can push it, the activator only relaxes.
    drift=lambda u, v: u * (1 - u) * ufl.conditional(u < 1, u - (v + B) / A, 1) / EPSILON,
    noise=sx.noise("matern", length=1.0, smoothness=1.5, variance=0.011),
    noise_coefficient=lambda u: 1 - u,
)
inhibitor = sx.Species(drift=lambda u, v: u - v)
problem = sx.Problem(domain, species={"u": activator, "v": inhibitor})

simulation = sx.Simulation(problem, dt=0.0125, discretization="lumped")
path = simulation.run(
    T=10.0,
    seed=1,
    every=0.5,
    observe={"excited area": lambda u: u * ufl.dx},
    output="out/excitable.pvd",
)
print(path)
sx.plot({"activator u": path.final["u"], "inhibitor v": path.final["v"]}, "out/excitable.png")
