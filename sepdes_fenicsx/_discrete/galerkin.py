"""Lagrange finite elements: with consistent mass, lumped, or lumped and upwinded."""

import warnings

import numpy as np
import ufl
from dolfinx import fem

from .._equation import Equation, argument
from .._linalg import Rows
from .._mesh import evaluate, midpoint
from .._parallel import largest
from .assembly import Assembled, assemble, lumped


def discretize(equation: Equation, V: fem.FunctionSpace, kind: str) -> Assembled:
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    diffusion = assemble(equation.diffusion(u, v), V)
    advection = assemble(equation.advection(u, v), V)
    robin = assemble(equation.robin(u, v), V)
    remainder = advection + (robin if kind == "fem" else lumped(robin))
    if equation.velocity is not None:
        if kind == "upwind":
            remainder += _upwinding(diffusion, advection)
        else:
            _check_peclet(equation, V, kind)
    remainder += assemble(equation.extra(u, v), V)
    stiffness = diffusion + remainder
    if not diffusion.is_symmetric:  # The skew part of a tensor acts as advection.
        remainder += 0.5 * (diffusion - diffusion.T)
    loads = [(part, 1, part.ds()) for part in equation.boundary if not part.dirichlet]
    return Assembled(stiffness, remainder, loads, [p for p in equation.boundary if p.dirichlet])


def _upwinding(diffusion: Rows, advection: Rows) -> Rows:
    """The least diffusion along edges that leaves no positive coupling between their ends.

    This is Kuzmin and Turek's discrete upwinding. Symmetry and zero row sums keep the mass and
    the constants. It is capped at the size of the advection, so that it vanishes with the mesh
    width even where an obtuse cell or a rotated tensor gives a positive coupling.
    """
    coupling = diffusion + advection
    coupling -= coupling.diagonal_of(coupling.diagonal())
    needed = coupling.csr.maximum(coupling.T.csr).maximum(0)
    cap = coupling.like(needed.sign()).scaled(abs(advection).sums())
    edges = coupling.like(needed.minimum(cap.csr.maximum(cap.T.csr)))
    return lumped(edges) - edges


def _check_peclet(equation: Equation, V: fem.FunctionSpace, kind: str) -> None:
    """Warns if |q|h/2D exceeds 1, with h and D taken along the flow."""
    mesh, centre = V.mesh, midpoint(V.mesh)
    q = evaluate(equation.velocity, mesh, centre)[:, 0]
    x = mesh.geometry.x[mesh.geometry.dofmaps[0][: len(q)], : mesh.geometry.dim]
    transport = np.ptp(np.einsum("cki,ci->ck", x, q), axis=1) / V.ufl_element().degree
    squared = np.sum(q**2, axis=1)
    if equation.diffusivity is None:
        peclet = np.where(squared > 0, np.inf, 0)
    else:
        D = evaluate(equation.diffusivity, mesh, centre)[:, 0]
        spread = D * squared if D.ndim == 1 else np.einsum("ci,cij,cj->c", q, D, q)
        peclet = transport * squared / np.maximum(2 * spread, 1e-300)
    if (worst := largest(mesh.comm, peclet)) > 1 + 1e-9 and mesh.comm.rank == 0:
        warnings.warn(
            f"The cell Péclet number of the {argument('velocity', equation.name)} reaches "
            f"{worst:.3g}. Above 1, discretization={kind!r} can oscillate: use 'upwind' (any "
            "mesh) or 'fv' (rectangular cells), or refine the mesh.",
            stacklevel=6,
        )
