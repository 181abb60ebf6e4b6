"""An integrator that is bound to one step size, and the halves into which it may split a step."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._contracts import Backend, Integrator, Propagator, Step
from .._discretization import (
    UFL_LOCK,
    BlockSystem,
    BoundaryLifting,
    BrownianSegment,
    DiscreteModel,
    ModelVariants,
    ParameterValues,
    SetupCache,
    StepContext,
    running_values,
)
from .._errors import PluginError, ToleranceError
from .._linalg import Block, kernels
from .._problem import TIME_TOLERANCE
from .._registry import label

MAX_DEPTH = 40  # How often a step may be halved.
MAX_HALVES = 4  # So many integrators stay bound to the half step.


@dataclass(eq=False)
class BoundIntegrator:
    """The `system` and the step function of one block of paths, for the step of the `lifting`.

    `model` is the variant of the `reference` for the block's `parameters`. `depth` counts how often
    the run's step has been halved to give this one. `parts` is that of the Scheme.
    """

    model: DiscreteModel
    reference: DiscreteModel
    parameters: ParameterValues
    integrator: Integrator
    backend: Backend
    shared: SetupCache
    lifting: BoundaryLifting
    warn: Callable[[str], None] | None = None
    parts: int = 1
    depth: int = 0

    def __post_init__(self) -> None:
        self.dt, self.context = self.lifting.step, StepContext(self.warn, self.parts)
        self.options = dict(vars(self.integrator))  # The user may change them after this.
        self._halves = dict[object, BoundIntegrator]()
        self._trial: BoundIntegrator | None = None
        with UFL_LOCK:  # Threads bind in the middle of a run, and share what that sets up.
            self.system = BlockSystem(
                self.model, self.reference, self.lifting, self.context, self.backend, self.shared
            )
            self._step: Step = self.integrator.bind(self.system, self.dt)
        if not callable(self._step):
            raise PluginError(
                f"bind of the integrator {label(self.integrator)} must return the step "
                f"function, but returned {self._step!r}."
            )

    def take(
        self,
        start: float,
        end: float,
        u: Block,
        dW: Block,
        segment: Callable[[], BrownianSegment] | None,
    ) -> Block:
        """What the step function returns. The caller sets the boundary data before and after."""
        context = self.context
        context.start, context.end, context.u, context.dW = start, end, u, dW
        context.segment, context.split = segment, self._in_halves
        try:
            return self._step(start, u, dW)
        finally:
            context.clear()

    def checked(self, result: Block, u: Block) -> Block:
        """The result of a step from u, as a block."""
        if np.shape(result) != u.shape:
            raise PluginError(
                f"The step of the integrator {label(self.integrator)} must return a block "
                f"of shape {u.shape}, but returned one of shape {np.shape(result)}."
            )
        return kernels.checked(result, *u.shape)

    def exponential(self) -> Propagator:
        """That of the step. An integrator's convolution serves too, and saves a second set-up."""
        if moments := self.context.moments:
            return self.system.convolution(self.dt, moments)[0]
        return self.system.exponential(self.dt)

    def trial_step(self) -> Step:
        """A step function that leaves the paths' memory alone. It keeps the boundary data fixed."""
        other = self._trial = self._trial or replace(self, warn=None)
        other.system.state.clear()

        def trial(t: float, u: Block, dW: Block) -> Block:
            u = other.checked(other.take(t, t + other.dt, u, dW, None), u)
            other.lifting.impose(u, t)
            return u

        return trial

    def _in_halves(self, columns: list[int], integrator: Integrator | None, moments: int) -> Block:
        """These paths at the end of the step under way, after two steps of half its size."""
        context = self.context
        assert context.u is not None and context.dW is not None
        u, middle = np.take(context.u, columns, axis=1), (context.start + context.end) / 2
        half = self._half(integrator or self.integrator, columns)
        spans = [(context.start, middle), (middle, context.end)]
        segments = context.segment().select(columns).halves(moments) if context.segment else ()
        processes = running_values().halves(columns)
        half.system.state.clear()
        for k, (start, end) in enumerate(spans):
            half.lifting.begin(start, end)
            dW = segments[k].dW() if segments else np.take(context.dW, columns, axis=1) / 2
            segment = functools.partial(segments.__getitem__, k) if segments else None
            with processes[k].current():
                result = half.take(start, end, u, dW, segment)
            u = half.checked(result, u)
            half.lifting.impose(u, end)
        if self.model.unknowns.tail:
            u[-1] = 1  # The clock of the boundary data, as after any other whole step.
        return u

    def _half(self, integrator: Integrator, columns: list[int]) -> "BoundIntegrator":
        if self.depth == MAX_DEPTH or self.dt < 100 * TIME_TOLERANCE * self.context.end:
            raise ToleranceError(
                f"The integrator {label(self.integrator)} has split its step {self.depth} times, "
                f"down to {self.dt:.3g} at t = {self.context.start:.12g}, and can go no further. "
                "The solution may blow up there. If not, use a looser tolerance."
            )
        parameters, by_path = self.parameters, self.model.dependences.terms.parameters
        key = id(integrator), tuple(columns) if by_path else None
        if key not in self._halves:
            if len(self._halves) == MAX_HALVES:
                self._halves.clear()
            model = self.model
            if by_path and len(columns) < len(parameters):
                parameters = parameters.select(columns)
                model = ModelVariants(self.reference).with_terms_of(model, parameters)
            self._halves[key] = replace(
                self,
                model=model,
                parameters=parameters,
                integrator=integrator,
                lifting=BoundaryLifting(model.linear, self.dt / 2),
                depth=self.depth + 1,
            )
        return self._halves[key]
