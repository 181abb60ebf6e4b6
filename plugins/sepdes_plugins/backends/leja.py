import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse

import sepdes_fenicsx as sx

from ._growth import TRIAL_TOL, bounded_range, tightened
from ._leja_points import leja_points
from ._mixer import FEW, Mixer
from ._moments import Convolution, doubled, taylor
from ._substeps import Functions, check_count, in_substeps, loosening, magnified

MAX_DEGREE = 300
MAX_PRODUCTS = 2_000_000


class Leja(sx.Backend):
    """Newton interpolation at real Léja points: products with A alone, and no inner products.

    The degree and the substeps are fixed beforehand, from the interpolation error on the
    numerical range. The cost grows like √(dt‖A‖), and like dt‖A‖ for strong advection.
    """

    def bind(self, operator: sx.Operator, dt: float) -> "LejaPropagator":
        return LejaPropagator(operator, dt, self.tol)

    def bind_convolution(self, operator: sx.Operator, dt: float, moments: int) -> Convolution:
        return LejaPropagator(operator, dt, self.tol, moments)


@dataclass(frozen=True)
class Polynomial:
    """Function k ≈ Σ_j differences[j, k] Π_{i<j} (z − nodes[i]) / capacity, for z in a substep."""

    functions: Functions
    capacity: float
    nodes: np.ndarray
    differences: np.ndarray


class LejaPropagator:
    def __init__(self, operator: sx.Operator, dt: float, tol: float, moments: int = 0) -> None:
        self._operator, self._dt, self._tol, self._moments = operator, dt, tol, moments
        self._range = bounded_range(operator, dt)
        self._polynomial, self._mixer = functools.cache(self._plan), Mixer()
        self._tight, growth = tol, self._range.real.max()
        if moments and growth > 1:
            # A high moment's errors grow with the mode, though its own response does not.
            self._tight = self._tol = self._measured()
        elif growth > 1:
            self._tight = magnified(tol, growth) if operator.symmetric else self._measured()
        self._polynomial(2, moments)

    def cost(self) -> float:
        """The estimated time of a call, in the unit of Operator.apply_cost."""
        p = self._polynomial(2, self._moments)
        return p.functions.substeps * len(p.nodes) * product_cost(self._operator, self._moments)

    def __call__(self, *vectors: sx.Block, moments: Sequence[sx.Block] = ()) -> sx.Block:
        check_count(moments, self._moments)
        p = self._polynomial(max(len(vectors), 2), self._moments if moments else 0)
        return self._sum(p, *vectors, moments=moments)

    def _sum(self, p: Polynomial, *vectors: sx.Block, moments: Sequence[sx.Block] = ()) -> sx.Block:
        scale, shifts = self._dt / (p.functions.substeps * p.capacity), -p.nodes / p.capacity
        differences = p.differences[:, p.functions.columns(len(vectors), len(moments))]

        def horner(*w: sx.Block) -> sx.Block:
            if len(moments) <= FEW:
                return self._operator.polynomial(scale, shifts[:-1], differences, w)
            mixtures = self._mixer(differences[::-1], w, len(moments))
            y = sx.combine(next(mixtures))
            for shift, terms in zip(shifts[-2::-1], mixtures, strict=True):
                y = self._operator.apply(y, scale, [(shift, y), *terms])
            return y

        return in_substeps(horner, p.functions.substeps, vectors, moments)

    def _measured(self) -> float:
        rough = functools.partial(self._sum, self._search(2, 0, TRIAL_TOL, TRIAL_TOL))
        return tightened(self._tol, self._operator, rough)

    def _plan(self, vectors: int, moments: int) -> Polynomial:
        return self._search(vectors, moments, self._tight, self._tol)

    def _search(self, vectors: int, moments: int, tight: float, tol: float) -> Polynomial:
        z = self._range
        substeps = least_substeps(z, tol)
        while substeps * expected_degree(z / substeps, tol) < MAX_PRODUCTS:
            functions, part = Functions(vectors, moments, substeps), z / substeps
            shares = [functions.tolerance(self._operator, aim) for aim in loosening(tight, tol)]
            if shares[-1] < 1e-15:
                break
            for share in shares:
                if polynomial := _interpolate(part, functions, share):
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


def _interpolate(z: np.ndarray, functions: Functions, tol: float) -> Polynomial | None:
    """The polynomial of least degree within `tol` on z, rounding errors included, if any."""
    left, right = z.real.min(), z.real.max()
    capacity = max((right - left) / 4, np.abs(z.imag).max() / 2, 1e-30)
    nodes = leja_points(left, right, min(MAX_DEGREE, int(1.5 * expected_degree(z, tol)) + 12))
    differences = _divided_differences(nodes, capacity, functions)
    error, basis, rounding = functions(z), np.ones_like(z), np.zeros(len(z))
    for j, (node, d) in enumerate(zip(nodes, differences, strict=True)):
        error = error - np.outer(d, basis)
        rounding += np.finfo(float).eps / 2 * np.abs(d).max() * np.abs(basis)
        if functions.size(np.abs(error) + rounding) <= tol:
            return Polynomial(functions, capacity, nodes[: j + 1], differences[: j + 1])
        if rounding.max() > tol:
            break
        basis = basis * (z - node) / capacity
    return None


def _divided_differences(nodes: np.ndarray, capacity: float, functions: Functions) -> np.ndarray:
    """By Opitz's formula, columns of the exponential of a bidiagonal matrix.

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
    psis = (taylor(functions.moments, len(powers)) @ powers)[:, :, None]
    for j in range(squarings - 1, -1, -1):
        exponential[exponential < 1e-150] = 0  # Subnormal numbers are slow.
        psis = doubled(exponential, psis) if functions.moments else psis
        exponential = exponential @ exponential
        np.fill_diagonal(exponential, np.exp(np.diag(bidiagonal) / 2**j))
    return np.hstack([exponential[:, zeros::-1], *psis])[zeros:]
