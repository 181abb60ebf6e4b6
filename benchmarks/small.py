"""Allen–Cahn with white noise on a small 1D mesh, step for step against NumPy and Diffrax.

All solve the same lumped equations. NumPy's loop is the same scheme as ours, with dense matrices.
Diffrax takes explicit Euler steps, which the stiff case does not allow. Our times are those of a
whole call. Set-up and compilation are left out. Ratios are medians, with their range.
"""

import functools

from mpi4py import MPI

import diffrax
import jax
import lineax
import numpy as np
import scipy.linalg

import sepdes_fenicsx as sx
from cases import row, spread, table
from rivals import in_turns, solve

CELLS, DT, SIGMA, START = 64, 0.01, 0.1, 0.5
MASS = np.r_[0.5, np.ones(CELLS - 1), 0.5] / CELLS


def laplacian(u, xp):
    """Along the last axis, with no flux through the ends."""
    mirrored = xp.concatenate([u[..., 1:2], u, u[..., -2:-1]], axis=-1)
    return CELLS**2 * (mirrored[..., 2:] - 2 * u + mirrored[..., :-2])


def ours(D, paths, steps, integrator):
    problem = sx.Problem(
        sx.box(1.0, CELLS, comm=MPI.COMM_SELF),
        diffusivity=D,
        drift=lambda u: u - u**3,
        noise="white",
        noise_coefficient=SIGMA,
        initial=START,
    )
    sim = sx.Simulation(problem, DT, integrator=integrator, discretization="lumped", threads=1)
    return lambda: sim.ensemble(steps * DT, paths, seed=1, progress=False, check=False)


def with_numpy(D, paths, steps, integrator):
    identity = np.eye(CELLS + 1)
    Z = DT * D * laplacian(identity, np)
    both = scipy.linalg.expm(np.block([[Z, identity], [0 * Z, 0 * Z]]))[: CELLS + 1]
    E, phi = map(np.ascontiguousarray, np.hsplit(both * np.repeat([1, DT], CELLS + 1), 2))
    scale, shape = SIGMA * np.sqrt(DT / MASS), (paths, CELLS + 1) if paths > 1 else CELLS + 1

    def run():
        rng, u = np.random.default_rng(1), np.full(shape, START)
        for _ in range(steps):
            f, G = u - u * u * u, scale * rng.standard_normal(shape)
            u = (u + DT * f + G) @ E if integrator == "setdm0" else (u + G) @ E + f @ phi
        return u

    return run


def with_diffrax(D, paths, steps):
    scale = jax.numpy.asarray(SIGMA / np.sqrt(MASS))

    def path(key):
        W = diffrax.UnsafeBrownianPath((CELLS + 1,), key)
        drift = diffrax.ODETerm(lambda t, u, _: D * laplacian(u, jax.numpy) + u - u**3)
        noise = diffrax.ControlTerm(lambda t, u, _: lineax.DiagonalLinearOperator(scale), W)
        return solve([drift, noise], diffrax.Euler(), np.full(CELLS + 1, START), steps * DT, steps)

    keys = jax.random.split(jax.random.key(1), paths)
    run = functools.partial(
        *((jax.jit(jax.vmap(path)), keys) if paths > 1 else (jax.jit(path), keys[0]))
    )
    return lambda: np.asarray(run())


def check(works, paths):
    """All have the same variance at a typical node, to five standard errors."""
    first, *others = (work() for work in works)
    for u in others:
        ratio = np.median(first.variance.x.array) / np.median(u.var(axis=0))
        assert abs(ratio - 1) < 5 * np.sqrt(4 / paths)


table("Paths", "D dt/h²", "Integrator", "µs a step", "NumPy's time / ours", "Diffrax's time / ours")
for paths, steps in (1, 10_000), (1024, 1000):
    for D, integrator in (0.01, "setdm1"), (0.01, "setdm0"), (1.0, "setdm1"):
        stiffness = D * DT * CELLS**2
        works = [make(D, paths, steps, integrator) for make in (ours, with_numpy)]
        works += [with_diffrax(D, paths, steps)] if stiffness < 0.5 else []
        if paths > 1:
            check(works, paths)
        own, *others = in_turns(works, 9 if paths == 1 else 5).T
        ratios = [*(spread(other / own) for other in others), "unstable"][:2]
        row(f"{paths:,}", stiffness, integrator, 1e6 * float(np.median(own)) / steps, *ratios)
