"""The symbols that users' functions are called with. They refuse to turn into numbers.

Otherwise math.cos(t) would freeze the time in silence, and UFL would recurse on math.exp(u).
"""

from collections.abc import Callable, Mapping
from typing import NoReturn

import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from .._mesh import Where

type Expr = ufl.core.expr.Expr
type Function = Callable[..., object]
"""A user's function, whose parameters are chosen by name."""
type Data = ArrayLike | Expr | Function | Mapping[Where, Data] | None


def _refuse(*_: object) -> NoReturn:
    raise TypeError("a symbol is not a number")


# No mixin here: FFCx tells the kind of a terminal by its first base class alone.
class Unknown(ufl.Coefficient):
    evaluate = __float__ = __complex__ = _refuse


class Field(fem.Function):
    evaluate = __float__ = __complex__ = _refuse


class Time(fem.Constant):
    evaluate = __float__ = __complex__ = _refuse
