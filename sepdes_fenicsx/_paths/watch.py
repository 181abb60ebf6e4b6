"""Tells growth that comes from too long a step for an explicit flux, before it overflows."""

import numpy as np

from .._contracts import System
from .._discrete import Model
from .._linalg import Block
from .._parallel import total

TOO_LONG = (
    "The step dt is likely too long for the flux, the terms with derivatives or the drift of an "
    "algebraic species, which are explicit. Use a smaller dt (for a speed c, below 2D/c²), or move "
    "their linear part into velocity, diffusivity or extra_form. Check too that all terms are "
    "defined for every value that u takes."
)


class Watch:
    """Each time that a species' spread about its mean has doubled, it takes a step without noise.

    If that step adds much more to the spread than the equation does at that moment, and enough to
    explain the doubling, and the explicit terms answer to it, the growth is the scheme's. Twice in
    a row, that is an instability.
    """

    def __init__(self, model: Model, system: System, dt: float) -> None:
        self._model, self._system, self._dt = model, system, dt
        self._weights = model.unknowns.nodes.weights
        self._weights = self._weights / total(model.unknowns.comm, self._weights.sum())
        self._base: np.ndarray | None = None

    def unstable(self, t: float, u: Block) -> np.ndarray:
        """The columns of the paths that are, after the step to t."""
        means, spread = self._covariance(u, u)
        # Below this, the spread is the error of the backend.
        spread = np.maximum(spread, 1e-12 * means**2)
        if self._base is None:
            self._base, self._steps, self._strikes = spread, *np.zeros((2, *spread.shape))
        self._steps += 1
        doubled, fallen = (spread > 4 * self._base) & (self._base > 0), spread <= self._base
        spurious = self._spurious(t, u, spread) if doubled.any() else np.zeros_like(spread)
        strikes = np.where(spurious > 0, self._strikes + 1 + (spurious > 8), 0)
        self._strikes = np.where(doubled, strikes, self._strikes * ~fallen)
        renewed = doubled | fallen | (self._base == 0)
        self._base, self._steps = np.where(renewed, spread, self._base), self._steps * ~renewed
        return np.flatnonzero((self._strikes >= 2).any(axis=0))

    def _spurious(self, t: float, u: Block, spread: np.ndarray) -> np.ndarray:
        """What a step adds to the spread without cause, as a share of it; 0 if that is harmless."""
        system, dt, explicit = self._system, self._dt, self._explicit(t, u)
        suspect = self._covariance(explicit, explicit)[1] * self._steps > 0.7 * spread
        if not suspect.any():
            return np.zeros_like(spread)
        F = dt * system.drift(t, u)
        later = system.exponential(dt)(u, F)
        true = 2 * self._covariance(u, dt * system.apply(u) + F)[1].clip(0)
        excess = (after := self._covariance(later, later)[1]) - spread - true
        suspect &= (excess > true) & (excess * self._steps > 0.7 * spread)
        # A forcing that sets in outgrows the state too, but does not depend on it.
        answer = self._explicit(t, later) - explicit
        suspect &= ~(np.sqrt(self._covariance(answer, answer)[1]) * np.sqrt(after) < excess / 2)
        return np.where(suspect, excess / np.maximum(spread, 1e-300), 0)

    def _explicit(self, t: float, u: Block) -> Block:
        """dt times the part of F that is not pointwise."""
        weak, out = self._model.terms.weak, np.zeros_like(u)
        assert weak is not None
        value = weak.inputs(t, u)
        for i, symbol in weak.F.items():
            self._model.unknowns.split(out)[i][:] = self._dt * value(symbol)
        return out

    def _covariance(self, u: Block, v: Block) -> tuple[np.ndarray, np.ndarray]:
        """The means of u, and the covariances of u and v over the domain: species × paths."""
        unknowns, w = self._model.unknowns, self._weights

        def centred(block: Block) -> tuple[np.ndarray, list[Block]]:
            means = total(unknowns.comm, [w @ part for part in unknowns.split(block)])
            return means, [x - mean for x, mean in zip(unknowns.split(block), means, strict=True)]

        means, us = centred(u)
        pairs = zip(us, us if v is u else centred(v)[1], strict=True)
        return means, total(unknowns.comm, [w @ (a * b) for a, b in pairs])
