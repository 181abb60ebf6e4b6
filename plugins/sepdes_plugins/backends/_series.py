"""Chebyshev series in the resolvent (1 − γz)⁻¹."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.fft
from numpy.polynomial.chebyshev import chebdiv, chebvander

from . import _minimax
from ._leja_points import leja_points
from ._substeps import Functions

MAX_DEGREE = 48
GAMMAS = np.geomspace(0.03, 0.25, 18).tolist()
MOMENT_GAMMAS = np.geomspace(0.008, 0.25, 18).tolist()  # High moments peak far from 0.


@dataclass(frozen=True, eq=False)
class Series:
    """Function k ≈ Σ_j differences[j, k] Π_{i<j} scale (w − nodes[i]), with w = 1/(1 − γz).

    In Newton's form a stage needs only the one before it. The first node is 1, so the last stage
    restores any mass that inexact solves have lost.
    """

    functions: Functions
    gamma: float
    scale: float
    nodes: np.ndarray
    differences: np.ndarray
    gains: np.ndarray
    """How much a relative error in the solve for each node changes the sum."""


class _Truncated(NamedTuple):
    """Function k ≈ Σ_j coefficients[j, k] T_j(x), where x maps w in [low, high] to [−1, 1]."""

    gamma: float
    low: float
    high: float
    coefficients: np.ndarray


def shortest(
    functions: Functions,
    curve: np.ndarray,
    tol: float,
    factors: Sequence[float],
    gamma: float | None = None,
) -> Series | None:
    """Of the series with this γ, or with any, that are within `tol` on the curve.

    Minimax fits are tried with these `factors` on the γ of the shortest truncation.
    """
    z = np.concatenate([[0], curve[:: 4 if np.isrealobj(curve) else 2], curve[-1:]])
    gammas = [gamma] if gamma else MOMENT_GAMMAS if functions.moments else GAMMAS
    wanted = functions(z)
    found = (_truncated(functions, curve.real, z, wanted, tol, gamma) for gamma in gammas)
    best = min(filter(None, found), key=lambda series: len(series.coefficients), default=None)
    if best and factors:
        near = [gamma] if gamma else [g for f in factors if (g := f * best.gamma) <= GAMMAS[-1]]
        attempt = functools.partial(_fitted, functions, curve, tol, near)
        best = _minimax.shortened(best, len(best.coefficients), attempt)
    return None if best is None else _newton(functions, best, z)


def _interval(extent: np.ndarray, gamma: float) -> tuple[float, float]:
    """Where w lies for these real z."""
    return 1 / (1 - gamma * min(extent.min(), -1e-3)), 1 / (1 - gamma * extent.max())


def _fitted(
    functions: Functions, curve: np.ndarray, tol: float, gammas: Sequence[float], terms: int
) -> _Truncated | None:
    """The first γ's best series of so many terms that is exact at 0 and within `tol`."""
    z = np.append(0, curve)
    wanted = functions(z)
    for gamma in gammas:
        low, high = _interval(curve.real, gamma)
        T = chebvander((2 / (1 - gamma * z) - high - low) / (high - low), terms - 1).T[1:]
        found = _minimax.fit(functions, T - T[:, :1], wanted - wanted[:, :1], tol)
        if found is not None:
            constant = (wanted[:, 0] - T[:, 0] @ found).real
            return _Truncated(float(gamma), low, high, np.vstack([constant, found]))
    return None


def _truncated(
    functions: Functions,
    extent: np.ndarray,
    z: np.ndarray,
    wanted: np.ndarray,
    tol: float,
    gamma: float,
) -> _Truncated | None:
    """The shortest truncation within `tol` on z, made exact at 0 to keep constants and mass."""
    low, high = _interval(extent, gamma)
    slope, offset = 2 / (high - low), -(high + low) / (high - low)
    nodes = np.cos(np.pi * (np.arange(256) + 0.5) / 256)
    values = functions((1 - slope / (nodes - offset)) / gamma)
    coefficients = scipy.fft.dct(values).T[: MAX_DEGREE + functions.moments // 2 + 1] / 256
    coefficients[0] /= 2

    x = slope / (1 - gamma * z) + offset
    error, older, basis = wanted, x, np.ones_like(x)
    for degree, c in enumerate(coefficients):
        error = error - np.outer(c, basis)
        if degree and functions.size(error - error[:, :1]) <= 0.98 * tol:
            coefficients[0] += error[:, 0].real
            return _Truncated(gamma, low, high, coefficients[: degree + 1])
        if np.abs(basis).max() > 1e20:
            break
        older, basis = basis, 2 * x * basis - older
    return None


def _newton(functions: Functions, series: _Truncated, z: np.ndarray) -> Series:
    """The same polynomials, by synthetic division."""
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
    return Series(functions, gamma, scale, nodes, differences, scale * later * sizes[::-1])
