"""The built-in observables: point values, extreme values, boundary fluxes and events in time."""

from dataclasses import KW_ONLY, dataclass

from numpy.typing import ArrayLike

from .._errors import choice, number
from .._mesh import Where, coordinates
from .expressions.symbols import Function


@dataclass(frozen=True)
class Probe:
    """Observes the value at a point. Where it jumps there, the cells' values are averaged.

    Args:
        point: Its coordinates, or one number in 1D.
        species: The species to observe in a system.

    Raises:
        TypeError: If the point is not made of numbers.
        ValueError: If it is not finite.

    Example:
        >>> sim = sx.Simulation(sx.Problem(sx.box(1.0, 8), initial=lambda x: x[0]), dt=0.1)
        >>> result = sim.run(T=0.1, observe={"middle": sx.Probe(0.5)})
        >>> print(result.observables["middle"][-1].round(6))
        0.5
    """

    point: ArrayLike
    _: KW_ONLY
    species: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "point", coordinates(self.point, "The point of a Probe"))


@dataclass(frozen=True, kw_only=True)
class Maximum:
    """Observes the largest value at the nodes.

    Args:
        species: The species to observe in a system.

    Example:
        >>> sim = sx.Simulation(sx.Problem(sx.box(1.0, 8), initial=lambda x: x[0]), dt=0.1)
        >>> result = sim.run(T=0.1, observe={"peak": sx.Maximum()})
        >>> print(result.observables["peak"][-1].round(6))
        1.0
    """

    species: str | None = None


@dataclass(frozen=True, kw_only=True)
class Minimum:
    """Observes the smallest value at the nodes.

    Args:
        species: The species to observe in a system.

    Example:
        >>> sim = sx.Simulation(sx.Problem(sx.box(1.0, 8), initial=lambda x: 2 + x[0]), dt=0.1)
        >>> result = sim.run(T=0.1, observe={"lowest": sx.Minimum()})
        >>> print(result.observables["lowest"][-1].round(6))
        2.0
    """

    species: str | None = None


@dataclass(frozen=True)
class Flux:
    """Observes the mass that leaves in unit time, through a boundary or out of a region.

    It is the discretization's own, by advection, diffusion and `flux`, so that mass balances close.

    Args:
        where: A boundary by name, number or marker, or a region by name. By default, the whole
            boundary.
        species: The species to observe in a system.

    Example:
        >>> ends = {"left": sx.Neumann(3.0), "right": sx.Dirichlet(0.0)}
        >>> sim = sx.Simulation(sx.Problem(sx.box(1.0, 8), diffusivity=1.0, boundary=ends), dt=1.0)
        >>> result = sim.run(T=10.0, observe={"out": sx.Flux("right")})
        >>> print(result.observables["out"][-1].round(4))
        3.0
    """

    where: Where | None = None
    _: KW_ONLY
    species: str | None = None


type BuiltinObservable = Probe | Maximum | Minimum | Flux


@dataclass(frozen=True)
class Running:
    """The maximum, minimum or mean over the time so far. It is taken at every step.

    With an observable, it is an observable itself. Without one, it is a statistic of `ensemble`:
    each path takes it at each node, and the result is the mean of that over the paths.

    Args:
        kind: "max", "min" or "mean".
        observable: Any entry of `observe` but a `FirstPassage`.
        after: The time from which values count. Until then, it shows the present value. An event
            that has this one inside it begins no earlier.

    Raises:
        ValueError: If the kind is unknown, or `after` is negative.

    Example:
        >>> sim = sx.Simulation(sx.Problem(sx.box(1.0, 8), drift=1.0), dt=0.1)
        >>> late = sx.Running("mean", sx.Probe(0.5), after=0.5)
        >>> print(sim.run(T=1.0, observe={"late": late}).observables["late"][-1].round(6))
        0.75
    """

    kind: str
    observable: "Function | BuiltinObservable | Running | None" = None
    after: float = 0.0

    def __post_init__(self) -> None:
        choice(self.kind, "kind", ("max", "min", "mean"))
        object.__setattr__(self, "after", number(self.after, "after"))
        if self.after < 0:
            raise ValueError(f"after = {self.after!r} is before the start. Use 0 or a later time.")
        if isinstance(self.observable, Running):
            object.__setattr__(self, "after", max(self.after, self.observable.after))

    @property
    def label(self) -> str:
        """Its settings besides the observable, as a checkpoint holds them.

        :meta private:
        """
        return f"Running({self.kind!r}, after={self.after!r})"


@dataclass(frozen=True)
class FirstPassage:
    """Observes the time at which an observable first reached a level, and infinity until then.

    That is the end of the first step at which it is at the level or beyond it, seen from the side
    on which the path began. A path that begins at the level has the time 0. With a running maximum
    inside, so has one that begins above the level; with a running minimum, one below it.

    Args:
        observable: Any entry of `observe` but a `FirstPassage`.
        level: The value to reach, from below or from above.

    Example:
        >>> sim = sx.Simulation(sx.Problem(sx.box(1.0, 8), drift=1.0), dt=0.1)
        >>> arrival = sx.FirstPassage(sx.Probe(0.5), 0.65)
        >>> sim.run(T=1.0, every=0.5, observe={"t": arrival}, check=False).observables["t"]
        array([inf, inf, 0.7])
    """

    observable: Function | BuiltinObservable | Running
    level: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "level", number(self.level, "level"))

    @property
    def label(self) -> str:
        """Its settings besides the observable, as a checkpoint holds them.

        :meta private:
        """
        return f"FirstPassage({self.level!r})"


type Event = FirstPassage | Running
