"""Translates scalar UFL to C statements, for a loop over points i and paths p of a width w."""

import functools
from collections.abc import Callable, Collection, Mapping

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes as uc
from ufl.corealg.traversal import traverse_unique_terminals

from ..._errors import PluginError
from ..._linalg import Block
from ..._problem import TABLE_LOOKUP_C, Dependence, Expr, NumberParameter, TableLookup
from ..space.evaluation_points import SamplePoints
from ..varying.frozen_inputs import FrozenInputs, loaded_inputs

type PointArrays = Mapping[Expr, Callable[[], np.ndarray]]
"""Symbols for arrays over the points, which are fetched once if they are used."""

HEADER = """
#include <math.h>
#include <stdint.h>
#if defined(VECTOR_MATH) && defined(__x86_64__) && !defined(__clang__)
#define SIMD __attribute__((simd("notinbranch")))
SIMD double exp(double), log(double), sin(double), cos(double), pow(double, double);
#endif
"""
# Declared const, so that the compiler takes a lookup of t out of the loop over the points.
HEADER += f"""
static __attribute__((const, noinline, unused)) double lookup(double address, double at) {{
  return {TABLE_LOOKUP_C.format(address="address", at="at")};
}}
"""

_OPERATORS = {
    uc.Sum: "{} + {}",
    uc.Product: "{} * {}",
    uc.Division: "{} / {}",
    uc.Power: "pow({}, {})",
    uc.Abs: "fabs({})",
    uc.Ln: "log({})",
    uc.Atan2: "atan2({}, {})",
    uc.BesselJ: "jn({}, {})",
    uc.BesselY: "yn({}, {})",
    uc.MinValue: "{0} < {1} || {0} != {0} ? {0} : {1}",  # Unlike fmin, these keep a NaN.
    uc.MaxValue: "{0} > {1} || {0} != {0} ? {0} : {1}",
    uc.Conditional: "{} ? {} : {}",
    uc.EQ: "{} == {}",
    uc.NE: "{} != {}",
    uc.LT: "{} < {}",
    uc.LE: "{} <= {}",
    uc.GT: "{} > {}",
    uc.GE: "{} >= {}",
    uc.AndCondition: "{} && {}",
    uc.OrCondition: "{} || {}",
    uc.NotCondition: "!{}",
    **dict.fromkeys((uc.Conj, uc.Real), "{}"),
    **{
        kind: kind.__name__.lower() + "({})"
        for kind in uc.MathFunction.__subclasses__()
        if kind is not uc.Ln
    },
}


class CTranslation:
    """The C code of expressions in x, `time`, data and `symbols`, at the points or some `rows`.

    `read` gives the code for a symbol or for a component of its gradient, and None for the rest.
    Data take the values that are loaded. If some hold parameters, the code suits so many `paths`.
    """

    def __init__(
        self,
        name: str,
        points: SamplePoints,
        time: fem.Constant,
        symbols: Collection[Expr],
        read: Callable[[Expr, tuple[int, ...]], str | None],
        fields: PointArrays | None = None,
        rows: np.ndarray | slice = slice(None),
    ) -> None:
        self._name, self._points, self._time, self._rows = name, points, time, rows
        self._read, self._fields = read, fields or {}
        self._varying = {time, *symbols, *self._fields}
        self.numbers, self.statements, self.pointers = np.empty(0), "", ""
        self.paths: int | None = None
        self._per_path = set[int]()  # Numbers of the inputs.
        self.inputs: list[int | np.ndarray] = []
        self._variables: dict[Expr, str] = {}  # It also keeps the tables that the code points to.

    def scalar(self, expression: Expr) -> str:
        """Adds the code for an expression, and returns the name of the C variable that holds it."""
        expanded = ufl.algorithms.expand_derivatives(ufl.as_ufl(expression))
        return self._variable(ufl.algorithms.expand_indices(expanded))

    def block(self, source: int | np.ndarray) -> str:
        """The pointer to an array, or to the block of that number."""
        j = len(self.inputs)
        self.inputs.append(source)
        self.pointers += f"const double *a{j} = arrays[{j}];\n"
        return f"a{j}"

    def arrays(self, block: Callable[[int], Block], paths: int) -> list[np.ndarray]:
        """The arrays to pass for the `pointers`, in their order, for blocks of so many paths."""
        arrays = [block(j) if isinstance(j, int) else j for j in self.inputs]
        if self.paths not in (None, 1, paths):
            raise PluginError(
                f"{self._name} has parameters for {self.paths} paths, but was called on {paths}. "
                "An integrator that picks out or stacks paths needs block_size=1."
            )
        for j in self._per_path if self.paths != paths else ():
            arrays[j] = np.repeat(arrays[j], paths, axis=-1)
        return arrays

    def _variable(self, node: Expr) -> str:
        if node not in self._variables:
            code = self._code(node)
            self._variables[node] = name = f"v{len(self._variables)}"
            kind = "int" if isinstance(node, uc.Condition) else "double"
            self.statements += f"const {kind} {name} = {code};\n"
        return self._variables[node]

    def _code(self, node: Expr) -> str:
        base, index = node, tuple[int, ...]()
        if isinstance(node, uc.Indexed):
            base, index = node.ufl_operands[0], tuple(map(int, node.ufl_operands[1]))
        if node is self._time:
            return "t"
        if code := self._read(base, index):
            return code
        if node in self._fields:
            return self._field(self._fields[node]())
        if isinstance(base, uc.SpatialCoordinate):
            return self._field(self._points.x[index])
        if isinstance(node, uc.Zero | uc.ScalarValue):
            return self._number(float(node))
        if isinstance(base, NumberParameter):
            return self._by_path(_inputs_with(base).numbers(base)) + "[p]"
        if isinstance(base, fem.Constant):
            if parameters := Dependence([base]).parameters:
                values = _inputs_with(base).of_each_path(lambda: base.value[index], parameters)
                return self._by_path(np.array(values)) + "[p]"
            return self._number(float(base.value[index]))
        if isinstance(node, uc.Variable):
            return self._variable(node.ufl_operands[0])
        known = type(node) in _OPERATORS or isinstance(node, TableLookup)
        fixed = not any(t in self._varying for t in traverse_unique_terminals(node))
        on_cells = fixed and bool(ufl.algorithms.extract_coefficients(node))
        if fixed and (on_cells or not known) and not isinstance(node, uc.Condition):
            if parameters := Dependence([node]).parameters:
                sample = functools.partial(self._points.sample, node)
                fields = _inputs_with(node).of_each_path(sample, parameters)
                return self._by_path(np.transpose(fields)[self._rows]) + "[i * w + p]"
            return self._field(self._points.sample(node))
        if not known:
            raise ValueError(
                f"{self._name} must be free of second derivatives and of the Bessel functions "
                f"I and K, but it holds {node}. Write it as a flux, or add a "
                "Species(algebraic=True) for the derivative."
            )
        if isinstance(node, TableLookup):
            at = self._variable(node.ufl_operands[1])
            return f"lookup({self._number(node.pieces.addresses[node.order])}, {at})"
        power = node.ufl_operands[1] if isinstance(node, uc.Power) else None
        if isinstance(power, uc.ScalarValue) and float(power) in range(-64, 65):
            return f"__builtin_powi({self._variable(node.ufl_operands[0])}, {int(power)})"
        return _OPERATORS[type(node)].format(*map(self._variable, node.ufl_operands))

    def _number(self, value: float) -> str:
        """Numbers stay out of the code, so that a change of parameters compiles nothing."""
        self.numbers = np.append(self.numbers, value)
        return f"number[{len(self.numbers) - 1}]"

    def _field(self, values: np.ndarray) -> str:
        return self.block(np.ascontiguousarray(values[self._rows], np.float64)) + "[i]"

    def _by_path(self, values: np.ndarray) -> str:
        """The pointer to an array whose last axis is over the paths."""
        self.paths = values.shape[-1]
        self._per_path.add(len(self.inputs))
        return self.block(np.ascontiguousarray(values, np.float64))


def _inputs_with(data: Expr) -> FrozenInputs:
    """The inputs that are loaded. Without them, the data would hold another path's values."""
    inputs = loaded_inputs()
    assert Dependence([data]).parameters <= inputs.dependence.parameters
    return inputs
