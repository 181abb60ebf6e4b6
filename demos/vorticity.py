"""Randomly stirred flow on a torus: small eddies merge into large ones.

    dω = (νΔω − ∇·(ωq)) dt + dW,    q = (∂ψ/∂y, −∂ψ/∂x),    −Δψ = ω

The stream function ψ is an algebraic species, and gets mean zero.
"""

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
    noise = sx.noise("cosine", eigenvalues=lambda i, j: 1.0 * (abs(np.hypot(i, j) - 8) < 1), modes=10)
    domain = sx.box((2 * np.pi, 2 * np.pi), 128, periodic="xy", cell_type="quadrilateral")
    problem = navier_stokes(domain, viscosity=0.004, noise=noise)
    simulation = sx.Simulation(problem, dt=0.005, discretization="lumped")
    energy = {"energy": lambda omega, psi: omega * psi / 2 * ufl.dx}
    late = simulation.run(T=30.0, seed=1, observe=energy, output="out/vorticity.pvd")
    print(late)
    early = simulation.run(T=1.0, seed=1)
    panels = {
        "vorticity at t = 1": early.final["omega"],
        "vorticity at t = 30": late.final["omega"],
        "stream function at t = 30": late.final["psi"],
    }
    sx.plot(panels, "out/vorticity.png")
