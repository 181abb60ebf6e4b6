"""The numerics of a problem, and the two ways to run it."""

import functools
from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import numpy as np

from .._contracts import Backend, Integrator
from .._discrete import Fields, Observables, Observe, Resolution
from .._equation import Problem
from .._errors import integer
from .._output import File, check_beside, file_name
from .._paths import Batch, Paths, Settings, check_counts, check_shifts, choose_seed
from . import signals
from .archive import Archive
from .checkpoint import Checkpoint, verify
from .course import Course, Observer, schedule
from .identity import check_ranks, identify
from .output import Output
from .progress import Progress
from .readings import Readings
from .results import EnsembleResult, RunResult
from .snapshot import Snapshot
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
        """What the noise model reports, such as its modes; for a system, by species."""
        samplers, drivers = self._model.increments.samplers, self._model.equations.drivers
        return self._unknowns.by_species(
            {} if k is None else {**samplers[k].report} for k in drivers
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
        fields, times, observed, seed = self._follow(
            False, range(path, path + 1), T, seed, output, every, observe, progress, checkpoint
        )
        return RunResult(fields["path"], times, {k: v[0] for k, v in observed.items()}, seed, path)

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
        fields, times, observed, seed = self._follow(
            True, numbers, T, seed, output, every, observe, progress, checkpoint
        )
        return EnsembleResult(
            **fields, times=times, observables=observed, seed=seed, paths=len(numbers)
        )

    def _follow(
        self,
        ensemble: bool,
        numbers: range,
        T: float,
        seed: int | None,
        output: File | None,
        every: float | None,
        observe: Observe,
        progress: bool | None,
        checkpoint: File | None,
    ) -> tuple[dict[str, Fields], np.ndarray, dict[str, np.ndarray], int]:
        """The fields at the last frame, the times, the observables and the seed."""
        scheme, model, unknowns = self._scheme, self._model, self._unknowns
        steps, times = schedule(T, scheme.dt, every, bool(output or observe))
        check_counts(steps[-1] * scheme.draws, numbers.stop)
        output = None if output is None else file_name(output, "output", "run.pvd")
        checkpoint = None if checkpoint is None else file_name(checkpoint, "checkpoint", "run.ckpt")
        if checkpoint and output:
            check_beside(output, checkpoint, ensemble)
        observables = Observables(observe, model)
        changes = self._snapshot.changes()
        self._resolution.check_run(steps[-1])
        check_shifts(scheme, steps[-1])
        # With no seed to draw and no file to write, the ranks of a run have nothing to agree on.
        alone = not (ensemble or seed is None or output or checkpoint)

        with self._settings.team(scheme, alone) as team, signals.deferred(bool(checkpoint)) as got:
            archive = Archive(checkpoint, team) if checkpoint else None
            seed = choose_seed(
                archive.seed if archive and seed is None else seed, team, model, numbers
            )
            call = "ensemble" if ensemble else f"run of path {numbers.start}"
            asked = dict(call=call, every=float(f"{times[1]:.12g}"), output=bool(output))
            check_ranks(team, scheme, steps[-1], observables, seed, paths=len(numbers), **asked)

            paths = Paths(team, functools.partial(Batch, scheme, seed), numbers[:0])
            course = Course(ensemble, numbers, steps, times, paths)
            readings = Readings(course, observables)
            tally = Tally(course, STATISTICS, unknowns, output.parent if output else None)
            observers: list[Observer] = [Progress(course, progress), readings, tally]
            if output:
                observers.append(Output(course, model, output, tally, readings.named))
            if archive:
                identity = identify(scheme, steps[-1], observables, numbers, seed, **asked)
                # What runs is then not the problem as it reads now.
                identity.digests.update({f"{k} as assembled": v for k, v in changes.items()})
                verify(archive, identity, scheme, steps[-1], observables)
                observers.append(Checkpoint(archive, identity, course, unknowns, observers, got))
            course.follow(observers)
        last = {"sample" if ensemble and k == "path" else k: v for k, v in tally.last.items()}
        driven_by = model.equations.history + [(seed, numbers)] * bool(model.equations.noises)
        fields = {kind: unknowns.functions(v, kind, driven_by) for kind, v in last.items()}
        return fields, times, readings.named, seed
