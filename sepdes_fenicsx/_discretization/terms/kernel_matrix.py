"""The kernel of `convolve` between the nodes, and its sum over the images of a periodic domain."""

import functools
import itertools
from collections.abc import Callable

import basix
import numpy as np

from ..._errors import AccuracyWarning
from ..._linalg import Block
from ..._mesh import owned_cells
from ..._parallel import global_sum, share_errors, warn
from ..._problem import probe_pairs
from ..space.evaluation_points import Nodes
from ..space.quadrature_points import QuadraturePoints
from .kernel_compression import NEGLIGIBLE, Kernel, compressed, entries

MAX_IMAGES = 1000
UNRESOLVED = 0.15  # A larger error in the kernel's integral gives a warning.


class KernelMatrix:
    """`matrix @ load` is Σ kernel(x_i, x_j) load_j at this rank's nodes i. Collective."""

    def __init__(self, kernel: Kernel, nodes: Nodes, periods: np.ndarray) -> None:
        self._comm = comm = nodes.comm
        periods = np.pad(periods, [(0, 0), (0, 3 - periods.shape[1])])
        kernel = _periodised(kernel, periods, nodes.bounds)
        all_nodes, shifts = np.hstack(comm.allgather(nodes.x)), _neighbours(len(periods)) @ periods
        with share_errors(comm):
            self._product: Callable[[Block], Block] = compressed(kernel, nodes.x, all_nodes, shifts)
        _check_resolution(kernel, nodes, all_nodes)

    def __matmul__(self, load: Block) -> Block:
        if self._comm.size > 1:
            load = np.concatenate(self._comm.allgather(load))
        return self._product(load)


def _periodised(kernel: Kernel, periods: np.ndarray, bounds: np.ndarray) -> Kernel:
    """The sum over the images of y, along the periods in which it is a kernel of x − y alone.

    Periods that it has already are left out, also if it has them only within the domain.
    """
    x, y = probe_pairs(bounds)
    plain = kernel(x.copy(), y.copy())
    small = NEGLIGIBLE * abs(plain[np.isfinite(plain)]).max(initial=0)

    def is_same(x: np.ndarray, y: np.ndarray) -> bool:
        return np.allclose(kernel(x, y), plain, rtol=1e-6, atol=small, equal_nan=True)

    summed = []
    for period, dual in zip(periods[..., None], np.linalg.pinv(periods).T, strict=True):
        across = y - np.sign(dual @ (y - x)) * period
        if is_same(x + period, y + period) and not is_same(x.copy(), across):
            summed.append(period[:, 0])
    if not summed:
        return kernel
    periods = np.array(summed)
    duals = np.linalg.pinv(periods).T

    def nearest(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return y - periods.T @ np.rint(duals @ (y - x))

    # An image counts most where y is at the rim of the cell around x.
    rim = periods.T @ _neighbours(len(periods)).T / 2
    x, y = (
        np.hstack([x, x[:, : rim.shape[1]]]),
        np.hstack([nearest(x, y), x[:, : rim.shape[1]] + rim]),
    )
    waiting, shifts = [(0,) * len(periods)], list[np.ndarray]()
    for image in waiting:
        shift = (image @ periods)[:, None]
        if not shifts or (abs(kernel(x.copy(), y + shift)) > small).any():
            shifts.append(shift)
            waiting += sorted({*map(tuple, image + _neighbours(len(periods)))} - {*waiting})
        if len(shifts) > MAX_IMAGES:
            raise ValueError(
                "The kernel of sx.convolve is not periodic, and reaches over more than "
                f"{MAX_IMAGES} copies of this periodic domain. Give one that is periodic itself, "
                "such as a function of np.sin(np.pi * (x[0] - y[0]) / period)."
            )

    def total(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        y = nearest(x, y)
        return functools.reduce(np.add, (kernel(x.copy(), y + shift) for shift in shifts))

    return total


def _neighbours(count: int) -> np.ndarray:
    """All rows of so many numbers out of −1, 0 and 1."""
    return np.array([*itertools.product([-1, 0, 1], repeat=count)], int).reshape(3**count, count)


def _check_resolution(kernel: Kernel, nodes: Nodes, all_nodes: np.ndarray) -> None:
    """Compares ∫ |kernel(x, y)| dy by the nodes and by a quadrature, at a few x."""
    mesh, comm = nodes.mesh, nodes.comm
    x = all_nodes[:, nodes.order[:4]]  # Their ids scatter them, in one way on any ranks.
    rule = basix.make_quadrature(mesh.basix_cell(), 2 * nodes.V.ufl_element().degree + 2)
    points = QuadraturePoints(mesh, owned_cells(mesh), *rule)
    weights = points.weights * (1 if nodes.weight is None else points.sample(nodes.weight))
    with share_errors(comm):
        by_nodes = abs(entries(kernel, x, nodes.x)) @ nodes.mass.sums()
        finer = abs(entries(kernel, x, points.x)) @ weights
    by_nodes, finer = global_sum(comm, np.array([by_nodes, finer]))
    if abs(by_nodes - finer).sum() > UNRESOLVED * finer.sum():
        message = (
            f"The mesh does not resolve the kernel of sx.convolve: the integral of its size comes "
            f"out as {by_nodes.mean():.3g}, but is about {finer.mean():.3g}. Refine the mesh until "
            "the kernel spans several cells."
        )
        warn(comm, message, AccuracyWarning)
