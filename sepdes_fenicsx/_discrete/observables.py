"""Numbers measured on each path, given as UFL functionals."""

import functools
from collections.abc import Mapping, Sequence

import numpy as np
import ufl
from dolfinx import fem, la
from ufl import classes as uc

from .. import _jit
from .._equation import Expr, Field, Function, Time, functions, rewriting
from .._linalg import Block, Rows
from .._mesh import Domain, with_groups
from .._parallel import total
from .boundary_data import UFL_LOCK
from .gradient import fitted_gradient
from .integrands import check_weights
from .model import Model

type Observe = Mapping[str, Function] | None


class Observables:
    """The functionals of `observe`, compiled. Each takes the species by name, x and t.

    `forms` are the functionals in the `symbols`. If `checked`, it warns of unresolved weights.
    """

    def __init__(self, observe: Observe, model: Model, checked: bool = True) -> None:
        if not isinstance(observe, Mapping | None):
            raise TypeError(
                f"observe must be a dict such as {{'mass': lambda u: u * ufl.dx}}, not {observe!r}."
            )
        self._unknowns, self._V = model.unknowns, model.unknowns.nodes.V
        self.names, self._time = list(observe or {}), Time(self._V.mesh, 0.0)
        self._fields = [Field(self._V) for _ in model.unknowns.names] if observe else []
        self.symbols = {
            n or "u": f for n, f in zip(model.unknowns.names, self._fields, strict=False)
        }
        self.symbols |= {"x": ufl.SpatialCoordinate(self._V.mesh), "t": self._time}
        domain = self._domain = model.equations.domain
        self.forms = [self._functional(*item, domain) for item in (observe or {}).items()]
        # Cell values have no gradient of their own, so each component is a further Function.
        self._slopes: dict[Field, list[fem.Function]] = {}
        self._linear: dict[int, tuple[float, np.ndarray]] = {}
        self._compiled: dict[int, fem.Form] = {}
        for i, given in enumerate(self.forms):
            form = self._differentiated(given, f"observe[{self.names[i]!r}]")
            if (linear := self._as_vector(form)) is not None:
                self._linear[i] = linear
            else:
                self._compiled[i] = _jit.form(form)
            if checked:
                check_weights(given, self._fields, self._V.mesh, f"observe[{self.names[i]!r}]")

    def __call__(self, t: float, u: Block) -> np.ndarray:
        """Observables × paths."""
        values = np.zeros((len(self.names), u.shape[1]))
        for i, (constant, vector) in self._linear.items():
            values[i] = constant + vector @ u[: self._unknowns.rows]
        for path in range(u.shape[1] if self._compiled else 0):
            with UFL_LOCK:
                self._time.value = t
                self._assign(u[:, path])
                for i, form in self._compiled.items():
                    values[i, path] = fem.assemble_scalar(form)
        return total(self._unknowns.comm, values)

    def _assign(self, values: np.ndarray) -> None:
        self._unknowns.assign(self._fields, values)
        count = self._unknowns.nodes.count
        for field, slopes in self._slopes.items():
            for slope, G in zip(slopes, self._gradient, strict=True):
                slope.x.array[:count] = (G @ field.x.array[:count, None])[:, 0]
                slope.x.scatter_forward()

    def _functional(self, name: object, function: object, domain: Domain) -> ufl.Form:
        label = f"observe[{name!r}]"
        remedy = "must be a function that returns a UFL functional, such as lambda u: u * ufl.dx"
        if not isinstance(name, str) or not functions.is_function(function):
            raise TypeError(f"{label} needs a string as its name, and {remedy}.")
        names = functions.parameters(function, label, self.symbols)
        try:
            with Field.sealed(self._fields):
                form = functions.call(function, names, self.symbols)
            if functions.takes_for_array(function, names, self.symbols["x"]):
                raise TypeError(
                    "it uses ==, != or a NumPy reduction, which mistake the symbol that it gets. "
                    "Use ufl.eq and ufl.ne; in place of np.max or np.sum, write an integral"
                )
        except Exception as error:
            raise TypeError(f"{label} {remedy}, but it failed: {error}") from error
        if not isinstance(form, ufl.Form) or form.arguments():
            raise TypeError(f"{label} {remedy}, but it returned {form}.")
        return with_groups(rewriting.rewritten_form(form, rewriting.with_numbers), domain, label)

    def _differentiated(self, form: ufl.Form, label: str) -> ufl.Form:
        degree = self._V.ufl_element().degree

        def rule(node: Expr) -> Expr:
            inner, order = node, 0
            while isinstance(inner, uc.Grad):
                inner, order = inner.ufl_operands[0], order + 1
            if not (order and isinstance(inner, Field)) or order <= degree:
                return node
            if order > 1:
                raise ValueError(
                    f"{label} takes derivatives of order {order}, which are lost on these "
                    f"elements. Integrate by parts, or use discretization='fem', degree={order}."
                )
            new = [fem.Function(self._V) for _ in self._gradient]
            return ufl.as_vector(self._slopes.setdefault(inner, new))

        def change(integrand: Expr) -> Expr:
            if not ufl.algorithms.extract_type(integrand, uc.CompoundDerivative):
                return integrand
            expanded = ufl.algorithms.expand_derivatives(integrand)
            for gradient in ufl.algorithms.extract_type(expanded, uc.Grad):
                rule(gradient)  # Higher orders are refused before their first one is replaced.
            return integrand if degree else rewriting.rewritten(expanded, rule)

        return rewriting.rewritten_form(form, change)

    @functools.cached_property
    def _gradient(self) -> Sequence[Rows]:
        return fitted_gradient(self._V, self._domain.seams)

    def _as_vector(self, form: ufl.Form) -> tuple[float, np.ndarray] | None:
        """(c, w) if the functional is c + w·u, which spares an assembly for each path."""
        # The derivative of a step function is zero, though the function is not constant.
        timed = any(c is self._time for c in form.constants())
        if timed or ufl.algorithms.extract_type(form, uc.Condition):
            return None
        variables = [*self._fields, *(f for slopes in self._slopes.values() for f in slopes)]
        test, weights = ufl.TestFunction(self._V), {}
        for variable in variables:
            slope = ufl.algorithms.expand_derivatives(ufl.derivative(form, variable, test))
            if set(variables) & set(slope.coefficients()):
                return None
            vector = la.vector(self._V.dofmap.index_map)
            if not slope.empty():
                fem.assemble_vector(vector.array, _jit.form(slope))
            weights[variable] = self._unknowns.nodes.collect(vector)
        for field, slopes in self._slopes.items():
            for slope, G in zip(slopes, self._gradient, strict=True):
                weights[field] += (G.T @ weights[slope][:, None])[:, 0]
        constant = fem.assemble_scalar(_jit.form(form))
        return constant, np.concatenate([weights[field] for field in self._fields])
