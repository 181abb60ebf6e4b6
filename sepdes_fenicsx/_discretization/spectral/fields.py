"""Compiles expressions in fields and their derivatives to transforms, kernels and products."""

from collections.abc import Collection, Mapping

import ufl
from dolfinx import fem
from ufl import classes as uc

from ..._linalg import Block, kernels
from ..._problem import Expr, Unknown, depends, is_uniform, rewriting, uniform_value, varies
from ..term_kernels.pointwise_kernel import PointwiseKernel
from ..term_kernels.ufl_to_c import PointArrays
from .grid import Basis, CellPoints, Orders, TensorGrid
from .noise import NoiseField
from .operations import NOISE, STATE, TIME, BlockOperation, Combination, combined, rows_of, stacked

MAX_DEGREE = 5  # Of a polynomial that a padded grid takes exactly.


class ModalField:
    """A function in the modes of a `basis`, whose `coefficients` a term can compute."""

    def __init__(self, basis: Basis, coefficients: Combination) -> None:
        self.basis, self.coefficients = basis, coefficients
        self._values: dict[tuple[TensorGrid | CellPoints, Orders], BlockOperation] = {}

    def values(self, points: TensorGrid | CellPoints, orders: Orders = ()) -> BlockOperation:
        if (points, orders) not in self._values:
            if isinstance(points, CellPoints):
                values = BlockOperation(
                    points.joined, [self.values(g, orders) for g in points.grids]
                )
            else:
                transform = points.evaluation(self.basis, orders)
                spectrum = combined([(transform.matrix, self.coefficients)])
                block = stacked([spectrum], transform.matrix.shape[0])
                values = BlockOperation(transform.run_stages, [block])
            self._values[points, orders] = values
        return self._values[points, orders]

    def projected(self, grid: TensorGrid, basis: Basis, orders: Orders) -> Combination:
        """Its `TensorGrid.projection`."""
        if basis == self.basis and not orders:
            return self.coefficients
        return projection(self.values(grid), grid, basis, orders)


class GridField(ModalField):
    """A function that is given by its values on a grid. The modes of `basis` interpolate them."""

    def __init__(
        self, values: BlockOperation, grid: TensorGrid, basis: Basis | None = None
    ) -> None:
        super().__init__(basis or grid.free, projection(values, grid, basis or grid.free))
        self._values[grid, ()] = values


class IncrementField(GridField):
    """A field of a noise, within a dW of so many rows. A sparse matrix may give its projection."""

    def __init__(self, noise: NoiseField, grid: TensorGrid, height: int) -> None:
        super().__init__(BlockOperation(noise.values, [NOISE]), grid)
        self._noise, self._grid, self._height = noise, grid, height

    def projected(self, grid: TensorGrid, basis: Basis, orders: Orders) -> Combination:
        noise, key = self._noise, (grid.lines, basis, orders)
        if grid is self._grid and key not in noise.matrices:
            noise.matrices[key] = noise.probed(grid.projection(basis, orders))
        if (matrix := noise.matrices.get(key)) is not None:
            return combined([(matrix, rows_of(NOISE, noise.rows, self._height))])
        return super().projected(grid, basis, orders)


class FieldCompiler:
    """Compiles scalar UFL in x, `time`, data, the symbols of `arrays`, and those of `fields`."""

    def __init__(
        self,
        time: fem.Constant,
        fields: Mapping[Expr, ModalField],
        arrays: PointArrays | None = None,
    ) -> None:
        self._time, self._fields, self._arrays = time, fields, arrays

    def values(
        self, expression: Expr, name: str, points: TensorGrid | CellPoints
    ) -> BlockOperation:
        """The expression at the points."""
        expression, symbols = self._with_symbols_for_derivatives(expression)
        kernel = PointwiseKernel(expression, name, points, self._time, [*symbols], self._arrays)
        numbers = [j for j in dict.fromkeys(j for j in kernel.loop.inputs if isinstance(j, int))]
        meanings = [[*symbols.values()][j] for j in numbers]
        inputs = [self._fields[symbol].values(points, orders) for symbol, orders in meanings]
        count = points.x.shape[1]

        def evaluate(t: float, u: Block, *blocks: Block) -> Block:
            by_number = dict(zip(numbers, blocks, strict=True))
            return kernel(t, by_number.__getitem__, kernels.empty(count, u.shape[1]))

        return BlockOperation(evaluate, [TIME, STATE, *inputs])

    def projected(
        self, expression: Expr, name: str, grid: TensorGrid, basis: Basis, orders: Orders = ()
    ) -> Combination:
        """Its `TensorGrid.projection`. Summands of the form number · field skip the grid."""
        expression = expanded(expression)
        weights, rest = _linear_terms(expression, self._fields)
        # A field that the kernel reads anyway costs less there than in a pass of its own.
        weights, rest = _linear_terms(expression, [s for s in weights if not depends(rest, s)])
        terms = [
            (w, self._fields[s].projected(grid, basis, orders)) for s, w in weights.items() if w
        ]
        if not isinstance(rest, uc.Zero):
            terms.append((1.0, projection(self.values(rest, name, grid), grid, basis, orders)))
        return combined(terms)

    def degree(self, expression: Expr) -> int:
        """As a polynomial in the fields, x and data. Other functions count as a higher power."""
        expression, symbols = self._with_symbols_for_derivatives(expression)
        x = ufl.SpatialCoordinate(self._time.ufl_domain())[0]
        linear = rewriting.replaced(expression, {s: x + k for k, s in enumerate(symbols)})
        return min(ufl.algorithms.estimate_total_polynomial_degree(linear), MAX_DEGREE)

    def _with_symbols_for_derivatives(
        self, expression: Expr
    ) -> tuple[Expr, dict[Expr, tuple[Expr, Orders]]]:
        """Also gives the field and the derivative that each symbol stands for."""
        symbols = {(symbol, tuple[int, ...]()): symbol for symbol in self._fields}

        def rule(node: Expr) -> Expr:
            if not isinstance(node, uc.Indexed):
                return node
            inner, index = node.ufl_operands
            while isinstance(inner, uc.Grad):
                inner = inner.ufl_operands[0]
            if inner not in self._fields:
                return node
            key = inner, tuple(sorted(map(int, index)))
            return symbols.setdefault(key, Unknown(inner.ufl_function_space()))

        expression = rewriting.rewritten(expanded(expression), rule)
        return expression, {symbol: meaning for meaning, symbol in symbols.items()}


def projection(
    values: BlockOperation, grid: TensorGrid, basis: Basis, orders: Orders = ()
) -> Combination:
    transform = grid.projection(basis, orders)
    return {BlockOperation(transform.run_stages, [values]): transform.matrix}


def expanded(expression: Expr) -> Expr:
    """The scalar with derivatives of terminals alone, and with fixed indices."""
    return ufl.algorithms.expand_indices(ufl.algorithms.expand_derivatives(ufl.as_ufl(expression)))


def _linear_terms(node: Expr, symbols: Collection[Expr]) -> tuple[dict[Expr, float], Expr]:
    """Writes an expression as Σ number · symbol + rest."""
    if any(node is symbol for symbol in symbols):
        return {node: 1.0}, ufl.as_ufl(0)
    if isinstance(node, uc.Variable):
        return _linear_terms(node.ufl_operands[0], symbols)
    if isinstance(node, uc.Sum):
        (a, first), (b, second) = (_linear_terms(part, symbols) for part in node.ufl_operands)
        return {symbol: a.get(symbol, 0) + b.get(symbol, 0) for symbol in a | b}, first + second
    if isinstance(node, uc.Product | uc.Division):
        part, factor = node.ufl_operands
        if isinstance(node, uc.Division):
            factor = 1 / factor
        elif _is_number(part):
            part, factor = factor, part
        if _is_number(factor):
            (weights, rest), number = _linear_terms(part, symbols), uniform_value(factor)()
            return {symbol: number * weight for symbol, weight in weights.items()}, factor * rest
    return {}, node


def _is_number(expression: Expr) -> bool:
    """Whether it is the same at all points and times, and on all paths."""
    return is_uniform(expression) and not varies(expression)
