"""Exact matrix functions for an operator that falls into small blocks, as one in Fourier modes."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

import sepdes_fenicsx as sx

from ._legendre_moments import Convolver, check_moment_count
from ._phi_functions import phi
from .dense import phi_matrices, psi_matrices

MAX_BLOCK = 32  # Unknowns. A product with larger blocks may cost as much as another method.
NEGLIGIBLE = 1e-100  # Smaller entries would breed subnormal numbers, which are slow.

type Sparse = scipy.sparse.csr_array
type ProductSum = Callable[[Sequence[sx.Block]], sx.Block]


def small_block_propagator(operator: sx.Operator, dt: float, moments: int) -> Convolver | None:
    """None unless A has several blocks, all small, whose exponentials are finite."""
    if (labels := _block_labels(operator)) is None:
        return None
    # The blocks are taken in the norm of M, in which they are best balanced.
    K, roots, sizes = operator.stiffness.csr, np.sqrt(operator.mass.diagonal()), np.bincount(labels)
    order, groups = np.argsort(labels, kind="stable"), []
    for size in np.unique(sizes):
        members = order[sizes[labels[order]] == size].reshape(-1, size)
        rows, columns = np.broadcast_arrays(members[:, :, None], members[:, None])
        Z = K[rows.ravel(), columns.ravel()].reshape(rows.shape)
        Z *= -dt / (roots[rows] * roots[columns])
        # A block loses digits if it is squared more often than its own norm asks for.
        norms = np.abs(Z).sum(axis=2).max(axis=1).clip(0.5)
        classes = np.log2(norms) // 2 if size > 1 else np.zeros(len(Z))
        for own in np.unique(classes)[:, None] == classes:
            groups.append((rows[own], columns[own], Z[own]))

    def matrices(functions: Callable[[np.ndarray], Sequence[np.ndarray]]) -> list[Sparse]:
        rows, columns = (np.concatenate([group[k].ravel() for group in groups]) for k in (0, 1))
        with np.errstate(all="ignore"):
            values = np.hstack([np.reshape(functions(Z), (-1, Z.size)) for _, _, Z in groups])
        values = np.where(abs(values) < NEGLIGIBLE, 0, values * (roots[columns] / roots[rows]))
        return [scipy.sparse.csr_array((v, (rows, columns)), K.shape) for v in values]

    phis = functools.cache(lambda count: matrices(functools.partial(_phis, count)))
    psis = matrices(functools.partial(_psis, moments)) if moments else []
    if not np.isfinite(phis(3)[0].data).all():
        return None

    @functools.cache
    def sum_for(vectors: int, moments: int) -> ProductSum:
        return _product_sum(phis(max(vectors, 3))[:vectors] + psis[:moments])

    def propagate(*vectors: sx.Block, moments: Sequence[sx.Block] = ()) -> sx.Block:
        check_moment_count(moments, len(psis))
        return sum_for(len(vectors), len(moments))([*vectors, *moments])

    return propagate


def _product_sum(matrices: Sequence[Sparse]) -> ProductSum:
    """Σ matrix @ block, for matrices of one pattern. Diagonal ones need only one pass together."""
    if matrices[0].nnz == matrices[0].shape[0]:  # Zeros are stored too.
        diagonals = [matrix.diagonal()[:, None] for matrix in matrices]
        return lambda blocks: sx.combine([*zip(diagonals, blocks, strict=True)])
    first, *others = map(sx.Matrix, matrices)

    def product_sum(blocks: Sequence[sx.Block]) -> sx.Block:
        out = first.multiply(blocks[0])
        for matrix, block in zip(others, blocks[1:], strict=True):
            matrix.multiply(block, 1.0, ((1.0, out),), out)
        return out

    return product_sum


def _block_labels(operator: sx.Operator) -> np.ndarray | None:
    """The number of each unknown's block, if M is diagonal and the blocks of K are small."""
    if operator.comm.size > 1 or operator.mass.csr.nnz > operator.size:
        return None
    try:
        K = operator.stiffness.csr
    except ValueError:  # It is a Schur complement.
        return None
    reached, limit = {operator.size // 2}, min(MAX_BLOCK, operator.size // 2)
    for _ in range(limit):  # On a mesh, this ends far sooner than the search for all blocks.
        reached |= {j for i in reached for j in K.indices[K.indptr[i] : K.indptr[i + 1]].tolist()}
        if len(reached) > limit:
            return None
    labels = scipy.sparse.csgraph.connected_components(K, directed=False)[1]
    return labels if np.bincount(labels).max() <= limit else None


def _phis(count: int, Z: np.ndarray) -> Sequence[np.ndarray]:
    if Z.shape[1] == 1:
        return [*phi(Z, count)]
    return phi_matrices(Z, np.abs(Z).sum(axis=2).max(), count)


def _psis(count: int, Z: np.ndarray) -> Sequence[np.ndarray]:
    return [*(sx.psi(Z.ravel(), count).real if Z.shape[1] == 1 else psi_matrices(Z, count))]
