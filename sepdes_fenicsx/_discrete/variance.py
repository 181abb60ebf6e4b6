"""How much of the noise's variance a step keeps, by the Itô isometry on the linearised equation."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._linalg import Rates, psi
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


def choose_moments(model: Model, dt: float) -> Choice:
    """The fewest for the noise term at the start. If that changes, for the bare noise too."""
    if not model.equations.noises:
        return Choice(1, 0.0)
    count = int(np.clip(400_000 // model.unknowns.total, 4, 32))
    probes = Probes(model, dt, 0.0, model.initial(0, range(1))[:, 0], count)
    shares = np.zeros(MOST)
    for G in [probes.G] if is_additive(model) else [probes.G, probes.bare()]:
        for group in model.linear.groups:
            found = probes.rates(group, G, reuse=False)
            if best := settled(found, lambda rates: missed(rates, dt, MOST), MISSED / 20):
                shares = np.maximum(shares, missed(best, dt, MOST))
    moments = min(np.flatnonzero(shares < MISSED), default=MOST - 1) + 1
    return Choice(int(moments), float(shares[moments - 1]))


def settled(
    found: Iterable[Rates], measure: Callable[[Rates], ArrayLike], tol: float, small: float = -1
) -> Rates | None:
    """The first whose shares no longer change, or are `small`. Early ones are too large."""
    best, before = None, np.array(np.inf)
    for best in found:
        now = np.asarray(measure(best))
        if (np.abs(now - before) < tol + now / 50).all() or (now <= small).all():
            break
        before = now
    return best


def missed(rates: Rates, dt: float, count: int) -> np.ndarray:
    """The share of one step's variance that 1 to `count` moments miss."""
    z = dt * rates.values
    kept = np.cumsum(rates.sum(np.multiply(*rates.pairs(psi(z, count)))))
    return np.clip(1 - kept / rates.sum(_phi1(np.add(*rates.pairs(z)))), 0, 1)


def lost(rates: Rates, slope: float, dt: float, T: float, kind: str, moments: int) -> float:
    """The share of the variance at T that steps of dt lose, with this one of the FILTERS."""
    damped = min(slope, 0.0) if kind.endswith("J)") else 0.0
    z, rest = dt * (rates.values + damped), dt * (slope - damped)
    with np.errstate(all="ignore"):
        log = -np.log(1 - z + 0j) if kind.startswith("resolvent") else z
        filters = psi(z, moments) if kind == "convolution" else np.exp(log)[None]
        # Growth counts as exact: its error is one of the drift, which no filter would mend.
        growth = np.add(*rates.pairs(log + (np.log1p(max(rest, -0.9)) if rest < 0 else rest)))
        true = np.add(*rates.pairs(dt * (rates.values + slope)))
        growth = np.where(true.real > 0, true, growth)
        added = np.multiply(*rates.pairs(filters)).sum(axis=0)
        kept = rates.sum(added * _phi1(T / dt * growth) / _phi1(growth))
        share = 1 - kept / rates.sum(_phi1(T / dt * true))
    return float(np.clip(share, 0, 1)) if np.isfinite(share) else 0.0


def _phi1(z: np.ndarray) -> np.ndarray:
    safe = np.where(z == 0, 1, z)
    return np.where(z == 0, 1, np.expm1(safe) / safe)
