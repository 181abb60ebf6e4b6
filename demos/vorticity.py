"""Randomly stirred flow on a torus: small eddies merge into large ones.

    dω = (νΔω − ∇·(ωq)) dt + dW,    q = (∂ψ/∂y, −∂ψ/∂x),    −Δψ = ω

The stream function ψ is an algebraic species, and gets mean zero.
"""

from mpi4py import MPI

import numpy as np
import ufl

import sepdes_fenicsx as sx


def navier_stokes(domain, viscosity, noise, initial=0.0):
    vorticity = sx.Species(
        diffusivity=viscosity,
        flux=lambda omega, psi: omega * ufl.as_vector([psi.dx(1), -psi.dx(0)]),
        noise=noise,
        initial=initial,
    )
    stream = sx.Species(algebraic=True, diffusivity=1.0, drift=lambda omega: omega)
    return sx.Problem(domain, species={"omega": vorticity, "psi": stream})


if __name__ == "__main__":
    # The noise stirs the modes with about 8 waves to a side.
    shell = abs(np.hypot(*np.indices((10, 10))) - 8) < 1
    noise = sx.noise("cosine", eigenvalues=3.0 * shell)
    # Ranks cannot split the modes, so each holds the whole box.
    domain = sx.box((2 * np.pi, 2 * np.pi), 128, periodic="xy", comm=MPI.COMM_SELF)
    problem = navier_stokes(domain, viscosity=0.004, noise=noise)
    simulation = sx.Simulation(problem, dt=0.0025, discretization="spectral")
    energy = {"energy": lambda omega, psi: omega * psi / 2 * ufl.dx}
    late = simulation.run(T=15.0, seed=1, observe=energy, output="out/vorticity.pvd")
    print(late)
    early = simulation.run(T=0.5, seed=1)
    panels = {
        "vorticity at t = 0.5": early.final["omega"],
        "vorticity at t = 15": late.final["omega"],
        "stream function at t = 15": late.final["psi"],
    }
    figure = sx.plot(panels)
    for ax, field in zip(figure.axes, panels.values(), strict=True):
        limit = 3 * field.x.array.std()
        ax.collections[0].set(cmap="RdBu_r", clim=(-limit, limit))
    figure.savefig("out/vorticity.png", bbox_inches="tight")
