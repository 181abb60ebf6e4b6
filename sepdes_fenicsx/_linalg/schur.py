"""Schur complements K − L Y⁻¹ R, which are never formed."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from .._parallel import global_sum
from .block_transpose import BlockTranspose
from .distributed_csr import DistributedCsr, stacked
from .kernels.blocks import Block, FusedMap, as_fused_map, zeros
from .solvers.choice import choose_solver
from .solvers.setup import linear_solver


class SparseInverse:
    """Y⁻¹ for stacked `fields`, factorised at its first use. The solver joins `solver_names`."""

    def __init__(self, Y: DistributedCsr, fields: int, solver_names: set[str]) -> None:
        self.Y, self.fields, self._names = Y, fields, solver_names

    @functools.cached_property
    def solve(self) -> FusedMap:
        if choose_solver(self.Y, "coupled") == "gathered":
            whole = self.gathered  # A gathered pencil uses the same factors.
            return self.transpose.solver(lambda: whole.solve)
        return linear_solver(
            self.Y, None, "coupled", fields=self.fields, may_gather=False, names=self._names
        )(1e-12)

    @functools.cached_property
    def transpose(self) -> BlockTranspose:
        return BlockTranspose(self.Y.comm, self.Y.shape[0], self.fields)

    @functools.cached_property
    def gathered(self) -> "SparseInverse":
        return SparseInverse(self.transpose.matrix(self.Y), self.fields, self._names)

    @functools.cached_property
    def T(self) -> "SparseInverse":
        return self if self.Y.is_symmetric else SparseInverse(self.Y.T, self.fields, self._names)


@dataclass(frozen=True, eq=False)
class SchurTerm:
    """L Y⁻¹ R − U Vᵀ, where U and V have a few columns or none."""

    L: DistributedCsr
    inverse: SparseInverse
    R: DistributedCsr
    U: Block
    V: Block

    def __matmul__(self, x: Block) -> Block:
        out = self.L @ self.inverse.solve(self.R @ x)
        return out - self.U @ global_sum(self.L.comm, self.V.T @ x) if self.U.shape[1] else out

    def gathered(self, outer: BlockTranspose) -> "SchurTerm":
        inner = self.inverse.transpose
        L, R = outer.matrix(self.L, inner), inner.matrix(self.R, outer)
        return SchurTerm(L, self.inverse.gathered, R, outer.block(self.U), outer.block(self.V))

    @functools.cached_property
    def T(self) -> "SchurTerm":
        transposed = SchurTerm(self.R.T, self.inverse.T, self.L.T, self.V, self.U)
        x = np.random.default_rng(self.L.comm.rank).standard_normal((len(self.U), 1))
        image = self @ x
        gap, size = global_sum(
            self.L.comm, [np.sum((transposed @ x - image) ** 2), np.sum(image**2)]
        )
        return self if gap <= 1e-24 * size else transposed


@dataclass(frozen=True, eq=False)
class SchurComplement:
    """K − Σ weight · term, with as much matrix algebra as the spectral bounds need."""

    K: DistributedCsr
    terms: Mapping[SchurTerm, float]
    fields: int

    __array_ufunc__ = None

    @property
    def comm(self) -> MPI.Intracomm:
        return self.K.comm

    @property
    def shape(self) -> tuple[int, int]:
        return self.K.shape

    def __add__(self, other: "SchurComplement | DistributedCsr") -> "SchurComplement":
        other = (
            other if isinstance(other, SchurComplement) else SchurComplement(other, {}, self.fields)
        )
        sums = {
            term: self.terms.get(term, 0) + other.terms.get(term, 0)
            for term in {**self.terms, **other.terms}
        }
        return SchurComplement(
            self.K + other.K, {term: w for term, w in sums.items() if w}, self.fields
        )

    def __sub__(self, other: "SchurComplement") -> "SchurComplement":
        return self + -1.0 * other

    def __rmul__(self, factor: float) -> "SchurComplement":
        return SchurComplement(
            factor * self.K, {term: factor * w for term, w in self.terms.items()}, self.fields
        )

    def __matmul__(self, x: Block) -> Block:
        return self.K.multiply(x, plus=[(-w, term @ x) for term, w in self.terms.items()])

    @property
    def T(self) -> "SchurComplement":
        return SchurComplement(self.K.T, {term.T: w for term, w in self.terms.items()}, self.fields)

    @functools.cached_property
    def is_symmetric(self) -> bool:
        return self.K.is_symmetric and all(term.T is term for term in self.terms)

    def gathered(self, transpose: BlockTranspose) -> "SchurComplement":
        """The whole of it on each rank."""
        terms = {term.gathered(transpose): w for term, w in self.terms.items()}
        return SchurComplement(transpose.matrix(self.K), terms, self.fields)

    def augmented(self) -> DistributedCsr:
        """The sparse matrix [[K, L], [R, Y]], in which y are further unknowns."""
        blocks = {(0, 0): self.K}
        for k, (term, weight) in enumerate(self.terms.items(), 1):
            blocks |= {(0, k): weight * term.L, (k, 0): term.R, (k, k): term.inverse.Y}
        sizes = [blocks[k, k].shape[0] for k in range(len(self.terms) + 1)]
        return stacked(blocks, sizes, sizes)

    def solver(
        self, tol: float, right: DistributedCsr | None = None, names: set[str] | None = None
    ) -> FusedMap:
        """The product with (this)⁻¹ right, by one solve with `augmented` and Woodbury's formula."""
        augmented, (rows, _), comm = self.augmented(), self.K.shape, self.K.comm
        right = right or self.K.diagonal_of(np.ones(rows))
        fields = self.fields + sum(term.inverse.fields for term in self.terms)
        solve_augmented = linear_solver(
            augmented,
            None,
            "coupled",
            fields=fields,
            wanted_rows=rows,
            may_gather=False,
            names=names,
        )(tol)
        U = np.hstack([np.empty((rows, 0)), *(w * term.U for term, w in self.terms.items())])
        V = np.hstack([np.empty((rows, 0)), *(term.V for term in self.terms)])
        if rank := U.shape[1]:
            U = solve_augmented(np.pad(U, [(0, augmented.shape[0] - rows), (0, 0)]))[:rows]
            U = U @ np.linalg.inv(np.eye(rank) + global_sum(comm, V.T @ U))

        def solve(b: Block) -> Block:
            padded = zeros(augmented.shape[0], b.shape[1])
            right.multiply(b, out=padded[:rows])
            x = solve_augmented(padded)[:rows]
            return x - U @ global_sum(comm, V.T @ x) if rank else x

        return as_fused_map(solve)
