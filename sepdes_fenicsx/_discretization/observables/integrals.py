"""Compiles observables that are UFL functionals, such as lambda u: u * ufl.dx."""

import functools
from collections.abc import Callable, Sequence
from typing import cast

import numpy as np
import ufl
from dolfinx import fem, la
from ufl import classes as uc

from ..._linalg import Block, DistributedCsr
from ..._mesh import resolve_subdomain_ids
from ..._problem import (
    Dependence,
    Expr,
    Function,
    ObservedField,
    Time,
    check_derivatives,
    rewriting,
    user_functions,
)
from ..model import DiscreteModel
from ..space.form_compilation import compiled_parts
from ..spectral.box_nodes import BoxNodes
from ..spectral.modal_observables import modal_functional
from ..unknowns import Unknowns
from ..varying.frozen_inputs import FrozenInputs, loaded_inputs
from ..varying.running_values import running_values
from .block_functional import BlockFunctional, NeedsAssembly
from .cell_gradient import fitted_gradient

type Evaluator = Callable[[float, Block], np.ndarray]
"""From the time and the nodes of a block to this rank's share of each path's value."""

REMEDY = (
    "must be a function that returns a UFL functional, such as lambda u: u * ufl.dx, or else "
    "sx.Probe(point), sx.Maximum(), sx.Minimum() or sx.Flux(where)"
)


class FunctionalCompiler:
    """Turns users' functions of the `symbols`, such as the species, x and t, into evaluators.

    It treats the processes as further species.
    """

    def __init__(self, model: DiscreteModel) -> None:
        species, self._V = model.unknowns, model.unknowns.nodes.V
        self._processes = {p.name: p.in_terms for p in model.equations.parameters if p.process}
        names = [*species.names, *self._processes]
        self._unknowns = Unknowns(species.nodes, names, species.is_fixed, tail=0)
        self._domain, self._time = model.equations.domain, Time(self._V.mesh, 0.0)
        self._fields = [ObservedField(self._V) for _ in names]
        self.symbols = {n or "u": f for n, f in zip(names, self._fields, strict=True)}
        self.symbols = {**model.equations.named, **self.symbols, "t": self._time}
        # Cell values have no gradient of their own, so each component is a further Function.
        self._components: dict[ObservedField, list[fem.Function]] = {}

    def compile(self, given: ufl.Form, label: str) -> Evaluator:
        evaluate, symbols = self._evaluator(given, label), self._processes.values()

        def with_processes(t: float, u: Block) -> np.ndarray:
            blocks = [running_values().block(symbol, u.shape[1]) for symbol in symbols]
            return evaluate(t, np.concatenate([u, *cast(list[Block], blocks)]))

        return with_processes if symbols else evaluate

    def _evaluator(self, given: ufl.Form, label: str) -> Evaluator:
        """A dot product if it is affine, else a kernel on blocks, or else an assembly by path."""
        if isinstance(nodes := self._unknowns.nodes, BoxNodes):
            return modal_functional(given, label, nodes, self._time, self._fields)
        form = self._with_fitted_gradients(given, label)
        inputs = loaded_inputs()
        if not Dependence([form]).parameters and (linear := self._affine_parts(form)):
            return functools.partial(_affine, *linear)
        try:
            return self._on_blocks(form)
        except NeedsAssembly:
            parts = compiled_parts(form, self._V.mesh)
            return functools.partial(self._assemble_each_path, parts, inputs)

    def _variables(self) -> list[fem.Function]:
        """The species, and then the components of their fitted gradients."""
        return [*self._fields, *(f for gradient in self._components.values() for f in gradient)]

    def _on_blocks(self, form: ufl.Form) -> functools.partial[np.ndarray]:
        fitted = [(self._fields.index(u), G) for u in self._components for G in self._gradient]

        functional = BlockFunctional(form, self._unknowns.nodes, self._time, self._variables())
        return functools.partial(_evaluate_on_block, functional, self._unknowns, fitted)

    def _assemble_each_path(
        self, parts: Sequence[fem.Form], inputs: FrozenInputs, t: float, u: Block
    ) -> np.ndarray:
        values = np.empty(u.shape[1])
        for path in range(len(values)):
            with inputs.of_path(path).loaded():
                self._time.value = t
                self._assign(u[:, path])
                values[path] = sum(map(fem.assemble_scalar, parts))
        return values

    def _assign(self, values: np.ndarray) -> None:
        self._unknowns.assign(self._fields, values)
        count = self._unknowns.nodes.count
        for field, components in self._components.items():
            for component, G in zip(components, self._gradient, strict=True):
                component.x.array[:count] = (G @ field.x.array[:count, None])[:, 0]
                component.x.scatter_forward()

    def form(self, function: Function, label: str) -> ufl.Form:
        """Calls a user's function with the symbols, and checks that it returns a functional."""
        names = user_functions.parameters(function, label, self.symbols)
        user_functions.warn_if_species_ignored(function, label, self.symbols, self._V.mesh.comm)
        try:
            with ObservedField.sealed(self._fields):
                form = user_functions.call(function, names, self.symbols)
            if user_functions.takes_for_array(function, names, self.symbols["x"]):
                raise TypeError(
                    "it uses `if`, ==, != or a NumPy reduction, which mistake the symbol. "
                    "Use ufl.eq and ufl.ne; in place of np.sum write an integral, and of np.max "
                    "sx.Maximum()"
                )
        except Exception as error:
            raise TypeError(f"{label} {REMEDY}, but it failed: {error}") from error
        if not isinstance(form, ufl.Form) or form.arguments():
            raise TypeError(f"{label} {REMEDY}, but it returned {form}.")
        for integral in form.integrals():
            check_derivatives(integral.integrand(), label)
        form = resolve_subdomain_ids(
            rewriting.rewritten_form(form, rewriting.comparisons_as_numbers), self._domain, label
        )
        return rewriting.weighted(form, self._domain.weight)

    def _with_fitted_gradients(self, form: ufl.Form, label: str) -> ufl.Form:
        """Replaces gradients of cell values by fitted ones, and refuses other lost derivatives."""
        degree = self._V.ufl_element().degree

        def rule(node: Expr) -> Expr:
            inner, order = node, 0
            while isinstance(inner, uc.Grad):
                inner, order = inner.ufl_operands[0], order + 1
            if not (order and isinstance(inner, ObservedField)) or order <= degree:
                return node
            if order > 1:
                raise ValueError(
                    f"{label} takes derivatives of order {order}, which are lost on these "
                    f"elements. Integrate by parts, or use discretization='fem', degree={order}."
                )
            new = [fem.Function(self._V) for _ in self._gradient]
            return ufl.as_vector(self._components.setdefault(inner, new))

        def change(integrand: Expr) -> Expr:
            if not ufl.algorithms.extract_type(integrand, uc.CompoundDerivative):
                return integrand
            expanded = ufl.algorithms.expand_derivatives(integrand)
            for gradient in ufl.algorithms.extract_type(expanded, uc.Grad):
                rule(gradient)  # Higher orders are refused before their first one is replaced.
            return integrand if degree else rewriting.rewritten(expanded, rule)

        return rewriting.rewritten_form(form, change)

    @functools.cached_property
    def _gradient(self) -> Sequence[DistributedCsr]:
        return fitted_gradient(self._V, self._domain.periodic_facets)

    def _affine_parts(self, form: ufl.Form) -> tuple[float, np.ndarray] | None:
        """(c, w) if the functional is c + w·u, which spares an assembly for each path."""
        # The derivative of a step function is zero, though the function is not constant.
        timed = any(c is self._time for c in form.constants())
        if timed or ufl.algorithms.extract_type(form, uc.Condition):
            return None
        variables = self._variables()
        test, weights = ufl.TestFunction(self._V), {}
        for variable in variables:
            derivative = ufl.algorithms.expand_derivatives(ufl.derivative(form, variable, test))
            if set(variables) & set(derivative.coefficients()):
                return None
            vector = la.vector(self._V.dofmap.index_map)
            for part in compiled_parts(derivative, self._V.mesh):
                fem.assemble_vector(vector.array, part)
            weights[variable] = self._unknowns.nodes.collect(vector)
        for field, components in self._components.items():
            for component, G in zip(components, self._gradient, strict=True):
                weights[field] += (G.T @ weights[component][:, None])[:, 0]
        self._assign(np.zeros(self._unknowns.rows))
        constant = sum(map(fem.assemble_scalar, compiled_parts(form, self._V.mesh)))
        return constant, np.concatenate([weights[field] for field in self._fields])


def _affine(constant: float, weights: np.ndarray, t: float, u: Block) -> np.ndarray:
    return constant + weights @ u


def _evaluate_on_block(
    functional: BlockFunctional,
    unknowns: Unknowns,
    fitted: Sequence[tuple[int, DistributedCsr]],
    t: float,
    u: Block,
) -> np.ndarray:
    species = unknowns.split(u)
    blocks = [*species, *(G @ species[i] for i, G in fitted)]
    return functional(t, blocks.__getitem__, u.shape[1])
