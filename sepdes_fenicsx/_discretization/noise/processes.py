"""Draws Ornstein–Uhlenbeck parameters exactly: their means over a step, and their values after it.

With time in units of τ, dη = −η dt + √2 dW. The end and the mean are linear in the start and in two
normal numbers for each Brownian motion and each step of the noise's grid. A noise model is linear
too, so a step takes two of its samples, however many draws it spans.
"""

import functools
import hashlib
import weakref
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse

from ..._linalg import Block, DistributedCsr, kernels, psi
from ..._problem import Parameter
from ..._random import Brownian, PrescribedBrownian
from ..space.evaluation_points import Nodes
from ..trackers import TrackedPaths, Tracker
from ..unknowns import Unknowns
from ..varying.parameter_values import ParameterValues, stream
from ..varying.running_values import RunningValues
from .brownian_segment import BrownianSegment, DrawnSegment, JoinedSegments
from .random_fields import FieldSampler


class NoiseGridStep(NamedTuple):
    """A step of the noise's grid. With a `node` above 1 it is as for a DrawnSegment."""

    number: int
    length: float
    node: int = 1


@dataclass(frozen=True)
class StepDraws:
    """The random numbers of some paths in one step. Without a `seed`, they are all 0."""

    seed: int | None
    paths: Sequence[int]
    draws: tuple[NoiseGridStep, ...]

    @classmethod
    def of(cls, segment: BrownianSegment | None, paths: Sequence[int], dt: float) -> Self:
        """Those that go with this noise, so that steps which share it share the processes too."""
        if isinstance(segment, DrawnSegment):
            return cls(
                segment.seed,
                paths,
                tuple(NoiseGridStep(k, segment.noise_dt) for k in segment.draws),
            )
        if isinstance(segment, JoinedSegments):
            parts = [cls.of(part, paths, dt) for part in segment.parts(1)]
            return cls(parts[0].seed, paths, sum((part.draws for part in parts), ()))
        return cls(None, paths, (NoiseGridStep(0, dt),))

    @property
    def has_middle(self) -> bool:
        """Whether the middle of the step lies on the noise's grid."""
        return len(self.draws) % 2 == 0 and self.draws[0].length == self.draws[-1].length

    def halves(self) -> list[Self]:
        """Without a middle, they are further numbers, which must be conditioned on the step's."""
        if self.has_middle:
            half = len(self.draws) // 2
            return [replace(self, draws=part) for part in (self.draws[:half], self.draws[half:])]
        first, length = self.draws[0], sum(draw.length for draw in self.draws) / 2
        halves = [NoiseGridStep(first.number, length, 2 * first.node + k) for k in (0, 1)]
        return [replace(self, draws=(half,)) for half in halves]


class ProcessOverStep(NamedTuple):
    """A process over one step."""

    start: Block
    end: Block
    mean: Block


class ProcessTracker(Tracker):
    """Its memory is each path's value: at the nodes of its `field`, or else as a single row."""

    def __init__(self, parameter: Parameter, field: FieldSampler | None) -> None:
        assert parameter.process is not None
        self.parameter, self._field = parameter, field
        self._tau, self._stream = float(parameter.process.correlation_time), stream(parameter)
        self._layout = field and Unknowns(field.nodes, [None], np.zeros(0, bool), tail=0)
        self._interpolations = weakref.WeakKeyDictionary[Nodes, DistributedCsr]()

    def start(self, paths: TrackedPaths, t: float) -> np.ndarray:
        brownian = Brownian(paths.seed, self._stream, paths.numbers, range(1), 1.0)
        return self._sample(brownian, len(paths.numbers))

    def typical(self) -> Block:
        if self._field:
            return self._field.sample(Brownian(0, self._stream, range(1), range(1), 1.0), 1)
        return np.array([[self.parameter.deviation]])

    def update(self, memory: np.ndarray, paths: TrackedPaths, start: float, end: float) -> None:
        """The stepper has the new value already, since it is drawn with the mean."""

    def whole(self, memory: np.ndarray) -> np.ndarray:
        return self._layout.whole(memory) if self._layout else memory

    def own(self, whole: np.ndarray) -> np.ndarray:
        return self._layout.own(whole) if self._layout else whole

    def course(self, start: Block, draws: StepDraws) -> ProcessOverStep:
        return ProcessOverStep(start, *self._combined(self._weights(draws), start, draws))

    def halves(self, whole: ProcessOverStep, draws: StepDraws) -> list[ProcessOverStep]:
        """The same path in each half of the step that these `draws` gave."""
        early, late = draws.halves()
        if draws.has_middle:
            first = self.course(whole.start, early)
        else:  # Free halves are corrected by what they miss of the step's end and mean.
            free = replace(draws, draws=early.draws + late.draws)
            of_whole, of_half = self._weights(free), np.pad(self._weights(early), [(0, 0), (0, 2)])
            gain = of_half[:, 1:] @ np.linalg.pinv(of_whole[:, 1:])
            rest = self._combined(of_half - gain @ of_whole, whole.start, free)
            known = [a * whole.end + b * whole.mean for a, b in gain]
            first = ProcessOverStep(whole.start, rest[0] + known[0], rest[1] + known[1])
        return [first, ProcessOverStep(first.end, whole.end, 2 * whole.mean - first.mean)]

    def at_nodes(self, values: Block, nodes: Nodes) -> Block:
        assert self._field is not None
        if type(nodes) is Nodes and nodes.V.ufl_element() == self._field.nodes.V.ufl_element():
            return values
        if nodes not in self._interpolations:
            self._interpolations[nodes] = _interpolation(self._field.nodes, nodes)
        return self._interpolations[nodes] @ values

    def of_symbol(self, values: np.ndarray) -> np.ndarray:
        return self._field.nodes.function(values).x.array.copy() if self._field else values[0]

    def digest(self, values: Block) -> object:
        own = hashlib.sha1(values.tobytes()).digest()
        return tuple(self._field.nodes.comm.allgather(own)) if self._field else own

    def _sample(self, brownian: Brownian, paths: int) -> Block:
        if self._field:
            return self._field.sample(brownian, paths)
        return self.parameter.deviation * brownian.increments(1)

    def _weights(self, draws: StepDraws) -> np.ndarray:
        return _weights(tuple(draw.length / self._tau for draw in draws.draws))

    def _combined(self, weights: np.ndarray, start: Block, draws: StepDraws) -> list[Block]:
        """For each row of weights, the sum of the start and of the fields of the normal numbers."""
        if (seed := draws.seed) is None:
            return [row[0] * start for row in weights]
        paths, sums = draws.paths, dict[bytes, list[Block]]()
        of_normals = weights[:, 1:].reshape(len(weights), -1, 2)

        def summed_normals(row: int, motions: np.ndarray) -> Block:
            if (key := motions.tobytes()) not in sums:
                sums[key] = [np.zeros((len(motions), len(paths))) for _ in weights]
                for k, (number, _, node) in enumerate(draws.draws):
                    where = (seed, self._stream, paths, range(number, number + 1), 1.0)
                    normals = [Brownian(*where, copy, node).increments(motions) for copy in (1, 2)]
                    for total, (a, b) in zip(sums[key], of_normals[:, k], strict=True):
                        kernels.combine([(1, total), (a, normals[0]), (b, normals[1])], total)
            return sums[key][row].copy()

        def combined(row: int) -> Block:
            brownian = PrescribedBrownian(len(paths), functools.partial(summed_normals, row))
            field = self._sample(brownian, len(paths))
            return kernels.combine([(weights[row, 0], start), (1, field)])

        return [*map(combined, range(len(weights)))]


class ProcessStep(RunningValues):
    """All processes of some paths over a step. Terms read their `means`, and `ends` come after it.

    `before` are the paths' parameters, from which the `courses` are drawn unless they are given.
    """

    def __init__(
        self,
        processes: Mapping[str, ProcessTracker],
        before: ParameterValues,
        draws: StepDraws,
        nodes: Nodes,
        courses: dict[str, ProcessOverStep] | None = None,
    ) -> None:
        self._draws, self._nodes, self._processes = draws, nodes, processes
        self._courses = courses or {
            key: process.course(before.processes[key], draws)
            for key, process in self._processes.items()
        }
        self.means = before.with_processes({k: c.mean for k, c in self._courses.items()})
        self.ends = {key: course.end for key, course in self._courses.items()}
        super().__init__(functools.partial(self.means.at_nodes, nodes))

    def halves(self, columns: Sequence[int]) -> list["ProcessStep"]:
        draws = replace(self._draws, paths=[self._draws.paths[k] for k in columns])
        pairs = {}
        for key, course in self._courses.items():
            selected = ProcessOverStep(*(np.take(block, columns, axis=1) for block in course))
            pairs[key] = self._processes[key].halves(selected, draws)
        parameters = self.means.select(columns)
        courses = [{key: pair[k] for key, pair in pairs.items()} for k in (0, 1)]
        return [
            ProcessStep(self._processes, parameters, half, self._nodes, own)
            for half, own in zip(draws.halves(), courses, strict=True)
        ]


@functools.lru_cache(64)
def _weights(lengths: tuple[float, ...]) -> np.ndarray:
    """Two rows, which give the end and the mean from the start and from two normals for each draw.

    The `lengths` of the draws are in units of τ.
    """
    total, later = sum(lengths), np.cumsum([0, *lengths[:0:-1]])[::-1, None]
    to_end, to_integral = np.array([*map(_response, lengths)]).swapaxes(0, 1)
    end = np.append(np.exp(-total), np.exp(-later) * to_end)
    integral = np.append(-np.expm1(-total), to_integral - np.expm1(-later) * to_end)
    return np.array([end, integral / total])


@functools.lru_cache(64)
def _response(z: float) -> np.ndarray:
    """What two normal numbers add to the end and to ∫ η dt, over a time z.

    The first is ΔW. The second is the rest of ∫ exp(s − z) dW, which the higher Legendre moments
    hold. The equation itself gives ∫ η dt = √2 ΔW − Δη. The sums avoid cancellation for small z.
    """
    first, *higher = psi(-z, 12)
    rest = np.linalg.norm(higher) if z < 1 else np.sqrt(-np.expm1(-2 * z) / (2 * z) - first**2)
    one_less_first = z * (first + higher[0] / np.sqrt(3)) / 2
    return np.sqrt(2 * z) * np.array([[first, rest], [one_less_first, -rest]])


def _interpolation(source: Nodes, target: Nodes) -> DistributedCsr:
    """The matrix from the nodes of one space to those of another on the same mesh."""
    table = source.V.ufl_element().tabulate(0, target.V.element.interpolation_points)[0]
    shape, dofs = (len(target.periodic_map.rows), table.shape[1]), target.V.dofmap.list
    weights, columns, kept = np.zeros(shape), np.zeros(shape, int), target.periodic_map.kept
    weights[dofs], columns[dofs] = table, source.periodic_map.rows[source.V.dofmap.list][:, None]
    arrays = weights[kept].ravel(), columns[kept].ravel(), shape[1] * np.arange(target.count + 1)
    matrix = scipy.sparse.csr_array(arrays, (target.count, source.total))
    return DistributedCsr(matrix, target.comm, source.count)
