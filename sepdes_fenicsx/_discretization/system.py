"""Implements `System`: the operations that an integrator may use on one block of paths."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from .._contracts import Backend, ConvolutionPropagator, Integrator, Propagator, System
from .._errors import PluginError, ToleranceError, integer
from .._linalg import Block, DistributedCsr, Map, kernels
from .._parallel import global_sum
from .._problem import TIME_TOLERANCE, Function
from .model import DiscreteModel
from .noise.brownian_segment import BrownianSegment
from .noise_moments.moment_choice import MomentChoice, choose_moments
from .operator.boundary_lifting import BoundaryLifting
from .operator.jacobian import Jacobian
from .operator.propagator import propagator
from .operator.resolvent import JacobianResolvent, ResolventSetup
from .varying.frozen_inputs import UFL_LOCK

KEPT_UNKNOWNS, FEWEST_KEPT, MOST_KEPT = 2_000_000, 8, 64  # These bound the cached step sizes.


@dataclass(eq=False)
class SetupCache:
    """Factors and choices that are computed once, for all blocks of a model and a backend.

    Of the factors, only those of the latest step sizes are kept.
    """

    propagators: dict[tuple[float, int], ConvolutionPropagator] = field(default_factory=dict)
    """By step and moments: the backend's propagator."""
    responses: dict[tuple[float, int], tuple[DistributedCsr | None]] = field(default_factory=dict)
    """Likewise: its response to the boundary data."""
    choices: dict[float, MomentChoice] = field(default_factory=dict)
    """By step: the moments that a convolution takes by default."""

    shifted: dict[float, ResolventSetup] = field(default_factory=dict)
    """By step: what the resolvents of A + J have in common."""

    def of_variant(self, model: DiscreteModel, reference: DiscreteModel) -> "SetupCache":
        """The set-up of a variant, which lasts as long as it does. This is the reference's."""
        if model is reference:
            return self
        if model.base and model.base.linear is model.linear:
            return self.of_variant(model.base, reference)
        if self not in model.cache.setups:
            base = model.base and self.of_variant(model.base, reference)
            own = replace(base, responses={}) if base else SetupCache(choices=self.choices)
            model.cache.setups[self] = own
        return model.cache.setups[self]


class StepContext:
    """The step under way from the state `u`, and where the integrator's warnings go.

    `segment` gives the Brownian path within the step. Without it, that path is a straight line.
    `split` takes the step in two halves for some columns, with an integrator and so many moments.
    By default, a convolution takes the moments that suit a step of `parts` times its own.
    """

    def __init__(self, warn: Callable[[str], None] | None = None, parts: int = 1) -> None:
        self.warn, self.parts, self.moments = warn, parts, 0
        self.clear()

    def clear(self) -> None:
        self.start = self.end = math.nan
        self.u: Block | None = None
        self.dW: Block | None = None
        self.segment: Callable[[], BrownianSegment] | None = None
        self.split: Callable[[list[int], Integrator | None, int], Block] | None = None


class BlockSystem(System):
    """The `System` of one block of paths, whose `model` is the `reference` or a variant of it."""

    def __init__(
        self,
        model: DiscreteModel,
        reference: DiscreteModel,
        lifting: BoundaryLifting,
        context: StepContext,
        backend: Backend,
        shared: SetupCache,
    ) -> None:
        self._model, self._linear, self._terms = model, model.linear, model.terms
        self._lifting, self._context = lifting, context
        self._backend, self._reference = backend, reference
        self._shared = shared.of_variant(model, reference)
        self._rows, self._tail = model.unknowns.rows, model.unknowns.tail
        self._drift = self.pointwise(lambda f: f, "drift")
        self._noise = self.pointwise(lambda b, dW: b * dW, "noise_coefficient")
        self.state = {}

    def drift(self, t: float, u: Block) -> Block:
        return self._drift(t, u)

    def noise(self, t: float, u: Block, dW: Block) -> Block:
        return self._noise(t, u, dW)

    def pointwise(self, term: Function, name: str = "term") -> Callable[..., Block]:
        projected, context = self._terms.projected(term, name), self._context

        def inside(
            t: float, u: Block, dW: Block | None = None, *, plus: Block | None = None
        ) -> Block:
            return projected(_inside(t, context), u, dW, plus=plus)

        return inside if self._terms.switches else projected

    def exponential(self, dt: float, jacobian: Jacobian | None = None) -> Propagator:
        if jacobian:
            nodal, response = jacobian.propagator(self._backend, dt), None
        else:
            nodal, response = self._cached_propagator(dt, 0)
        product = jacobian.__matmul__ if jacobian else None
        return lambda *vectors: self._propagate(nodal, response, dt, product, vectors)

    def convolution(
        self, dt: float, moments: int | None = None
    ) -> tuple[ConvolutionPropagator, int]:
        choices, step = self._shared.choices, dt * self._context.parts
        if moments is None and step not in choices:
            choices[step] = choose_moments(self._reference, step)
        count = choices[step].moments if moments is None else integer(moments, "moments")
        self._context.moments, (nodal, response) = count, self._cached_propagator(dt, count)

        def convolve(*vectors: Block, moments: Sequence[Block] = ()) -> Block:
            terms = [kernels.checked(g, self._rows + self._tail) for g in moments]
            has_state = self._tail and any(g[self._rows :].any() for g in terms)
            if len(terms) > count or not vectors or has_state:
                raise PluginError(
                    f"This convolution takes one or more vectors, and as moments up to {count} "
                    "increments, such as system.noise(t, u, xi) for xi in system.moments(...)."
                )
            whole = functools.partial(nodal, moments=[g[: self._rows] for g in terms])
            return self._propagate(whole, response, dt, None, vectors, terms)

        return convolve, count

    def moments(self, count: int) -> list[Block]:
        dW, segment = self._noise_now("moments")
        if integer(count, "count") > 1 and segment:
            return [dW, *segment.moments(count)]
        return [dW, *(np.zeros_like(dW) for _ in range(1, count))]

    def draw(self, index: int = 1) -> Block:
        (dW, segment), index = self._noise_now("draw"), integer(index, "index")
        return segment.draw(index) if segment else np.zeros_like(dW)

    def split(
        self,
        where: ArrayLike = True,
        otherwise: Block | None = None,
        *,
        integrator: Integrator | None = None,
        moments: int = 1,
    ) -> Block:
        u, in_halves, chosen = self._context.u, self._context.split, np.asarray(where)
        if u is None or in_halves is None:
            raise PluginError("system.split belongs to a step. Call it in step, not in bind.")
        if chosen.dtype != bool or chosen.shape not in [(), u.shape[1:]]:
            raise PluginError(
                f"system.split takes as `where` one boolean for each of the {u.shape[1]} paths, "
                f"but got an array of {chosen.dtype} with shape {chosen.shape}."
            )
        if not isinstance(integrator, Integrator | None):
            raise PluginError(
                f"system.split takes an sx.Integrator, but got {integrator!r}. Make one in bind, "
                "as with sx.integrator('setdm1')."
            )
        out = kernels.checked(u if otherwise is None else otherwise, *u.shape).copy()
        if columns := np.flatnonzero(np.broadcast_to(chosen, u.shape[1])).tolist():
            out[:, columns] = in_halves(columns, integrator, integer(moments, "moments"))
        return out

    def resolvent(
        self, dt: float | np.ndarray, jacobian: Jacobian | None = None, tol: float = 1e-10
    ) -> Map:
        if jacobian is None and np.ndim(dt) == 0:
            solve = self._linear.resolvent(float(dt))
        else:
            step = self._lifting.step
            setup = self._cached(
                self._shared.shifted, step, lambda: ResolventSetup(self._linear, step)
            )
            solve = JacobianResolvent(self._linear, setup, jacobian, dt, tol)
        return functools.partial(self._lifting.solve, solve, dt) if self._tail else solve

    def apply(self, u: Block) -> Block:
        return self._lifting.apply(u) if self._tail else self._linear.apply(u)

    def jacobian(self, t: float, u: Block) -> Jacobian:
        t = _inside(t, self._context) if self._terms.switches else t
        load_terms = self._terms.load_terms
        loads = load_terms.slopes(t, u) if load_terms else []
        return Jacobian(self._linear, self._terms.jacobian(t, u), u.shape[1], loads)

    def norm(self, u: Block) -> np.ndarray:
        return np.sqrt(np.abs(self._linear.inner(u, u)))

    def inner(self, u: Block, v: Block) -> np.ndarray:
        u = kernels.checked(u, self._rows + self._tail)
        return self._linear.inner(u, kernels.checked(v, *u.shape))

    def spectral_radius(self) -> float:
        return self._linear.radius(self._lifting.step)

    def warn(self, message: str) -> None:
        if self._context.warn:
            self._context.warn(str(message))

    def _noise_now(self, name: str) -> tuple[Block, BrownianSegment | None]:
        if self._context.dW is None:
            raise PluginError(f"system.{name} belongs to a step. Call it in step, not in bind.")
        return self._context.dW, self._context.segment() if self._context.segment else None

    def _cached_propagator(
        self, dt: float, moments: int
    ) -> tuple[ConvolutionPropagator, DistributedCsr | None]:
        key, shared = (dt, moments), self._shared
        nodal = self._cached(
            shared.propagators, key, lambda: propagator(self._linear, self._backend, dt, moments)
        )
        [response] = self._cached(
            shared.responses, key, lambda: (self._lifting.response(nodal, dt),)
        )
        return nodal, response

    def _cached[K, V](self, known: dict[K, V], key: K, make: Callable[[], V]) -> V:
        """An entry of the SetupCache. If that is full, a new entry replaces the oldest."""
        if (value := known.get(key)) is not None:
            return value
        with UFL_LOCK:
            if key not in known:
                room = np.clip(KEPT_UNKNOWNS // self._model.unknowns.total, FEWEST_KEPT, MOST_KEPT)
                if len(known) >= room:
                    del known[next(iter(known))]
                known[key] = make()
            return known[key]

    def _propagate(
        self,
        nodal: Propagator,
        response: DistributedCsr | None,
        dt: float,
        jacobian: Map | None,
        vectors: tuple[Block, ...],
        moments: Sequence[Block] = (),
    ) -> Block:
        rows, blocks = self._rows + self._tail, vectors
        if not kernels.calls().are_blocks(vectors, rows, None):
            blocks = tuple(kernels.checked(v, rows) for v in vectors)
        try:
            if self._tail:
                return self._lifting.propagate(nodal, response, dt, blocks, jacobian)
            return nodal(*blocks)
        except ToleranceError:
            # A path that has blown up is no fault of the backend, and is reported as such.
            blown = np.zeros(blocks[0].shape[1])
            for block in [*blocks, *moments]:
                blown[kernels.blown_up(block)] = 1
            blown = global_sum(self._linear.M.comm, blown, MPI.MAX)
            if not blown.any():
                raise
            return np.where(blown, np.nan, np.zeros_like(blocks[0]))


def _inside(t: float, context: StepContext) -> float:
    """A term that switches at the end of the step counts with its value before that."""
    return t * (1 - 3 * TIME_TOLERANCE) if abs(t - context.end) <= TIME_TOLERANCE * t else t
