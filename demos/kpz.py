"""Kardar–Parisi–Zhang in 1D: a flat interface roughens, and its width grows like t^(1/3).

dh = (ν ∂ₓ²h + (λ/2)(∂ₓh)²) dt + dW,    with space-time white noise
"""

import matplotlib.pyplot as plt
import numpy as np
import ufl

import sepdes_fenicsx as sx


def kpz(domain, nu, lam, noise, initial=0.0):
    return sx.Problem(
        domain,
        diffusivity=nu,
        drift=lambda u: lam / 2 * ufl.grad(u) ** 2,
        noise=noise,
        initial=initial,
    )


if __name__ == "__main__":
    L, NU, T = 400.0, 0.5, 200.0
    problem = kpz(sx.box(L, 800, periodic="x"), NU, lam=1.0, noise="white")
    # Keep the consistent mass: on cells this wide, "lumped" makes the interface too rough.
    simulation = sx.Simulation(problem, dt=0.05, integrator="semi-implicit")
    moments = {"h": lambda u: u / L * ufl.dx, "h²": lambda u: u**2 / L * ufl.dx}
    stats = simulation.ensemble(T, 64, seed=1, every=2.0, observe=moments, output="out/kpz.pvd")

    # The width is the standard deviation of the height, over all places and paths.
    t = stats.times[1:]
    mean, square = (stats.observables[name][:, 1:].mean(axis=0) for name in moments)
    width = np.sqrt(square - mean**2)
    late = t >= 10  # Before that, the linear terms still matter.
    exponent, offset = np.polyfit(np.log(t[late]), np.log(width[late]), 1, w=t[late] ** -0.5)
    print(f"The width grows like t^{exponent:.3f}")

    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.8), layout="constrained")
    sx.plot({f"height of one path at t = {T:g}": stats.sample}, ax=left)
    right.loglog(t, width, ".", label=f"{stats.paths} paths")
    right.loglog(t, np.exp(offset) * t**exponent, "k", lw=1, label=f"fit: slope {exponent:.3f}")
    right.loglog(t, (t / (2 * np.pi * NU)) ** 0.25, "k--", lw=1, label="exact for λ = 0: slope 1/4")
    right.set(xlabel="t", title="width", yticks=[1, 2, 3, 4], yticklabels=[1, 2, 3, 4])
    right.legend()
    figure.savefig("out/kpz.png", dpi=130)
