"""Statistics of each unknown over the paths: moments, exceedances and quantiles."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from .._errors import number
from .._linalg import Block
from .._problem import Running
from . import quantile_sketch


class Summary(NamedTuple):
    """The arrays that a statistic keeps of `paths` paths. Each has a value for each unknown."""

    paths: int
    values: Sequence[np.ndarray]


class Statistic(Protocol):
    """Reduces a block of paths to `width` arrays, which can be merged with those of other paths."""

    width: int
    over_time: Running | None = None  # If set, the block holds this of each path's history.

    def bind(self, species: Sequence[str | None]) -> "Statistic":
        """The one to use on blocks of these species, which are `Unknowns.names`.

        :meta private:
        """
        return self

    def of(self, block: Block) -> Sequence[np.ndarray]:
        """The arrays of one block.

        :meta private:
        """

    def merge(self, earlier: Summary, later: Summary) -> Sequence[np.ndarray]:
        """The arrays of two sets of paths together.

        :meta private:
        """

    def fields(self, summary: Summary) -> dict[str, np.ndarray]:
        """The final values, by the names that results and files give them.

        :meta private:
        """


class FirstPath(Statistic):
    width = 1

    def of(self, block: Block) -> Sequence[np.ndarray]:
        return [block[:, 0].copy()]

    def merge(self, earlier: Summary, later: Summary) -> Sequence[np.ndarray]:
        return earlier.values

    def fields(self, summary: Summary) -> dict[str, np.ndarray]:
        return {"path": summary.values[0]}


class Moments(Statistic):
    """The mean, and the sum of squared deviations."""

    width = 2

    def of(self, block: Block) -> Sequence[np.ndarray]:
        # Measured from the first path, equal paths have exactly no variance.
        deviations = block - block[:, :1]
        offset = deviations @ np.full(block.shape[1], 1 / block.shape[1])
        deviations -= offset[:, None]
        return block[:, 0] + offset, np.einsum("ip,ip->i", deviations, deviations)

    def merge(self, earlier: Summary, later: Summary) -> Sequence[np.ndarray]:
        """Chan, Golub and LeVeque's update, which does not cancel."""
        (m, (mean, squares)), (n, (other, more)) = earlier, later
        gap = other - mean
        return mean + gap * (n / (m + n)), squares + more + gap**2 * (m * n / (m + n))

    def fields(self, summary: Summary) -> dict[str, np.ndarray]:
        variance = summary.values[1] / max(summary.paths - 1, 1)
        return {
            "mean": summary.values[0],
            "variance": variance,
            "standard_deviation": np.sqrt(variance),
            "standard_error": np.sqrt(variance / summary.paths),
        }


class MeanOverPaths(Moments):
    """The mean of a field that each path has taken over time."""

    over_time: Running

    def __init__(self, over_time: Running) -> None:
        self.over_time = over_time

    def fields(self, summary: Summary) -> dict[str, np.ndarray]:
        return {"mean": summary.values[0]}

    def __repr__(self) -> str:
        return self.over_time.label


class Statistics:
    """Several statistics that are computed together, with their arrays in one Summary."""

    def __init__(self, *members: Statistic) -> None:
        self._members, self.width = members, sum(member.width for member in members)

    def of(self, block: Block) -> Summary:
        return Summary(block.shape[1], [v for member in self._members for v in member.of(block)])

    def merge(self, summaries: Sequence[Summary]) -> Summary:
        def both(a: Summary, b: Summary) -> Summary:
            parts = zip(self._members, self._split(a), self._split(b), strict=True)
            return Summary(a.paths + b.paths, [v for s, x, y in parts for v in s.merge(x, y)])

        return functools.reduce(both, summaries)

    def fields(self, summary: Summary) -> dict[str, np.ndarray]:
        parts = zip(self._members, self._split(summary), strict=True)
        return {name: v for member, part in parts for name, v in member.fields(part).items()}

    def _split(self, summary: Summary) -> Iterator[Summary]:
        values = iter(summary.values)
        return (
            Summary(summary.paths, [next(values) for _ in range(m.width)]) for m in self._members
        )


class Exceedance(Statistic):
    """A statistic of `ensemble`: at each node, the share of the paths that are above a level.

    Args:
        level: a number, or a dict with one for each species.
        ever: whether a path also counts if it was above the level after any earlier step.

    Example:
        >>> sim = sx.Simulation(sx.Problem(sx.box(1.0, 8), noise=sx.noise("matern")), dt=0.1)
        >>> result = sim.ensemble(1.0, paths=400, seed=1, statistics={"risk": sx.Exceedance(0.0)})
        >>> print(result.statistics["risk"].x.array.mean().round(1))
        0.5
    """

    width = 1

    def __init__(self, level: float | Mapping[str, float], ever: bool = False) -> None:
        if not isinstance(ever, bool | np.bool_):
            raise TypeError(f"ever must be True or False, but is {ever!r}.")
        self.over_time = Running("max") if ever else None
        self.level: float | dict[str, float] = (
            {name: number(value, f"level[{name!r}]") for name, value in level.items()}
            if isinstance(level, Mapping)
            else number(level, "level")
        )

    def bind(self, species: Sequence[str | None]) -> "Exceedance":
        if not isinstance(self.level, dict):
            return self
        names = [name or "u" for name in species]
        if set(self.level) != set(names):
            raise ValueError(
                f"{self!r} must give a level for each of the species {names}, and for no other."
            )
        return Exceedance({name: self.level[name] for name in names}, bool(self.over_time))

    def of(self, block: Block) -> Sequence[np.ndarray]:
        levels = list(self.level.values()) if isinstance(self.level, dict) else [self.level]
        return [(block > np.repeat(levels, len(block) // len(levels))[:, None]).sum(1, float)]

    def merge(self, earlier: Summary, later: Summary) -> Sequence[np.ndarray]:
        return [earlier.values[0] + later.values[0]]

    def fields(self, summary: Summary) -> dict[str, np.ndarray]:
        return {"exceedance": summary.values[0] / summary.paths}

    def __repr__(self) -> str:
        ever = ", ever=True" if self.over_time else ""
        return f"Exceedance({self.level!r}{ever})"


class Quantile(Statistic):
    """A statistic of `ensemble`: at each node, the value that a share of the paths stays below.

    It is defined as by `np.quantile`. With many paths it is estimated from a summary of them.

    Args:
        q: the share, such as 0.9 for the 90th percentile.

    Raises:
        ValueError: if `q` is not from 0 to 1.

    Example:
        >>> sim = sx.Simulation(sx.Problem(sx.box(1.0, 8), noise=sx.noise("matern")), dt=0.1)
        >>> result = sim.ensemble(1.0, paths=400, seed=1, statistics={"p84": sx.Quantile(0.84)})
        >>> print(result.statistics["p84"].x.array.mean().round())  # One standard deviation.
        1.0
    """

    width = 64

    def __init__(self, q: float) -> None:
        self.q = number(q, "q")
        if not 0 <= self.q <= 1:
            raise ValueError(f"q must be from 0 to 1, but is {q!r}. The 90th percentile is 0.9.")

    def of(self, block: Block) -> Sequence[np.ndarray]:
        return quantile_sketch.of(block, self.q, self.width)

    def merge(self, earlier: Summary, later: Summary) -> Sequence[np.ndarray]:
        return quantile_sketch.merge(earlier, later, self.q)

    def fields(self, summary: Summary) -> dict[str, np.ndarray]:
        return {"quantile": quantile_sketch.quantile(summary, self.q)}

    def __repr__(self) -> str:
        return f"Quantile({self.q!r})"
