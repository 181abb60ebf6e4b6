"""Applies the matrix kernel(x_i, y_j) without holding all of it.

The points are grouped by a KD-tree. A group needs only the columns within the kernel's reach, which
serves short kernels. A smooth kernel is interpolated within each group from a few of its points,
which an interpolative decomposition picks, and those are grouped again while that pays. With a kink
at x = y that serves only far from the group, so the entries close to it are corrected. The result
is checked against some whole rows.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.spatial

from ..._errors import TooLargeError
from ..._linalg import Block, Map

type ConvolutionKernel = Callable[[np.ndarray, np.ndarray], np.ndarray]
type Blocks = list[tuple[np.ndarray, np.ndarray, np.ndarray]]
"""A matrix as a sum of blocks, each after the numbers of its rows and of its columns."""

NEGLIGIBLE = 1e-9  # Of the kernel's largest value.
TOLERANCE = 1e-6  # Of a product, in the check.
FEW_ENTRIES, MAX_ENTRIES = 4_000_000, 250_000_000  # The last are 2 GB.
SHORT_ROW = 1000  # With fewer entries in a row, interpolation would not pay.
SAMPLED_ROWS = 48
BLOCK_ROWS, INTERPOLATED_POINTS = 128, 400  # The most points in a group, for its two uses.
CLOSE = 1.6  # In radii of a group, from its centre.
FAR_SAMPLES = 1000  # Of the points beyond that.


def compressed(kernel: ConvolutionKernel, x: np.ndarray, y: np.ndarray, shifts: np.ndarray) -> Map:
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
        lambda: _interpolated(kernel, near_x, near_y, peak, MAX_ENTRIES),
        lambda: _within_reach(kernel, x, near_y, peak, MAX_ENTRIES),
        lambda: _within_reach(kernel, x, _Neighbours(y, shifts, np.inf), peak, MAX_ENTRIES),
    ]
    is_short = np.mean([len(near_y(x[:, [i]])) for i in sampled]) < SHORT_ROW
    for attempt in attempts[1:] if is_short else attempts:
        product = attempt()
        if product and abs(product(trial)[checked] - exact).max() <= TOLERANCE * abs(exact).max():
            return product
    raise TooLargeError(
        f"The kernel of sx.convolve is neither smooth nor short enough for {y.shape[1]} nodes: its "
        f"matrix would need more than {8 * MAX_ENTRIES / 1e9:g} GB. Use a coarser mesh, a smoother "
        "kernel, or one that is zero beyond a short distance."
    )


def entries(kernel: ConvolutionKernel, x: np.ndarray, y: np.ndarray) -> np.ndarray:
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
        centre, radius = _ball(group)
        found = self._tree.query_ball_point(centre + self._shifts, radius + self._reach)
        return np.unique(np.concatenate(found)).astype(int)

    def close_and_far(self, group: np.ndarray) -> list[np.ndarray]:
        """The same points in two parts, each by its distance from the group."""
        (centre, radius), found = _ball(group), self(group)
        distances = _distances(centre, self.points[:, found], self._shifts)
        return np.split(found[distances.argsort()], [np.count_nonzero(distances < CLOSE * radius)])


def _ball(points: np.ndarray) -> tuple[np.ndarray, float]:
    """The centre and the radius of a ball that holds them."""
    centre = (points.min(axis=1) + points.max(axis=1)) / 2
    return centre, np.linalg.norm(points.T - centre, axis=1).max()


def _distances(point: np.ndarray, others: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    return scipy.spatial.distance.cdist(point + shifts, others.T).min(axis=0)


def _reach_and_peak(
    kernel: ConvolutionKernel, x: np.ndarray, y: np.ndarray, shifts: np.ndarray
) -> tuple[float, float]:
    """The distance beyond which these rows are negligible, with a margin, and their peak."""
    sizes, reach = abs(entries(kernel, x, y)), 0.0
    for point, row in zip(x.T, sizes, strict=True):
        reached = y[:, row > NEGLIGIBLE * row.max()]
        reach = max(reach, _distances(point, reached, shifts).max(initial=0))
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


def _within_reach(
    kernel: ConvolutionKernel, x: np.ndarray, near: _Neighbours, peak: float, room: int
) -> Map | None:
    """The product with the entries that are within reach, or None if there is no room for them."""
    pattern, blocks = [], []
    for rows in _groups(x, BLOCK_ROWS):
        pattern.append((rows, columns := near(x[:, rows])))
        if (room := room - len(rows) * len(columns)) < 0:
            return None
    for rows, columns in pattern:
        block = entries(kernel, x[:, rows], near.points[:, columns])
        block[abs(block) < NEGLIGIBLE * peak] = 0
        is_sparse = np.count_nonzero(block) < block.size / 5
        blocks.append((rows, columns, scipy.sparse.csr_array(block) if is_sparse else block))
    return lambda v: _add_product(blocks, v, np.zeros((x.shape[1], v.shape[1])))


def _add_product(blocks: Blocks, v: Block, out: Block) -> Block:
    for rows, columns, block in blocks:
        out[rows] += block @ v.take(columns, axis=0)
    return out


def _interpolated(
    kernel: ConvolutionKernel, x: _Neighbours, y: _Neighbours, peak: float, room: int
) -> Map | None:
    """The product through ever fewer points, or None if there is no room for its entries."""
    size = x.points.shape[1] * y.points.shape[1]
    if size <= FEW_ENTRIES:
        return _within_reach(kernel, x.points, y, peak, room)
    try:
        columns, Q, outer = _interpolation(kernel, y.points, x, peak, room)
        left = room - sum(block.size for _, _, block in outer)
        rows, P, inner = _interpolation(
            lambda a, b: kernel(b, a), x.points, y.among(columns), peak, left
        )
    except _NoRoom:
        return None
    if len(rows) * len(columns) > 0.6 * size:
        return _within_reach(kernel, x.points, y, peak, room)
    P, inner = P.T.tocsr(), [(j, i, block.T) for i, j, block in inner]
    left -= sum(block.size for _, _, block in inner)
    if not (core := _interpolated(kernel, x.among(rows), y.among(columns), peak, left)):
        return None

    def product(v: Block) -> Block:
        fewer = Q @ v
        return _add_product(outer, v, _add_product(inner, fewer, P @ core(fewer)))

    return product


class _NoRoom(Exception):
    """The corrections of an interpolation have too many entries."""


def _interpolation(
    kernel: ConvolutionKernel, y: np.ndarray, near: _Neighbours, peak: float, room: int
) -> tuple[np.ndarray, scipy.sparse.csr_array, Blocks]:
    """Some of the points y, and Q and C with kernel(x, y) ≈ kernel(x, those) Q + C for all x."""
    rng, chosen, blocks, corrections = np.random.default_rng(0), [], [], []
    groups, count = _groups(y, INTERPOLATED_POINTS), INTERPOLATED_POINTS // 2
    for group in groups:
        own, x = y[:, group], near.points
        close, far = near.close_and_far(own)
        others = rng.permutation(np.concatenate([close, far]))[:count]
        everywhere = np.hstack([own, x[:, others]])
        kept, weights = _spanning_columns(entries(kernel, everywhere, own), peak)
        if len(kept) == len(group) and len(far):
            # Most samples go to the nearest of the far points, where the kernel varies most.
            shares = np.linspace(0, 1, FAR_SAMPLES, endpoint=False) ** 4
            others = far[np.unique((shares * len(far)).astype(int))]
            kept, weights = _spanning_columns(entries(kernel, x[:, others], own), peak)
            if len(kept) < len(group):
                if (room := room - len(close) * len(group)) < 0:
                    raise _NoRoom
                exact = entries(kernel, x[:, close], own)
                corrections.append((close, group, exact - exact[:, kept] @ weights))
        chosen.append(group[kept])
        blocks.append(scipy.sparse.coo_array(weights))
    Q = scipy.sparse.block_diag(blocks, format="csr")
    columns = np.concatenate(groups)[Q.indices]
    Q = scipy.sparse.csr_array((Q.data, columns, Q.indptr), Q.shape)
    return np.concatenate(chosen), Q, corrections


def _spanning_columns(samples: np.ndarray, peak: float) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of some columns, and the weights with samples ≈ samples[:, those] @ weights."""
    R, order = scipy.linalg.qr(samples, mode="r", pivoting=True, check_finite=False)
    rank = max(np.count_nonzero(abs(R.diagonal()) > NEGLIGIBLE * peak), 1)
    if rank > 0.7 * min(samples.shape) or not R[0, 0]:  # The samples prove nothing.
        return np.arange(len(order)), np.eye(len(order))
    weights = scipy.linalg.solve_triangular(R[:rank, :rank], R[:rank])
    return order[:rank], weights[:, order.argsort()]
