"""Compiles the argument `observe`, and evaluates all its observables on a block of paths."""

import functools
from collections.abc import Callable, Mapping, Sequence

from mpi4py import MPI

import numpy as np
import ufl

from ..._linalg import Block
from ..._mesh import PointLocator, condition_facets, coordinates, facet_entities, is_region
from ..._parallel import global_sum, warn
from ..._problem import (
    BuiltinObservable,
    Dependence,
    Event,
    Expr,
    FirstPassage,
    Flux,
    Function,
    Maximum,
    Minimum,
    Probe,
    Running,
    user_functions,
)
from ..model import DiscreteModel
from ..space import boundary_terms
from ..spectral.box_nodes import BoxNodes, refuse
from ..spectral.modal_observables import probe_weights
from ..trackers import Tracked, TrackedPaths
from ..varying.parameter_values import ParameterValues
from .boundary_flux import BoundaryFlux
from .events import EventTracker, PassageTracker, RunningFieldTracker, RunningTracker
from .integrals import REMEDY, Evaluator, FunctionalCompiler
from .region_flux import RegionFlux
from .varying_observable import VaryingObservable

type Observable = Function | BuiltinObservable | Event
type Observe = Mapping[str, Observable] | None


class ObservableSet:
    """The compiled observables of a run. If `checked`, it warns of a Flux that is incomplete.

    `forms` are the UFL functionals among them, in the `symbols`, and `labels` name those in
    messages. `described` and `events` identify all observables to a checkpoint. Events can be
    measured only on paths whose scheme has the `trackers`. Those also take the fields `over_time`
    that statistics need, under their labels.
    """

    def __init__(
        self,
        observe: Observe,
        model: DiscreteModel,
        checked: bool = True,
        over_time: Sequence[Running] = (),
    ) -> None:
        if not isinstance(observe, Mapping | None):
            raise TypeError(
                f"observe must be a dict such as {{'mass': lambda u: u * ufl.dx}}, not {observe!r}."
            )
        self._model, self._unknowns, self.names = model, model.unknowns, list(observe or {})
        self.forms, self.described = list[ufl.Form](), list[object]()
        self.symbols: dict[str, Expr] = self._functionals.symbols if observe else {}
        self._evaluators: list[Evaluator | VaryingObservable] = []
        self.labels: list[str] = []  # Of the forms.
        self.trackers = dict[str, EventTracker]()
        self._keys = dict[int, str]()  # Of the events' trackers, by their places among the names.
        for place, (name, given) in enumerate((observe or {}).items()):
            label = f"observe[{name!r}]"
            if not isinstance(name, str):
                raise TypeError(f"{label} needs a string as its name, and {REMEDY}.")
            if isinstance(given, FirstPassage | Running):
                self._track(given, label, checked)
                self._keys[place] = label
            else:
                self._evaluators.append(self._compile(given, label, checked))
        self.over_time = list(dict.fromkeys(over_time))
        for event in self.over_time:
            self.trackers[event.label] = RunningFieldTracker(event, self._unknowns)

    def __call__(self, t: float, u: Block, parameters: ParameterValues | None = None) -> np.ndarray:
        """The values, as observables × paths, by default with nominal parameters. Collective.

        A state alone has no history, so an event gives the value of the observable inside it.
        """
        return self._evaluate(self._evaluators, t, u, parameters)

    def of_paths(self, t: float, paths: TrackedPaths) -> np.ndarray:
        """The values of a stepper's paths at its time t, with those of the events. Collective."""
        if not self._keys:
            return self(t, paths.nodal, paths.parameters)
        values = np.empty((len(self.names), len(paths.parameters)))
        plain = [place for place in range(len(self.names)) if place not in self._keys]
        evaluators = [self._evaluators[place] for place in plain]
        values[plain] = self._evaluate(evaluators, t, paths.nodal, paths.parameters)
        values[self.event_places] = self._events(paths.tracked)
        for place in self.passage_places:  # The time of a step's end may be rounded up.
            values[place, np.isfinite(values[place]) & (values[place] > t)] = t
        return values

    def comparable_events(self, t: float, paths: TrackedPaths, interpolated: bool) -> np.ndarray:
        """The events × paths for estimates of errors, in which no passage time is later than t.

        A step and its halves may end at the same time, which would hide how late that is. So the
        passage times of a reference are `interpolated` within the step.
        """
        values = self._events(paths.tracked)
        for row, (place, key) in enumerate(self._keys.items()):
            if place in self.passage_places:
                time, crossing, *_ = paths.tracked[key]
                values[row] = np.minimum(crossing if interpolated else time, t)
        return values

    def fields_over_time(self, paths: TrackedPaths) -> list[Block]:
        return [paths.tracked[event.label][0] for event in self.over_time]

    def raise_negligible(self, negligible: np.ndarray, sizes: np.ndarray, t: float) -> None:
        """Sets the least sizes that errors of events count against, as observables × 2.

        `sizes` has those of the mean and the spread at each frame up to t. Events count against
        their largest size, since the small extremes of the first moments would need endless steps.
        A few paths say too little of the spread of a passage time, so that counts against t.
        """
        for place in self.event_places:
            negligible[place] = np.maximum(negligible[place], sizes[:, place].max(axis=0))
        for place in self.passage_places:
            negligible[place] = sizes[:, place, 0].max(), t

    @property
    def events(self) -> dict[str, str]:
        return {key: tracker.event.label for key, tracker in self.trackers.items()}

    @property
    def event_places(self) -> list[int]:
        return list(self._keys)

    @property
    def passage_places(self) -> list[int]:
        keys = self._keys.items()
        return [place for place, key in keys if isinstance(self.trackers[key], PassageTracker)]

    @property
    def orders(self) -> list[float]:
        """The highest order in dt of each observable, and of each species of a field over time."""
        orders = [np.inf] * len(self.names)
        for place, key in self._keys.items():
            orders[place] = self._order(self.trackers[key].event)
        return orders + [
            self._order(event) for event in self.over_time for _ in self._unknowns.names
        ]

    def _order(self, observable: object) -> float:
        if isinstance(observable, Running) and observable.kind == "mean":
            return self._order(observable.observable)
        if isinstance(observable, FirstPassage | Running):
            return 0.5 if self._model.equations.noises else 1  # Steps miss √dt of a noisy extreme.
        return np.inf

    def _events(self, tracked: Tracked) -> np.ndarray:
        return np.array([tracked[key][0] for key in self._keys.values()])

    def _evaluate(
        self,
        evaluators: Sequence[Evaluator | VaryingObservable],
        t: float,
        u: Block,
        parameters: ParameterValues | None,
    ) -> np.ndarray:
        nodal = np.ascontiguousarray(u[: self._unknowns.rows])
        parameters = parameters or self._model.sampler.nominal()
        with parameters.running(self._unknowns.nodes).current():
            values = [
                evaluate(t, nodal, parameters)
                if isinstance(evaluate, VaryingObservable)
                else evaluate(t, nodal)
                for evaluate in evaluators
            ]
        return global_sum(self._unknowns.comm, values).reshape(-1, u.shape[1])

    def _track(self, event: Event, label: str, checked: bool) -> None:
        """Adds the event's tracker under its label, after that of any event inside it."""
        inner, inner_label = event.observable, f"{label}.observable"
        if inner is None or isinstance(inner, FirstPassage):
            raise TypeError(
                f"{label} needs an observable with finite values, as in "
                "sx.Running('max', sx.Probe(point)). A Running without one belongs in statistics=."
            )
        if isinstance(inner, Running):
            self._track(inner, inner_label, checked)
        else:
            self._evaluators.append(evaluator := self._compile(inner, inner_label, checked))

        def measure(t: float, paths: TrackedPaths) -> np.ndarray:
            if isinstance(inner, Running):
                return paths.tracked[inner_label][0]
            return self._evaluate([evaluator], t, paths.nodal, paths.parameters)[0]

        if isinstance(event, Running):
            self.trackers[label] = RunningTracker(event, measure)
        else:
            self.trackers[label] = PassageTracker(event, measure)

    def _compile(self, given: object, label: str, checked: bool) -> Evaluator | VaryingObservable:
        if isinstance(given, Probe | Maximum | Minimum | Flux):
            return self._builtin(given, label, checked)
        if not user_functions.is_function(given) or given in _BUILTINS:
            raise TypeError(f"{label} {REMEDY}.")
        self.forms.append(form := self._functionals.form(given, label))
        self.described.append(form)
        self.labels.append(label)
        return self._functional(form, label)

    def _functional(self, form: ufl.Form, label: str) -> Evaluator | VaryingObservable:
        functionals = self._functionals
        if dependence := Dependence([form]):
            return VaryingObservable(
                self._model, dependence, lambda _: functionals.compile(form, label)
            )
        return functionals.compile(form, label)

    def _flux(self, build: Callable[[DiscreteModel], Evaluator]) -> Evaluator | VaryingObservable:
        """A flux is that of the discrete equation, so it varies with all of that."""
        model = self._model
        if dependence := model.dependences.equation:
            return VaryingObservable(model, dependence, build, needs_model=True)
        return build(model)

    def _builtin(
        self, observable: BuiltinObservable, label: str, checked: bool
    ) -> Evaluator | VaryingObservable:
        i, nodes = self._species_number(observable.species, label), self._unknowns.nodes
        self.described.append(described := list[object]([type(observable).__name__, i]))
        rows = np.s_[i * nodes.count : (i + 1) * nodes.count]
        if isinstance(observable, Flux):
            if isinstance(nodes, BoxNodes):
                remedy = "Observe the integral itself, as in -D * u.dx(0) * domain.ds('right')."
                refuse(f"the sx.Flux {label}", remedy)
            domain, where = self._model.equations.domain, observable.where
            e = self._model.equations.species[i]
            if where is not None and is_region(domain, where):
                described.append(domain.dx(where))
                cells = domain.cells(where)
                noisy = [
                    np.isin(part.entities.reshape(-1, 2)[:, 0], cells)
                    for part in e.noisy_boundaries
                ]
                if checked:
                    self._warn_if_noise_crosses(
                        label, bool(e.noise_fluxes) or any(map(np.any, noisy))
                    )
                    held = [r.g for r in e.held_regions or () if np.isin(r.cells, cells).any()]
                    self._warn_if_process_is_held(label, held)
                return self._flux(lambda model: RegionFlux(model, i, cells, label))
            facets = condition_facets(domain, where, label)
            described.append(boundary_terms.facet_measure(facet_entities(nodes.mesh, facets)))
            parts = e.noisy_boundaries + [p for p in e.boundary if p.dirichlet and e.noise_fluxes]
            if checked:
                self._warn_if_noise_crosses(
                    label, any(np.isin(p.facets, facets).any() for p in parts)
                )
                held = [p.g for p in e.boundary if p.dirichlet and np.isin(p.facets, facets).any()]
                self._warn_if_process_is_held(label, held)
            return self._flux(lambda model: BoundaryFlux(model, i, facets))
        if isinstance(observable, Probe):
            place = self._locate(coordinates(observable.point, label), f"The probe {label}")
            described.append(place.point)
            if isinstance(nodes, BoxNodes):
                shares = probe_weights(nodes, i, place.point)
                return lambda t, u: shares @ u[rows]
            rows_near, weights = nodes.delta(place)
            return lambda t, u: weights @ u[i * nodes.count + rows_near]
        return functools.partial(
            _extreme, 1 if isinstance(observable, Maximum) else -1, rows, nodes.comm
        )

    def _warn_if_noise_crosses(self, label: str, crosses: bool) -> None:
        message = (
            f"{label} leaves out what the noise_flux or the boundary's noise carries across, which "
            "has no value at an instant. So its spread is not that of the whole flux, and a path's "
            "mass does not balance. Take what has left from the change of lambda u: u * ufl.dx."
        )
        warn(self._unknowns.comm, message if crosses else None)

    def _warn_if_process_is_held(self, label: str, held: Sequence[object]) -> None:
        message = (
            f"{label} crosses Dirichlet data that take an OrnsteinUhlenbeck. That flux has no "
            "value at an instant, so its spread grows as the mesh is refined. Take what has left "
            "from the change of lambda u: u * ufl.dx, or use sx.Robin with a finite alpha."
        )
        is_rough = Dependence(held).parameters & self._model.dependences.processes
        warn(self._unknowns.comm, message if is_rough else None)

    def _species_number(self, name: str | None, label: str) -> int:
        names = [species or "u" for species in self._unknowns.names]
        if name is None and len(names) == 1:
            return 0
        if name not in names:
            given = "names no species" if name is None else f"has the unknown species {name!r}"
            raise ValueError(f"{label} {given}. Pass species=, with one of {names}.")
        return names.index(name)

    @functools.cached_property
    def _functionals(self) -> FunctionalCompiler:
        return FunctionalCompiler(self._model)

    @functools.cached_property
    def _locate(self) -> PointLocator:
        return PointLocator(self._model.equations.domain)


_BUILTINS = (Probe, Maximum, Minimum, Flux, FirstPassage, Running)


def _extreme(sign: int, rows: slice, comm: MPI.Intracomm, t: float, u: Block) -> np.ndarray:
    """The maximum or minimum on the first rank, and 0 on the others, as all shares are summed."""
    local = (
        u[rows].max(axis=0, initial=-np.inf) if sign > 0 else -u[rows].min(axis=0, initial=np.inf)
    )
    largest = global_sum(comm, local, MPI.MAX)
    return sign * largest if comm.rank == 0 else np.zeros_like(largest)
