"""How much of the noise's variance a step keeps, by the Itô isometry on the linearised equation."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .._linalg import Block, Reduced, doubling
from .model import Model
from .probes import Probes, is_additive

FILTERS = ("exp(A)", "exp(A+J)", "resolvent(A)", "resolvent(A+J)", "convolution")
MISSED = 0.01  # Of a step's variance, by default.
MOST = 32  # Each moment costs a sample of the noise, and a block of memory.


@dataclass(frozen=True)
class Choice:
    """A number of moments, and the share of a step's variance that they miss."""

    moments: int
    missed: float


@dataclass(frozen=True)
class Method:
    """One of the FILTERS, its moments, and its order in the part of the drift that is explicit."""

    kind: str
    moments: int = 1
    order: int = 1


class Estimate(Protocol):
    """The `true` variance of each species, and some `shares` of it."""

    @property
    def true(self) -> np.ndarray: ...

    @property
    def shares(self) -> np.ndarray: ...


class Missed:
    """The `shares` of a step's variance that 1 to MOST moments miss, in the worst species."""

    def __init__(self, small: Reduced, dt: float) -> None:
        Z = dt * small.operators[0]
        with np.errstate(all="ignore"):
            self.true = small.by_field(doubling.variances(Z, small.g))
            kept = small.by_field(doubling.flow(Z, small.g, MOST)[1][:, :, 0] ** 2).cumsum(axis=1)
            self.shares = np.nan_to_num(1 - kept / self.true[:, None]).max(axis=0).clip(0, 1)


class Lost:
    """The `shares` of each species' variance that `steps` of a method lose. A gain is negative.

    A mode that grows is followed for so many `foldings` by e, and not at all if one step has more.
    """

    def __init__(
        self, small: Reduced, method: Method, dt: float, steps: int, foldings: int
    ) -> None:
        self._small, self._dt = small, dt
        L = dt * (small.operators[0] + small.operators[1])
        growth = np.linalg.eigvals(L).real.max()
        self._steps = steps if growth * steps <= foldings else int(foldings / growth)
        self.true = small.by_field(doubling.variances(self._steps * L, small.g))
        self.shares = self.by(method)

    def missed(self) -> np.ndarray:
        return Missed(self._small, self._dt).shares

    def by(self, method: Method, parts: int = 1) -> np.ndarray:
        """For any method, on steps that are cut into so many parts."""
        small, operators = self._small, self._dt / parts * self._small.operators
        if not self._steps:
            return np.zeros(small.fields)
        A, J, g = operators[0], operators[1], small.g
        if method.kind.endswith("J)"):
            A, J = A + operators[-1], J - operators[-1]
        # The step is u + Xu + Σ G_k ξ_k.
        if method.kind.startswith("resolvent"):
            inverse = _inverse(np.eye(g.shape[1]) - A)
            X, G = inverse @ (A + J), inverse @ g
        else:
            X, psi = doubling.flow(A, J, 2)
            convolves = method.kind == "convolution"
            G = doubling.flow(A, g, method.moments)[1][:, :, 0] if convolves else g + X @ g
            X = X + psi[..., 0]
            if method.order > 1:
                second = psi @ [1 / 2, 12**-0.5]  # φ₂(A) J
                X, G = X + second @ X, G + second @ G
        kept = small.by_field(doubling.stepped_variances(X, G, self._steps * parts))
        # What overflows is a gain.
        return np.where(self.true > 0, 1 - np.where(np.isnan(kept), np.inf, kept) / self.true, 0)


def choose_moments(model: Model, dt: float) -> Choice:
    """The fewest for the noise term of the first step. If that changes, for the bare noise too."""
    if not model.equations.noises:
        return Choice(1, 0.0)
    probes = Probes(model, dt, int(np.clip(400_000 // model.unknowns.total, 4, 32)))
    first = probes.term(dt / 2, model.initial(0, range(1))[:, 0])
    terms = [first] if is_additive(model) else [first, probes.bare()]
    return fewest(np.max([missed(model, dt, probes, G) for G in terms], axis=0))


def missed(model: Model, dt: float, probes: Probes, G: Block, reuse: bool = False) -> np.ndarray:
    """The shares of what G adds in a step that 1 to MOST moments miss, in the worst species."""
    shares = np.zeros(MOST)
    for group in model.linear.groups:
        found = (Missed(small, dt) for small in probes.under_A(group, G, reuse))
        if best := settled(found, MISSED / 20):
            shares = np.maximum(shares, best.shares)
    return shares


def fewest(shares: np.ndarray) -> Choice:
    moments = min(np.flatnonzero(shares < MISSED), default=MOST - 1) + 1
    return Choice(int(moments), float(shares[moments - 1]))


def settled[E: Estimate](found: Iterable[E], tol: float, small: float = -np.inf) -> E | None:
    """The first that no longer changes, or whose shares are `small`."""
    before = None
    for now in found:
        shares = now.shares.clip(-1)
        if (np.abs(shares) <= small).all() or (
            before
            and (np.abs(shares - before.shares.clip(-1)) < tol + np.abs(shares) / 50).all()
            and np.allclose(now.true, before.true, rtol=0.05 + tol, atol=0)
        ):
            return now
        before = now
    return before


def _inverse(matrices: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:  # A mode grows at just the rate 1/dt.
        return np.full_like(matrices, np.nan)
