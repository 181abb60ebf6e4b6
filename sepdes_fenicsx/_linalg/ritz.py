"""Small matrices that move some vectors as large ones do: projections on Krylov spaces.

After Golub and Meurant, *Matrices, Moments and Quadrature*, with (I − γA)⁻¹ in place of A where A
is stiff.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .._parallel import total
from . import kernels
from .kernels import Block, Map, combine
from .rows import Rows

STOPS = (4, 6, 9, 14, 21, 32, 48, 72, 108)
SPENT = 1e-7  # A vector that orthogonalising shrinks by this factor holds nothing new.


@dataclass(frozen=True)
class Reduced:
    """Operators (× vectors × d × d) and the vectors (× d × 1), each in an orthonormal basis.

    The d coordinates are those of one field after the other, and each field has its own unit.
    """

    operators: np.ndarray
    g: np.ndarray
    fields: int = 1

    def with_rate(self, rate: float) -> "Reduced":
        """With this multiple of the identity as a further operator."""
        even = np.broadcast_to(rate * np.eye(self.g.shape[1]), self.operators[:1].shape)
        return Reduced(np.concatenate([self.operators, even]), self.g, self.fields)

    def by_field(self, squares: np.ndarray) -> np.ndarray:
        """Sums over the vectors and over each field's coordinates, which are the first two axes."""
        return squares.sum(axis=0).reshape(self.fields, -1, *squares.shape[2:]).sum(axis=1)


def lanczos(M: Rows, v: Block, gamma: float, step: Map) -> Iterator[Reduced]:
    """Ever better ones of a self-adjoint A. `step` is (I − γA)⁻¹, or A for γ = 0."""
    size = norms = np.sqrt(total(M.comm, kernels.dots([v], M @ v)[0]))
    basis, H = list[Block](), np.zeros((v.shape[1], STOPS[-1] + 1, STOPS[-1]))
    for m in range(1, STOPS[-1] + 1):
        live = size > 0
        basis = [*basis[-1:], combine([(_inverse(size), v)])]
        v = step(basis[-1])
        h = total(M.comm, kernels.dots(basis, M @ v))
        v = combine([(1.0, v), *zip(-h, basis, strict=True)])
        size = np.sqrt(np.abs(total(M.comm, kernels.dots([v], M @ v)[0])))
        size[size <= SPENT * np.linalg.norm(h, axis=0)] = 0
        H[:, m - 1 : m + 1, m - 1] = np.transpose([np.where(live, h[-1], bool(gamma)), size])
        if m in STOPS or not size.any():
            theta, Y = np.linalg.eigh(H[:, :m, :m])
            rates = (1 - 1 / np.maximum(np.abs(theta), 1e-16)) / gamma if gamma else theta
            g = Y[:, 0] * norms[:, None] / norms.max()
            yield Reduced(rates[None, :, :, None] * np.eye(m), g[:, :, None])
        if not size.any():
            return


def arnoldi(
    M: Rows, fields: int, v: Block, step: Map, loads: Callable[[Block], Sequence[Block]], most: int
) -> Iterator[Reduced]:
    """Ever better ones from up to `most` powers of `step`. `loads` is M times each operator.

    Each field has a basis of its own, so that a small one is resolved as well as a large one.
    """
    (rows, paths), comm = M.shape[:1] + v.shape[1:], M.comm
    V, units = np.zeros((paths, fields, most, rows)), np.zeros(fields)
    Q = np.zeros((paths, most, fields * most))  # The Krylov vectors in that basis, in the units.
    images = H = np.zeros(0)

    def split(x: Block) -> np.ndarray:
        return np.ascontiguousarray(x.T).reshape(paths, fields, rows)

    def joined(x: np.ndarray) -> Block:
        return np.ascontiguousarray(x.reshape(paths, fields * rows).T)

    def weighted(x: np.ndarray) -> np.ndarray:
        return (M @ x.reshape(paths * fields, rows).T).T.reshape(x.shape).copy()

    for m in range(most):
        w, c = split(v), np.zeros((paths, fields, most))
        for _ in range(2):  # The second pass only mends the rounding of the first.
            V[:, :, m] = w
            h = total(comm, _dots(V[:, :, : m + 1], weighted(w)))
            w, c[..., :m] = w - _sum(h[..., :m], V[:, :, :m]), c[..., :m] + h[..., :m]
        size = np.sqrt(np.abs(h[..., m]))
        c[..., m] = np.where(size > SPENT * np.linalg.norm(c, axis=2), size, 0)
        V[:, :, m] = w * _inverse(c[..., m, None])
        units = np.where(units > 0, units, c[..., m].max(axis=0))

        for j, alone in enumerate(np.diag(units)):
            new = np.array([*map(split, loads(joined(V[:, :, m] * alone[:, None])))])
            if not images.size:
                images = np.zeros((len(new), paths, fields, fields, most, rows))
                H = np.zeros((len(new), paths, fields, most, fields, most))
            images[:, :, :, j, m] = new
            H[:, :, :, :m, j, m] = total(comm, _dots(V[:, :, :m], new))
        row = _dots(images[..., : m + 1, :], V[:, :, None, m])
        H[:, :, :, m, :, : m + 1] = total(comm, row)

        c = (c * _inverse(units)[:, None]).reshape(paths, -1)
        if m == 0:
            g = c.reshape(paths, fields, most)
        if (k := m + 1) in (*STOPS, most):
            small = H[:, :, :, :k, :, :k] * _inverse(units)[:, None, None, None]
            shape = (len(H), paths, fields * k, fields * k)
            yield Reduced(small.reshape(shape), g[..., :k].reshape(paths, -1, 1), fields)
        for _ in range(2):
            c = c - _sum(_dots(Q, c), Q)
        Q[:, m] = c * _inverse(np.linalg.norm(c, axis=1, keepdims=True))
        q = Q[:, m].reshape(paths, fields, most)[..., :k] * units[:, None]
        v = step(joined(_sum(q, V[:, :, :k])))


def _inverse(x: np.ndarray) -> np.ndarray:
    return 1 / np.where(x > 0, x, np.inf)


def _dots(vectors: np.ndarray, x: np.ndarray) -> np.ndarray:
    return (vectors @ x[..., None])[..., 0]


def _sum(weights: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (weights[..., None, :] @ vectors)[..., 0, :]
