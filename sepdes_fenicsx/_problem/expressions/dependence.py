"""Finds what varies in some data: parameters, the frozen time, frozen species, computed fields.

Such a symbol is an ordinary Constant or Function to DOLFINx, so one compiled form serves all paths
and steps. Its value is written into it just before the data are assembled.
"""

from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes as uc
from ufl.corealg.traversal import traverse_unique_terminals

from .symbols import Expr, FieldParameter, FrozenSpecies, FrozenTime, NumberParameter, Time


@dataclass(eq=False)
class FieldComputation:
    """`run` fills the `outputs` from data that vary, as a flow is solved for a permeability.

    `results` keeps the latest outputs and their digest, by the values of the inputs.
    """

    inputs: Sequence[object]
    dependence: "Dependence"
    outputs: Sequence[fem.Function | fem.Constant]
    run: Callable[[], None]
    results: OrderedDict[object, tuple[list[np.ndarray], object]] = field(
        default_factory=OrderedDict
    )


class Dependence:
    """What some expressions, forms or NumPy data depend on. It is false if they are steady.

    `computations` come after those that they need. `time_factors` are the largest parts that depend
    on the time but not on the place: while they keep their values, so do the data. The running
    time of a term counts only with `any_time`, since kernels take it as an argument.
    """

    def __init__(self, data: Iterable[object], any_time: bool = False) -> None:
        self.data = list(data)
        self._time_types = (FrozenTime, Time) if any_time else (FrozenTime,)
        self.parameters, self.times, self.species = set[Expr](), set[Expr](), set[Expr]()
        self.computations, self.time_factors = list[FieldComputation](), list[Expr]()
        expressions = [expression for item in self.data for expression in expressions_in(item)]
        for terminal in (t for e in expressions for t in traverse_unique_terminals(e)):
            self._add(terminal)
        if self.times:
            visited = set[Expr]()
            for expression in expressions:
                self._find_time_factors(expression, visited)

    def __bool__(self) -> bool:
        return bool(self.parameters or self.times or self.species)

    def _add(self, terminal: Expr) -> None:
        if isinstance(terminal, NumberParameter | FieldParameter):
            self.parameters.add(terminal)
        elif isinstance(terminal, self._time_types):
            self.times.add(terminal)
        elif isinstance(terminal, FrozenSpecies):
            self.species.add(terminal)
        elif computation := computation_of(terminal):
            needs = computation.dependence
            self.parameters |= needs.parameters
            self.times |= needs.times
            self.computations += [
                c for c in [*needs.computations, computation] if c not in self.computations
            ]

    def _find_time_factors(self, node: Expr, visited: set[Expr]) -> None:
        if node in visited:
            return
        visited.add(node)
        if not any(isinstance(t, self._time_types) for t in traverse_unique_terminals(node)):
            return
        if is_uniform(node) and isinstance(node, uc.Condition):
            self.time_factors.append(ufl.conditional(node, 1.0, 0.0))
        elif is_uniform(node) and not (node.ufl_shape or node.ufl_free_indices):
            self.time_factors.append(node)
        else:
            for operand in node.ufl_operands:
                self._find_time_factors(operand, visited)


def compute(
    outputs: Sequence[fem.Function | fem.Constant],
    run: Callable[[], None],
    inputs: Sequence[object],
) -> None:
    """Fills the outputs by `run`: now if the inputs are steady, or else whenever they change."""
    if dependence := Dependence(inputs, any_time=True):
        computation = FieldComputation(inputs, dependence, outputs, run)
        for output in outputs:
            output.computation = computation
    else:
        run()


def computation_of(terminal: Expr) -> FieldComputation | None:
    return getattr(terminal, "computation", None)


def is_uniform(expression: Expr) -> bool:
    """Whether it is made of numbers and Constants alone, and so is the same at all points."""
    spatial = (uc.FormArgument, uc.GeometricQuantity)
    return not any(isinstance(t, spatial) for t in traverse_unique_terminals(expression))


def varies(*data: object) -> bool:
    """Whether these data have no values yet, since they depend on the path or the time."""
    return bool(Dependence(data, any_time=True))


def expressions_in(item: object) -> Iterator[Expr]:
    """The integrands of a form, the inputs of NumPy data, or an expression itself."""
    if isinstance(item, ufl.Form):
        yield from (integral.integrand() for integral in item.integrals())
    elif isinstance(item, uc.Expr):
        yield item
    else:
        yield from getattr(item, "inputs", {}).values()
