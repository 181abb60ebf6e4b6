"""Lagrange finite elements: with consistent mass, lumped, or lumped and upwinded."""

import warnings

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem

from .._equation.data import evaluate
from .._equation.species import Equation
from .._linalg.matrix import Matrix
from .._parallel import total
from .assembly import Linear, assemble, lumped


def discretize(equation: Equation, V: fem.FunctionSpace, kind: str) -> Linear:
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    diffusion = assemble(equation.diffusion(u, v), V)
    advection = assemble(equation.advection(u, v), V)
    robin = assemble(equation.robin(u, v), V)
    remainder = advection.csr + (robin if kind == "fem" else lumped(robin)).csr
    if equation.velocity is not None:
        if kind == "upwind":
            remainder = remainder + _upwinding(diffusion, advection).csr
        else:
            _check_peclet(equation, V, kind)
    remainder = remainder + assemble(equation.extra(u, v), V).csr
    stiffness = diffusion._like(diffusion.csr + remainder)
    if not diffusion._is_symmetric:  # The skew part of a tensor acts as advection.
        remainder = remainder + (diffusion.csr - diffusion._transposed().csr) / 2
    return Linear(
        stiffness,
        diffusion._like(remainder),
        [(part, 1, part.ds()) for part in equation.boundary if not part.dirichlet],
        [part for part in equation.boundary if part.dirichlet],
    )


def _upwinding(diffusion: Matrix, advection: Matrix) -> Matrix:
    """The least diffusion along edges that leaves no positive coupling between their ends.

    This is Kuzmin and Turek's discrete upwinding. Symmetry and zero row sums keep the mass and
    the constants. It is capped at the size of the advection, so that it vanishes with the mesh
    width even where an obtuse cell or a rotated tensor gives a positive coupling.
    """
    coupling = diffusion._like(diffusion.csr + advection.csr)
    coupling = coupling._like(coupling.csr - coupling._from_diagonal(coupling.diagonal()))
    needed = coupling.csr.maximum(coupling._transposed().csr).maximum(0)
    cap = coupling._like(needed.sign())._scale_rows(advection._row_sums(abs(advection.csr)))
    edges = coupling._like(needed.minimum(cap.csr.maximum(cap._transposed().csr)))
    return edges._like(lumped(edges).csr - edges.csr)


def _check_peclet(equation: Equation, V: fem.FunctionSpace, kind: str) -> None:
    """Warns if |q|h/2D exceeds 1, with h and D taken along the flow."""
    mesh = V.mesh
    centre = basix.geometry(mesh.basix_cell()).mean(axis=0, keepdims=True)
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
    largest = float(total(mesh.comm, peclet.max(initial=0.0), MPI.MAX))
    if largest > 1 + 1e-9 and mesh.comm.rank == 0:
        warnings.warn(
            f"The cell Péclet number of the {equation.of('velocity')} reaches "
            f"{largest:.3g}. Above 1, discretization={kind!r} can oscillate: use 'upwind' (any "
            "mesh) or 'fv' (rectangular cells), or refine the mesh.",
            stacklevel=5,
        )
