"""Quadrature points on a part of the boundary, where a noise adds the load ∫ b ΔW v ds."""

from collections.abc import Sequence

import basix
import numpy as np
import scipy.sparse

from ..._linalg import Block, DistributedCsr
from ..._problem import BoundaryPart, Expr
from ..space.assembly import BoundaryLoad
from ..space.evaluation_points import Nodes
from ..space.quadrature_points import QuadraturePoints
from .local_rates import facet_shares


class FacetPoints:
    """The rule is exact for the boundary's mass matrix. `ids` do not depend on the ranks.

    The `weights` include that of the domain. In 1D the boundary is a point of measure 1.
    """

    def __init__(self, nodes: Nodes, part: BoundaryPart) -> None:
        self._nodes, self._part = nodes, part
        mesh, element = nodes.mesh, nodes.V.ufl_element()
        kinds = basix.cell.subentity_types(mesh.basix_cell())[-2]
        degree = 2 * max(element.degree, 1) + (0 if nodes.weight is None else 2)
        cells, sides = part.entities.reshape(-1, 2).T
        self._groups = [
            QuadraturePoints(mesh, cells[sides == side], *_rule(kind, degree), side)
            for side, kind in enumerate(kinds)
        ]
        self.x = np.hstack([group.x for group in self._groups])
        self.weights = np.concatenate([group.weights for group in self._groups])
        if nodes.weight is not None:
            self.weights *= self.sample(nodes.weight)
        self.ids = np.concatenate([nodes.keys(g.rule)[g.cells].ravel() for g in self._groups])

        values, columns = [], []
        for group in self._groups:
            table, rows = element.tabulate(0, group.rule)[0], nodes.cell_rows[group.cells]
            values.append(np.tile(table.ravel(), len(rows)))
            columns.append(np.repeat(rows, len(table), axis=0).ravel())
        starts = element.dim * np.arange(len(self.weights) + 1)
        arrays = (np.concatenate(values), np.concatenate(columns), starts)
        matrix = scipy.sparse.csr_array(arrays, (len(self.weights), nodes.total))
        self._B = DistributedCsr(matrix, nodes.comm, nodes.count)
        self._load = self._B.scaled(self.weights).T

    def values(self, nodal: Block) -> Block:
        return self._B @ nodal

    def load(self, values: Block, out: Block) -> Block:
        return self._load.multiply(values, out=out)

    def sample(self, expression: Expr) -> np.ndarray:
        return np.concatenate([group.sample(expression) for group in self._groups])

    def gains(self, loads: Sequence[BoundaryLoad]) -> np.ndarray:
        """The factor that the discretization gives this part's data at each node.

        It is 1 for Galerkin's method, but not for upwinding at an inflow, or for finite volumes.
        """
        own = [(factor, ds) for part, factor, ds in loads if part.facets is self._part.facets]
        if self._nodes.V.ufl_element().degree and len(own) == 1:
            return np.ones(self._nodes.count)
        shares = sum(facet_shares(factor, ds, self._nodes) for factor, ds in own)
        plain = self._load.sums()
        return np.divide(shares, plain, out=np.ones_like(plain), where=plain > 0)


def _rule(facet: basix.CellType, degree: int) -> tuple[np.ndarray, np.ndarray]:
    if facet == basix.CellType.point:
        return np.zeros((1, 0)), np.ones(1)
    return basix.make_quadrature(facet, degree)
