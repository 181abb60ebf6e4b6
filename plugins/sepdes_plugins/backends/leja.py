"""The backend 'leja', which interpolates the exponential by a polynomial in A."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse

import sepdes_fenicsx as sx

from ._growing_modes import (
    TRIAL_TOL,
    checked_range,
    tol_for_growth,
    tol_for_rate,
    tolerances_to_try,
)
from ._legendre_moments import Convolver, check_moment_count, double_psis, psi_taylor
from ._leja_points import leja_points
from ._phi_functions import PhiFunctions
from ._plan_cache import KEPT_PLANS, cached_by_curve
from ._substeps import in_substeps

MAX_DEGREE = 300
MAX_PRODUCTS = 2_000_000


class Leja(sx.Backend):
    """Newton interpolation at real Léja points: products with A alone, and no inner products.

    The degree and the substeps are fixed beforehand, from the interpolation error on the
    numerical range. The cost grows like √(dt‖A‖), and like dt‖A‖ for strong advection.

    Args:
        tol: the relative L² error that one step may make on each path, from 1e-13 to below 1.

    Example:
        >>> sx.backend("leja", tol=1e-6)
        Leja(tol=1e-06)
    """

    relative_cost = 5.0

    def bind(self, operator: sx.Operator, dt: float) -> "LejaPropagator":
        return LejaPropagator(operator, dt, self.tol)

    def bind_convolution(self, operator: sx.Operator, dt: float, moments: int) -> Convolver:
        return LejaPropagator(operator, dt, self.tol, moments)


@dataclass(frozen=True)
class NewtonPolynomial:
    """Polynomials in Newton's form that approximate the `functions`, for z in a substep.

    Function k ≈ Σ_j differences[j, k] Π_{i<j} (z − nodes[i]) / capacity.
    """

    functions: PhiFunctions
    capacity: float
    nodes: np.ndarray
    differences: np.ndarray

    @functools.cached_property
    def shifts(self) -> np.ndarray:
        return -self.nodes[:-1] / self.capacity


class LejaPropagator:
    """Applies the Léja interpolant of the φ and ψ functions to vectors and moments."""

    def __init__(self, operator: sx.Operator, dt: float, tol: float, moments: int = 0) -> None:
        self._operator, self._dt, self._tol, self._moments = operator, dt, tol, moments
        self._range = checked_range(operator, dt)
        # A cache of a bound method would be a cycle, which keeps the operator in memory.
        self._polynomials: dict[tuple[int, int], NewtonPolynomial] = {}
        self._tight_tol, growth = tol, self._range.real.max()
        if moments and growth > 1:
            # A high moment's errors grow with the mode, though its own response does not.
            self._tight_tol = self._tol = self._measured_tol()
        elif growth > 1 and operator.symmetric:
            self._tight_tol = tol_for_rate(tol, growth)
        elif growth > 1:
            self._tight_tol = self._measured_tol()
        self._polynomial(2, moments)

    def cost(self) -> float:
        """The estimated time of a call, in the unit of Operator.apply_cost."""
        polynomial = self._polynomial(2, self._moments)
        products = polynomial.functions.substeps * len(polynomial.nodes)
        return products * product_cost(self._operator, self._moments)

    def __call__(self, *vectors: sx.Block, moments: Sequence[sx.Block] = ()) -> sx.Block:
        check_moment_count(moments, self._moments)
        polynomial = self._polynomial(max(len(vectors), 2), self._moments if moments else 0)
        return self._evaluate(polynomial, *vectors, moments=moments)

    def _evaluate(
        self, polynomial: NewtonPolynomial, *vectors: sx.Block, moments: Sequence[sx.Block] = ()
    ) -> sx.Block:
        functions = polynomial.functions
        scale, differences = (
            self._dt / (functions.substeps * polynomial.capacity),
            polynomial.differences,
        )
        if len(vectors) + len(moments) < differences.shape[1]:
            differences = differences[:, functions.columns(len(vectors), len(moments))]

        def horner(*w: sx.Block) -> sx.Block:
            return self._operator.polynomial(scale, polynomial.shifts, differences, w)

        return in_substeps(horner, functions.substeps, vectors, moments)

    def _measured_tol(self) -> float:
        rough = functools.partial(self._evaluate, self._search(2, 0, TRIAL_TOL, TRIAL_TOL))
        return tol_for_growth(self._tol, self._operator, rough)

    def _polynomial(self, vectors: int, moments: int) -> NewtonPolynomial:
        key = vectors, moments
        if key not in self._polynomials:
            self._polynomials[key] = self._search(vectors, moments, self._tight_tol, self._tol)
        return self._polynomials[key]

    def _search(self, vectors: int, moments: int, tight: float, tol: float) -> NewtonPolynomial:
        z = self._range
        substeps = least_substeps(z, tol)
        while substeps * expected_degree(z / substeps, tol) < MAX_PRODUCTS:
            functions, part = PhiFunctions(vectors, moments, substeps), z / substeps
            substep_tols = [
                functions.tolerance(self._operator, t) for t in tolerances_to_try(tight, tol)
            ]
            if substep_tols[-1] < 1e-15:
                break
            for substep_tol in substep_tols:
                if polynomial := _interpolate(part, functions, substep_tol):
                    return polynomial
            substeps = math.ceil(1.5 * substeps)
        raise sx.ToleranceError(
            f"The backend 'leja' cannot reach tol = {self._tol:g} with dt‖A‖ ≈ "
            f"{np.abs(z).max():.3g}. Use the backend 'rational', a smaller dt or a larger tol."
        )


def product_cost(operator: sx.Operator, moments: int) -> float:
    return operator.apply_cost() + 4 + moments / 2


def expected_degree(z: np.ndarray, tol: float) -> float:
    """Roughly the degree that exp needs on the set z."""
    return 1.15 * math.sqrt(np.ptp(z.real) * -math.log(tol)) + 2.5 * np.abs(z.imag).max() + 3


def least_substeps(z: np.ndarray, tol: float) -> int:
    """Growth and oscillation must be small in a substep, or rounding errors swamp the result."""
    for_degree = np.ptp(z.real) * -math.log(tol) / (0.6 * MAX_DEGREE) ** 2
    return max(1, math.ceil(max(z.real.max() / 2, np.abs(z.imag).max() / 40, for_degree)))


@cached_by_curve
def _interpolate(z: np.ndarray, functions: PhiFunctions, tol: float) -> NewtonPolynomial | None:
    """The polynomial of least degree within `tol` on z, rounding errors included, if any."""
    left, right = z.real.min(), z.real.max()
    capacity = max((right - left) / 4, np.abs(z.imag).max() / 2, 1e-30)
    count = min(MAX_DEGREE, int(1.5 * expected_degree(z, tol)) + 12)
    # A longer table begins with the shorter ones, so one serves curves of several heights.
    nodes, differences = _newton_table(left, right, capacity, functions, 16 * math.ceil(count / 16))
    error, basis, rounding = functions(z), np.ones_like(z), np.zeros(len(z))
    for j, (node, d) in enumerate(zip(nodes[:count], differences, strict=False)):
        error = error - np.outer(d, basis)
        rounding += np.finfo(float).eps / 2 * np.abs(d).max() * np.abs(basis)
        if functions.size(np.abs(error) + rounding) <= tol:
            return NewtonPolynomial(functions, capacity, nodes[: j + 1], differences[: j + 1])
        if rounding.max() > tol:
            break
        basis = basis * (z - node) / capacity
    return None


@functools.lru_cache(KEPT_PLANS)
def _newton_table(
    left: float, right: float, capacity: float, functions: PhiFunctions, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """So many Léja points of an interval, and the divided differences on them."""
    nodes = leja_points(left, right, count)
    return nodes, _divided_differences(nodes, capacity, functions)


def _divided_differences(nodes: np.ndarray, capacity: float, functions: PhiFunctions) -> np.ndarray:
    """The functions' divided differences: by Opitz's formula, columns of a matrix exponential.

    Those of φ_k are the ones of exp with k more nodes at 0. The plain recurrence would cancel.
    Those of ψ_k are a column of ψ_k of the same matrix.
    """
    zeros = functions.vectors - 1
    below = np.concatenate([np.ones(zeros), np.full(len(nodes) - 1, capacity)])
    bidiagonal = np.diag(np.concatenate([np.zeros(zeros), nodes])) + np.diag(below, -1)
    # Squaring adds non-negative terms only, and the diagonal is known: no digits are lost.
    squarings = max(0, math.ceil(math.log2(np.abs(bidiagonal).sum(axis=0).max())))
    small = scipy.sparse.csr_array(bidiagonal / 2**squarings)
    exponential = term = np.eye(len(bidiagonal))
    powers = [term[:, zeros]]
    for j in range(1, 60):
        term = small @ term / j
        exponential = exponential + term
        powers.append(small @ powers[-1])
    psis = (psi_taylor(functions.moments, len(powers)) @ powers)[:, :, None]
    for j in range(squarings - 1, -1, -1):
        exponential[exponential < 1e-150] = 0  # Subnormal numbers are slow.
        psis = double_psis(exponential, psis) if functions.moments else psis
        exponential = exponential @ exponential
        np.fill_diagonal(exponential, np.exp(np.diag(bidiagonal) / 2**j))
    return np.hstack([exponential[:, zeros::-1], *psis])[zeros:]
