"""The layout of a block of paths: which row holds which species and node."""

import functools
from collections.abc import Iterable, Sequence

import numpy as np
from dolfinx import fem

from .._linalg import Block
from .._parallel import gather, global_sum
from .._problem import ResultFunction
from .space.evaluation_points import Nodes

type Fields = fem.Function | dict[str, fem.Function]
"""A Function, or for a system one for each species."""


class Unknowns:
    """The rows of a block of paths: the nodes of each species in turn.

    There are `rows` of them on this rank, and `total` on all. After them come `tail` rows that
    apply the boundary data (see operator/boundary_lifting.py). The Dirichlet nodes keep their rows,
    which `fixed` lists, but nothing couples to them.

    If a state `is_modal`, its rows hold coefficients, and only results hold values at the nodes.
    """

    is_modal = False

    def __init__(
        self, nodes: Nodes, names: Sequence[str | None], is_fixed: np.ndarray, tail: int
    ) -> None:
        self.nodes, self.names, self.tail, self.comm = nodes, names, tail, nodes.comm
        self.rows = len(names) * nodes.count
        self.total = len(names) * nodes.total
        self.is_fixed, self.fixed = is_fixed, np.flatnonzero(is_fixed)
        self.any_fixed = self.comm.allreduce(len(self.fixed)) > 0

    def split(self, block: Block) -> list[Block]:
        """Views of each species' rows."""
        count = self.nodes.count
        return [block[i * count : (i + 1) * count] for i in range(len(self.names))]

    def to_nodal(self, block: Block) -> Block:
        """The values at the nodes, from the `rows` of a state. It may return the block itself."""
        return block

    def from_nodal(self, values: Block) -> Block:
        """The inverse of `to_nodal`."""
        return values

    def covariance(self, u: Block, v: Block) -> tuple[np.ndarray, np.ndarray]:
        """The means of u, and the covariances of u and v over the domain: species × paths."""

        def centred(block: Block) -> tuple[np.ndarray, np.ndarray]:
            species = block[: self.rows].reshape(len(self.names), self.nodes.count, u.shape[1])
            means = global_sum(self.comm, self._shares @ species)
            return means, species - means[:, None]

        means, product = centred(u)
        product *= product if v is u else centred(v)[1]
        return means, global_sum(self.comm, self._shares @ product)

    @functools.cached_property
    def _shares(self) -> np.ndarray:
        return self.nodes.weights / global_sum(self.comm, self.nodes.weights.sum())

    def by_species[T](self, values: Iterable[T]) -> T | dict[str, T]:
        """One value for each species, as users get them: a scalar problem has no dict."""
        named = dict(zip(self.names, values, strict=True))
        return named[None] if None in named else {str(k): v for k, v in named.items()}

    def functions(
        self, values: np.ndarray, kind: str, driven_by: Sequence[tuple[int, range]] = ()
    ) -> Fields:
        """New Functions with these values. That of a scalar problem is named after `kind`."""
        functions = [ResultFunction(self.nodes.V, name=name or kind) for name in self.names]
        for function in functions:
            function.driven_by = driven_by
        self.assign(functions, values)
        return self.by_species(functions)

    def assign(self, functions: Sequence[fem.Function], values: np.ndarray) -> None:
        for function, part in zip(functions, self.split(values), strict=True):
            dofs = self.nodes.periodic_map.unfold(part)
            function.x.array[: len(dofs)] = dofs
            function.x.scatter_forward()

    def whole(self, block: Block) -> Block:
        """On the mesh's first rank, the block with all ranks' nodes in the order of their ids."""
        order, parts = self.nodes.order, [gather(self.comm, part) for part in self.split(block)]
        species = [part[order] for part in parts] if self.comm.rank == 0 else []
        return np.concatenate([*species, block[self.rows :]])

    def own(self, whole: Block) -> Block:
        """This rank's rows of a block that `whole` has gathered."""
        species = np.split(whole[: self.total], len(self.names))
        return np.concatenate([*(s[self.nodes.places] for s in species), whole[self.total :]])
