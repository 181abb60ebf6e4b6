"""Parameters that change at random in time, and the boundary data and sources that take them."""

import numbers
from dataclasses import dataclass, replace

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from .. import _registry
from .._contracts import Noise
from .._errors import number, positive
from .boundary_conditions import BoundaryPart
from .expressions.rewriting import replaced
from .expressions.symbols import Expr, ProcessValue, Unknown
from .point_sources import PointSource


@dataclass(frozen=True)
class OrnsteinUhlenbeck:
    """A parameter that changes at random in time, as the weather does.

    It is Gaussian with mean 0 and the covariance C(x, y) exp(−|t − s|/τ), from t = 0 on. A step
    takes its exact mean over that step, and an observable its value at that moment.

    Args:
        noise: a noise model or its name, which gives C. A number gives a value that is the same
            everywhere, with that standard deviation.
        correlation_time: τ.

    Example:
        >>> wall = sx.Robin(8.0, lambda weather: 8.0 * (20 + weather))
        >>> weather = {"weather": sx.OrnsteinUhlenbeck(3.0, correlation_time=0.5)}
        >>> problem = sx.Problem(sx.box(1.0, 8), diffusivity=1.4, boundary=wall, parameters=weather)
    """

    noise: Noise | str | float
    correlation_time: float

    def __post_init__(self) -> None:
        positive(self.correlation_time, "correlation_time")
        if isinstance(self.noise, Noise | str):
            _registry.resolve("noise", self.noise)
        elif not isinstance(self.noise, numbers.Real):
            raise TypeError(
                "OrnsteinUhlenbeck takes a noise model, its name, or the standard deviation of a "
                f"value that is the same everywhere, but got {self.noise!r}."
            )
        elif number(self.noise, "The standard deviation") < 0:
            raise ValueError(f"The standard deviation is {self.noise!r}. Use a number from 0 up.")


def split_condition(part: BoundaryPart, mesh: Mesh) -> BoundaryPart:
    """Moves the value that g has where the processes are 0 to the data of the operator.

    All integrators apply those data exactly. Only the fluctuation is left to the drift.
    """
    if part.g_of_state is None or (base := _without_processes(part.g_of_state, mesh)) is None:
        return part
    return replace(part, g=base, g_of_state=part.g_of_state - base)


def split_source(source: PointSource, mesh: Mesh) -> list[PointSource]:
    """The same for a point source, which becomes two."""
    if (base := _without_processes(source.rate, mesh)) is None:
        return [source]
    return [replace(source, rate=base), replace(source, rate=source.rate - base)]


def _without_processes(data: Expr, mesh: Mesh) -> Expr | None:
    """The data with 0 for each process. None if they take no process, or a species too."""
    symbols = ufl.algorithms.extract_type(data, Unknown)
    if not symbols or not all(isinstance(symbol, ProcessValue) for symbol in symbols):
        return None
    return replaced(data, dict.fromkeys(symbols, fem.Constant(mesh, 0.0)))
