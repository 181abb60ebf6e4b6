"""The backend 'dense', which stores the matrix functions."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse
import scipy.special

import sepdes_fenicsx as sx

from ._legendre_moments import Convolver, check_moment_count, double_psis, psi_taylor

MAX_UNKNOWNS = 5000
MAX_BYTES = 4e9  # For the matrices of the moments, and their temporaries.
ALWAYS_SPARSE = 100  # Up to so many unknowns, even full matrices are no faster with BLAS.

type MatrixProduct = Callable[..., sx.Block]
"""As sx.Matrix.multiply."""


class Dense(sx.Backend):
    """Computes the dense matrices φ_k(dt A) once. For small meshes, and as a reference.

    Args:
        tol: the relative L² error that one step may make on each path, from 1e-13 to below 1.

    Example:
        >>> sx.backend("dense", tol=1e-6)
        Dense(tol=1e-06)
    """

    needs = ("whole-mesh",)

    def bind(self, operator: sx.Operator, dt: float) -> sx.Propagator:
        n = operator.size
        if n > MAX_UNKNOWNS:
            raise ValueError(
                f"The backend 'dense' would need about {64 * n**2 / 1e9:.3g} GB of memory and "
                f"{100 * n**3:.1e} operations for {n} unknowns; its limit is {MAX_UNKNOWNS}. "
                "Use the backend 'auto'."
            )
        Z = operator.apply(np.eye(n), dt)
        norm = np.abs(Z).sum(axis=1).max()
        matrices = functools.cache(functools.partial(phi_matrices, Z, norm))
        with np.errstate(all="ignore"):
            accurate = norm * np.finfo(float).eps < 2 * self.tol and (
                np.isfinite(matrices(2)[0]).all()
                and (_squaring_error(Z, norm, matrices(2)[0]) < self.tol or operator.symmetric)
            )
        if not accurate:
            raise sx.ToleranceError(
                f"The backend 'dense' overflows or loses too many digits at dt‖A‖ ≈ {norm:.3g} "
                f"for tol = {self.tol:g}. Use the backend 'rational', a smaller dt or a larger tol."
            )

        weights = np.sqrt(operator.mass.diagonal())

        @functools.cache
        def products(count: int) -> list[MatrixProduct]:
            needed = matrices(max(count, 2))[:count]
            if operator.varies:  # A few products would not repay the search for a band.
                return [*map(_full_product, needed)]
            return [_product(matrix, weights) for matrix in needed]

        def propagate(*vectors: sx.Block) -> sx.Block:
            multipliers = products(len(vectors))
            out = multipliers[0](vectors[0])
            for k in range(1, len(vectors)):
                multipliers[k](vectors[k], 1.0, ((1.0, out),), out)
            return out

        return propagate

    def bind_convolution(self, operator: sx.Operator, dt: float, moments: int) -> Convolver:
        n = operator.size
        if (memory := 32 * moments * n**2) > MAX_BYTES:
            raise ValueError(
                f"The backend 'dense' would need about {memory / 1e9:.3g} GB of memory for "
                f"{moments} moments and {n} unknowns. Use the backend 'auto'."
            )
        propagate = Dense.bind(self, operator, dt)
        psis = psi_matrices(operator.apply(np.eye(n), dt), max(moments, 1))[:moments]

        def convolve(*vectors: sx.Block, moments: Sequence[sx.Block] = ()) -> sx.Block:
            check_moment_count(moments, len(psis))
            out = propagate(*vectors)
            for matrix, g in zip(psis, moments, strict=False):
                out += matrix @ g
            return out

        return convolve


def _product(matrix: np.ndarray, weights: np.ndarray) -> MatrixProduct:
    """The product with a matrix, without the entries that rounding would lose anyway.

    After a short step only a band remains. An entry is left out if it is negligible beside the
    largest of its row and of its column, both as it is and in the norm with these `weights`, which
    differ on graded meshes.
    """
    kept = np.zeros(matrix.shape, bool)
    for sizes in (np.abs(matrix), np.abs(matrix) * weights[:, None] / weights):
        for axis in (0, 1):
            kept |= ~(sizes <= 1e-16 * sizes.max(axis, keepdims=True))
    if len(matrix) <= ALWAYS_SPARSE or kept.mean() < 0.5:
        return sx.Matrix(scipy.sparse.csr_array(matrix * kept)).multiply
    return _full_product(matrix)


def _full_product(matrix: np.ndarray) -> MatrixProduct:
    def full(
        x: sx.Block,
        scale: float = 1.0,
        plus: Sequence[tuple[float, sx.Block]] = (),
        out: sx.Block | None = None,
    ) -> sx.Block:
        return sx.combine([(scale, matrix @ x), *plus], out) if plus else matrix @ x

    return full


def _squaring_error(Z: np.ndarray, norm: float, exponential: np.ndarray) -> float:
    """Estimates what squaring a non-normal matrix has lost, from a second way to exp(Z)."""
    if np.linalg.norm(exponential, np.inf) < 10:
        return 0.0
    other = np.linalg.matrix_power(phi_matrices(Z / 3, norm / 3, 1)[0], 3)
    growth = max(1, abs(exponential.trace()) / np.sqrt(len(Z)))  # Of eigenvalues, not transient.
    return float(np.linalg.norm(exponential - other, np.inf) / growth)


def phi_matrices(Z: np.ndarray, norm: float, count: int) -> list[np.ndarray]:
    """φ_0(Z) to φ_{count−1}(Z), for a matrix or a stack, as by Skaflestad and Wright (2009)."""
    inverse_factorial = 1 / scipy.special.factorial(np.arange(count + 16))
    squarings = int(np.ceil(np.log2(max(2 * norm, 1))))
    small, identity = Z / 2**squarings, np.eye(Z.shape[-1])
    horner = [inverse_factorial[-1] * identity]
    for term in inverse_factorial[-2::-1]:
        horner = [small @ horner[0] + term * identity, *horner[: count - 1]]
    phis = horner
    for _ in range(squarings):
        phis[0][np.abs(phis[0]) < 1e-150] = 0  # Subnormal numbers are slow.
        phis = [
            (phis[0] @ phis[k] + sum(inverse_factorial[k - j] * phis[j] for j in range(1, k + 1)))
            / 2**k
            for k in range(count)
        ]
    return phis


def psi_matrices(Z: np.ndarray, count: int) -> np.ndarray:
    """ψ_0(Z) to ψ_{count−1}(Z), for a matrix or a stack, by scaling and squaring."""
    squarings = int(np.ceil(np.log2(max(2 * np.abs(Z).sum(axis=-1).max(), 1))))
    small, power = Z / 2**squarings, np.broadcast_to(np.eye(Z.shape[-1]), Z.shape)
    psis = np.zeros((count, *Z.shape))
    for j, coefficients in enumerate(psi_taylor(count, 17).T):
        psis[: j + 1] += np.multiply.outer(coefficients[: j + 1], power)
        power = small @ power
    exponential = np.eye(Z.shape[-1]) + small @ psis[0]
    for _ in range(squarings):
        for matrix in (exponential, *psis):
            matrix[np.abs(matrix) < 1e-150] = 0
        psis, exponential = double_psis(exponential, psis), exponential @ exponential
    return psis
