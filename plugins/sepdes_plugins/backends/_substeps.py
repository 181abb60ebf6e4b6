"""Σ φ_k(Z) v_k is u(1) for u' = Z u + Σ_{k≥1} v_k t^(k−1)/(k−1)!, u(0) = v_0. So it can be cut."""

from collections.abc import Callable, Sequence
from math import factorial

import numpy as np

import sepdes_fenicsx as sx


def restart(u: sx.Block, vectors: Sequence[sx.Block], t: float, tau: float) -> list[sx.Block]:
    """The w_k with u(t + τ) = Σ φ_k(τZ) w_k, given u = u(t)."""
    if t == 0 and tau == 1:
        return [u, *vectors[1:]]
    return [u] + [
        sx.combine([(tau**k * t**j / factorial(j), v) for j, v in enumerate(vectors[k:])])
        for k in range(1, len(vectors))
    ]


def in_substeps(
    substep: Callable[..., sx.Block], count: int, vectors: Sequence[sx.Block]
) -> sx.Block:
    """Σ φ_k(Z) v_k from `substep`, which does the same for Z / count."""
    u = vectors[0]
    for index in range(count):
        u = substep(*restart(u, vectors, index / count, 1 / count))
    return u


def phi(z: np.ndarray, count: int) -> np.ndarray:
    """φ_0(z) to φ_{count−1}(z), stacked."""
    small = np.abs(z) < 2  # The recurrence would cancel there.
    near, far = np.where(small, z, 0), np.where(small, 1, z)
    values = [np.exp(z)]
    for k in range(1, count):
        series = np.polyval([1 / factorial(j + k) for j in range(24, -1, -1)], near)
        values.append(np.where(small, series, (values[-1] - 1 / factorial(k - 1)) / far))
    return np.array(values)


def scalar_tolerance(operator: sx.Operator, tol: float, vectors: int, substeps: int) -> float:
    """The error of each φ_k on the numerical range that keeps the whole within `tol`.

    In a substep, the vectors after the first are smaller by the number of substeps.
    """
    return tol / ((substeps + vectors - 1) * (1 if operator.symmetric else 1 + np.sqrt(2)))
