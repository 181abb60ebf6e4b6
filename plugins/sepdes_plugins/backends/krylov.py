import functools
import numbers

import numpy as np
import scipy.linalg

import sepdes_fenicsx as sx

from ._arnoldi import Arnoldi, largest_norm
from ._substeps import restart

MAX_SUBSTEPS = 20_000


class Krylov(sx.Backend):
    """Arnoldi projection of a fixed dimension, with adaptive substeps, as in Sidje's Expokit.

    It needs no bounds and no factors of A, so A may differ from path to path.
    """

    matrix_free = True

    def __init__(self, tol: float = 1e-8, dimension: int = 30) -> None:
        super().__init__(tol)
        if not isinstance(dimension, numbers.Integral) or dimension < 2:
            raise ValueError(f"dimension must be an integer of at least 2, but is {dimension!r}.")
        self.dimension: int = int(dimension)

    def bind(self, operator: sx.Operator, dt: float) -> sx.Propagator:
        return functools.partial(self._propagate, operator, dt)

    def _propagate(self, operator: sx.Operator, dt: float, *vectors: sx.Block) -> sx.Block:
        scale = largest_norm(operator, vectors)
        u, left, tau, m = vectors[0], 1.0, 1.0, self.dimension
        for _ in range(MAX_SUBSTEPS):
            arnoldi = Arnoldi(operator, restart(u, vectors, 1 - left, 1), m)
            # The error that a substep may make, per unit of its length and of the first vector.
            allowed = self.tol / 2 * np.maximum(scale / np.maximum(arnoldi.norm, 1e-300), 0.5)
            bound = np.ones_like(scale)
            for j in range(1, m + 1):
                block, tail = arnoldi.blocks[-1], arnoldi.tails[-1]
                shifted = np.concatenate([np.zeros_like(tail[:1]), tail[:-1]])
                image = operator.apply(block, dt, arnoldi.forcing(tail))
                bound = np.minimum(bound * arnoldi.extend(image, shifted) * left / j, 1e100)
                # The leading term of the error, which spares work where dt A is small.
                if (bound <= allowed * left / 4).all():
                    tau = left
                    break
            tau, coefficients, growth = _substep(arnoldi.H, min(tau, left), left, allowed)
            if tau < 0.02 / MAX_SUBSTEPS and tau < left and growth < 1.2:
                break
            u = arnoldi.expand(coefficients)
            if tau == left:
                return u
            left, tau = left - tau, tau * growth
        raise sx.ToleranceError(
            f"The backend 'krylov' with dimension {m} needs over {MAX_SUBSTEPS} substeps for "
            f"tol = {self.tol:g}. Use a larger dimension, a smaller dt, or the backend 'rational'."
        )


def _substep(
    H: np.ndarray, tau: float, left: float, allowed: np.ndarray
) -> tuple[float, np.ndarray, float]:
    """An acceptable substep up to τ, exp(τH)e₁, and the factor to try on the next one."""
    paths, _, m = H.shape
    square = H[:, :m]
    # Growing modes amplify an early error more than they may have amplified the solution.
    abscissa = np.linalg.eigvalsh(square + square.swapaxes(1, 2))[:, -1] / 2
    allowed = allowed / np.exp(np.clip(abscissa * left, 0, 4))
    # Two more rows give the first two moments of the residual, whose integral is the error.
    extended = np.zeros((paths, m + 2, m + 2))
    extended[:, : m + 1, :m] = H
    for _ in range(200):
        scaled = tau * extended
        scaled[:, m + 1, m] = 2
        with np.errstate(all="ignore"):
            column = scipy.linalg.expm(scaled)[:, :, 0]
            excess = np.max(np.abs(column[:, m:]).max(axis=1) / (allowed * tau))
        excess = excess if np.isfinite(column).all() else np.inf
        factor = float(np.clip(0.9 * max(excess, 1e-30) ** (-1 / max(m - 1, 1)), 0.1, 5))
        if excess <= 1:
            return tau, column[:, :m], factor
        tau *= min(factor, 0.7)
    return 0.0, column[:, :m], 0.0
