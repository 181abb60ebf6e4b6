"""Follows the noise term through a step, in as many substeps as each path needs."""

from collections.abc import Callable, Sequence

import numpy as np
from ufl.core.expr import Expr

import sepdes_fenicsx as sx

# Of the slope, for its second difference over the stages. A wave then turns by under 0.4 radians in
# a substep. The method is unstable from √3.
TOL = 0.03
SHORTEST = 1e-3  # A substep of this length is always accepted, so that a jump in b ends the search.


class NoiseFlow:
    """Solves dX/ds = slope(X) from s = 0 to 1 by Heun's third-order method."""

    def __init__(self, system: sx.System) -> None:
        self._system, species = system, list[Expr]()

        def count(u: Expr, us: Sequence[Expr]) -> Expr:
            species[:] = us  # Only a pointwise term sees how many there are.
            return u

        def only(i: int) -> Callable[..., sx.Block]:
            return system.pointwise(lambda u, species: u if species == i else 0)

        system.pointwise(count)
        self._parts = [only(i) for i in range(len(species))] if len(species) > 1 else []

    def __call__(self, slope: Callable[[sx.Block], sx.Block], u: sx.Block) -> sx.Block:
        rounding = 1e-10 * self._sizes(u)
        left, h = np.ones((2, u.shape[1]))
        while left.any():
            h = np.minimum(h, left)  # It is 0 for the paths that have arrived.
            k1 = slope(u)
            k2 = slope(u + h / 3 * k1)
            k3 = slope(u + 2 * h / 3 * k2)
            allowed = np.maximum(TOL * self._sizes(k3) + rounding, 1e-300)
            error = np.max(self._sizes(k1 - 2 * k2 + k3) / allowed, axis=0)
            error = np.nan_to_num(error, nan=np.inf)
            accepted = (left > 0) & ((error <= 1) | (h <= SHORTEST))
            u = np.where(accepted, u + h / 4 * (k1 + 3 * k3), u)
            # A path that has blown up ends here, and the core reports it.
            left = np.where(np.isfinite(self._system.norm(u)), left - accepted * h, 0)
            h = np.maximum(h * 0.9 / np.sqrt(error.clip(0.1, 100)), SHORTEST)
        return u

    def _sizes(self, v: sx.Block) -> np.ndarray:
        """The norms, species × paths. Each species has its own units."""
        return np.array([*map(self._system.norm, [part(0.0, v) for part in self._parts] or [v])])
