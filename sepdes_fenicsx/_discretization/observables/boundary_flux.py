"""The observable `Flux`: the mass that the discrete equation loses through part of the boundary.

The boundary terms of the equation give what crosses the boundary. At Dirichlet nodes, the rest of
the flux is the residual of their rows.
"""

import contextlib
import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
import ufl
from dolfinx.mesh import Mesh

from ..._linalg import Block
from ..._mesh import facet_entities
from ..._problem import BoundaryPart, rewriting
from ..boundary.boundary_data import BoundaryData
from ..boundary.local_rates import LocalRates
from ..model import DiscreteModel
from ..space.assembly import assemble
from ..space.boundary_terms import (
    advective_terms,
    conormal_terms,
    facet_keys,
    facet_measure,
    restricted_measure,
    surface_terms,
)
from .block_functional import BlockFunctional, NeedsAssembly
from .mass_rates import MassRate, count_holders


class BoundaryFlux:
    """The flux of species number i through exterior facets. A call gives this rank's share."""

    def __init__(self, model: DiscreteModel, i: int, facets: np.ndarray) -> None:
        nodes, assembled, time = model.unknowns.nodes, model.assembled[i], model.equations.time
        u, v = ufl.TrialFunction(nodes.V), ufl.TestFunction(nodes.V)
        species, sides = model.equations.species, _cell_sides(nodes.mesh, facets)
        forms = {j: [form(u, v)] for (k, j), form in model.equations.coupling.items() if k == i}
        forms[i] = species[i].extra(u, v)

        self._weights = np.zeros((len(species), nodes.count))
        for j, extra in forms.items():
            outflows = assembled.outflow_forms if j == i else []
            terms = [
                *surface_terms([*outflows, *extra], sides, nodes.mesh),
                *advective_terms(extra, sides, nodes.mesh),
            ]
            self._weights[j] = nodes.matrix(terms).T.sums()
        for pairs, matrix in assembled.inflow_corrections:
            chosen = np.isin(facet_keys(pairs), facet_keys(sides))
            self._weights[i] += matrix.scaled(1.0 * chosen).T.sums()
        loads = [
            (part, weight, restricted_measure(sides, (v * ds).integrals()[0], nodes.mesh))
            for part, weight, ds in assembled.loads
        ]
        self._flux_data = BoundaryData(
            dataclasses.replace(assembled, loads=loads, dirichlet_parts=[], volume_load=None),
            nodes,
            time,
        )
        self._local_rates = LocalRates(model.equations, loads, [], nodes)
        self._split = model.unknowns.split

        parts = [part for part in assembled.dirichlet_parts if isinstance(part, BoundaryPart)]
        fixed = np.concatenate([facets[:0], *(part.facets for part in parts)])
        measured, unmeasured = np.intersect1d(fixed, facets), np.setdiff1d(fixed, facets)
        self._dirichlet_flux = None
        if nodes.comm.allreduce(len(measured)):
            forms[i] += species[i].diffusion(u, v)
            measured, unmeasured = (_cell_sides(nodes.mesh, f) for f in (measured, unmeasured))
            self._dirichlet_flux = DirichletFlux(model, i, measured, unmeasured, forms)

    def __call__(self, t: float, u: Block) -> np.ndarray:
        flux = self._weights.ravel() @ u
        if not self._flux_data.homogeneous:
            flux -= self._flux_data.at(t)[1].sum()
        if self._local_rates:
            flux -= self._local_rates.load(t, self._split(u)).sum(axis=0)
        return flux + self._dirichlet_flux(t, u) if self._dirichlet_flux else flux


class DirichletFlux:
    """The flux through the `measured` Dirichlet facets, from the residual at their nodes.

    `unmeasured` are the other Dirichlet facets. `forms` are the terms of a(u, v) that may hold a
    conormal derivative, by the species of u.
    """

    def __init__(
        self,
        model: DiscreteModel,
        i: int,
        measured: np.ndarray,
        unmeasured: np.ndarray,
        forms: Mapping[int, Sequence[ufl.Form]],
    ) -> None:
        self._model, self._i, nodes = model, i, model.unknowns.nodes
        product = ufl.TrialFunction(nodes.V) * ufl.TestFunction(nodes.V)
        area, other_area = (
            nodes.reduce(assemble([product * facet_measure(f)], nodes.V)).diagonal()
            for f in (measured, unmeasured)
        )
        # What a node of a held region takes out belongs to that region.
        held = count_holders(model.equations.species[i].held_regions or [], nodes) > 0
        counts = model.linear.boundary[i].fixed & ~held
        w = np.divide(area, area + other_area, out=np.zeros(nodes.count), where=counts).round(14)
        self._residual = MassRate(model, i, w)

        self._weights = np.zeros((len(model.unknowns.names), nodes.count))
        self._corner_terms: list[BlockFunctional] = []
        if nodes.comm.allreduce(np.count_nonzero(w * (1 - w))):
            self._split_at_corners([(measured, (1 - w) * ~held), (unmeasured, -w)], forms)

    def __call__(self, t: float, u: Block) -> np.ndarray:
        species = self._model.terms.state(t, u)
        corners = sum(term(t, species.__getitem__, u.shape[1]) for term in self._corner_terms)
        return self._residual(t, u) + self._weights.ravel() @ u + corners

    def _split_at_corners(
        self,
        weighted_facets: Sequence[tuple[np.ndarray, np.ndarray]],
        forms: Mapping[int, Sequence[ufl.Form]],
    ) -> None:
        """Divides the flux at nodes that touch both measured and unmeasured facets.

        Each side gets the conormal flux on its own facets, and w divides the rest.
        """
        model, nodes = self._model, self._model.unknowns.nodes
        equations = model.equations
        g, symbols = equations.species[self._i].flux, equations.state_symbols
        for facets, weight in weighted_facets:
            for j, terms in forms.items():
                facet_terms = nodes.matrix([*surface_terms(terms, facets, nodes.mesh)])
                facet_terms += nodes.matrix([*conormal_terms(terms, facets, nodes.mesh)])
                self._weights[j] -= facet_terms.scaled(weight).T.sums()
            if g is not None:
                outwards = ufl.dot(
                    rewriting.just_after(g, equations.time), ufl.FacetNormal(nodes.mesh)
                )
                ds = facet_measure(facets)(degree=3 * nodes.V.ufl_element().degree)
                form = rewriting.weighted(outwards * nodes.function(weight) * ds, nodes.weight)
                with contextlib.suppress(NeedsAssembly):  # Then w divides this term too.
                    self._corner_terms.append(BlockFunctional(form, nodes, equations.time, symbols))


def _cell_sides(mesh: Mesh, facets: np.ndarray) -> np.ndarray:
    return facet_entities(mesh, facets).reshape(-1, 2)
