"""A neural field on a ring holds a bump of activity, as a memory of a direction. Noise moves it.

    du = (−u + ∫ cos(x − y) S(u(y)) dy) dt + dW,    C(x, y) = ε cos(x − y)

S is a steep firing rate. Without noise, A cos(x − x₀) is steady for every x₀. Weak noise makes x₀ a
Brownian motion, whose variance grows by ε/A² in unit time.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.integrate
import scipy.optimize
import ufl

import sepdes_fenicsx as sx

GAIN, THRESHOLD, EPSILON = 5.0, 0.5, 0.02


def firing_rate(u, tanh=ufl.tanh):
    return (1 + tanh(GAIN * (u - THRESHOLD))) / 2


def connectivity(x, y):
    return np.cos(x[0] - y[0])


def bump_height():
    """The A with A = ∫ cos y S(A cos y) dy."""

    def feedback(A):
        return scipy.integrate.quad(
            lambda y: np.cos(y) * firing_rate(A * np.cos(y), np.tanh), -np.pi, np.pi
        )[0]

    return scipy.optimize.brentq(lambda A: feedback(A) - A, 1.0, 2.0)


def neural_field(cells, epsilon, height):
    return sx.Problem(
        sx.box(2 * np.pi, cells, periodic="x"),
        drift=lambda u: -u + sx.convolve(connectivity, firing_rate(u)),
        noise=sx.noise("kernel", covariance=lambda x, y: np.cos(x[0] - y[0])),
        noise_coefficient=np.sqrt(epsilon),
        initial=lambda x: height * ufl.cos(x[0] - np.pi),
    )


PHASE = {
    "cos": lambda u, x: u * ufl.cos(x[0] - np.pi) * ufl.dx,
    "sin": lambda u, x: u * ufl.sin(x[0] - np.pi) * ufl.dx,
}


def displacement(stats):
    """How far the bump has moved, as paths × frames."""
    return np.unwrap(np.arctan2(stats.observables["sin"], stats.observables["cos"]))


if __name__ == "__main__":
    A, T = bump_height(), 100.0
    simulation = sx.Simulation(neural_field(128, EPSILON, A), dt=0.1, integrator="etd-rk2")
    stats = simulation.ensemble(
        T, 512, seed=1, every=1.0, observe=PHASE, output="out/neural_field.pvd"
    )
    variance = displacement(stats).var(axis=0)
    print(
        f"The variance of the position is {variance[-1]:.3f}; theory has {EPSILON / A**2 * T:.3f}"
    )

    path = simulation.run(T, seed=1, every=0.5, record=True)
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.8), layout="constrained")
    picture = left.pcolormesh(path.times, path.nodes[0], path.recorded["u"].T)
    figure.colorbar(picture)
    left.set(xlabel="t", ylabel="x", title="activity of one path")
    right.plot(stats.times, variance, ".", label=f"{stats.paths} paths")
    right.plot(stats.times, EPSILON / A**2 * stats.times, "k", lw=1, label="εt/A², for weak noise")
    right.set(xlabel="t", title="variance of the bump's position")
    right.legend()
    figure.savefig("out/neural_field.png", dpi=130)
