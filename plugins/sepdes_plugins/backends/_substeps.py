"""Splits a step into substeps.

Σ φ_k(Z) v_k is u(1) for u' = Z u + Σ_{k≥1} v_k t^(k−1)/(k−1)!, u(0) = v_0, and that equation can be
restarted at any t.
"""

from collections.abc import Callable, Sequence
from math import factorial

import sepdes_fenicsx as sx

from ._legendre_moments import substep_moments


def substep_vectors(
    u: sx.Block, vectors: Sequence[sx.Block], t: float, tau: float
) -> list[sx.Block]:
    """The w_k with u(t + τ) = Σ φ_k(τZ) w_k, given u = u(t)."""
    if t == 0 and tau == 1:
        return [u, *vectors[1:]]
    return [u] + [
        sx.combine([(tau**k * t**j / factorial(j), v) for j, v in enumerate(vectors[k:])])
        for k in range(1, len(vectors))
    ]


def in_substeps(
    substep: Callable[..., sx.Block],
    count: int,
    vectors: Sequence[sx.Block],
    moments: Sequence[sx.Block] = (),
) -> sx.Block:
    """Σ φ_k(Z) v_k + Σ ψ_k(Z) g_k from `substep`, which does the same for Z / count."""
    if count == 1 and not moments:
        return substep(*vectors)
    u = vectors[0]
    for index in range(count):
        part = index / count, 1 / count
        u = substep(*substep_vectors(u, vectors, *part), *substep_moments(moments, *part))
    return u
