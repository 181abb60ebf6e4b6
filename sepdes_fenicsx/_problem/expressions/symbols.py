"""The symbols that users' functions are called with. They refuse to turn into numbers.

Otherwise math.cos(t) would freeze the time in silence, and UFL would recurse on math.exp(u).
"""

import contextlib
import inspect
import itertools
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from ..._mesh import PickledSpace, ReduceValue, Where, fill_function

type Expr = ufl.core.expr.Expr
type Function = Callable[..., object]
"""A user's function, whose parameters are chosen by name."""
type Symbols = Mapping[str, Expr]
"""The names that a user's function may take."""
type Data = ArrayLike | Expr | Function | Mapping[Where, Data] | None

_NO_VALUES = (
    "it reads the values of the solution, but is called only once, with a symbol. Write an "
    "integral; use sx.Probe, sx.Maximum or sx.Minimum; combine observables afterwards; or take "
    "the values from the result's fields or the output's frames"
)


def _refuse(*_: object) -> NoReturn:
    raise TypeError("a symbol is not a number")


def _truth(_: object) -> bool:
    """UFL takes every expression for true, and relies on that. In a user's code it is an error."""
    if not _asked_by_library():
        raise TypeError("a symbol is neither true nor false")
    return True


def _asked_by_library() -> bool:
    """Whether the method that calls this was called by UFL, FFCx, DOLFINx or this package."""
    frame = next(itertools.islice(traceback.walk_stack(inspect.currentframe()), 2, None))[0]
    package = frame.f_globals.get("__name__", "").partition(".")[0]
    return package in ("ufl", "ffcx", "dolfinx", "sepdes_fenicsx")


# No mixin here: FFCx tells the kind of a terminal by its first base class alone.
class Unknown(ufl.Coefficient):
    """A symbol for a field whose values come later, such as a species or a noise increment."""

    evaluate = __float__ = __complex__ = _refuse
    __bool__ = _truth


class NonlocalValue(Unknown):
    """The symbol for ∫ kernel(x, y) integrand(y) dy. Without a `kernel`, it is a plain integral."""

    integrand: Expr
    kernel: Callable[[np.ndarray, np.ndarray], np.ndarray] | None


class ProcessValue(Unknown):
    """The symbol of an `OrnsteinUhlenbeck` parameter in terms, which read it at each call."""


class ObservedField(fem.Function):
    """A species in an observable. UFL keeps its derivatives, even if it is constant on cells."""

    evaluate = __float__ = __complex__ = _refuse
    __bool__ = _truth
    is_sealed = False
    copies: Sequence[fem.Function] = ()

    def is_cellwise_constant(self) -> bool:
        return False

    def __getattribute__(self, name: str) -> Any:
        if name in ("x", "eval", "_cpp_object") and self.is_sealed:
            raise TypeError(_NO_VALUES)
        return super().__getattribute__(name)

    def copy(self) -> fem.Function:
        """A copy of the symbol serves to be overwritten, with a weight for example."""
        if not self.is_sealed:
            return super().copy()
        copy = fem.Function(self.function_space)
        copy.x.array[:] = np.nan
        self.copies = [*self.copies, copy]
        return copy

    @staticmethod
    @contextlib.contextmanager
    def sealed(fields: Sequence["ObservedField"]) -> Iterator[None]:
        """Hides the values of the fields, while a user's function builds its form from them."""
        for field in fields:
            field.is_sealed = True
        try:
            yield
            for copy in (copy for field in fields for copy in field.copies):
                if copy.function_space.mesh.comm.allreduce(int(np.isnan(copy.x.array).sum())):
                    raise TypeError(_NO_VALUES)
        finally:
            for field in fields:
                field.is_sealed, field.copies = False, ()


class VaryingConstant(fem.Constant):
    """A number that differs between paths or steps, so that users' functions may not read it."""

    evaluate = __float__ = __complex__ = _refuse
    __bool__ = _truth

    def _read(self) -> np.ndarray:
        return super().value if _asked_by_library() else _refuse()

    value = property(_read, fem.Constant.value.fset)


class Time(VaryingConstant):
    """The symbol t in terms and boundary data."""


class NumberParameter(VaryingConstant):
    """The symbol of a parameter that is a number."""


class FrozenTime(VaryingConstant):
    """The symbol t in the operator A, which a step takes at its middle."""


class FieldParameter(fem.Function):
    """The symbol of a parameter that is a random field."""

    evaluate = __float__ = __complex__ = _refuse
    __bool__ = _truth

    @property
    def x(self) -> Any:
        return super().x if _asked_by_library() else _refuse()


class FrozenSpecies(fem.Function):
    """A species in a diffusivity, which a step takes at its start."""


@dataclass(frozen=True, eq=False)
class ProblemSymbols:
    """The names that each kind of argument may take, besides x.

    `steady` has the parameters, and the velocity once that is known. In terms, the `processes` take
    the place of those parameters that change in time.
    """

    species: Symbols
    steady: Symbols
    time: Time
    frozen_time: FrozenTime
    processes: Symbols

    @property
    def data(self) -> Symbols:
        """Those of boundary data, sources and initial states."""
        return {**self.steady, "t": self.time}

    @property
    def operator(self) -> Symbols:
        return {**self.steady, "t": self.frozen_time}

    @property
    def terms(self) -> Symbols:
        return {**self.species, **self.data, **self.processes}


class ResultFunction(fem.Function):
    """A field of a result. `driven_by` lists the seeds and paths whose noise is in it."""

    driven_by: Sequence[tuple[int, range]] = ()

    def is_cellwise_constant(self) -> bool:
        return False  # Or UFL would drop the gradient of cell values before it can be refused.

    def __reduce__(self) -> ReduceValue:
        pickled = PickledSpace.of(self.function_space)
        values = pickled.space.values(self)
        return ResultFunction._unpickled, (pickled, values, self.name, self.driven_by)

    @staticmethod
    def _unpickled(
        pickled: PickledSpace, values: np.ndarray, name: str, driven_by: Sequence[tuple[int, range]]
    ) -> "ResultFunction":
        function = ResultFunction(pickled.space.V, name=name)
        function.driven_by = driven_by
        fill_function(function, pickled.space.dofs, values)
        return function


class OperationRecorder(np.lib.mixins.NDArrayOperatorsMixin):
    """Stands in for a symbol, and records `if`, ==, != and NumPy's array functions on it."""

    def __init__(self) -> None:
        self.operations = set[object]()

    def __array_ufunc__(self, ufunc: np.ufunc, *_: object, **__: object) -> "OperationRecorder":
        if ufunc in (np.equal, np.not_equal):
            # UFL compares operands too, which is no fault of the function.
            modules = (
                frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(None)
            )
            if not any(module.startswith("ufl.") for module in modules):
                self.operations.add(ufunc)
        return self

    def __array_function__(self, function: object, *_: object) -> "OperationRecorder":
        self.operations.add(function)
        return self

    def __bool__(self) -> bool:
        if not _asked_by_library():
            self.operations.add(bool)
        return True

    def __getitem__(self, _: object) -> "OperationRecorder":
        return self

    def __iter__(self) -> Iterator["OperationRecorder"]:
        return iter([self] * 3)
