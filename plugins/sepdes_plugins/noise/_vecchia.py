"""Gaussian fields by Vecchia's approximation, on any set of points.

Points are drawn from coarse to fine, each conditioned on its nearest predecessors (Vecchia, 1988;
Guinness, 2018). That is one sparse triangular solve, and it knows of no boundary.
"""

import functools
from collections.abc import Callable
from concurrent.futures import Executor

import numpy as np
import scipy.sparse
import scipy.spatial

import sepdes_fenicsx as sx

from ._cubic_table import Function, tabulated
from ._periodicity import periodic_embedding

_RESOLUTION = np.pi * 2**24  # Lattice steps per side of the box; irrational, to avoid ties.
_NUGGET = 1e-11  # Keeps the conditioning solvable where neighbours are almost fully correlated.
_CHUNK_ENTRIES = 2**21  # Correlations at a time: enough to hide Python, and they stay in the cache.


def sampler(
    space: sx.Space,
    stretch: np.ndarray,
    periods: np.ndarray,
    correlation: Function,
    variance: float,
    neighbours: int,
) -> sx.Sampler:
    """Samples the field whose correlation is this function of the distance.

    Distances, and so the order and the neighbours, are those of the points `stretch @ x`, whose
    `periods` are bent into circles.
    """
    (low, high), periodic, embed = space.bounds, len(periods) > 0, periodic_embedding(periods)
    edges = stretch * (high - low)  # Its columns span the stretched bounding box.
    spacing = np.abs(edges).sum(axis=1).max() / _RESOLUTION
    # Every rank builds the same model from the same integers, and keeps what its points need.
    x = (space.points[: len(low)].T - low) @ stretch.T - edges.clip(max=0).sum(axis=1)
    x = x - np.floor(x @ np.linalg.pinv(periods) + 1e-7) @ periods
    own = np.rint(x / spacing).astype(np.int64)
    all_points, first = np.concatenate(space.comm.allgather(own)), space.comm.exscan(len(own)) or 0

    def model(pool: Executor) -> tuple[scipy.sparse.csr_array, np.ndarray, np.ndarray]:
        """The factor, the motions of its rows, and the rows of this rank's points."""
        lattice, place = _distinct(all_points)
        order = _coarse_to_fine(lattice - lattice.min(axis=0).clip(max=0))
        lattice = embed(lattice[order] * spacing) / spacing if periodic else lattice[order]
        local_points = np.argsort(order)[place[first : first + len(own)]]
        parents = _predecessors(lattice, neighbours, pool)
        # Fine points first: the factor is upper triangular.
        kept = _with_ancestors(parents, local_points)[::-1].copy()
        factor = _factor(lattice, parents, kept, lambda d: correlation(spacing * d), pool)
        factor.data /= np.sqrt(variance)
        return factor, kept, _positions(kept, len(lattice))[local_points]

    def build_sample(pool: Executor) -> Callable[[sx.Brownian], sx.Block]:
        factor, motions, rows = model(pool)
        solve = sx.Matrix(factor).solver()
        return lambda brownian: solve(brownian.increments(motions)).take(rows, axis=0)

    def build_transposed(pool: Executor) -> Callable[[sx.Block], tuple[np.ndarray, sx.Block]]:
        factor, motions, rows = model(pool)
        # In the reverse order, the transpose is upper triangular too.
        solve = sx.Matrix(factor.T.tocsr()[::-1, ::-1].sorted_indices()).solver()
        to_rows = scipy.sparse.eye_array(len(motions), format="csr")[::-1][:, rows]
        return lambda weights: (motions[::-1], solve(to_rows @ weights))

    sample = space.defer(build_sample)
    # Few samplers are ever transposed, so the factor is built again and need not be kept.
    transposed = functools.cache(lambda: space.defer(build_transposed)())
    return sx.Sampler(
        sample=lambda brownian: sample()(brownian),
        variance=lambda: np.full(len(own), variance),
        transposed=lambda weights: transposed()(weights),
    )


def _distinct(lattice: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    order = np.lexsort(lattice.T)
    new = np.append(True, np.diff(lattice[order], axis=0).any(axis=1))
    return lattice[order[new]], (np.cumsum(new) - 1)[np.argsort(order)]


def _coarse_to_fine(lattice: np.ndarray) -> np.ndarray:
    """Level by level, the most central point of each box of a grid that has none yet."""
    level = np.full(len(lattice), 99)
    axes = np.ascontiguousarray(lattice.T)
    for depth in range(21):
        bits = 26 - depth
        boxes = sum(x >> bits << 21 * d for d, x in enumerate(axes))
        distance = sum(((x & (2**bits - 1)) - 2 ** (bits - 1)) ** 2 for x in axes)
        best = _argmin_by_group(np.where(level < 99, -1, distance), np.unique_inverse(boxes)[1])
        level[best] = np.minimum(level[best], depth)
        if level.max() < 99:
            break
    # Within a level, a scattered order conditions better than a sweep.
    return np.lexsort((np.arange(len(lattice)) * 0.6180339887498949 % 1, level))


def _argmin_by_group(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """For each group, the first place of its least value."""
    least, first = np.full((2, groups.max() + 1), np.iinfo(np.int64).max)
    np.minimum.at(least, groups, values)
    places = np.flatnonzero(values == least[groups])
    np.minimum.at(first, groups[places], places)
    return first


def _predecessors(lattice: np.ndarray, count: int, pool: Executor) -> np.ndarray:
    """For each point, the `count` nearest that come before it; −1 fills the rest.

    The trees and `k` break the many ties of a grid, so a change to them changes a seed's field.
    """
    parents = np.full((len(lattice), count), -1, dtype=np.int32)
    ends = [1]
    while ends[-1] < len(lattice):
        ends.append(min(len(lattice), ends[-1] + max(count, ends[-1] // 3)))

    def search(start: int, end: int) -> None:
        tree = scipy.spatial.KDTree(lattice[:end])
        # The tree's own order keeps its branches in the cache.
        lacking, k = tree.indices[tree.indices >= start], 2 * count + 1
        # Where the mesh is graded, many of the nearest points can come later: then look further.
        while len(lacking):
            for points in np.array_split(lacking, len(lacking) * k // 200_000 + 1):
                near = tree.query(lattice[points], k=k)[1]
                earlier = near < points[:, None]
                pick = np.argsort(~earlier, axis=1, kind="stable")[:, :count]
                parents[points] = np.take_along_axis(np.where(earlier, near, -1), pick, axis=1)
            lacking, k = lacking[parents[lacking, np.minimum(lacking, count) - 1] < 0], 4 * k

    list(pool.map(search, ends[-2::-1], ends[:0:-1]))  # The largest first.
    return parents


def _with_ancestors(parents: np.ndarray, points: np.ndarray) -> np.ndarray:
    """These points, their parents, and so on, in order."""
    needed = np.zeros(len(parents), dtype=bool)
    while len(points):
        needed[points] = True
        if needed.all():
            break
        reached = np.zeros(len(parents) + 1, dtype=bool)  # The last takes the −1.
        reached[parents[points]] = True
        points = np.flatnonzero(reached[:-1] & ~needed)
    return np.flatnonzero(needed)


def _positions(points: np.ndarray, count: int) -> np.ndarray:
    """Where each of `count` points is among these."""
    places = np.zeros(count, dtype=np.int32)
    places[points] = np.arange(len(points))
    return places


def _factor(
    lattice: np.ndarray,
    parents: np.ndarray,
    kept: np.ndarray,
    correlation: Function,
    pool: Executor,
) -> scipy.sparse.csr_array:
    """The matrix that turns the field at the `kept` points into their standardised innovations."""
    x = lattice.astype(np.float64)
    widest = np.sum(np.ptp(x, axis=0) ** 2) + 1
    closest = np.sum((x[1:] - x[parents[1:, 0]]) ** 2, axis=1).min(initial=widest)
    of_square = tabulated(lambda s: correlation(np.sqrt(s)), max(closest, 1e-18), widest)
    axes, row = x.T.copy(), _positions(kept, len(x))

    # Only the first points lack parents, and each has all that come before it.
    starts = np.append(0, np.cumsum(1 + np.minimum(kept, parents.shape[1])))
    index = np.int32 if starts[-1] < 2**31 else np.int64
    values, columns = np.empty(starts[-1]), np.empty(starts[-1], index)

    def write(first: int) -> None:
        points = kept[first : first + chunk]
        family = np.column_stack([np.sort(parents[points]), points])
        exists, own = family >= 0, slice(starts[first], starts[first + len(points)])
        weights = _innovation_weights(axes.take(family.T, axis=1), exists.T, of_square).T
        # Backwards, the columns ascend, and SciPy need not sort them.
        weights, family, exists = weights[:, ::-1], family[:, ::-1], exists[:, ::-1]
        values[own], columns[own] = weights[exists], row[family[exists]]

    chunk = _CHUNK_ENTRIES // (parents.shape[1] + 1) ** 2
    list(pool.map(write, range(0, len(kept), chunk)))
    return scipy.sparse.csr_array((values, columns, starts.astype(index)), (len(kept), len(kept)))


def _innovation_weights(x: np.ndarray, exists: np.ndarray, correlation: Function) -> np.ndarray:
    """For each point with its parents (a family), the weights of its standardised innovation.

    With the correlations C = L Lᵀ, they are the last row of L⁻¹. The families lie along the last
    axis, so that each operation serves them all.
    """
    size, families = exists.shape
    L, complete = np.empty((size, size, families)), exists.all()
    for j in range(size):
        apart = x[:, j + 1 :] - x[:, j, None]
        column = L[j:, j]
        column[0] = 1 + _NUGGET
        column[1:] = correlation(np.einsum("dif,dif->if", apart, apart))
        if not complete:
            column[1:] *= exists[j + 1 :] & exists[j]
        column -= np.einsum("ikf,kf->if", L[j:, :j], L[j, :j])
        column *= 1 / np.sqrt(column[0])
    weights = np.empty((size, families))
    weights[-1] = 1 / L[-1, -1]
    for j in reversed(range(size - 1)):
        weights[j] = -np.einsum("if,if->f", L[j + 1 :, j], weights[j + 1 :]) / L[j, j]
    return weights
