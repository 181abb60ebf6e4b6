"""Several schemes advancing together on the same Brownian paths."""

import copy
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .. import _registry
from .._contracts import Integrator
from .._discrete.model import Model
from .._errors import BlowUpError, ToleranceError
from .._linalg.kernels import Block, combine
from .._parallel import together, total
from .._run.identity import check_ranks, identify
from .._run.needs import check_needs
from .._run.observables import Observables
from .._run.paths import Paths, Scheme
from .._run.team import Team

WORK_BETWEEN_PAUSES = 100_000  # Unknowns × steps. The progress bar and Ctrl-C act in the pauses.


class Schemes:
    """Schemes on the model of `first`, each built once. Those of one step share propagators."""

    def __init__(self, first: Scheme) -> None:
        self._first, self._built = first, [first]

    def get(self, integrator: Integrator, dt: float) -> Scheme:
        model, backend, noise_dt = self._first.model, self._first.backend, self._first.noise_dt
        alike = [scheme for scheme in self._built if scheme.draws == round(dt / noise_dt)]
        if found := next((one for one in alike if same(one.integrator, integrator)), None):
            return found
        if alike:
            check_needs(model, integrator, backend)
            scheme = copy.copy(alike[0])
            scheme.integrator = integrator
        else:
            scheme = Scheme(model, integrator, backend, dt, noise_dt)
        self._built.append(scheme)
        return scheme


def same(one: Integrator, other: Integrator) -> bool:
    """Whether two integrators are of one class, with equal options."""
    if type(one) is not type(other):
        return False
    a, b = ({k: v for k, v in vars(x).items() if k != "_name"} for x in (one, other))
    return a.keys() == b.keys() and all(a[k] is b[k] or np.array_equal(a[k], b[k]) for k in a)


class Ladder:
    """One block of paths under every scheme of one model.

    Noise is drawn once for each of the `steps` finest steps, which are `draws` long on the grid of
    the noise. A longer step sums the increments of the longest one that divides it.
    """

    def __init__(
        self, schemes: Sequence[Scheme], seed: int, numbers: range, draws: int, steps: int
    ) -> None:
        self.seed, self.numbers, self.draws, self.steps = seed, numbers, draws, steps
        self.paths = {scheme: Paths(scheme, seed, numbers) for scheme in schemes}
        self.seconds = dict.fromkeys(schemes, 0.0)
        self.finest = copy.copy(schemes[0])
        self.finest.draws = draws
        # The last rung is one step over all of the time: its increment is W(T).
        rungs = sorted({1, steps, *(scheme.draws // draws for scheme in schemes)})
        self._source = {m: max(k for k in rungs if k < m and m % k == 0) for m in rungs[1:]}
        self._increments: dict[int, Block] = {}
        self._index = 0

    @property
    def W(self) -> Block:
        """Each noise at the final time."""
        return self._increments[self.steps]

    def state(self, scheme: Scheme) -> Block:
        return self.paths[scheme].u[: scheme.model.rows]

    def advance_to(self, index: int) -> None:
        dW = self._increments
        while self._index < index:
            start = time.thread_time()
            dW[1] = self.finest.increments(self.seed, self.numbers, self._index)
            # A scheme on its own would draw once a step, so each step is charged for one draw.
            drawing = (time.thread_time() - start) / self.draws
            self._index += 1
            for m, k in self._source.items():
                if self._index % k == 0:
                    begins = (self._index - k) % m == 0
                    dW[m] = dW[k] if begins else combine([(1, dW[m]), (1, dW[k])])
            for scheme in self.paths:
                if self._index % (m := scheme.draws // self.draws) == 0:
                    start = time.thread_time()
                    self._step(scheme, dW[m])
                    self.seconds[scheme] += time.thread_time() - start + drawing

    def _step(self, scheme: Scheme, dW: Block) -> None:
        try:
            self.paths[scheme].advance(dW)
        except (BlowUpError, ToleranceError) as error:
            error.add_note(
                f"This was the integrator {_registry.label(scheme.integrator)!r} at "
                f"dt={scheme.dt!r}, with noise_dt={scheme.noise_dt!r}."
            )
            raise


type Ladders = Mapping[Model, Ladder]
type Comparison = tuple[list[np.ndarray], list[Block]]
"""For a block of paths: each measured scheme's squared errors, and each integrator's reference."""


class Measurement(NamedTuple):
    squares: np.ndarray  # Squared errors, schemes × paths.
    seconds: np.ndarray  # Processor time, by scheme.
    means: np.ndarray  # The references' means, integrators × unknowns.


def measure(
    team: Team,
    measured: Sequence[Scheme],
    references: Iterable[Scheme],
    compare: Callable[[Ladders], Comparison],
    *,
    seed: int,
    paths: int,
    draws: int,
    steps: int,
    progress: bool | None,
) -> Measurement:
    """Runs all paths under all schemes, and compares each block when it reaches the end."""
    if team.across.size > 1:
        model = measured[0].model
        identity = identify(measured[0], 1, Observables(None, model), seed=seed, paths=paths)
        check_ranks(team, model, identity, steps=steps, schemes=len(measured))
    groups: dict[Model, list[Scheme]] = {}
    for scheme in dict.fromkeys([*measured, *references]):
        groups.setdefault(scheme.model, []).append(scheme)
    stride = max(1, WORK_BETWEEN_PAUSES // max(model.operator.size for model in groups))
    squares, seconds, sums = [], np.zeros(len(measured)), np.zeros(())

    with team.progress(paths * steps, progress) as bar:
        for wave in team.waves(range(paths)):
            with together(team.across):
                blocks = [
                    {model: Ladder(s, seed, numbers, draws, steps) for model, s in groups.items()}
                    for numbers in team.share(wave)
                ]
            for start in range(0, steps, stride):
                stop = min(start + stride, steps)

                def advance(ladders: Ladders, stop: int = stop) -> None:
                    for ladder in ladders.values():
                        ladder.advance_to(stop)

                team.map(advance, blocks)
                bar.update((stop - start) * len(wave))
            with together(team.across):
                mine = [compare(ladders) for ladders in blocks]
            squares += team.collect([errors for errors, _ in mine])
            for ladders, (_, truths) in zip(blocks, mine, strict=True):
                sums = sums + np.array([truth.sum(axis=1) for truth in truths])
                seconds += [ladders[scheme.model].seconds[scheme] for scheme in measured]
    means = team.across.allreduce(sums) / paths
    return Measurement(np.concatenate(squares, axis=1), total(team.everyone, seconds), means)
