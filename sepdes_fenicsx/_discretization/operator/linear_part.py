"""The linear part of the discrete equation: M du = (−K u + load) dt."""

import copy
import functools
from collections.abc import Sequence

import numpy as np

from ..._linalg import (
    Block,
    DistributedCsr,
    FusedMap,
    GatheredPencil,
    Pencil,
    PencilFamily,
    SchurComplement,
    WeightedBlocks,
    block_diagonal,
    kernels,
    make_pencil,
)
from ..._parallel import global_sum
from ..._problem import Equation
from ..boundary.boundary_data import BoundaryData
from ..boundary.point_sources import PointSourceLoad
from ..space.assembly import AssembledSpecies, eliminated
from ..unknowns import Unknowns
from .algebraic_species import AlgebraicSpecies, SpeciesBlocks, submatrix
from .coupled_species import in_units, schur_complement, species_groups
from .garding_shift import least_shift
from .rounding import STIFF_TRANSPORT, check_rounding


class LinearPart:
    """The mass M and the stiffness K of all species, and products and solves with A = −M⁻¹K.

    `pencils` has one for each species, shifted and with the Dirichlet nodes eliminated. A acts on
    `groups`: species share one only if A couples them, so that no tolerance is relative to another
    species' size. A is zero in the rows of algebraic species. `coupled` says that the projection
    P_h takes a solve with M. `varies` is as for a PencilFamily. With `like`, it takes over the
    family of that one.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        equations: Sequence[Equation],
        species: Sequence[AssembledSpecies],
        coupling: SpeciesBlocks,
        boundary: Sequence[BoundaryData],
        point_sources: Sequence[PointSourceLoad],
        coupled: bool,
        varies: bool = False,
        like: "LinearPart | None" = None,
    ) -> None:
        self.unknowns, self.coupled, nodes = unknowns, coupled, unknowns.nodes
        self.family: PencilFamily = like.family if like else PencilFamily(varies)
        self.solver_log = self.family.solver_names
        self.next_rounding_check = 0.0
        self.data_vary = False  # If so, the factors that data need are worth keeping.
        self.shifts, self.pencils = list[float](), list[Pencil]()
        for i, (e, assembled, data) in enumerate(zip(equations, species, boundary, strict=True)):
            M, shift = assembled.time_mass, e.shift
            shift = least_shift(assembled, nodes, data.fixed) if shift is None else shift
            self.shifts.append(shift)
            K = assembled.stiffness + shift * M if shift else assembled.stiffness
            K, rest = (eliminated(matrix, data.fixed) for matrix in (K, assembled.remainder))
            if like and M is nodes.mass:
                M = like.pencils[i].M
            else:
                M = eliminated(M, data.fixed, M.diagonal())
            self.pencils.append(make_pencil(M, K, self.family, rest))
            self.pencils[i].reference = like.pencils[i] if like else None
        self._shift, all_species = np.repeat(self.shifts, nodes.count), range(len(species))
        self.M = block_diagonal([assembled.time_mass for assembled in species])
        own = {(i, i): assembled.stiffness for i, assembled in enumerate(species)}
        self.K = submatrix({**own, **coupling}, all_species, all_species, nodes.mass)

        free = [1.0 - data.fixed for data in boundary]
        blocks = {(i, j): K.between(free[i], free[j]) for (i, j), K in coupling.items()}
        blocks |= {(i, i): pencil.K for i, pencil in enumerate(self.pencils)}
        algebraic = [i for i, e in enumerate(equations) if e.algebraic]
        remainders = {(i, i): self.pencils[i].remainder or blocks[i, i] for i in algebraic}
        self._algebraic = (
            AlgebraicSpecies(unknowns, blocks, remainders, algebraic, self.solver_log)
            if algebraic
            else None
        )
        self._algebraic_rows = np.flatnonzero(
            np.repeat([e.algebraic for e in equations], nodes.count)
        )
        self.feels_algebraic = any(i not in algebraic and j in algebraic for i, j in coupling)
        self._blocks = blocks
        self.groups = species_groups(unknowns, self.pencils, blocks, self._algebraic)
        self.evolving = sorted(i for group in self.groups for i in group.species)
        self.evolving_rows = np.delete(np.arange(unknowns.rows), self._algebraic_rows)
        self.apply = self.by_groups([group.pencil.apply for group in self.groups])
        self._set_data(boundary, point_sources)

    def with_data(
        self, boundary: Sequence[BoundaryData], point_sources: Sequence[PointSourceLoad]
    ) -> "LinearPart":
        """The same matrices and factors, with other boundary data and sources."""
        other = copy.copy(self)
        other.data_vary = True
        for cached in ("_steady", "steady_forcing"):
            vars(other).pop(cached, None)
        LinearPart._set_data(other, boundary, point_sources)
        return other

    def _set_data(
        self, boundary: Sequence[BoundaryData], point_sources: Sequence[PointSourceLoad]
    ) -> None:
        self.boundary, self.point_sources = boundary, point_sources
        self.timed = any(d.timed for d in boundary) or any(s.timed for s in point_sources)
        self.may_jump = any(data.may_jump for data in boundary)
        self._loads = functools.lru_cache(4)(functools.partial(_loads, self.K, boundary))

    @property
    def solver_names(self) -> list[str]:
        """The linear solvers that have been set up so far, as `choose_solver` names them."""
        return sorted(self.solver_log)

    @property
    def is_block_diagonal(self) -> bool:
        return [group.pencil for group in self.groups] == self.pencils

    @functools.cached_property
    def whole(self) -> Pencil:
        """One pencil for all species. It has no stiffness unless A is block diagonal."""
        if len(self.pencils) == 1:
            return self.pencils[0]
        parts = zip(*((p.M, p.K, p.remainder or p.K) for p in self.pencils), strict=True)
        M, K, remainder = map(block_diagonal, parts)
        if self.is_block_diagonal:
            return make_pencil(M, K, self.family, remainder, len(self.pencils))
        return make_pencil(M, 0 * M, self.family, fields=len(self.pencils))

    @property
    def is_gathered(self) -> bool:
        """Whether the ranks of a split mesh take a share of the paths each in the solves."""
        return all(isinstance(group.pencil, GatheredPencil) for group in self.groups)

    @functools.cached_property
    def evolving_mass(self) -> DistributedCsr:
        """M of the species that evolve, with the Dirichlet nodes uncoupled."""
        return block_diagonal([self.pencils[i].M for i in self.evolving])

    def evolving_stiffness(self, units: np.ndarray | None = None) -> SchurComplement:
        """K of the species that evolve, in these units, with the algebraic ones eliminated."""
        K = self._blocks if units is None else in_units(self._blocks, self.evolving, units)
        return schur_complement(self.evolving, K, self._algebraic, self.unknowns.nodes.mass)

    def resolvent(self, gamma: float, keep: bool = True) -> FusedMap:
        """(I − γA)⁻¹. `keep` says whether its factors will serve again."""
        pencils = [group.pencil for group in self.groups]
        return self.by_groups([(p.resolvent if keep else p.factorise)(gamma) for p in pencils])

    def inner(self, u: Block, v: Block) -> np.ndarray:
        """The L² product for each path, over all nodes of the species that evolve."""
        us, vs, mass = self.unknowns.split(u), self.unknowns.split(v), self.unknowns.nodes.mass
        return global_sum(
            mass.comm, sum(kernels.dots([us[i]], mass @ vs[i])[0] for i in self.evolving)
        )

    def squared_norms(self, block: Block) -> np.ndarray:
        """The squared norms that backends see, with Dirichlet nodes uncoupled: species × paths."""
        parts = zip(self.pencils, self.unknowns.split(block), strict=True)
        return np.abs(global_sum(self.M.comm, [kernels.dots([x], p.M @ x)[0] for p, x in parts]))

    def radius(self, dt: float) -> float:
        """A bound on the spectral radius of A, for steps of dt."""
        # A coupling one way alone moves no eigenvalue, and in the units of a long time it is small.
        return max((group.balanced(1e3 * dt).range.radius for group in self.groups), default=0.0)

    def check_rounding(self, t: float, dt: float) -> None:
        """Warns or raises if rounding errors show by the time t. Few calls do any work."""
        if t > self.next_rounding_check:
            pencils = [group.balanced(dt) for group in self.groups]
            self.next_rounding_check = check_rounding(pencils, t, STIFF_TRANSPORT)

    def solve_free(self, load: Block, once: bool = False) -> Block:
        """M⁻¹ load on the functions that vanish at the Dirichlet nodes. It overwrites `load`.

        With `once`, the factors of M are not kept.
        """
        load[self.unknowns.fixed], pencils = 0, [group.pencil for group in self.groups]
        solves = [pencil.mass_solver() if once else pencil.solve_mass for pencil in pencils]
        return self.by_groups(solves)(load, out=load)

    def reduced(self, load: Block) -> Block:
        """Passes the loads of the algebraic species on to the others, in place."""
        if self._algebraic and self.feels_algebraic:
            load[self.unknowns.fixed] = 0
            load -= self._algebraic.columns @ self._algebraic.solve(load[self._algebraic_rows])
        return load

    def completed(self, t: float, u: Block, sources: Block) -> Block:
        """The nodes of u, with the algebraic species that the others and these loads give."""
        assert self._algebraic is not None
        values, load = self._loads(t if self.timed else 0.0)
        out, load = u[: self.unknowns.rows].copy(), sources + load
        load += np.concatenate([source.at(t) for source in self.point_sources])[:, None]
        load[self.unknowns.fixed] = out[self._algebraic_rows] = 0
        y = self._algebraic.solve(load[self._algebraic_rows] - self._algebraic.rows @ out)
        out[self._algebraic_rows] = y + values[self._algebraic_rows]
        return out

    def data(self, t: float) -> tuple[Block, Block]:
        """The Dirichlet values, and the forcing that the data would give if they were constant."""
        return self._data(t) if self.timed else self._steady

    @functools.cached_property
    def _steady(self) -> tuple[Block, Block]:
        return self._data(0.0)

    @functools.cached_property
    def steady_forcing(self) -> tuple[np.ndarray | slice, Block]:
        """The rows that constant data and sources force, and their forcing."""
        g = self._steady[1] + self.injected(0.0, 0.0)
        rows = np.flatnonzero(g)
        return (rows, g[rows]) if 4 * len(rows) < len(g) else (slice(None), g)

    def _data(self, t: float) -> tuple[Block, Block]:
        values, load = _loads(self.K, self.boundary, t)
        once = not (self.timed or self.data_vary or self.coupled or self.family.varies)
        g = self.solve_free(self.reduced(load), once)
        return values, g - self.coupling(self._shift[:, None] * values)

    def injected(self, start: float, end: float) -> Block | float:
        """The forcing by the point sources, on average between these times."""
        if not any(self.point_sources):
            return 0.0
        load = np.concatenate([source.between(start, end) for source in self.point_sources])
        return self.solve_free(self.reduced(load[:, None]))

    def coupling(self, values: Block) -> Block | float:
        """What values at the Dirichlet nodes project to on the others."""
        return self.solve_free(self.M @ values) if self.coupled else 0.0

    def by_groups(self, products: Sequence[FusedMap]) -> FusedMap:
        """Joins a product for each group into one for all species."""

        def product(
            x: Block, scale: float = 1.0, plus: WeightedBlocks = (), out: Block | None = None
        ) -> Block:
            x = kernels.checked(x, self.unknowns.rows)
            out = kernels.empty(*x.shape) if out is None else out
            for group, own_product in zip(self.groups, products, strict=True):
                rows, own = group.rows, out[group.rows]
                result = own_product(x[rows], scale, [(w, block[rows]) for w, block in plus], own)
                if not isinstance(rows, slice):
                    out[rows] = result
            out[self._algebraic_rows] = 0
            return out

        return products[0] if len(self.pencils) == 1 else product


def _loads(K: DistributedCsr, boundary: Sequence[BoundaryData], t: float) -> tuple[Block, Block]:
    """The Dirichlet values, and the load of all boundary data."""
    parts = zip(*(data.at(t) for data in boundary), strict=True)
    values, load = (np.concatenate(part)[:, None] for part in parts)
    return values, load - K @ values
