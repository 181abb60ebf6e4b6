"""A quantile of each unknown over any number of paths, in a fixed number of arrays.

While the paths fit, the arrays are their sorted values. From then on half of them hold some paths'
values, the knots, and the others those knots' ranks among all paths. The knots crowd around the
quantile. New paths raise each knot's rank by an exact count, so errors do not pile up: only a new
knot's rank is interpolated, and even that is exact between knots of neighbouring ranks.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

type Sketch = tuple[int, Sequence[np.ndarray]]
"""The number of paths, and the arrays."""

CHUNK = 1024  # Unknowns at a time, so that the work stays in the cache.


class Knots(NamedTuple):
    """Unknowns × knots, in rising order. Ranks count from 0."""

    values: np.ndarray
    ranks: np.ndarray


def of(block: np.ndarray, q: float, width: int) -> Sequence[np.ndarray]:
    values, paths = np.sort(block, axis=1), block.shape[1]
    if paths <= width:
        return [*values.T.copy(), *[np.zeros(len(block))] * (width - paths)]
    ranks = np.broadcast_to(np.arange(float(paths)), values.shape)
    return [*np.hstack(_thinned(Knots(values, ranks), paths, q, width // 2)).T.copy()]


def merge(earlier: Sketch, later: Sketch, q: float) -> Sequence[np.ndarray]:
    (m, first), (n, second) = earlier, later
    width, rows = len(first), len(first[0])
    if m + n <= width:
        return of(np.column_stack([*first[:m], *second[:n]]), q, width)
    merged = np.empty((width, rows))
    for start in range(0, rows, CHUNK):
        part = slice(start, start + CHUNK)
        knots = _joined(_knots(earlier, part), _knots(later, part))
        merged[:, part] = np.hstack(_thinned(knots, m + n, q, width // 2)).T
    return [*merged]


def quantile(sketch: Sketch, q: float) -> np.ndarray:
    values, ranks = _knots(sketch, slice(None))
    rank, rows = q * (sketch[0] - 1), np.arange(len(values))
    upper = (ranks <= rank).sum(axis=1).clip(max=ranks.shape[1] - 1)
    low, high = (rows, (upper - 1).clip(min=0)), (rows, upper)
    share = (rank - ranks[low]) / np.maximum(ranks[high] - ranks[low], 1)
    return np.where(share < 1, values[low] + share * (values[high] - values[low]), values[high])


def _knots(sketch: Sketch, part: slice) -> Knots:
    paths, arrays = sketch
    table = np.array([array[part] for array in arrays[:paths]]).T
    if paths <= len(arrays):
        return Knots(table, np.broadcast_to(np.arange(float(paths)), table.shape))
    return Knots(*np.hsplit(table, 2))


def _joined(a: Knots, b: Knots) -> Knots:
    """All knots of both, ranked among the paths of both."""
    values = np.hstack([a.values, b.values])
    order = np.argsort(values, axis=1, kind="stable")
    places = np.argsort(order, axis=1)
    size = a.values.shape[1]
    ranks = np.hstack(
        [
            a.ranks + _below(a.values, places[:, :size] - np.arange(size), b),
            b.ranks + _below(b.values, places[:, size:] - np.arange(b.values.shape[1]), a),
        ]
    )
    return Knots(np.take_along_axis(values, order, 1), np.take_along_axis(ranks, order, 1))


def _below(x: np.ndarray, passed: np.ndarray, knots: Knots) -> np.ndarray:
    """How many of the knots' paths come before each x, which has `passed` so many knots."""
    ends = (passed - 1).clip(min=0), passed.clip(max=knots.values.shape[1] - 1)
    low, high = (np.take_along_axis(knots.values, end, 1) for end in ends)
    first, last = (np.take_along_axis(knots.ranks, end, 1) for end in ends)
    share = np.divide(x - low, high - low, out=np.zeros(x.shape), where=high > low)
    return np.where(passed > 0, first + 1 + share * (last - first - 1), 0)


def _thinned(knots: Knots, paths: int, q: float, size: int) -> Knots:
    """The two extremes, and the knots nearest the quantile."""
    distance = abs(knots.ranks - q * (paths - 1))
    distance[:, [0, -1]] = -1
    kept = np.sort(np.argsort(distance, axis=1)[:, :size], axis=1)
    return Knots(*(np.take_along_axis(array, kept, 1) for array in knots))
