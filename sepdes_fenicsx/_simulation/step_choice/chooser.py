"""Sets up the search for the steps of a call, and remembers its outcome for like calls."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ... import _registry
from ..._contracts import Backend, Integrator, with_tol
from ..._diagnostics import Findings, longest_step
from ..._discretization import (
    ChosenParameters,
    DiscreteModel,
    ObservableSet,
    SetupCache,
)
from ..._errors import PluginError, multiple, positive
from ..._io import CheckpointFile
from ..._stepping import Scheme, TimeGrid, WorkerPool, check_needs
from ..pilot_checks import fingerprint
from ..progress_bar import progress_bar
from ..run_request import RunRequest
from .data_times import DataInTime
from .exactness import has_explicit_terms
from .pilots import Pilots
from .search import StepSearch, cheapest, quietly, step_cost
from .spans import Spans

KEPT = 8  # Choices, each with the factors of its steps.


class StepRequest(NamedTuple):
    """A call of `run` or `ensemble` that needs steps. `values` are its parameters."""

    request: RunRequest
    observables: ObservableSet
    values: ChosenParameters
    pool: WorkerPool
    progress: bool | None


class ChosenSteps(NamedTuple):
    scheme: Scheme
    findings: Findings


class StepChooser:
    """Chooses steps for `tol`, and an integrator if that is None."""

    def __init__(
        self,
        model: DiscreteModel,
        integrator: Integrator | str | None,
        backend: Backend | str,
        noise_dt: float | None,
        tol: float,
    ) -> None:
        self._model, self.tol = model, positive(tol, "tol")
        if self.tol >= 1:
            raise ValueError(f"tol = {tol!r} must be below 1. It is a share: 0.01 stands for 1%.")
        self.backend = _registry.resolve("backend", backend)
        self._noise_dt = None if noise_dt is None else positive(noise_dt, "noise_dt")
        self._integrators = offered = _offered()
        self._reference = next((i for i in offered if i.noise_filter == "convolution"), None)
        if integrator is not None:
            self._integrators = [_registry.resolve("integrator", integrator)]
            check_needs(model, self._integrators[0], self.backend)
        elif not offered:
            raise PluginError("No installed integrator offers itself. Name one as integrator=.")
        self._kept = dict[object, ChosenSteps]()

    def choose(self, call: StepRequest) -> ChosenSteps:
        """Collective on the ranks of the mesh, which are all that the call's pool may have."""
        request = call.request
        if request.checkpoint:
            with CheckpointFile(request.checkpoint, call.pool) as file:
                stored = file.header["identity"]["exact"] if file.header else {}
            if stored and stored.get("tol") != self.tol:
                was = f"tol={stored['tol']}" if "tol" in stored else f"dt={stored['dt']}"
                raise file.refusal(f"belongs to a call with {was}, not with tol={self.tol}")
            if stored:
                return self._resume(stored, call)
        key = (
            request.T,
            request.asked_times().tobytes(),
            request.has_default_frames,
            *(fingerprint(call.observables, self._model, share * request.T) for share in (0.37, 1)),
            *((name, array.tobytes()) for name, array in sorted(call.values.values.items())),
        )
        if not all(call.pool.all_ranks.allgather(key in self._kept)):
            self._kept[key] = self._search(self._integrators, self.backend, {}, call)
            self._kept = dict([*self._kept.items()][-KEPT:])
        return self._kept[key]

    def _resume(self, stored: dict[str, Any], call: StepRequest) -> ChosenSteps:
        """A checkpoint's integrator and steps stay. Only those beyond its T are chosen."""
        named = (i for i in self._integrators if _registry.label(i) == stored["integrator"][0])
        integrator = next(named, self._integrators[0])  # If it differs, the file is refused.
        grid = TimeGrid.of(stored["dt"], stored["noise_dt"])
        backend = with_tol(self.backend, min(self.backend.tol, stored.get("backend tol", 1)))
        if stored["T"] * (1 + 1e-11) < call.request.T:
            ends = [*(p.start for p in grid.pieces[1:]), grid.time(grid.nearest_index(stored["T"]))]
            taken = {end: piece.dt for end, piece in zip(ends, grid.pieces, strict=True)}
            return self._search([integrator], backend, taken, call)
        scheme = Scheme(self._model, integrator, backend, **grid.settings())
        note = f"The steps for tol = {self.tol:g} are those of the checkpoint."
        return ChosenSteps(scheme, Findings(notes=[note]))

    def _search(
        self,
        integrators: list[Integrator],
        backend: Backend,
        taken: dict[float, float],
        call: StepRequest,
    ) -> ChosenSteps:
        model, request, T = self._model, call.request, call.request.T
        for t in [T, *request.asked_times().tolist()]:
            if self._noise_dt and t:
                multiple(t, "T" if t == T else "The frame at t", self._noise_dt, "noise_dt")
        solvers = set(model.linear.solver_log)
        with quietly():
            data = DataInTime(model, T, call.values)
            times = [*request.asked_times().tolist(), *data.kinks]
            spans = Spans.through(times, T, self._noise_dt, taken).bisected(data.bends)
            spans = spans.finer(spans.sizes / longest_step(model))
            if call.observables.trackers:
                spans = spans.for_events()
            paths = self._pilot_paths(call.values)
            schemes = self._schemes(integrators, backend, float(spans.sizes[0]))
            schemes = [scheme.with_parameters(call.values.shuffled()) for scheme in schemes]
            schemes = [scheme.with_trackers(call.observables.trackers) for scheme in schemes]
        with progress_bar(call.pool, 0, call.progress, " pilot steps") as bar:
            bar.set_description_str("Choosing steps", refresh=False)
            pilots = Pilots(call.observables, call.pool, paths, self._reference, bar.update)
            searches = [StepSearch(s, spans, request.frames, pilots, self.tol) for s in schemes]
            best = cheapest(searches, lambda news: bar.set_postfix_str(news, refresh=False))
        model.linear.solver_log.intersection_update(solvers)  # Results name their own solvers.
        assert best.findings
        grid, known = best.spans.grid(), best.scheme.shared.choices
        # Choosing moments is slow. The first step does it again, since the result reports on that.
        later = {piece.dt for piece in grid.pieces} - {grid.dt(0)}
        shared = SetupCache(choices={dt: known[dt] for dt in later & known.keys()})
        scheme = replace(best.scheme, **grid.settings(), shared=shared, trackers={})
        return ChosenSteps(scheme, best.findings)

    def _pilot_paths(self, values: ChosenParameters) -> int:
        model = self._model
        if not (model.equations.random or values.differing(model.equations.parameters)):
            return 1
        if model.dependences.data.parameters or model.dependences.data.species:
            return 16  # Each has a set-up of its own.
        # On a small mesh, further paths cost next to nothing.
        return int(np.clip(4096 // model.unknowns.total, 16, 256))

    def _schemes(self, integrators: list[Integrator], backend: Backend, dt: float) -> list[Scheme]:
        """Of those integrators that do not refuse the problem. The cheapest come first."""
        schemes, refusals, shared = list[Scheme](), [], SetupCache()
        is_ito = not any(e.stratonovich for e in self._model.equations.species)
        for integrator in integrators:
            if schemes and integrator.stratonovich_noise and is_ito:
                break
            is_costly = schemes and step_cost(integrator) > 1.5 * step_cost(schemes[0].integrator)
            if is_costly and not has_explicit_terms(self._model):  # It has nothing to do better.
                break
            try:
                schemes.append(Scheme(self._model, integrator, backend, dt, None, shared))
            except ValueError as refusal:
                refusals.append(refusal)
        if not schemes:
            raise refusals[0]
        return schemes


def _offered() -> list[Integrator]:
    """The built-in integrators that declare a cost, so that installing others changes no result."""
    names = [
        name
        for name, points in _registry.installed("integrator").items()
        if any(
            _registry.package(p) == _registry.OWN_PACKAGE and p.load().relative_cost for p in points
        )
    ]
    integrators = map(_registry.integrator, names)
    return sorted(integrators, key=lambda i: (i.stratonovich_noise, step_cost(i)))
