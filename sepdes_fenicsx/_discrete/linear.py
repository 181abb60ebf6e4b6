"""The linear part of the discrete equation: M du = (−K u + load) dt."""

from collections.abc import Sequence

import numpy as np

from .._linalg import Block, Pencil, PencilOperator, Rows, block_diagonal
from .assembly import Assembled, eliminated
from .boundary_data import BoundaryData
from .unknowns import Unknowns


class Linear:
    """M and K of all species. Their `pencil` is shifted, and is zero at the Dirichlet nodes.

    `coupled` says that P_h takes a solve with M. A shift of None is found here.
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
        self.shifts = [
            _least_shift(one, nodes.mass, data.fixed, nodes.mesh.topology.dim) if c is None else c
            for c, one, data in zip(shifts, species, boundary, strict=True)
        ]
        self._shift, fixed = np.repeat(self.shifts, nodes.count), unknowns.is_fixed
        self.M = block_diagonal([nodes.mass] * len(species))
        self.K = block_diagonal([one.stiffness for one in species])
        self.pencil = Pencil(
            eliminated(self.M, fixed, self.M.diagonal()),
            eliminated(self.K + self.M.scaled(self._shift), fixed),
            eliminated(block_diagonal([one.remainder for one in species]), fixed),
        )
        self.operator = PencilOperator(self.pencil)

    def solve_free(self, load: Block) -> Block:
        """M⁻¹ load on the functions that vanish at the Dirichlet nodes. It overwrites `load`."""
        load[self.unknowns.fixed] = 0
        return self.pencil.solve_mass(load, out=load)

    def data(self, t: float) -> tuple[Block, Block]:
        """The Dirichlet values, and the forcing that the data would give if they stood still."""
        parts = zip(*(data.at(t) for data in self.boundary), strict=True)
        values, load = (np.concatenate(part)[:, None] for part in parts)
        g = self.solve_free(load - self.K @ values)
        return values, g - self.coupling(self._shift[:, None] * values)

    def coupling(self, values: Block) -> Block | float:
        """What values at the Dirichlet nodes project to on the others."""
        return self.solve_free(self.M @ values) if self.coupled else 0.0


def _least_shift(species: Assembled, M: Rows, fixed: np.ndarray, dim: int) -> float:
    """The least c₀ that makes the discrete form coercive, plus a margin."""
    rates = species.stiffness.diagonal() / M.diagonal()
    # About the rate of the slowest mode that is not constant.
    slowest = M.comm.allreduce(np.abs(rates).sum()) / M.csr.shape[1] ** (1 + 2 / dim) or 1.0
    pencil = Pencil(
        eliminated(M, fixed, M.diagonal()),
        eliminated(species.stiffness, fixed, slowest * M.diagonal()),
        eliminated(species.remainder, fixed),
    )
    growth = pencil.range.abscissa(1e-4 * slowest)
    return max(0.0, growth + 0.01 * max(growth, 0.1 * slowest))
