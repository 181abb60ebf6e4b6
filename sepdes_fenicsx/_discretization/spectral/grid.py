"""Tensor grids in a box, and the transforms between their values and a species' coefficients."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.sparse
import ufl
from ufl import classes as uc

from ..._linalg import Block, Matrix
from ..._problem import Expr, ResultFunction
from ..space.quadrature_points import QuadraturePoints
from .axis_modes import AxisModes, AxisPoints, AxisTransform, Sparse, Stage

type Basis = tuple[AxisModes, ...]
"""The products of one mode from each axis, with the last axis running fastest."""
type Orders = tuple[int, ...]
"""The axes along which a function is differentiated, sorted."""

SMOOTH = 1e-3  # Data count as smooth if their shortest waves have less than this share of them.


@dataclass(eq=False)
class GridTransform:
    """A sparse `matrix` on the side of the coefficients, and stages on that of the values.

    A term merges the matrix with its other linear maps, and runs the stages alone.
    """

    matrix: Sparse
    stages: Sequence[Stage]
    is_projection: bool

    def __call__(self, block: Block) -> Block:
        if self.is_projection:
            return self._kernel @ self.run_stages(block)
        return self.run_stages(self._kernel @ block)

    def run_stages(self, block: Block) -> Block:
        paths = block.shape[1]
        for stage in self.stages:
            block = stage(block)
        return block.reshape(-1, paths)

    @functools.cached_property
    def _kernel(self) -> Matrix:
        return Matrix(self.matrix)


class TensorGrid:
    """The product of one line of points for each axis. By default they are the nodes.

    `free` is the basis that vanishes at no side, and `at_nodes` evaluates UFL data.
    """

    def __init__(
        self,
        free: Basis,
        corner: np.ndarray,
        at_nodes: Callable[[Expr], np.ndarray],
        lines: Sequence[AxisPoints] | None = None,
    ) -> None:
        self.free, self.corner, self.at_nodes = free, corner, at_nodes
        self.lines = tuple(lines or (AxisPoints(axis.cells) for axis in free))
        self._x, weights = zip(*map(AxisModes.points, free, self.lines), strict=True)
        self.shape = tuple(map(len, weights))
        self.weights: np.ndarray = functools.reduce(np.kron, weights)
        self.x = np.zeros((3, len(self.weights)))
        self.x[: len(free)] = corner[:, None] + self._product(self._x)
        self._evaluations: dict[tuple[Basis, Orders], GridTransform] = {}  # For each path's data.

    def with_lines(self, lines: Sequence[AxisPoints] | None) -> "TensorGrid":
        return TensorGrid(self.free, self.corner, self.at_nodes, lines)

    def shifted(self, shifts: Sequence[float]) -> "TensorGrid":
        """The nodes, moved up by these shares of a cell."""
        return self.with_lines(
            [AxisPoints(a.cells, s) for a, s in zip(self.free, shifts, strict=True)]
        )

    def evaluation(self, basis: Basis, orders: Orders = ()) -> GridTransform:
        """From coefficients to the values of a derivative at the points."""
        if known := self._evaluations.get((basis, orders)):
            return known
        matrices, stages = zip(*(pair[0] for pair in self._transforms(basis, orders)), strict=True)
        sizes, steps = [matrix.shape[0] for matrix in matrices], []
        for d in reversed(range(len(basis))):
            steps += [_axis_to_middle(sizes[: d + 1]), *stages[d]]
        self._evaluations[basis, orders] = GridTransform(_tensor_product(matrices), steps, False)
        return self._evaluations[basis, orders]

    def projection(self, basis: Basis, orders: Orders = ()) -> GridTransform:
        """From values g to ∫ g ∂v / ∫ v², for a derivative ∂ of each mode v."""
        matrices, stages = zip(*(pair[1] for pair in self._transforms(basis, orders)), strict=True)
        sizes, steps = [matrix.shape[1] for matrix in matrices], []
        for d in range(len(basis)):
            steps += [_axis_to_middle([*sizes[:d], self.shape[d]]), *stages[d]]
        return GridTransform(_tensor_product(matrices), steps, is_projection=True)

    def values(self, nodal: Block) -> Block:
        """The free modes through these values at the nodes."""
        return self.evaluation(self.free)(self.with_lines(None).projection(self.free)(nodal))

    def sample(self, expression: Expr) -> np.ndarray:
        """Interpolates between the nodes: by the modes, or linearly where those would overshoot."""
        nodes, values = self.with_lines(None), self.at_nodes(expression)
        if self.lines == nodes.lines:
            return values
        if interpolant := nodes.interpolant(expression, values):
            return interpolant(self)[:, 0]
        places = self._product(
            [x * a.cells / a.length for a, x in zip(self.free, self._x, strict=True)]
        )
        return scipy.ndimage.map_coordinates(
            values.reshape(nodes.shape), places, order=1, mode="grid-wrap"
        )

    def interpolant(self, data: Expr, values: np.ndarray) -> Callable[["TensorGrid"], Block] | None:
        """The smoothest sum of modes with the data's `values` at these nodes, on any grid.

        It is None if the data are not smooth, unless they are a result, which is such a sum.
        """
        bases, is_result = self._bases_for(values), _is_made_of_results(data)
        candidates = []
        for basis in bases[-1:] if is_result else bases:  # A result vanishes where it was held.
            coefficients = self.projection(basis)(values[:, None])
            waves = self._product([a.quarter_waves / (2 * a.cells) for a in basis]).max(axis=0)
            short, largest = (abs(coefficients[waves > w]).max(initial=0) for w in (2 / 3, 0))
            if is_result or short <= SMOOTH * largest:
                candidates.append((short, basis, coefficients))
        if not candidates:
            return None
        _, basis, coefficients = min(candidates, key=operator.itemgetter(0))
        return lambda grid: grid.evaluation(basis)(coefficients)

    def _bases_for(self, values: np.ndarray) -> list[Basis]:
        """At a wall where the values vanish, their image may be even or, listed later, odd."""
        is_zero, choices = abs(values.reshape(self.shape)) <= 1e-12 * abs(values).max(), []
        for d, axis in enumerate(self.free):
            ends = ([False, True] if is_zero.take(end, d).all() else [False] for end in (0, -1))
            at_walls = [replace(axis, odd_ends=(a, b)) for a, b in itertools.product(*ends)]
            choices.append([axis] if axis.odd_ends is None else at_walls)
        return [*itertools.product(*choices)]

    def _transforms(self, basis: Basis, orders: Orders) -> Iterator[Sequence[AxisTransform]]:
        for d, (axis, line) in enumerate(zip(basis, self.lines, strict=True)):
            yield axis.transforms(line, orders.count(d), d == len(basis) - 1)

    @staticmethod
    def _product(parts: Sequence[np.ndarray]) -> np.ndarray:
        return np.reshape(np.meshgrid(*parts, indexing="ij"), (len(parts), -1))


class CellPoints(QuadraturePoints):
    """Quadrature points in the cells of a grid of `nodes`. They lie on a few shifted `grids`."""

    def __init__(self, nodes: TensorGrid, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._nodes = nodes
        places = (self.x[: len(nodes.free)].T - nodes.corner) * [
            a.cells / a.length for a in nodes.free
        ]
        boxes = np.floor(places + 1e-8).astype(int)
        shifts = np.where(places - boxes < 1e-8, 0, places - boxes)
        _, firsts, numbers = np.unique(shifts.round(6), True, True, axis=0)
        self.grids = [nodes.shifted(shifts[first]) for first in firsts]
        self._points = [np.flatnonzero(numbers == k) for k in range(len(firsts))]
        pairs = zip(self._points, self.grids, strict=True)
        self._rows = [np.ravel_multi_index(tuple(boxes[p].T), g.shape, "wrap") for p, g in pairs]

    def joined(self, *on_grids: Block) -> Block:
        """From the values on each of the grids to those at the points."""
        out = np.empty((len(self.weights), on_grids[0].shape[1]))
        for points, rows, values in zip(self._points, self._rows, on_grids, strict=True):
            out[points] = values[rows]
        return out

    def sample(self, expression: Expr) -> np.ndarray:
        if is_nodal(expression):
            values = self._nodes.at_nodes(expression)
            if interpolant := self._nodes.interpolant(expression, values):
                return self.joined(*map(interpolant, self.grids))[:, 0]
        return super().sample(expression)


def is_nodal(data: Expr) -> bool:
    """Whether the data are known only by their values at the mesh's vertices."""
    elements = [f.ufl_element() for f in ufl.algorithms.extract_coefficients(data)]
    if ufl.algorithms.extract_type(data, (uc.GeometricQuantity, uc.Grad)):
        return False
    return all(element in ufl.H1 and element.degree == 1 for element in elements)


def _is_made_of_results(data: Expr) -> bool:
    """Whether it has only sums and products of results and numbers, as the −r in u − r has."""
    if isinstance(data, uc.Sum | uc.Product):
        return all(map(_is_made_of_results, data.ufl_operands))
    return isinstance(data, ResultFunction | uc.ScalarValue)


def padded_line(axis: AxisModes, factors: int) -> AxisPoints:
    """A line on which the trapezoidal rule is exact for a product of so many modes."""
    least = max(factors * axis.cells // 2, axis.cells) + 1
    return AxisPoints(scipy.fft.next_fast_len(least, real=True))


def _axis_to_middle(sizes: Sequence[int]) -> Stage:
    """Reshapes so that the last of some leading axes, of these sizes, is the last but one."""
    stack = [math.prod(sizes[:-1])] if len(sizes) > 1 else []
    return operator.methodcaller("reshape", *stack, sizes[-1], -1)


def _tensor_product(matrices: Sequence[Sparse]) -> Sparse:
    return functools.reduce(functools.partial(scipy.sparse.kron, format="csr"), matrices)
