"""Repeats the checks of a flow at the times and for the parameters that a call brings."""

import contextlib
import dataclasses

from .._discretization import ChosenParameters, DiscreteModel, FrozenInputs
from .._errors import ToleranceError
from .model_checks import check_flows

SHARES_OF_THE_RUN = (0.29, 0.61, 0.93)  # Uneven, so that a periodic flow is not at rest at all.


class VaryingFlowCheck:
    """The model's own flow, with the nominal parameters at time 0, is checked when it is built."""

    def __init__(self, model: DiscreteModel) -> None:
        self._model, self._checked_until = model, 0.0

    def check_until(self, T: float) -> None:
        if self._model.dependences.matrices.times and 2 * self._checked_until < T:
            self._checked_until = T
            for share in SHARES_OF_THE_RUN:
                self._check(dataclasses.replace(self._model.inputs, t=share * T))

    def check_parameters(self, chosen: ChosenParameters) -> None:
        model = self._model
        in_matrices = model.dependences.matrices.parameters
        parameters = [p for p in model.equations.parameters if p.symbol in in_matrices]
        for numbers in chosen.extremes(parameters):
            values = model.sampler.nominal().with_numbers(numbers)
            self._check(dataclasses.replace(model.inputs, parameters=values))
        if any(p.process and p.name not in chosen.values for p in parameters):
            trials = model.sampler.with_trial_processes()
            for k in range(len(trials)):
                self._check(dataclasses.replace(model.inputs, parameters=trials.select([k])))

    def _check(self, inputs: FrozenInputs) -> None:
        # If the data are bad with these inputs, the run itself says so.
        with contextlib.suppress(ValueError, ToleranceError), inputs.loaded():
            check_flows(self._model)
