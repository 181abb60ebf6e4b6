"""Approximates the φ and ψ functions by Chebyshev series in the resolvent w = 1/(1 − γz)."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.fft
from numpy.polynomial.chebyshev import chebdiv, chebvander

from . import _minimax
from ._leja_points import leja_points
from ._phi_functions import PhiFunctions
from ._plan_cache import KEPT_PLANS, cached_by_curve

MAX_DEGREE = 48
GAMMAS = np.geomspace(0.03, 0.25, 18).tolist()
MOMENT_GAMMAS = np.geomspace(0.008, 0.25, 18).tolist()  # High moments peak far from 0.


@dataclass(frozen=True, eq=False)
class ResolventSeries:
    """Polynomials in w = 1/(1 − γz), in Newton's form, that approximate the `functions`.

    Function k ≈ Σ_j differences[j, k] Π_{i<j} scale (w − nodes[i]). In this form a stage needs
    only the one before it. The first node is 1, so the last stage restores any mass that inexact
    solves have lost.
    """

    functions: PhiFunctions
    gamma: float
    scale: float
    nodes: np.ndarray
    differences: np.ndarray
    gains: np.ndarray
    """How much a relative error in the solve for each node changes the sum."""


class _ChebyshevSeries(NamedTuple):
    """Function k ≈ Σ_j coefficients[j, k] T_j(x), where x maps w in [low, high] to [−1, 1]."""

    gamma: float
    low: float
    high: float
    coefficients: np.ndarray


@cached_by_curve
def shortest_series(
    curve: np.ndarray,
    functions: PhiFunctions,
    tol: float,
    factors: Sequence[float],
    gamma: float | None = None,
) -> ResolventSeries | None:
    """The shortest series within `tol` on the curve, with this γ or else with the best one.

    Minimax fits are tried with these `factors` on the γ of the shortest truncation.
    """
    z = np.concatenate([[0], curve[:: 4 if np.isrealobj(curve) else 2], curve[-1:]])
    gammas = [gamma] if gamma else MOMENT_GAMMAS if functions.moments else GAMMAS
    exact = functions(z)
    best, most_terms = None, MAX_DEGREE + functions.moments // 2 + 1
    for candidate in gammas:
        if shorter := _truncated(functions, curve.real, z, exact, tol, candidate, most_terms):
            best, most_terms = shorter, len(shorter.coefficients) - 1
    if best and factors:
        near = [gamma] if gamma else [g for f in factors if (g := f * best.gamma) <= GAMMAS[-1]]
        attempt = functools.partial(_fitted, functions, curve, tol, near)
        best = _minimax.shortened(best, len(best.coefficients), attempt)
    return None if best is None else _newton_form(functions, best, z)


def _interval(extent: np.ndarray, gamma: float) -> tuple[float, float]:
    """The interval in which w lies for these real z."""
    return 1 / (1 - gamma * min(extent.min(), -1e-3)), 1 / (1 - gamma * extent.max())


def _fitted(
    functions: PhiFunctions, curve: np.ndarray, tol: float, gammas: Sequence[float], terms: int
) -> _ChebyshevSeries | None:
    """The first γ's best series of so many terms that is exact at 0 and within `tol`."""
    z = np.append(0, curve)
    exact = functions(z)
    for gamma in gammas:
        low, high = _interval(curve.real, gamma)
        T = chebvander((2 / (1 - gamma * z) - high - low) / (high - low), terms - 1).T[1:]
        found = _minimax.fit(functions, T - T[:, :1], exact - exact[:, :1], tol)
        if found is not None:
            constant = (exact[:, 0] - T[:, 0] @ found).real
            return _ChebyshevSeries(float(gamma), low, high, np.vstack([constant, found]))
    return None


def _truncated(
    functions: PhiFunctions,
    extent: np.ndarray,
    z: np.ndarray,
    exact: np.ndarray,
    tol: float,
    gamma: float,
    most_terms: int,
) -> _ChebyshevSeries | None:
    """The shortest truncation within `tol` on z, made exact at 0 to keep constants and mass."""
    low, high = _interval(extent, gamma)
    slope, offset = 2 / (high - low), -(high + low) / (high - low)
    coefficients = _coefficients(functions, gamma, slope, offset)[:most_terms].copy()

    x = slope / (1 - gamma * z) + offset
    error, older, basis = exact, x, np.ones_like(x)
    for degree, c in enumerate(coefficients):
        error = error - c[:, None] * basis
        if degree and functions.size(error - error[:, :1]) <= 0.98 * tol:
            coefficients[0] += error[:, 0].real
            return _ChebyshevSeries(gamma, low, high, coefficients[: degree + 1])
        if np.abs(basis).max() > 1e20:
            break
        older, basis = basis, 2 * x * basis - older
    return None


@functools.lru_cache(KEPT_PLANS)  # Curves of several heights have one interval.
def _coefficients(functions: PhiFunctions, gamma: float, slope: float, offset: float) -> np.ndarray:
    """Those of the functions' Chebyshev series in x = slope · w + offset."""
    nodes = np.cos(np.pi * (np.arange(256) + 0.5) / 256)
    coefficients = scipy.fft.dct(functions((1 - slope / (nodes - offset)) / gamma)).T / 256
    coefficients[0] /= 2
    return coefficients


def _newton_form(
    functions: PhiFunctions, series: _ChebyshevSeries, z: np.ndarray
) -> ResolventSeries:
    """The same polynomials in Newton's form, by synthetic division."""
    gamma, low, high, coefficients = series
    scale, quotients = 4 / (high - low), list(coefficients.T)
    nodes = 1 + leja_points(low - 1, high - 1, len(coefficients) - 1)
    remainders = []
    for node in nodes:
        factor = [scale * ((high + low) / 2 - node), 2]
        quotients, rest = map(list, zip(*(chebdiv(q, factor) for q in quotients), strict=True))
        remainders.append(rest)
    differences = np.array([*remainders, quotients])[:, :, 0]

    factors = scale * (1 / (1 - gamma * z) - nodes[:, None])
    later = np.abs(np.cumprod([np.ones_like(z), *factors[:-1]], axis=0)).max(axis=1)
    y, sizes = differences[-1, :, None], []
    for factor, difference in zip(factors[::-1], differences[-2::-1], strict=True):
        sizes.append(np.abs(y).max(axis=1).sum())
        y = factor * y + difference[:, None]
    return ResolventSeries(functions, gamma, scale, nodes, differences, scale * later * sizes[::-1])
