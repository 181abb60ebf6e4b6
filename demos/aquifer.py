"""A contaminant plume in a layered aquifer: Darcy flow, a pulse at the inlet, and noisy decay.

dC = (∇·D∇C − ∇·(qC) − λC) dt + C dW, in metres and days. Needs Gmsh.
"""

import gmsh
import numpy as np
import ufl

import sepdes_fenicsx as sx

LENGTH, HEIGHT, POROSITY = 200.0, 40.0, 0.3
CONDUCTIVITY = {"gravel": 30.0, "silt": 2.0, "sand": 15.0, "clay": 0.01}  # m/day


def aquifer():
    """The problem and its velocity, in three wavy layers with a lens of clay in the top one."""
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    occ = gmsh.model.occ
    stations = np.linspace(0, LENGTH, 11)
    horizons = [13 + 3 * np.sin(stations / 30), 20 + 3 * np.sin(stations / 30 + 0.6)]
    splines = [
        (1, occ.addSpline([occ.addPoint(x, y, 0) for x, y in zip(stations, heights, strict=True)]))
        for heights in horizons
    ]
    lens = (2, occ.addDisk(75, 31, 0, 22, 3))
    _, pieces = occ.fragment([(2, occ.addRectangle(0, 0, 0, LENGTH, HEIGHT))], [lens, *splines])
    occ.synchronize()
    layers = sorted(
        set(pieces[0]) - set(pieces[1]), key=lambda layer: occ.getCenterOfMass(*layer)[1]
    )
    for name, (_, surface) in zip(CONDUCTIVITY, layers + pieces[1], strict=True):
        gmsh.model.addPhysicalGroup(2, [surface], name=name)
    for name, x in {"inlet": 0, "outlet": LENGTH}.items():
        curves = gmsh.model.getEntitiesInBoundingBox(x - 1, -1, -1, x + 1, HEIGHT + 1, 1, dim=1)
        gmsh.model.addPhysicalGroup(1, [tag for _, tag in curves], name=name)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 1.2)
    gmsh.model.mesh.generate(2)
    domain = sx.read_mesh(gmsh.model)
    gmsh.finalize()

    # With the conductivity over the porosity, and heads for pressures, this is the pore velocity.
    velocity = sx.darcy(
        domain,
        permeability={name: k / POROSITY for name, k in CONDUCTIVITY.items()},
        pressure={"inlet": 2.0, "outlet": 0.0},
    )
    problem = sx.Problem(
        domain,
        diffusivity=[[0.2, 0], [0, 0.02]],
        velocity=velocity,
        advection="conservative",
        drift=lambda u: -0.002 * u,
        noise=sx.noise("matern", length=10.0, smoothness=1.5, variance=0.003),
        noise_coefficient=lambda u: u,
        boundary={"inlet": sx.Dirichlet(lambda t: ufl.exp(-(((t - 30) / 15) ** 4)))},
    )
    return problem, velocity


if __name__ == "__main__":
    problem, velocity = aquifer()
    simulation = sx.Simulation(problem, dt=1.0, discretization="upwind")
    stats = simulation.ensemble(
        T=190.0,
        paths=48,
        seed=1,
        every=10.0,
        observe={"mass": lambda u: POROSITY * u * ufl.dx},
        output="out/aquifer.pvd",
    )
    print(stats)
    panels = {
        "pore velocity (m/day)": velocity,
        "concentration after 190 days: one path": stats.sample,
        "mean": stats.mean,
        "standard deviation": stats.standard_deviation,
    }
    sx.plot(panels, "out/aquifer.png")
