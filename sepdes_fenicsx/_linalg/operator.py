"""The operator A = −M⁻¹K as backends see it."""

import functools
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from .._parallel import global_sum
from . import kernels
from .distributed_csr import DistributedCsr
from .kernels.blocks import Block, FusedMap, Map, WeightedBlocks
from .matrix import Matrix
from .pencil import Pencil


class Operator:
    """The linear operator A = −M⁻¹K, as `Backend.bind` is given it.

    On a split mesh every method is collective.

    Args:
        mass: M, which is symmetric and positive definite. It is an attribute too.
        stiffness: K, which may be any matrix.
        remainder: K less a symmetric positive semi-definite part, if one is known. It sharpens
            the bound on growth.

    Attributes:
        rows: the number of unknowns on this rank.
        size: the number of unknowns on all ranks.
        comm: the ranks that share the unknowns.

    Example:
        >>> A = sx.Operator(sx.Matrix(np.eye(2)), sx.Matrix(np.diag([1.0, 4.0])))
        >>> u = np.ones((2, 1))  # Two unknowns on one path.
        >>> A.apply(u).ravel(), A.resolvent(1.0)(u).ravel()
        (array([-1., -4.]), array([0.5, 0.2]))
    """

    per_path = False
    """Whether A differs between the paths of a block. Then only apply, inner and norm work."""

    varies = False
    """Whether A is one of many, as it depends on the time, the solution or parameters.

    A propagator may then serve a single step, so a long set-up does not pay. The numerical range
    is rounded outwards, so that similar operators have the same curve and can share a plan.
    """

    def __init__(self, mass: Matrix, stiffness: Matrix, remainder: Matrix | None = None) -> None:
        M, K = DistributedCsr(mass.csr, mass.comm), DistributedCsr(stiffness.csr, stiffness.comm)
        self._wrap(Pencil(M, K, DistributedCsr(remainder.csr, M.comm) if remainder else None))

    def _wrap(self, pencil: Pencil) -> None:
        self._pencil, self.mass = pencil, Matrix(pencil.M)
        self.varies = pencil.family.varies
        self._latest_curve: tuple[float, np.ndarray] | None = None
        self.comm, (self.rows, self.size) = pencil.M.comm, pencil.M.csr.shape

    @functools.cached_property
    def stiffness(self) -> Matrix:
        """The matrix K. With algebraic species it is dense, and reading it raises `ValueError`."""
        if not self._pencil.sparse:
            raise ValueError(
                "This backend reads operator.stiffness, but with algebraic species that is a dense "
                "Schur complement. Use a backend that needs only apply and resolvent, as 'auto'."
            )
        return Matrix(self._pencil.K)

    @property
    def symmetric(self) -> bool:
        """Whether A is self-adjoint in the inner product of M."""
        return self._pencil.symmetric

    def apply(self, x: Block, scale: float = 1.0, plus: WeightedBlocks = ()) -> Block:
        """Applies A to a block, and adds others in the same pass over memory.

        Args:
            x: the block to apply it to.
            scale: a factor on the product.
            plus: pairs (weight, block) to add, as for `combine`.

        Returns:
            The block scale · A x + Σ weight · block.
        """
        return self._pencil.apply(x, scale, plus)

    def polynomial(
        self, scale: float, shifts: ArrayLike, weights: ArrayLike, blocks: Sequence[Block]
    ) -> Block:
        """Applies polynomials in A, given in Newton's form, to blocks and sums the results.

        Args:
            scale: a factor on A.
            shifts: what each linear factor adds to scale · A.
            weights: the coefficients, with a column for each block and one row more than there
                are shifts.
            blocks: the blocks to apply the polynomials to.

        Returns:
            The block Σ_j Π_{i<j} (scale · A + shifts[i]) Σ_k weights[j, k] blocks[k].

        Raises:
            ValueError: if `weights` has another shape.
        """
        shifts, weights = np.asarray(shifts, float), np.asarray(weights, float)
        if not len(blocks) or shifts.ndim != 1 or weights.shape != (len(shifts) + 1, len(blocks)):
            raise ValueError(
                "weights needs a column for each block, and one row more than there are shifts, "
                f"but has the shape {weights.shape} for {len(blocks)} and {shifts.size}."
            )
        rows = np.zeros((len(weights), 1 + len(blocks)))  # In the order of Horner's sum.
        rows[1:, 0], rows[:, 1:] = shifts[::-1], weights[::-1]
        return self._pencil.horner(scale, rows, blocks)

    def resolvent(self, gamma: float, tol: float = 1e-12) -> FusedMap:
        """Sets up solves with I − γA, which is factorised once.

        Args:
            gamma: the number γ.
            tol: the relative tolerance. A looser one can be faster.

        Returns:
            The function v ↦ (I − γA)⁻¹v. It also takes `scale`, `plus` and `out`, as
            `Matrix.multiply` does.
        """
        return self._pencil.resolvent(gamma, tol)

    def inner(self, blocks: Sequence[Block], y: Block) -> np.ndarray:
        """Takes the L² inner products of several blocks with one.

        Args:
            blocks: the blocks x.
            y: the block to multiply each of them with.

        Returns:
            The array of xᵀMy, blocks × paths.
        """
        return global_sum(self.comm, kernels.dots(blocks, self._pencil.M @ y))

    def norm(self, x: Block) -> np.ndarray:
        """Measures a block.

        Args:
            x: a block.

        Returns:
            The L² norm of each path.
        """
        return np.sqrt(np.abs(self.inner([x], x)[0]))

    def numerical_range(self, dt: float) -> np.ndarray:
        """Encloses the numerical range of dt·A, and 0, by a convex curve.

        For analytic f, ‖f(dt·A)‖ ≤ C max abs(f(z)) over the curve, with C = 1 if A is symmetric and
        otherwise 1 + √2 (Crouzeix and Palencia, 2017).

        Args:
            dt: the length of the step.

        Returns:
            Complex points z on the upper half of the curve, dense enough for degree 500. If A
            varies and the curve is small, they are dense enough for degree 100.
        """
        pencil, latest = self._pencil, self._latest_curve
        if latest is None or latest[0] != dt:
            curve = pencil.range.curve(dt, lambda: self.comm.size == 1 or pencil.fill is not None)
            latest = self._latest_curve = dt, curve
        return latest[1].copy()

    def apply_cost(self) -> float:
        """Returns the estimated time of `apply`, in multiply-adds per unknown."""
        pencil = self._pencil
        return pencil.product_cost + (0 if pencil.M.is_diagonal else pencil.solve_cost(1.0))

    def resolvent_cost(self, gamma: float) -> float:
        """Estimates the time of one solve with I − γA.

        Args:
            gamma: the number γ.

        Returns:
            The time in multiply-adds per unknown, as for `apply_cost`.
        """
        pencil = self._pencil
        return pencil.product_cost + pencil.solve_cost(1 + gamma * pencil.range.decay / 4)


class PencilOperator(Operator):
    """The operator of a pencil that the core uses too, so that they share its factors."""

    def __init__(self, pencil: Pencil) -> None:
        self._wrap(pencil)


class PerPathOperator(Operator):
    """A + J, where J differs from path to path."""

    per_path = True

    def __init__(self, fixed: Operator, jacobian: Map) -> None:
        self._fixed, self._jacobian = fixed, jacobian
        self.mass, self.comm, self.rows, self.size = fixed.mass, fixed.comm, fixed.rows, fixed.size
        self.varies = fixed.varies

    def apply(self, x: Block, scale: float = 1.0, plus: WeightedBlocks = ()) -> Block:
        return self._fixed.apply(x, scale, [(scale, self._jacobian(x)), *plus])

    def inner(self, blocks: Sequence[Block], y: Block) -> np.ndarray:
        return self._fixed.inner(blocks, y)
