"""Compiles a scalar UFL expression to one C loop over the points and paths of a block."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..._codegen import c_compiler
from ..._linalg import Block, kernels
from ..._parallel import share_errors
from ..._problem import Expr, NumpyData
from ..space.evaluation_points import EvaluationPoints, SamplePoints
from ..varying.running_values import processes_in, running_values
from .ufl_to_c import HEADER, CTranslation, PointArrays

_SOURCE = """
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


class CompiledTerm(NamedTuple):
    """A compiled term. Its `inputs` are arrays over the points, and numbers of blocks."""

    kernel: int
    numbers: np.ndarray
    inputs: tuple[int | np.ndarray, ...]
    owner: CTranslation  # It keeps the tables that the numbers point to.


class NodalTerms(NamedTuple):
    """The compiled terms of all species at the nodes, laid out as python_bindings.c reads them.

    The blocks are numbered as the species, and then as the `fields`: first rows in dW. In the
    `idle` rows the terms are zero.
    """

    nodes: int
    rows: int
    noise_rows: int
    fields: np.ndarray
    idle: np.ndarray
    loops: tuple[CompiledTerm, ...]

    def bind(self) -> Callable[[float, Block, Block | None, Block | None], Block | None]:
        """(t, u, dW, plus) ↦ the terms in one call, or None if a block must be converted first."""
        return functools.partial(kernels.calls().nodal, self)


class PointwiseKernel:
    """A compiled expression in x, `time`, data and symbols, at the points or some `rows`.

    Each of `blocks` stands for a block, which each call fetches by its number. The `processes` in
    the expression take their running values.
    """

    def __init__(
        self,
        expression: Expr,
        name: str,
        points: SamplePoints,
        time: fem.Constant,
        blocks: Sequence[Expr] = (),
        fields: PointArrays | None = None,
        rows: np.ndarray | slice = slice(None),
    ) -> None:
        self.processes = [symbol for symbol in processes_in(expression) if symbol not in blocks]
        self._given, self._points = len(blocks), points
        blocks = [*blocks, *self.processes]
        places = {symbol: j for j, symbol in enumerate(blocks)}

        def read(node: Expr, _: object) -> str | None:
            return f"{code.block(places[node])}[i * w + p]" if node in places else None

        self._size = len(points.x[0, rows])
        self._code = code = CTranslation(name, points, time, blocks, read, fields, rows)
        result = code.scalar(expression)
        self.paths = code.paths
        source = _SOURCE.format(pointers=code.pointers, statements=code.statements, result=result)
        library = c_compiler.load(HEADER + source)
        self.loop = CompiledTerm(
            c_compiler.entry(library, "evaluate"), code.numbers, tuple(code.inputs), code
        )
        self._kernel = kernels.CKernel(self.loop.kernel, "iidpppo")

    def __call__(
        self,
        t: float,
        blocks: Callable[[int], Block] = ().__getitem__,
        out: Block | None = None,
        plus: Block | None = None,
    ) -> Block:
        out = kernels.empty(self._size, 1) if out is None else out
        shape = out.shape

        def block(j: int) -> Block:
            if j < self._given:
                return kernels.checked(blocks(j), *shape)
            at_points = cast(EvaluationPoints, self._points).values
            process = running_values().block(self.processes[j - self._given], shape[1])
            return np.zeros(shape) if process is None else at_points(process)

        arrays = self._code.arrays(block, shape[1])
        self._kernel(*shape, t, self._code.numbers, arrays, plus, out)
        return out


def at_points(
    data: Expr | NumpyData,
    name: str,
    points: SamplePoints,
    time: fem.Constant,
    rows: np.ndarray | slice = slice(None),
) -> Callable[[float], np.ndarray]:
    """Scalar data as a function from the time to its values at the points."""
    if isinstance(data, NumpyData):
        x = points.x[:, rows]
        return lambda t: data(x.copy(), t) if x.size else np.empty(0)
    compiled = PointwiseKernel(data, name, points, time, rows=rows)
    return lambda t: compiled(t)[:, 0]


def finite_at_points(
    data: Expr | NumpyData,
    name: str,
    points: SamplePoints,
    time: fem.Constant,
    comm: MPI.Intracomm,
) -> np.ndarray:
    """Scalar data at the points, at time 0."""
    at = at_points(data, name, points, time)
    with share_errors(comm):
        if not np.isfinite(values := at(0.0)).all():
            raise ValueError(f"{name} is not finite at some points of the mesh. Correct it.")
    return values
