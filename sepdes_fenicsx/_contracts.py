"""The base classes of the three kinds of plugin, and the objects that their `bind` is given."""

import abc
import contextlib
import copy
import functools
import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Protocol

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from ._errors import AccuracyWarning, positive
from ._linalg import Block, Map, Matrix, Operator, by_substeps
from ._parallel import Defer, at_once
from ._random import Brownian

type Step = Callable[[float, Block, Block], Block]
"""(t, u, dW) ↦ u one step later. It must leave u and dW unchanged."""


class Propagator(Protocol):
    """A function that applies the exponential of dt A, and its φ functions, to blocks.

    `System.exponential` and `Backend.bind` return one. Called with the blocks v0, v1, ..., it gives
    Σ φ_k(dt A) v_k as a new block, where φ_0 is the exponential.

    Example:
        >>> A = sx.Operator(sx.Matrix(np.eye(1)), sx.Matrix(np.eye(1)))  # A = −1
        >>> propagate = sx.backend("auto").bind(A, dt=1.0)
        >>> propagate(np.ones((1, 2))).round(4)  # One unknown on two paths.
        array([[0.3679, 0.3679]])
    """

    def __call__(self, *vectors: Block) -> Block:
        """(v0, v1, ...) ↦ Σ φ_k(dt A) v_k, as a new block."""


class ConvolutionPropagator(Protocol):
    def __call__(self, *vectors: Block, moments: Sequence[Block] = ()) -> Block:
        """(v0, v1, ..., moments=(g0, g1, ...)) ↦ Σ φ_k(dt A) v_k + Σ ψ_k(dt A) g_k."""


class Plugin:
    """Options are the arguments of the constructor; class attributes declare the rest.

    `example` holds the options that the conformance checks construct it with.
    """

    needs: ClassVar[tuple[str, ...]] = ()
    example: ClassVar[Mapping[str, object]] = {}
    _defined_binds: ClassVar[list[object]] = []

    def __init_subclass__(cls, **keywords: object) -> None:
        super().__init_subclass__(**keywords)
        cls._defined_binds = _binds(cls)

    def __repr__(self) -> str:
        options = ", ".join(f"{k}={v!r}" for k, v in vars(self).items() if not k.startswith("_"))
        return f"{type(self).__name__}({options})"


def is_patched(plugin: Plugin) -> bool:
    """Whether its `bind` has been replaced, on itself or on its class, as a decorator does."""
    return _binds(plugin) != plugin._defined_binds  # noqa: SLF001


def _binds(owner: object) -> list[object]:
    return [inspect.getattr_static(owner, name, None) for name in ("bind", "bind_convolution")]


class System(abc.ABC):
    """The equation du = (A u + F(u)) dt + B(u) dW, as `Integrator.bind` is given it.

    Its methods take blocks, which have one column for each path, and return new ones. Combine
    blocks only linearly, and use `pointwise` for anything else.

    Attributes:
        state: a dict for what a scheme remembers between steps, which checkpoints save. It holds
            blocks of the shape of u, or arrays with one number per path. It starts empty, and
            does so again wherever the step changes its size.

    Example:
        >>> class ExponentialEuler(sx.Integrator):
        ...     def bind(self, system, dt):
        ...         propagate = system.exponential(dt)
        ...         def step(t, u, dW):
        ...             return propagate(u + system.noise(t, u, dW), dt * system.drift(t, u))
        ...         return step
        >>> problem = sx.Problem(sx.box(1.0, 8), drift=lambda u: -u, initial=1.0)
        >>> sim = sx.Simulation(problem, dt=0.01, integrator=ExponentialEuler())
        >>> print(sim.run(T=1.0).final.x.array[0].round(3))  # Near exp(−1).
        0.366
    """

    state: dict[str, np.ndarray]

    @abc.abstractmethod
    def drift(self, t: float, u: Block) -> Block:
        """Evaluates the drift, in Itô's sense and with the Gårding shift.

        Args:
            t: the time.
            u: the state.

        Returns:
            The block F = P_h f(t, u).
        """

    @abc.abstractmethod
    def noise(self, t: float, u: Block, dW: Block) -> Block:
        """Evaluates the noise term.

        Args:
            t: the time.
            u: the state.
            dW: the increment of the step, or one of `moments` or `draw`.

        Returns:
            The block G = P_h (b(t, u) ΔW).
        """

    @abc.abstractmethod
    def pointwise(self, term: Callable[..., object], name: str = "term") -> Callable[..., Block]:
        """Compiles the projection P_h of a pointwise term. Call it in `bind`.

        Args:
            term: a function that returns UFL. It takes by name any of `u`, `x`, `t`, `f`, `b`,
                their derivatives `df` and `db` by u, `b_db` (b ∂b/∂u, summed over the species
                that share a noise), `dW` and the local variance `c`. It may also take all species
                `us`, their unshifted drifts `fs`, the index `species`, the Gårding `shift` and the
                `correction`, by which f exceeds Stratonovich's drift, or None in Itô's sense.
                With several noises, `b * dW` is their sum.
            name: what error messages call the term.

        Returns:
            A function of (t, u), or of (t, u, dW), that gives a block. With `plus=v` it gives
            v + the term, which saves a pass over memory.

        Example:
            >>> def bind(self, system, dt):  # Euler–Maruyama, implicit in A.
            ...     euler = system.pointwise(lambda f, b, dW: dt * f + b * dW)
            ...     solve = system.resolvent(dt)
            ...     return lambda t, u, dW: solve(euler(t, u, dW, plus=u))
        """

    @abc.abstractmethod
    def exponential(self, dt: float, jacobian: Any = None) -> Propagator:
        """Sets up the matrix exponential, with the simulation's backend.

        Args:
            dt: the length of the step.
            jacobian: a J from `jacobian`. Then A + J takes the place of A.

        Returns:
            The function (v0, v1, ...) ↦ Σ φ_k(dt A) v_k.

        Raises:
            ToleranceError: if the backend cannot meet its tolerance.
        """

    @abc.abstractmethod
    def convolution(
        self, dt: float, moments: int | None = None
    ) -> tuple[ConvolutionPropagator, int]:
        """Sets up the matrix exponential together with the stochastic convolution.

        Args:
            dt: the length of the step.
            moments: how many Legendre moments to use. By default it is the least number that
                misses under 1% of a step's variance.

        Returns:
            A function and the number of moments. The function is that of `exponential`, but it
            also takes `moments=`, the noise terms g_k of the moments, and adds Σ ψ_k(dt A) g_k.
        """

    @abc.abstractmethod
    def moments(self, count: int) -> list[Block]:
        """Samples the Legendre moments ∫ p_k dW of the present step. Call it inside the step.

        Args:
            count: how many moments.

        Returns:
            Independent blocks, each distributed and used as dW is. The first is the step's dW.
        """

    @abc.abstractmethod
    def draw(self, index: int = 1) -> Block:
        """Draws a further, independent dW for the present step. Call it inside the step.

        Args:
            index: which draw, from 1. The same index gives the same block within a step.

        Returns:
            A block that is distributed and used as dW is.
        """

    @abc.abstractmethod
    def resolvent(self, dt: float | np.ndarray, jacobian: Any = None, tol: float = 1e-10) -> Map:
        """Sets up the linear solve of an implicit step.

        Args:
            dt: the length of the step. With a Jacobian it may be one number per path.
            jacobian: a J from `jacobian`. Then A + J takes the place of A. A slope in J that is
                not finite, as that of √u at 0, counts as 0.
            tol: with a Jacobian, the bound on the L² error of each species and path, relative to
                its norm. Rounding may set a larger one.

        Returns:
            The function v ↦ (I − dt A)⁻¹ v. It raises `ToleranceError` if it cannot meet `tol`.
        """

    @abc.abstractmethod
    def apply(self, u: Block) -> Block:
        """Applies the linear operator.

        Args:
            u: a block.

        Returns:
            The block A u.
        """

    @abc.abstractmethod
    def jacobian(self, t: float, u: Block) -> Any:
        """Linearises the drift.

        Args:
            t: the time.
            u: the state.

        Returns:
            The derivative J of the drift by u, for `J @ v`, `exponential` and `resolvent`.
        """

    @abc.abstractmethod
    def norm(self, u: Block) -> np.ndarray:
        """Measures a block, over all species that evolve.

        Args:
            u: a block.

        Returns:
            The L² norm of each path.
        """

    @abc.abstractmethod
    def inner(self, u: Block, v: Block) -> np.ndarray:
        """Takes the inner product of two blocks, over all species that evolve.

        Args:
            u: a block.
            v: a block of the same shape.

        Returns:
            The L² inner product of each path.
        """

    @abc.abstractmethod
    def spectral_radius(self) -> float:
        """Returns an upper bound on the size of A's eigenvalues."""

    def split(
        self,
        where: ArrayLike = True,
        otherwise: Block | None = None,
        *,
        integrator: "Integrator | None" = None,
        moments: int = 1,
    ) -> Block:
        """Takes the present step again, as two steps of half its size.

        They begin at the step's own `u`, and follow the same Brownian path and boundary data. The
        integrator is bound to the half step, whose step function may call `split` in turn.

        Args:
            where: one boolean for each path. Only these paths take the half steps.
            otherwise: a block with the result for the other paths. By default it is `u`.
            integrator: takes the half steps in place of this one. Make it once, in `bind`.
            moments: how many of the step's `moments` the halves must agree with, counting dW.

        Returns:
            The state at the end of the present step.

        Raises:
            ToleranceError: after 40 halvings, or at a step of 1e-10 of the time.

        Example:
            >>> def step(t, u, dW):
            ...     F = dt * system.drift(t, u)
            ...     too_long = system.norm(F) > 0.1 * (1 + system.norm(u))
            ...     return system.split(too_long, propagate(u + system.noise(t, u, dW), F))
        """
        raise NotImplementedError(f"{type(self).__name__} cannot split a step.")

    def warn(self, message: str) -> None:
        """Tells the user that the result may be inaccurate, by an `AccuracyWarning`.

        Any rank or thread may call it, in `bind` or in a step.

        Args:
            message: the text. A run shows each distinct one once, so leave out numbers that
                change from step to step.

        Example:
            >>> def step(t, u, dW):
            ...     F = dt * system.drift(t, u)
            ...     if (system.norm(F) > system.norm(u)).any():
            ...         system.warn("The drift is too strong for this step. Use a smaller dt.")
            ...     return propagate(u + system.noise(t, u, dW), F)
        """
        warnings.warn(message, AccuracyWarning, stacklevel=2)


class Integrator(Plugin, abc.ABC):
    """The base class of time integrators.

    A subclass defines `bind`, takes its options in its constructor, and may set these attributes.

    Attributes:
        order: the strong order that it claims with multiplicative noise.
        additive_order: the strong order that it claims with smooth additive noise.
        weak_order: the weak order that it claims, if any.
        additive_weak_order: the weak order that it claims with additive noise, if any.
        needs: any of "commuting-noise" and "vanishing-noise" (b = 0 at u = 0). Problems without
            that property are refused.
        noise_filter: what a step applies to the noise, which is "exp(A)", "exp(A+J)",
            "resolvent(A)", "resolvent(A+J)" or "convolution". The checks of the step use it.
        relative_cost: the cost of a step over that of exponential Euler. A built-in integrator that
            declares it offers itself to a Simulation with neither a `dt` nor an `integrator`.
        stratonovich_noise: whether it integrates in Stratonovich's sense where f lacks Itô's
            correction, as with transport noise. Otherwise such problems are refused.
        replayable: whether each step does the same operations, whatever the values and the time,
            and remembers nothing. Long runs on small meshes are then replayed in C. A subclass
            that overrides `bind` must declare it again.
        revision: raise it when a correction changes the scheme's results. Resuming an older
            checkpoint then gives a warning.

    Example:
        >>> class EulerMaruyama(sx.Integrator):
        ...     def bind(self, system, dt):
        ...         euler = system.pointwise(lambda f, b, dW: dt * f + b * dW)
        ...         return lambda t, u, dW: u + dt * system.apply(u) + euler(t, u, dW)
        >>> problem = sx.Problem(sx.box(1.0, 8), drift=lambda u: -u, initial=1.0)
        >>> sim = sx.Simulation(problem, dt=0.01, integrator=EulerMaruyama())
        >>> print(sim.run(T=1.0).final.x.array[0].round(3))  # 0.99¹⁰⁰
        0.366
    """

    order: ClassVar[float] = 0.5
    additive_order: ClassVar[float] = 0.5
    weak_order: ClassVar[float | None] = None
    additive_weak_order: ClassVar[float | None] = None
    noise_filter: ClassVar[str | None] = None
    relative_cost: ClassVar[float | None] = None
    stratonovich_noise: ClassVar[bool] = False
    replayable: ClassVar[bool] = False
    revision: int = 0

    def __init_subclass__(cls, **keywords: object) -> None:
        """An inherited `replayable` says nothing about a newer `bind`."""
        super().__init_subclass__(**keywords)
        newest = next(c for c in cls.__mro__ if {"bind", "replayable"} & vars(c).keys())
        if "replayable" not in vars(newest):
            cls.replayable = False

    @abc.abstractmethod
    def bind(self, system: System, dt: float) -> Step:
        """Sets the scheme up. It is called for each block of paths and each step size.

        Args:
            system: the equation.
            dt: the length of a step.

        Returns:
            The function `step(t, u, dW)`, which gives the block at t + dt. It must leave `u` and
            `dW` unchanged.
        """


@dataclass(eq=False, repr=False)
class Space:
    """Where a noise model is sampled, as `Noise.bind` is given it.

    On a split mesh each rank holds its own points and nodes.

    Attributes:
        mesh: the DOLFINx mesh.
        comm: the mesh's communicator.
        points: the coordinates, 3 × n, of the nodes, or of quadrature points for projection="l2".
        weights: the volume that each point stands for.
        bounds: the corners of the whole mesh's bounding box, 2 × dimension.
        nodes: the coordinates of the unknowns, 3 × m.
        mass: the mass matrix of the unknowns.
        interpolate: gives values at the points, from a block of values at the nodes.
        evaluate: gives scalar data at the points, from a number, UFL, a Function, a dict or a
            function of x. A second argument names the data in errors.
        periods: the k independent translations of a periodic domain, k × dimension. Otherwise
            k is 0.
        defer: `defer(work)` calls `work(pool)`, with an Executor of the simulation's threads, and
            returns a function that waits for the result. The set-up may go on meanwhile, so `work`
            must not use the mesh or `comm`.
        on_boundary: whether the points lie on a part of the boundary. They are then the nodes too,
            and the weights are areas.

    Example:
        >>> class Ramp(sx.Noise):  # W(x, t) = x β(t)
        ...     def bind(self, space):
        ...         x = space.points[0]
        ...         return sx.Sampler(lambda b: x[:, None] * b.increments(1), lambda: x**2)
        >>> sim = sx.Simulation(sx.Problem(sx.box(1.0, 8), noise=Ramp()), dt=0.1)
        >>> print(sim.noise_variance().x.array.max())
        1.0
    """

    mesh: Mesh
    comm: MPI.Intracomm
    points: np.ndarray
    weights: np.ndarray
    bounds: np.ndarray
    nodes: np.ndarray
    mass: Matrix
    interpolate: Map
    evaluate: Callable[..., np.ndarray]
    _ids: Callable[[], np.ndarray]
    _order: Callable[[], np.ndarray]
    periods: np.ndarray
    defer: Defer = at_once
    on_boundary: bool = False

    @functools.cached_property
    def node_ids(self) -> np.ndarray:
        """A distinct number for each node that does not depend on how the mesh is split."""
        return self._ids()

    @functools.cached_property
    def node_order(self) -> np.ndarray:
        """The indices that sort the nodes of all ranks, joined in the ranks' order, by id."""
        return self._order()


@dataclass(frozen=True)
class Sampler:
    """A noise model on given points, as `Noise.bind` returns it.

    Attributes:
        sample: `sample(brownian)` gives the increment ΔW as a new block, points × paths. It must
            be linear in the increments of the `Brownian`. Threads call it at once.
        variance: `variance()` gives c(x) = Var ΔW(x) / Δt at the points.
        covariance: `covariance(x, y)` is the kernel that it claims, for the conformance checks.
        report: figures for `Simulation.noise_report`, such as the number of modes.
        transposed: `transposed(weights)` applies the transpose of `sample` to a block of points ×
            columns. It gives the numbers of the motions, and a block with a row for each. Where
            ranks name the same motion, their rows add up. It speeds up conditioning.

    Example:
        >>> def bind(self, space):  # One Brownian motion for all points.
        ...     ones = np.ones(space.points.shape[1])
        ...     return sx.Sampler(lambda b: ones[:, None] * b.increments(1), variance=ones.copy)
    """

    sample: Callable[[Brownian], Block]
    variance: Callable[[], np.ndarray]
    covariance: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None
    report: Mapping[str, Any] = field(default_factory=dict)
    transposed: Callable[[Block], tuple[np.ndarray, Block]] | None = None


class Noise(Plugin, abc.ABC):
    """The base class of models of the Wiener process W.

    A subclass defines `bind`, and takes its options in its constructor.

    Attributes:
        mesh_independent: whether one seed gives one field W(x, t) on every mesh of a domain.
            Studies in the mesh width need that.

    Example:
        >>> class Uniform(sx.Noise):  # One Brownian motion for all points.
        ...     def bind(self, space):
        ...         ones = np.ones(space.points.shape[1])
        ...         return sx.Sampler(lambda b: ones[:, None] * b.increments(1), ones.copy)
        >>> print(np.ptp(sx.draw(Uniform(), sx.box(1.0, 8), seed=1).x.array))
        0.0
    """

    mesh_independent: ClassVar[bool] = False

    @abc.abstractmethod
    def bind(self, space: Space) -> Sampler:
        """Sets the model up on a mesh.

        Args:
            space: the points to sample at.

        Returns:
            The sampler for these points.

        Raises:
            ValueError: if the model does not fit the mesh.
        """


class Backend(Plugin, abc.ABC):
    """The base class of methods for Σ φ_k(dt A) v_k. A subclass defines `bind`.

    Args:
        tol: the bound on the L² error of each path, relative to the largest norm among its vectors
            and its result. It holds down to the floor of about 2e-16·(500 + dt‖A‖) that rounding
            sets. A backend that cannot meet it raises `ToleranceError`.

    Attributes:
        needs: any of "whole-mesh" and "one-thread".
        matrix_free: whether it takes operators that differ by path. Otherwise it is bound anew to
            each path's operator.
        relative_cost: about how many times as long as "auto" it takes. The default check of the
            step then takes fewer steps, to keep to its budget.

    Raises:
        ValueError: if `tol` is not from 1e-13 to below 1.

    Example:
        >>> class Careful(sx.Backend):
        ...     def bind(self, operator, dt):
        ...         return sx.backend("rational", tol=self.tol / 10).bind(operator, dt)
        >>> A = sx.Operator(sx.Matrix(np.eye(1)), sx.Matrix(np.eye(1)))  # A = −1
        >>> Careful(tol=1e-6).bind(A, dt=1.0)(np.ones((1, 1))).round(4)
        array([[0.3679]])
    """

    matrix_free: ClassVar[bool] = False
    relative_cost: ClassVar[float] = 1.0
    tol: float = 1e-8

    def __init__(self, tol: float = 1e-8) -> None:
        if not 1e-13 <= positive(tol, "tol") < 1:
            raise ValueError(f"tol = {tol!r} is out of reach. Use a value from 1e-13 to below 1.")
        self.tol = float(tol)

    def __init_subclass__(cls, **keywords: object) -> None:
        """An inherited `bind_convolution` must not bypass a newer `bind`."""
        super().__init_subclass__(**keywords)
        newest = next(c for c in cls.__mro__ if {"bind", "bind_convolution"} & vars(c).keys())
        if "bind_convolution" not in vars(newest):
            cls.bind_convolution = Backend.bind_convolution  # type: ignore[method-assign]

    @abc.abstractmethod
    def bind(self, operator: Operator, dt: float) -> Propagator:
        """Sets the method up for one operator and one step size.

        Args:
            operator: the operator A.
            dt: the length of the step.

        Returns:
            The function (v0, v1, ...) ↦ Σ φ_k(dt A) v_k. Threads call it at once.

        Raises:
            ToleranceError: if it cannot meet `tol`.
        """

    def bind_convolution(
        self, operator: Operator, dt: float, moments: int
    ) -> ConvolutionPropagator:
        """Sets the method up as `bind` does, with the stochastic convolution.

        By default it takes substeps of `bind`, at a finer `tol`. A backend that has a faster way
        overrides it.

        Args:
            operator: the operator A.
            dt: the length of the step.
            moments: the most blocks g_k that a call may pass.

        Returns:
            A propagator that also takes `moments=[g0, g1, ...]`, and adds Σ ψ_k(dt A) g_k.

        Raises:
            ToleranceError: if it cannot meet `tol`.
        """

        def bind(tol: float, dt: float) -> Propagator:
            return with_tol(self, tol).bind(operator, dt)

        return by_substeps(bind, self.tol, operator, dt, moments)


def with_tol(backend: Backend, tol: float) -> Backend:
    """Built again if its options can be read, since a constructor may derive more from `tol`."""
    if tol == backend.tol:
        return backend
    names = inspect.signature(type(backend)).parameters
    if "tol" in names and all(hasattr(backend, name) for name in names):
        with contextlib.suppress(TypeError, ValueError):
            return type(backend)(**{**{name: getattr(backend, name) for name in names}, "tol": tol})
    other = copy.copy(backend)
    object.__setattr__(other, "tol", tol)  # It may be a frozen dataclass.
    return other
