"""The backend 'krylov', which needs only products with A."""

import functools
import itertools
import numbers

import numpy as np
import scipy.linalg

import sepdes_fenicsx as sx

from ._arnoldi import ArnoldiBasis, largest_norm
from ._growing_modes import TRIAL_TOL, tol_for_growth
from ._substeps import substep_vectors

MAX_SUBSTEPS = 20_000
_PROGRESS_INTERVAL = 100  # After this many substeps, give up if they are too short.


class Krylov(sx.Backend):
    """Arnoldi projection of a fixed dimension, with adaptive substeps, as in Sidje's Expokit.

    It needs no bounds and no factors of A, so A may differ from path to path.

    Args:
        tol: the relative L² error that one step may make on each path, from 1e-13 to below 1.
        dimension: the size of the Krylov basis, at least 2. A larger one takes fewer substeps.

    Example:
        >>> sx.backend("krylov", tol=1e-6, dimension=12)
        Krylov(tol=1e-06, dimension=12)
    """

    matrix_free = True
    relative_cost = 100.0

    def __init__(self, tol: float = 1e-8, dimension: int = 30) -> None:
        super().__init__(tol)
        if not isinstance(dimension, numbers.Integral) or dimension < 2:
            raise ValueError(f"dimension must be an integer of at least 2, but is {dimension!r}.")
        self.dimension: int = int(dimension)

    def bind(self, operator: sx.Operator, dt: float) -> sx.Propagator:
        tol = self.tol
        if not operator.per_path:  # An A that differs by path has no single growth rate.
            rough = functools.partial(self._propagate, operator, dt, TRIAL_TOL)
            tol = tol_for_growth(tol, operator, rough)
        return functools.partial(self._propagate, operator, dt, tol)

    def _propagate(
        self, operator: sx.Operator, dt: float, tol: float, *vectors: sx.Block
    ) -> sx.Block:
        scale = largest_norm(operator, vectors)
        u, remaining, tau, m = vectors[0], 1.0, 1.0, self.dimension
        remaining_before = remaining
        for count in itertools.count(1):
            arnoldi = ArnoldiBasis(operator, substep_vectors(u, vectors, 1 - remaining, 1), m)
            # The error that a substep may make, per unit of its length and of the first vector.
            allowed = tol / 2 * np.maximum(scale / np.maximum(arnoldi.norm, 1e-300), 0.5)
            bound = np.ones_like(scale)
            for j in range(1, m + 1):
                block, tail = arnoldi.blocks[-1], arnoldi.tails[-1]
                shifted = np.concatenate([np.zeros_like(tail[:1]), tail[:-1]])
                image = operator.apply(block, dt, arnoldi.source_terms(tail))
                bound = np.minimum(bound * arnoldi.extend(image, shifted) * remaining / j, 1e100)
                # The leading term of the error, which spares work where dt A is small.
                if j < m and (bound <= allowed * remaining / 4).all():
                    done, coefficients, _ = _substep(
                        arnoldi.H, remaining, remaining, allowed, tries=1
                    )
                    if done:
                        return arnoldi.expand(coefficients)
            tau, coefficients, growth = _substep(arnoldi.H, min(tau, remaining), remaining, allowed)
            u = arnoldi.expand(coefficients)
            if tau == remaining:
                return u
            remaining, tau = remaining - tau, tau * growth
            if not tau:
                break
            if count % _PROGRESS_INTERVAL == 0:
                # Substeps lengthen while fast modes die out, so an early pace is judged leniently.
                allowance = MAX_SUBSTEPS * max(1, 10 * _PROGRESS_INTERVAL / count)
                if remaining * _PROGRESS_INTERVAL > (remaining_before - remaining) * allowance:
                    break
                remaining_before = remaining
        raise sx.ToleranceError(
            f"The backend 'krylov' with dimension {m} needs over {MAX_SUBSTEPS} substeps for "
            f"tol = {self.tol:g}. Use a larger dimension, a smaller dt, or the backend 'rational'."
        )


def _substep(
    H: np.ndarray, tau: float, remaining: float, allowed: np.ndarray, tries: int = 200
) -> tuple[float, np.ndarray, float]:
    """An acceptable substep up to τ or else 0, exp(τH)e₁, and the factor to try on the next one."""
    paths, _, m = H.shape
    square = H[:, :m]
    # Growing modes amplify an early error more than they may have amplified the solution.
    abscissa = np.linalg.eigvalsh(square + square.swapaxes(1, 2))[:, -1] / 2
    allowed = np.maximum(allowed / np.exp(np.clip(abscissa * remaining, 0, 4)), 2e-14)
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
