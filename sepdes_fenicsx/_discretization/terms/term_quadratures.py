"""The quadratures of the terms that are not pointwise. All variants of a model share them."""

from ..._problem import Equations
from ..boundary.facet_points import FacetPoints
from ..space.evaluation_points import Nodes, QuadratureEvaluation
from ..term_kernels.cell_kernel import CellQuadrature
from .kernel_matrix import KernelMatrix


class TermQuadratures:
    """Those in the `cells`, on the `facets` of each noisy boundary, and of each of the `kernels`.

    `cells` serves fluxes and terms with gradients, and is None if there are none `in_cells`.
    """

    def __init__(self, equations: Equations, nodes: Nodes, in_cells: bool = True) -> None:
        self.cells: CellQuadrature[QuadratureEvaluation] | None = None
        if in_cells and any(e.has_derivatives for e in equations.species):
            # This is exact for a quadratic flux, which then conserves the energy as it should.
            degree = 3 * nodes.V.ufl_element().degree - 1
            self.cells = CellQuadrature(nodes, QuadratureEvaluation(nodes, degree))
        parts = dict.fromkeys(noise.boundary for noise in equations.noises)
        self.facets = {part: FacetPoints(nodes, part) for part in parts if part}
        kernels = dict.fromkeys(value.kernel for value in equations.nonlocal_values)
        periods = equations.domain.periodic_facets.periods
        self.kernels = {k: KernelMatrix(k, nodes, periods) for k in kernels if k}
        self.are_needed = bool(self.cells or self.facets or equations.nonlocal_values)
