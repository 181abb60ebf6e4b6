"""A scheme, and one block of paths on its way through time."""

import functools
from dataclasses import dataclass, field

from mpi4py import MPI

import numpy as np

from .._contracts import Backend, Integrator, Step
from .._discrete import BlockSystem, Drawn, Forcing, Model, Present, Shared, Stretch
from .._errors import BlowUpError, PluginError, multiple
from .._linalg import Block, kernels
from .._parallel import total
from .._registry import label
from .needs import check_needs
from .watch import TOO_LONG, Watch


@dataclass(frozen=True, eq=False)
class Scheme:
    """What blocks of paths share. Variants from `dataclasses.replace` share the set-up."""

    model: Model
    integrator: Integrator
    backend: Backend
    dt: float
    noise_dt: float
    shared: Shared = field(default_factory=Shared)

    def __post_init__(self) -> None:
        check_needs(self.model, self.integrator, self.backend)
        Batch(self, 0, range(1))  # Factors are computed now, and bad input shows at once.

    @functools.cached_property
    def draws(self) -> int:
        """The steps of the noise's grid in one step."""
        return multiple(self.dt, "dt", self.noise_dt, "noise_dt")


class Batch:
    """The paths `numbers` of a seed: `u` is their state after `index` steps."""

    def __init__(self, scheme: Scheme, seed: int, numbers: range) -> None:
        self.scheme, self.seed, self.numbers, self.index = scheme, seed, numbers, 0
        model = scheme.model
        self._forcing = Forcing(model.linear, scheme.dt, len(numbers))
        self.present = Present()
        self.system = BlockSystem(model, self._forcing, self.present, scheme.backend, scheme.shared)
        self._step = scheme.integrator.bind(self.system, scheme.dt)
        if not callable(self._step):
            raise PluginError(
                f"bind of the integrator {label(scheme.integrator)} must return the step "
                f"function, but returned {self._step!r}."
            )
        spare = functools.partial(_spare_step, scheme, self._forcing)
        explicit = model.terms.weak and model.terms.weak.F
        self._watch = Watch(model, self.system, scheme.dt, spare) if explicit else None
        self.u = model.initial(seed, numbers)
        self._forcing.impose(self.u, 0.0)

    @property
    def nodal(self) -> Block:
        """`u` without its tail, and with the algebraic species, which it does not hold."""
        return self.scheme.model.terms.completed(self.index * self.scheme.dt, self.u)

    def advance_to(self, index: int) -> None:
        scheme, draws = self.scheme, self.scheme.draws
        while self.index < index:
            span = range(self.index * draws, (self.index + 1) * draws)
            noise = Drawn(scheme.model.increments, self.seed, self.numbers, span, scheme.noise_dt)
            self.advance(noise.dW(), noise)

    def advance(self, dW: Block, stretch: Stretch | None = None) -> None:
        """One step with these increments, and the rest of their path if it is not straight."""
        start, end = self.index * self.scheme.dt, (self.index + 1) * self.scheme.dt
        self._forcing.begin(start, end)
        with np.errstate(over="ignore", invalid="ignore"):
            u = self.present.take(self._step, (start, end), self.u, dW, stretch)
        if np.shape(u) != self.u.shape:
            raise PluginError(
                f"The step of the integrator {label(self.scheme.integrator)} must return a block "
                f"of shape {self.u.shape}, but returned one of shape {np.shape(u)}."
            )
        u = kernels.checked(u, *self.u.shape)
        first = min(kernels.blown_up(u), default=np.inf)
        if (first := total(self.scheme.model.unknowns.comm, first, MPI.MIN)) < np.inf:
            raise BlowUpError(
                end, self.seed, self.numbers[int(first)], TOO_LONG if self._watch else None
            )
        self._forcing.impose(u, end)
        if self._watch:
            with np.errstate(all="ignore"):
                unstable = self._watch.unstable(self.index + 1, u)
            if len(unstable):
                raise BlowUpError(end, self.seed, self.numbers[unstable[0]], TOO_LONG)
        self.u, self.index = u, self.index + 1


def _spare_step(scheme: Scheme, forcing: Forcing) -> Step:
    """A step with a memory of its own, under the boundary data of a batch's last one."""
    present = Present()
    system = BlockSystem(scheme.model, forcing, present, scheme.backend, scheme.shared)
    step = scheme.integrator.bind(system, scheme.dt)

    def spare(t: float, u: Block, dW: Block) -> Block:
        u = kernels.checked(present.take(step, (t, t + scheme.dt), u, dW, None), *u.shape)
        forcing.impose(u, t)
        return u

    return spare
