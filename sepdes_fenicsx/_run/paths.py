"""A block of paths on its way through time."""

from mpi4py import MPI

import numpy as np

from .. import _registry
from .._contracts import Backend, Integrator
from .._discrete.model import Model
from .._discrete.system import System
from .._errors import BlowUpError, PluginError, multiple
from .._linalg import kernels
from .._linalg.kernels import Block
from .._parallel import total
from .brownian import Brownian, path_generator
from .needs import check_needs


class Scheme:
    """An integrator, a backend and a step size on a model: what its blocks of paths share."""

    def __init__(
        self, model: Model, integrator: Integrator, backend: Backend, dt: float, noise_dt: float
    ) -> None:
        self.model, self.integrator, self.backend = model, integrator, backend
        self.dt, self.noise_dt = dt, noise_dt
        self.draws = multiple(dt, "dt", noise_dt, "noise_dt")
        self.propagators: dict = {}
        check_needs(model, integrator, backend)
        # Factors are computed now, and bad input shows before any file is touched.
        Paths(self, 0, range(1))

    def increments(self, seed: int, paths: range, index: int) -> Block:
        """ΔW of step `index`."""
        draws = range(index * self.draws, (index + 1) * self.draws)
        return self.model.increments(
            lambda k: Brownian(seed, k, paths, draws, self.noise_dt), len(paths)
        )


class Paths:
    """The paths `numbers` of a seed: `u` is their state after `index` steps."""

    def __init__(self, scheme: Scheme, seed: int, numbers: range) -> None:
        self.scheme, self.seed, self.numbers, self.index = scheme, seed, numbers, 0
        model = scheme.model
        self.system = System(model, scheme.backend, scheme.propagators, scheme.dt, len(numbers))
        self._step = scheme.integrator.bind(self.system, scheme.dt)
        if not callable(self._step):
            raise PluginError(
                f"bind of the integrator {_registry.label(scheme.integrator)} must return the "
                f"step function, but returned {self._step!r}."
            )
        self.u = model.initial(lambda p, i: path_generator(seed, numbers[p], i), len(numbers))
        self.system._forcing.impose(self.u, 0.0)

    def advance_to(self, index: int) -> None:
        while self.index < index:
            self.advance(self.scheme.increments(self.seed, self.numbers, self.index))

    def advance(self, dW: Block) -> None:
        """One step with these increments."""
        dt, model, forcing = self.scheme.dt, self.scheme.model, self.system._forcing
        start, end = self.index * dt, (self.index + 1) * dt
        forcing.begin(start, end)
        with np.errstate(over="ignore", invalid="ignore"):
            u = self._step(start, self.u, dW)
        if np.shape(u) != self.u.shape:
            raise PluginError(
                f"The step of the integrator {_registry.label(self.scheme.integrator)} must return "
                f"a block of shape {self.u.shape}, but returned one of shape {np.shape(u)}."
            )
        u = kernels.checked(u, *self.u.shape)
        first = min(kernels.blown_up(u), default=np.inf)
        if (first := total(model.comm, first, MPI.MIN)) < np.inf:
            raise BlowUpError(end, self.seed, self.numbers[int(first)])
        forcing.impose(u, end)
        self.u, self.index = u, self.index + 1
