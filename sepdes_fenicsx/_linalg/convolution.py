"""Σ φ_k(Z) v_k + Σ ψ_k(Z) g_k from a backend that knows only the φ_k.

The sum is u(1) for u' = Z u + a polynomial in time, so it can be cut. On a substep that is short
enough, the polynomial's Taylor series does not cancel, as it would on the whole step.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import Legendre

from .kernels import Block, combine
from .operator import Operator

type Bind = Callable[[Operator, float], Callable[..., Block]]


def by_substeps(bind: Bind, operator: Operator, dt: float, count: int) -> Callable[..., Block]:
    substeps = math.ceil(count**2 / 8)
    propagate, tau = bind(operator, dt / substeps), 1 / substeps
    ps = [math.sqrt(2 * k + 1) * Legendre.basis(k, [0, 1]) for k in range(count)]
    starts = tau * np.arange(substeps)
    taylor = np.array([[tau ** (j + 1) * p.deriv(j)(starts) for p in ps] for j in range(count)])

    def convolve(*vectors: Block, moments: Sequence[Block] = ()) -> Block:
        u, degrees = vectors[0], max(len(vectors) - 1, min(len(moments), 12))
        for i, s in enumerate(starts):
            forcing = []
            for j in range(degrees):
                later = enumerate(vectors[j + 1 :])
                terms = [(tau ** (j + 1) * s**n / math.factorial(n), v) for n, v in later]
                terms += zip(taylor[j, :, i], moments, strict=False) if j < count else []
                forcing.append(combine(terms))
            u = propagate(u, *forcing)
        return u

    return convolve
