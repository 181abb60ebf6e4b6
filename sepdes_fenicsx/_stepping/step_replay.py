"""Records the step of a `replayable` integrator once, and repeats it in C.

A replay calls the same kernels as Python does, so it gives the same path to the last bit. It stops
before a step in which a path blows up, and leaves that step to Python.
"""

import copy
import itertools
import math
import threading
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._contracts import Backend, Integrator, is_patched
from .._discretization import DiscreteModel, DrawnSegment
from .._linalg import Block, kernels
from .._linalg.kernels import NotReplayable, RecordedArray
from .._random import RecordedSeed, path_array
from .._registry import is_built_in
from .bound_integrator import BoundIntegrator
from .time_grid import TimeGrid

MAX_VALUES = 140_000  # Of a block. In larger ones, the time that Python takes does not show.
PANEL_VALUES = 2400  # A step works on several such panels, which should fit the fastest caches.
MAX_PANEL_ROWS = 600  # With more, even 16 paths leave those caches.
KEPT_WIDTHS = 4  # For each thread.
PATIENCE = 600  # Steps. A recording costs as much as Python's share of about a hundred.
VALUES_PER_STEP = 500  # A block that leaves the cache loses that share again for so many values.
COMPARED_STEPS = 2  # One alone would not show a scheme whose steps alternate.


class RecordedStep:
    """The `bound` integrator's step on a piece of the time grid, for any `width` paths."""

    def __init__(self, bound: BoundIntegrator, grid: TimeGrid, index: int, width: int) -> None:
        _check_is_steady(bound)
        # If the declaration is false, the integrator in use must not get to keep recorded blocks.
        bound = replace(bound, integrator=copy.copy(bound.integrator), warn=None)
        unknowns, self._piece = bound.model.unknowns, grid.piece(index)
        self._u = kernels.empty(unknowns.rows + unknowns.tail, width)
        self._count, self._draw = np.zeros(1), np.zeros(1, int)
        self._seed, self._paths = RecordedSeed(), np.zeros(width, np.int64)
        recording, piece = kernels.KernelRecording(), self._piece
        recording.keep(bound)
        with recording.capturing():
            u: Any = RecordedArray(self._u)
            count: Any = RecordedArray(self._count)
            span = kernels.RecordedSteps(RecordedArray(self._draw), piece.draws)
            t = piece.start + count.reshape(()) * piece.dt
            noise: Any = self._seed, self._paths, span, grid.noise_dt(index)
            increments = bound.model.increments
            dW = increments(*noise)
            new: Any = bound.take(t, t, u, dW, lambda: DrawnSegment(increments, *noise))
            if bound.system.state:
                raise NotReplayable("it keeps a memory in system.state")
            new = bound.checked(new, u)
            new.require_below(kernels.LIMIT)
            bound.lifting.impose(new, t)
            u[...] = new
            count += 1
            span.advance()
        self._repeat, self.calls_python = recording.compiled(), recording.calls_python

    def run(
        self, seed: int, paths: np.ndarray, index: int, steps: int, u: Block, out: Block
    ) -> int:
        """Takes up to so many steps from u to `out`, and returns their number."""
        first, _, first_draw, _, draws = self._piece
        self._seed.set(seed)
        self._count[0], self._draw[0] = index - first, first_draw + (index - first) * draws
        self._paths[:], self._u[...], taken = paths, u, 0
        while taken < steps and (more := self._repeat(steps - taken)):
            taken += more
        out[...] = self._u
        return taken


class StepReplay:
    """The steps of one size from `index` on, for any block of `width` paths of the `seed`.

    It takes one of the `panels` of columns through all steps before the next, so that the work
    stays in the cache. `refusal` says why the steps cannot be replayed, if that has turned out.
    """

    def __init__(self, bound: BoundIntegrator, grid: TimeGrid, index: int, width: int) -> None:
        self._bound, self._grid, self._piece = bound, grid, grid.piece(index)
        # A built-in integrator keeps its replay for later calls, unless an option has changed.
        self._options = bound.options if is_built_in(bound.integrator) else {}
        self.is_verified, self.refusal, self.steps_asked, self.seed = False, "", 0, 0
        self._recorded, self._compared = dict[int, RecordedStep](), 0  # By the panel's width.
        self.panels = _panels(bound, width)

    def suits(self, bound: BoundIntegrator, grid: TimeGrid, index: int) -> bool:
        model, other = self._bound.model, bound.model
        is_same = model.linear is other.linear and model.terms is other.terms
        is_same &= all(bound.options.get(name) is old for name, old in self._options.items())
        return is_same and self._piece is grid.piece(index)

    def run(self, paths: Sequence[int], index: int, steps: int, u: Block) -> tuple[int, Block]:
        """Takes up to so many steps from u. It returns their number, and the new state."""
        first, start, _, dt, _ = self._piece
        # Python must take the step in which the rounding errors are next judged.
        unchecked = (self._bound.model.linear.next_rounding_check - start) / dt - 1
        steps = max(int(min(steps, unchecked - (index - first))), 0)
        numbers, out = path_array(paths), kernels.empty(*u.shape)
        for own in self.panels:
            recorded = self._recorded[own.stop - own.start]
            taken = recorded.run(self.seed, numbers[own], index, steps, u[:, own], out[:, own])
            if taken < steps and own.start:  # The panels before this one have gone too far.
                return self.run(paths, index, taken, u)
            steps = taken
        return steps, out

    def verify(self, paths: Sequence[int], index: int, before: Block, after: Block) -> None:
        """Compares the replay with a step that Python has just taken. The first call records it."""
        try:
            for width in {own.stop - own.start for own in self.panels} - self._recorded.keys():
                self._recorded[width] = RecordedStep(self._bound, self._grid, index, width)
        except NotReplayable as error:
            self.refusal = str(error)
        except Exception as error:  # Python has taken this step, so the stand-ins are at fault.
            self.refusal = f"it cannot be recorded ({type(error).__name__}: {error})"
        if self.refusal:
            return
        taken, replayed = self.run(paths, index, 1, before)
        agrees = taken and np.array_equal(replayed, after)
        # BLAS may round by the width of a block, and each panel would repeat the calls of Python.
        calls_python = any(step.calls_python for step in self._recorded.values())
        if len(self.panels) > 1 and (calls_python or not agrees):
            self.panels, self._recorded, self._compared = [slice(0, len(paths))], {}, 0
            return
        if not agrees:
            self.refusal = "a replayed step differs from the one that Python has taken"
        self._compared += 1
        self.is_verified = not self.refusal and self._compared >= COMPARED_STEPS


def _panels(bound: BoundIntegrator, width: int) -> list[slice]:
    """The last takes the odd paths too, so that each path has the same place in a vector."""
    rows = bound.model.unknowns.total
    # Terms with parameters hold a number for each path of the whole block.
    if rows > MAX_PANEL_ROWS or bound.model.dependences.terms.parameters:
        return [slice(0, width)]
    step = max(2 ** int(math.log2(PANEL_VALUES / rows)), 16)
    ends = [0, *range(step, width - 15, step), width]
    return [slice(start, stop) for start, stop in itertools.pairwise(ends)]


def _check_is_steady(bound: BoundIntegrator) -> None:
    """Refuses what would change from step to step out of the recording's sight."""
    model = bound.model
    if model.unknowns.comm.size > 1:
        raise NotReplayable("the mesh is split")
    if bound.system.state:
        raise NotReplayable("it keeps a memory in system.state")
    if reason := reason_against_replay(model, bound.integrator, bound.backend):
        raise NotReplayable(reason)


def reason_against_replay(model: DiscreteModel, integrator: Integrator, backend: Backend) -> str:
    """One that holds on any ranks and shows before the first step, or else ""."""
    if model.linear.timed or model.terms.switches:
        return "the boundary data or sources change, or a term switches, in time"
    if is_patched(integrator):
        return "its bind has been replaced since the class was defined"
    plugins = [backend, *(noise.model for noise in model.equations.noises)]
    if not all(map(is_built_in, plugins)):  # Another might keep a memory, or count its calls.
        return "the backend or a noise is not built in"
    return ""


class ReplayCache:
    """The replays that the blocks of one scheme share: one for each thread and width.

    A step is recorded once `patience` steps have been asked for, or a third of that at once.
    """

    def __init__(self, patience: float = PATIENCE) -> None:
        self._patience = patience
        self.replays: dict[tuple[int, int], StepReplay] = {}

    def worth_using(
        self, bound: BoundIntegrator, grid: TimeGrid, seed: int, width: int, steps: range
    ) -> StepReplay | None:
        """The replay for these equal steps of so many paths, unless Python should take them."""
        values = bound.model.unknowns.total * width
        if not bound.integrator.replayable or values > MAX_VALUES:
            return None
        replay = self.replays.get(key := (threading.get_ident(), width))
        if not (replay and replay.suits(bound, grid, steps.start)):
            for oldest in [*self.replays][: -KEPT_WIDTHS * threading.active_count()]:
                self.replays.pop(oldest, None)
            replay = self.replays[key] = StepReplay(bound, grid, steps.start, width)
        asked = len(steps) * (values // VALUES_PER_STEP if len(replay.panels) > 1 else 1)
        replay.seed, replay.steps_asked = seed, replay.steps_asked + asked
        pays = replay.is_verified or max(replay.steps_asked, 3 * asked) >= self._patience
        return replay if pays and not replay.refusal else None
