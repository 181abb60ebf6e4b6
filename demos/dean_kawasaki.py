"""Dean–Kawasaki: the density of N independent Brownian particles in a potential V, on a ring.

    dρ = ∇·(D∇ρ + ρ∇V) dt + ∇·(√(2Dρ) dW⃗)

They settle around Boltzmann's density, and their number in any part of the ring is binomial.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.stats
import ufl

import sepdes_fenicsx as sx


def dean_kawasaki(domain, diffusivity, potential, initial):
    return sx.Problem(
        domain,
        diffusivity=diffusivity,
        velocity=-ufl.grad(potential(ufl.SpatialCoordinate(domain.mesh))),
        advection="conservative",
        noise="white",
        noise_flux=lambda u: ufl.sqrt(2 * diffusivity * ufl.max_value(u, 0)),
        initial=initial,
    )


def potential(x):
    """A shallow well at x = 1/4, and a deep one at 3/4."""
    return 0.6 * ufl.cos(4 * np.pi * x[0]) + 0.3 * ufl.sin(2 * np.pi * x[0])


if __name__ == "__main__":
    # The equation needs many particles in each cell.
    N, D = 10_000, 1.0
    problem = dean_kawasaki(sx.box(1.0, 64, periodic="x"), D, potential, initial=N)
    simulation = sx.Simulation(problem, dt=1e-4, integrator="setdm-phi1", discretization="lumped")
    count = {"left": lambda u, x: u * (x[0] < 0.5) * ufl.dx}
    stats = simulation.ensemble(
        T=0.5, paths=1000, seed=1, observe=count, output="out/dean_kawasaki.pvd"
    )
    print(stats)

    x = (np.arange(400) + 0.5) / 400
    boltzmann = np.exp([-potential([point]) / D for point in x])
    boltzmann /= boltzmann.mean()
    binomial = scipy.stats.binom(N, boltzmann[x < 0.5].mean() / 2)
    print(f"  binomial: mean {binomial.mean():.4g}, standard deviation {binomial.std():.3g}")

    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.8), layout="constrained")
    sx.plot({"density of one path": stats.sample}, ax=left)
    left.plot(x, N * boltzmann, "k", lw=1, label="Boltzmann")
    left.legend()
    right.hist(stats.observables["left"][:, -1], 25, density=True, label=f"{stats.paths} paths")
    n = np.arange(*binomial.interval(0.9999))
    right.plot(n, binomial.pmf(n), "k", lw=1, label="binomial")
    right.set_title("particles in the left half")
    right.legend()
    figure.savefig("out/dean_kawasaki.png", dpi=130)
