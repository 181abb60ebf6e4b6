"""The numerics of a problem, and the two ways to run it."""

import contextlib
import math
import os
from collections.abc import Callable, Mapping
from typing import Any

from mpi4py import MPI

import numpy as np

from .. import _registry
from .._contracts import Backend, Integrator
from .._discrete.model import Model
from .._equation.problem import Problem
from .._errors import integer, multiple, positive
from .job import Job, Request
from .paths import Scheme
from .results import EnsembleResult, Fields, RunResult, functions, statistics
from .statistics import Moments
from .team import Team, assemble_team, block_width, one_blas_thread

type File = str | os.PathLike[str] | None
type Observe = Mapping[str, Callable[..., Any]] | None

DEFAULT_FRAMES = 50
COUNTER_LIMIT = 2**32  # The generator counts paths and steps in 32 bits each.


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
        integrator: Integrator | str = "setdm1",
        backend: Backend | str = "auto",
        discretization: str = "fem",
        degree: int = 1,
        projection: str = "nodal",
        noise_dt: float | None = None,
        threads: int | None = None,
        block_size: int | None = None,
        paths_comm: MPI.Intracomm = MPI.COMM_WORLD,
    ) -> None:
        dt = positive(dt, "dt")
        noise_dt = dt if noise_dt is None else positive(noise_dt, "noise_dt")
        multiple(dt, "dt", noise_dt, "noise_dt")
        integrator = _registry.resolve("integrator", integrator)
        backend = _registry.resolve("backend", backend)
        self._threads = None if threads is None else integer(threads, "threads")
        if "one-thread" in backend.needs:
            self._threads = 1
        block_size = None if block_size is None else integer(block_size, "block_size")
        self._paths_comm = paths_comm
        with one_blas_thread() if threads == 1 or paths_comm.size > 1 else contextlib.nullcontext():
            self._model = model = Model(problem, discretization, degree, projection)
            self._scheme = Scheme(model, integrator, backend, dt, noise_dt)
        self._width = block_size or block_width(math.ceil(model.operator.size / model.comm.size))

    @property
    def garding_shift(self) -> Any:
        """The c₀ in use; for a system, by species."""
        return self._by_species(self._model.shifts)

    @property
    def noise_report(self) -> Any:
        """What the noise model reports, such as its modes; for a system, by species."""
        samplers, driver = self._model.samplers, self._model.problem._driver
        return self._by_species([{} if k is None else dict(samplers[k].report) for k in driver])

    def noise_variance(self) -> Fields:
        """The local variance c(x) = Var ΔW(x) / Δt as a Function; for a system, by species."""
        model = self._model
        variances = [
            np.zeros(model.size)
            if k is None
            else model._nodal_variances[model.problem._variances[k]]()
            for k in model.problem._driver
        ]
        return functions(model, np.concatenate(variances), "noise_variance")

    def run(
        self,
        T: float,
        *,
        seed: int | None = None,
        path: int = 0,
        output: File = None,
        every: float | None = None,
        observe: Observe = None,
        progress: bool | None = None,
        checkpoint: File = None,
    ) -> RunResult:
        """One path from time 0 to T. The other arguments are those of `ensemble`."""
        path = integer(path, "path", minimum=0)
        request = self._request(
            False, range(path, path + 1), T, seed, output, every, observe, progress, checkpoint
        )
        # With no seed to draw and no file to write, ranks have nothing to agree on.
        alone = seed is not None and output is None and checkpoint is None
        seed, moments, observed = self._execute(request, alone)
        final = functions(self._model, moments.first, "path")
        return RunResult(final, request.times, {k: v[0] for k, v in observed.items()}, seed, path)

    def ensemble(
        self,
        T: float,
        paths: int,
        *,
        seed: int | None = None,
        output: File = None,
        every: float | None = None,
        observe: Observe = None,
        progress: bool | None = None,
        checkpoint: File = None,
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
        request = self._request(
            True, numbers, T, seed, output, every, observe, progress, checkpoint
        )
        seed, moments, observed = self._execute(request, alone=False)
        fields = {"sample": moments.first, **statistics(moments)}
        return EnsembleResult(
            **{kind: functions(self._model, values, kind) for kind, values in fields.items()},
            times=request.times,
            observables=observed,
            seed=seed,
            paths=len(numbers),
        )

    def _team(self, alone: bool = False) -> contextlib.AbstractContextManager[Team]:
        mesh = self._model.comm
        return assemble_team(mesh, mesh if alone else self._paths_comm, self._threads, self._width)

    def _execute(self, request: Request, alone: bool) -> tuple[int, Moments, dict[str, np.ndarray]]:
        with self._team(alone) as team:
            job = Job(self._scheme, team, request)
            return job.seed, *job.execute()

    def _request(
        self,
        ensemble: bool,
        paths: range,
        T: float,
        seed: int | None,
        output: File,
        every: float | None,
        observe: Observe,
        progress: bool | None,
        checkpoint: File,
    ) -> Request:
        dt = self._scheme.dt
        steps = multiple(T, "T", dt, "dt")
        if max(steps * self._scheme.draws, paths.stop) > COUNTER_LIMIT:
            raise ValueError(f"At most {COUNTER_LIMIT} paths and steps of noise_dt are possible.")
        if not isinstance(output, str | os.PathLike | None):
            raise TypeError(f"output must be a file name such as 'run.pvd', but is {output!r}.")
        if every is not None:
            stride = multiple(every, "every", dt, "dt")
        else:
            stride = math.ceil(steps / DEFAULT_FRAMES) if output or observe else steps
        frames = [*range(0, steps, stride), steps]
        times = np.array([*(float(f"{frame * dt:.15g}") for frame in frames[:-1]), T], dtype=float)
        return Request(ensemble, paths, frames, times, seed, output, observe, progress, checkpoint)

    def _by_species(self, values: list[Any]) -> Any:
        named = dict(zip(self._model.names, values, strict=True))
        return named.get(None, named)
