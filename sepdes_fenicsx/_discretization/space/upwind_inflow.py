"""Keeps upwinding consistent where the flow enters through a Neumann or Robin boundary.

No node lies upstream there, so upwinding drops the node's advection, and its error travels through
the whole domain. What it drops is c·∇u for some vector c. That is put back from the data, which
give Dᵀn·∇u, and from differences to the node's neighbours on the boundary.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence

import basix
import numpy as np
import scipy.sparse  # SciPy loads scipy.optimize, which is slow to import, at its first use.
import ufl
from dolfinx import fem
from ufl.algorithms.map_integrands import map_integrands

from ..._codegen import forms_jit, reused
from ..._linalg import DistributedCsr
from ..._mesh import Domain, facet_entities
from ..._problem import BoundaryPart, Equation
from . import extra_form
from .assembly import BoundaryLoad, InflowCorrection, lumped
from .boundary_flow import normal_velocity, sampled_functions
from .element_matrices import ElementMatrices

_NEGLIGIBLE = 1e-9  # Of the advection at a facet. A smaller inflow is a rounding error.
_GRAZING = 0.05  # Below this share of a node's flow, an inflow turns into a wall by degrees.
_ROUNDING = 1e-6  # Of a node's inflow. Rounding tilts a wall far from the origin by less.


@dataclasses.dataclass(frozen=True)
class _InflowVertices:
    """Data at each vertex of each inflow facet, as integrals against its basis function."""

    node: np.ndarray
    dropped: np.ndarray  # The vector c of the term c·∇u that upwinding has dropped.
    throughflow: np.ndarray  # The size of all advection at the node.
    inflow: np.ndarray
    alpha: np.ndarray
    conormal: np.ndarray
    neighbours: np.ndarray
    offsets: np.ndarray  # The vectors to the neighbours, which are the facet's vertices.


def inflow_correction(
    equation: Equation, domain: Domain, cells: ElementMatrices, entries: np.ndarray, A: np.ndarray
) -> tuple[DistributedCsr, list[BoundaryLoad], InflowCorrection] | None:
    """What to add to the matrix and to the loads, and the former by facet, if any flow enters.

    `entries` are those of upwinding on the cells' pattern. `A` has the cells' advection.
    """
    mesh, gdim = cells.mesh, cells.mesh.geometry.dim

    @functools.cache
    def dropped() -> np.ndarray:
        shares = cells.pattern.shares(entries).take(cells.pattern.slots)
        return cells.totals(shares @ cells.x - shares.sum(axis=2, keepdims=True) * cells.x)

    @functools.cache
    def throughflow() -> np.ndarray:
        return cells.totals(np.einsum("cij->ci", np.abs(A))[..., None])[..., 0]

    local_vertices, part_dofs, facets = [], [], []
    for part, side, integrate in _facet_integrators(equation, domain, cells):
        vertices = cells.facets[side]
        cell, integrals = part.entities[::2, None], integrate()[:, vertices]
        flows = integrals[..., 0]
        if not mesh.comm.allreduce(np.count_nonzero(flows > 0)):
            continue
        # The facet's own cell has a part of the throughflow, and mostly shows that nothing enters.
        may_enter = flows.sum(1) > _NEGLIGIBLE * np.abs(A[cell, vertices]).sum(axis=(1, 2))
        if not mesh.comm.allreduce(np.count_nonzero(may_enter)):
            continue
        threshold = _NEGLIGIBLE * throughflow()[cell, vertices].sum(1)
        # A flow that enters at one end of a facet and leaves at the other follows a curved wall.
        entering = (flows.sum(1) > threshold) & (flows.min(1) > -threshold)
        if not mesh.comm.allreduce(np.count_nonzero(entering)):
            continue
        at, integrals = (cell[entering], vertices), integrals[entering]
        integrals[..., 1] += _extra_alpha(equation, cells, side)[at]
        inflow, alphas, *_ = integrals.reshape(-1, 2 + gdim).T
        x, ids, count = cells.x[at], cells.ids[at], len(vertices)
        inflow_vertices = _InflowVertices(
            node=ids.ravel(),
            dropped=dropped()[at].reshape(-1, gdim),
            throughflow=throughflow()[at].ravel(),
            inflow=inflow,
            alpha=alphas,
            conormal=integrals[..., 2:].reshape(-1, gdim),
            neighbours=np.repeat(ids, count, axis=0),
            offsets=(x[:, None] - x[:, :, None]).reshape(-1, count, gdim),
        )
        local_vertices.append(dataclasses.astuple(inflow_vertices))
        part_dofs.append((part, cells.dofs[at].ravel()))
        facets.append(part.entities.reshape(-1, 2)[entering].repeat(count, axis=0))
    if not local_vertices:
        return None

    # A node's facets may lie on several ranks, so each rank treats the whole inflow.
    by_rank = mesh.comm.allgather(
        [np.concatenate(field) for field in zip(*local_vertices, strict=True)]
    )
    inflow_vertices = _InflowVertices(
        *(np.concatenate(field) for field in zip(*by_rank, strict=True))
    )
    gains, rates = _decompose_dropped(inflow_vertices)

    upwinding = cells.pattern.matrix(entries)
    rows = inflow_vertices.node - upwinding.offset
    is_owned = (rows >= 0) & (rows < cells.owned)
    i, j = np.broadcast_arrays(rows[is_owned, None], inflow_vertices.neighbours[is_owned])
    couplings = (rates[is_owned].ravel(), (i.ravel(), j.ravel()))
    along_boundary = upwinding.like(scipy.sparse.coo_array(couplings, upwinding.csr.shape))
    robin = np.bincount(rows[is_owned], (gains * inflow_vertices.alpha)[is_owned], cells.owned)

    loads, start = [], sum(len(fields[0]) for fields in by_rank[: mesh.comm.rank])
    pairs = np.concatenate(facets)
    local = slice(start, start + len(pairs))
    diagonal = gains[local] * inflow_vertices.alpha[local] + rates[local].sum(axis=1)
    values = np.column_stack([diagonal, -rates[local]])
    columns = np.column_stack([inflow_vertices.node[local], inflow_vertices.neighbours[local]])
    arrays = values.ravel(), columns.ravel(), np.arange(0, values.size + 1, values.shape[1])
    by_facet = upwinding.like(scipy.sparse.csr_array(arrays, (len(pairs), upwinding.csr.shape[1])))
    for part, dofs in part_dofs:
        part_gains, start = gains[start : start + len(dofs)], start + len(dofs)
        if part.has_data and mesh.comm.allreduce(np.count_nonzero(part_gains)):
            loads.append(_lumped_load(cells, part, dofs, part_gains))
    stiffness = lumped(along_boundary) - along_boundary + upwinding.diagonal_of(robin)
    return stiffness, loads, (pairs, by_facet)


def _facet_integrators(
    equation: Equation, domain: Domain, cells: ElementMatrices
) -> list[tuple[BoundaryPart, int, Callable[[], np.ndarray]]]:
    """For each of `_flux_parts_by_side`, what integrates the inflow, α and the conormal."""

    def build() -> list[tuple[BoundaryPart, int, Callable[[], np.ndarray]]]:
        q, adjoint = extra_form.velocities(equation, cells)
        if q is None:
            return []
        D, n = extra_form.diffusivity(equation, cells), ufl.FacetNormal(cells.mesh)
        conormal = n if D is None else ufl.dot(n, D) if D.ufl_shape else D * n
        leaving, found = normal_velocity(q, cells.mesh), []
        for part, side in _flux_parts_by_side(cells, equation.boundary, domain.facets()):
            alpha = (0 if part.alpha is None else part.alpha) - ufl.dot(adjoint, n)
            values = ufl.as_vector([-leaving, alpha, *conormal])
            found.append((part, side, cells.integrator(values, part.ds(4), part.entities[::2])))
        return found

    # With these, the forms hold Functions that are filled as they are built.
    if equation.extra_form or equation.velocity is None or sampled_functions(equation.velocity):
        return build()
    return reused(lambda: (_facet_integrators, equation), build)


def _lumped_load(
    cells: ElementMatrices, part: BoundaryPart, dofs: np.ndarray, gains: np.ndarray
) -> BoundaryLoad:
    """The load gain · g ∫φ at each vertex. It is lumped, since each vertex has its own gain."""
    ds = part.ds(1)
    if cells.mesh.topology.dim > 1:
        ds = ds(metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
    exact = cells.vector(cells.v * part.ds(4))
    by_vertex_rule = fem.assemble_vector(forms_jit.form(cells.v * ds)).array
    weight = fem.Function(cells.dg_space)
    weight.x.array[dofs] = gains * exact[dofs] / by_vertex_rule[dofs]
    return part, weight, ds


def _flux_parts_by_side(
    cells: ElementMatrices, boundary: Sequence[BoundaryPart], unconditioned: np.ndarray
) -> Iterator[tuple[BoundaryPart, int]]:
    """The parts that prescribe a diffusive flux, split by which side of its cell a facet is."""
    mesh = cells.mesh
    for part in boundary:
        unconditioned = np.setdiff1d(unconditioned, part.facets).astype(np.int32)
    default = BoundaryPart(
        "boundary", unconditioned, facet_entities(mesh, unconditioned), False, None, None
    )
    for part in [*boundary, default]:
        entities = part.entities.reshape(-1, 2)
        for side in range(len(cells.facets)):
            chosen = entities[entities[:, 1] == side].ravel()
            if not (part.dirichlet or part.advective) and mesh.comm.allreduce(len(chosen)):
                yield dataclasses.replace(part, entities=chosen), side


def _extra_alpha(equation: Equation, cells: ElementMatrices, side: int) -> np.ndarray:
    """∫ αφ on one side of each cell, where an extra term α u v ds makes the condition Robin's."""
    mesh = cells.mesh
    normal = fem.Constant(mesh, basix.cell.facet_outward_normals(mesh.basix_cell())[side])
    on_side = ufl.conditional(ufl.dot(ufl.classes.ReferenceNormal(mesh), normal) > 0.9, 1, 0)
    forms = extra_form.terms(equation, cells.u, cells.v, extra_form.MASS, "exterior_facet")
    return cells.matrices([map_integrands(lambda f: on_side * f, form) for form in forms]).sum(
        axis=2
    )


def _decompose_dropped(inflow_vertices: _InflowVertices) -> tuple[np.ndarray, np.ndarray]:
    """Writes each node's c as a non-negative combination of its conormals and its offsets."""
    directions = np.concatenate(
        [inflow_vertices.conormal[:, None], inflow_vertices.offsets], axis=1
    )
    lengths = np.linalg.norm(directions, axis=2)
    lengths[lengths == 0] = np.inf
    directions, weights = directions / lengths[..., None], np.zeros_like(lengths)
    order = np.argsort(inflow_vertices.node)
    for rows in np.split(order, np.flatnonzero(np.diff(inflow_vertices.node[order])) + 1):
        if (inflow := inflow_vertices.inflow[rows].sum()) <= 0:
            continue
        # From α = |q·n| on, the condition itself determines the node, and its flux stays exact.
        share = 1 - max(inflow_vertices.alpha[rows].sum(), 0) / inflow
        c = share * inflow_vertices.dropped[rows[0]]
        c *= inflow / max(inflow, _GRAZING * inflow_vertices.throughflow[rows[0]])
        outwards = directions[rows, 0].sum(axis=0)
        if c @ outwards < 0:  # Only a great diffusion along a curved boundary could give that.
            c -= (c @ outwards) / (outwards @ outwards) * outwards
        if share > 0 and (size := np.linalg.norm(c)) > 0:
            # The data of each facet count as far as the flow enters through it.
            reliability = np.ones_like(lengths[rows])
            reliability[:, 0] = np.sqrt(
                np.maximum(inflow_vertices.inflow[rows] / inflow - _ROUNDING, 0)
            )
            basis = (reliability[..., None] * directions[rows]).reshape(-1, len(c))
            # The penalty picks one of many combinations, whatever the order of the facets.
            matrix = np.vstack([basis.T, 1e-3 * np.eye(len(basis))])
            best = _nonnegative_fit(matrix, np.pad(c / size, (0, len(basis))))
            weights[rows] = size * reliability * best.reshape(len(rows), -1) / lengths[rows]
    return weights[:, 0], weights[:, 1:]


def _nonnegative_fit(matrix: np.ndarray, target: np.ndarray) -> np.ndarray:
    """SciPy's `nnls` is fast, but may go astray if directions tie. Its residual then shows that."""
    x, residual = scipy.optimize.nnls(matrix, target, maxiter=1000)
    if abs(np.linalg.norm(matrix @ x - target) - residual) < 1e-12:
        return x
    fit = scipy.optimize.lsq_linear(matrix, target, (0, np.inf), method="bvls", tol=1e-14)
    return fit.x.clip(0)
