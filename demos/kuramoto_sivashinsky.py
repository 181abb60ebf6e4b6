"""Kuramoto–Sivashinsky on a ring: weak noise seeds cells, which then merge and split chaotically.

    dX = (−∂ₓ²X − ν ∂ₓ⁴X − ∂ₓ(X²/2)) dt + dW

The algebraic species w = −∂ₓ²X turns the linear part into ∂ₓ²(νw − X).
"""

from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import meshio
import numpy as np
import ufl

import sepdes_fenicsx as sx


def kuramoto_sivashinsky(domain, nu, noise, initial=0.0):
    def form(u, v):
        evolution = (nu * u["w"] - u["u"]).dx(0) * v["u"].dx(0)
        definition = u["w"] * v["w"] - u["u"].dx(0) * v["w"].dx(0)
        return (evolution + definition) * ufl.dx

    species = {
        "u": sx.Species(flux=lambda u: u**2 / 2, noise=noise, initial=initial),
        "w": sx.Species(algebraic=True),
    }
    return sx.Problem(domain, species=species, extra_form=form)


if __name__ == "__main__":
    noise = sx.noise("gaussian-spectrum", gamma=1e-4, lengths=2.0)
    ring = sx.box(128.0, 256, periodic="x", comm=MPI.COMM_SELF)  # Ranks cannot split the modes.
    problem = kuramoto_sivashinsky(ring, nu=1.0, noise=noise)
    simulation = sx.Simulation(problem, dt=0.02, discretization="spectral")
    path = simulation.run(T=250.0, seed=1, every=0.5, output="out/kuramoto_sivashinsky.pvd")
    print(path)

    # The frames that ParaView reads, side by side.
    frames = [meshio.read(f) for f in sorted(Path("out/kuramoto_sivashinsky_frames").glob("*.vtu"))]
    x, order = np.unique(frames[0].points[:, 0], return_index=True)
    history = np.column_stack([frame.point_data["u"][order] for frame in frames])
    figure, ax = plt.subplots(figsize=(10, 4), layout="constrained")
    colours = ax.pcolormesh(path.times, x, history, cmap="RdBu_r", vmin=-3, vmax=3)
    ax.set(xlabel="t", ylabel="x")
    figure.colorbar(colours, label="X", pad=0.02)
    figure.savefig("out/kuramoto_sivashinsky.png", dpi=130)
