"""Finds the times at which steps must end, so that they follow the problem's data."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import ufl
from ufl import classes as uc

from ..._discretization import ChosenParameters, DiscreteModel, FrozenInputs
from ..._problem import (
    Dependence,
    Expr,
    NumpyData,
    NumpyEvaluator,
    TableLookup,
    expressions_in,
    is_uniform,
    rewriting,
)

SAMPLES, SAMPLES_IN_SPACE = 2**16, 2**11  # Times at which a datum is looked at.
MAX_VALUES = 32  # Steps follow the data for so many values of a sweep.
FACTORS = (uc.MathFunction, uc.Division, uc.Power, uc.MinValue, uc.MaxValue, TableLookup)
MAX_KINKS = 5000  # A table with more points counts as a smooth curve.
BEND = 0.3  # How far a datum may leave its chord within a step, as a share of its range.


class DataInTime:
    """The parts of the data that are known from 0 to T, with a call's `values` of parameters."""

    def __init__(self, model: DiscreteModel, T: float, values: ChosenParameters) -> None:
        self._mesh, self._times = model.equations.domain.mesh, np.linspace(0, T, SAMPLES + 1)
        self.kinks = list[float]()
        self._series = list[tuple[np.ndarray, np.ndarray]]()  # Times, and values at some points.
        low, high = model.unknowns.nodes.bounds
        self._points = np.zeros((3, 9))
        self._points[: len(low)] = np.linspace(low, high, 9).T
        paths = max((array.size for array in values.values.values()), default=1)
        self._parameters = model.sampler.nominal().select([0] * paths).with_numbers(values.values)
        for datum in _data(model):
            if not isinstance(datum, NumpyData):
                self._add_expression(datum)
            elif "t" in datum.parameters:
                self._add_series(datum)

    def bends(self, start: float, end: float) -> bool:
        """Whether a pulse, a jump or an oscillation lies between these times."""
        for times, values in self._series:
            first, stop = np.searchsorted(times, [start * (1 + 1e-9) + 1e-300, end * (1 - 1e-9)])
            if len(inside := values[first:stop]) > 2:
                chord = np.linspace(inside[0], inside[-1], len(inside))
                if abs(inside - chord).max() > BEND:
                    return True
        return False

    def _add_expression(self, datum: Expr) -> None:
        for node in ufl.corealg.traversal.unique_post_traversal(datum):
            if isinstance(node, TableLookup):
                self._add_kinks(node.ufl_operands[1], node.pieces.points)
            elif isinstance(node, uc.LT | uc.LE | uc.GT | uc.GE):
                a, b = node.ufl_operands
                self._add_kinks(a - b, [0.0])
            is_factor = isinstance(node, FACTORS) or (node is datum and is_uniform(node))
            if is_factor and self._is_known_in_time(node):
                self._add_series(node)

    def _add_series(self, datum: Expr | NumpyData) -> None:
        times, points = self._times, self._points[:, :1]
        if isinstance(datum, NumpyData) or not is_uniform(datum):
            times, points = times[:: SAMPLES // SAMPLES_IN_SPACE], self._points
        for inputs in self._inputs(datum):
            with inputs.loaded():
                values = NumpyEvaluator(datum, self._mesh)({"x": points}, times)
            values = np.nan_to_num(values, posinf=0, neginf=0)
            if (extent := np.ptp(values, axis=0).max()) > 1e-9 * abs(values).max():
                self._series.append((times, values / extent))

    def _add_kinks(self, argument: Expr, levels: np.ndarray | list[float]) -> None:
        if is_uniform(argument) and self._is_known_in_time(argument):
            for inputs in self._inputs(argument):
                with inputs.loaded():
                    self.kinks += self._crossings(argument, levels)

    def _inputs(self, datum: Expr | NumpyData) -> list[FrozenInputs]:
        """One for each value of the datum's parameters, or only one if there are too many."""
        dependence = Dependence([datum])
        paths = (self._parameters.select([k]) for k in range(len(self._parameters)))
        distinct = [*{path.key(dependence.parameters): path for path in paths}.values()]
        followed = distinct if len(distinct) <= MAX_VALUES else distinct[:1]
        return [FrozenInputs(dependence, path) for path in followed]

    def _crossings(self, argument: Expr, levels: np.ndarray | list[float]) -> list[float]:
        """The times at which the argument passes one of the increasing levels, by bisection."""
        passed = np.searchsorted(levels, self._values(argument, self._times))
        if not 0 < abs(np.diff(passed)).sum() <= MAX_KINKS:
            return []
        changes = np.flatnonzero(np.diff(passed))
        pairs = [(k, j) for k in changes for j in range(*sorted(passed[k : k + 2]))]
        samples, crossed = np.array(pairs).T
        before, after = self._times[samples], self._times[samples + 1]
        for _ in range(60):
            middle = (before + after) / 2
            is_above = self._values(argument, middle) > np.take(levels, crossed)
            is_before = is_above == (passed[samples] > crossed)
            before, after = np.where(is_before, middle, before), np.where(is_before, after, middle)
        return after[before > 0].tolist()

    def _is_known_in_time(self, node: Expr) -> bool:
        """Whether it is a scalar that depends on the time, but on no species or other Function."""
        if node.ufl_shape or node.ufl_free_indices or ufl.algorithms.extract_coefficients(node):
            return False
        return NumpyEvaluator(node, self._mesh).timed

    def _values(self, node: Expr, times: np.ndarray) -> np.ndarray:
        return NumpyEvaluator(node, self._mesh)({"x": np.zeros((3, 1))}, times)[:, 0]


def _data(model: DiscreteModel) -> Iterator[Expr | NumpyData]:
    """All data of the equation, and those that its flows come from, in the running time."""
    dependence = model.dependences.equation
    times = dict.fromkeys(dependence.times, model.equations.time)
    for datum in [*dependence.data, *(x for c in dependence.computations for x in c.inputs)]:
        if isinstance(datum, NumpyData):
            yield replace(datum, inputs={k: v for k, v in datum.inputs.items() if k != "t"})
        else:
            yield from (rewriting.replaced(e, times) for e in expressions_in(datum))
