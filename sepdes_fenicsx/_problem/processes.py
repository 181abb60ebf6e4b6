"""Parameters that change at random in time, and the boundary data and sources that take them."""

import numbers
from dataclasses import dataclass, replace

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes as uc

from .. import _registry
from .._contracts import Noise
from .._errors import number, positive
from .boundary_conditions import BoundaryPart
from .expressions.dependence import Dependence, is_uniform, varies
from .expressions.rewriting import replaced
from .expressions.symbols import Expr, ProblemSymbols, ProcessValue, Unknown
from .point_sources import PointSource

_ONE = ufl.as_ufl(1)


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


def split_condition(
    part: BoundaryPart, velocity: Expr | None, symbols: ProblemSymbols, mesh: Mesh
) -> BoundaryPart:
    """Moves the value that g has where the processes are 0 to the data of the operator.

    All integrators apply those data exactly. Only the fluctuation is left to the drift. If the
    condition's own matrix takes a process, it is set up for each step, and all of g goes with it:
    in αX = αX₀ the two sides must cancel.
    """
    if part.g_of_state is None or (base := _without_processes(part.g_of_state, mesh)) is None:
        return part
    in_data = {symbol: symbols.steady[name] for name, symbol in symbols.processes.items()}
    in_matrix = Dependence([velocity if part.advective else part.alpha]).parameters
    if in_matrix & {*in_data.values()}:
        return replace(part, g=replaced(part.g_of_state, in_data), g_of_state=None)
    return replace(part, g=base, g_of_state=part.g_of_state - base)


def split_source(source: PointSource, mesh: Mesh) -> list[PointSource]:
    """The same for a point source, which becomes two."""
    if (base := _without_processes(source.rate, mesh)) is None:
        return [source]
    return [replace(source, rate=base), replace(source, rate=source.rate - base)]


def rates_by_profile(g_of_state: Expr, mesh: Mesh) -> dict[Expr, Expr]:
    """Writes the fluctuation of g as Σ profile · rate, where each profile depends on x alone.

    The rates are taken at the nodes. The profiles are integrated like any data, also over a jump.
    """
    if _without_processes(g_of_state, mesh) is None:
        return {_ONE: g_of_state}
    return {
        profile: rate - base
        for profile, rate in _separated(g_of_state).items()
        if (base := _without_processes(rate, mesh)) is not None
    }


def _separated(e: Expr) -> dict[Expr, Expr]:
    """The rate of each profile, as far as sums, products and conditions on x show them."""
    operands = e.ufl_operands
    if _is_steady(e):
        terms = [(_ONE, e) if is_uniform(e) else (e, _ONE)]
    elif isinstance(e, uc.Sum):
        terms = [term for operand in operands for term in _separated(operand).items()]
    elif isinstance(e, uc.Product):
        left, right = (_separated(operand).items() for operand in operands)
        terms = [(p * q, r * s) for p, r in left for q, s in right]
    elif isinstance(e, uc.Division) and _is_steady(operands[1]):
        return _separated(operands[0] * (1 / operands[1]))
    elif isinstance(e, uc.Conditional) and _is_steady(where := operands[0]):
        terms = [(ufl.conditional(where, p, 0), r) for p, r in _separated(operands[1]).items()]
        terms += [(ufl.conditional(where, 0, p), r) for p, r in _separated(operands[2]).items()]
    else:
        terms = [(_ONE, e)]
    rates = dict[Expr, Expr]()
    for profile, rate in terms:
        rates[profile] = rates.get(profile, 0) + rate
    return rates


def _is_steady(e: Expr) -> bool:
    return not (varies(e) or ufl.algorithms.extract_type(e, Unknown))


def _without_processes(data: Expr, mesh: Mesh) -> Expr | None:
    """The data with 0 for each process. None if they take no process, or a species too."""
    symbols = ufl.algorithms.extract_type(data, Unknown)
    if not symbols or not all(isinstance(symbol, ProcessValue) for symbol in symbols):
        return None
    return replaced(data, dict.fromkeys(symbols, fem.Constant(mesh, 0.0)))
