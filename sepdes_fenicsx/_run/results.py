"""What a run and an ensemble return."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._discrete.model import Model
from .._output.plot import plot
from .statistics import Moments

type Fields = Any  # A Function, or for a system a dict of them by species.


@dataclass(frozen=True, repr=False, eq=False)
class RunResult:
    """One path: `final` at the last of the `times`, and each observable at all of them."""

    final: Fields
    times: np.ndarray
    observables: dict[str, np.ndarray]
    seed: int
    path: int

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Draws the final state, and saves the picture at `path` if that is given."""
        return plot(_titled({f"path {self.path}": self.final}), path)

    def __repr__(self) -> str:
        lines = [f"Path {self.path} of seed {self.seed} at t = {self.times[-1]:g}"]
        lines += [f"  {name} = {values[-1]:.6g}" for name, values in self.observables.items()]
        return "\n".join(lines)


@dataclass(frozen=True, repr=False, eq=False)
class EnsembleResult:
    """Statistics at the last of the `times`, and each observable as paths × times.

    `sample` is path 0. The variance is the unbiased one, and zero for a single path.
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

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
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


def statistics(moments: Moments) -> dict[str, np.ndarray]:
    """The fields of an ensemble, by the names that results and files give them."""
    variance = moments.variance
    return {
        "mean": moments.mean,
        "variance": variance,
        "standard_deviation": np.sqrt(variance),
        "standard_error": np.sqrt(variance / moments.count),
    }


def frame_fields(model: Model, moments: Moments, ensemble: bool) -> dict[str, np.ndarray]:
    """The fields of a frame. A species' path goes by its name, its mean by name_mean."""
    fields = {}
    for kind, values in {
        "path": moments.first,
        **(statistics(moments) if ensemble else {}),
    }.items():
        for name, part in zip(model.names, model.species(values), strict=True):
            fields[kind if name is None else name if kind == "path" else f"{name}_{kind}"] = part
    return fields


def functions(model: Model, values: np.ndarray, kind: str) -> Fields:
    named = {
        name: model.function(part, name or kind)
        for name, part in zip(model.names, model.species(values), strict=True)
    }
    return named.get(None, named)


def _titled(panels: dict[str, Fields]) -> dict[str, Any]:
    if not isinstance(first := next(iter(panels.values())), dict):
        return panels
    return {f"{name}: {title}": f[name] for name in first for title, f in panels.items()}
