"""What an integrator, a noise model and a backend each promise. Each has one method, `bind`."""

import abc
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Protocol

import numpy as np

from ._errors import positive
from ._linalg.kernels import Block

if TYPE_CHECKING:
    from ._discrete.space import Space
    from ._discrete.system import System
    from ._linalg.operator import Operator
    from ._run.brownian import Brownian

type Step = Callable[[float, Block, Block], Block]
"""(t, u, dW) ↦ u one step later. It must leave u and dW unchanged."""


class Propagator(Protocol):
    def __call__(self, *vectors: Block) -> Block:
        """(v0, v1, ...) ↦ Σ φ_k(dt A) v_k, as a new block."""


class Plugin:
    """Options are the arguments of the constructor; class attributes declare the rest.

    `example` holds the options that the conformance checks construct it with.
    """

    needs: ClassVar[tuple[str, ...]] = ()
    example: ClassVar[Mapping[str, Any]] = {}

    def __repr__(self) -> str:
        options = ", ".join(f"{k}={v!r}" for k, v in vars(self).items() if not k.startswith("_"))
        return f"{type(self).__name__}({options})"


class Integrator(Plugin, abc.ABC):
    """A time integrator.

    `order` and `additive_order` are the strong orders that it claims with multiplicative and with
    smooth additive noise. `needs` may hold "commuting-noise" and "vanishing-noise" (b = 0 at
    u = 0); problems without that property are refused.
    """

    order: ClassVar[float] = 0.5
    additive_order: ClassVar[float] = 0.5

    @abc.abstractmethod
    def bind(self, system: "System", dt: float) -> Step:
        """The step function for one block of paths."""


@dataclass(frozen=True)
class Sampler:
    """A noise model on given points.

    `sample(brownian)` is the increment ΔW, points × paths. `variance()` is c(x) = Var ΔW(x) / Δt
    at the points. `covariance(x, y)` is the kernel that it claims, for the conformance checks.
    `report` holds figures for the user, such as the number of modes.
    """

    sample: Callable[["Brownian"], Block]
    variance: Callable[[], np.ndarray]
    covariance: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None
    report: Mapping[str, Any] = field(default_factory=dict)


class Noise(Plugin, abc.ABC):
    """A model of the Wiener process W.

    `mesh_independent` says that one seed gives one field W(x, t) on every mesh of a domain.
    """

    mesh_independent: ClassVar[bool] = False

    @abc.abstractmethod
    def bind(self, space: "Space") -> Sampler:
        """The sampler for these points. Threads call it at once."""


class Backend(Plugin, abc.ABC):
    """A method for Σ φ_k(dt A) v_k. It meets `tol` or raises ToleranceError.

    The error of each path, in the L² norm, is at most `tol` times the largest norm among its
    vectors and its result, down to the floor of about 2e-16·(500 + dt‖A‖) that rounding sets.

    `needs` may hold "whole-mesh" and "one-thread". `matrix_free` says that it takes operators that
    differ by path; others are bound anew to each path's operator.
    """

    matrix_free: ClassVar[bool] = False
    tol: float = 1e-8

    def __init__(self, tol: float = 1e-8) -> None:
        if not 1e-13 <= positive(tol, "tol") < 1:
            raise ValueError(f"tol = {tol!r} is out of reach. Use a value from 1e-13 to below 1.")
        self.tol = float(tol)

    @abc.abstractmethod
    def bind(self, operator: "Operator", dt: float) -> Propagator:
        """The propagator for this step size. Threads call it at once."""
