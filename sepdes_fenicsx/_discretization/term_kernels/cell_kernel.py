"""Compiles ∫ s v + g·∇v, for s and g in the unknowns and their gradients, to one C loop.

It is Bᵀ D B cell by cell, so the values at the quadrature points never pass through memory.
"""

import functools
from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from ufl import classes as uc

from ..._codegen import c_compiler
from ..._linalg import Block, DistributedCsr, kernels
from ..._mesh import geometry_element, midpoint
from ..._problem import Expr
from ..space.evaluation_points import Nodes, QuadratureEvaluation
from ..space.quadrature_points import QuadraturePoints
from ..varying.running_values import processes_in, running_values
from .ufl_to_c import HEADER, CTranslation, PointArrays

_SOURCE = """
#define EACH(k, n) _Pragma("GCC unroll 32") for (int k = 0; k < n; k++)
enum {{ POINTS = {points}, NODES = {nodes}, TDIM = {tdim}, DIM = {dim}, MAPS = {maps} }};
static const double basis[1 + TDIM][POINTS][NODES] = {{{basis}}};

static inline __attribute__((always_inline)) void loop(int64_t cells, int64_t w, int64_t first,
    const int n, double t, const double *restrict number, double *const *arrays,
    const int32_t *rows, const double *inverse, const double *weights, double *restrict out) {{
  {pointers}
  for (int64_t c = 0; c < cells; c++, rows += NODES) {{
    double load[NODES][16] = {{0}};
    _Pragma("GCC unroll 4") for (int q = 0; q < POINTS; q++) {{
      const int64_t i = c * POINTS + q;
      const double *K = inverse + (c * MAPS + (MAPS > 1) * q) * TDIM * DIM, *phi = basis[0][q];
      double slope[DIM][NODES] = {{0}};
      EACH(d, DIM) EACH(a, NODES) EACH(k, TDIM) slope[d][a] += basis[1 + k][q][a] * K[k * DIM + d];
      _Pragma("GCC unroll 1") for (int l = 0; l < n; l++) {{
        const int64_t p = first + l;
#define AT(block, table) ({{ double sum = table[0] * block[rows[0] * w + p]; \\
          EACH(a, NODES - 1) sum += table[a + 1] * block[rows[a + 1] * w + p]; sum; }})
        {statements}
        EACH(a, NODES) load[a][l] += {load};
      }}
    }}
    EACH(a, NODES) _Pragma("GCC unroll 1") for (int l = 0; l < n; l++)
      out[rows[a] * w + first + l] += load[a][l];
  }}
}}

void evaluate(int64_t cells, int64_t w, double t, const double *number, double *const *arrays,
              const int32_t *rows, const double *inverse, const double *weights, double *out) {{
#define LOOP(first, n) loop(cells, w, first, n, t, number, arrays, rows, inverse, weights, out)
  int64_t first = 0;
  for (; first + 16 <= w; first += 16) LOOP(first, 16);
  if (first + 1 == w) LOOP(first, 1);
  else if (first < w) LOOP(first, w - first);
}}
"""


class CellQuadrature[P: (QuadratureEvaluation, QuadraturePoints)]:
    """Quadrature `points`, with the basis, geometry and node numbers that `CellKernel` needs.

    Without `slopes`, no gradient may be taken.
    """

    def __init__(self, nodes: Nodes, points: P, slopes: bool = True) -> None:
        self.points: P = points
        mesh, element = nodes.mesh, nodes.V.ufl_element()
        self.basis = element.tabulate(1, self.points.rule)
        affine = mesh.ufl_domain().is_piecewise_linear_simplex_domain()
        shape = geometry_element(mesh).tabulate(
            1, points.rule if slopes and not affine else midpoint(mesh)
        )
        x = mesh.geometry.x[mesh.geometry.dofmaps[0][points.cells], : mesh.geometry.dim]
        Jt = np.einsum("kqa,cad->cqkd", shape[1:, :, :, 0], x - x[:, :1])
        square = mesh.geometry.dim == mesh.topology.dim
        inverse = np.linalg.inv(Jt).mT if square else np.linalg.solve(Jt @ Jt.mT, Jt)
        self.inverse = np.ascontiguousarray(inverse)
        rows = nodes.periodic_map.rows[nodes.V.dofmap.list[points.cells]]
        self.rows, self.count = rows.astype(np.int32), nodes.count
        self.gather = self.scatter = None
        if nodes.comm.size > 1:  # The cells touch nodes of other ranks too.
            touched, local = np.unique(rows, return_inverse=True)
            self.rows, self.count = local.astype(np.int32), len(touched)
            arrays = (np.ones(len(touched)), touched, np.arange(len(touched) + 1))
            picks = scipy.sparse.csr_array(arrays, (len(touched), nodes.mass.csr.shape[1]))
            self.gather = DistributedCsr(picks, nodes.comm, nodes.count)
            self.scatter = self.gather.T


class CellKernel:
    """A compiled ∫ `source` v + `flux`·∇v, for all test functions v and all paths of a block.

    The symbols in `nodal` stand for blocks of values at the nodes, and those in `sampled` for
    blocks at the quadrature points. Processes take their running values.
    """

    def __init__(
        self,
        source: Expr,
        flux: Expr,
        name: str,
        cells: CellQuadrature[QuadratureEvaluation] | CellQuadrature[QuadraturePoints],
        time: fem.Constant,
        nodal: Sequence[Expr],
        sampled: Sequence[Expr] = (),
        fields: PointArrays | None = None,
    ) -> None:
        self._processes = processes_in(source, flux)
        nodal = [*self._processes, *nodal]
        self._cells, self._nodal = cells, len(nodal)

        def read(node: Expr, index: tuple[int, ...]) -> str | None:
            if node in nodal:
                return f"AT({code.block(nodal.index(node))}, phi)"
            if isinstance(node, uc.Grad) and node.ufl_operands[0] in nodal:
                return f"AT({code.block(nodal.index(node.ufl_operands[0]))}, slope[{index[0]}])"
            if node in sampled:
                return f"{code.block(len(nodal) + sampled.index(node))}[i * w + p]"
            return None

        self._code = code = CTranslation(name, cells.points, time, [*nodal, *sampled], read, fields)
        dim = cells.inverse.shape[-1]
        factors = {"phi[a]": source} | {f"slope[{d}][a]": flux[d] for d in range(dim)}
        products = [
            f"(weights[i] * {factor}) * {code.scalar(value)}"
            for factor, value in factors.items()
            if not isinstance(ufl.as_ufl(value), uc.Zero)
        ]
        tdim, (_, points, count) = cells.inverse.shape[-2], cells.basis.shape
        text = _SOURCE.format(
            **dict(points=points, nodes=count, tdim=tdim, dim=dim, maps=cells.inverse.shape[1]),
            **dict(pointers=code.pointers, statements=code.statements, load=" + ".join(products)),
            basis=", ".join(map(repr, cells.basis.ravel().tolist())),
        )
        library = c_compiler.load(HEADER + text)
        self._kernel = kernels.CKernel(c_compiler.entry(library, "evaluate"), "iidpppppo")

    def add(self, t: float, blocks: Callable[[int], Block], out: Block) -> None:
        """Adds the load to `out`."""
        cells, paths = self._cells, out.shape[1]

        def fetch(j: int) -> Block:
            if j >= len(self._processes):
                return blocks(j - len(self._processes))
            process = running_values().block(self._processes[j], paths)
            return np.zeros_like(out) if process is None else process

        @functools.cache
        def block(j: int) -> Block:
            if j >= self._nodal:
                return kernels.checked(fetch(j), len(cells.points.weights), paths)
            nodal = kernels.checked(fetch(j), *out.shape)
            return cells.gather @ nodal if cells.gather else nodal

        arrays = self._code.arrays(block, paths)
        load = np.zeros((cells.count, paths)) if cells.scatter else out
        tables = cells.rows, cells.inverse, cells.points.weights
        self._kernel(len(cells.rows), paths, t, self._code.numbers, arrays, *tables, load)
        if cells.scatter:
            out += cells.scatter @ load
