"""Assembles forms into matrices, and defines what each discretization returns for a species."""

import functools
import operator
from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..._codegen import forms_jit, reused
from ..._linalg import DistributedCsr
from ..._mesh import PeriodicFacets
from ..._problem import BoundaryPart, Expr, HeldRegion, weighted
from .form_compilation import compiled_parts

type BoundaryLoad = tuple[BoundaryPart, Expr, ufl.Measure]
"""(part, w, ds) stands for ∫ w g v ds, where g is the data of that part. w includes the weight."""
type InflowCorrection = tuple[np.ndarray, DistributedCsr]
"""Facets (cell, side), and for each a row of what upwinding adds to K where the flow enters."""


@dataclass(frozen=True)
class AssembledSpecies:
    """The matrices and boundary terms of one species, before Dirichlet nodes are eliminated."""

    time_mass: DistributedCsr  # M, which multiplies the time derivative.
    stiffness: DistributedCsr  # K
    remainder: DistributedCsr  # K without its diffusion.
    loads: Sequence[BoundaryLoad]
    dirichlet_parts: Sequence[BoundaryPart | HeldRegion]
    outflow_forms: Sequence[ufl.Form]  # The mass that advection and Robin terms take out.
    inflow_corrections: Sequence[InflowCorrection] = ()
    volume_load: Expr | None = None  # The density of a source, which includes the weight.


def assemble(
    terms: Sequence[ufl.Form], V: fem.FunctionSpace, weight: Expr | None = None
) -> DistributedCsr:
    """The sum of the forms' matrices. Each is compiled alone, and so serves other problems too."""
    rows, comm = V.dofmap.index_map, V.mesh.comm
    if parts := assembled_parts(terms, V.mesh, weight):
        return functools.reduce(operator.add, parts).without_zeros
    return reused(
        lambda: (assemble, V.mesh.ufl_domain().ufl_id(), *comm.allgather(rows.size_local)),
        lambda: DistributedCsr(scipy.sparse.csr_array((rows.size_local, rows.size_global)), comm),
    )


def assembled_parts(
    terms: Sequence[ufl.Form], mesh: Mesh, weight: Expr | None = None
) -> list[DistributedCsr]:
    """Matrices whose sum is that of the forms. Each has its whole pattern, and may be shared."""

    def assemblers(form: ufl.Form) -> list[_Assembler]:
        return reused(
            lambda: (_Assembler, forms_jit.form_key(form), weight),
            lambda: [_Assembler(f, mesh) for f in compiled_parts(weighted(form, weight), mesh)],
        )

    return [part.matrix() for form in terms if not form.empty() for part in assemblers(form)]


class _Assembler:
    """Assembles a form, and again only if its Functions or Constants have changed."""

    def __init__(self, form: fem.Form, mesh: Mesh) -> None:
        self._form, self._comm, self._work = form, mesh.comm, fem.create_matrix(form)
        self._matrix: DistributedCsr | None = None
        self._values: list[np.ndarray] = []

    def matrix(self) -> DistributedCsr:
        constants, coefficients = fem.pack_constants(self._form), fem.pack_coefficients(self._form)
        values = [constants, *coefficients.values()]
        is_current = bool(self._values) and all(map(np.array_equal, values, self._values))
        if not self._comm.allreduce(is_current, MPI.LAND):
            self._work.data[:] = 0
            fem.assemble_matrix(self._work, self._form, constants=constants, coeffs=coefficients)
            self._matrix = DistributedCsr.from_dolfinx(self._work, self._comm, self._matrix)
            self._values = values
        assert self._matrix is not None
        return self._matrix


def across_periodic_facets(
    periodic: PeriodicFacets, V: fem.FunctionSpace, weights: np.ndarray
) -> DistributedCsr:
    """The matrix that couples the values of the two cells at each periodic facet.

    `weights` is a table of the periodic facets. It has two numbers for each: the factor of the
    cell's own value, and that of its partner's.
    """
    numbering = V.dofmap.index_map
    rows = V.dofmap.list[periodic.cells, 0]
    dofs = periodic.table(numbering.local_to_global(rows)).ravel()
    places = rows.repeat(2), dofs[periodic.slots[:, None] ^ [0, 1]].ravel()
    entries = weights.reshape(-1, 2)[periodic.slots].ravel(), places
    shape = (numbering.size_local, numbering.size_global)
    return DistributedCsr(scipy.sparse.coo_array(entries, shape), V.mesh.comm)


def lumped(matrix: DistributedCsr) -> DistributedCsr:
    """The diagonal matrix of the row sums."""
    return matrix.diagonal_of(matrix.sums())


def eliminated(
    matrix: DistributedCsr, is_fixed: np.ndarray, diagonal: np.ndarray | None = None
) -> DistributedCsr:
    """The matrix with zeros in the fixed rows and columns, except for `diagonal` if it is given."""
    if not matrix.comm.allreduce(int(is_fixed.sum())):
        return matrix
    kept = matrix.between(1.0 - is_fixed, 1.0 - is_fixed)
    return kept if diagonal is None else kept + matrix.diagonal_of(is_fixed * diagonal)
