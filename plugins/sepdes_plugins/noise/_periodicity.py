"""Distances and covariances on a periodic domain. `periods` has a translation in each row."""

import itertools
from collections.abc import Callable

import numpy as np
import scipy  # It loads scipy.optimize, which is slow to import, at its first use.

type Covariance = Callable[[np.ndarray, np.ndarray], np.ndarray]

MAX_IMAGES = 3000
_NEGLIGIBLE = 1e-11


def periodic_embedding(periods: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The map of points (n × dimension) that bends each period into a circle, without stretching.

    Any isotropic covariance of the new points is periodic, and stays positive definite.
    """
    if not len(periods):
        return lambda x: x
    dual, size = np.linalg.pinv(periods), np.abs(periods).max()
    # Oblique periods need more circles: waves m with Σ a m mᵀ the Gram matrix, and the largest a.
    waves = _grid(range(-4, 5), len(periods))
    waves = waves[len(waves) // 2 + 1 :]
    i, j = np.triu_indices(len(periods))
    gram = periods @ periods.T
    if np.allclose(gram, np.diag(gram.diagonal()), 0, 1e-12 * size**2):
        waves, squares = np.eye(len(periods)), gram.diagonal()
    else:
        products = (waves[:, i] * waves[:, j]).T
        # The solver's tolerance is absolute, and must not hide the shortest period.
        size = min(size, 300 * np.sqrt(gram.diagonal().min()))
        best = scipy.optimize.linprog(
            -np.ones(len(waves)), None, None, products, gram[i, j] / size**2
        )
        if not best.success:
            raise ValueError("The periods are too near to parallel. Mesh a less slanted cell.")
        waves, squares = waves[best.x > 0], best.x[best.x > 0] * size**2
    radii = np.sqrt(squares) / (2 * np.pi)
    across = np.linalg.svd(periods)[2][len(periods) :].T

    def embed(x: np.ndarray) -> np.ndarray:
        angles = 2 * np.pi * x @ dual @ waves.T
        return np.hstack([x @ across, radii * np.cos(angles), radii * np.sin(angles)])

    return embed


def shortest_periods(periods: np.ndarray) -> np.ndarray:
    """Periods with the same images, of which none gets shorter by adding another."""
    periods, changed = periods.copy(), True
    while changed:
        changed = False
        for i, j in itertools.permutations(range(len(periods)), 2):
            overlap = periods[i] @ periods[j] / (periods[j] @ periods[j])
            if abs(overlap) > 0.501:  # At a half, rounding could go back and forth.
                periods[i] -= np.rint(overlap) * periods[j]
                changed = True
    return periods


def periodised(covariance: Covariance, periods: np.ndarray, bounds: np.ndarray) -> Covariance:
    """The covariance summed over the periodic images of y, and scaled to its own variance.

    Periods that it has already are left out. A covariance that changes when both points move by a
    period has no such sum, and is returned as it is.
    """
    if not len(periods):
        return covariance
    low, high = np.pad(bounds, [(0, 0), (0, 3 - bounds.shape[1])])[..., None]
    periods = np.pad(periods, [(0, 0), (0, 3 - bounds.shape[1])])
    spread = np.outer(np.sqrt([2, 3, 5, 7, 11, 13]), np.arange(1, 257)) % 1
    x, far = low + (high - low) * spread.reshape(2, 3, -1)
    y = x + (far - x) * np.append(0, np.geomspace(1e-4, 1, 63)).repeat(4)
    plain, peak = covariance(x, y), np.abs(covariance(x, x)).max()

    def same(values: np.ndarray) -> bool:
        return bool(np.abs(values - plain).max() <= 1e-7 * peak)

    with np.errstate(all="ignore"):
        periods = periods[[not same(covariance(x, y + p[:, None])) for p in periods]]
        invariant = all(same(covariance(x + p[:, None], y + p[:, None])) for p in periods)
    if not len(periods) or not invariant:
        return covariance
    dual = np.linalg.pinv(periods).T

    def nearest(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return y - periods.T @ np.rint(dual @ (y - x))

    # An image counts most where y is at the rim of the cell around x.
    rim = periods.T @ _grid(np.linspace(-0.5, 0.5, 5), len(periods)).T
    a = np.hstack([x, x[:, : rim.shape[1]]])
    b = np.hstack([nearest(x, far), x[:, : rim.shape[1]] + rim])
    images = _images(lambda shift: np.abs(covariance(a, b + shift)).max() / peak, periods)
    scale = covariance(x, x).sum() / sum(covariance(x, x + shift).sum() for shift in images)

    def summed(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        y = nearest(x, y)
        return scale * sum(covariance(x, y + shift) for shift in images)

    return summed


def _images(size: Callable[[np.ndarray], float], periods: np.ndarray) -> list[np.ndarray]:
    """The translations whose terms are not negligible, found outwards from zero."""
    steps = _grid(range(-1, 2), len(periods))
    queue = [(0,) * len(periods)]
    visited, images = set(queue), []
    for k in queue:
        shift = (k @ periods)[:, None]
        if max(size(shift), size(-shift)) > _NEGLIGIBLE:
            images.append(shift)
            new = sorted(set(map(tuple, k + steps)) - visited)
            visited.update(new)
            queue += new
        if len(images) > MAX_IMAGES:
            raise ValueError(
                f"covariance is not periodic, and reaches over more than {MAX_IMAGES} copies of "
                "this periodic domain. Give one that is periodic itself, such as a function of "
                "np.sin(np.pi * (x[0] - y[0]) / period), or use 'matern'."
            )
    return images


def _grid(values: range | np.ndarray, dim: int) -> np.ndarray:
    return np.array(list(itertools.product(values, repeat=dim)))
