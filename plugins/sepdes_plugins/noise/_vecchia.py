"""Gaussian fields by Vecchia's approximation, on any set of points.

Points are drawn from coarse to fine, each conditioned on its nearest predecessors (Vecchia, 1988;
Guinness, 2018). That is one sparse triangular solve, and it knows of no boundary.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse
import scipy.spatial

import sepdes_fenicsx as sx

_RESOLUTION = np.pi * 2**24  # Lattice steps per side of the box; irrational, to avoid ties.
_NUGGET = 1e-11  # Keeps the conditioning solvable where neighbours are almost fully correlated.


def sampler(
    space: sx.Space,
    roll: Callable[[np.ndarray], np.ndarray],
    correlation: Callable[[np.ndarray], np.ndarray],
    variance: float,
    neighbours: int,
) -> Callable[[sx.Brownian], sx.Block]:
    """Samples the field whose correlation is this function of the distance after `roll`."""
    low, high = space.bounds
    spacing = (high - low).max() / _RESOLUTION
    # Every rank builds the same model from the same integers, and keeps what its points need.
    x = space.points[: len(low)].T - low
    x = x - np.floor(x @ np.linalg.pinv(space.periods) + 1e-7) @ space.periods
    own = np.rint(x / spacing).astype(np.int64)
    lattice, place = _distinct(np.concatenate(space.comm.allgather(own)))
    order = _coarse_to_fine(lattice - lattice.min(axis=0).clip(max=0))
    lattice = roll(lattice[order] * spacing) / spacing if len(space.periods) else lattice[order]
    first = space.comm.exscan(len(own)) or 0
    mine = np.argsort(order)[place[first : first + len(own)]]
    parents = _predecessors(lattice, neighbours)

    needed, fresh = np.zeros(len(lattice), dtype=bool), mine
    while len(fresh):
        needed[fresh] = True
        fresh = np.unique(parents[fresh])
        fresh = fresh[(fresh >= 0) & ~needed[fresh]]
    kept = np.flatnonzero(needed)[::-1].copy()  # Fine points first: the factor is upper triangular.
    row = np.zeros(len(lattice), dtype=np.int32)
    row[kept] = np.arange(len(kept))

    family = np.column_stack([parents[kept], kept])
    values = np.empty(family.shape)
    for start in range(0, len(kept), 2048):
        part = family[start : start + 2048]
        values[start : start + 2048] = _whiten(lattice[part] * spacing, part >= 0, correlation)
    columns = row[np.where(family >= 0, family, kept[:, None])]
    starts = np.arange(0, family.size + 1, family.shape[1])
    factor = scipy.sparse.csr_array((values.ravel(), columns.ravel(), starts), [len(kept)] * 2)
    solve, rows = sx.Matrix(factor / np.sqrt(variance)).solver(), row[mine]
    return lambda brownian: solve(brownian.increments(kept)).take(rows, axis=0)


def _distinct(lattice: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    order = np.lexsort(lattice.T)
    new = np.append(True, np.diff(lattice[order], axis=0).any(axis=1))
    return lattice[order[new]], (np.cumsum(new) - 1)[np.argsort(order)]


def _coarse_to_fine(lattice: np.ndarray) -> np.ndarray:
    """Level by level, the most central point of each box of a grid that has none yet."""
    level = np.full(len(lattice), 99)
    for depth in range(21):
        size = 2 ** (26 - depth)
        boxes = (lattice // size) @ 2 ** (21 * np.arange(lattice.shape[1]))
        distance = np.sum((lattice % size - size // 2) ** 2, axis=1)
        order = np.lexsort((np.where(level < 99, -1, distance), boxes))
        best = order[np.append(True, np.diff(boxes[order]) != 0)]
        level[best] = np.minimum(level[best], depth)
        if level.max() < 99:
            break
    # Within a level, a scattered order conditions better than a sweep.
    return np.lexsort((np.arange(len(lattice)) * 0.6180339887498949 % 1, level))


def _predecessors(lattice: np.ndarray, count: int) -> np.ndarray:
    """For each point, the `count` nearest that come before it; −1 fills the rest."""
    parents = np.full((len(lattice), count), -1, dtype=np.int32)
    start = 1
    while start < len(lattice):
        end = min(len(lattice), start + max(count, start // 3))
        tree = scipy.spatial.KDTree(lattice[:end])
        # Where the mesh is graded, many of the nearest points can come later: then look further.
        lacking, k = np.arange(start, end), 2 * count + 1
        while len(lacking):
            for points in np.array_split(lacking, len(lacking) * k // 4_000_000 + 1):
                near = tree.query(lattice[points], k=k)[1]
                earlier = near < points[:, None]
                pick = np.argsort(~earlier, axis=1, kind="stable")[:, :count]
                parents[points] = np.take_along_axis(np.where(earlier, near, -1), pick, axis=1)
            lacking, k = lacking[parents[lacking, np.minimum(lacking, count) - 1] < 0], 4 * k
        start = end
    return parents


def _whiten(
    x: np.ndarray, present: np.ndarray, correlation: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """For each family, the weights that give the standardised innovation of its last point."""
    size = x.shape[1]
    i, j = np.triu_indices(size, 1)
    squared = sum((x[:, i, d] - x[:, j, d]) ** 2 for d in range(x.shape[2]))
    C = np.full((len(x), size, size), 1 + _NUGGET)
    C[:, i, j] = C[:, j, i] = correlation(np.sqrt(squared)) * (present[:, i] & present[:, j])
    precision = np.linalg.solve(C, np.eye(size)[-1])
    return precision / np.sqrt(precision[:, -1:])
