"""Keeps a noise's Brownian increments in dW, so that an additive term can skip the nodes."""

import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse

from ..._contracts import Noise, Sampler, Space
from ..._linalg import Block, Map, kernels
from ..._random import Brownian
from ..noise.increments import COPY_STRIDE, WienerIncrements
from .axis_modes import Sparse

MAX_PROBED = 10_000_000  # Values, in the search for a sampler's matrix.
MAX_ENTRIES = 16  # For each mode. With more, a product would cost more than the transforms.


class _GivenIncrements(Brownian):
    """Hands a sampler these increments, or else zeros. It notes the motions that are `asked` for.

    None stands there for any other question, which the increments would not answer.
    """

    def __init__(self, values: Block | None = None) -> None:
        self._values, self.asked = values, list[int | np.ndarray | None]()

    @property
    def dt(self) -> float:
        self.asked.append(None)
        return 1.0

    def increments(self, motions: int | np.ndarray) -> Block:
        if self._values is not None:
            return self._values.copy()  # A sampler may overwrite them.
        self.asked.append(motions)
        return np.zeros((len(motions) if isinstance(motions, np.ndarray) else motions, 1))

    def moments(self, motions: int | np.ndarray, count: int) -> np.ndarray:
        self.asked.append(None)
        return np.array([self.increments(motions)] * count)


@dataclass(eq=False)
class NoiseField:
    """One field of a noise, at so many `points`. Its `rows` in dW hold the `sampler`'s increments.

    If a sampler needs more than one set of increments, it is None, and they hold its values.
    """

    rows: slice
    points: int
    sampler: Sampler | None
    matrices: dict[object, Sparse | None] = field(default_factory=dict)

    def values(self, dW: Block) -> Block:
        return self._sampled(dW[self.rows])

    def probed(self, project: Map) -> Sparse | None:
        """The matrix from its rows to the projection of its values, if that is sparse.

        Motions are probed in groups. While each mode has one motion of a group at most, a second
        probe with unequal weights tells which. The matrix must then pass a test.
        """
        motions = np.arange(self.rows.stop - self.rows.start)
        trial = np.random.default_rng(0).standard_normal((len(motions), 1))
        for count in sorted({min(groups, len(motions)) for groups in (17, 101, len(motions))}):
            if not (self.sampler and 0 < count * max(self.points, len(motions)) <= MAX_PROBED):
                break
            members = 1.0 * (motions[:, None] % count == np.arange(count))
            sums = project(self._sampled(members))
            modes, groups = np.nonzero(abs(sums) > 1e-13 * abs(sums).max(axis=0))
            if len(modes) > MAX_ENTRIES * len(sums):
                break
            weighted = project(self._sampled(members * (motions[:, None] // count)))
            places = np.rint(weighted[modes, groups] / sums[modes, groups])
            columns = (groups + count * places).clip(0, motions[-1]).astype(int)
            entries = sums[modes, groups], (modes, columns)
            matrix = scipy.sparse.csr_array(entries, (len(sums), len(motions)))
            exact = project(self._sampled(trial))
            if abs(matrix @ trial - exact).max() <= 1e-11 * abs(exact).max():
                return matrix
        return None

    def _sampled(self, own: Block) -> Block:
        if self.sampler is None:
            return own
        values = self.sampler.sample(_GivenIncrements(own))
        return kernels.checked(values, self.points, own.shape[1])


class DeferredIncrements(WienerIncrements):
    """Leaves it to the terms to evaluate the `fields` of each noise, which are linear in dW."""

    def __init__(
        self, noises: Sequence[Noise], space: Space, own_spaces: Mapping[int, Sequence[Space]]
    ) -> None:
        super().__init__(noises, space, own_spaces)
        self.fields, rows = [list[NoiseField]() for _ in noises], 0
        for j, (stream, sampler, points) in enumerate(self._streams):
            sampler.sample(trial := _GivenIncrements())
            count, deferred = points, None
            if len(trial.asked) == 1 and trial.asked[0] is not None:
                draw = operator.methodcaller("increments", trial.asked[0])
                count, deferred = len(draw(trial)), sampler
                self._streams[j] = stream, replace(sampler, sample=draw), count
            own = NoiseField(slice(rows, rows + count), points, deferred)
            self.fields[stream % COPY_STRIDE].append(own)
            rows += count
        self.slices = [[own.rows for own in fields] for fields in self.fields]
        self.rows = rows if noises else 1

    def parts(self, dW: Block, k: int) -> list[Block]:
        return [own.values(dW) for own in self.fields[k]]
