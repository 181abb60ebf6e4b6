"""How the mean and the spread differ between two versions of the same few paths."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import scipy.special

from .._parallel import global_sum

MEAN, SPREAD = 0, 1  # The places of the two statistics. A spread is a standard deviation.
CHANCE = 1e-3  # The probability that a difference which is only noise passes for a certain one.


class Differences(NamedTuple):
    """Root mean squares over the points. The last axis of each has the MEAN and the SPREAD.

    Attributes:
        bias: the difference that very many paths would show.
        certain: a lower bound on the bias, which allows for the small number of paths.
        doubt: the bias that chance alone typically gives. For one point it is the standard error.
        scatter: N paths differ by a further `scatter` / √N.
        size: of the second version's values, and of their spread.
        sampling: the statistics of N paths have the sampling error `sampling` / √N.
        first_size: as `size`, for the first version.
    """

    bias: np.ndarray
    certain: np.ndarray
    doubt: np.ndarray
    scatter: np.ndarray
    size: np.ndarray
    sampling: np.ndarray
    first_size: np.ndarray


def paired_differences(
    first: np.ndarray, second: np.ndarray, weights: np.ndarray, comm: MPI.Intracomm
) -> Differences:
    """Compares arrays of points × paths, with one path or at least four. The weights sum to 1."""

    def root_mean_square(x: np.ndarray) -> float:
        return float(np.sqrt(global_sum(comm, weights @ _row_dots(x, x)[:, 0]) / x.shape[1]))

    def gap(observed: np.ndarray, influences: np.ndarray) -> list[float]:
        products = global_sum(comm, influences.T @ (weights[:, None] * influences))
        return _without_noise(root_mean_square(observed), products)

    mean_a, mean_b = first.mean(axis=1, keepdims=True), second.mean(axis=1, keepdims=True)
    a, b = first - mean_a, second - mean_b
    spread_a, spread_b = _spread(a), _spread(b)
    of_means = gap(mean_a - mean_b, a - b)
    of_spreads = gap(spread_a - spread_b, _influences_on_spreads(a, b, spread_a * spread_b))
    spread = root_mean_square(spread_b)
    sampling_of_spread = root_mean_square(_ratio(b**2 - spread_b**2, 2 * spread_b))
    bias, certain, doubt, scatter = np.column_stack([of_means, of_spreads])
    size, sampling = np.array([[root_mean_square(second), spread], [spread, sampling_of_spread]])
    first_size = np.array([root_mean_square(first), root_mean_square(spread_a)])
    return Differences(bias, certain, doubt, scatter, size, sampling, first_size)


def _influences_on_spreads(a: np.ndarray, b: np.ndarray, product: np.ndarray) -> np.ndarray:
    """What each of the centred paths adds by chance to the difference of the spreads.

    The variances differ by cov(a − b, a + b). The part of a − b that is proportional to a + b
    fixes the ratio of the spreads whatever the sample, so only the residual counts as chance.
    `product` is that of the two spreads.
    """
    difference, total = a - b, a + b
    squares = _row_dots(total, total)
    residual = difference - _ratio(_row_dots(difference, total), squares) * total
    leverage = _ratio(total**2, squares)  # A fit shrinks each residual by this share.
    influences = _ratio(residual * total, 1 - leverage)
    # A few skewed values may seem to scatter little, so take at least what normal values would.
    of_normal_law = _row_dots(residual, residual) * squares / max(a.shape[1] - 2, 1)
    factors = np.maximum(_ratio(of_normal_law, _row_dots(influences, influences)), 1)
    rounding = 1e-12 * squares  # Ahead of a front, one spread may be far below the other's digits.
    return _ratio(influences * np.sqrt(factors), np.sqrt(4 * product + rounding))


def _without_noise(observed: float, products: np.ndarray) -> list[float]:
    """The first four `Differences` of an `observed` gap, from what chance adds to it.

    `products` is paths × paths: the inner products of the paths' influences on the gap.
    """
    paths = len(products)
    if paths == 1:
        return [observed, observed, 0.0, 0.0]
    variance = np.trace(products) / (paths - 1)
    squared_bias = observed**2 - variance / paths
    # The squared bias is a U-statistic of the products. Independent points make it surer.
    squared_doubt = _typical_correlation(products) * variance / paths
    margin = (_quantile(np.diagonal(products)) ** 2 - 1) * squared_doubt
    squares = np.array([squared_bias, squared_bias - margin, squared_doubt, variance])
    return np.sqrt(squares.clip(0)).tolist()


def _typical_correlation(products: np.ndarray) -> float:
    """Between the influences of two paths, as a root mean square. For one point it is 1."""
    squares, paths = np.diagonal(products), len(products)
    correlations = _ratio(products**2, np.outer(squares, squares))
    np.fill_diagonal(correlations, 0)
    return float(np.sqrt(correlations.sum() / (paths * (paths - 1))))


def _quantile(squares: np.ndarray) -> float:
    """That of Student's test at the level CHANCE, for paths with these squared influences."""
    paths = len(squares)
    # Satterthwaite's degrees of freedom, which are fewer where a few paths dominate.
    unevenness = max(_ratio(squares, squares.mean()).var(), 1)
    freedom = np.clip(2 * paths / unevenness, 3, paths - 1)
    return float(scipy.special.stdtrit(freedom, 1 - CHANCE / 2))


def _spread(centred: np.ndarray) -> np.ndarray:
    return np.sqrt(_row_dots(centred, centred) / max(centred.shape[1] - 1, 1))


def _row_dots(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", x, y)[:, None]


def _ratio(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """x / y, or 0 where y is 0."""
    return x / np.where(y > 0, y, np.inf)
