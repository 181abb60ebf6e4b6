"""Schur complements K − L Y⁻¹ R, which are never formed."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from .._parallel import total
from . import kernels, solvers
from .exchange import Exchange, fits
from .kernels import Block, Product, Terms
from .rows import Rows, stacked


class Inverse:
    """Y⁻¹ for some stacked `fields`, factorised at its first use."""

    def __init__(self, Y: Rows, fields: int) -> None:
        self.Y, self.fields = Y, fields

    @functools.cached_property
    def solve(self) -> Product:
        if self.Y.is_diagonal or not fits(self.Y, lambda: solvers.factor_fill(self.Y) or 2000):
            return solvers.direct(self.Y, 1e-12, self.fields)
        whole = self.gathered
        return self.exchange.solver(lambda: whole.solve)

    @functools.cached_property
    def exchange(self) -> Exchange:
        return Exchange(self.Y.comm, self.Y.shape[0], self.fields)

    @functools.cached_property
    def gathered(self) -> "Inverse":
        return Inverse(self.exchange.matrix(self.Y), self.fields)

    @functools.cached_property
    def T(self) -> "Inverse":
        return self if self.Y.is_symmetric else Inverse(self.Y.T, self.fields)


@dataclass(frozen=True, eq=False)
class Detour:
    """L Y⁻¹ R − U Vᵀ, where U and V have a few columns or none."""

    L: Rows
    inverse: Inverse
    R: Rows
    U: Block
    V: Block

    def __matmul__(self, x: Block) -> Block:
        out = self.L @ self.inverse.solve(self.R @ x)
        return out - self.U @ total(self.L.comm, self.V.T @ x) if self.U.shape[1] else out

    def gathered(self, outer: Exchange) -> "Detour":
        inner = self.inverse.exchange
        L, R = outer.matrix(self.L, inner), inner.matrix(self.R, outer)
        return Detour(L, self.inverse.gathered, R, outer.block(self.U), outer.block(self.V))

    @functools.cached_property
    def T(self) -> "Detour":
        transposed = Detour(self.R.T, self.inverse.T, self.L.T, self.V, self.U)
        x = np.random.default_rng(self.L.comm.rank).standard_normal((len(self.U), 1))
        image = self @ x
        gap, size = total(self.L.comm, [np.sum((transposed @ x - image) ** 2), np.sum(image**2)])
        return self if gap <= 1e-24 * size else transposed


@dataclass(frozen=True, eq=False)
class Schur:
    """K − Σ weight · detour, with as much of the algebra of Rows as spectral bounds need."""

    K: Rows
    detours: Mapping[Detour, float]
    fields: int

    __array_ufunc__ = None

    @property
    def comm(self) -> MPI.Intracomm:
        return self.K.comm

    @property
    def shape(self) -> tuple[int, int]:
        return self.K.shape

    def __add__(self, other: "Schur | Rows") -> "Schur":
        other = other if isinstance(other, Schur) else Schur(other, {}, self.fields)
        sums = {
            d: self.detours.get(d, 0) + other.detours.get(d, 0)
            for d in {**self.detours, **other.detours}
        }
        return Schur(self.K + other.K, {detour: w for detour, w in sums.items() if w}, self.fields)

    def __sub__(self, other: "Schur") -> "Schur":
        return self + -1.0 * other

    def __rmul__(self, factor: float) -> "Schur":
        return Schur(factor * self.K, {d: factor * w for d, w in self.detours.items()}, self.fields)

    def __matmul__(self, x: Block) -> Block:
        return self.K.multiply(x, plus=[(-w, detour @ x) for detour, w in self.detours.items()])

    @property
    def T(self) -> "Schur":
        return Schur(self.K.T, {d.T: w for d, w in self.detours.items()}, self.fields)

    @functools.cached_property
    def is_symmetric(self) -> bool:
        return self.K.is_symmetric and all(detour.T is detour for detour in self.detours)

    def gathered(self, exchange: Exchange) -> "Schur":
        """All of it on each rank."""
        detours = {detour.gathered(exchange): w for detour, w in self.detours.items()}
        return Schur(exchange.matrix(self.K), detours, self.fields)

    def whole(self) -> Rows:
        """The sparse matrix [[K, L], [R, Y]], in which y are further unknowns."""
        blocks = {(0, 0): self.K}
        for k, (detour, weight) in enumerate(self.detours.items(), 1):
            blocks |= {(0, k): weight * detour.L, (k, 0): detour.R, (k, k): detour.inverse.Y}
        sizes = [blocks[k, k].shape[0] for k in range(len(self.detours) + 1)]
        return stacked(blocks, sizes, sizes)

    def solver(self, tol: float, right: Rows | None = None) -> Product:
        """As solvers.choose, by one sparse solve and Woodbury's formula."""
        whole, (rows, _), comm = self.whole(), self.K.shape, self.K.comm
        identity = self.K.diagonal_of(np.ones(rows))
        fields = self.fields + sum(detour.inverse.fields for detour in self.detours)
        solve = solvers.direct(whole, tol, fields, rows)

        def sparse(b: Block) -> Block:
            padded = np.zeros((whole.shape[0], b.shape[1]))
            (right or identity).multiply(b, out=padded[:rows])
            return solve(padded)[:rows]

        U = np.hstack([np.empty((rows, 0)), *(w * d.U for d, w in self.detours.items())])
        V = np.hstack([np.empty((rows, 0)), *(d.V for d in self.detours)])
        if rank := U.shape[1]:
            U = solve(np.pad(U, [(0, whole.shape[0] - rows), (0, 0)]))[:rows]
            U = U @ np.linalg.inv(np.eye(rank) + total(comm, V.T @ U))

        def product(
            b: Block, scale: float = 1.0, plus: Terms = (), out: Block | None = None
        ) -> Block:
            x = sparse(b)
            return kernels.combine(
                [(scale, x - U @ total(comm, V.T @ x) if rank else x), *plus], out
            )

        return product
