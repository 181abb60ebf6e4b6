"""Repeats a few pilot paths more finely, on the same noise, and estimates the errors from that."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

from .._contracts import with_tol
from .._discretization import (
    DiscreteModel,
    EvaluationPoints,
    ModalUnknowns,
    ObservableSet,
    ParameterValues,
    QuadratureEvaluation,
    SetupCache,
    Tracked,
    is_additive,
)
from .._linalg import Block, Map
from .._parallel import global_sum
from .._stepping import Scheme, Steps, WorkerPool
from .paired_differences import MEAN, SPREAD, Differences, paired_differences
from .pilot_paths import PilotPaths, Window
from .sensitivity import NEGLIGIBLE_MEAN, ObservableSensitivity

SPURIOUS_SPREAD = 0.01  # As a share of an observable's values.
FAR = 0.1  # The error of a first step that shows a transient.
EARLY = 0.01  # Before this share of the last frame's time, a flux may be that of an initial jump.
RECENT = 0.75  # Frames after this share of the last frame's time are recent.
TINY = 1e-7  # A species below this share of the largest may be only rounding.
TIGHT_TOL = 1e-12  # For a backend whose usual errors would show in an observable.
MIN_BLOCK = 2000  # Values in a block of paths. Smaller blocks gain nothing from more threads.


@dataclass(frozen=True)
class Comparison:
    """The errors of a scheme, as arrays of frames × quantities × (MEAN, SPREAD).

    The quantities are the `species`, the observables, and the species of each field over time.
    `negligible` has for each of them the size below which no error matters, and `orders` the order
    that it is extrapolated with. A backend may give the mean of each an error of `backend_errors`,
    which shorter steps share.
    """

    times: np.ndarray
    species: int
    errors: Differences
    negligible: np.ndarray
    orders: np.ndarray
    backend_errors: np.ndarray

    @property
    def peaks(self) -> np.ndarray:
        """The largest size of each quantity. The first instants of an observable do not count."""
        sizes = self.errors.size.copy()
        sizes[self.times < EARLY * self.times[-1], self.species :] = 0
        return sizes.max(axis=0)

    @property
    def scale(self) -> np.ndarray:
        return np.maximum(self.peaks, self.negligible)

    def backend_may_cause(self, share: float) -> bool:
        return bool((self.backend_errors > share * self.scale[:, MEAN]).any())

    def of_paths(self, paths: int) -> np.ndarray:
        """The typical errors of the statistics of so many paths, or of one path itself."""
        return np.sqrt(self.errors.bias**2 + self.errors.scatter**2 / paths)

    def is_far_off_at_first(self, sizes: np.ndarray) -> bool:
        """Whether the mean of a field is off by FAR of its size in `sizes`, at the second frame."""
        # A species that starts from zero may be equally wrong after a step of any size.
        is_wrong = (self.errors.certain[1] > FAR * sizes) & (self.errors.size[0] > 0)
        return bool(is_wrong[: self.species, MEAN].any())

    def relative(self, errors: np.ndarray, scale: np.ndarray, final: bool) -> np.ndarray:
        """The `errors` as shares of the `scale`.

        If the last frame is `final`, its fields count against their own size instead, since a
        result shows them alone. An oscillation may just be passing through zero then, so the
        largest error of the recent frames counts against their largest size.
        """
        errors, sizes = errors.copy(), np.maximum(scale, self.errors.size)
        if final:
            fields = slice(self.species)
            recent = self.times >= RECENT * self.times[-1]
            least_size = np.maximum(NEGLIGIBLE_MEAN * scale, self.negligible)
            recent_size = np.maximum(self.errors.size[recent].max(axis=0), least_size)
            errors[-1, fields] = errors[recent, fields].max(axis=0)
            sizes[-1, fields] = recent_size[fields]
        return errors / np.where(sizes > 0, sizes, np.inf)


def refined(scheme: Scheme, parts: int, /, **changes: Any) -> Scheme:
    """The scheme with each of its steps cut into so many equal parts, and these other `changes`."""
    dt: Steps
    if isinstance(scheme.dt, Mapping):
        dt = {until: step / parts for until, step in scheme.dt.items()}
    else:
        dt = scheme.dt / parts
    noise_dt = None if scheme.noise_dt is None else scheme.noise_dt / parts
    changes = {"shared": SetupCache(choices=dict(scheme.shared.choices)), "parts": parts, **changes}
    return dataclasses.replace(scheme, dt=dt, noise_dt=noise_dt, **changes)


def compare(
    coarse: Scheme,
    fine: Scheme,
    window: Window,
    observables: Sequence[ObservableSet],
    pool: WorkerPool,
    disturbance: float | Block = 0.0,
    progress: Callable[[int], object] = lambda steps: None,
) -> Comparison:
    """The errors of `coarse`, from a scheme that is `refined` or has better elements. Collective.

    `observables` has a set for each of the two. With a `disturbance`, the second's paths are scaled
    up by that share at the start and after a quarter of the window. Errors of the pilot paths are
    raised on all ranks. `progress` is told of the steps since the frame before.
    """
    parts = round(coarse.first_dt / fine.first_dt)
    coarse = coarse.with_trackers(observables[0].trackers)
    fine = fine.with_trackers(observables[1].trackers)
    make_pilots = functools.partial(PilotPaths, coarse, fine, parts, window, disturbance)
    pilots = pool.map(make_pilots, _blocks(window.paths, coarse.model, pool), threaded=False)
    parameters = window.parameters_of(coarse, range(window.paths))
    quantities = on_each_group(pool, _Quantities, coarse.model, fine.model, observables, parameters)
    times = [coarse.grid.time(frame) for frame in window.frames]

    def of_pilots(method: str, *arguments: object) -> list[Any]:
        return pool.collect(pool.map(operator.methodcaller(method, *arguments), pilots))

    by_frame = []
    strides = np.diff(window.frames, prepend=window.frames[0]).tolist()
    for frame, t, stride in zip(window.frames, times, strides, strict=True):
        coarse_u, fine_u = _joined(of_pilots("at", frame))
        if coarse.model.processes:
            quantities.set_processes(of_pilots("processes"))
        events = of_pilots("events", t, observables) if observables[0].event_places else []
        over_time = []
        if observables[0].over_time:
            blocks = of_pilots("fields_over_time", observables[0])
            over_time = [_joined(pairs) for pairs in zip(*blocks, strict=True)]
        by_frame.append(
            on_each_group(pool, quantities.differences, t, coarse_u, fine_u, events, over_time)
        )
        progress(stride)
    errors = _stacked(by_frame)
    species = len(coarse.model.unknowns.names)
    orders = np.minimum([np.inf] * species + [*observables[0].orders], claimed_order(coarse))
    if parts > 1:
        errors = _extrapolated(errors, parts, orders[:, None])

    largest = errors.size.max(axis=0)
    sizes = largest[:species]
    is_rounding = (sizes[:, MEAN] > 0) & (sizes[:, MEAN] < TINY * sizes[:, MEAN].max())
    if pool.all_ranks.bcast(is_rounding.any() and not np.any(disturbance)):
        is_rounding &= _changes_wholly(coarse, window, pool)
    sensitivity = on_each_group(pool, quantities.sensitivity, times[-1], fine_u, sizes, is_rounding)
    negligible = sensitivity.negligible(largest)
    least = SPURIOUS_SPREAD * largest[:, MEAN]
    raised = spurious_spreads(errors, species, parts) & (least > negligible[:, SPREAD])
    negligible[raised, SPREAD] = least[raised]
    observables[0].raise_negligible(negligible[species:], errors.size[:, species:], times[-1])

    backend_errors = np.zeros(len(largest))
    if coarse.uses_backend and coarse.backend.tol > TIGHT_TOL:
        responses = sensitivity.to_backend(window.frames[-1])
        responses[species:][observables[0].passage_places] = 0  # They are not in units of time.
        backend_errors[: len(responses)] = coarse.backend.tol * responses
    found = Comparison(np.array(times), species, errors, negligible, orders, backend_errors)
    return pool.all_ranks.bcast(found)  # All ranks must decide alike, whatever their rounding.


def _changes_wholly(scheme: Scheme, window: Window, pool: WorkerPool) -> np.ndarray:
    """Which species do so after a disturbance like that of rounding. Units have no part in it."""
    unknowns, one_path = scheme.model.unknowns, dataclasses.replace(window, paths=1)
    disturbance = 1e-11 * (1 + np.cos(np.arange(unknowns.rows + unknowns.tail) ** 2))[:, None]
    no_observables = [ObservableSet(None, scheme.model)] * 2
    found = compare(scheme, scheme, one_path, no_observables, pool, disturbance)
    return (found.errors.bias.max(axis=0) > 0.1 * found.peaks)[:, MEAN]


def spurious_spreads(errors: Differences, species: int, parts: int) -> np.ndarray:
    """Which quantities are observables whose spread falls with the step, at an order above 1/3.

    One that the equation conserves has no other spread, so no step gets it right against itself.
    """
    coarse, fine = (sizes[..., SPREAD].max(axis=0) for sizes in (errors.first_size, errors.size))
    return (coarse > parts ** (1 / 3) * fine) & (np.arange(len(fine)) >= species) & (parts > 1)


def with_tight_backend(scheme: Scheme) -> Scheme:
    backend, choices = with_tol(scheme.backend, TIGHT_TOL), dict(scheme.shared.choices)
    return dataclasses.replace(scheme, backend=backend, shared=SetupCache(choices=choices))


def on_each_group[*A, T](pool: WorkerPool, work: Callable[[*A], T], *arguments: *A) -> T:
    """Calls `work` on every rank. A failure in one group of ranks is raised in all."""
    return pool.map(lambda _: work(*arguments), [None])[0]


class _Quantities:
    """The species and the observables of two models, whose elements may differ."""

    def __init__(
        self,
        coarse: DiscreteModel,
        fine: DiscreteModel,
        observables: Sequence[ObservableSet],
        parameters: ParameterValues,
    ) -> None:
        self._coarse, self._fine, self._fine_model = coarse.unknowns, fine.unknowns, fine
        self._coarse_observables, self._fine_observables = observables
        self._parameters = parameters
        self._event_places = observables[0].event_places
        self._coarse_points: EvaluationPoints = self._coarse.nodes
        self._fine_points: EvaluationPoints = self._fine.nodes
        self._to_fine: Map = lambda u: u
        if coarse is not fine and isinstance(self._coarse, ModalUnknowns):
            self._to_fine = functools.partial(self._coarse.interpolated, finer=self._fine)
            self._coarse_points = self._fine_points
        elif coarse is not fine:  # Their nodes differ, but a quadrature rule's points do not.
            degree = 2 * int(fine.settings["degree"])
            self._coarse_points = QuadratureEvaluation(self._coarse.nodes, degree)
            self._fine_points = QuadratureEvaluation(self._fine.nodes, degree)
        volumes = self._coarse_points.weights
        self._weights = volumes / global_sum(self._coarse.comm, volumes.sum())
        self._extremes = np.full((2, len(self._fine.names)), -np.inf)  # The largest of u and of −u.

    def set_processes(self, blocks: Sequence[Tracked]) -> None:
        joined = {key: np.hstack([block[key] for block in blocks]) for key in blocks[0]}
        self._parameters = self._parameters.with_processes(joined)

    def differences(
        self,
        t: float,
        coarse_u: Block,
        fine_u: Block,
        events: Sequence[np.ndarray],
        over_time: Sequence[tuple[Block, Block]],
    ) -> Differences:
        """Of each quantity of a Comparison."""
        found = self._of_species(coarse_u, fine_u)
        coarse_values = self._coarse_observables(t, coarse_u, self._parameters)
        fine_values = self._fine_observables(t, fine_u, self._parameters)
        parts = self._fine.split(fine_u)
        extremes = [(u.max(initial=-np.inf), -u.min(initial=np.inf)) for u in parts]
        self._extremes = np.maximum(self._extremes, np.transpose(extremes))
        if events:
            places = self._event_places
            coarse_values[places], fine_values[places] = np.concatenate(events, axis=-1)
        for a, b in zip(coarse_values, fine_values, strict=True):
            found.append(paired_differences(a[None], b[None], np.ones(1), MPI.COMM_SELF))
        for coarse, fine in over_time:
            found += self._of_species(coarse, fine)
        return _stacked(found)

    def _of_species(self, coarse: Block, fine: Block) -> list[Differences]:
        found, species = [], np.split(self._to_fine(coarse), len(self._coarse.names))
        for a, b in zip(species, self._fine.split(fine), strict=True):
            a, b = self._coarse_points.values(a), self._fine_points.values(b)
            found.append(paired_differences(a, b, self._weights, self._coarse.comm))
        return found

    def sensitivity(
        self, t: float, fine_u: Block, sizes: np.ndarray, is_rounding: np.ndarray
    ) -> ObservableSensitivity:
        observe = functools.partial(self._fine_observables, t, parameters=self._parameters)
        ranges = global_sum(self._fine.comm, self._extremes, MPI.MAX).sum(axis=0)
        return ObservableSensitivity(
            self._fine_model, observe, fine_u, t, sizes, ranges, is_rounding
        )


def _blocks(paths: int, model: DiscreteModel, pool: WorkerPool) -> list[range]:
    """This group's blocks of the pilot paths, which are shared out in bundles of MIN_BLOCK."""
    bundle = math.ceil(MIN_BLOCK / model.unknowns.total)
    shares = pool.share(range(math.ceil(paths / bundle)))
    return [range(bundle * share.start, min(bundle * share.stop, paths)) for share in shares]


def _joined(pairs: Sequence[tuple[Block, Block]]) -> tuple[Block, Block]:
    """The coarse and the fine values of all blocks of paths."""
    return np.hstack([coarse for coarse, _ in pairs]), np.hstack([fine for _, fine in pairs])


def _stacked(parts: Sequence[Differences]) -> Differences:
    """The parts along a new first axis."""
    return Differences(*(np.array(arrays) for arrays in zip(*parts, strict=True)))


def _extrapolated(errors: Differences, parts: int, order: np.ndarray) -> Differences:
    """Richardson's correction for the share of the error that the finer steps have too."""
    factor = 1 / (1 - parts**-order)
    names = ("bias", "certain", "doubt", "scatter")
    return errors._replace(**{name: factor * getattr(errors, name) for name in names})


def claimed_order(scheme: Scheme) -> float:
    """The weak order that the integrator claims. Rough noise lowers it, so 2 is the most."""
    if scheme.model.dependences.data.species:  # A step takes such a diffusivity at its start.
        return 1.0
    integrator = scheme.integrator
    order = integrator.weak_order or 1
    if is_additive(scheme.model):
        order = max(order, integrator.additive_weak_order or 1)
    return float(np.clip(order, 1, 2))
