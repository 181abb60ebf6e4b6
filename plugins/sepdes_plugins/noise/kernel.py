from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

import sepdes_fenicsx as sx

from ._options import number

MAX_RANK = 4000
MAX_ENTRIES = 250_000_000  # 2 GB


class Kernel(sx.Noise):
    """The Karhunen–Loève modes of `covariance(x, y)` that hold a `fraction` of the variance.

    They come from a pivoted Cholesky factor (Harbrecht, Peters and Schneider, 2012), so memory
    is points × modes. The report gives the modes and the fraction that they reach.
    """

    example: ClassVar = {
        "covariance": lambda x, y: 0.7 * np.exp(-np.sum((x - y) ** 2, axis=0) / 0.6),
        "fraction": 0.9999,
    }

    def __init__(self, covariance: Callable[..., Any], fraction: float = 0.99) -> None:
        if not callable(covariance):
            raise TypeError(f"covariance must be a function of (x, y), but is {covariance!r}.")
        if number(fraction, "fraction") > 1:
            raise ValueError(f"fraction must be above 0 and at most 1, but is {fraction!r}.")
        self.covariance, self.fraction = covariance, float(fraction)

    def bind(self, space: sx.Space) -> sx.Sampler:
        self._check_sample(space)
        factor, trace = self._cholesky(space)
        gram = space.comm.allreduce((factor * space.weights) @ factor.T)
        eigenvalues, vectors = (a[..., ::-1] for a in np.linalg.eigh(gram))
        held = np.cumsum(eigenvalues) / trace
        count = min(int(np.searchsorted(held, self.fraction - 1e-12)) + 1, len(held))
        # Equal eigenvalues fix no basis, so a cluster is kept whole ...
        while count < len(held) and eigenvalues[count] > (1 - 1e-5) * eigenvalues[count - 1]:
            count += 1
        vectors = np.ascontiguousarray(vectors[:, :count])
        modes, rank = factor.T @ vectors, len(factor)

        def sample(brownian: sx.Brownian) -> sx.Block:
            # ... and driven through the pivots, which makes the path the same for any basis.
            return modes @ (vectors.T @ brownian.increments(rank))

        report = {"modes": count, "fraction": float(min(held[count - 1], 1))}
        return sx.Sampler(sample, lambda: np.sum(modes**2, axis=1), self._evaluate, report)

    def _evaluate(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        x, y = (np.array(z) for z in np.broadcast_arrays(x, y))
        values = np.asarray(self.covariance(x, y), dtype=float)
        if values.shape not in ((), x.shape[1:]):
            raise ValueError(
                f"covariance gave shape {values.shape} for x and y of shape {x.shape}. Return one "
                "number per column, as in np.exp(-np.sum((x - y) ** 2, axis=0))."
            )
        return np.broadcast_to(values, x.shape[1:])

    def _check_sample(self, space: sx.Space) -> None:
        """The factor may stop before it meets a negative eigenvalue: this looks at finer scales."""
        points = space.points
        spread = points[:, :: max(1, points.shape[1] * space.comm.size // 300)]
        close = points[:, np.argsort(np.sum((points - points[:, :1]) ** 2, axis=0))[:100]]
        x = np.concatenate([*space.comm.allgather(spread), space.comm.bcast(close)], axis=1)
        n = x.shape[1]
        C = self._evaluate(np.repeat(x, n, axis=1), np.tile(x, n)).reshape(n, n)
        if not np.isfinite(C).all():
            raise ValueError("covariance is not finite at some points. Check it at x = y.")
        if np.abs(C - C.T).max() > 1e-10 * np.abs(C).max():
            raise _indefinite("it is not symmetric")
        eigenvalues = np.linalg.eigvalsh(C)
        if eigenvalues[0] < -1e-9 * np.abs(eigenvalues).max():
            raise _indefinite(
                f"on {n} points of the mesh it has the eigenvalue {eigenvalues[0]:.3g}"
            )

    def _cholesky(self, space: sx.Space) -> tuple[np.ndarray, float]:
        """L (rank × points) with LᵀL close to the covariance, and the whole variance."""
        comm, x = space.comm, space.points
        rest = self._evaluate(x, x).copy()
        trace, peak = comm.allreduce(space.weights @ rest), comm.allreduce(rest.max(initial=0), max)
        if not trace > 0:
            raise _indefinite("its variance is not positive")
        # Symmetric meshes have ties, which rounding must not settle differently on other ranks.
        low, high = space.bounds
        phase = np.array([731.1, 1217.3, 1913.7])[: len(low)] @ (x[: len(low)] - low[:, None])
        preference = 1 + 1e-3 * np.sin(phase / (high - low).max() + 1)
        limit = min(MAX_RANK, MAX_ENTRIES // comm.allreduce(len(rest), max))
        L = np.empty((limit, len(rest)))  # Untouched pages take no memory.
        for rank in range(limit + 1):
            score = np.append(rest * preference, -np.inf)
            i = score.argmax()
            summary = np.array(
                comm.allgather((score[i], space.weights @ rest, rest.min(initial=0)))
            )
            if summary[:, 2].min() < -1e-7 * peak:
                raise _indefinite("a conditional variance is negative")
            # Going further sharpens the modes, which is worth it while that is cheap.
            missing = summary[:, 1].sum() / trace
            if missing <= max((1 - self.fraction) * (0.02 if rank < 256 else 1), 1e-12):
                return L[:rank], trace
            if rank < limit:
                owner = int(summary[:, 0].argmax())
                mine = (x[:, [i]], L[:rank, i], rest[i]) if comm.rank == owner else None
                y, row, pivot = comm.bcast(mine, owner)
                L[rank] = (self._evaluate(x, y) - row @ L[:rank]) / np.sqrt(pivot)
                rest -= L[rank] ** 2
        raise ValueError(
            f"{limit} modes hold only {1 - missing:.3f} of the variance of this covariance, not "
            f"fraction = {self.fraction}. Lower fraction, or use 'matern' for rough or "
            "short-range noise."
        )


def _indefinite(reason: str) -> ValueError:
    return ValueError(
        f"covariance is not positive semi-definite: {reason}. Use a valid covariance function, "
        "such as np.exp(-distance / length)."
    )
