"""Applies the matrix kernel(x_i, y_j) without holding all of it.

The points are grouped by a KD-tree. A group needs only the columns within the kernel's reach, which
serves short kernels. A smooth kernel is interpolated within each group from a few of its points,
which an interpolative decomposition picks, and those are grouped again while that pays. The result
is checked against some whole rows.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.spatial

from ..._errors import TooLargeError
from ..._linalg import Block, Map

type Kernel = Callable[[np.ndarray, np.ndarray], np.ndarray]

NEGLIGIBLE = 1e-9  # Of the kernel's largest value.
TOLERANCE = 1e-6  # Of a product, in the check.
FEW_ENTRIES, MAX_ENTRIES = 4_000_000, 250_000_000  # The last are 2 GB.
SHORT_ROW = 1000  # With fewer entries in a row, interpolation would not pay.
SAMPLED_ROWS = 48
BLOCK_ROWS, INTERPOLATED_POINTS = 128, 400  # The most points in a group, for its two uses.


def compressed(kernel: Kernel, x: np.ndarray, y: np.ndarray, shifts: np.ndarray) -> Map:
    """The product with that matrix. Points that differ by one of the `shifts` are the same."""
    if x.shape[1] * y.shape[1] <= FEW_ENTRIES:
        return entries(kernel, x, y).__matmul__
    order = scipy.spatial.KDTree(x.T).indices
    spread = order[np.linspace(0, len(order) - 1, 2 * SAMPLED_ROWS).astype(int)]
    sampled, checked = spread[::2], spread[1::2]
    reach, peak = _reach_and_peak(kernel, x[:, sampled], y, shifts)
    trial = np.random.default_rng(0).standard_normal((y.shape[1], 2))
    exact = entries(kernel, x[:, checked], y) @ trial

    near_x, near_y = _Neighbours(x, shifts, reach), _Neighbours(y, shifts, reach)
    attempts = [
        lambda: _interpolated(kernel, near_x, near_y, peak),
        lambda: _within_reach(kernel, x, near_y, peak),
        lambda: _within_reach(kernel, x, _Neighbours(y, shifts, np.inf), peak),
    ]
    is_short = np.mean([len(near_y(x[:, [i]])) for i in sampled]) < SHORT_ROW
    for attempt in attempts[1:] if is_short else attempts:
        product = attempt()
        if product and abs(product(trial)[checked] - exact).max() <= TOLERANCE * abs(exact).max():
            return product
    raise TooLargeError(
        f"The kernel of sx.convolve is neither smooth nor short enough for {y.shape[1]} nodes: its "
        f"matrix would need more than {8 * MAX_ENTRIES / 1e9:g} GB. Use a coarser mesh, a kernel "
        "with no kink or jump, or one that is zero beyond a short distance."
    )


def entries(kernel: Kernel, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The dense matrix, from calls on pieces that stay in the cache."""
    out, width = np.empty((x.shape[1], y.shape[1])), y.shape[1]
    height = max(2**15 // max(width, 1), 1)
    for first in range(0, len(out) if width else 0, height):
        piece = x[:, first : first + height]
        values = kernel(np.repeat(piece, width, axis=1), np.tile(y, piece.shape[1]))
        out[first : first + height] = values.reshape(-1, width)
    if not np.isfinite(out).all():
        raise ValueError(
            "The kernel of sx.convolve is not finite at some points. Check it at x = y, and round "
            "off a singularity over a few cells."
        )
    return out


class _Neighbours:
    """Finds those of some `points` that may be within the `reach` of a group of others."""

    def __init__(self, points: np.ndarray, shifts: np.ndarray, reach: float) -> None:
        self.points, self._shifts, self._reach = points, shifts, reach
        self._tree = scipy.spatial.KDTree(points.T)
        self._extent = np.linalg.norm(np.ptp(points, axis=1))

    def among(self, chosen: np.ndarray) -> "_Neighbours":
        return _Neighbours(self.points[:, chosen], self._shifts, self._reach)

    def __call__(self, group: np.ndarray) -> np.ndarray:
        if self._reach >= self._extent:
            return self._tree.indices
        centre = (group.min(axis=1) + group.max(axis=1)) / 2
        radius = self._reach + np.linalg.norm(group.T - centre, axis=1).max()
        found = self._tree.query_ball_point(centre + self._shifts, radius)
        return np.unique(np.concatenate(found)).astype(int)


def _reach_and_peak(
    kernel: Kernel, x: np.ndarray, y: np.ndarray, shifts: np.ndarray
) -> tuple[float, float]:
    """The distance beyond which these rows are negligible, with a margin, and their peak."""
    sizes, reach = abs(entries(kernel, x, y)), 0.0
    for point, row in zip(x.T, sizes, strict=True):
        reached = y.T[row > NEGLIGIBLE * row.max()]
        distances = scipy.spatial.distance.cdist(point + shifts, reached).min(axis=0)
        reach = max(reach, distances.max(initial=0))
    return (1.05 * reach if sizes.any() else np.inf), float(sizes.max())


def _groups(points: np.ndarray, size: int) -> list[np.ndarray]:
    """The leaves of a KD-tree."""
    waiting, leaves = [scipy.spatial.cKDTree(points.T, size).tree], []
    for node in waiting:
        if node.split_dim < 0:
            leaves.append(node.indices)
        else:
            waiting += [node.lesser, node.greater]
    return leaves


def _within_reach(kernel: Kernel, x: np.ndarray, near: _Neighbours, peak: float) -> Map | None:
    """The product with the entries that are within reach, or None if they are too many."""
    pattern, count = [], 0
    for rows in _groups(x, BLOCK_ROWS):
        pattern.append((rows, columns := near(x[:, rows])))
        if (count := count + len(rows) * len(columns)) > MAX_ENTRIES:
            return None
    blocks = []
    for rows, columns in pattern:
        block = entries(kernel, x[:, rows], near.points[:, columns])
        block[abs(block) < NEGLIGIBLE * peak] = 0
        is_sparse = np.count_nonzero(block) < block.size / 5
        blocks.append(scipy.sparse.csr_array(block) if is_sparse else block)

    def product(v: Block) -> Block:
        out = np.empty((x.shape[1], v.shape[1]))
        for (rows, columns), block in zip(pattern, blocks, strict=True):
            out[rows] = block @ v.take(columns, axis=0)
        return out

    return product


def _interpolated(kernel: Kernel, x: _Neighbours, y: _Neighbours, peak: float) -> Map | None:
    """The product through ever fewer points, or None if its last matrix is too large."""
    size = x.points.shape[1] * y.points.shape[1]
    if size > FEW_ENTRIES:
        rows, P = _interpolation(lambda a, b: kernel(b, a), x.points, y, peak)
        columns, Q = _interpolation(kernel, y.points, x, peak)
        if len(rows) * len(columns) < 0.6 * size:
            core, P = _interpolated(kernel, x.among(rows), y.among(columns), peak), P.T.tocsr()
            return core and (lambda v: P @ core(Q @ v))
    return _within_reach(kernel, x.points, y, peak)


def _interpolation(
    kernel: Kernel, y: np.ndarray, near: _Neighbours, peak: float
) -> tuple[np.ndarray, scipy.sparse.csr_array]:
    """Some of the points y, and the Q with kernel(x, y) ≈ kernel(x, those) Q for all x."""
    rng, chosen, blocks = np.random.default_rng(0), [], []
    groups = _groups(y, INTERPOLATED_POINTS)
    for group in groups:
        own, count = y[:, group], INTERPOLATED_POINTS // 2
        others = near.points[:, rng.permutation(near(own))[:count]]
        samples = entries(kernel, np.hstack([rng.permutation(own, axis=1)[:, :count], others]), own)
        R, order = scipy.linalg.qr(samples, mode="r", pivoting=True, check_finite=False)
        rank = max(np.count_nonzero(abs(R.diagonal()) > NEGLIGIBLE * peak), 1)
        if rank > 0.7 * min(samples.shape) or not R[0, 0]:  # The samples prove nothing.
            rank, weights = len(group), scipy.sparse.eye_array(len(group))
        else:
            weights = scipy.linalg.solve_triangular(R[:rank, :rank], R[:rank])
        chosen.append(group[order[:rank]])
        blocks.append((scipy.sparse.coo_array(weights), group[order]))
    Q = scipy.sparse.block_diag([weights for weights, _ in blocks], format="csr")
    columns = np.concatenate([points for _, points in blocks])
    return np.concatenate(chosen), scipy.sparse.csr_array(
        (Q.data, columns[Q.indices], Q.indptr), Q.shape
    )
