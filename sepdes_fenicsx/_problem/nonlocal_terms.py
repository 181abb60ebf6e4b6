"""`integral` and `convolve`, which give a term values from all over the domain."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import ufl
from numpy.typing import ArrayLike

from .._mesh import Domain
from .data.conversion import expression, indicators
from .expressions.symbols import Data, Expr, NonlocalValue

_PROBES = 8192  # Enough for a checkpoint to notice that a kernel's edge has moved by 1%.
_PLACE = contextvars.ContextVar[tuple[Domain, ufl.FunctionSpace] | None]("place", default=None)


def integral(expr: Data) -> Expr:
    """The integral of an expression over the domain, for use in a drift or a noise coefficient.

    It has one value for each path, and includes the domain's weight.

    Args:
        expr: A scalar in UFL, or a dict of them by region. It may hold all that the term may.

    Returns:
        A UFL expression.

    Raises:
        TypeError: If it is called outside the function of a drift, a flux or a noise term.

    Example:
        >>> problem = sx.Problem(  # Relaxation to the mean.
        ...     sx.box(2.0, 8), drift=lambda u: sx.integral(u) / sx.integral(1) - u
        ... )
    """
    return _nonlocal_value("sx.integral", expr, None)


def convolve(kernel: Callable[[np.ndarray, np.ndarray], ArrayLike], expr: Data) -> Expr:
    """∫ kernel(x, y) expr(y) dy over the domain, for use in a drift or a noise coefficient.

    It includes the domain's weight. On a periodic domain, a kernel of x − y is summed over the
    images of y, unless it is periodic already.

    Args:
        kernel: A NumPy function of the points `x` and `y`, each 3 × n, that returns n numbers.
            On a large mesh it must be of short range, or smooth away from x = y.
        expr: As for `integral`.

    Returns:
        A UFL expression.

    Raises:
        TypeError: If it is called outside the function of a drift, a flux or a noise term.

    Example:
        >>> def weights(x, y):
        ...     return np.exp(-np.sum((x - y) ** 2, axis=0) / 0.1)
        >>> problem = sx.Problem(
        ...     sx.box(1.0, 16), drift=lambda u: sx.convolve(weights, ufl.tanh(u)) - u
        ... )
    """
    if not callable(kernel) or isinstance(kernel, ufl.core.expr.Expr):
        raise TypeError(f"sx.convolve takes first a NumPy function of (x, y), but got {kernel}")
    return _nonlocal_value("sx.convolve", expr, IntegralKernel(kernel))


@dataclass(frozen=True)
class IntegralKernel:
    """A user's kernel, whose values are checked. Two are equal if they have the same function."""

    function: Callable[[np.ndarray, np.ndarray], ArrayLike]

    def __hash__(self) -> int:
        return hash(type(self.function))  # A user's callable object may have no hash.

    def __call__(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The values for the pairs of columns of x and y."""
        try:
            with np.errstate(all="ignore"):
                values = np.asarray(self.function(x, y), dtype=float)
        except Exception as error:
            raise TypeError(
                f"The kernel of sx.convolve failed on points x and y of shape {x.shape} ({error}). "
                "Write it in NumPy, with no other argument. A parameter or the time can stand in "
                "the expression, or as a factor in front."
            ) from error
        if values.shape not in ((), x.shape[1:]):
            raise ValueError(
                f"The kernel of sx.convolve gave shape {values.shape} for x and y of shape "
                f"{x.shape}. Return one number for each column, as in "
                "np.exp(-np.sum((x - y) ** 2, axis=0))."
            )
        return np.broadcast_to(values, x.shape[1:])


def probe_pairs(bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fixed points x and y in a box, each 3 × n, at distances of all scales."""
    low, high = np.pad(bounds, [(0, 0), (0, 3 - bounds.shape[1])])[..., None]
    spread = np.outer(np.sqrt([2, 3, 5, 7, 11, 13]), np.arange(1, _PROBES + 1)) % 1
    x, far = low + (high - low) * spread.reshape(2, 3, -1)
    return x, x + (far - x) * np.geomspace(1e-5, 1e2, _PROBES).clip(max=1)


@contextlib.contextmanager
def allowing_nonlocal_terms(domain: Domain, V: ufl.FunctionSpace) -> Iterator[None]:
    """Within this, `integral` and `convolve` give symbols in V. Elsewhere they refuse."""
    token = _PLACE.set((domain, V))
    try:
        yield
    finally:
        _PLACE.reset(token)


def _nonlocal_value(name: str, integrand: Data, kernel: IntegralKernel | None) -> Expr:
    if (place := _PLACE.get()) is None:
        raise TypeError(
            f"{name} works only inside the function of a drift, flux, noise_coefficient or "
            "noise_flux. In an observable, write an integral as u * ufl.dx. In place of a "
            "diffusivity use a flux, and for boundary data or a source add a species that has "
            "this term in its drift"
        )
    if isinstance(integrand, ufl.Form):
        raise TypeError(
            f"{name} takes the integrand alone, with no measure. For an integral over a region, "
            "give a dict by region, as in {'lake': u, 'shore': 0}"
        )
    (domain, V), label = place, f"The expression in {name}"
    if isinstance(integrand, dict):
        masks = indicators(integrand, domain, label)
        pieces = [expression(piece, domain, label, [()]) for piece in integrand.values()]
        integrand = sum(
            ufl.conditional(m > 0, m * p, 0) for m, p in zip(masks, pieces, strict=True)
        )
    value = NonlocalValue(V)
    value.integrand, value.kernel = expression(integrand, domain, label, [()]), kernel
    return value
