"""The linear part of the discrete equation: M du = (−K u + load) dt."""

import functools
from collections.abc import Sequence

import numpy as np

from .._linalg import Block, Pencil, Product, Terms, block_diagonal, kernels
from .._parallel import total
from .assembly import Assembled, eliminated
from .boundary_data import BoundaryData
from .shift import least_shift
from .unknowns import Unknowns


class Linear:
    """M and K of all species. The `pencils` are shifted, and zero at the Dirichlet nodes.

    Each species has its own, so that no tolerance is relative to another species' size. `coupled`
    says that P_h takes a solve with M. A shift of None is found here.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        species: Sequence[Assembled],
        boundary: Sequence[BoundaryData],
        shifts: Sequence[float | None],
        coupled: bool,
    ) -> None:
        self.unknowns, self.boundary, self.coupled = unknowns, boundary, coupled
        self.timed, nodes = any(data.timed for data in boundary), unknowns.nodes
        self.may_jump = any(data.may_jump for data in boundary)
        self.shifts, self.pencils, M = list[float](), list[Pencil](), nodes.mass
        for shift, one, data in zip(shifts, species, boundary, strict=True):
            self.shifts.append(least_shift(one, nodes, data.fixed) if shift is None else shift)
            K = one.stiffness + self.shifts[-1] * M if self.shifts[-1] else one.stiffness
            others = (eliminated(matrix, data.fixed) for matrix in (K, one.remainder))
            self.pencils.append(Pencil(eliminated(M, data.fixed, M.diagonal()), *others))
        self._shift = np.repeat(self.shifts, nodes.count)
        self.M = block_diagonal([M] * len(species))
        self.K = block_diagonal([one.stiffness for one in species])
        self.apply = self._side_by_side([pencil.apply for pencil in self.pencils])

    @functools.cached_property
    def whole(self) -> Pencil:
        """One pencil for all species, for what couples them."""
        if len(self.pencils) == 1:
            return self.pencils[0]
        parts = zip(*((p.M, p.K, p.remainder or p.K) for p in self.pencils), strict=True)
        return Pencil(*map(block_diagonal, parts))

    def resolvent(self, gamma: float, keep: bool = True) -> Product:
        """(I − γA)⁻¹."""
        return self._side_by_side(
            [(p.resolvent if keep else p.factorise)(gamma) for p in self.pencils]
        )

    def squared_norms(self, block: Block) -> np.ndarray:
        """In the norm of M, species × paths."""
        parts = zip(self.pencils, self.unknowns.split(block), strict=True)
        return np.abs(total(self.M.comm, [kernels.dots([x], p.M @ x)[0] for p, x in parts]))

    def solve_free(self, load: Block) -> Block:
        """M⁻¹ load on the functions that vanish at the Dirichlet nodes. It overwrites `load`."""
        load[self.unknowns.fixed] = 0
        return self._side_by_side([pencil.solve_mass for pencil in self.pencils])(load, out=load)

    def data(self, t: float) -> tuple[Block, Block]:
        """The Dirichlet values, and the forcing that the data would give if they stood still."""
        parts = zip(*(data.at(t) for data in self.boundary), strict=True)
        values, load = (np.concatenate(part)[:, None] for part in parts)
        g = self.solve_free(load - self.K @ values)
        return values, g - self.coupling(self._shift[:, None] * values)

    def coupling(self, values: Block) -> Block | float:
        """What values at the Dirichlet nodes project to on the others."""
        return self.solve_free(self.M @ values) if self.coupled else 0.0

    def _side_by_side(self, products: Sequence[Product]) -> Product:
        split = self.unknowns.split

        def product(
            x: Block, scale: float = 1.0, plus: Terms = (), out: Block | None = None
        ) -> Block:
            x = kernels.checked(x, self.unknowns.rows)
            out = kernels.empty(*x.shape) if out is None else out
            for i, one in enumerate(products):
                one(split(x)[i], scale, [(w, split(block)[i]) for w, block in plus], split(out)[i])
            return out

        return products[0] if len(products) == 1 else product
