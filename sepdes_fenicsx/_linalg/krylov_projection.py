"""Projects large operators on the Krylov spaces of some vectors, which gives small matrices.

After Golub and Meurant, *Matrices, Moments and Quadrature*, with (I − γA)⁻¹ in place of A where A
is stiff.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .._parallel import global_sum
from .distributed_csr import DistributedCsr
from .kernels.blocks import Block, Map

DIMENSIONS = (4, 6, 9, 14, 21, 32, 48, 72, 108)  # At which a model is yielded.
BREAKDOWN = 1e-7  # A vector that orthogonalising shrinks by this factor holds nothing new.


@dataclass(frozen=True)
class ReducedModel:
    """Some operators and vectors, projected on an orthonormal basis for each vector.

    `operators` has the shape operators × vectors × d × d, and `g` the shape vectors × d × 1.
    The d coordinates are those of one field after the other, and each field has its own unit.
    """

    operators: np.ndarray
    g: np.ndarray
    fields: int = 1

    def by_field(self, squares: np.ndarray) -> np.ndarray:
        """Sums over the vectors and over each field's coordinates, which are the first two axes."""
        return squares.sum(axis=0).reshape(self.fields, -1, *squares.shape[2:]).sum(axis=1)


def one_field(
    M: DistributedCsr, v: Block, gamma: float, step: Map, limit: int | None = None
) -> Iterator[ReducedModel]:
    """Ever larger reduced models of A for one field. `step` is (I − γA)⁻¹, or A for γ = 0.

    It keeps up to `limit` vectors. Without that, A must be self-adjoint, and two suffice.
    """
    (rows, paths), last = v.shape, limit or DIMENSIONS[-1]
    V, H = np.empty((paths, limit or 2, rows)), np.zeros((paths, last + 1, last))

    def weighted(w: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray((M @ np.stack(list(w), axis=1)).T)

    def norm(w: np.ndarray) -> np.ndarray:
        return np.sqrt(np.abs(global_sum(M.comm, np.vecdot(w, weighted(w)))))

    size = norms = norm(w := np.ascontiguousarray(v.T))
    for m in range(1, last + 1):
        if not limit and m > 2:
            V[:, 0] = V[:, 1]
        basis, column = V[:, :m], H[:, :, m - 1]
        basis[:, -1] = w * _inverse(size)[:, None]
        w = np.ascontiguousarray(step(np.stack(list(basis[:, -1]), axis=1)).T)
        column[:, m - 1] = np.where(size > 0, 0, bool(gamma))
        # The last two take most of w, so that the others lose no digits to them.
        for some in [basis[:, -2:], basis] if limit and m > 2 else [basis]:
            h = global_sum(M.comm, _dots(some, weighted(w)))
            w = w - _sum(h, some)
            column[:, m - h.shape[1] : m] += h
        size = norm(w)
        size[size <= BREAKDOWN * np.linalg.norm(column, axis=1)] = 0
        column[:, m] = size
        if m in (*DIMENSIONS, last) or not size.any():
            yield (_general if limit else _self_adjoint)(H[:, :m, :m], gamma, norms / norms.max())
        if not size.any():
            return


def _self_adjoint(H: np.ndarray, gamma: float, norms: np.ndarray) -> ReducedModel:
    theta, Y = np.linalg.eigh(H)
    rates = (1 - 1 / np.maximum(np.abs(theta), 1e-16)) / gamma if gamma else theta
    return ReducedModel(
        rates[None, :, :, None] * np.eye(len(H[0])), (Y[:, 0].T * norms).T[:, :, None]
    )


def _general(H: np.ndarray, gamma: float, norms: np.ndarray) -> ReducedModel:
    one = np.eye(len(H[0]))
    # The floor keeps the solver's error from turning the stiffest modes into growing ones.
    A = (one - np.linalg.inv(H + BREAKDOWN * (one - H))) / gamma if gamma else H.copy()
    return ReducedModel(A[None], norms[:, None, None] * one[:, :1])


def arnoldi(
    masses: Sequence[DistributedCsr],
    v: Block,
    step: Map,
    loads: Callable[[Block], Sequence[Block]],
    limit: int,
) -> Iterator[ReducedModel]:
    """Ever larger reduced models, from up to `limit` powers of `step`.

    `masses` has the M of each field, and `loads` applies M times each operator.
    Each field has a basis of its own, so that a small one is resolved as well as a large one.
    """
    fields, rows, paths, comm = len(masses), masses[0].shape[0], v.shape[1], masses[0].comm
    V, units = np.zeros((paths, fields, limit, rows)), np.zeros(fields)
    Q = np.zeros((paths, limit, fields * limit))  # The Krylov vectors in that basis, in the units.
    images = H = np.zeros(0)

    def split(x: Block) -> np.ndarray:
        return np.ascontiguousarray(x.T).reshape(paths, fields, rows)

    def joined(x: np.ndarray) -> Block:
        return np.ascontiguousarray(x.reshape(paths, fields * rows).T)

    def weighted(x: np.ndarray) -> np.ndarray:
        return np.stack([(M @ x[:, k].T).T for k, M in enumerate(masses)], axis=1)

    for m in range(limit):
        w, c = split(v), np.zeros((paths, fields, limit))
        for _ in range(2):  # The second pass only mends the rounding of the first.
            V[:, :, m] = w
            h = global_sum(comm, _dots(V[:, :, : m + 1], weighted(w)))
            w, c[..., :m] = w - _sum(h[..., :m], V[:, :, :m]), c[..., :m] + h[..., :m]
        size = np.sqrt(np.abs(h[..., m]))
        c[..., m] = np.where(size > BREAKDOWN * np.linalg.norm(c, axis=2), size, 0)
        V[:, :, m] = w * _inverse(c[..., m, None])
        units = np.where(units > 0, units, c[..., m].max(axis=0))

        for j, alone in enumerate(np.diag(units)):
            new = np.array([*map(split, loads(joined(V[:, :, m] * alone[:, None])))])
            if not images.size:
                images = np.zeros((len(new), paths, fields, fields, limit, rows))
                H = np.zeros((len(new), paths, fields, limit, fields, limit))
            images[:, :, :, j, m] = new
            H[:, :, :, :m, j, m] = global_sum(comm, _dots(V[:, :, :m], new))
        row = _dots(images[..., : m + 1, :], V[:, :, None, m])
        H[:, :, :, m, :, : m + 1] = global_sum(comm, row)

        c = (c * _inverse(units)[:, None]).reshape(paths, -1)
        if m == 0:
            g = c.reshape(paths, fields, limit)
        if (k := m + 1) in (*DIMENSIONS, limit):
            small = H[:, :, :, :k, :, :k] * _inverse(units)[:, None, None, None]
            shape = (len(H), paths, fields * k, fields * k)
            yield ReducedModel(small.reshape(shape), g[..., :k].reshape(paths, -1, 1), fields)
        for _ in range(2):
            c = c - _sum(_dots(Q, c), Q)
        Q[:, m] = c * _inverse(np.linalg.norm(c, axis=1, keepdims=True))
        q = Q[:, m].reshape(paths, fields, limit)[..., :k] * units[:, None]
        v = step(joined(_sum(q, V[:, :, :k])))


def _inverse(x: np.ndarray) -> np.ndarray:
    return 1 / np.where(x > 0, x, np.inf)


def _dots(vectors: np.ndarray, x: np.ndarray) -> np.ndarray:
    return (vectors @ x[..., None])[..., 0]


def _sum(weights: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (weights[..., None, :] @ vectors)[..., 0, :]
