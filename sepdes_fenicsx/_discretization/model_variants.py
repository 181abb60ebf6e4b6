"""Builds the model for given parameters, time and state, anew only in the parts that they change.

A model has three layers: its matrices, its boundary data and sources, and its terms. Terms take
their parameters path by path within a block. The other two layers serve one path, or several
whose values agree.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import cast

from mpi4py import MPI

import numpy as np

from .._linalg import Block
from .._problem import Dependence, Expr
from .initial_state import InitialState
from .model import DiscreteModel, new_terms, with_new_data, with_new_matrices
from .varying.frozen_inputs import UFL_LOCK, FrozenInputs, naming_values
from .varying.parameter_values import ParameterValues

KEPT_UNKNOWNS, FEWEST_KEPT, MOST_KEPT = 200_000, 2, 16  # These bound the models kept for later.


class ModelVariants:
    """The variants of a `reference` model. Its methods are collective on the mesh.

    A variant is shared while anything still holds it, and the latest few are kept besides.
    """

    def __init__(self, reference: DiscreteModel) -> None:
        self.reference, self._layers = reference, reference.dependences
        self._alive, self._latest = reference.cache.variants, reference.cache.latest
        self._room = min(max(KEPT_UNKNOWNS // reference.unknowns.total, FEWEST_KEPT), MOST_KEPT)

    @property
    def change_with_steps(self) -> bool:
        layers = self._layers
        return bool(layers.data.species) or self._is_timed(layers.data, layers.terms)

    @property
    def kept_steps(self) -> int:
        """For so many steps, a block finds the variants that another has used."""
        if self._layers.data_vary_alone or self._layers.terms.times:  # These layers are not kept.
            return 1
        return self._room // 2  # Trackers take further variants, at the ends of the steps.

    def per_path(self) -> set[Expr]:
        """The parameters that give each path a model of its own, if they differ."""
        terms = self._layers.terms
        return self._layers.data.parameters | (terms.parameters if self._is_timed(terms) else set())

    def needs_separate_paths(self, parameters: ParameterValues) -> bool:
        has_state = bool(self._layers.data.species) and len(parameters) > 1
        return has_state or parameters.differ(self.per_path())

    def frozen_species(self, u: Block | None) -> Mapping[Expr, np.ndarray]:
        """The arrays of the frozen species in the state u, or else in the reference's."""
        if u is None:
            return self.reference.inputs.species
        return self._layers.frozen_species(self.reference.unknowns, u)

    def at(self, parameters: ParameterValues, t: float, u: Block | None = None) -> DiscreteModel:
        """The model of a block at the time t and the state u, by default the reference's."""
        layers, reference = self._layers, self.reference
        if not (layers.data or layers.terms):
            return reference
        if layers.equation.species:
            return self._variant(parameters, t, u)
        # Blocks in lockstep ask for the same ones in turn, and comparing values takes longer.
        moments, symbols = reference.cache.moments, layers.equation.parameters
        key = t, parameters.key(symbols) if symbols else None
        with UFL_LOCK:
            found = moments.get(key)
            if not reference.unknowns.comm.allreduce(found is not None, MPI.LAND):
                found = moments[key] = self._variant(parameters, t, u)
                if len(moments) > MOST_KEPT:
                    moments.pop(next(iter(moments), None), None)
        return cast(DiscreteModel, found)

    def _variant(self, parameters: ParameterValues, t: float, u: Block | None) -> DiscreteModel:
        layers, reference, species = self._layers, self.reference, self.frozen_species(u)
        inputs = FrozenInputs(layers.data, parameters.select([0]), t, species)
        with (
            UFL_LOCK,
            naming_values(_place(parameters, t if self.change_with_steps else None), inputs),
        ):
            matrices = dataclasses.replace(inputs, dependence=layers.matrices)
            model = base = self._cached("matrices", matrices, with_new_matrices, reference, inputs)
            self._keep(base)
            if layers.data_vary_alone:
                model = self._cached("data", inputs, with_new_data, base, inputs)
            if not layers.terms:
                return model
            return self._with_terms(model, FrozenInputs(layers.terms, parameters, t, species))

    def with_terms_of(self, model: DiscreteModel, parameters: ParameterValues) -> DiscreteModel:
        """The same variant for some of its paths, which have these parameters."""
        with UFL_LOCK:
            return self._with_terms(
                model, dataclasses.replace(model.terms.inputs, parameters=parameters)
            )

    def _is_timed(self, *layers: Dependence) -> bool:
        return any(layer.times or layer.parameters & self._layers.processes for layer in layers)

    def _with_terms(self, model: DiscreteModel, inputs: FrozenInputs) -> DiscreteModel:
        terms = self._cached("terms", inputs, new_terms, model, inputs)
        return dataclasses.replace(model, terms=terms, base=model)

    def initial_state(
        self, model: DiscreteModel, parameters: ParameterValues, paths: Sequence[int]
    ) -> Block:
        """The state at time 0, where `model` is the variant of these paths."""
        dependence, seed = self._layers.initial, parameters.seed
        if not dependence:
            return self.reference.initial(seed, paths)
        groups = [[k] for k in range(len(paths))]
        if not parameters.differ(dependence.parameters):
            groups = [[*range(len(paths))]]
        parts = []
        for columns in groups:
            values = parameters.select(columns[:1])
            inputs = FrozenInputs(dependence, values, 0.0, self.reference.inputs.species)
            with naming_values(_place(values, None), inputs), inputs.loaded():
                state = InitialState(
                    model.equations, model.points, model.linear, model.terms.capacities
                )
                parts.append(state(seed, [paths[k] for k in columns]))
        return np.ascontiguousarray(np.hstack(parts))

    def _cached[T](
        self,
        layer: str,
        identity: FrozenInputs,
        build: Callable[[DiscreteModel], T],
        model: DiscreteModel,
        inputs: FrozenInputs,
    ) -> T:
        key = layer, identity.key
        found = self._alive.get(key)
        # The ranks may not have freed a model at the same moment.
        if not model.unknowns.comm.allreduce(found is not None, MPI.LAND):
            with inputs.loaded():
                found = self._alive[key] = build(model)
            if layer == "matrices":
                allowed = 2 * KEPT_UNKNOWNS / max(model.unknowns.nodes.total, 1000)
                model.linear.family.collect_garbage(allowed)
        return cast(T, found)

    def _keep(self, model: DiscreteModel) -> None:
        if model is self.reference or self._layers.matrices.species:
            return
        others = (other for other in self._latest if other is not model)
        self._latest[:] = [model, *others][: self._room]


def _place(parameters: ParameterValues, t: float | None) -> str:
    path = f"On path {parameters.table[-1, 0]:.0f} of seed {parameters.seed}"
    return path if t is None else f"{path} at t = {t:.6g}"
