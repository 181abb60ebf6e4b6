"""Products and solves with A = −M⁻¹K, which is never formed and never inverted."""

import functools
import threading
from collections.abc import Sequence

import numpy as np

from . import kernels
from .distributed_csr import DistributedCsr
from .kernels.blocks import Block, FusedMap, WeightedBlocks
from .numerical_range import NumericalRange
from .pencil_family import PencilFamily
from .schur import SchurComplement
from .solvers import choice
from .solvers.setup import SolverByTolerance, linear_solver, reusing_tighter


class Pencil:
    """The matrices M and K of A = −M⁻¹K, with the factors and bounds that are computed once.

    `remainder` is as in NumericalRange. A variant has the pencil of its model's `reference`.
    """

    sparse = True  # Whether K is all of the stiffness, with no Schur terms.

    def __init__(
        self,
        M: DistributedCsr,
        K: DistributedCsr,
        remainder: DistributedCsr | None = None,
        family: PencilFamily | None = None,
    ) -> None:
        self.family = family or PencilFamily()
        self.family.watch(self)
        self.reference: Pencil | None = None
        self._mass = self.family.mass(M)
        self.M, self.K, self.remainder = self._mass.matrix, K, remainder
        self.range = NumericalRange(self._mass, K, remainder, self.family.varies)
        self._resolvents: dict[tuple[float, float], FusedMap] = {}
        self._prepared: dict[float, SolverByTolerance] = {}
        self._lock = threading.RLock()  # Threads that need new factors wait for one set.

    @property
    def symmetric(self) -> bool:
        return self.K.is_symmetric

    def apply(
        self, x: Block, scale: float = 1.0, plus: WeightedBlocks = (), out: Block | None = None
    ) -> Block:
        if self.M.is_diagonal:
            return self._K_over_M.multiply(x, -scale, plus, out)
        return self.solve_mass(self.K @ x, -scale, plus, out)

    def horner(self, scale: float, weights: np.ndarray, blocks: Sequence[Block]) -> Block:
        """y ← scale · A y + row · (y, *blocks) for each row of weights, from y = 0."""
        if self.sparse and self.M.comm.size == 1 and self.M.is_diagonal:
            kernel = self._K_over_M.kernel
            assert isinstance(kernel, kernels.SparseKernel)
            return kernel.horner(-scale, weights, blocks)
        y = kernels.combine(list(zip(weights[0, 1:], blocks, strict=True)))
        for row in weights[1:]:
            y = self.apply(y, scale, list(zip(row, [y, *blocks], strict=True)))
        return y

    def stiff(self, x: Block) -> Block:
        """−M A x."""
        return self.K @ x

    def known_resolvent(self) -> tuple[float, FusedMap] | None:
        """The largest γ of the kept resolvents, and the tightest resolvent that has it."""
        with self._lock:
            key = max(self._resolvents, key=lambda key: (key[0], -key[1]), default=None)
        return (key[0], self._resolvents[key]) if key and key[0] > 0 else None

    def resolvent(self, gamma: float, tol: float = 1e-12) -> FusedMap:
        """(I − γA)⁻¹, whose factors are kept, and serve other tolerances too."""
        with self._lock:
            if gamma not in self._prepared:
                self._make_room()
                self._prepared[gamma] = self._prepare(float(gamma))
            if (gamma, tol) not in self._resolvents:
                self._resolvents[gamma, tol] = self._prepared[gamma](tol)
            return self._resolvents[gamma, tol]

    def _make_room(self) -> None:
        """Forgets the oldest γ if many are kept, as steps of many sizes would fill the memory."""
        gammas = [*dict.fromkeys(gamma for gamma, _ in self._resolvents)]
        if len(gammas) >= np.clip(2_000_000 // self.M.csr.shape[1], 8, 64):
            self._prepared.pop(gammas[0], None)
            self._resolvents = {k: v for k, v in self._resolvents.items() if k[0] != gammas[0]}

    def factorise(self, gamma: float, tol: float = 1e-12) -> FusedMap:
        """(I − γA)⁻¹, whose factors are not kept."""
        return self._prepare(float(gamma))(tol)

    def _prepare(self, gamma: float) -> SolverByTolerance:
        return linear_solver(
            self.M + gamma * self.K, self.M, may_gather=False, names=self.family.solver_names
        )

    def solve_cost(self, condition: float) -> float:
        """The estimated multiply-adds per unknown of a solve with this condition number."""
        if self.fill is not None:
            # The panels run faster than sparse rows; PETSc, one path at a time, slower.
            return 8 + self.fill * (0.8 if self.M.comm.size == 1 else 3)
        if self.M.comm.size == 1:
            return (6 + 5 * condition**0.25) * (self.product_cost + 8)
        iterations = 20 + 8 * np.sqrt(condition)
        return iterations * (self.product_cost + 16) * (1 if self.K.is_symmetric else 6)

    @functools.cached_property
    def product_cost(self) -> float:
        return 4 + self.K.comm.allreduce(self.K.csr.nnz) / self.K.csr.shape[1]

    @functools.cached_property
    def fill(self) -> float | None:
        # This only estimates costs, so that of a pencil with about as many entries will do.
        if self.reference and abs(self.reference.product_cost / self.product_cost - 1) < 0.25:
            return self.reference.fill
        return choice.factor_fill(abs(self.M) + abs(self.K))

    @functools.cached_property
    def solve_mass(self) -> FusedMap:
        return self._mass.solve

    def mass_solver(self) -> FusedMap:
        """M⁻¹, whose factors are not kept, unlike those of `solve_mass`."""
        return self._mass.solver()

    @functools.cached_property
    def _K_over_M(self) -> DistributedCsr:
        return self.K.scaled(1 / self.M.diagonal())


class CoupledPencil(Pencil):
    """A = −M⁻¹S for fields that A couples, with a Schur complement S whose sparse part is K."""

    def __init__(self, M: DistributedCsr, S: SchurComplement, family: PencilFamily) -> None:
        super().__init__(M, S.K, None, family)
        self._S, self.sparse = S, not S.terms
        self.range = NumericalRange(self._mass, S, None, family.varies)

    @property
    def symmetric(self) -> bool:
        return self._S.is_symmetric

    def apply(
        self, x: Block, scale: float = 1.0, plus: WeightedBlocks = (), out: Block | None = None
    ) -> Block:
        return self.solve_mass(self._S @ x, -scale, plus, out)

    def stiff(self, x: Block) -> Block:
        return self._S @ x

    def _prepare(self, gamma: float) -> SolverByTolerance:
        return reusing_tighter(
            functools.partial(
                (gamma * self._S + self.M).solver, right=self.M, names=self.family.solver_names
            )
        )

    @functools.cached_property
    def product_cost(self) -> float:
        return super().product_cost + len(self._S.terms) * (self.fill or 0) / 4

    @functools.cached_property
    def fill(self) -> float | None:
        augmented = (self._S + self.M).augmented()
        return (
            (choice.factor_fill(abs(augmented) + abs(augmented.T)) or choice.DENSE_FILL)
            * augmented.csr.shape[1]
            / self.K.csr.shape[1]
        )
