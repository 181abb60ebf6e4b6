"""The discrete equation as the integrator of one block of paths sees it."""

import functools
from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from .._contracts import Backend, Propagator, System
from .._equation import Function
from .._errors import ToleranceError
from .._linalg import Block, Map, kernels
from .._parallel import total
from .forcing import Forcing
from .jacobian import Jacobian
from .linear import Linear
from .terms import Terms

type Propagators = dict[float, tuple[Propagator, Block | None]]
"""By step: the backend's propagator, and its response to the boundary data. Blocks share them."""


class BlockSystem(System):
    def __init__(
        self,
        linear: Linear,
        terms: Terms,
        forcing: Forcing,
        backend: Backend,
        propagators: Propagators,
    ) -> None:
        self._linear, self._terms, self._forcing = linear, terms, forcing
        self._backend, self._propagators = backend, propagators
        self._rows, self._tail = linear.unknowns.rows, linear.unknowns.tail
        self._drift = terms.projected(lambda f: f, "drift")
        self._noise = terms.projected(lambda b, dW: b * dW, "noise_coefficient")
        self.state = {}

    def drift(self, t: float, u: Block) -> Block:
        return self._drift(t, u)

    def noise(self, t: float, u: Block, dW: Block) -> Block:
        return self._noise(t, u, dW)

    def pointwise(self, term: Function, name: str = "term") -> Callable[..., Block]:
        return self._terms.projected(term, name)

    def exponential(self, dt: float, jacobian: Jacobian | None = None) -> Propagator:
        if jacobian:
            nodal, response = jacobian.propagator(self._backend, dt), None
        else:
            nodal, response = self._propagators.get(dt) or self._bind(dt)
        product = jacobian.__matmul__ if jacobian else None

        def propagate(*vectors: Block) -> Block:
            blocks = [kernels.checked(v, self._rows + self._tail) for v in vectors]
            try:
                if self._tail:
                    return self._forcing.propagate(nodal, response, dt, blocks, product)
                return nodal(*blocks)
            except ToleranceError:
                # A path that has blown up is no fault of the backend, and is reported as such.
                blown = np.zeros(blocks[0].shape[1])
                for block in blocks:
                    blown[kernels.blown_up(block)] = 1
                blown = total(self._linear.M.comm, blown, MPI.MAX)
                if not blown.any():
                    raise
                return np.where(blown, np.nan, np.zeros_like(blocks[0]))

        return propagate

    def resolvent(self, dt: float) -> Map:
        solve = self._linear.resolvent(dt)
        return functools.partial(self._forcing.solve, solve, dt) if self._tail else solve

    def apply(self, u: Block) -> Block:
        return self._forcing.apply(u) if self._tail else self._linear.apply(u)

    def jacobian(self, t: float, u: Block) -> Jacobian:
        return Jacobian(self._linear, self._terms.jacobian(t, u))

    def norm(self, u: Block) -> np.ndarray:
        return np.sqrt(self._linear.squared_norms(u).sum(axis=0))

    def _bind(self, dt: float) -> tuple[Propagator, Block | None]:
        nodal = self._linear.propagator(self._backend, dt)
        self._propagators[dt] = nodal, self._forcing.response(nodal, dt)
        # What a backend puts off until its first call, threads would each compute.
        nodal(np.zeros((self._rows, 1)))
        return self._propagators[dt]
