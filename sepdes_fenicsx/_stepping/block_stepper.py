"""The time stepper, which advances one block of paths, and the scheme that it follows."""

import copy
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from .._contracts import Backend, Integrator
from .._discretization import (
    BlockSystem,
    BoundaryLifting,
    BrownianSegment,
    ChosenParameters,
    DiscreteModel,
    DrawnSegment,
    ModelVariants,
    ParameterValues,
    ProcessStep,
    SetupCache,
    StepContext,
    StepDraws,
    Tracked,
    Tracker,
)
from .._errors import BlowUpError
from .._linalg import Block, kernels
from .._parallel import global_sum
from .._registry import label
from .batched_noise import BatchedNoise
from .bound_integrator import BoundIntegrator
from .path_state import PathState
from .plugin_requirements import check_needs
from .stability_monitor import TOO_LONG, StabilityMonitor
from .step_replay import ReplayCache, StepReplay, reason_against_replay
from .time_grid import Steps, TimeGrid, rounded_time

MONITOR = "stability"  # The name of the StabilityMonitor's memory in a PathState.


@dataclass(frozen=True, eq=False)
class Scheme:
    """A discrete model with its integrator, backend and steps, which all blocks of paths share.

    Variants from `dataclasses.replace` share the factors and the rest of the set-up too.
    `dt` and `noise_dt` are as for a Simulation. Read the size of a step from the `grid`. The
    `chosen` parameters take the place of the problem's. The `trackers` follow each path through
    every step, in their order. The problem's processes are always among them. If each step is
    one of several `parts` of a step that it is compared with, it takes that one's moments of the
    noise. With fewer, it would omit the same noise, and the loss would not show.
    """

    model: DiscreteModel
    integrator: Integrator
    backend: Backend
    dt: Steps
    noise_dt: float | None
    shared: SetupCache = field(default_factory=SetupCache)
    chosen: ChosenParameters = field(default_factory=ChosenParameters)
    trackers: Mapping[str, Tracker] = field(default_factory=dict)
    parts: int = 1
    replays: ReplayCache = field(default_factory=ReplayCache, init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "trackers", {**self.trackers, **self.model.processes})
        with self.model.inputs.loaded():
            check_needs(self.model, self.integrator, self.backend)
        # Factors are computed now, and bad input shows at once.
        nominal = self.model.sampler.nominal().table
        u = self.model.initial(0, range(1))
        BlockStepper(self, 0, range(1), PathState(range(1), 0, u, {}, parameters=nominal)).assign(u)

    def with_parameters(self, chosen: ChosenParameters) -> "Scheme":
        """The same scheme for a call with these parameters. Nothing is set up for them yet."""
        other = copy.copy(self)
        object.__setattr__(other, "chosen", chosen)
        return other

    def with_trackers(self, trackers: Mapping[str, Tracker]) -> "Scheme":
        """The same scheme with these trackers in place of its own."""
        other = copy.copy(self)
        object.__setattr__(other, "trackers", {**trackers, **self.model.processes})
        return other

    def parameters(
        self, seed: int, numbers: Sequence[int], state: PathState | None = None
    ) -> ParameterValues:
        """Those of these paths, unless the state has others."""
        if state and state.parameters is not None:
            seed = seed if state.parameter_seed is None else state.parameter_seed
            return ParameterValues(self.model.sampler, seed, state.parameters)
        return self.model.sampler.of_paths(seed, numbers, self.chosen)

    @property
    def paths_differ(self) -> bool:
        """Whether the paths of a call differ, by chance or by their chosen parameters."""
        equations = self.model.equations
        return equations.random or bool(self.chosen.differing(equations.parameters))

    @property
    def has_matrices_per_path(self) -> bool:
        differing = self.chosen.differing(self.model.equations.parameters)
        layers = self.model.dependences
        return bool(layers.data.species or differing & ModelVariants(self.model).per_path())

    @property
    def uses_backend(self) -> bool:
        return not str(self.integrator.noise_filter).startswith("resolvent")

    @property
    def has_default_moments(self) -> bool:
        """Whether its steps take moments of the noise, whose number the core has chosen."""
        return self.integrator.noise_filter == "convolution" and bool(self.shared.choices)

    @property
    def may_be_replayed(self) -> bool:
        """Whether nothing that shows before the first step keeps the steps in Python."""
        model, integrator = self.model, self.integrator
        return (
            integrator.replayable
            and not ModelVariants(model).change_with_steps
            and not reason_against_replay(model, integrator, self.backend)
        )

    @functools.cached_property
    def labels(self) -> dict[str, str]:
        """The plugins' names. Finding them takes longer than a short run, so they are kept."""
        return {"integrator": label(self.integrator), "backend": label(self.backend)}

    @functools.cached_property
    def grid(self) -> TimeGrid:
        return TimeGrid.of(self.dt, self.noise_dt)

    @property
    def first_dt(self) -> float:
        return self.grid.dt(0)

    @property
    def draws(self) -> int:
        """The number of steps of the noise's grid in the first step."""
        return len(self.grid.noise_span(0, 1))


class BlockStepper:
    """Advances the paths `numbers` of a seed. `u` is their state after `index` steps.

    They begin at time 0, or in a `state`. `failures` lists the paths that blew up in the last step.
    `warn` gets the integrator's warnings. Without it, as for trial steps, they are ignored.
    `tracked` has the memories of the scheme's trackers. The blocks of one call share `replays`.
    """

    def __init__(
        self,
        scheme: Scheme,
        seed: int,
        numbers: Sequence[int],
        state: PathState | None = None,
        warn: Callable[[str], None] | None = None,
        replays: ReplayCache | None = None,
    ) -> None:
        self.scheme, self.seed, self.numbers, self.index = scheme, seed, numbers, 0
        self._parameters = scheme.parameters(seed, numbers, state)
        self._variants = ModelVariants(scheme.model)
        self._bounded, self._split = kernels.bounded(), scheme.model.unknowns.comm.size > 1
        self._warn, self._replays = warn, replays or ReplayCache()
        self._monitor: StabilityMonitor | None = None
        self._batched: BatchedNoise | None = None
        if BatchedNoise.pays(scheme.model, len(numbers)):
            self._batched = BatchedNoise(scheme.model, scheme.grid, seed, numbers)
        self.failures, self.tracked = list[BlowUpError](), dict[str, np.ndarray]()
        self._processes = scheme.model.processes
        step, u = (state.step, state.u) if state else (0, None)
        self._start_tracking(self._processes, state.tracked if state else {})
        self._bind(self._model_of_step(step, u, self.parameters), self._last_dt(step))
        if state:
            self.restore(state)
        else:
            self.assign(self._variants.initial_state(self._bound.model, self.parameters, numbers))

    @property
    def system(self) -> BlockSystem:
        return self._bound.system

    @property
    def context(self) -> StepContext:
        return self._bound.context

    @property
    def time(self) -> float:
        return self.scheme.grid.time(self.index)

    @property
    def parameters(self) -> ParameterValues:
        """Those of the paths, with the processes at this moment."""
        return self._parameters.with_processes(self.tracked)

    def state(self) -> PathState:
        """A copy, which later steps leave as it is."""
        memory = {
            k: v.copy() if isinstance(v, np.ndarray) else v for k, v in self.system.state.items()
        }
        tracked = {key: array.copy() for key, array in self.tracked.items()}
        if self._monitor and (of_monitor := self._monitor.memory) is not None:
            tracked[MONITOR] = of_monitor
        return PathState(
            self.numbers,
            self.index,
            self.u.copy(),
            memory,
            tracked,
            self._parameters.table,
            self._parameters.seed,
        )

    def restore(self, state: PathState) -> None:
        self.u, self.index, self.failures = state.u, state.step, []
        if (dt := self._last_dt(state.step)) != self._bound.dt:
            self._bind(self._bound.model, dt)
        self.system.state.clear()
        self.system.state.update(state.memory)
        if self._monitor:
            self._monitor.recall(state.tracked.get(MONITOR))
        self._start_tracking(self.scheme.trackers, state.tracked)

    def assign(self, u: Block) -> None:
        """Takes u as the state, without a copy, and imposes the boundary data on it."""
        self.u = u
        self._lifting_now().impose(u, self.time)
        if self._monitor:
            self._monitor.recall(None)  # A jump is no growth.
        if self.index == 0:  # This is the initial state, and any earlier one does not count.
            self._start_tracking(self.scheme.trackers, self.parameters.processes)

    def track_assignments(self) -> None:
        """Shows the trackers the present state, once all its parts have been assigned."""
        self._track(self.time, self.time)

    @property
    def nodal(self) -> Block:
        """The values of all species at the nodes, the algebraic ones included."""
        model = self.scheme.model
        if not any(e.algebraic for e in model.equations.species):
            return model.terms.completed(self.time, self.u)
        with self.parameters.running(model.unknowns.nodes).current():
            return self.model_now().terms.completed(self.time, self.u)

    def model_now(self) -> DiscreteModel:
        """The model with the coefficients of this moment, and not of a step's middle."""
        return self._variants.at(self.parameters, self.time, self.u)

    @np.errstate(over="ignore", invalid="ignore")  # A path that blows up is reported as such.
    def advance_to(self, index: int) -> None:
        increments, grid = self.scheme.model.increments, self.scheme.grid
        seed, numbers, batched = self.seed, self.numbers, self._batched

        def segment() -> DrawnSegment:
            return DrawnSegment(increments, seed, numbers, span, noise_dt)

        while self._processes and self.index < index:
            span, noise_dt = grid.step(self.index)[2], grid.noise_dt(self.index)
            self.advance(increments(seed, numbers, span, noise_dt), segment())
        while self.index < index:
            self._bind_for_next_step(self._parameters)
            noise_dt = grid.noise_dt(self.index)
            stop = self.index + 1 if self._variants.change_with_steps else index
            stop = min(stop, grid.next_change(self.index))
            if replay := self._replay_until(stop):
                self._replay(replay, stop)
                stop = min(stop, self.index + 1)  # Python takes the step at which a replay stops.
            for start, end, span in grid.equal_steps(self.index, stop):
                before = self.u
                dW = batched(self.index) if batched else increments(seed, numbers, span, noise_dt)
                self._advance(start, end, dW, segment)
                if replay and not replay.is_verified:
                    replay.verify(numbers, self.index - 1, before, self.u)

    @np.errstate(over="ignore", invalid="ignore")
    def advance(self, dW: Block, segment: BrownianSegment | None = None) -> None:
        """One step with these increments, and the rest of their path if it is not straight."""
        start, end, _ = self.scheme.grid.step(self.index)
        whole_path = (lambda: segment) if segment else None
        if not self._processes:
            self._bind_for_next_step(self._parameters)
            self._advance(start, end, dW, whole_path)
            return
        draws = StepDraws.of(segment, self.numbers, self.scheme.grid.dt(self.index))
        nodes = self.scheme.model.unknowns.nodes
        processes = ProcessStep(self._processes, self.parameters, draws, nodes)
        self._bind_for_next_step(processes.means)
        if self.scheme.model.dependences.held_processes:
            self.u = self._bound.lifting.after_jump(self.u, start)
        with processes.current():
            self._advance(start, end, dW, whole_path, processes.ends)

    def _last_dt(self, steps: int) -> float:
        """The size of the last of so many steps, which the integrator's memory belongs to."""
        return self.scheme.grid.dt(max(steps - 1, 0))

    def _lifting_now(self) -> BoundaryLifting:
        """One whose Dirichlet data have the processes of this moment, and not a step's means."""
        if not self.scheme.model.dependences.held_processes:
            return self._bound.lifting
        return BoundaryLifting(self.model_now().linear, self._bound.dt)

    def _model_of_step(
        self, index: int, u: Block | None, parameters: ParameterValues
    ) -> DiscreteModel:
        start, end, _ = self.scheme.grid.step(index)
        return self._variants.at(parameters, (start + end) / 2, u)

    def _bind_for_next_step(self, parameters: ParameterValues) -> None:
        bound, dt, model = self._bound, self.scheme.grid.dt(self.index), self._bound.model
        if self._variants.change_with_steps:
            model = self._model_of_step(self.index, self.u, parameters)
        is_same = model.linear is bound.model.linear and model.terms is bound.model.terms
        if not is_same or dt != bound.dt:
            self._bind(model, dt)
            if dt == bound.dt:  # Otherwise the integrator's past is spaced by another step.
                self.system.state.update(bound.system.state)

    def _bind(self, model: DiscreteModel, dt: float) -> None:
        """Binds the integrator anew, with an empty memory."""
        scheme, lifting = self.scheme, BoundaryLifting(model.linear, dt)
        self._bound = BoundIntegrator(
            model,
            scheme.model,
            self._parameters,
            scheme.integrator,
            scheme.backend,
            scheme.shared,
            lifting,
            self._warn,
            scheme.parts,
        )
        if model.terms.load_terms and model.terms.load_terms.F:
            memory = self._monitor.memory if self._monitor else None
            self._monitor = StabilityMonitor(
                model, self.system, dt, self._bound.trial_step, self._bound.exponential
            )
            self._monitor.recall(memory)

    def _advance(
        self,
        start: float,
        end: float,
        dW: Block,
        segment: Callable[[], BrownianSegment] | None,
        processes_at_end: Tracked | None = None,
    ) -> None:
        self._bound.lifting.begin(start, end)
        u = self._bound.take(start, end, self.u, dW, segment)
        if self._split or not self._bounded(u, self.u):
            u = self._checked(u, end)
        self._bound.lifting.impose(u, end)
        self._accept(start, end, u, processes_at_end)

    def _replay_until(self, stop: int) -> StepReplay | None:
        if self._variants.change_with_steps or self._batched:
            return None
        grid, steps = self.scheme.grid, range(self.index, stop)
        return self._replays.worth_using(self._bound, grid, self.seed, len(self.numbers), steps)

    def _replay(self, replay: StepReplay, stop: int) -> None:
        """Goes on for as long as the replay does. The monitor and the trackers miss nothing."""
        while replay.is_verified and self.index < stop:
            steps = 1 if self.tracked else stop - self.index
            if self._monitor:
                steps = min(steps, self._monitor.stride - self.index % self._monitor.stride)
            taken, u = replay.run(self.numbers, self.index, steps, self.u)
            if taken:
                self.index += taken - 1
                self._accept(*self.scheme.grid.step(self.index)[:2], u)
            if taken < steps:
                return

    def _accept(
        self, start: float, end: float, u: Block, processes_at_end: Tracked | None = None
    ) -> None:
        if self._monitor:
            with np.errstate(all="ignore"):
                unstable = self._monitor.unstable(self.index + 1, end, u)
            if len(unstable):
                self._fail(end, unstable)
        self.u, self.index = u, self.index + 1
        if processes_at_end:
            self.tracked.update(processes_at_end)
            if self.scheme.model.dependences.held_processes:
                self.u = self._lifting_now().after_jump(u, end)
        if self.tracked:
            self._track(start, end)

    def _start_tracking(self, trackers: Mapping[str, Tracker], known: Tracked) -> None:
        for key, tracker in trackers.items():
            if key in known:
                self.tracked[key] = known[key].copy()
            else:
                self.tracked[key] = tracker.start(self, rounded_time(self.time))

    def _track(self, start: float, end: float) -> None:
        start, end = rounded_time(start), rounded_time(end)
        for key, tracker in self.scheme.trackers.items():
            tracker.update(self.tracked[key], self, start, end)

    def _checked(self, u: Block, t: float) -> Block:
        """The result of a step as a block. It raises if a path has blown up on any rank."""
        u = self._bound.checked(u, self.u)
        blown, comm = kernels.blown_up(u), self.scheme.model.unknowns.comm
        if global_sum(comm, len(blown)):
            self._fail(t, np.unique(np.concatenate(comm.allgather(blown))))
        return u

    def _fail(self, t: float, columns: np.ndarray) -> None:
        advice = TOO_LONG if self._monitor else None

        def error(column: int) -> BlowUpError:
            values = self.parameters.select([column]).describe_first_path()
            return BlowUpError(t, self.seed, self.numbers[column], advice, values)

        self.failures = [error(column) for column in columns]
        raise error(columns[0])  # The traceback of a stored one would keep the blocks in memory.
