"""Boundary data as values at Dirichlet nodes and as a load vector, at any time."""

import functools
from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem, la

from ..._parallel import share_errors
from ..._problem import (
    BoundaryPart,
    FacetData,
    HeldRegion,
    NumpyData,
    depends,
    region_indicator,
    switches,
)
from ..space.assembly import AssembledSpecies
from ..space.evaluation_points import Nodes
from ..space.form_compilation import compiled_parts
from ..term_kernels.pointwise_kernel import at_points
from ..varying.frozen_inputs import loaded_inputs


class BoundaryData:
    """Evaluates the boundary data of one species at any time. Collective.

    `fixed` marks its Dirichlet nodes. The data are `homogeneous` if all are zero, `timed` if any
    depends on t, and `may_jump` unless they are known to be continuous in t.
    """

    def __init__(self, assembled: AssembledSpecies, nodes: Nodes, time: fem.Constant) -> None:
        self._nodes, self._time, V = nodes, time, nodes.V
        self._inputs = loaded_inputs()
        is_dirichlet = np.zeros(nodes.dofs.count)
        self._dirichlet_data: list[tuple[np.ndarray, Callable[[float], np.ndarray]]] = []
        for part in assembled.dirichlet_parts:
            rows = fixed_dofs(part, nodes)
            is_dirichlet[rows] = 1
            g = ufl.as_ufl(0) if part.g is None else part.g
            points = nodes.dofs
            if isinstance(part, HeldRegion):  # On its edge, the data of other cells must not count.
                points = points.averaging_by(region_indicator(nodes.mesh, part.cells))
            values_at = at_points(g, f"g of {part.name}", points, time, rows)
            self._dirichlet_data.append((rows, values_at))
        # A periodic node takes the value at its kept dof, or else the mean of those at its copies.
        dof_map = nodes.periodic_map
        self.fixed = dof_map.fold(is_dirichlet) > 0
        self._shares = is_dirichlet * (1 - dof_map.unfold(is_dirichlet[dof_map.kept]))
        self._shares[dof_map.kept] = is_dirichlet[dof_map.kept]
        self._shares /= dof_map.unfold(dof_map.fold(self._shares)).clip(1)

        self._load_forms: list[fem.Form] = []
        self._facet_data: list[FacetData] = []
        v = ufl.TestFunction(V)
        for part, weight, ds in assembled.loads:
            if part.g is not None:
                g = self._interpolated(part, part.g) if isinstance(part.g, NumpyData) else part.g
                if not isinstance(g, ufl.classes.Zero):
                    self._load_forms += compiled_parts(weight * g * v * ds, V.mesh)
        if assembled.volume_load is not None:
            self._load_forms += compiled_parts(assembled.volume_load * v * ufl.dx, V.mesh)

        parts = [*assembled.dirichlet_parts, *(part for part, _, _ in assembled.loads)]
        data = [g for g in [*(part.g for part in parts), assembled.volume_load] if g is not None]
        self.homogeneous = not data
        timed_numpy = any(isinstance(g, NumpyData) and "t" in g.parameters for g in data)
        symbolic = [g for g in data if not isinstance(g, NumpyData)]
        self.timed = timed_numpy or any(depends(g, time) for g in symbolic)
        self.may_jump = timed_numpy or any(switches(g, time) for g in symbolic)

    def values(self, t: float) -> np.ndarray:
        """The Dirichlet values, and zero at other nodes."""
        values = np.zeros(len(self._shares))
        with self._inputs.loaded(), share_errors(self._nodes.comm):
            for rows, g in self._dirichlet_data:
                values[rows] = g(t)
        return self._nodes.periodic_map.fold(values * self._shares)

    def rates_by_differences(self, t: float, scale: float) -> np.ndarray:
        """The time derivatives of the Dirichlet values just before t, or just after 0.

        The differences are taken over a tiny share of the time `scale`.
        """
        h = scale * (-(2.0**-21) if t else 2.0**-17)
        first, second, third = (self.values(t + k * h) for k in (1, 2, 3))
        return (5 * (second - first) - 3 * (third - second)) / (2 * h)

    def at(self, t: float) -> tuple[np.ndarray, np.ndarray]:
        """The Dirichlet values, and the load ∫ g v ds of the other conditions."""
        return self._at(t) if self.timed else self._steady

    @functools.cached_property
    def _steady(self) -> tuple[np.ndarray, np.ndarray]:
        return self._at(0.0)

    def _at(self, t: float) -> tuple[np.ndarray, np.ndarray]:
        nodes = self._nodes
        with self._inputs.loaded():
            values, load = self.values(t), la.vector(nodes.V.dofmap.index_map)
            self._assemble_load(t, values, load.array)
            return values, nodes.collect(load)

    def _assemble_load(self, t: float, values: np.ndarray, load: np.ndarray) -> None:
        with share_errors(self._nodes.comm):
            for data in self._facet_data:
                data.update(t)
            self._time.value = t
            for form in self._load_forms:
                fem.assemble_vector(load, form)
            if not (np.isfinite(values).all() and np.isfinite(load).all()):
                raise ValueError(f"The boundary data are not finite at t = {t:g}. Correct g.")

    def _interpolated(self, part: BoundaryPart, g: NumpyData) -> fem.Function:
        V = self._nodes.V
        self._facet_data.append(FacetData(g, V.mesh, part.facets, max(V.ufl_element().degree, 1)))
        return self._facet_data[-1].function


def fixed_dofs(part: BoundaryPart | HeldRegion, nodes: Nodes) -> np.ndarray:
    """This rank's dofs on which a Dirichlet condition holds. Collective."""
    dim = nodes.mesh.topology.dim
    where = (dim, part.cells) if isinstance(part, HeldRegion) else (dim - 1, part.facets)
    rows = fem.locate_dofs_topological(nodes.V, *where)
    return rows[rows < nodes.V.dofmap.index_map.size_local]
