"""Solves for the species y that have no time derivative: K_yy y = load − K_yx x."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..._errors import ToleranceError
from ..._linalg import Block, DistributedCsr, SchurTerm, SparseInverse, stacked
from ..._parallel import global_max, global_sum
from ..unknowns import Unknowns

type SpeciesBlocks = Mapping[tuple[int, int], DistributedCsr]
"""The blocks of K that are not zero, by the species of their rows and of their columns."""


def submatrix(
    K: SpeciesBlocks, rows: Sequence[int], columns: Sequence[int], mass: DistributedCsr
) -> DistributedCsr:
    """The matrix of the blocks between these species."""
    places = {(a, b): (i, j) for a, i in enumerate(rows) for b, j in enumerate(columns)}
    blocks = {place: K[key] for place, key in places.items() if key in K}
    size = mass.shape[0]
    return stacked(blocks or {(0, 0): 0 * mass}, [size] * len(rows), [size] * len(columns))


class AlgebraicSpecies:
    """Eliminates the species with these `numbers`. One that is free up to a constant gets mean 0.

    Such a species is pinned at one node, and the means of its load and of the result are taken
    out. `columns` and `rows` are those of K for these species. `remainders` are blocks of K without
    diffusion, which on thin cells would hide a small reaction term.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        K: SpeciesBlocks,
        remainders: SpeciesBlocks,
        numbers: Sequence[int],
        solver_names: set[str],
    ) -> None:
        self.numbers, self._mass, self._comm = numbers, unknowns.nodes.mass, unknowns.comm
        all_species = range(len(unknowns.names))
        self.columns = submatrix(K, all_species, numbers, self._mass)
        self.rows = submatrix(K, numbers, all_species, self._mass)
        Y, count = submatrix(K, numbers, numbers, self._mass), unknowns.nodes.count
        fixed = unknowns.is_fixed.reshape(len(unknowns.names), count)[numbers].ravel()
        ones = np.kron(np.eye(len(numbers)), np.ones((count, 1)))

        def vanishes(Z: DistributedCsr, ones: Block, rows: Block | float = 1.0) -> bool:
            rounding = 1e-12 * (abs(Z) @ ones) + 4e-16 * (abs(Y) @ ones)
            return global_max(self._comm, rows * (np.abs(Z @ ones) - rounding)) <= 0

        rest = submatrix({**K, **remainders}, numbers, numbers, self._mass)
        floating = [
            vanishes(rest, constant)
            and vanishes(Y.T, constant, constant)
            and not self._comm.allreduce(int(fixed @ constant[:, 0]))
            for constant in np.hsplit(ones, len(numbers))
        ]
        self._ones = np.ascontiguousarray(ones[:, floating])
        volumes = np.tile(self._mass.sums(), len(numbers))[:, None] * self._ones
        self._means = volumes / global_sum(self._comm, volumes.sum(axis=0))
        pinned = np.tile(unknowns.nodes.places == 0, len(numbers)) & self._ones.any(axis=1)
        # The rows of Dirichlet nodes take the size, and so the units, of the others.
        sizes = [global_max(self._comm, abs(own)) for own in np.split(Y.diagonal(), len(numbers))]
        dirichlet_diagonal = np.repeat([size if size > 0 else 1.0 for size in sizes], count) * fixed
        self._inverse = SparseInverse(
            Y + Y.diagonal_of(dirichlet_diagonal + pinned * Y.diagonal()),
            len(numbers),
            solver_names,
        )
        self._check_regular([unknowns.names[i] for i in numbers])
        self._totals = self._ones
        if self._ones.shape[1] and not vanishes(Y.T, self._ones):
            # Other algebraic species are its source, so their loads count towards its mean.
            null_space = self._inverse.T.solve(pinned[:, None] * self._ones)
            self._totals = null_space @ np.linalg.inv(
                global_sum(self._comm, self._means.T @ null_space)
            )

    def solve(self, load: Block) -> Block:
        if not self._ones.shape[1]:
            return self._inverse.solve(load)
        y = self._inverse.solve(load - self._means @ global_sum(self._comm, self._totals.T @ load))
        return y - self._ones @ global_sum(self._comm, self._means.T @ y)

    def schur_term(self, L: DistributedCsr, R: DistributedCsr) -> SchurTerm:
        """L K_yy⁻¹ R, in which taking out the means adds a matrix of low rank."""
        ones, means, Y = self._ones, self._means, self._inverse
        if not ones.shape[1]:
            return SchurTerm(L, Y, R, *[np.empty((L.shape[0], 0))] * 2)
        spread = Y.solve(means)
        U = np.hstack([L @ ones, L @ (spread - ones @ global_sum(self._comm, means.T @ spread))])
        return SchurTerm(L, Y, R, U, R.T @ np.hstack([Y.T.solve(means), self._totals]))

    def _check_regular(self, names: Sequence[str | None]) -> None:
        """A solution that is far too large for its load shows that the matrix is singular."""
        Y = self._inverse.Y
        try:
            gain = np.random.default_rng(self._comm.rank).random((Y.shape[0], 1))
            for _ in range(2):  # Inverse iteration, in a form that is free of the species' units.
                y = gain
                gain = self._inverse.solve((abs(Y) @ np.abs(y)) * np.sign(y))
            parts = zip(np.split(gain, len(names)), np.split(y, len(names)), strict=True)
            singular = not all(
                global_max(self._comm, np.abs(a)) < 1e13 * global_max(self._comm, np.abs(b))
                for a, b in parts
            )
        except ToleranceError:
            singular = True
        if singular:
            raise singular_error(names)


def singular_error(names: Sequence[str | None]) -> ValueError:
    return ValueError(
        f"The equations of the algebraic species {', '.join(map(repr, names))} are singular: "
        "a(u, v) does not determine them. Give each a term in itself, such as "
        "u[name] * v[name] * ufl.dx in extra_form, or a diffusivity and, on each connected piece "
        "of the mesh, a Dirichlet condition. One pure Laplacian gets mean zero."
    )
