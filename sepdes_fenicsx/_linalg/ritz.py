"""At which rates A moves some vectors: Gauss quadrature from a few Krylov steps.

After Golub and Meurant, *Matrices, Moments and Quadrature*, with (I − γA)⁻¹ in place of A where A
is stiff.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from .._parallel import total
from . import kernels
from .kernels import Block, Map, combine
from .pencil import Pencil

CONDITION = 1e6  # Of the Ritz vectors. Its square multiplies the rounding errors.


@dataclass(frozen=True)
class Rates:
    """Σ ‖f(A)v‖² over the vectors is about Σ weights · conj(f(values[i])) · f(values[j])."""

    values: np.ndarray
    i: np.ndarray
    j: np.ndarray
    weights: np.ndarray

    def pairs(self, f: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Both factors, from f at the `values` along the last axis."""
        return f[..., self.i].conj(), f[..., self.j]

    def sum(self, products: np.ndarray) -> np.ndarray:
        return (products @ self.weights).real


def rates(pencil: Pencil, v: Block, gamma: float, step: Map) -> Iterator[Rates]:
    """Ever better ones, for vectors that are not zero. `step` is (I − γA)⁻¹, or A for γ = 0."""
    M, symmetric, paths = pencil.M, pencil.symmetric, v.shape[1]
    stops = [4, 6, 9, 14, 21, 32, *[48, 72, 108] * symmetric]
    squares = total(M.comm, kernels.dots([v], M @ v)[0])
    basis, H = [combine([(squares**-0.5, v)])], np.zeros((paths, stops[-1] + 1, stops[-1]))
    lengths = np.full(paths, stops[-1])
    for m in range(1, stops[-1] + 1):
        w = step(basis[-1])
        h = total(M.comm, kernels.dots(basis, M @ w))
        w = combine([(1.0, w), *zip(-h, basis, strict=True)])
        size = np.sqrt(np.abs(total(M.comm, kernels.dots([w], M @ w)[0])))
        lengths[(size <= 1e-7 * np.linalg.norm(h, axis=0)) & (lengths > m)] = m
        size = np.where(lengths > m, size, 0)
        H[:, m - len(basis) : m + 1, m - 1] = np.vstack([h, size]).T
        # Lanczos needs only the last two vectors.
        basis = basis[-1:] if symmetric else basis
        basis.append(combine([(1 / np.where(size > 0, size, np.inf), w)], w))
        if m not in stops and size.any():
            continue
        if symmetric:
            parts = [_lanczos(H[p, :n, :n], gamma) for p, n in enumerate(lengths.clip(max=m))]
        else:
            leak = size * total(M.comm, kernels.dots(basis[:-1], pencil.stiff(basis[-1])))
            each = enumerate(lengths.clip(max=m))
            parts = [_arnoldi(H[p, :n, :n], gamma, leak[:n, p]) for p, n in each]
        yield _joined(parts, squares)
        if not size.any():
            return


def _lanczos(H: np.ndarray, gamma: float) -> Rates:
    theta, Y = scipy.linalg.eigh_tridiagonal(H.diagonal(), H.diagonal(-1))
    values = (1 - 1 / np.where(theta == 0, 1e-16, np.abs(theta))) / gamma if gamma else theta
    return Rates(values, np.arange(len(H)), np.arange(len(H)), Y[0] ** 2)


def _arnoldi(H: np.ndarray, gamma: float, leak: np.ndarray) -> Rates:
    """From A's own projection: that of the resolvent would damp waves. `leak` tells them apart."""
    if gamma:
        inverse = np.linalg.pinv(H)
        H = (np.eye(len(H)) - inverse) / gamma + np.outer(leak, inverse[-1])
    for m in range(len(H), 0, -1):
        values, Y = np.linalg.eig(H[:m, :m])
        if np.linalg.cond(Y) < CONDITION:
            break
    Y = Y * np.linalg.solve(Y, np.eye(m)[0])
    i, j = np.indices((m, m)).reshape(2, -1)
    return Rates(values, i, j, (Y.conj().T @ Y).ravel())


def _joined(parts: list[Rates], squares: np.ndarray) -> Rates:
    starts = itertools.accumulate((len(one.values) for one in parts), initial=0)
    shares = squares / squares.sum()
    pieces = [
        (one.values, one.i + start, one.j + start, share * one.weights)
        for one, start, share in zip(parts, starts, shares, strict=False)
    ]
    return Rates(*map(np.concatenate, zip(*pieces, strict=True)))
