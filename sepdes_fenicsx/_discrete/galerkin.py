"""Lagrange finite elements: with consistent mass, lumped, or lumped and upwinded."""

import warnings

import numpy as np
import ufl
from dolfinx import fem

from .. import forms
from .._equation import Equation, Expr, argument
from .._linalg import Rows
from .._mesh import cellwise, evaluate, midpoint
from .._parallel import largest
from . import extra, inflow, upwind
from .assembly import Assembled, Load, assemble, lumped
from .elements import Elements

_DERIVATIVES = [(True, True), (True, False), (False, True)]  # of u, and of v


def discretize(equation: Equation, V: fem.FunctionSpace, kind: str) -> Assembled:
    if extra.order(equation) > V.ufl_element().degree:
        raise ValueError(
            f"{argument('extra_form', equation.name)} has second derivatives of u or v, which "
            "elements of degree 1 lack. Integrate by parts."
        )
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    diffusion = assemble(equation.diffusion(u, v), V)
    remainder = assemble(equation.advection(u, v), V)
    loads: list[Load] = [(p, 1, p.ds()) for p in equation.boundary if not p.dirichlet]
    if kind == "upwind":
        upwinding, more = _upwinding(equation, V, diffusion + remainder)
        remainder, loads = remainder + upwinding, loads + more
    else:
        _check_peclet(equation, V, kind)
    if kind == "fem":
        remainder += assemble(equation.robin(u, v) + equation.extra(u, v), V)
    else:  # Terms without derivatives are masses too.
        masses = equation.robin(u, v) + extra.terms(equation, u, v, False, False)
        others = [term for which in _DERIVATIVES for term in extra.terms(equation, u, v, *which)]
        remainder += lumped(assemble(masses, V)) + assemble(others, V)
    stiffness = diffusion + remainder
    if not diffusion.is_symmetric:  # The skew part of a tensor acts as advection.
        remainder += 0.5 * (diffusion - diffusion.T)
    return Assembled(stiffness, remainder, loads, [p for p in equation.boundary if p.dirichlet])


def _upwinding(equation: Equation, V: fem.FunctionSpace, galerkin: Rows) -> tuple[Rows, list[Load]]:
    if equation.velocity is None and not extra.order(equation):
        if equation.diffusivity is None or V.mesh.ufl_cell().is_simplex:
            return 0 * galerkin, []
    cells = Elements(V.mesh)
    D, A, adjoint = _extra_matrices(equation, cells)
    diffusivity, velocity = _coefficients(equation, cells, D, A)
    galerkin += cells.assembled(D + A + adjoint)
    D += cells.matrices(equation.diffusion(cells.u, cells.v))
    A -= adjoint.mT
    if equation.velocity is not None:
        A += cells.matrices([forms.advection(equation.velocity, cells.u, cells.v)])
    upwinding = upwind.correction(cells, galerkin, D, A)
    if velocity is None:
        return upwinding, []
    if diffusivity is None:  # Then there are no data, and ∇X·n = 0.
        diffusivity = fem.Constant(V.mesh, 1.0)
    matrix, loads = inflow.restored(cells, upwinding, A, velocity, diffusivity, equation.boundary)
    return upwinding + matrix, loads


def _extra_matrices(equation: Equation, cells: Elements) -> list[np.ndarray]:
    """Those of the extra terms in ∇u and ∇v, in ∇u and v, and in u and ∇v."""
    return [
        cells.matrices(extra.terms(equation, cells.u, cells.v, *which, in_cells=True))
        for which in _DERIVATIVES
    ]


def _coefficients(
    equation: Equation, cells: Elements, D: np.ndarray, A: np.ndarray
) -> tuple[Expr | None, Expr | None]:
    """The diffusivity and the velocity, plus the means of those in the extra matrices D and A."""
    mesh, x = cells.mesh, cells.x
    diffusivity, velocity = equation.diffusivity, equation.velocity
    if mesh.comm.allreduce(np.count_nonzero(D)):
        more = cellwise(mesh, x.mT @ D @ x / cells.gradients()[1][:, None, None])
        identity = ufl.Identity(mesh.geometry.dim)
        diffusivity = more if diffusivity is None else more + diffusivity * identity
    if mesh.comm.allreduce(np.count_nonzero(A)):
        more = cellwise(mesh, (A @ x).sum(axis=1) / cells.gradients()[1][:, None])
        velocity = more if velocity is None else more + velocity
    return diffusivity, velocity


def _check_peclet(equation: Equation, V: fem.FunctionSpace, kind: str) -> None:
    """Warns if h·D⁻¹q/2 exceeds 1, for a vector h between two points of a cell."""
    mesh, centre, name = V.mesh, midpoint(V.mesh), "velocity"
    diffusivity, velocity = equation.diffusivity, equation.velocity
    if extra.order(equation) == 1:
        cells = Elements(mesh)
        D, A, adjoint = _extra_matrices(equation, cells)
        diffusivity, velocity = _coefficients(equation, cells, D, A - adjoint.mT)
        name = name if velocity is equation.velocity else "velocity in extra_form"
    if velocity is None:
        return
    q = evaluate(velocity, mesh, centre)[:, 0]
    D = np.zeros(len(q)) if diffusivity is None else evaluate(diffusivity, mesh, centre)[:, 0]
    if D.ndim == 1:
        slope = q / np.where(D > 0, D, np.inf)[:, None]
    else:  # On a surface or a line, a tensor may vanish across it.
        slope = np.einsum("cij,cj->ci", np.linalg.pinv((D + D.mT) / 2, 1e-13, hermitian=True), q)
    x = mesh.geometry.x[mesh.geometry.dofmaps[0][: len(q)], : mesh.geometry.dim]
    peclet = np.ptp(np.einsum("cki,ci->ck", x - x[:, :1], slope), axis=1) / 2
    peclet[q.any(axis=1) & ~D.any(axis=tuple(range(1, D.ndim)))] = np.inf
    worst = largest(mesh.comm, peclet) / V.ufl_element().degree
    if worst > 1.001 and mesh.comm.rank == 0:
        warnings.warn(
            f"The cell Péclet number of the {argument(name, equation.name)} reaches "
            f"{worst:.3g}. Above 1, discretization={kind!r} can oscillate: use 'upwind' (any "
            "mesh) or 'fv' (rectangular cells), or refine the mesh.",
            stacklevel=6,
        )
