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
from .kernel_compression import NEGLIGIBLE, ConvolutionKernel, compressed, entries

MAX_IMAGES = 1000
UNRESOLVED = 0.15  # A larger error in the kernel's integral gives a warning.


class KernelMatrix:
    """`matrix @ load` is Σ kernel(x_i, x_j) load_j at this rank's nodes i. Collective."""

    def __init__(self, kernel: ConvolutionKernel, nodes: Nodes, periods: np.ndarray) -> None:
        self._comm = comm = nodes.comm
        periods = np.pad(periods, [(0, 0), (0, 3 - periods.shape[1])])
        all_nodes, shifts = np.hstack(comm.allgather(nodes.x)), _neighbours(len(periods)) @ periods
        trial_nodes = all_nodes[:, nodes.order[:4]]  # Their ids scatter them, alike on any ranks.
        _check_pairwise(kernel, nodes.bounds)
        kernel = _averaged_at_jumps(_periodised(kernel, periods, nodes), trial_nodes, all_nodes)
        with share_errors(comm):
            self._product: Callable[[Block], Block] = compressed(kernel, nodes.x, all_nodes, shifts)
        _check_resolution(kernel, nodes, trial_nodes)

    def __matmul__(self, load: Block) -> Block:
        if self._comm.size > 1:
            load = np.concatenate(self._comm.allgather(load))
        return self._product(load)


def _check_pairwise(kernel: ConvolutionKernel, bounds: np.ndarray) -> None:
    x, y = probe_pairs(bounds)
    alone = kernel(x[:, :2].copy(), y[:, :2].copy())
    if not np.allclose(kernel(x, y)[:2], alone, rtol=1e-6, atol=0, equal_nan=True):
        raise ValueError(
            "The kernel of sx.convolve gives a pair of points a value that changes with the other "
            "pairs in the call. Pass axis=0 to np.sum and np.linalg.norm, and draw no random "
            "numbers in it. To normalise it, divide by sx.convolve(kernel, 1)."
        )


def _averaged_at_jumps(
    kernel: ConvolutionKernel, trial_nodes: np.ndarray, all_nodes: np.ndarray
) -> ConvolutionKernel:
    """The mean of both sides where a jump falls on a node, as the edge of a top hat does.

    Otherwise rounding would pick a side for each pair, and make patterns out of a uniform state.
    """
    nudge = 1e-8 * (np.ptp(all_nodes, axis=1) * np.sqrt([2, 3, 5]))[:, None]
    plain = entries(kernel, trial_nodes, all_nodes)
    peak = abs(plain).max()

    def averaged(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        a, b = kernel(x.copy(), y + nudge), kernel(x.copy(), y - nudge)
        # Next to a singularity that the user has cut out, the values are far above the peak.
        is_jump = (abs(a - b) > 1e-3 * peak) & (abs(a) + abs(b) < 4 * peak)
        return np.where(is_jump, (a + b) / 2, kernel(x, y))

    return kernel if np.array_equal(entries(averaged, trial_nodes, all_nodes), plain) else averaged


def _periodised(kernel: ConvolutionKernel, periods: np.ndarray, nodes: Nodes) -> ConvolutionKernel:
    """The sum over the images of y, along the periods in which it is a kernel of x − y alone.

    Periods that it has already are left out, also if it has them only within the domain.
    """
    x, y = probe_pairs(nodes.bounds)
    plain = kernel(x.copy(), y.copy())
    small = NEGLIGIBLE * abs(plain[np.isfinite(plain)]).max(initial=0)

    def is_same(x: np.ndarray, y: np.ndarray) -> bool:
        return np.allclose(kernel(x, y), plain, rtol=1e-6, atol=small, equal_nan=True)

    summed = []
    for period, dual in zip(periods[..., None], np.linalg.pinv(periods).T, strict=True):
        across = y - np.sign(dual @ (y - x)) * period
        if is_same(x.copy(), across.copy()):
            continue
        if is_same(x + period, y + period):
            summed.append(period[:, 0])
        elif abs(kernel(x.copy(), across)).sum() < abs(plain).sum() / 2:
            message = (
                "The kernel of sx.convolve does not reach across the periodic sides, since it is "
                "neither periodic nor a function of x − y. Take factors that depend on the place "
                "out of it, as in a * sx.convolve(kernel, b * u)."
            )
            warn(nodes.comm, message)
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


def _check_resolution(kernel: ConvolutionKernel, nodes: Nodes, x: np.ndarray) -> None:
    """Compares ∫ |kernel(x, y)| dy by the nodes and by a quadrature, at a few x."""
    mesh, comm = nodes.mesh, nodes.comm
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
