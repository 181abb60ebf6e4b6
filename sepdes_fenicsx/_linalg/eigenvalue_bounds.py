"""Bounds on the eigenvalues of sparse matrices, by Gershgorin's discs and Lanczos iteration."""

import ctypes
import functools
from collections.abc import Callable

from mpi4py import MPI

import numpy as np
import scipy.linalg

from .._codegen import c_compiler
from .._parallel import global_max, global_sum
from . import kernels
from .distributed_csr import DistributedCsr
from .kernels.blocks import Block, Map
from .schur import SchurComplement

MOST_ANGLES = 12  # ANGLES in gershgorin.c.


def gershgorin(K: DistributedCsr, masses: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """For each θ, the right end of the discs of the Hermitian part of −exp(−iθ) K / masses."""
    sides = [kernels.sparse_arrays(side.csr) for side in (K, K.T)]
    # The kernel takes the unit's reciprocal, which for a flow that dies away could overflow.
    unit = 2.0 ** np.frexp(max(global_max(K.comm, np.abs(K.csr.data)), 1e-300))[1]
    padded, ends = np.zeros(MOST_ANGLES), np.full(MOST_ANGLES, -np.inf)
    padded[: len(angles)] = angles
    arrays = K.diagonal(), np.ascontiguousarray(masses), np.cos(padded), np.sin(padded), ends
    structs = map(kernels.pointers, sides)
    _library().right_ends(len(masses), *structs, unit, *map(kernels.address, arrays))
    return global_sum(K.comm, ends[: len(angles)], MPI.MAX)


def scaled_mass_spectrum(M: DistributedCsr) -> tuple[float, float]:
    """An interval that holds the eigenvalues of diag(M)⁻¹ M, for a mass matrix."""
    if M.is_diagonal:
        return 1.0, 1.0
    d = M.diagonal()
    high = global_max(M.comm, abs(M).sums() / d)
    top = top_eigenvalue(
        lambda v: high * v - (M @ v) / d[:, None], M.diagonal_of(d), lambda _: 0.002 * high
    )
    return 0.9 * max(high - top, 1e-3), high


def top_eigenvalue(
    apply: Map, gram: DistributedCsr | SchurComplement, accuracy: Callable[[float], float]
) -> float:
    """The largest eigenvalue of an operator that is self-adjoint for `gram`, rounded up.

    Lanczos iteration, until the residual is below accuracy(eigenvalue).
    """

    def inner(x: Block, weighted: Block) -> float:
        return float(global_sum(gram.comm, kernels.dots([x], weighted))[0, 0])

    w = np.random.default_rng(gram.comm.rank).random((gram.shape[0], 1)) - 0.25
    norm, v = np.sqrt(inner(w, weighted := gram @ w)), np.zeros_like(w)
    diagonal, off = [], [0.0]
    for j in range(400):
        v, previous = w / norm, v
        w = apply(v) - off[-1] * previous
        diagonal.append(inner(w, weighted) / norm)
        w -= diagonal[-1] * v
        norm = np.sqrt(max(inner(w, weighted := gram @ w), 0.0))
        top, vector = scipy.linalg.eigh_tridiagonal(
            diagonal, off[1:], select="i", select_range=(j, j)
        )
        residual = norm * abs(vector[-1, 0])
        if norm <= 1e-13 * abs(top[0]) or (j >= 20 and residual <= accuracy(top[0])):
            break
        off.append(norm)
    return float(top[0] + residual)


@functools.cache
def _library() -> ctypes.CDLL:
    library = c_compiler.load(kernels.read("simd", "gershgorin"))
    i, p = ctypes.c_int64, ctypes.c_void_p
    library.right_ends.argtypes = [i, p, p, ctypes.c_double, p, p, p, p, p]
    return library
