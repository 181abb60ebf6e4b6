"""Writes the values of one path and one step into the symbols that vary, while data are read.

All paths and threads share those symbols. So whatever reads data later than at its construction
keeps `loaded_inputs()`, and reads them within its `loaded()`.
"""

import contextlib
import functools
import hashlib
import threading
import weakref
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from dolfinx import fem

from ..._errors import ToleranceError
from ..._problem import Dependence, Expr, FieldComputation, uniform_value
from .parameter_values import ParameterValues

UFL_LOCK = threading.RLock()  # Forms share their Constants, Functions and work vectors.
KEPT_RESULTS = 4  # Of each computation, so that threads at different steps need not repeat it.

_loaded = threading.local()
_TIME_FACTORS = weakref.WeakKeyDictionary[Dependence, list[Callable[[], float]]]()


@dataclass(frozen=True, eq=False)
class FrozenInputs:
    """The values of all that the data of `dependence` vary with.

    The symbols get those of the first path. `species` has the array of each frozen species.
    """

    dependence: Dependence = field(default_factory=lambda: Dependence([]))
    parameters: ParameterValues | None = None
    t: float = 0.0
    species: Mapping[Expr, np.ndarray] = field(default_factory=dict)

    @contextlib.contextmanager
    def loaded(self) -> Iterator[None]:
        """Within this, the symbols have these values. Collective."""
        with UFL_LOCK:
            outer, _loaded.inputs = loaded_inputs(), self
            try:
                if outer is not self:
                    _write(self._contents[0])
                yield
            finally:
                _loaded.inputs = outer
                if outer is not self:
                    _write(outer._contents[0])  # noqa: SLF001

    def of_path(self, column: int) -> "FrozenInputs":
        if not self.parameters or len(self.parameters) == 1:
            return self
        return replace(self, parameters=self.parameters.select([column]))

    def numbers(self, parameter: Expr) -> np.ndarray:
        """Each path's value of a parameter that is a number."""
        assert self.parameters is not None
        return self.parameters.row(parameter)

    def of_each_path[T](self, read: Callable[[], T], symbols: set[Expr]) -> list[T]:
        """What `read` gives on each path, if it depends on these parameters alone."""
        assert self.parameters is not None
        if not self.parameters.differ(symbols):
            return [read()] * len(self.parameters)
        found = []
        for column in range(len(self.parameters)):
            with self.of_path(column).loaded():
                found.append(read())
        return found

    @functools.cached_property
    def key(self) -> object:
        """Something that is equal only if the data have the same values. Collective."""
        if self.dependence.species:
            return object()
        if not self.dependence.times:
            return self.parameters and self.parameters.key(self.dependence.parameters)
        with self.loaded():
            return self._key(self.dependence, self.parameters, self._contents[1])

    @functools.cached_property
    def _contents(self) -> tuple[dict[Expr, np.ndarray | float], dict[FieldComputation, object]]:
        """The value of each symbol, and the digest of each computation's result."""
        contents: dict[Expr, np.ndarray | float] = dict.fromkeys(self.dependence.times, self.t)
        contents |= {symbol: self.species[symbol] for symbol in self.dependence.species}
        first_path = self.parameters and self.parameters.select([0])
        if first_path:
            contents |= {p: first_path.of_first_path(p) for p in self.dependence.parameters}
        _write(contents)
        digests: dict[FieldComputation, object] = {}
        for computation in self.dependence.computations:
            key = self._key(computation.dependence, first_path, digests)
            arrays, digests[computation] = _result(computation, key)
            _write(outputs := dict(zip(computation.outputs, arrays, strict=True)))
            contents |= outputs
        return contents, digests

    @staticmethod
    def _key(
        dependence: Dependence,
        parameters: ParameterValues | None,
        digests: Mapping[FieldComputation, object],
    ) -> object:
        return (
            parameters and parameters.key(dependence.parameters),
            *(value() for value in _time_factors(dependence)),
            *(digests[computation] for computation in dependence.computations),
        )


STEADY_INPUTS = FrozenInputs()


def loaded_inputs() -> FrozenInputs:
    """The inputs that this thread has loaded."""
    return getattr(_loaded, "inputs", STEADY_INPUTS)


@contextlib.contextmanager
def naming_values(place: str, inputs: FrozenInputs) -> Iterator[None]:
    """An error in data that vary says where it came about, and with which parameters."""
    try:
        yield
    except (ValueError, ToleranceError) as error:
        if not inputs.dependence or type(error) not in (ValueError, ToleranceError):
            raise
        values = inputs.parameters.describe_first_path() if inputs.parameters else ""
        raise type(error)(f"{place} ({values}): {error}".replace(" ():", ":", 1)) from error


def _time_factors(dependence: Dependence) -> list[Callable[[], float]]:
    if dependence not in _TIME_FACTORS:
        _TIME_FACTORS[dependence] = [*map(uniform_value, dependence.time_factors)]
    return _TIME_FACTORS[dependence]


def _result(computation: FieldComputation, key: object) -> tuple[list[np.ndarray], object]:
    """The outputs for the inputs that are loaded, and their digest on all ranks."""
    results = computation.results
    if key not in results:
        computation.run()
        arrays = [np.array(_array(output)) for output in computation.outputs]
        digest = hashlib.sha1(b"".join(array.tobytes() for array in arrays)).digest()
        comm = computation.outputs[0].function_space.mesh.comm
        results[key] = arrays, tuple(comm.allgather(digest))
        if len(results) > KEPT_RESULTS:
            results.popitem(last=False)
    return results[key]


def _array(symbol: fem.Function | fem.Constant) -> np.ndarray:
    return symbol.x.array if isinstance(symbol, fem.Function) else symbol.value


def _write(contents: Mapping[Expr, np.ndarray | float]) -> None:
    for symbol, values in contents.items():
        _array(symbol)[...] = values
