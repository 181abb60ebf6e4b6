"""The numerics of a problem, and the two ways to run it."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import numpy as np

from .._contracts import Backend, Integrator
from .._discrete import Fields, Observables, Observe, Resolution
from .._equation import Problem
from .._errors import integer
from .._output import File
from .._paths import Batch, Paths, Settings, check_shifts, choose_seed
from . import signals
from .archive import Archive
from .checkpoint import Checkpoint, verify
from .course import Course, Observer
from .identity import check_ranks, identify
from .losses import Losses
from .origin import origin, settings
from .output import Output
from .progress import Progress
from .readings import Readings
from .request import Request
from .results import EnsembleResult, RunResult
from .snapshot import Snapshot
from .speeds import Speeds
from .statistics import FirstPath, Moments, Statistics
from .tally import Tally

STATISTICS = Statistics(FirstPath(), Moments())


class Simulation:
    """A problem, discretized and ready to run. Assembly and factorisation happen here, once.

    Args:
        dt: the time step.
        integrator, backend: plugins, by name or as instances.
        discretization: "fem", "lumped", "upwind" or "fv".
        degree: of the elements, for "fem".
        projection: "nodal" interpolates f and b ΔW; "l2" projects them exactly.
        noise_dt: the grid that increments are drawn on. Runs that share it share their paths.
        threads: per rank. By default, the rank's share of the cores.
        block_size: paths per block. By default it fits the mesh.
        paths_comm: the ranks that share the paths. Each group of them holds the mesh.
    """

    def __init__(
        self,
        problem: Problem,
        dt: float,
        *,
        integrator: Integrator | str = Settings.integrator,
        backend: Backend | str = Settings.backend,
        discretization: str = Settings.discretization,
        degree: int = Settings.degree,
        projection: str = Settings.projection,
        noise_dt: float | None = None,
        threads: int | None = None,
        block_size: int | None = None,
        paths_comm: MPI.Intracomm = MPI.COMM_WORLD,
    ) -> None:
        numerics = (integrator, backend, discretization, degree, projection, noise_dt)
        self._settings = Settings(*numerics, threads, block_size, paths_comm)
        self._scheme = self._settings.scheme(problem, dt)
        self._model, self._unknowns = self._scheme.model, self._scheme.model.unknowns
        self._resolution = Resolution(self._model, self._scheme.dt)
        self._snapshot = Snapshot(self._model)

    @property
    def garding_shift(self) -> float | dict[str, float]:
        """The c₀ in use; for a system, by species."""
        return self._unknowns.by_species(self._model.linear.shifts)

    @property
    def noise_report(self) -> Mapping[str, Any]:
        """What the noise model reports, such as its modes; for a system, by species.

        An integrator that chooses its "moments" adds them, and the share that they leave "missed".
        """
        choice = self._scheme.shared.choices.get(self._scheme.dt)
        chosen = dataclasses.asdict(choice) if choice else {}
        samplers, drivers = self._model.increments.samplers, self._model.equations.drivers
        return self._unknowns.by_species(
            {} if k is None else {**samplers[k].report, **chosen} for k in drivers
        )

    def noise_variance(self) -> Fields:
        """The local variance c(x) = Var ΔW(x) / Δt as a Function; for a system, by species."""
        terms, nodes = self._model.terms, self._unknowns.nodes
        noises = [e.noise for e in self._model.equations.species]
        variances = [terms.variance(w.c, nodes) if w else np.zeros(nodes.count) for w in noises]
        return self._unknowns.functions(np.concatenate(variances), "noise_variance")

    def run(
        self,
        T: float,
        *,
        seed: int | None = None,
        path: int = 0,
        output: File | None = None,
        every: float | None = None,
        observe: Observe = None,
        progress: bool | None = None,
        checkpoint: File | None = None,
    ) -> RunResult:
        """One path from time 0 to T. The other arguments are those of `ensemble`."""
        path = integer(path, "path", minimum=0)
        numbers = range(path, path + 1)
        request = Request(self._scheme, False, numbers, T, every, bool(observe), output, checkpoint)
        fields, observed, seed = self._follow(request, seed, observe, progress)
        observed = {name: values[0] for name, values in observed.items()}
        return RunResult(
            fields["path"], request.times, observed, seed, path, **origin(self._scheme, T)
        )

    def ensemble(
        self,
        T: float,
        paths: int,
        *,
        seed: int | None = None,
        output: File | None = None,
        every: float | None = None,
        observe: Observe = None,
        progress: bool | None = None,
        checkpoint: File | None = None,
    ) -> EnsembleResult:
        """The statistics of paths 0 to paths − 1, from time 0 to T.

        Args:
            seed: fixes the paths. Without one, a fresh one is drawn and reported.
            output: a .pvd or .xdmf file for ParaView. Observables go to a CSV file beside it.
            every: the time between frames. By default there are up to 50 with `output` or
                `observe`, and otherwise only the start and the end.
            observe: {name: function that returns a UFL functional}, measured at each frame.
            progress: whether to show a bar. By default, on work that takes over 3 seconds.
            checkpoint: a file that is saved as the work goes on. The same call resumes from it.
        """
        numbers = range(integer(paths, "paths"))
        request = Request(self._scheme, True, numbers, T, every, bool(observe), output, checkpoint)
        fields, observed, seed = self._follow(request, seed, observe, progress)
        return EnsembleResult(
            **fields,
            times=request.times,
            observables=observed,
            seed=seed,
            paths=len(numbers),
            **origin(self._scheme, T),
        )

    def _follow(
        self, request: Request, seed: int | None, observe: Observe, progress: bool | None
    ) -> tuple[dict[str, Fields], dict[str, np.ndarray], int]:
        """The fields at the last frame, the observables and the seed."""
        scheme, model, unknowns = self._scheme, self._model, self._unknowns
        numbers, steps, output, saved = (
            request.numbers,
            request.steps[-1],
            request.output,
            request.checkpoint,
        )
        observables, changes = Observables(observe, model), self._snapshot.changes()
        self._resolution.check_run(steps)
        check_shifts(scheme, steps)
        # With no seed to draw and no file to write, the ranks of a run have nothing to agree on.
        alone = not (request.ensemble or seed is None or output or saved)

        with self._settings.team(scheme, alone) as team, signals.deferred(bool(saved)) as received:
            archive = Archive(saved, team) if saved else None
            seed = archive.seed if archive and seed is None else seed
            seed = choose_seed(seed, team, model, numbers)
            check_ranks(
                team, scheme, steps, observables, seed, paths=len(numbers), **request.settings
            )
            paths = Paths(team, functools.partial(Batch, scheme, seed), numbers[:0])
            course = Course(request.ensemble, numbers, request.steps, request.times, paths)
            readings = Readings(course, observables)
            tally = Tally(course, STATISTICS, unknowns, output.parent if output else None)
            observers: list[Observer] = [Progress(course, progress), readings, tally]
            observers.append(Losses(course, scheme))
            if model.terms.weak:
                observers.append(Speeds(course, model))
            if output:
                about = {"seed": seed, **settings(scheme, request.times[-1])}
                observers.append(Output(course, model, output, tally, readings.named, about))
            if archive:
                identity = identify(scheme, steps, observables, numbers, seed, **request.settings)
                identity.digests.update(changes)
                verify(archive, identity, scheme, steps, observables)
                observers.append(
                    Checkpoint(archive, identity, course, unknowns, observers, received)
                )
            course.follow(observers)

        driven_by = model.equations.history + [(seed, numbers)] * bool(model.equations.noises)
        last = {
            "sample" if request.ensemble and k == "path" else k: v for k, v in tally.last.items()
        }
        return (
            {k: unknowns.functions(v, k, driven_by) for k, v in last.items()},
            readings.named,
            seed,
        )
