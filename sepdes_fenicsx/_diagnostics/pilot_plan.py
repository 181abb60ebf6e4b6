"""Decides how many pilot paths and steps a check can afford, by counts of operations.

The unit is one unknown of one path in one plain step, which takes about 25 ns. Nothing here depends
on the threads, the ranks or the clock.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from .._stepping import Scheme, block_width

# The default budget is a share of the call's work, or that of a small job if that is more. The
# counts are rough, so the share leaves a margin to the tenth that is promised.
SHARE = 0.075
SMALL_JOB = 10**7
THOROUGH_JOB = 10**8  # The budget of check=True is the call's work, or this much.
CALLS = 800  # What the function calls of one step cost, for a block of any size.
SETUP = {1: 20, 2: 200, 3: 1000}  # A factorisation, for each unknown, by the mesh's dimension.
FRAMES = 16  # The default check looks at no more than these of the call's frames.
FURTHER_FRAMES = 8  # Each window has about so many frames of its own.
MAX_VALUES = 4_000_000  # In one state of all pilot paths.
MIN_PATHS = 4  # The fewest that tell a difference from noise.
MAX_PATHS = 512
MIN_WINDOW = 2  # Steps.
MIN_FIRST_WINDOW = 16  # The first few steps from time 0 say little of later ones.


@dataclass(frozen=True)
class PilotPlan:
    """`paths` pilot paths over the `spans` of steps, with each step cut into `parts`.

    `whole` says that there is one span, which is the whole call. If the step proves too long, a
    second budget pays for trials of shorter ones, whose parts may add up to `trial_parts`.
    If the paths scatter too much, one of the `second_looks` follows, which are (paths, steps).
    If the spans leave out the start and the first step is far off, `first_steps` follow instead.
    """

    paths: int
    parts: int
    spans: tuple[range, ...]
    whole: bool = False
    trial_parts: int = 0
    second_looks: tuple[tuple[int, int], ...] = ()
    first_steps: int = 0


def plan_pilots(scheme: Scheme, steps: range, paths: int, thorough: bool) -> PilotPlan:
    """Whole paths if the check is `thorough` or can afford them, and else their start and end."""
    costs = _Costs(scheme)
    blocks = math.ceil(paths / block_width(scheme.model.unknowns.total))
    work = len(steps) * blocks * costs.step_of_call(paths / blocks) + paths * costs.own_matrices
    budget = max(work, THOROUGH_JOB) if thorough else max(SHARE * work, SMALL_JOB)
    budget -= costs.setup(steps)

    def affordable_steps(pilots: int, parts: int, frames: int = FRAMES + FURTHER_FRAMES) -> int:
        return costs.steps_within(budget, pilots, parts, min(frames, len(steps) + 1))

    def plan(pilots: int, parts: int, *spans: range, trial_parts: int = 0) -> PilotPlan:
        further = budget if thorough else max((0.1 - SHARE) * work, 2 * SMALL_JOB)
        most = min(MAX_PATHS, MAX_VALUES // scheme.model.unknowns.total)
        counts = [k * pilots for k in (4, 8, 16, 32) if k * pilots <= most]
        looks = [(k, costs.steps_within(further, k, 2, FURTHER_FRAMES)) for k in counts]
        first = min(costs.steps_within(further, pilots, parts, FURTHER_FRAMES), len(steps))
        return PilotPlan(pilots, parts, spans, spans == (steps,), trial_parts, tuple(looks), first)

    def whole_paths(pilots: int, parts: int) -> PilotPlan:
        return plan(pilots, parts, steps, trial_parts=affordable_steps(pilots, 2) // len(steps))

    pilot_counts = _pilot_counts(scheme, costs, paths, thorough)
    part_counts = (16, 8, 4) if thorough else (8, 4, 2)
    for pilots, parts in itertools.product(pilot_counts, part_counts):
        if affordable_steps(pilots, parts) >= len(steps):
            return whole_paths(pilots, parts)

    pilots, parts = pilot_counts[-1], part_counts[-1]
    if thorough:
        return whole_paths(pilots, parts)
    length = affordable_steps(pilots, parts)
    if length >= 2 * MIN_FIRST_WINDOW:
        first = max(length // 4, MIN_FIRST_WINDOW)
        last = length - first
        return plan(pilots, parts, steps[:first], steps[-last:])

    pilots = min(pilots, MIN_PATHS)
    length = affordable_steps(pilots, parts, FURTHER_FRAMES)
    if length >= min(MIN_WINDOW, len(steps)):
        if MIN_WINDOW < length < len(steps):
            length -= 1  # For a look at the first step.
        return plan(pilots, parts, steps[-length:])
    return plan(pilots, parts)


class _Costs:
    """What a scheme's work costs. A step costs its `calls` once, and `per_path` for each path.

    Each path costs `own_matrices` once.
    """

    def __init__(self, scheme: Scheme) -> None:
        self._scheme, model = scheme, scheme.model
        moments = max((choice.moments for choice in scheme.shared.choices.values()), default=1)
        effort, noise_filter = (1 + moments) / 2, str(scheme.integrator.noise_filter)
        if noise_filter.endswith("J)"):  # It linearises each path.
            effort *= 12
        else:  # A scheme with moments that declares no cost may have several stages.
            assumed = 4 if noise_filter == "convolution" else 1
            effort = max(effort, scheme.integrator.relative_cost or assumed)
        calls, values = CALLS, model.unknowns.total
        if model.terms.load_terms:  # Terms with derivatives, and the monitor of their stability.
            calls, values = 8 * calls, 3 * values
        reported = [sampler.report.get("modes") for sampler in model.increments.samplers]
        modes = sum(math.prod(counts) for counts in reported if isinstance(counts, list))
        self.calls: float = effort * calls
        self.per_path = effort * (values + modes / 4)
        if scheme.uses_backend:
            self.per_path *= scheme.backend.relative_cost
        self.own_matrices, layers = 0.0, model.dependences
        new_matrices = 300 * CALLS + 2 * SETUP[model.unknowns.nodes.mesh.topology.dim] * values
        if scheme.has_matrices_per_path:  # Such paths are stepped one by one.
            self.per_path, self.calls = self.calls + 3 * self.per_path, 0
            if layers.data.species or layers.data.times:
                self.per_path += new_matrices
            else:
                self.own_matrices = new_matrices
        elif layers.data.times:
            self.calls += new_matrices

    def step(self, paths: float) -> float:
        return self.calls + self.per_path * (paths + 2)  # Few paths leave the vector lanes empty.

    def step_of_call(self, paths: float) -> float:
        """Unlike those of pilot paths, the call's own steps may be replayed."""
        if not self._scheme.may_be_replayed:
            return self.step(paths)
        # A replay saves the calls. A small block then stays in the cache, at half the usual cost.
        kernels = max(self.step(paths) - 2 * self.calls, self.per_path * paths / 2)
        monitor = CALLS if self._scheme.model.terms.load_terms else 0  # It stays in Python.
        return kernels + monitor

    def steps_within(self, budget: float, paths: int, parts: int, frames: int) -> int:
        """How far the paths and their finer versions get. A frame costs as much as a plain step."""
        frame = 2 * CALLS + self._scheme.model.unknowns.total * (paths + 2)
        left = budget - 2 * paths * self.own_matrices - frames * frame
        return int(left / self.step(paths) / (1 + parts))

    def setup(self, steps: range) -> float:
        """Of the finer scheme: once for each change of the size of the steps."""
        unknowns = self._scheme.model.unknowns
        sizes = sum(piece.first < steps.stop for piece in self._scheme.grid.pieces)
        return sizes * (100 * CALLS + SETUP[unknowns.nodes.mesh.topology.dim] * unknowns.total)


def _pilot_counts(scheme: Scheme, costs: _Costs, paths: int, thorough: bool) -> list[int]:
    """The numbers of pilot paths to choose from, the largest first."""
    if not scheme.paths_differ:
        return [1]
    most = int(np.clip(paths // 4, 64, 256)) if thorough else 32
    most = min(most, max(MAX_VALUES // scheme.model.unknowns.total, 8))
    if scheme.has_matrices_per_path:
        return [min(most, 16), MIN_PATHS]
    # On a small mesh the calls cost most, so further paths cost next to nothing.
    almost_free = costs.calls // costs.per_path
    fewest = min(int(np.clip(almost_free, 16 if thorough else 8, 32)), most)
    return list(range(most, max(fewest - 8, 7), -8))
