"""Upwinding: a correction to Galerkin's matrix that leaves no positive entry off its diagonal.

Each cell's matrix moves, as far as it must, towards that of a scheme which carries the flow along
the cell's edges. That adds no diffusion across a flow which follows the edges. Each change has zero
row and column sums, so it keeps constants and conserves mass.
"""

import ctypes
import functools
import itertools
from collections.abc import Callable
from importlib.resources import files

import numpy as np
import ufl
from dolfinx import fem

from ..._codegen import c_compiler, forms_jit
from ..._linalg import kernels
from .element_matrices import ElementMatrices

_ROUNDING = 1e-6  # Generous, for small cells far from the origin.


def assembler(cells: ElementMatrices, form: ufl.Form) -> Callable[[], np.ndarray]:
    """As `cells.matrices` for one integral over all cells. DOLFINx takes three times as long."""
    compiled = None if form.empty() else forms_jit.form(form)
    if compiled is None or not compiled.ufcx_form.form_integral_offsets[1]:  # It vanishes.
        return functools.partial(cells.matrices, [])
    integral = compiled.ufcx_form.form_integrals[0].tabulate_tensor_float64
    address = int(compiled.module.ffi.cast("uintptr_t", integral))
    (count, corners), geometry = cells.dofs.shape, cells.mesh.geometry
    x = geometry.x[geometry.dofmaps[0][:count]]

    def matrices() -> np.ndarray:
        [coefficients] = fem.pack_coefficients(compiled).values()
        constants, A = fem.pack_constants(compiled), np.zeros((count, corners, corners))
        arrays = map(kernels.address, (coefficients, constants, x, A))
        _library(corners).integrate(address, count, coefficients.shape[1], 3 * x.shape[1], *arrays)
        return A

    return matrices


def correction(
    cells: ElementMatrices,
    diffusion: np.ndarray,
    advection: np.ndarray,
    rest: np.ndarray,
    D: np.ndarray | None,
    A: np.ndarray,
) -> np.ndarray:
    """What to add to Galerkin's matrix `diffusion` + `advection` + `rest`, on the cells' pattern.

    The first two are the sums of the cells' matrices D, which only boxes need, and A of (q·∇u) v.
    The `rest` must be symmetric, as the ∇·q u v of the conservative form is.
    """
    pattern, library, count = cells.pattern, _library(len(cells.corners)), len(A)
    if D is None:
        own, flux = np.ascontiguousarray(A), np.empty(A.shape)
        library.fluxes_in_simplices(count, kernels.address(own), kernels.address(flux))
    else:
        own = np.ascontiguousarray(A + _excess_of_diffusion(cells, (D + D.mT) / 2))
        flux = np.ascontiguousarray(_fluxes_in_boxes(A, cells.corners))
    galerkin, shared = diffusion + advection + rest, pattern.shares(rest)
    excess = kernels.pointers([pattern.slots, own, flux, shared])

    sums = np.zeros((2, len(shared)))
    library.sum_excess(count, excess, *map(kernels.address, sums))
    total, requested = map(pattern.summed, sums)
    # Each pair of nodes can keep this much of the excess before its entry turns positive.
    limits = pattern.local(np.maximum(total - galerkin, 0)), pattern.local(requested)
    sums = np.zeros((2, len(shared)))
    library.move_cells(
        count, excess, *map(kernels.address, limits), _ROUNDING, *map(kernels.address, sums)
    )
    moved_excess, moved_flux = map(pattern.summed, sums)

    stiffness, sizes = galerkin - moved_excess, pattern.row_sums(abs(advection)).take(pattern.rows)
    pairs = [side for x in (stiffness, moved_flux, sizes) for side in (x, pattern.transposed(x))]
    entries = np.empty(len(galerkin))
    arrays = pattern.starts, pattern.diagonal, moved_excess, entries
    library.laplacian(len(pattern.diagonal), kernels.pointers(pairs), *map(kernels.address, arrays))
    return entries


def _fluxes_in_boxes(A: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """The flux into each vertex i from each j. An edge along the axis ξ has ∫ q·∇ξ (φᵢ + φⱼ)."""
    steps = corners[:, None] - corners
    steps *= np.abs(steps).sum(axis=2, keepdims=True) == 1
    half = np.einsum("cia,ija->cij", A @ corners, steps)
    return np.maximum(half - half.mT, 0)


def _excess_of_diffusion(cells: ElementMatrices, D: np.ndarray) -> np.ndarray:
    """D less its quadrature at the vertices, which on a rectangular cell couples along edges only.

    Linear functions keep their exact energy, or skewed cells would not converge.
    """
    corners = cells.corners
    count, dim = corners.shape
    gradients = np.zeros((count, dim, count))  # At each vertex, along each axis, of each function.
    for i, j in itertools.permutations(range(count), 2):
        if np.abs(step := corners[j] - corners[i]).sum() == 1:
            gradients[i, :, j] = step
            gradients[i, :, i] -= step
    reference = np.einsum("pai,pbj->abij", gradients, gradients) / count
    at_vertices = np.tensordot(corners.T @ D @ corners, reference)
    linear = cells.x @ cells.gradients().mT
    rest = np.eye(count) - linear
    excess = D - linear.mT @ D @ linear - rest.mT @ at_vertices @ rest
    return (excess + excess.mT) / 2


@functools.cache
def _library(corners: int) -> ctypes.CDLL:
    source = (files(__package__) / "upwind.c").read_text()
    library = c_compiler.load(f"#define CORNERS {corners}\n{source}")
    i, p = ctypes.c_int64, ctypes.c_void_p
    library.integrate.argtypes = [p, i, i, i, p, p, p, p]
    library.fluxes_in_simplices.argtypes = [i, p, p]
    library.sum_excess.argtypes = [i, p, p, p]
    library.move_cells.argtypes = [i, p, p, p, ctypes.c_double, p, p]
    library.laplacian.argtypes = [i, p, p, p, p, p]
    return library
