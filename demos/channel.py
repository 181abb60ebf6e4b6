"""A solute with multiplicative noise, carried through a channel with obstacles.

    dX = (∇·D∇X − q·∇X − rX/(1 + |X|)) dt + X dW,    X = 1 at the inlet

Usage: python demos/channel.py [MESH]

The flow q is Darcy's, from the boundary "inlet" to the boundary "outlet". On a mesh without those
groups it runs along x, from one end of the bounding box to the other.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl

import sepdes_fenicsx as sx

parser = argparse.ArgumentParser(description="Noisy transport through a channel with obstacles.")
parser.add_argument("mesh", nargs="?", default=Path(__file__).parent / "meshes" / "channel.msh")
try:
    # Each rank holds the whole mesh, so under mpiexec the ranks share the paths.
    domain = sx.read_mesh(parser.parse_args().mesh, comm=MPI.COMM_SELF)
except (OSError, ValueError) as error:
    parser.error(str(error))
points = domain.mesh.geometry.x
length = np.ptp(points, axis=0).max()


def end(name, position):
    """The group of that name, or else the boundary closest to the plane x = position."""
    if name in domain.boundaries:
        return name
    for depth in np.array([1e-6, 0.05, 0.15, 0.3]) * np.ptp(points[:, 0]):

        def near(x, depth=depth):
            return abs(x[0] - position) < depth

        try:
            domain.facets(near)
        except ValueError:  # A rounded end has no facet in the plane itself.
            continue
        if MPI.COMM_WORLD.rank == 0:
            print(f"The {name} is the boundary within {depth:.2g} of x = {position:.4g}.")
        return near
    parser.error(f"the mesh has no boundary to serve as {name}. Give it a group {name!r}.")


inlet, outlet = end("inlet", points[:, 0].min()), end("outlet", points[:, 0].max())

# This pressure drop gives a speed near 1, so the solute needs about a time `length` to cross.
velocity = sx.darcy(domain, permeability=1.0, pressure={inlet: length, outlet: 0.0})
T = length
problem = sx.Problem(
    domain,
    diffusivity=0.002 * length,
    velocity=velocity,
    drift=lambda u: -0.5 / T * u / (1 + abs(u)),
    noise=sx.noise("matern", length=0.06 * length, smoothness=1.5, variance=0.5 / T),
    noise_coefficient=lambda u: u,
    boundary={inlet: sx.Dirichlet(1.0)},
)

simulation = sx.Simulation(problem, dt=T / 200, integrator="setdm1", discretization="upwind")
stats = simulation.ensemble(
    T=T,
    paths=64,
    seed=1,
    every=T / 20,
    observe={"mass": lambda u: u * ufl.dx},
    output="out/channel.pvd",
)
stats.plot("out/channel.png")

if MPI.COMM_WORLD.rank == 0:
    print(domain, stats, sep="\n")
    print(f"  largest mean {stats.mean.x.array.max():.4g}", end=", ")
    print(f"largest standard deviation {stats.standard_deviation.x.array.max():.4g}")
    print("Wrote out/channel.png, out/channel.csv and, for ParaView, out/channel.pvd")
