"""Chebyshev series in the resolvent (1 − γz)⁻¹."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft

from ._substeps import Functions

MAX_DEGREE = 48
GAMMAS = np.geomspace(0.03, 0.25, 18).tolist()
MOMENT_GAMMAS = np.geomspace(0.008, 0.25, 18).tolist()  # High moments peak far from 0.


@dataclass(frozen=True)
class Series:
    """Function k ≈ Σ_j coefficients[j, k] T_j(slope · w + offset), with w = 1/(1 − γz)."""

    functions: Functions
    gamma: float
    slope: float
    offset: float
    coefficients: np.ndarray


def shortest(
    functions: Functions, curve: np.ndarray, tol: float, gammas: Sequence[float] = ()
) -> Series | None:
    """Of the series with these γ, or with any, that are within `tol` on the curve."""
    z = np.concatenate([[0], curve[:: 4 if np.isrealobj(curve) else 2], curve[-1:]])
    gammas, wanted = gammas or (MOMENT_GAMMAS if functions.moments else GAMMAS), functions(z)
    found = (_series(functions, curve.real, z, wanted, tol, gamma) for gamma in gammas)
    return min(filter(None, found), key=lambda series: len(series.coefficients), default=None)


def _series(
    functions: Functions,
    extent: np.ndarray,
    z: np.ndarray,
    wanted: np.ndarray,
    tol: float,
    gamma: float,
) -> Series | None:
    """The shortest truncation within `tol` on z, made exact at 0 to keep constants and mass."""
    low, high = 1 / (1 - gamma * min(extent.min(), -1e-3)), 1 / (1 - gamma * extent.max())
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
            return Series(functions, gamma, slope, offset, coefficients[: degree + 1])
        if np.abs(basis).max() > 1e20:
            break
        older, basis = basis, 2 * x * basis - older
    return None
