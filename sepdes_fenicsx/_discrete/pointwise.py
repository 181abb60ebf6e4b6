"""Compiles a scalar UFL expression to one C loop over the points and paths of a block."""

import ctypes
from collections.abc import Callable, Mapping, Sequence

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes as uc
from ufl.corealg.traversal import traverse_unique_terminals

from .._equation import Expr, Sampled
from .._linalg import Block, kernels, native
from .._parallel import together
from .points import Points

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

_SOURCE = """
#include <math.h>
#include <stdint.h>
#if defined(VECTOR_MATH) && defined(__x86_64__) && !defined(__clang__)
#define SIMD __attribute__((simd("notinbranch")))
SIMD double exp(double), log(double), sin(double), cos(double), pow(double, double);
#endif

static inline __attribute__((always_inline)) void loop(int64_t n, const int64_t w, double t,
    const double *restrict number, double *const *arrays, const double *plus,
    double *restrict out) {{
  {pointers}
  for (int64_t i = 0; i < n; i++)
    _Pragma("GCC unroll 1") for (int64_t p = 0; p < w; p++) {{
      {statements}
      out[i * w + p] = plus ? plus[i * w + p] + {result} : {result};
    }}
}}

void evaluate(int64_t n, int64_t w, double t, const double *number, double *const *arrays,
              const double *plus, double *restrict out) {{
#define LOOP(w) (plus ? loop(n, w, t, number, arrays, plus, out) \\
                      : loop(n, w, t, number, arrays, 0, out))
  if (w == 1) LOOP(1);
  else if (w == 16) LOOP(16);
  else LOOP(w);
}}
"""


class Pointwise:
    """An expression in x, `time`, data and symbols, at the points, or at some `rows` of them.

    Each of `blocks` stands for a block that is passed at each call; each of `fields` for an
    array over the points, fetched once if it is used.
    """

    def __init__(
        self,
        expression: Expr,
        name: str,
        points: Points,
        time: fem.Constant,
        blocks: Sequence[Expr] = (),
        fields: Mapping[Expr, Callable[[], np.ndarray]] | None = None,
        rows: np.ndarray | slice = slice(None),
    ) -> None:
        self._name, self._points, self._time, self._rows = name, points, time, rows
        self._blocks, self._fields = {b: j for j, b in enumerate(blocks)}, fields or {}
        self._size = len(points.x[0, rows])
        self._numbers: list[float] = []
        self._inputs: list[int | np.ndarray] = []
        self._statements: list[str] = []
        self._variables: dict[Expr, str] = {}
        scalar = ufl.algorithms.expand_indices(ufl.algorithms.expand_derivatives(expression))
        result = self._variable(scalar)
        pointers = (f"const double *a{j} = arrays[{j}];" for j in range(len(self._inputs)))
        source = _SOURCE.format(
            pointers="\n  ".join(pointers),
            statements="\n      ".join(self._statements),
            result=result,
        )
        self._parameters = np.array(self._numbers)
        self._kernel = native.load(source).evaluate
        self._kernel.argtypes = [*[ctypes.c_int64] * 2, ctypes.c_double, *[ctypes.c_void_p] * 4]

    def __call__(
        self,
        t: float,
        blocks: Sequence[Block] = (),
        out: Block | None = None,
        plus: Block | None = None,
    ) -> Block:
        out = kernels.empty(self._size, 1) if out is None else out
        arrays = [
            kernels.checked(blocks[j], *out.shape) if isinstance(j, int) else j
            for j in self._inputs
        ]
        numbers = kernels.address(self._parameters)
        self._kernel(
            *out.shape, t, numbers, kernels.pointers(arrays), *map(kernels.address, (plus, out))
        )
        return out

    def _variable(self, node: Expr) -> str:
        if node not in self._variables:
            code = self._code(node)
            self._variables[node] = name = f"v{len(self._variables)}"
            kind = "int" if isinstance(node, uc.Condition) else "double"
            self._statements.append(f"const {kind} {name} = {code};")
        return self._variables[node]

    def _code(self, node: Expr) -> str:
        base, index = node, tuple[int, ...]()
        if isinstance(node, uc.Indexed):
            base, index = node.ufl_operands[0], tuple(map(int, node.ufl_operands[1]))
        if node is self._time:
            return "t"
        if node in self._blocks:
            return self._input(self._blocks[node]) + "[i * w + p]"
        if node in self._fields:
            return self._field(self._fields[node]())
        if isinstance(base, uc.SpatialCoordinate):
            return self._field(self._points.x[index])
        if isinstance(node, uc.Zero | uc.ScalarValue) or isinstance(base, fem.Constant):
            # Numbers stay out of the code, so that a change of parameters compiles nothing.
            self._numbers.append(float(base.value[index] if index else node))
            return f"number[{len(self._numbers) - 1}]"
        if isinstance(node, uc.Variable):
            return self._variable(node.ufl_operands[0])
        terminals = traverse_unique_terminals(node)
        fixed = not any(
            t is self._time or t in self._blocks or t in self._fields for t in terminals
        )
        on_cells = fixed and bool(ufl.algorithms.extract_coefficients(node))
        known = type(node) in _OPERATORS
        if fixed and (on_cells or not known) and not isinstance(node, uc.Condition):
            return self._field(self._points.sample(node))
        if not known:
            raise ValueError(
                f"{self._name} must be pointwise in the unknowns and free of the Bessel "
                f"functions I and K, but it holds {node}. Put terms with derivatives into "
                "velocity, diffusivity or extra_form."
            )
        power = node.ufl_operands[1] if isinstance(node, uc.Power) else None
        if isinstance(power, uc.ScalarValue) and float(power) in range(-64, 65):
            return f"__builtin_powi({self._variable(node.ufl_operands[0])}, {int(power)})"
        return _OPERATORS[type(node)].format(*map(self._variable, node.ufl_operands))

    def _field(self, values: np.ndarray) -> str:
        return self._input(np.ascontiguousarray(values[self._rows], np.float64)) + "[i]"

    def _input(self, source: int | np.ndarray) -> str:
        self._inputs.append(source)
        return f"a{len(self._inputs) - 1}"


def at_points(
    data: Expr | Sampled,
    name: str,
    points: Points,
    time: fem.Constant,
    rows: np.ndarray | slice = slice(None),
) -> Callable[[float], np.ndarray]:
    """Scalar data as a function from the time to its values at the points."""
    if isinstance(data, Sampled):
        x = points.x[:, rows]
        return lambda t: data(x.copy(), t) if x.size else np.empty(0)
    compiled = Pointwise(data, name, points, time, rows=rows)
    return lambda t: compiled(t)[:, 0]


def finite_at_points(
    data: Expr | Sampled, name: str, points: Points, time: fem.Constant, comm: MPI.Intracomm
) -> np.ndarray:
    """Scalar data at the points, at time 0."""
    at = at_points(data, name, points, time)
    with together(comm):
        if not np.isfinite(values := at(0.0)).all():
            raise ValueError(f"{name} is not finite at some points of the mesh. Correct it.")
    return values
