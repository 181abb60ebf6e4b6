"""Stochastic Burgers on a ring: a sine wave steepens into a shock, which the noise pushes around.

dX = (ν ∂ₓ²X − ∂ₓ(X²/2)) dt + dW
"""

import numpy as np

import sepdes_fenicsx as sx


def burgers(domain, viscosity, noise, initial):
    return sx.Problem(
        domain, diffusivity=viscosity, flux=lambda u: u**2 / 2, noise=noise, initial=initial
    )


if __name__ == "__main__":
    problem = burgers(
        sx.box(1.0, 512, periodic="x"),
        viscosity=0.003,
        noise=sx.noise("gaussian-spectrum", gamma=0.02, lengths=0.05),
        initial=lambda x: np.sin(2 * np.pi * x[0]),
    )
    # The flux is explicit and central: at a speed c, keep dt below 2ν/c² and cells below 2ν/c.
    simulation = sx.Simulation(problem, dt=0.0005, discretization="lumped")
    stats = simulation.ensemble(T=0.5, paths=256, seed=1, output="out/burgers.pvd")
    print(stats)
    stats.plot("out/burgers.png")
