"""A drum that is shaken at random in one spot. Its mean energy grows at a known rate.

du = v dt,    dv = c²Δu dt + b(x) dβ,    E ∫ (v² + c²|∇u|²)/2 dx = t ∫ b²/2 dx
"""

import matplotlib.pyplot as plt
import numpy as np
import ufl

import sepdes_fenicsx as sx


def wave(domain, speed, force, initial=0.0):
    """The problem, and its energy."""

    def form(u, w):
        return (speed**2 * ufl.dot(ufl.grad(u["u"]), ufl.grad(w["v"])) - u["v"] * w["u"]) * ufl.dx

    def energy(u, v):
        return (v**2 + speed**2 * ufl.grad(u) ** 2) / 2 * ufl.dx

    fixed, noise = sx.Dirichlet(0.0), sx.noise("modes", functions=[force])
    species = {
        "u": sx.Species(boundary=fixed, initial=initial),
        "v": sx.Species(boundary=fixed, noise=noise),
    }
    return sx.Problem(domain, species=species, extra_form=form), energy


if __name__ == "__main__":
    width, T = 0.035, 0.8
    problem, energy = wave(
        sx.box((1.5, 1.0), (120, 80), cell_type="quadrilateral"),
        speed=1.0,
        force=lambda x: np.exp(-((x[0] - 0.6) ** 2 + (x[1] - 0.4) ** 2) / (2 * width**2)) / width,
    )
    simulation = sx.Simulation(problem, dt=0.01, discretization="lumped")
    stats = simulation.ensemble(
        T, paths=256, seed=1, every=0.04, observe={"energy": energy}, output="out/noisy_wave.pvd"
    )
    print(stats)

    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.8), layout="constrained")
    sx.plot({f"velocity of one path at t = {T}": stats.sample["v"]}, ax=left)
    right.plot(stats.times, stats.observables["energy"][:40].T, color="0.8", lw=0.6)
    right.plot(
        stats.times,
        stats.observables["energy"].mean(axis=0),
        "o",
        label=f"mean of {stats.paths} paths",
    )
    right.plot(stats.times, np.pi / 2 * stats.times, "k", label="exact mean")  # ∫ b² dx = π
    right.set(xlabel="t", title="energy")
    right.legend()
    figure.savefig("out/noisy_wave.png", dpi=130)
