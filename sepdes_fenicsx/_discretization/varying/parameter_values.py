"""The values of a problem's parameters on each path: drawn from the seed, or chosen in a call."""

import functools
import reprlib
import zlib
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol, Self

import numpy as np
import scipy.special

from ..._linalg import Block
from ..._problem import Expr, Parameter, quantiles
from ..._random import FIELD_STREAM, Brownian, path_array
from ..space.evaluation_points import Nodes
from .running_values import RunningValues

type DrawField = Callable[[int, int, int], np.ndarray]
"""From a seed, a stream and a path to the array of a Function."""


class ProcessLayout(Protocol):
    """Knows what the rows of a process's values stand for."""

    parameter: Parameter

    def typical(self) -> Block:
        """One column: the standard deviation, or a fixed draw of a field."""

    def at_nodes(self, values: Block, nodes: Nodes) -> Block:
        """The values of a field at the nodes of a model."""

    def of_symbol(self, values: np.ndarray) -> np.ndarray:
        """One path's values as that of a Constant, or as the array of a Function."""

    def digest(self, values: Block) -> object:
        """Something that is equal only for the same values on all ranks."""


@dataclass(frozen=True, eq=False)
class ChosenParameters:
    """The `parameters` of a call: by name a number, or an array for the paths from `first` on."""

    values: Mapping[str, np.ndarray] = field(default_factory=dict)
    first: int = 0

    @classmethod
    def checked(cls, given: object, parameters: Sequence[Parameter], paths: range) -> Self:
        if not isinstance(given, Mapping | None):
            raise TypeError(f"parameters must be a dict such as {{'k': 2.0}}, but is {given!r}.")
        names, values = [parameter.name for parameter in parameters], {}
        for name, value in (given or {}).items():
            if name not in names:
                raise ValueError(
                    f"parameters has {name!r}, but those of the problem are {names}. Declare it "
                    f"there first, as in sx.Problem(..., parameters={{{name!r}: 1.0}})."
                )
            values[name] = checked_values(value, name, len(paths))
        return cls(values, paths.start)

    def shuffled(self) -> Self:
        """For pilot paths, whose few values must not all come from one end of a sweep."""
        values = {
            name: np.random.default_rng(0).permutation(array) if array.ndim else array
            for name, array in self.values.items()
        }
        return type(self)(values)

    def extremes(self, parameters: Sequence[Parameter]) -> list[dict[str, np.ndarray]]:
        """The values of the paths on which one of these parameters is least or largest."""
        arrays = [self.values[p.name] for p in parameters if p.name in self.values]
        columns = {int(find(array)) for array in arrays for find in (np.argmin, np.argmax)}
        return [
            {name: np.take(array, column, mode="wrap") for name, array in self.values.items()}
            for column in sorted(columns)
        ]

    def differing(self, parameters: Sequence[Parameter]) -> set[Expr]:
        """The symbols of the parameters that differ between the paths."""
        return {
            p.symbol
            for p in parameters
            if (np.ptp(self.values[p.name]) > 0 if p.name in self.values else p.is_random)
        }


def checked_values(value: object, name: str, paths: int) -> np.ndarray:
    """A copy of one finite number, or of one for each path."""
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        raise TypeError(
            f"parameters[{name!r}] must be a number, or one for each path, but is "
            f"{reprlib.repr(value)}. Distributions and noise models go to the parameters= of "
            "Problem, and a Function into its data."
        )
    if array.shape not in [(), (paths,)]:
        raise ValueError(
            f"parameters[{name!r}] has the shape {array.shape}. Give one number, or one for each "
            f"of the {paths} paths."
        )
    if not np.isfinite(array).all():
        raise ValueError(f"parameters[{name!r}] must be finite, but is {value!r}.")
    return array.astype(float)


class ParameterSampler:
    """Draws a problem's parameters. Each has a stream of its own, which follows from its name.

    `processes` has those that change in time, by the names of their memories.
    """

    def __init__(
        self,
        parameters: Sequence[Parameter],
        fields: Mapping[str, DrawField],
        processes: Sequence[ProcessLayout],
    ) -> None:
        self.parameters = parameters
        self.processes = {_memory_name(process.parameter): process for process in processes}
        self._fields = {name: functools.lru_cache(4)(draw) for name, draw in fields.items()}

    def of_paths(
        self, seed: int, paths: Sequence[int], chosen: ChosenParameters
    ) -> "ParameterValues":
        table = np.full((len(self.parameters) + 1, len(paths)), np.nan)
        table[-1] = path_array(paths)
        for row, parameter in zip(table, self.parameters, strict=False):
            if parameter.name in chosen.values:
                # Pilot paths may be more than those of the call.
                columns = np.array(paths, int) - chosen.first
                row[:] = np.take(chosen.values[parameter.name], columns, mode="wrap")
            elif parameter.distribution is not None:
                normals = Brownian(seed, stream(parameter), paths, range(1), 1.0).increments(1)[0]
                shares = scipy.special.ndtr(normals).clip(1e-300, 1 - 2**-53)
                row[:] = quantiles(parameter.distribution, shares)
            elif not parameter.process:
                row[:] = parameter.nominal
        return ParameterValues(self, seed, table)

    def nominal(self) -> "ParameterValues":
        """One path with the nominal numbers, and with fixed draws of the fields."""
        return ParameterValues(self, 0, np.array([[p.nominal] for p in self.parameters] + [[0.0]]))

    def with_trial_processes(self) -> "ParameterValues":
        """Three nominal paths whose processes are far from 0, where they would hide from checks."""
        values = self.nominal().select([0, 0, 0])
        values.table[:-1][np.array([bool(p.process) for p in self.parameters], bool)] = np.nan
        sizes = np.array([2.3, -2.3, 0.7])
        return values.with_processes({k: sizes * p.typical() for k, p in self.processes.items()})

    def field(self, parameter: Parameter, seed: int, path: int) -> np.ndarray:
        return self._fields[parameter.name](seed, stream(parameter), path)


@dataclass(frozen=True, eq=False)
class ParameterValues:
    """The parameters of some paths, as a `table` with a row for each and a column for each path.

    A field that is drawn has NaN there. A last row has the path that it is drawn for. A process has
    NaN too, and its values at one moment or over one step are among the `processes`.
    """

    sampler: ParameterSampler
    seed: int
    table: np.ndarray
    processes: Mapping[str, Block] = field(default_factory=dict)

    def __len__(self) -> int:
        return self.table.shape[1]

    def select(self, columns: Sequence[int]) -> Self:
        processes = {key: np.take(block, columns, axis=1) for key, block in self.processes.items()}
        return replace(self, table=self.table[:, columns], processes=processes)

    def with_processes(self, memories: Mapping[str, np.ndarray]) -> Self:
        """The same paths, with the processes that are among these memories."""
        processes = {key: memories[key] for key in self.sampler.processes}
        return replace(self, processes=processes) if processes else self

    def running(self, nodes: Nodes) -> RunningValues:
        """The processes for the terms of a model with these nodes."""
        return RunningValues(functools.partial(self.at_nodes, nodes))

    def at_nodes(self, nodes: Nodes, in_terms: Expr) -> Block:
        """The values of the process that has this symbol in terms."""
        [parameter] = [p for p in self.sampler.parameters if p.in_terms is in_terms]
        if not (parameter.noise and self._is_drawn(parameter)):
            return np.tile(self.row(parameter.symbol), (nodes.count, 1))
        key = _memory_name(parameter)
        return self.sampler.processes[key].at_nodes(self.processes[key], nodes)

    @property
    def numbers(self) -> dict[str, np.ndarray]:
        """Each path's number by name, without the fields that are drawn."""
        rows = zip(self.sampler.parameters, self.table, strict=False)
        return {p.name: row.copy() for p, row in rows if not np.isnan(row).all()}

    def with_numbers(self, numbers: Mapping[str, np.ndarray]) -> Self:
        table = self.table.copy()
        for row, parameter in zip(table, self.sampler.parameters, strict=False):
            if parameter.name in numbers:
                row[:] = checked_values(numbers[parameter.name], parameter.name, len(self))
        return replace(self, table=table)

    def key(self, symbols: Collection[Expr]) -> tuple[object, ...]:
        """Something that is equal only if these parameters have the same values."""
        rows = self._rows(symbols)
        draws = (self.seed, self.table[-1].tobytes()) if np.isnan(rows).any() else None
        digests = [
            process.digest(self.processes[key])
            for key, process in self.sampler.processes.items()
            if process.parameter.symbol in set(symbols) and self._is_drawn(process.parameter)
        ]
        return rows.tobytes(), draws, *digests

    def differ(self, symbols: Collection[Expr]) -> bool:
        """Whether some of these parameters differ between the paths."""
        rows = self._rows(symbols)
        return len(self) > 1 and bool((rows != rows[:, :1]).any())

    def row(self, symbol: Expr) -> np.ndarray:
        """Each path's value of a parameter that is a number."""
        for key, process in self.sampler.processes.items():
            if process.parameter.symbol is symbol and self._is_drawn(process.parameter):
                return self.processes[key][0]
        return self._rows([symbol])[0]

    def of_first_path(self, symbol: Expr) -> np.ndarray:
        """The value of a parameter's Constant, or the array of its Function."""
        row = [p.symbol is symbol for p in self.sampler.parameters].index(True)
        if not np.isnan(value := self.table[row, 0]):
            return value
        if (parameter := self.sampler.parameters[row]).process:
            key = _memory_name(parameter)
            return self.sampler.processes[key].of_symbol(self.processes[key][:, 0])
        return self.sampler.field(parameter, self.seed, int(self.table[-1, 0]))

    def describe_first_path(self) -> str:
        numbers = self.select([0]).numbers
        return ", ".join(
            f"{p.name} = {numbers[p.name][0]:.6g}" if p.name in numbers else f"its own {p.name}"
            for p in self.sampler.parameters
        )

    def _is_drawn(self, parameter: Parameter) -> bool:
        """Whether a field or a process has not been replaced by numbers."""
        return bool(np.isnan(self.table[self.sampler.parameters.index(parameter), 0]))

    def _rows(self, symbols: Collection[Expr]) -> np.ndarray:
        wanted = set(symbols)
        return self.table[:-1][
            np.array([p.symbol in wanted for p in self.sampler.parameters], bool)
        ]


def _memory_name(parameter: Parameter) -> str:
    return f"parameters[{parameter.name!r}]"


def stream(parameter: Parameter) -> int:
    return FIELD_STREAM + 1 + zlib.crc32(parameter.name.encode())
