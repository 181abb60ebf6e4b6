"""The noise 'matern', a stationary field on any mesh."""

import dataclasses
import functools

import numpy as np
import scipy.special
from numpy.typing import ArrayLike

import sepdes_fenicsx as sx

from . import _vecchia
from ._options import number, numbers
from ._periodicity import periodic_embedding, shortest_periods

MAX_SMOOTHNESS = 4.0
# For smoothness up to 3/2, and above. It goes by the directions that the mesh extends in, since
# near points of a surface or a network lie on other sheets and branches too.
NEIGHBOURS = {1: (12, 12), 2: (24, 32), 3: (40, 56)}
# Stretching turns a solid mesh into sheets, and the nearest points then lie on a point's own.
STRETCHED_NEIGHBOURS = NEIGHBOURS | {3: (72, 72)}


class Matern(sx.Noise):
    """Stationary Matérn noise on any mesh.

    Its covariance is variance · 2^(1−ν)/Γ(ν) · r^ν K_ν(r), where r = √(2ν) · distance / length.
    The distance is the straight line, after a periodic domain has been rolled up. The cost is
    near-linear in the points, and the variance holds on the boundary too.

    Args:
        length: the correlation length. By default it is a fifth of the bounding box's longest side.
            For layers, give one length for each axis. A matrix L puts ‖L⁻¹(x − y)‖ in the place of
            distance / length, so its columns may be the layers' directions times their lengths.
        smoothness: ν, above 0 and at most 4. A half gives the exponential covariance.
        variance: the variance of W at each point, per unit time.

    Example:
        >>> noise = sx.noise("matern", length=0.3, variance=2.0)
        >>> sim = sx.Simulation(sx.Problem(sx.box(1.0, 8), noise=noise), dt=0.1)
        >>> print(sim.noise_variance().x.array.max())
        2.0
        >>> layers = sx.noise("matern", length=(200.0, 2.0))
        >>> c, s = np.cos(0.1), np.sin(0.1)
        >>> dipping = sx.noise("matern", length=np.array([[c, -s], [s, c]]) @ np.diag([200.0, 2.0]))
    """

    def __init__(
        self, length: ArrayLike | None = None, smoothness: float = 1.0, variance: float = 1.0
    ) -> None:
        self.length = None if length is None else _checked_length(length)
        self.smoothness = number(smoothness, "smoothness")
        self.variance = number(variance, "variance")
        if self.smoothness > MAX_SMOOTHNESS:
            raise ValueError(
                f"smoothness = {smoothness} is above {MAX_SMOOTHNESS}. Such a field has few modes: "
                "use the noise 'kernel' with its covariance function."
            )

    def bind(self, space: sx.Space) -> sx.Sampler:
        sides = np.ptp(space.bounds, axis=0)
        length, stretch = _length_and_stretch(self.length or sides.max() / 5, len(sides))
        periods, counts = space.periods @ stretch.T, NEIGHBOURS
        if not np.array_equal(stretch, np.eye(len(sides))):
            periods = shortest_periods(periods)  # Stretching may have made them almost parallel.
            counts = STRETCHED_NEIGHBOURS
        correlation = functools.partial(_correlation, self.smoothness, length)
        neighbours = counts[np.sum(sides > 1e-9 * sides.max())][self.smoothness > 1.5]
        embed = periodic_embedding(periods)

        def covariance(x: np.ndarray, y: np.ndarray) -> np.ndarray:
            a, b = (embed(z[: len(sides)].T @ stretch.T) for z in (x, y))
            return self.variance * correlation(np.linalg.norm(a - b, axis=1))

        sampler = _vecchia.sampler(space, stretch, periods, correlation, self.variance, neighbours)
        return dataclasses.replace(sampler, covariance=covariance)


def _checked_length(length: ArrayLike) -> float | list[float] | list[list[float]]:
    array = np.asarray(length)
    if array.ndim < 2:
        return numbers(length, "length").tolist()
    is_square = array.shape == (len(array), len(array))
    is_finite = array.dtype.kind in "iuf" and array.size and np.isfinite(array).all()
    if not (is_square and is_finite) or np.linalg.matrix_rank(array) < len(array):
        raise ValueError(
            f"A matrix for length must be square, finite and invertible, but is {length!r}. Let "
            "each column be a direction times the correlation length along it."
        )
    return array.astype(float).tolist()


def _length_and_stretch(given: ArrayLike, dim: int) -> tuple[float, np.ndarray]:
    """One length, and the linear map of the points after which it holds in all directions."""
    if np.shape(given) not in [(), (dim,), (dim, dim)]:
        raise ValueError(
            f"length = {given!r} does not fit a mesh whose points have {dim} coordinates. Give one "
            f"number, one for each axis, or a {dim} × {dim} matrix."
        )
    matrix = np.asarray(given) if np.ndim(given) == 2 else np.diag(np.broadcast_to(given, dim))
    length = np.abs(matrix).max()
    return length, np.linalg.inv(matrix / length)


def _correlation(nu: float, length: float, distance: np.ndarray) -> np.ndarray:
    """2^(1−ν)/Γ(ν) r^ν K_ν(r), with r = κ · distance."""
    r = np.maximum(np.sqrt(2 * nu) / length * distance, 1e-60)
    return 2 ** (1 - nu) / scipy.special.gamma(nu) * r**nu * scipy.special.kv(nu, r)
