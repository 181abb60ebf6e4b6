"""Numbers measured on each path, given as UFL functionals."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la

from .. import _jit
from .._discrete.boundary_data import UFL_LOCK
from .._discrete.model import Model
from .._equation import functions
from .._equation.symbols import Field, Time
from .._linalg.kernels import Block
from .._parallel import total


class Observables:
    """The functionals of `observe`, compiled. Each takes the species by name, x and t."""

    def __init__(self, observe: Mapping[str, Any] | None, model: Model) -> None:
        if not isinstance(observe, Mapping | None):
            raise TypeError(
                f"observe must be a dict such as {{'mass': lambda u: u * ufl.dx}}, not {observe!r}."
            )
        self._model, self.names = model, list(observe or {})
        self._time = Time(model.V.mesh, 0.0)
        self._fields = [Field(model.V) for _ in model.names] if observe else []
        self._linear: dict[int, tuple[float, np.ndarray]] = {}
        self._forms: dict[int, fem.Form] = {}
        for i, (name, function) in enumerate((observe or {}).items()):
            form = self._functional(name, function)
            if (linear := self._as_vector(form)) is not None:
                self._linear[i] = linear
            else:
                self._forms[i] = _jit.form(form)

    def __call__(self, t: float, u: Block) -> np.ndarray:
        """Observables × paths."""
        model = self._model
        values = np.zeros((len(self.names), u.shape[1]))
        for i, (constant, vector) in self._linear.items():
            values[i] = constant + vector @ u[: model.rows]
        for path in range(u.shape[1] if self._forms else 0):
            with UFL_LOCK:
                self._time.value = t
                for field, part in zip(self._fields, model.species(u), strict=True):
                    field.x.array[: model.size] = part[:, path]
                    field.x.scatter_forward()
                for i, form in self._forms.items():
                    values[i, path] = fem.assemble_scalar(form)
        return total(model.comm, values)

    def _functional(self, name: Any, function: Any) -> ufl.Form:
        label, model = f"observe[{name!r}]", self._model
        symbols = {n or "u": field for n, field in zip(model.names, self._fields, strict=True)}
        symbols |= {"x": ufl.SpatialCoordinate(model.V.mesh), "t": self._time}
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
        return model.problem.domain._with_groups(form, label)

    def _as_vector(self, form: ufl.Form) -> tuple[float, np.ndarray] | None:
        """(c, w) if the functional is c + w·u, which spares an assembly for each path."""
        test, size = ufl.TestFunction(self._model.V), self._model.size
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
            vector = la.vector(self._model.V.dofmap.index_map)
            if not slope.empty():
                fem.assemble_vector(vector.array, _jit.form(slope))
                vector.scatter_reverse(la.InsertMode.add)
            parts.append(vector.array[:size].copy())
        return fem.assemble_scalar(_jit.form(form)), np.concatenate(parts)
