"""Small equations on which integrators are checked.

Except for `nonstiff`, their solutions at the nodes are known exactly, path by path. The mesh is
uniform, so cosines are eigenvectors of A and there is no error in space.
"""

import functools
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh

from .._contracts import Noise, Sampler, Space
from .._discretization import DiscreteModel, discretize
from .._linalg import Block, psi
from .._problem import Dirichlet, Problem, Robin, Species
from ._findings import SEED
from ._known_noise import KnownBrownianMotions, KnownStepNoise
from ._reference_problem import ReferenceProblem

LENGTH, CELLS, DIFFUSIVITY = 1.5, 6, 0.1  # So ‖A‖ ≈ 19.
T = 0.75


class _CosineNoise(Noise):
    """The first few cosines of the interval, with these amplitudes."""

    def __init__(self, *amplitudes: float) -> None:
        self.amplitudes = np.array(amplitudes)

    def modes(self, x: np.ndarray) -> np.ndarray:
        return self.amplitudes * _cosines(x, len(self.amplitudes))

    def bind(self, space: Space) -> Sampler:
        modes = self.modes(space.points[0])
        return Sampler(
            lambda brownian: modes @ brownian.increments(modes.shape[1]),
            lambda: np.sum(modes**2, axis=1),
        )


@functools.cache
def additive(steps: int, paths: int) -> ReferenceProblem:
    """dX = (AX + 0.4 − 0.7X) dt + 0.8 dW: each cosine is an Ornstein–Uhlenbeck process."""
    noise = _CosineNoise(0.6, 0.9, 0.5)
    model, x = _model(
        diffusivity=DIFFUSIVITY, drift=lambda u: 0.4 - 0.7 * u, noise=noise, noise_coefficient=0.8
    )
    beta, dt, rates = _motions(noise, x, steps, paths), T / steps, _rates(3)[:, None] + 0.7
    # Over so short a step, three moments give the stochastic integral to 1e-9.
    moments = beta.moments(range(paths), range(steps), 3)
    integrals = np.sum(psi(-rates * dt, 3)[:, None] * moments, axis=0)
    decay = np.exp(-rates * dt * np.arange(steps)[::-1, None, None])
    mean = _heat(x, T) * np.exp(-0.7 * T) - 0.4 / 0.7 * np.expm1(-0.7 * T)
    exact = mean + 0.8 * noise.modes(x) @ np.sum(decay * integrals, axis=0)
    return _reference_problem(model, [beta], exact)


@functools.cache
def geometric(steps: int, paths: int) -> ReferenceProblem:
    """dX = (AX − 0.4X) dt + 0.6 X dW, with W constant in space."""
    noise = _CosineNoise(1.3)
    model, x = _model(
        diffusivity=DIFFUSIVITY,
        drift=lambda u: -0.4 * u,
        noise=noise,
        noise_coefficient=lambda u: 0.6 * u,
    )
    beta = _motions(noise, x, steps, paths)
    exponent = 0.6 * beta.W - (0.4 + (0.6 * 1.3) ** 2 / 2) * T
    return _reference_problem(model, [beta], _heat(x, T) * np.exp(exponent))


@functools.cache
def nonlinear(steps: int, paths: int) -> ReferenceProblem:
    """dX = 0.5 sin X dt + 0.9 sin X ∘ dW(x), with no diffusion: log tan(X/2) is Brownian."""
    noise = _CosineNoise(0.8, 0.7)
    model, x = _model(
        drift=lambda u: 0.5 * ufl.sin(u),
        noise=noise,
        noise_coefficient=lambda u: 0.9 * ufl.sin(u),
        calculus="stratonovich",
    )
    beta = _motions(noise, x, steps, paths)
    growth = np.exp(0.5 * T + 0.9 * beta.W)
    return _reference_problem(model, [beta], 2 * np.arctan(np.tan(_heat(x, 0) / 2) * growth))


@functools.cache
def time_dependent(steps: int, paths: int) -> ReferenceProblem:
    """dX = (AX + (0.3 − t)X) dt + (0.2 + 0.6t) X dW, with W constant in space."""
    noise = _CosineNoise(1.3)
    model, x = _model(
        diffusivity=DIFFUSIVITY,
        drift=lambda u, t: (0.3 - t) * u,
        noise=noise,
        noise_coefficient=lambda u, t: (0.2 + 0.6 * t) * u,
    )
    beta, dt = _motions(noise, x, steps, paths), T / steps
    # ∫ b dW is the midpoint sum, plus the slope of b against the next moment.
    dW, next_moment = 1.3 * beta.leading_moments[:, :, 0]
    midpoint_sum = (0.2 + 0.6 * dt * (np.arange(steps) + 0.5)) @ dW
    integral = midpoint_sum + 0.6 * dt * next_moment.sum(0) / 12**0.5
    variance = 1.3**2 * ((0.2 + 0.6 * T) ** 3 - 0.2**3) / (3 * 0.6)
    exact = _heat(x, T) * np.exp(0.3 * T - T**2 / 2 + integral - variance / 2)
    return _reference_problem(model, [beta], exact)


@functools.cache
def system(steps: int, paths: int) -> ReferenceProblem:
    """v as in `nonlinear`, u = u₀ sin v / sin v₀ on the same noise, and w on a noise of its own.

    The b of u depends on v, so that b_db is not b · db. w is a geometric Brownian motion.
    """
    shared, own = _CosineNoise(0.8, 0.7), _CosineNoise(0.5)
    model, x = _model(
        species={
            "u": Species(
                drift=lambda u, v: 0.5 * u * ufl.cos(v),
                noise_coefficient=lambda u, v: 0.9 * u * ufl.cos(v),
                shares_noise_with="v",
                initial=2.0,
            ),
            "w": Species(noise=own, noise_coefficient=lambda w: 0.6 * w, initial=0.7),
            "v": Species(
                drift=lambda v: 0.5 * ufl.sin(v),
                noise=shared,
                noise_coefficient=lambda v: 0.9 * ufl.sin(v),
                initial=1.3,
            ),
        },
        initial=None,
        calculus="stratonovich",
    )
    alpha, beta = (_motions(own, x, steps, paths, SEED + 1), _motions(shared, x, steps, paths))
    v = 2 * np.arctan(np.tan(1.3 / 2) * np.exp(0.5 * T + 0.9 * beta.W))
    exact = np.vstack([2 * np.sin(v) / np.sin(1.3), 0.7 * np.exp(0.6 * alpha.W), v])
    return _reference_problem(model, [alpha, beta], exact)


@functools.cache
def moving_boundary(steps: int, _paths: int) -> ReferenceProblem:
    """No noise, and X = (2 + x)(1 + t + t²)/3 by the choice of the drift and the Dirichlet data."""

    def exact(x: Any, t: Any) -> Any:
        return (2 + x[0]) * (1 + t + t * t) / 3

    model, x = _model(
        diffusivity=DIFFUSIVITY,
        drift=lambda u, x, t: (2 + x[0]) * (1 + 2 * t) / 3 + 0.6 * (exact(x, t) - u),
        boundary=Dirichlet(exact),
        initial=lambda x: exact(x, 0),
    )
    return ReferenceProblem(model, T, steps, 1, exact([x[:, None]], T))


@functools.cache
def steady() -> ReferenceProblem:
    """No drift and no noise: X = 2 + 3x meets the Dirichlet and the Robin data, and stays."""
    flux = 3 * DIFFUSIVITY + 0.4 * (2 + 3 * LENGTH)
    model, x = _model(
        diffusivity=DIFFUSIVITY,
        boundary={_at(0): Dirichlet(2.0), _at(LENGTH): Robin(0.4, flux)},
        initial=lambda x: 2 + 3 * x[0],
    )
    return ReferenceProblem(model, 1.0, 2, 1, 2 + 3 * x[:, None])


@functools.cache
def nonstiff(additive: bool) -> ReferenceProblem:
    """For weak orders, which show best at long steps: ‖A‖ ≈ 2, and no term is zero."""
    model, _ = _model(
        cells=2,
        diffusivity=DIFFUSIVITY,
        drift=lambda u, t: (0.5 + 0.5 * t) * ufl.sin(1.5 * u) - 0.3 * u,
        noise=_CosineNoise(0.8, 0.7),
        noise_coefficient=(lambda t: 0.6 + 0.5 * t)
        if additive
        else (lambda u, t: (0.7 + 0.3 * t) * ufl.sin(u)),
    )
    return ReferenceProblem(model, T, 32, 4096)


def _reference_problem(
    model: DiscreteModel, noises: list[KnownBrownianMotions], exact: Block
) -> ReferenceProblem:
    _, steps, _, paths = noises[0].leading_moments.shape
    noise_source = functools.partial(
        KnownStepNoise, model.increments, SEED, noise_dt=T / steps, noises=noises
    )
    return ReferenceProblem(model, T, steps, paths, exact, noise_source)


@functools.cache
def replayable() -> DiscreteModel:
    """Terms that change in time, with a built-in noise, since only those are replayed."""
    return _model(
        diffusivity=DIFFUSIVITY,
        drift=lambda u, t: ufl.cos(3 * t) - u,
        noise="white",
        noise_coefficient=lambda u, t: 0.2 * (1 + t) * u,
        boundary={_at(0): Dirichlet(1.5)},
    )[0]


def _model(cells: int = CELLS, **equation: Any) -> tuple[DiscreteModel, np.ndarray]:
    equation.setdefault("initial", lambda x: _heat(np.asarray(x[0], float), 0)[:, 0])
    interval = mesh.create_interval(MPI.COMM_SELF, cells, (0.0, LENGTH))
    model = discretize(Problem(interval, **equation))
    return model, model.points.x[0]


def _at(end: float) -> Callable[[np.ndarray], np.ndarray]:
    return lambda x: np.isclose(x[0], end)


def _cosines(x: np.ndarray, count: int) -> np.ndarray:
    return np.cos(np.pi / LENGTH * np.outer(x, np.arange(count)))


def _rates(count: int) -> np.ndarray:
    """The eigenvalues of −A for linear elements with a consistent mass matrix."""
    cosine = np.cos(np.pi / CELLS * np.arange(count))
    return 6 * DIFFUSIVITY * (CELLS / LENGTH) ** 2 * (1 - cosine) / (2 + cosine)


def _heat(x: np.ndarray, t: float) -> Block:
    """exp(tA) of the initial state, as one column."""
    return _cosines(x, 3) @ (np.array([1.2, 0.6, -0.3]) * np.exp(-t * _rates(3)))[:, None]


def _motions(
    noise: _CosineNoise, x: np.ndarray, steps: int, paths: int, seed: int = SEED
) -> KnownBrownianMotions:
    return KnownBrownianMotions(noise.modes(x), T / steps, steps, paths, seed)
