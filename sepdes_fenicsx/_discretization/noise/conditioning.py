"""Conditions the fields of any noise model on measurements.

A sampler is linear, so a field's values at the measured points are A ξ, where ξ are its Brownian
increments. Given A ξ = y, those are distributed as ξ + A⁺(y − A ξ). The sampler turns them into a
field whose mean and covariance are those of simple kriging, for the covariance that it really has.
"""

import functools
from collections.abc import Callable

import numpy as np
import scipy.sparse

from ..._errors import AccuracyWarning, PluginError
from ..._linalg import Block
from ..._parallel import global_max, global_sum, warn
from ..._problem import Measurements
from ..._random import FIELD_STREAM, Brownian, PrescribedBrownian
from ..space.evaluation_points import Nodes
from .increments import WienerIncrements

# Both are shares of the field's largest standard deviation.
NEGLIGIBLE = 1e-8  # A combination of values that varies less is fixed by the model already.
MAX_MISFIT = 1e-6
BLOCK = 16  # So many rows or columns of A are found at once.
SLOW_WORK = 1e10  # With so many motions times nodes, the set-up takes about a minute.


class Conditioning:
    """Changes the Brownian increments of a field so that it takes the measured values.

    The set-up is collective, and all ranks hold its result.
    """

    def __init__(self, noise: WienerIncrements, nodes: Nodes, measurements: Measurements) -> None:
        self._noise, self._nodes, self._measurements = noise, nodes, measurements
        self._to_points = _interpolation(nodes, measurements)
        deviation = np.sqrt(global_max(nodes.comm, noise.variances[0]()))
        transposed = noise.samplers[0].transposed
        self._motions, A = self._by_points(transposed) if transposed else self._by_motions()
        # AAᵀ would square the condition number, which close points and smooth fields make large.
        U, sigma, Vt = np.linalg.svd(A, full_matrices=False)
        rank = np.count_nonzero(sigma > NEGLIGIBLE * deviation)
        U, sigma, self._directions = U[:, :rank], sigma[:rank], Vt[:rank]
        y = np.array(measurements.values)
        self._targets = U.T @ y / sigma  # The components of ξ in those directions.

        tolerance = MAX_MISFIT * max(deviation, np.abs(y).max())
        self._check_attainable(y - U @ (U.T @ y), tolerance)
        self._check_linear(A, tolerance)
        self._warn_if_unlikely(U @ (self._targets / sigma))

    def conditioned(self, brownian: Brownian) -> Brownian:
        """The motions of one path, over a step of length 1, given the measurements."""
        components = self._directions @ brownian.increments(self._motions)
        changes = self._directions.T @ (self._targets[:, None] - components)
        return PrescribedBrownian(
            1, lambda wanted: brownian.increments(wanted) + _rows(self._motions, changes, wanted)
        )

    def _at_points(self, brownian: Brownian, paths: int) -> Block:
        return global_sum(self._nodes.comm, self._to_points @ self._noise.sample([brownian], paths))

    def _by_points(
        self, transposed: Callable[[Block], tuple[np.ndarray, Block]]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The sorted numbers of the motions that reach a measured point, and their columns of A."""
        count, entries = self._to_points.shape[0], []
        for first in range(0, count, BLOCK):
            motions, block = transposed(self._to_points[first : first + BLOCK].T.toarray("C"))
            rows, columns = np.nonzero(block)
            entries.append((first + columns, motions[rows], block[rows, columns]))
        of_all_ranks = [entry for own in self._nodes.comm.allgather(entries) for entry in own]
        points, motions, values = map(np.concatenate, zip(*of_all_ranks, strict=True))
        motions, columns = np.unique_inverse(motions.astype(np.int64))
        A = scipy.sparse.coo_array((values, (points, columns)), (count, len(motions)))
        return motions, A.toarray()

    def _by_motions(self) -> tuple[np.ndarray, np.ndarray]:
        """The same without a transpose, from one sample for each motion."""
        motions, nodes = self._all_motions(), self._nodes
        message = (
            f"Conditioning on {self._measurements.name} takes a sample on {nodes.total} nodes for "
            f"each of the noise's {len(motions)} Brownian motions, which may take minutes or "
            "hours. Use a coarser mesh, or a model with fewer modes."
        )
        warn(nodes.comm, message if len(motions) * nodes.total > SLOW_WORK else None)
        kept, columns = [motions[:0]], [np.empty((self._to_points.shape[0], 0))]
        for first in range(0, len(motions), BLOCK):
            some = motions[first : first + BLOCK]
            units = PrescribedBrownian(len(some), functools.partial(_rows, some, np.eye(len(some))))
            values = self._at_points(units, len(some))
            reaches = values.any(axis=0)
            kept.append(some[reaches])
            columns.append(values[:, reaches])
        return np.concatenate(kept), np.hstack(columns)

    def _all_motions(self) -> np.ndarray:
        """The sorted numbers of the motions that the sampler asks for on any rank."""
        asked = [np.empty(0, np.int64)]

        def record(wanted: np.ndarray) -> Block:
            asked.append(wanted)
            return np.zeros((len(wanted), 1))

        self._noise.sample([PrescribedBrownian(1, record)], 1)
        return np.unique(np.concatenate(self._nodes.comm.allgather(np.concatenate(asked))))

    def _check_attainable(self, misfits: np.ndarray, tolerance: float) -> None:
        if np.abs(misfits).max() > tolerance:
            raise ValueError(
                f"No field of this noise model on this mesh takes all values of "
                f"{self._measurements.name}: the best misses by {np.abs(misfits).max():.3g}, most "
                f"of all at {self._worst_points(misfits)}. Replace points that coincide by their "
                "mean, refine cells that hold several, or use a model with more modes, such as "
                "'matern'."
            )

    def _check_linear(self, A: np.ndarray, tolerance: float) -> None:
        trial = Brownian(0, FIELD_STREAM, range(1), range(1), 1.0)
        errors = self._at_points(trial, 1) - A @ trial.increments(self._motions)
        if np.abs(errors).max() > tolerance:
            raise PluginError(
                f"The noise model cannot be conditioned on {self._measurements.name}, because its "
                "samples are not linear in brownian.increments, or do not match its `transposed`. "
                "Correct its sampler."
            )

    def _warn_if_unlikely(self, weights: np.ndarray) -> None:
        """`weights` are (AAᵀ)⁺y, which is largest where the values strain the model most."""
        # For values from the model itself, the square is χ² with a degree for each target.
        distance, usual = np.linalg.norm(self._targets), np.sqrt(len(self._targets))
        message = (
            f"The values of {self._measurements.name} are very unlikely for this noise model, most "
            f"of all at {self._worst_points(weights)}: they lie {distance:.3g} standard deviations "
            f"from its mean of 0, where {usual:.3g} is usual. The fields may be far off between "
            "the points. Subtract the values' mean, replace close points by their mean, or use a "
            "model with a larger variance or a shorter length."
        )
        warn(self._nodes.comm, message if distance > 3 * usual + 7 else None, AccuracyWarning)

    def _worst_points(self, scores: np.ndarray) -> str:
        worst = np.flatnonzero(np.abs(scores) >= 0.9 * np.abs(scores).max())[:3]
        return " and ".join(str(self._measurements.places[i].point) for i in worst)


def _interpolation(nodes: Nodes, measurements: Measurements) -> scipy.sparse.csr_array:
    """This rank's columns of the matrix from the nodes to the measured points."""
    columns, weights = zip(*map(nodes.delta, measurements.places), strict=True)
    starts = np.cumsum([0, *map(len, columns)])
    arrays = (np.concatenate(weights), np.concatenate(columns), starts)
    return scipy.sparse.csr_array(arrays, (len(columns), nodes.count))


def _rows(motions: np.ndarray, block: Block, wanted: np.ndarray) -> Block:
    """The `wanted` rows of a block that has one for each of the sorted `motions`; 0 for others."""
    rows, is_known = np.zeros((len(wanted), block.shape[1])), np.isin(wanted, motions)
    rows[is_known] = block[np.searchsorted(motions, wanted[is_known])]
    return rows
