"""What a run and an ensemble return."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from dolfinx import fem

from .._discrete import Fields
from .._mesh import Domain
from .._output import File, plot
from .origin import Json

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result:
    """`recorded` has arrays of times × nodes, or paths × times × nodes, and `nodes` is 3 × n."""

    recorded: dict[str, np.ndarray] = field(default_factory=dict)
    nodes: np.ndarray | None = None
    settings: dict[str, Json] = field(default_factory=dict)
    domain: Domain | None = None


@dataclass(frozen=True, repr=False, eq=False)
class RunResult(Result):
    """One path: `final` at the last of the `times`, and each observable at all of them."""

    final: Fields
    times: np.ndarray
    observables: dict[str, np.ndarray]
    seed: int
    path: int

    def plot(self, path: File | None = None) -> "Figure | None":
        """Draws the final state, and saves the picture at `path` if that is given."""
        return plot(_titled({f"path {self.path}": self.final}), path)

    def __repr__(self) -> str:
        lines = [f"Path {self.path} of seed {self.seed} at t = {self.times[-1]:g}"]
        lines += [f"  {name} = {values[-1]:.6g}" for name, values in self.observables.items()]
        return "\n".join(lines)


@dataclass(frozen=True, repr=False, eq=False)
class EnsembleResult(Result):
    """Statistics at the last of the `times`, and each observable as paths × times.

    `sample` is path 0. The variance is the unbiased one, and zero for a single path. The
    `dropped` paths count nowhere: `paths`, `observables` and `recorded` are of the others.
    """

    mean: Fields
    variance: Fields
    standard_deviation: Fields
    standard_error: Fields
    sample: Fields
    times: np.ndarray
    observables: dict[str, np.ndarray]
    seed: int
    paths: int
    statistics: dict[str, Fields] = field(default_factory=dict, kw_only=True)
    dropped: list[int] = field(default_factory=list, kw_only=True)

    def plot(self, path: File | None = None) -> "Figure | None":
        """Draws one path, the mean and the standard deviation, and saves that at `path`."""
        panels = {
            "one path": self.sample,
            f"mean of {self.paths} paths": self.mean,
            "standard deviation": self.standard_deviation,
        }
        return plot(_titled(panels), path)

    def __repr__(self) -> str:
        lines = [f"{self.paths} paths of seed {self.seed} at t = {self.times[-1]:g}"]
        for name, values in self.observables.items():
            spread = values[:, -1].std(ddof=int(self.paths > 1))
            lines.append(
                f"  {name}: mean {values[:, -1].mean():.6g} ± {spread / self.paths**0.5:.2g} "
                f"(standard error), standard deviation {spread:.4g}"
            )
        return "\n".join(lines)


def _titled(panels: dict[str, Fields]) -> dict[str, fem.Function]:
    if not isinstance(first := next(iter(panels.values())), dict):
        return panels
    return {f"{name}: {title}": f[name] for name in first for title, f in panels.items()}
