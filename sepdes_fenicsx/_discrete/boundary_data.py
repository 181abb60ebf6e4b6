"""Boundary data as values at Dirichlet nodes and as a load vector, at any time."""

import threading
from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem, la

from .. import _jit
from .._equation.boundary import Part
from .._equation.data import depends
from .._equation.sampled import OnFacets, Sampled
from .._parallel import together
from .assembly import Linear
from .pointwise import at_points
from .space import Space

UFL_LOCK = threading.RLock()  # Forms share the time Constant and their work vectors.


class BoundaryData:
    """The data of one species. `fixed` marks its Dirichlet nodes."""

    def __init__(self, linear: Linear, space: Space, time: fem.Constant) -> None:
        self._space, self._time, V = space, time, space._V
        self.fixed = np.zeros(space._size, dtype=bool)
        self._values: list[tuple[np.ndarray, Callable[[float], np.ndarray]]] = []
        for part in linear.fixed:
            rows = fem.locate_dofs_topological(V, V.mesh.topology.dim - 1, part.facets)
            rows = rows[rows < space._size]
            self.fixed[rows] = True
            g = ufl.as_ufl(0) if part.g is None else part.g
            self._values.append((rows, at_points(g, f"g of {part.name}", space, time, rows)))

        self._forms = []
        self._samples: list[OnFacets] = []
        for part, weight, ds in linear.loads:
            if part.g is not None:
                g = self._on_facets(part, part.g) if isinstance(part.g, Sampled) else part.g
                if not isinstance(g, ufl.classes.Zero):
                    self._forms.append(_jit.form(weight * g * ufl.TestFunction(V) * ds))

        parts = [*linear.fixed, *(part for part, _, _ in linear.loads)]
        data = [part.g for part in parts if part.g is not None]
        self.homogeneous = not data
        self.timed = any(
            "t" in g.parameters if isinstance(g, Sampled) else depends(g, time) for g in data
        )

    def at(self, t: float) -> tuple[np.ndarray, np.ndarray]:
        """The Dirichlet values (zero at other nodes), and the load."""
        space = self._space
        with UFL_LOCK:
            values, load = np.zeros(space._size), la.vector(space._V.dofmap.index_map)
            self._fill(t, values, load.array)
            load.scatter_reverse(la.InsertMode.add)
            return values, load.array[: space._size].copy()

    def _fill(self, t: float, values: np.ndarray, load: np.ndarray) -> None:
        with together(self._space.comm):
            for rows, g in self._values:
                values[rows] = g(t)
            for sampled in self._samples:
                sampled.update(t)
            self._time.value = t
            for form in self._forms:
                fem.assemble_vector(load, form)
            if not (np.isfinite(values).all() and np.isfinite(load).all()):
                raise ValueError(f"The boundary data are not finite at t = {t:g}. Correct g.")

    def _on_facets(self, part: Part, g: Sampled) -> fem.Function:
        V = self._space._V
        self._samples.append(OnFacets(g, V.mesh, part.facets, max(V.ufl_element().degree, 1)))
        return self._samples[-1].function
