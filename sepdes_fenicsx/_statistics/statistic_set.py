"""The statistics of an ensemble: those that it always has, and those that a user names."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from .._discretization import TrackedPaths, Unknowns
from .._problem import Running
from .mean_variance_and_risk import (
    Exceedance,
    FirstPath,
    MeanOverPaths,
    Moments,
    Quantile,
    Statistic,
    Statistics,
    Summary,
)

RESERVED_NAMES = (
    "mean",
    "variance",
    "standard_deviation",
    "standard_error",
    "sample",
    "path",
    "paths",
)
OUTPUT_NAMES = ("velocity", "region")

type NamedStatistics = Mapping[str, Statistic | Running] | None


class StatisticSet(Statistics):
    """The first path, the moments and the user's statistics, which `described` lists as text.

    `over_time` lists the fields that each path must take for them, as an ObservableSet arranges.
    """

    def __init__(
        self,
        given: NamedStatistics,
        unknowns: Unknowns,
        output: Path | None = None,
    ) -> None:
        example = "such as {'risk': sx.Exceedance(0.5), 'p90': sx.Quantile(0.9)}"
        if not isinstance(given, Mapping | None):
            raise TypeError(f"statistics must be a dict {example}, but is {given!r}.")
        bound = dict[str, Statistic]()
        for name, statistic in (given or {}).items():
            if isinstance(statistic, Running):
                statistic = _of_field(name, statistic)
            is_known = isinstance(statistic, Exceedance | Quantile | MeanOverPaths)
            if not (isinstance(name, str) and is_known):
                raise TypeError(
                    f"statistics must be a dict {example}, but has {name!r}: {statistic!r}. "
                    "What gives one number for each path belongs in observe=."
                )
            _check(name, output)
            bound[name] = statistic.bind(unknowns.names)
        self.described = [[name, repr(statistic)] for name, statistic in bound.items()]
        super().__init__(FirstPath(), Moments(), *(_Renamed(*item) for item in bound.items()))
        self.over_time = [member.over_time for member in bound.values() if member.over_time]

    def of_paths(self, paths: TrackedPaths) -> Summary:
        nodal, tracked, values = paths.nodal, paths.tracked, list[np.ndarray]()
        for member in self._members:
            values += member.of(tracked[member.over_time.label][0] if member.over_time else nodal)
        return Summary(nodal.shape[1], values)


class _Renamed(Statistic):
    def __init__(self, name: str, inner: Statistic) -> None:
        self._name, self._inner, self.width = name, inner, inner.width
        self.over_time = inner.over_time

    def of(self, block: np.ndarray) -> Sequence[np.ndarray]:
        return self._inner.of(block)

    def merge(self, earlier: Summary, later: Summary) -> Sequence[np.ndarray]:
        return self._inner.merge(earlier, later)

    def fields(self, summary: Summary) -> dict[str, np.ndarray]:
        [field] = self._inner.fields(summary).values()
        return {self._name: field}


def _of_field(name: str, running: Running) -> Statistic:
    if running.observable is not None:
        raise TypeError(
            f"statistics[{name!r}] is a field, so it takes no observable. Move it to observe=, or "
            f"write sx.Running({running.kind!r}, after=...)."
        )
    return MeanOverPaths(running)


def _check(name: str, output: Path | None) -> None:
    if name in RESERVED_NAMES + OUTPUT_NAMES:
        raise ValueError(
            f"A statistic cannot be called {name!r}: results or their output have that already. "
            "Choose another name."
        )
    banned = "/:|'" if output and output.suffix.lower() == ".xdmf" else ""
    if not (name.strip() and name.isprintable()) or set(name) & set(banned):
        raise ValueError(
            f"A statistic cannot be called {name!r}. Choose a name of printable characters"
            + " without a slash, colon, bar or apostrophe, which XDMF cannot hold" * bool(banned)
            + "."
        )
