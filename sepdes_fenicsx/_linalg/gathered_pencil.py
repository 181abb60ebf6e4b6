"""Pencils that are split over ranks, but fit on each, which then solves for some of the paths.

On a block of paths, that is much faster than any solver that works across the ranks.
"""

import functools
from collections.abc import Callable, Sequence
from typing import cast

from mpi4py import MPI

import numpy as np

from .._parallel import share_errors
from .block_transpose import BlockTranspose
from .distributed_csr import DistributedCsr
from .kernels.blocks import Block, FusedMap, WeightedBlocks
from .numerical_range import NumericalRange
from .pencil import CoupledPencil, Pencil
from .pencil_family import PencilFamily
from .schur import SchurComplement
from .solvers.choice import fits_on_each_rank

LARGE_ROWS = 5000  # From so many on each rank, products and iterations gain from being split.
RANKS_PER_PATH = 4  # From so many, PETSc's iterations on all of them should beat ours on one.


def make_pencil(
    M: DistributedCsr,
    K: DistributedCsr | SchurComplement,
    family: PencilFamily,
    remainder: DistributedCsr | None = None,
    fields: int = 1,
) -> Pencil:
    """The pencil of these matrices of stacked `fields`. It is gathered if memory allows."""

    def plain(
        M: DistributedCsr, K: DistributedCsr | SchurComplement, remainder: DistributedCsr | None
    ) -> Pencil:
        if isinstance(K, SchurComplement):
            return CoupledPencil(M, K, family)
        return Pencil(M, K, remainder, family)

    split = plain(M, K, remainder)
    if not fits_on_each_rank(split.K if M.is_diagonal else M, lambda: split.fill):
        return split
    transpose = BlockTranspose(M.comm, M.shape[0], fields)

    def gather() -> Pencil:
        stiffness = K.gathered(transpose) if isinstance(K, SchurComplement) else transpose.matrix(K)
        return plain(transpose.matrix(M), stiffness, remainder and transpose.matrix(remainder))

    return GatheredPencil(split, gather, transpose)


class GatheredPencil(Pencil):
    """Hands the solves of a `split` pencil to a whole copy on each rank. Methods are collective.

    On a large mesh, two things stay split: a propagator that needs no solve, and iterations for so
    few paths that most ranks would idle.
    """

    def __init__(
        self, split: Pencil, gather: Callable[[], Pencil], transpose: BlockTranspose
    ) -> None:
        super().__init__(split.M, split.K, split.remainder, split.family)
        self._split, self._whole, self._transpose = split, functools.cache(gather), transpose
        self.range, self.sparse = _FirstRankRange(self._whole, transpose.comm), split.sparse
        self._large = split.M.csr.shape[1] >= LARGE_ROWS * transpose.comm.size

    @property
    def symmetric(self) -> bool:
        return self._split.symmetric

    @functools.cached_property
    def product_cost(self) -> float:
        return self._split.product_cost

    @functools.cached_property
    def fill(self) -> float | None:
        return self._whole().fill

    def apply(
        self, x: Block, scale: float = 1.0, plus: WeightedBlocks = (), out: Block | None = None
    ) -> Block:
        if self.M.is_diagonal:
            return self._split.apply(x, scale, plus, out)
        return self.solve_mass(self.stiff(x), -scale, plus, out)

    def stiff(self, x: Block) -> Block:
        return self._split.stiff(x)

    def known_resolvent(self) -> tuple[float, FusedMap] | None:
        known = self._whole().known_resolvent()
        # A backend may have needed another one for the paths of some rank.
        if len({*self.M.comm.allgather(known and known[0])}) == 1 and known:
            return known[0], self._transpose.product(known[1])
        return self._split.known_resolvent()

    def resolvent(self, gamma: float, tol: float = 1e-12) -> FusedMap:
        if (gamma, tol) not in self._resolvents:
            self._make_room()
            self._resolvents[gamma, tol] = self._solver(lambda pencil: pencil.resolvent(gamma, tol))
        return self._resolvents[gamma, tol]

    def factorise(self, gamma: float, tol: float = 1e-12) -> FusedMap:
        return self._solver(lambda pencil: pencil.factorise(gamma, tol))

    @functools.cached_property
    def solve_mass(self) -> FusedMap:
        if self.M.is_diagonal:
            return self._split.solve_mass
        return self._solver(lambda pencil: pencil.solve_mass)

    def mass_solver(self) -> FusedMap:
        if self.M.is_diagonal:
            return self._split.solve_mass
        return self._transpose.solver(self._whole().mass_solver)

    def solve_cost(self, condition: float) -> float:
        return self._whole().solve_cost(condition)

    def propagator[F: Callable[..., Block]](self, bind: Callable[[Pencil], F]) -> F:
        """Binds the whole pencil, and applies that to split blocks with one transpose a call."""
        whole, comm = self._whole(), self.M.comm
        with share_errors(comm):
            propagate = bind(whole)
            # Ranks without a path would otherwise do later what a first call sets up.
            propagate(np.zeros((whole.M.shape[0], 1)))
        explicit = self.sparse and self.M.is_diagonal and not whole.known_resolvent()
        if self._large and comm.allreduce(explicit, MPI.LAND):
            return bind(self)

        def shared(*vectors: Block, moments: Sequence[Block] = ()) -> Block:
            def work(*blocks: Block) -> Block:
                own, rest = blocks[: len(vectors)], blocks[len(vectors) :]
                return propagate(*own, moments=[*rest]) if rest else propagate(*own)

            return self._transpose.call(work, *vectors, *moments)

        return self._by_width(cast(F, shared), lambda: bind(self._split))

    def _solver(self, make: Callable[[Pencil], FusedMap]) -> FusedMap:
        shared = self._transpose.solver(functools.partial(make, self._whole()))
        return self._by_width(shared, functools.partial(make, self._split))

    def _by_width[F: Callable[..., Block]](self, shared: F, split: Callable[[], F]) -> F:
        """Uses `shared` for wide blocks, and what `split` makes for those too narrow to share."""
        if not self._large or self.fill is not None:
            return shared
        made, ranks = functools.cache(split), self.M.comm.size

        def either(x: Block, *others: object, **keywords: object) -> Block:
            return (made() if RANKS_PER_PATH * x.shape[1] <= ranks else shared)(
                x, *others, **keywords
            )

        return cast(F, either)


class _FirstRankRange(NumericalRange):
    """The first rank's bounds for a gathered pencil, since other processors may round otherwise."""

    def __init__(self, whole: Callable[[], Pencil], comm: MPI.Intracomm) -> None:
        self._whole, self._comm = whole, comm

    @functools.cached_property
    def decay(self) -> float:
        return self._from_first_rank(lambda bounds: bounds.decay)

    @functools.cached_property
    def radius(self) -> float:
        return self._from_first_rank(lambda bounds: bounds.radius)

    def growth(self, dt: float) -> float:
        return self._from_first_rank(lambda bounds: bounds.growth(dt))

    def abscissa(self, accuracy: float) -> float:
        return self._from_first_rank(lambda bounds: bounds.abscissa(accuracy))

    def curve(self, dt: float, can_factorise: Callable[[], bool]) -> np.ndarray:
        return self._from_first_rank(lambda bounds: bounds.curve(dt, can_factorise))

    def _from_first_rank[T](self, compute: Callable[[NumericalRange], T]) -> T:
        bounds = self._whole().range
        with share_errors(self._comm):
            found = compute(bounds)
        return self._comm.bcast(found)
