"""Point sources as a load: Bᵀ times their rates, at a time or on average over a step."""

import functools
from collections.abc import Callable, Sequence

import basix
import numpy as np

from .._equation import NUDGE, Expr, Source, Time, depends, switches
from .._linalg import kernels
from .._parallel import total, warn
from .points import Nodes
from .pointwise import Pointwise

PARTS = 64  # Into which a step is cut, and then each part on which the rate is not smooth.
MOST = 2**12  # Parts that are cut again at once.


class Injection:
    """The sources of one species, whose Dirichlet nodes are marked `fixed`."""

    def __init__(
        self, sources: Sequence[Source], nodes: Nodes, time: Time, fixed: np.ndarray
    ) -> None:
        self._count = nodes.count
        self._sources = [(*nodes.delta(one.place), Rate(one, nodes, time)) for one in sources]
        self.timed = any(depends(one.rate, time) for one in sources)
        for one, (rows, weights, _) in zip(sources, self._sources, strict=True):
            message = (
                f"{one.name} has no effect: it lies on a Dirichlet boundary, which takes all that "
                "it gives. Move it inside, or use a Neumann condition there."
            )
            kept = total(nodes.comm, abs(weights) @ ~fixed[rows])
            warn(nodes.comm, message if kept < 1e-6 else None)

    def __len__(self) -> int:
        return len(self._sources)

    def at(self, t: float) -> np.ndarray:
        return self._load(lambda rate: rate.at(t))

    def between(self, start: float, end: float) -> np.ndarray:
        """The mean. Held through a step, it gives any consistent scheme the exact mass."""
        return self._load(lambda rate: rate.mean(start, end))

    def _load(self, value: Callable[["Rate"], float]) -> np.ndarray:
        load = np.zeros(self._count)
        for rows, weights, rate in self._sources:
            load[rows] += value(rate) * weights
        return load


class Rate:
    """That of one source, compiled for many times at once."""

    def __init__(self, source: Source, nodes: Nodes, time: Expr) -> None:
        self._name, self._timed = source.name, depends(source.rate, time)
        self._switches = switches(source.rate, time)
        self._compiled = Pointwise(source.rate, source.name, nodes, Time(nodes.mesh, 0.0), [time])

    def at(self, t: float) -> float:
        """Like any term, it takes a switch at t as past."""
        return self._values(np.array([t + self._switches * (NUDGE * t + 1e-300)])).item()

    def mean(self, start: float, end: float) -> float:
        """By a rule with both ends of each part, from which no jump or kink can hide."""
        if not self._timed:
            return self.at(start)
        points, fine, error = _rule()
        # The ends of the step stay out, for a switch there would only cost time.
        inset = NUDGE * end
        starts, width, share = np.array([start + inset]), end - start - 2 * inset, 1.0
        mean = size = 0.0
        while len(starts):
            width, share = width / PARTS, share / PARTS
            starts = (starts[:, None] + width * np.arange(PARTS)).ravel()
            values = self._values(starts[:, None] + width * points)
            size = size or abs(values).mean()
            rough = share * abs(values @ error) > max(1e-14, 1e-16 * end / (end - start)) * size
            rough &= width > 16 * np.spacing(end) and rough.sum() <= MOST
            mean, starts = mean + share * (values[~rough] @ fine).sum(), starts[rough]
        return mean

    def _values(self, times: np.ndarray) -> np.ndarray:
        row = times.reshape(1, -1)
        values = self._compiled(0.0, lambda _: row, kernels.empty(*row.shape))
        if not (finite := np.isfinite(values)).all():
            raise ValueError(
                f"The rate of {self._name} is not finite at t = {row[~finite][0]:g}. Correct it."
            )
        return values.reshape(times.shape)


@functools.cache
def _rule() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Lobatto's points and weights, and by how much those of a lower degree differ."""
    (x, w), (y, v) = (
        basix.make_quadrature(basix.CellType.interval, degree, basix.QuadratureType.gll)
        for degree in (8, 6)
    )
    return np.append(x, y), np.append(w, 0 * v), np.append(w, -v)
