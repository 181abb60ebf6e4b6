"""The Lagrange finite elements of the discretizations "fem", "lumped" and "upwind"."""

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from ... import forms
from ..._codegen import reused
from ..._linalg import DistributedCsr
from ..._mesh import Domain, outer_ds
from ..._problem import (
    BoundaryPart,
    Equation,
    Expr,
    HeldRegion,
    argument_name,
    finite_values,
    weighted,
)
from . import extra_form, upwind, upwind_inflow
from .assembly import AssembledSpecies, BoundaryLoad, InflowCorrection, lumped
from .element_matrices import ElementMatrices
from .evaluation_points import Nodes

_DERIVATIVES = [extra_form.DIFFUSION, extra_form.ADVECTION, extra_form.ADJOINT]


@dataclass(frozen=True)
class _SpeciesForms:
    """The terms of one species in UFL. They take longer to build than to assemble again."""

    diffusion: list[ufl.Form]
    advection: list[ufl.Form]
    advection_on_boundary: list[ufl.Form]  # The part of `advection` that is not in the cells.
    robin: list[ufl.Form]
    dilution: list[ufl.Form]
    outflow: list[ufl.Form]
    loads: list[BoundaryLoad]
    need_upwinding: bool


def assemble_species(
    equation: Equation, domain: Domain, nodes: Nodes, kind: str
) -> AssembledSpecies:
    """The matrices and boundary terms of one species."""
    matrix, extra = nodes.matrix, extra_matrix(equation, nodes, kind)
    terms = nodes.cache.get((_SpeciesForms, equation), lambda: _forms(equation, domain, nodes.V))
    diffusion, loads = matrix(terms.diffusion), terms.loads
    corrections: list[InflowCorrection] = []
    masses = matrix(terms.robin) + matrix(terms.dilution, weighted=False)
    if kind == "upwind" and terms.need_upwinding:
        with nodes.cache.active():
            remainder, inflow_loads, corrections = _upwinded(
                equation, domain, nodes, terms, diffusion, masses
            )
        loads = loads + inflow_loads
    else:
        remainder = matrix(terms.advection)
        _check_velocity(equation, domain, remainder.csr.data)
        remainder += masses if kind == "fem" else lumped(masses)
    remainder += extra
    stiffness = diffusion + remainder
    if not diffusion.is_symmetric:  # The skew part of a tensor acts as advection.
        remainder += 0.5 * (diffusion - diffusion.T)
    dirichlet_parts: list[BoundaryPart | HeldRegion] = [p for p in equation.boundary if p.dirichlet]
    dirichlet_parts += equation.held_regions or []
    mass = time_mass(equation, nodes, is_lumped=kind != "fem")
    return AssembledSpecies(
        mass,
        stiffness,
        remainder,
        loads,
        dirichlet_parts,
        terms.outflow,
        corrections,
        equation.recharge_load,
    )


def _forms(equation: Equation, domain: Domain, V: fem.FunctionSpace) -> _SpeciesForms:
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    for part in equation.boundary:
        if part.advective and extra_form.terms(equation, u, v, extra_form.ADVECTION, "cell"):
            raise ValueError(
                f"{part.name} counts what the velocity carries, but extra_form has an advection of "
                "its own. Move that into velocity=."
            )
    advection, robin = equation.advection(u, v, outer_ds(domain)), equation.robin(u, v)
    outflow = [*robin]
    if equation.velocity is not None:  # Both forms of advection have this outflow.
        outflow.append(forms.conservative_advection(equation.velocity, u, v))
    diffusion_on_boxes = equation.diffusivity is not None and not V.mesh.ufl_cell().is_simplex
    flux_parts = [part for part in equation.boundary if not part.dirichlet]
    return _SpeciesForms(
        equation.diffusion(u, v),
        advection,
        [ufl.Form(form.integrals_by_type("exterior_facet")) for form in advection],
        robin,
        equation.dilution(u, v),
        outflow,
        [(part, data_factor(equation, part), part.ds_for(v)) for part in flux_parts],
        bool(advection or diffusion_on_boxes or extra_form.order(equation)),
    )


def _check_velocity(equation: Equation, domain: Domain, advection: np.ndarray) -> None:
    """A velocity that is not finite shows in its matrix, which costs less than evaluating it."""
    is_finite = domain.mesh.comm.allreduce(bool(np.isfinite(advection).all()), MPI.LAND)
    if not is_finite and equation.velocity is not None:
        finite_values(equation.velocity, domain, argument_name("velocity", equation.name))


def time_mass(equation: Equation, nodes: Nodes, is_lumped: bool) -> DistributedCsr:
    """The matrix of ∫ θ u v for the capacity θ."""
    if equation.capacity is None:
        return nodes.mass
    u, v = ufl.TrialFunction(nodes.V), ufl.TestFunction(nodes.V)
    mass = nodes.matrix([forms.mass(equation.capacity * u, v)])
    return lumped(mass) if is_lumped else mass


def data_factor(equation: Equation, part: BoundaryPart) -> Expr:
    """The factor of a flux condition's data in the load. That of an inflow is the water's flux."""
    factor = equation.alpha(part) if part.advective == "inflow" else 1
    return factor if equation.weight is None else equation.weight * factor


def extra_matrix(equation: Equation, nodes: Nodes, kind: str) -> DistributedCsr:
    """The matrix of the `extra_form`. Where the mass is lumped, so are its mass terms."""
    if equation.extra_form is None:
        return nodes.matrix([])
    V = nodes.V
    if (order := extra_form.order(equation)) > V.ufl_element().degree:
        cause = "second derivatives of u or v, which elements of degree 1 lack. Integrate by parts"
        if kind == "fv" and order == 1:
            cause = "derivatives, which discretization='fv' lacks. Use discretization='lumped'"
        raise ValueError(f"{argument_name('extra_form', equation.name)} has {cause}.")
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    if kind in ("fem", "fv"):
        return nodes.matrix(equation.extra(u, v))
    with_derivatives = [
        term for which in _DERIVATIVES for term in extra_form.terms(equation, u, v, which)
    ]
    masses = lumped(nodes.matrix(extra_form.terms(equation, u, v, extra_form.MASS)))
    return masses + nodes.matrix(with_derivatives)


def _upwinded(
    equation: Equation,
    domain: Domain,
    nodes: Nodes,
    terms: _SpeciesForms,
    diffusion_matrix: DistributedCsr,
    masses: DistributedCsr,
) -> tuple[DistributedCsr, list[BoundaryLoad], list[InflowCorrection]]:
    """The sum of advection, upwinding and the lumped masses, and the terms on the inflow boundary.

    Capitals are the cells' matrices, and the other arrays are entries on the cells' pattern.
    """
    cells = reused(
        lambda: ElementMatrices,
        lambda: ElementMatrices(nodes.mesh, domain.periodic_facets, nodes.weight),
    )
    pattern, q, u, v = cells.pattern, equation.velocity, cells.u, cells.v

    def build() -> tuple[list[ufl.Form], Callable[[], np.ndarray]]:
        form = ufl.Form([]) if q is None else weighted(forms.advection(q, u, v), nodes.weight)
        return equation.diffusion(u, v), upwind.assembler(cells, form)

    diffusion_forms, advection_in_cells = reused(lambda: (_upwinded, equation), build)
    A = advection_in_cells()
    D = None if cells.are_simplices else cells.matrices(diffusion_forms)
    diffusion = pattern.entries(diffusion_matrix)
    galerkin = advection = pattern.assembled(A)
    _check_velocity(equation, domain, advection)
    if equation.conservative:  # Its −u q·∇v is the transpose.
        on_boundary = pattern.entries(nodes.matrix(terms.advection_on_boundary))
        galerkin = on_boundary - pattern.transposed(advection)
    rest = galerkin - advection

    if equation.extra_form is not None:  # Its matrix is added elsewhere, but it is upwinded here.
        extra_D, extra_A, adjoint = (extra_form.matrices(equation, cells, k) for k in _DERIVATIVES)
        A, D = A + extra_A - adjoint.mT, None if D is None else D + extra_D
        diffusion, advection = diffusion + pattern.assembled(extra_D), pattern.assembled(A)
        outflow = _adjoint_outflow(equation, domain, nodes, cells)
        rest += pattern.assembled(adjoint + adjoint.mT) + pattern.entries(outflow)
        galerkin = galerkin + pattern.entries(outflow - lumped(outflow))

    upwinding = upwind.correction(cells, diffusion, advection, rest, D, A)
    entries = galerkin + upwinding
    entries[pattern.diagonal] += masses.sums()
    matrix = pattern.matrix(entries)
    if inflow := upwind_inflow.inflow_correction(equation, domain, cells, upwinding, A):
        stiffness, loads, by_facet = inflow
        return matrix + stiffness, loads, [by_facet]
    return matrix, [], []


def _adjoint_outflow(
    equation: Equation, domain: Domain, nodes: Nodes, cells: ElementMatrices
) -> DistributedCsr:
    """An extra −u q·∇v is the conservative form, plus a Robin term with α = −q·n, to be lumped."""
    outflow = ufl.dot(extra_form.velocities(equation, cells)[1], ufl.FacetNormal(nodes.mesh))
    outflow *= ufl.TrialFunction(nodes.V) * ufl.TestFunction(nodes.V)
    is_zero = isinstance(outflow, ufl.classes.Zero)
    return nodes.matrix([] if is_zero else [outflow * outer_ds(domain)])
