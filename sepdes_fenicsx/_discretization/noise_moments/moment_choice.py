"""Chooses the fewest Legendre moments that keep most of a step's variance, by Itô's isometry."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..._linalg import Block, ReducedModel, small_exponentials
from ..._parallel import global_max
from ..model import DiscreteModel
from .trial_increments import TrialIncrements, is_additive

MISSED_SHARE = 0.01  # Of a step's variance, by default.
MAX_MOMENTS = 32  # Each moment costs a sample of the noise, and a block of memory.


@dataclass(frozen=True)
class MomentChoice:
    """A number of moments, and the share of a step's variance that they miss."""

    moments: int
    missed: float


class MissedVariance:
    """The `shares` of a step's variance that 1 to MAX_MOMENTS moments miss in the worst species."""

    def __init__(self, reduced: ReducedModel, dt: float) -> None:
        Z = dt * reduced.operators[0]
        with np.errstate(all="ignore"):
            self.true = reduced.by_field(small_exponentials.variances(Z, reduced.g))
            kept = reduced.by_field(
                small_exponentials.flow(Z, reduced.g, MAX_MOMENTS)[1][:, :, 0] ** 2
            ).cumsum(axis=1)
            self.shares = np.nan_to_num(1 - kept / self.true[:, None]).max(axis=0).clip(0, 1)


def choose_moments(model: DiscreteModel, dt: float) -> MomentChoice:
    """The fewest moments for the first step's noise term and, if that can change, for b = 1."""
    if not model.equations.noises:
        return MomentChoice(1, 0.0)
    trials = TrialIncrements(model, dt, int(np.clip(400_000 // model.unknowns.total, 4, 32)))
    first = trials.term(dt / 2, model.initial(0, range(1))[:, 0])
    is_fixed = is_additive(model) and not model.dependences.terms
    terms = [first] if is_fixed else [first, trials.bare()]
    shares = np.max([missed(model, dt, trials, G) for G in terms], axis=0)
    moments = max(fewest(shares).moments, _moments_for_boundary_noise(model, dt))
    return MomentChoice(moments, float(shares[moments - 1]))


def _moments_for_boundary_noise(model: DiscreteModel, dt: float) -> int:
    """Such noise feeds the fastest modes. They hold little variance, but all near that boundary.

    A mode of rate λ needs about 1.5 √(λ dt) moments, and λ is up to four times K's diagonal over
    M's. Unlike an eigenvalue's estimate, that is the same on any ranks.
    """
    rate = 0.0
    for e, pencil in zip(model.equations.species, model.linear.pencils, strict=True):
        if e.noisy_boundaries:
            rates = pencil.K.diagonal() / pencil.M.diagonal()
            rate = max(rate, global_max(model.unknowns.comm, rates))
    return min(math.ceil(math.pi * math.sqrt(dt * rate)), MAX_MOMENTS)


def missed(model: DiscreteModel, dt: float, trials: TrialIncrements, G: Block) -> np.ndarray:
    """The shares of G's variance in a step that 1 to MAX_MOMENTS miss in the worst species."""
    shares = np.zeros(MAX_MOMENTS)
    for group in model.linear.groups:
        estimates = (MissedVariance(reduced, dt) for reduced in trials.under_A(group, G))
        if best := settled(estimates, MISSED_SHARE / 20):
            shares = np.maximum(shares, best.shares)
    return shares


def fewest(shares: np.ndarray) -> MomentChoice:
    """The fewest moments that miss less than MISSED_SHARE, or else MAX_MOMENTS."""
    moments = min(np.flatnonzero(shares < MISSED_SHARE), default=MAX_MOMENTS - 1) + 1
    return MomentChoice(int(moments), float(shares[moments - 1]))


def settled(estimates: Iterable[MissedVariance], tol: float) -> MissedVariance | None:
    """The first estimate that agrees with the one before it."""
    previous = None
    for estimate in estimates:
        shares = estimate.shares.clip(-1)
        if (
            previous
            and (np.abs(shares - previous.shares.clip(-1)) < tol + np.abs(shares) / 50).all()
            and np.allclose(estimate.true, previous.true, rtol=0.05 + tol, atol=0)
        ):
            return estimate
        previous = estimate
    return previous
