"""Numbers measured on each path, given as UFL functionals."""

from collections.abc import Mapping

import numpy as np
import ufl
from dolfinx import fem, la

from .. import _jit
from .._equation import Field, Function, Time, functions
from .._linalg import Block
from .._mesh import Domain, with_groups
from .._parallel import total
from .boundary_data import UFL_LOCK
from .model import Model

type Observe = Mapping[str, Function] | None


class Observables:
    """The functionals of `observe`, compiled. Each takes the species by name, x and t."""

    def __init__(self, observe: Observe, model: Model) -> None:
        if not isinstance(observe, Mapping | None):
            raise TypeError(
                f"observe must be a dict such as {{'mass': lambda u: u * ufl.dx}}, not {observe!r}."
            )
        self._unknowns, self._V = model.unknowns, model.unknowns.nodes.V
        self.names = list(observe or {})
        self._time = Time(self._V.mesh, 0.0)
        self._fields = [Field(self._V) for _ in model.unknowns.names] if observe else []
        self._linear: dict[int, tuple[float, np.ndarray]] = {}
        self._forms: dict[int, fem.Form] = {}
        for i, (name, function) in enumerate((observe or {}).items()):
            form = self._functional(name, function, model.equations.domain)
            if (linear := self._as_vector(form)) is not None:
                self._linear[i] = linear
            else:
                self._forms[i] = _jit.form(form)

    def __call__(self, t: float, u: Block) -> np.ndarray:
        """Observables × paths."""
        values = np.zeros((len(self.names), u.shape[1]))
        for i, (constant, vector) in self._linear.items():
            values[i] = constant + vector @ u[: self._unknowns.rows]
        for path in range(u.shape[1] if self._forms else 0):
            with UFL_LOCK:
                self._time.value = t
                self._unknowns.assign(self._fields, u[:, path])
                for i, form in self._forms.items():
                    values[i, path] = fem.assemble_scalar(form)
        return total(self._unknowns.comm, values)

    def _functional(self, name: object, function: object, domain: Domain) -> ufl.Form:
        label, species = f"observe[{name!r}]", self._unknowns.names
        symbols = {n or "u": field for n, field in zip(species, self._fields, strict=True)}
        symbols |= {"x": ufl.SpatialCoordinate(domain.mesh), "t": self._time}
        remedy = "must be a function that returns a UFL functional, such as lambda u: u * ufl.dx"
        if not isinstance(name, str) or not functions.is_function(function):
            raise TypeError(f"{label} needs a string as its name, and {remedy}.")
        names = functions.parameters(function, label, symbols)
        try:
            form = functions.call(function, names, symbols)
        except Exception as error:
            raise TypeError(f"{label} {remedy}, but it failed: {error}") from error
        if not isinstance(form, ufl.Form) or form.arguments():
            raise TypeError(f"{label} {remedy}, but it returned {form}.")
        return with_groups(form, domain, label)

    def _as_vector(self, form: ufl.Form) -> tuple[float, np.ndarray] | None:
        """(c, w) if the functional is c + w·u, which spares an assembly for each path."""
        test, size = ufl.TestFunction(self._V), self._unknowns.nodes.count
        # The derivative of a step function is zero, though the function is not constant.
        if any(c is self._time for c in form.constants()) or ufl.algorithms.extract_type(
            form, ufl.classes.Condition
        ):
            return None
        parts = []
        for field in self._fields:
            slope = ufl.algorithms.expand_derivatives(ufl.derivative(form, field, test))
            if set(self._fields) & set(slope.coefficients()):
                return None
            vector = la.vector(self._V.dofmap.index_map)
            if not slope.empty():
                fem.assemble_vector(vector.array, _jit.form(slope))
                vector.scatter_reverse(la.InsertMode.add)
            parts.append(vector.array[:size].copy())
        return fem.assemble_scalar(_jit.form(form)), np.concatenate(parts)
