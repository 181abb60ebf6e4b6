"""Records the step of a `replayable` integrator once, and repeats it in C.

A replay calls the same kernels as Python does, so it gives the same path to the last bit. It stops
before a step in which a path blows up, and leaves that step to Python.
"""

import copy
import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._contracts import Backend, Integrator, is_patched
from .._discretization import DiscreteModel, DrawnSegment
from .._linalg import Block, kernels
from .._linalg.kernels import NotReplayable, RecordedArray
from .._registry import is_built_in
from .bound_integrator import BoundIntegrator
from .time_grid import TimeGrid

MAX_VALUES = 140_000  # Of a block. In larger ones, the time that Python takes does not show.
PATIENCE = 600  # Steps. A recording costs as much as Python's share of about a hundred.
COMPARED_STEPS = 2  # One alone would not show a scheme whose steps alternate.


class StepReplay:
    """The steps of one size from `index` on, for any block that is as wide as the `bound` one.

    `refusal` says why they cannot be replayed, if that has turned out.
    """

    def __init__(self, bound: BoundIntegrator, grid: TimeGrid, seed: int, index: int) -> None:
        self._bound, self._seed = bound, seed
        self._piece, self._noise_dt = grid.piece(index), grid.noise_dt(index)
        self.is_verified, self.refusal, self.steps_asked = False, "", 0
        self._repeat: Callable[[int], int] | None = None
        self._compared = 0
        self._filled_paths: Sequence[int] = ()

    def suits(self, bound: BoundIntegrator, grid: TimeGrid, index: int) -> bool:
        model, other = self._bound.model, bound.model
        is_same = model.linear is other.linear and model.terms is other.terms
        return is_same and self._piece is grid.piece(index)

    def run(self, paths: Sequence[int], index: int, steps: int, u: Block) -> tuple[int, Block]:
        """Takes up to so many steps from u. It returns their number, and the new state."""
        assert self._repeat is not None
        first, start, first_draw, dt, draws = self._piece
        # Python must take the step in which the rounding errors are next judged.
        unchecked = (self._bound.model.linear.next_rounding_check - start) / dt - 1
        steps = int(min(steps, unchecked - (index - first)))
        if paths is not self._filled_paths:
            self._paths[:] = self._filled_paths = paths
        self._count[0], self._draw[0] = index - first, first_draw + (index - first) * draws
        self._u[...] = u
        return self._repeat(steps), self._u.copy()

    def verify(self, paths: Sequence[int], index: int, before: Block, after: Block) -> None:
        """Compares the replay with a step that Python has just taken. The first call records it."""
        if not self._repeat:
            try:
                self._repeat = self._record(*before.shape)
            except NotReplayable as error:
                self.refusal = str(error)
            except Exception as error:  # Python has taken this step, so the stand-ins are at fault.
                self.refusal = f"it cannot be recorded ({type(error).__name__}: {error})"
            if self.refusal:
                return
        taken, replayed = self.run(paths, index, 1, before)
        if not (taken and np.array_equal(replayed, after)):
            self.refusal = "a replayed step differs from the one that Python has taken"
        self._compared += 1
        self.is_verified = not self.refusal and self._compared >= COMPARED_STEPS

    def _record(self, rows: int, paths: int) -> Callable[[int], int]:
        _check_is_steady(self._bound)
        # If the declaration is false, the integrator in use must not get to keep recorded blocks.
        bound = replace(self._bound, integrator=copy.copy(self._bound.integrator), warn=None)
        self._u, self._count, self._draw = kernels.empty(rows, paths), np.zeros(1), np.zeros(1, int)
        self._paths = np.zeros(paths, np.int64)
        recording, piece = kernels.Recording(), self._piece
        recording.keep(bound)
        with recording.capturing():
            u: Any = RecordedArray(self._u)
            count: Any = RecordedArray(self._count)
            span = kernels.RecordedSteps(RecordedArray(self._draw), piece.draws)
            t = piece.start + count.reshape(()) * piece.dt
            noise: Any = self._seed, self._paths, span, self._noise_dt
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
        return recording.compiled()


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
    """The replays that the blocks of one seed and scheme share: one for each thread and width.

    A step is recorded once `patience` steps have been asked for, or a third of that at once.
    """

    def __init__(self, patience: float = PATIENCE) -> None:
        self._patience = patience
        self.replays: dict[tuple[int, int], StepReplay] = {}

    def worth_using(
        self, bound: BoundIntegrator, grid: TimeGrid, seed: int, width: int, steps: range
    ) -> StepReplay | None:
        """The replay for these equal steps of so many paths, unless Python should take them."""
        if not bound.integrator.replayable or bound.model.unknowns.total * width > MAX_VALUES:
            return None
        replay = self.replays.get(key := (threading.get_ident(), width))
        if not (replay and replay.suits(bound, grid, steps.start)):
            replay = self.replays[key] = StepReplay(bound, grid, seed, steps.start)
        replay.steps_asked += len(steps)
        pays = replay.is_verified or max(replay.steps_asked, 3 * len(steps)) >= self._patience
        return replay if pays and not replay.refusal else None
