"""The noise 'white', which is uncorrelated in space."""

import warnings

import numpy as np
import scipy.sparse
import scipy.spatial

import sepdes_fenicsx as sx

PROBE_NEIGHBOURS = 300
PROBE_CELLS = 16  # Over this many cells, M⁻¹ falls by 1e-9.


class White(sx.Noise):
    """Space-time white noise, projected on the mesh: ΔW at the nodes has covariance Δt M⁻¹.

    In 2D and 3D it warns, because the solution's variance then grows as the mesh is refined.

    Example:
        >>> problem = sx.Problem(sx.box(1.0, 8), diffusivity=1.0, noise=sx.noise("white"))
    """

    def bind(self, space: sx.Space) -> sx.Sampler:
        dim = space.mesh.topology.dim
        if dim > 1 and not space.on_boundary and space.comm.rank == 0:
            warnings.warn(
                f"With white noise in {dim}D the solution has no limit as a function: its variance "
                "grows as the mesh is refined. Use 'matern' with a short length for one that has.",
                sx.AccuracyWarning,
                stacklevel=2,
            )
        mass, ids = space.mass, space.node_ids
        inverse, (low, high) = 1 / mass.diagonal()[:, None], mass.scaled_spectrum
        coefficients, root = _inverse_root(low, high), np.sqrt(inverse)
        root *= coefficients[0] if high == low else 1

        scaled = scipy.sparse.diags_array(2 / (high - low or 1) * inverse[:, 0]) @ mass.csr
        mapped, offset = sx.Matrix(scaled, mass.comm), -(high + low) / (high - low or 1)

        def correlate(z: sx.Block) -> sx.Block:
            """(D⁻¹M)^(−½) D^(−½) z with D = diag(M), by Clenshaw's recurrence. Overwrites z."""
            z *= root
            if high == low:  # M is diagonal.
                return space.interpolate(z)
            b, older = coefficients[-1] * z, None
            for j in range(len(coefficients) - 2, -1, -1):
                twice = 2 if j else 1
                terms = [(twice * offset, b), (coefficients[j], z)]
                terms += [] if older is None else [(-1, older)]
                b, older = mapped.multiply(b, twice, terms, out=older), b
            return space.interpolate(b)

        def variance() -> np.ndarray:
            # M⁻¹ decays quickly, so nodes that are far apart can be probed together.
            coupled = high > low or space.points is not space.nodes
            groups = _probe_groups(space) if coupled else 0 * ids
            count = max(space.comm.allgather(groups.max(initial=0))) + 1
            total = np.zeros(space.points.shape[1])
            for first in range(0, count, 16):
                probes = 1.0 * (groups[:, None] == np.arange(first, min(first + 16, count)))
                total += np.sum(correlate(probes) ** 2, axis=1)
            return total

        return sx.Sampler(lambda brownian: correlate(brownian.increments(ids)), variance)


def _inverse_root(low: float, high: float) -> np.ndarray:
    """The Chebyshev coefficients of 1/√x on [low, high], to 1e-11."""
    if high == low:
        return np.array([low**-0.5])
    rate = (np.sqrt(high / low) + 1) / (np.sqrt(high / low) - 1)
    degree = int(np.log(1e11) / np.log(rate)) + 1
    return np.polynomial.Chebyshev.interpolate(lambda x: x**-0.5, degree, [low, high]).coef


def _probe_groups(space: sx.Space) -> np.ndarray:
    """Groups the nodes so that those of a group are far apart, in the same way on any ranks."""
    order = space.node_order
    x = np.concatenate(space.comm.allgather(space.nodes), axis=1).T[order]
    # On stretched cells, the nodes that M couples are not the nearest ones.
    coupled = abs(space.mass.csr.multiply(1 / space.mass.diagonal()[:, None])) > 1e-9
    graph = scipy.sparse.vstack(space.comm.allgather(coupled), format="csr")[order][:, order]
    tree, groups = scipy.spatial.KDTree(x), np.full(len(x) + 1, -1)
    for first in range(0, len(x), 4096):
        reach = graph[first : first + 4096]
        for _ in range(PROBE_CELLS):
            if reach.nnz < PROBE_NEIGHBOURS * reach.shape[0]:
                reach = reach @ graph
        nearest = tree.query(x[first : first + 4096], k=PROBE_NEIGHBOURS)[1]
        for i, near in enumerate(np.split(reach.indices, reach.indptr[1:-1])):
            taken = groups[np.concatenate([near, nearest[i]])]
            groups[first + i] = np.bincount(taken + 1, minlength=len(taken) + 2)[1:].argmin()
    groups[order] = groups[:-1].copy()
    return groups[space.comm.exscan(len(space.node_ids)) or 0 :][: len(space.node_ids)]
