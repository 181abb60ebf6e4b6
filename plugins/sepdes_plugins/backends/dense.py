import functools

import numpy as np
import scipy.special

import sepdes_fenicsx as sx

MAX_UNKNOWNS = 5000


class Dense(sx.Backend):
    """The dense matrices φ_k(dt A), computed once. For small meshes, and as a reference."""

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
        if not norm * np.finfo(float).eps < 2 * self.tol:
            raise sx.ToleranceError(
                f"The backend 'dense' loses too many digits at dt‖A‖ ≈ {norm:.3g} for "
                f"tol = {self.tol:g}. Use the backend 'rational' or a larger tol."
            )
        matrices = functools.cache(functools.partial(_phi_matrices, Z, norm))
        matrices(2)

        def propagate(*vectors: sx.Block) -> sx.Block:
            first, *rest = matrices(max(len(vectors), 2))
            out = first @ vectors[0]
            for matrix, v in zip(rest, vectors[1:], strict=False):
                out += matrix @ v
            return out

        return propagate


def _phi_matrices(Z: np.ndarray, norm: float, count: int) -> list[np.ndarray]:
    """φ_0(Z) to φ_{count−1}(Z), by scaling and squaring (Skaflestad and Wright, 2009)."""
    inverse_factorial = 1 / scipy.special.factorial(np.arange(count + 16))
    squarings = int(np.ceil(np.log2(max(2 * norm, 1))))
    small, identity = Z / 2**squarings, np.eye(len(Z))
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
