"""The sizes below which no error matters, and how far a backend's errors carry into observables.

An observable that vanishes by symmetry or by conservation has only rounding for its own size. So it
is measured by how much it responds to a small change of each species.
"""

from collections.abc import Callable

import numpy as np
import scipy.spatial
from dolfinx.mesh import compute_midpoints

from .._discretization import DiscreteModel
from .._linalg import Block
from .paired_differences import MEAN, SPREAD

NEGLIGIBLE_MEAN = 1e-3  # As a share of a field's largest values.
NEGLIGIBLE_SPREADS = (1e-7, 1e-5)  # Likewise. The first is ten times a backend's usual tolerance.
ROUNDING = 1e-10  # An observable whose spread is below this share of its size has none.
TINY = 1e-7  # A species that varies by less than this share of its size counts as constant.


class Sensitivity:
    """Of the observables × paths that `observe` gives on the nodal values `u`. Collective.

    Args:
        sizes: of each species' values and of their spread.
        ranges: the largest value of each species, less the least.
        is_rounding: which species have nothing but the rounding errors of the others.
    """

    def __init__(
        self,
        model: DiscreteModel,
        observe: Callable[[Block], np.ndarray],
        u: Block,
        sizes: np.ndarray,
        ranges: np.ndarray,
        is_rounding: np.ndarray,
    ) -> None:
        self._means = means = np.maximum(sizes[:, MEAN], is_rounding * TINY * sizes[:, MEAN].max())
        # A spread may be small against the values and still be the point, as in 100,000 ± 0.1 Pa.
        self._spreads = np.clip(sizes[:, SPREAD] / 100, *np.outer(NEGLIGIBLE_SPREADS, means))
        # An offset, as in 293 ± 0.01 K, adds nothing to a flux.
        varies = (ranges > TINY * means) & ~is_rounding
        self._changes = NEGLIGIBLE_MEAN * np.where(varies, np.minimum(ranges, means), means)

        unknowns, values = model.unknowns, observe(u)
        responses = np.zeros((2, len(values), len(means)))
        for i in np.flatnonzero(self._changes).tolist() if len(values) else ():
            for response, shape in zip(responses, _shapes_of_change(model, i), strict=True):
                changed = u[: unknowns.rows].copy()
                unknowns.split(changed)[i] += self._changes[i] * shape[:, None]
                response[:, i] = abs(observe(changed) - values).mean(axis=1) / self._changes[i]
        self._to_gentle, self._to_abrupt = np.nan_to_num(responses, posinf=0.0)

    def negligible(self, largest: np.ndarray) -> np.ndarray:
        """For the quantities of a Comparison that have these `largest` sizes.

        A field over time counts against its own size, or that of its species.
        """
        of_species = np.column_stack([NEGLIGIBLE_MEAN * self._means, self._spreads])
        of_observables = self._to_gentle @ np.column_stack([self._changes, self._spreads])
        least = np.vstack([of_species, of_observables])
        least[:, SPREAD] = np.fmax(least[:, SPREAD], ROUNDING * largest[: len(least), MEAN])
        over_time = largest[len(least) :].reshape(-1, *of_species.shape)
        sizes = np.maximum(largest[: len(of_species)], of_species)
        return np.vstack([least, *np.maximum(over_time, sizes)])

    def to_backend(self, steps: int) -> np.ndarray:
        """About the largest error of each observable, for each unit of the backend's tolerance.

        A backend's errors are shares of the values, offset included. Smooth ones add up.
        """
        return (steps * self._to_gentle + self._to_abrupt) @ self._means


def _shapes_of_change(model: DiscreteModel, i: int) -> tuple[np.ndarray, np.ndarray]:
    """They have no symmetry, and fall to 0 where the species is held: gently, and abruptly.

    A flux responds to the second the more, the finer the mesh is.
    """
    unknowns, nodes = model.unknowns, model.unknowns.nodes
    low, high = nodes.bounds
    dim, tdim = len(low), nodes.mesh.topology.dim
    x, is_fixed = nodes.x[:dim].T, unknowns.is_fixed.reshape(len(unknowns.names), -1)[i]
    abrupt = ~is_fixed * np.exp((x - low) / max(high - low) @ [0.7, 0.5, 0.3][:dim])
    held = [x[is_fixed]]
    for part in model.equations.species[i].boundary:  # Finite volumes have no nodes on it.
        if part.dirichlet:
            held.append(compute_midpoints(nodes.mesh, tdim - 1, part.facets)[:, :dim])
    points = np.vstack(nodes.comm.allgather(np.vstack(held)))
    if not len(points):
        return abrupt, abrupt
    distances = scipy.spatial.KDTree(points).query(x)[0]
    farthest = max(nodes.comm.allgather(distances.max(initial=1e-300)))
    return abrupt * np.minimum(4 * distances / farthest, 1), abrupt
