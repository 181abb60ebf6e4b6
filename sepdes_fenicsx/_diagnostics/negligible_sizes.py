"""The sizes of means and spreads below which no error matters.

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
TINY = 1e-7  # Rounding of the other species, and a species' variation, count with this share.


def negligible_sizes(
    model: DiscreteModel,
    observe: Callable[[Block], np.ndarray],
    u: Block,
    largest: np.ndarray,
    variation: np.ndarray,
    is_rounding: np.ndarray,
) -> np.ndarray:
    """For each quantity of a Comparison, as quantities × (MEAN, SPREAD). Collective.

    Args:
        u: some paths at the nodes, on which `observe` gives the observables × paths.
        largest: the sizes of all quantities. A field over time counts against its own, or against
            that of its species.
        variation: the range of each species' values, as a share of its size.
        is_rounding: which species have nothing but the rounding errors of the others.
    """
    sizes = largest[: len(variation)]
    means = np.maximum(sizes[:, MEAN], is_rounding * TINY * sizes[:, MEAN].max())
    # A spread may be small against the values and still be the point, as in 100,000 ± 0.1 Pa.
    spreads = np.clip(sizes[:, SPREAD] / 100, *np.outer(NEGLIGIBLE_SPREADS, means))
    of_species = np.column_stack([NEGLIGIBLE_MEAN * means, spreads])
    # An offset, as in 293 ± 0.01 K, adds nothing to a flux.
    changes = of_species[:, MEAN] * variation.clip(TINY, 1)
    responses = _responses(model, observe, u, changes)
    of_observables = responses @ np.column_stack([changes, spreads])
    least = np.vstack([of_species, of_observables])
    least[:, SPREAD] = np.fmax(least[:, SPREAD], ROUNDING * largest[: len(least), MEAN])
    over_time = largest[len(least) :].reshape(-1, *sizes.shape)
    return np.vstack([least, *np.maximum(over_time, np.maximum(sizes, of_species))])


def _responses(
    model: DiscreteModel, observe: Callable[[Block], np.ndarray], u: Block, changes: np.ndarray
) -> np.ndarray:
    """Observables × species: how much each one changes, for each unit of the `changes`."""
    unknowns, values = model.unknowns, observe(u)
    responses = np.zeros((len(values), len(changes)))
    for i in np.flatnonzero(changes) if len(values) else ():
        changed = u[: unknowns.rows].copy()
        unknowns.split(changed)[i] += changes[i] * _shape_of_change(model, i)[:, None]
        responses[:, i] = abs(observe(changed) - values).mean(axis=1) / changes[i]
    return np.nan_to_num(responses, posinf=0.0)


def _shape_of_change(model: DiscreteModel, i: int) -> np.ndarray:
    """It has no symmetry, and falls to 0 where the species is held.

    It does so gently, or else the response of a flux would grow as the mesh is refined.
    """
    unknowns, nodes = model.unknowns, model.unknowns.nodes
    low, high = nodes.bounds
    dim, tdim = len(low), nodes.mesh.topology.dim
    x = nodes.x[:dim].T
    shape = np.exp((x - low) / max(high - low) @ [0.7, 0.5, 0.3][:dim])
    held = [x[unknowns.split(unknowns.is_fixed)[i]]]
    for part in model.equations.species[i].boundary:  # Finite volumes have no nodes on it.
        if part.dirichlet:
            held.append(compute_midpoints(nodes.mesh, tdim - 1, part.facets)[:, :dim])
    points = np.vstack(nodes.comm.allgather(np.vstack(held)))
    if not len(points):
        return shape
    distances = scipy.spatial.KDTree(points).query(x)[0]
    farthest = max(nodes.comm.allgather(distances.max(initial=1e-300)))
    return shape * np.minimum(4 * distances / farthest, 1)
