"""Sorts the species into groups that A couples. Each group has a pencil of its own."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse.csgraph

from ..._linalg import (
    Block,
    DistributedCsr,
    Pencil,
    PencilFamily,
    SchurComplement,
    block_diagonal,
    make_pencil,
)
from ..._parallel import global_sum
from ..unknowns import Unknowns
from .algebraic_species import AlgebraicSpecies, SpeciesBlocks, submatrix


class SpeciesGroup:
    """Evolving species that share a pencil: their numbers, and their `rows` in a block."""

    def __init__(self, species: Sequence[int], count: int, pencil: Pencil) -> None:
        self.species, self.pencil = species, pencil
        self.rows: slice | np.ndarray = slice(species[0] * count, (species[-1] + 1) * count)
        if species[-1] - species[0] >= len(species):
            self.rows = (count * np.array(species)[:, None] + np.arange(count)).ravel()

    def units(self, dt: float) -> np.ndarray:
        """Sizes for the species in which none outweighs another in A."""
        return np.ones(1)

    def balanced(self, dt: float) -> Pencil:
        """The pencil in those units."""
        return self.pencil

    def weighted(self, dt: float) -> Pencil:
        """The same A, with those units in the norm of M. It must have no algebraic species."""
        if len(self.species) == 1:
            return self.pencil
        M, K, fields = self.pencil.M, self.pencil.K, len(self.species)
        weights = np.repeat(self.units(dt) ** -2, M.shape[0] // fields)
        S = SchurComplement(K.scaled(weights), {}, fields)
        return make_pencil(M.scaled(weights), S, self.pencil.family, fields=fields)

    def with_inflow(self, sizes: np.ndarray, dt: float) -> np.ndarray:
        """Raises the sizes (species × paths) to what the other species feed in within a step."""
        return sizes


class CoupledSpecies(SpeciesGroup):
    """A group of several species that A couples, or of one that an algebraic species acts on.

    `rates[i, j]` is how fast species j changes species i, on the scale of the cells.
    """

    def __init__(
        self,
        species: Sequence[int],
        M: DistributedCsr,
        K: SpeciesBlocks,
        algebraic: AlgebraicSpecies | None,
        rates: np.ndarray,
        mass: DistributedCsr,
        family: PencilFamily,
    ) -> None:
        self._M, self._K, self._algebraic, self._rates, self._mass = M, K, algebraic, rates, mass
        self._balanced: dict[tuple[float, ...], Pencil] = {}
        S = schur_complement(species, K, algebraic, mass)
        super().__init__(species, mass.shape[0], make_pencil(M, S, family, fields=S.fields))

    def units(self, dt: float) -> np.ndarray:
        # A coupling one way alone is scaled to the rate 1/dt, and so is a weaker one both ways.
        i, j = np.nonzero(self._rates)
        forth, back = self._rates[i, j] * dt, self._rates[j, i] * dt
        strong = forth * back > 1
        ratios = np.where(strong, np.sqrt(forth / np.where(strong, back, 1)), forth)
        edges = np.eye(len(self._rates))[i] - np.eye(len(self._rates))[j]
        return 2 ** np.linalg.lstsq(edges, np.log2(ratios))[0].round()

    def with_inflow(self, sizes: np.ndarray, dt: float) -> np.ndarray:
        forth = self._rates * dt
        gains = forth / np.maximum(np.sqrt(forth * forth.T), 1)
        for _ in self.species[1:]:
            sizes = np.maximum(sizes, np.max(gains[:, :, None] * sizes, axis=1))
        return sizes

    def balanced(self, dt: float) -> Pencil:
        if len(set(units := self.units(dt))) == 1:
            return self.pencil
        if (key := tuple(units)) not in self._balanced:
            K = in_units(self._K, self.species, units)
            S = schur_complement(self.species, K, self._algebraic, self._mass)
            self._balanced[key] = make_pencil(self._M, S, self.pencil.family, fields=S.fields)
        return self._balanced[key]


def in_units(K: SpeciesBlocks, species: Sequence[int], units: np.ndarray) -> SpeciesBlocks:
    """The blocks for these species divided by their units. A unit of 0 uncouples its species."""
    unit = dict(zip(species, units, strict=True))
    return {(i, j): unit.get(j, 1) / (unit.get(i, 1) or np.inf) * B for (i, j), B in K.items()}


def species_groups(
    unknowns: Unknowns,
    pencils: Sequence[Pencil],
    K: SpeciesBlocks,
    algebraic: AlgebraicSpecies | None,
) -> list[SpeciesGroup]:
    """The groups. `pencils` are those of each species alone, and K has theirs on its diagonal."""
    nodes = unknowns.nodes
    evolving = [i for i in range(len(pencils)) if not algebraic or i not in algebraic.numbers]
    if all(i == j for i, j in K):
        return [SpeciesGroup([i], nodes.count, pencils[i]) for i in evolving]
    others = schur_complement(
        evolving, {k: v for k, v in K.items() if k[0] != k[1]}, algebraic, nodes.mass
    )
    rough = nodes.ids % 1009 / 1009 - 0.4
    images: Block = others @ np.kron(np.eye(len(evolving)), rough[:, None])
    masses = np.array([pencils[i].M.diagonal() for i in evolving])
    images = images.reshape(len(evolving), nodes.count, len(evolving)) / masses[:, :, None]
    rates = np.sqrt(
        global_sum(nodes.comm, np.sum(images**2, axis=1)) / global_sum(nodes.comm, rough @ rough)
    )
    count, labels = scipy.sparse.csgraph.connected_components(rates > 0, directed=False)
    groups: list[SpeciesGroup] = []
    for members in (np.flatnonzero(labels == label) for label in range(count)):
        species, own_rates = [evolving[k] for k in members], rates[np.ix_(members, members)]
        if not own_rates.any():
            groups.append(SpeciesGroup(species, nodes.count, pencils[species[0]]))
            continue
        M = block_diagonal([pencils[i].M for i in species])
        np.fill_diagonal(own_rates, 0)
        family = pencils[0].family
        groups.append(CoupledSpecies(species, M, K, algebraic, own_rates, nodes.mass, family))
    return groups


def schur_complement(
    species: Sequence[int],
    K: SpeciesBlocks,
    algebraic: AlgebraicSpecies | None,
    mass: DistributedCsr,
) -> SchurComplement:
    """K_xx − K_xy K_yy⁻¹ K_yx, for these species x and the algebraic ones y."""
    x, y = species, algebraic.numbers if algebraic else []
    K_xx = submatrix(K, x, x, mass)
    keys = [(i, j) for i in x for j in y]
    if not (algebraic and any(k in K for k in keys) and any(k[::-1] in K for k in keys)):
        return SchurComplement(K_xx, {}, len(x))
    term = algebraic.schur_term(submatrix(K, x, y, mass), submatrix(K, y, x, mass))
    return SchurComplement(K_xx, {term: 1.0}, len(x))
