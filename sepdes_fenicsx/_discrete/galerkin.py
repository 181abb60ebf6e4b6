"""Lagrange finite elements: with consistent mass, lumped, or lumped and upwinded."""

from collections.abc import Sequence

import ufl

from .. import forms
from .._equation import Equation, argument
from .._linalg import Rows
from .._mesh import Domain, outer_ds
from . import extra, inflow, upwind
from .assembly import Assembled, Load, Upstream, assemble, lumped
from .elements import Elements
from .peclet import check_velocity
from .points import Nodes

_DERIVATIVES = [extra.DIFFUSION, extra.ADVECTION, extra.ADJOINT]


def discretize(
    equation: Equation, domain: Domain, nodes: Nodes, kind: str, alone: bool
) -> Assembled:
    """`alone` says that no other species takes part in its diffusion."""

    def matrix(terms: Sequence[ufl.Form]) -> Rows:
        return nodes.reduce(assemble(terms, V))

    V, own = nodes.V, coupling(equation, nodes, kind)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    diffusion = matrix(equation.diffusion(u, v))
    remainder = matrix(equation.advection(u, v, outer_ds(domain)))
    loads: list[Load] = [(p, 1, p.ds()) for p in equation.boundary if not p.dirichlet]
    upstream: list[Upstream] = []
    if kind == "upwind":
        upwinding, more, upstream = _upwinding(equation, domain, nodes, diffusion + remainder)
        remainder, loads = remainder + upwinding, loads + more
    elif alone:
        check_velocity(equation, V, kind)
    robin = matrix(equation.robin(u, v))
    remainder += (robin if kind == "fem" else lumped(robin)) + own
    stiffness = diffusion + remainder
    if not diffusion.is_symmetric:  # The skew part of a tensor acts as advection.
        remainder += 0.5 * (diffusion - diffusion.T)
    surface, fixed = equation.robin(u, v), [p for p in equation.boundary if p.dirichlet]
    if equation.velocity is not None:  # The convective form differs from this inside alone.
        surface.append(forms.conservative_advection(equation.velocity, u, v))
    return Assembled(stiffness, remainder, loads, fixed, surface, upstream)


def coupling(equation: Equation, nodes: Nodes, kind: str) -> Rows:
    """The matrix of the `extra_form`."""
    V = nodes.V
    if (order := extra.order(equation)) > V.ufl_element().degree:
        lost = "second derivatives of u or v, which elements of degree 1 lack. Integrate by parts"
        if kind == "fv" and order == 1:
            lost = "derivatives, which discretization='fv' lacks. Use discretization='lumped'"
        raise ValueError(f"{argument('extra_form', equation.name)} has {lost}.")
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    if kind in ("fem", "fv"):
        return nodes.reduce(assemble(equation.extra(u, v), V))
    others = [term for which in _DERIVATIVES for term in extra.terms(equation, u, v, which)]
    # Terms without derivatives are masses too.
    masses = lumped(assemble(extra.terms(equation, u, v, extra.MASS), V))
    return nodes.reduce(masses + assemble(others, V))


def _upwinding(
    equation: Equation, domain: Domain, nodes: Nodes, galerkin: Rows
) -> tuple[Rows, list[Load], list[Upstream]]:
    V = nodes.V
    boxes = equation.diffusivity is not None and not V.mesh.ufl_cell().is_simplex
    if equation.velocity is None and not boxes and not extra.order(equation):
        return 0 * galerkin, [], []
    cells = Elements(V.mesh, domain.seams)
    D, A, adjoint = (extra.matrices(equation, cells, kind) for kind in _DERIVATIVES)
    # An extra −u q·∇v is the conservative form, plus a Robin term with α = −q·n, to be lumped.
    outflow = ufl.dot(extra.velocities(equation, cells)[1], ufl.FacetNormal(V.mesh))
    outflow *= ufl.TrialFunction(V) * ufl.TestFunction(V)
    outflows = [] if isinstance(outflow, ufl.classes.Zero) else [outflow * outer_ds(domain)]
    border = nodes.reduce(assemble(outflows, V))
    galerkin += cells.assembled(D + A + adjoint) + border
    D += cells.matrices(equation.diffusion(cells.u, cells.v))
    A -= adjoint.mT
    if equation.velocity is not None:
        A += cells.matrices([forms.advection(equation.velocity, cells.u, cells.v)])
    upwinding = upwind.correction(cells, galerkin, D, A)
    matrix, loads, upstream = inflow.restored(equation, domain.facets(), cells, upwinding, A)
    return upwinding + matrix + border - lumped(border), loads, upstream
