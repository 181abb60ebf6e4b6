import functools
import itertools
import numbers

import numpy as np
import scipy.linalg

import sepdes_fenicsx as sx

from ._arnoldi import Arnoldi, largest_norm
from ._growth import TRIAL_TOL, tightened
from ._substeps import restart

MAX_SUBSTEPS = 20_000
_REVIEW = 100  # After this many substeps, their pace says whether to go on.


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
        tol = self.tol
        if not operator.per_path:  # That one is bound at every step, and has no one growth rate.
            rough = functools.partial(self._propagate, operator, dt, TRIAL_TOL)
            tol = tightened(tol, operator, rough)
        return functools.partial(self._propagate, operator, dt, tol)

    def _propagate(
        self, operator: sx.Operator, dt: float, tol: float, *vectors: sx.Block
    ) -> sx.Block:
        scale = largest_norm(operator, vectors)
        u, left, tau, m = vectors[0], 1.0, 1.0, self.dimension
        earlier = left
        for count in itertools.count(1):
            arnoldi = Arnoldi(operator, restart(u, vectors, 1 - left, 1), m)
            # The error that a substep may make, per unit of its length and of the first vector.
            allowed = tol / 2 * np.maximum(scale / np.maximum(arnoldi.norm, 1e-300), 0.5)
            bound = np.ones_like(scale)
            for j in range(1, m + 1):
                block, tail = arnoldi.blocks[-1], arnoldi.tails[-1]
                shifted = np.concatenate([np.zeros_like(tail[:1]), tail[:-1]])
                image = operator.apply(block, dt, arnoldi.forcing(tail))
                bound = np.minimum(bound * arnoldi.extend(image, shifted) * left / j, 1e100)
                # The leading term of the error, which spares work where dt A is small.
                if j < m and (bound <= allowed * left / 4).all():
                    reached, coefficients, _ = _substep(arnoldi.H, left, left, allowed, tries=1)
                    if reached:
                        return arnoldi.expand(coefficients)
            tau, coefficients, growth = _substep(arnoldi.H, min(tau, left), left, allowed)
            u = arnoldi.expand(coefficients)
            if tau == left:
                return u
            left, tau = left - tau, tau * growth
            if not tau:
                break
            if count % _REVIEW == 0:
                # Substeps lengthen while fast modes die out, so an early pace is judged leniently.
                if left * _REVIEW > (earlier - left) * MAX_SUBSTEPS * max(1, 10 * _REVIEW / count):
                    break
                earlier = left
        raise sx.ToleranceError(
            f"The backend 'krylov' with dimension {m} needs over {MAX_SUBSTEPS} substeps for "
            f"tol = {self.tol:g}. Use a larger dimension, a smaller dt, or the backend 'rational'."
        )


def _substep(
    H: np.ndarray, tau: float, left: float, allowed: np.ndarray, tries: int = 200
) -> tuple[float, np.ndarray, float]:
    """An acceptable substep up to τ or else 0, exp(τH)e₁, and the factor to try on the next one."""
    paths, _, m = H.shape
    square = H[:, :m]
    # Growing modes amplify an early error more than they may have amplified the solution.
    abscissa = np.linalg.eigvalsh(square + square.swapaxes(1, 2))[:, -1] / 2
    allowed = np.maximum(allowed / np.exp(np.clip(abscissa * left, 0, 4)), 2e-14)
    # Two more rows give the first two moments of the residual, whose integral is the error.
    extended = np.zeros((paths, m + 2, m + 2))
    extended[:, : m + 1, :m] = H
    for _ in range(tries):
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
