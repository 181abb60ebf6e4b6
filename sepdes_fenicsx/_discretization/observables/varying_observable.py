"""An observable whose data depend on the parameters, the frozen time or the frozen species."""

from collections.abc import Callable

import numpy as np

from ..._linalg import Block
from ..._problem import Dependence
from ..model import DiscreteModel
from ..model_variants import ModelVariants
from ..varying.frozen_inputs import UFL_LOCK, FrozenInputs
from ..varying.parameter_values import ParameterValues
from .integrals import Evaluator

KEPT_UNKNOWNS, FEWEST_KEPT = 400_000, 4  # These bound the evaluators that are kept.


class VaryingObservable:
    """Calls `build` for each set of values that its data take, and keeps the latest evaluators.

    If it `needs_model`, `build` gets the variant with those values, and else the reference.
    """

    def __init__(
        self,
        reference: DiscreteModel,
        dependence: Dependence,
        build: Callable[[DiscreteModel], Evaluator],
        needs_model: bool = False,
    ) -> None:
        self._variants, self._dependence = ModelVariants(reference), dependence
        self._build, self._needs_model = build, needs_model
        self._evaluators = dict[object, Evaluator]()
        self._room = min(max(KEPT_UNKNOWNS // reference.unknowns.total, FEWEST_KEPT), 256)
        self._evaluator(0.0, None, reference.sampler.nominal())  # Bad input shows at once.

    def __call__(self, t: float, u: Block, parameters: ParameterValues) -> np.ndarray:
        dependence, paths = self._dependence, u.shape[1]
        if self._needs_model:
            one_by_one = self._variants.needs_separate_paths(parameters) or bool(dependence.species)
        else:
            one_by_one = bool(dependence.times) and parameters.differ(dependence.parameters)
        if not one_by_one:
            return self._evaluator(t, u, parameters)(t, u)
        values = np.empty(paths)
        for k in range(paths):
            own = np.ascontiguousarray(u[:, k : k + 1])
            of_path = parameters.select([k % len(parameters)])
            with of_path.running(self._variants.reference.unknowns.nodes).current():
                [values[k]] = self._evaluator(t, own, of_path)(t, own)
        return values

    def _evaluator(self, t: float, u: Block | None, parameters: ParameterValues) -> Evaluator:
        inputs = FrozenInputs(self._dependence, parameters, t, self._variants.frozen_species(u))
        with UFL_LOCK:
            if (evaluator := self._evaluators.get(inputs.key)) is None:
                variants = self._variants
                model = variants.at(parameters, t, u) if self._needs_model else variants.reference
                with inputs.loaded():
                    evaluator = self._build(model)
                if not self._dependence.species:
                    self._evaluators[inputs.key] = evaluator
                if len(self._evaluators) > self._room:
                    del self._evaluators[next(iter(self._evaluators))]
        return evaluator
