"""Noise that is diagonal in the cosine modes of the mesh's bounding box."""

import abc
import functools
import math
import warnings

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

import sepdes_fenicsx as sx

from ._cosine_sum import cosine_sum, mode_values
from ._options import numbers

MAX_MODES = 20_000_000


class Spectrum(sx.Noise):
    """W = Σ √q_i e_i β_i, with e_i the orthonormal cosines and i from 0 to modes − 1.

    Mode i is driven by the Brownian motion whose number is i's place in C order. A direction in
    which the mesh is flat has no modes.
    """

    mesh_independent = True

    def __init__(self, modes: ArrayLike | None) -> None:
        if modes is not None and (np.ndim(modes) > 1 or (numbers(modes, "modes") % 1).any()):
            raise ValueError(f"modes must be a count, or one per direction, but is {modes!r}.")
        self.modes = modes

    @abc.abstractmethod
    def _eigenvalues(self, indices: list[np.ndarray], sides: np.ndarray) -> np.ndarray:
        """q at the given indices, one array for each direction, on a box with these sides."""

    def _default_modes(self, sides: np.ndarray) -> ArrayLike:
        return {1: 256, 2: 64, 3: 16}[len(sides)]

    def bind(self, space: sx.Space) -> sx.Sampler:
        low, high = space.bounds
        axes = np.flatnonzero(high - low > 1e-9 * (high - low).max())
        sides = (high - low)[axes]
        modes = self._default_modes(sides) if self.modes is None else self.modes
        counts = [int(count) for count in per_direction(modes, sides, "modes")]
        size = math.prod(counts)
        if size > MAX_MODES:
            raise ValueError(
                f"{self!r} has {counts} modes on this mesh, which is too many. Give fewer modes, "
                "or use 'matern' for short correlation lengths."
            )
        indices = list(np.indices(counts, dtype=float))
        with np.errstate(all="ignore"):
            q = np.array(np.broadcast_to(self._eigenvalues(indices, sides), counts), dtype=float)
        q.flat[0] = q.flat[0] if np.isfinite(q.flat[0]) else 0
        numbers(q, "Each of the eigenvalues", zero=True)
        if space.comm.rank == 0 and not self._is_trace_class(sides):
            warnings.warn(
                f"The spectrum of {self!r} is not trace class in {len(sides)}D: the variance grows "
                f"without bound with the modes. Let q fall faster than |i|^-{len(sides)}.",
                stacklevel=2,
            )

        # q times the squares of the modes' amplitudes.
        power = q * math.prod(np.where(i, 2, 1) for i in indices) / sides.prod()
        amplitudes = sx.Matrix(scipy.sparse.diags_array(np.sqrt(power).ravel()))

        def unit(x: np.ndarray) -> np.ndarray:
            return (x[axes] - low[axes, None]) / sides[:, None]

        xi, total = unit(space.points), space.comm.allreduce(space.points.shape[1])
        evaluate = cosine_sum(xi, counts, total)

        def sample(brownian: sx.Brownian) -> sx.Block:
            coefficients = brownian.increments(size)
            return evaluate(amplitudes.multiply(coefficients, out=coefficients))

        def variance() -> np.ndarray:
            # cos² θ = (1 + cos 2θ)/2, so c is a cosine sum too, in the doubled coordinates.
            halved = power
            for d in range(len(counts)):
                mean = halved.sum(axis=d) / 2
                halved = halved / 2
                np.moveaxis(halved, d, 0)[0] += mean
            doubled = 1 - np.abs(1 - 2 * xi)
            return cosine_sum(doubled, counts, total)(halved.reshape(-1, 1))[:, 0].clip(0)

        def covariance(x: np.ndarray, y: np.ndarray) -> np.ndarray:
            at = functools.partial(mode_values, counts=counts)
            return (at(unit(x)) * at(unit(y))) @ power.ravel()

        return sx.Sampler(sample, variance, covariance, {"modes": counts, "trace": float(q.sum())})

    def _is_trace_class(self, sides: np.ndarray) -> bool:
        """Whether far out, doubling the indices shrinks the sum on each axis, face and between."""
        shell = 2.0**16 * np.indices([3] * len(sides)).reshape(len(sides), -1)[:, 1:]
        moving = np.count_nonzero(shell, axis=0)  # Each such direction doubles the count of modes.
        with np.errstate(all="ignore"):
            near, far = (
                np.bincount(moving, k**moving * self._eigenvalues(list(k * shell), sides))
                for k in (1, 2)
            )
        return not np.any(np.isinf(far) | (far > 0.9999 * near))


def per_direction(value: ArrayLike, sides: np.ndarray, name: str) -> np.ndarray:
    if np.shape(value) not in ((), sides.shape):
        raise ValueError(
            f"{name} = {value!r} does not fit a mesh that extends in {len(sides)} directions. "
            "Give one number, or one per direction."
        )
    return np.broadcast_to(value, sides.shape)
