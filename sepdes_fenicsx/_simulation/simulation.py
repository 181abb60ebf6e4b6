"""Simulation: a discretized problem, with the methods `run`, `ensemble` and `start`."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from .. import _registry
from .._contracts import Backend, Integrator, with_tol
from .._diagnostics import (
    TIGHT_TOL,
    Findings,
    ResolutionCheck,
    StaleDataCheck,
    VaryingFlowCheck,
    check_observable_tables,
    check_observables,
    plan_pilots,
)
from .._discretization import ChosenParameters, Fields, ObservableSet, Observe
from .._errors import integer
from .._io import CheckpointFile, File, check_ranks, locked
from .._parallel import collective_call
from .._problem import Problem
from .._statistics import NamedStatistics
from .._stepping import Scheme, Steps, TimeGrid
from . import signals
from .manual_paths import ManualPaths
from .pilot_checks import PilotChecks
from .recorded_quantities import Record
from .results import EnsembleResult, RunResult
from .run_context import RunContext
from .run_request import Every, RunRequest
from .settings import Settings, check_counts, choose_seed
from .step_choice.chooser import StepChooser, StepRequest

DEFAULT_TOL = 0.01


class Simulation:
    """A problem, discretized and ready to run. Its matrices are assembled here, once.

    Give a `tol` or a `dt`. With neither, `tol` is 0.01.

    Args:
        problem: The equation, with its domain and its data.
        dt: The time step, or {until: step}. The last of those steps holds for all later times.
        tol: The relative error in time that the means and the spreads may have, at all frames.
            Each call then chooses its steps from pilot paths, and reports them in `settings`.
        integrator: A plugin, by name or as an instance. By default it is "setdm1" with a `dt`, and
            is chosen with the steps otherwise.
        backend: The plugin for the matrix exponential, by name or as an instance.
        discretization: "fem", "lumped", "upwind", "fv", or on a box "spectral".
        degree: The degree of the elements, for "fem".
        projection: "nodal" interpolates f and b ΔW; "l2" projects them exactly.
        noise_dt: The grid that increments are drawn on. Runs that share it share their paths.
        threads: The threads of each rank. By default, the rank's share of the cores.
        block_size: The paths in a block. By default it fits the mesh.
        paths_comm: The ranks that share the paths. Each group of them holds the mesh.

    Raises:
        ValueError: If both `dt` and `tol` are given, or a setting does not suit the problem.
        PluginError: If a plugin is unknown or broken.

    Example:
        >>> problem = sx.Problem(sx.box(1.0, 8), drift=lambda u: -u, initial=1.0, noise=None)
        >>> result = sx.Simulation(problem, tol=0.01).run(T=1.0)
        >>> bool(np.allclose(result.final.x.array, np.exp(-1), rtol=0.01))
        True
    """

    def __init__(
        self,
        problem: Problem,
        dt: Steps | None = None,
        *,
        tol: float | None = None,
        integrator: Integrator | str | None = None,
        backend: Backend | str = Settings.backend,
        discretization: str = Settings.discretization,
        degree: int = Settings.degree,
        projection: str = Settings.projection,
        noise_dt: float | None = None,
        threads: int | None = None,
        block_size: int | None = None,
        paths_comm: MPI.Intracomm = MPI.COMM_WORLD,
    ) -> None:
        # The settings of a result have the backend's tolerance as "tol", and may be passed back.
        if dt is not None and tol is not None:
            backend = _registry.resolve("backend", backend)
            if tol not in (backend.tol, TIGHT_TOL):
                raise ValueError(
                    f"Give dt or tol, not both: tol = {tol!r} is for choosing the steps. The "
                    "tolerance of the matrix exponential is given as "
                    "backend=sx.backend('auto', tol=...)."
                )
            backend = with_tol(backend, tol)
        named = Settings.integrator if integrator is None else integrator
        numerics = (named, backend, discretization, degree, projection, noise_dt)
        self._settings = Settings(*numerics, threads, block_size, paths_comm)
        self._problem = problem
        self._scheme: Scheme | None = None  # With a `tol`, that of the latest call.
        self._chooser: StepChooser | None = None
        if dt is None:
            with self._settings.discretizing(problem) as self._model:
                tol = DEFAULT_TOL if tol is None else tol
                self._chooser = StepChooser(self._model, integrator, backend, noise_dt, tol)
        else:
            self._scheme = self._settings.scheme(problem, dt)
            self._model = self._scheme.model
            self._pilot_checks = PilotChecks(problem)
        self._unknowns, self._flows = self._model.unknowns, VaryingFlowCheck(self._model)
        with collective_call(self._unknowns.comm), self._model.inputs.loaded():
            grid = self._scheme.grid if self._scheme else TimeGrid.of(1.0)
            self._resolution = ResolutionCheck(self._model, grid)
            self._stale_data = StaleDataCheck(self._model)

    @property
    def garding_shift(self) -> float | dict[str, float]:
        """The c₀ in use; for a system, by species. If A varies, it is the nominal one at t = 0.

        Example:
            >>> sx.Simulation(sx.Problem(sx.box(1.0, 8), diffusivity=1.0)).garding_shift
            0.0
        """
        return self._unknowns.by_species(self._model.linear.shifts)

    @property
    def noise_report(self) -> Mapping[str, Any]:
        """What the noise model reports, such as its modes; for a system, by species.

        With several noises, "noises" lists their reports, and those on the boundary come last.
        An integrator that chooses its "moments" adds them, and the share that they leave "missed".
        These belong to the first step, which with a `tol` is that of the latest call.

        Example:
            >>> noise = sx.noise("gaussian-spectrum", modes=4)
            >>> sx.Simulation(sx.Problem(sx.box(1.0, 8), noise=noise)).noise_report["modes"]
            [4]
        """
        scheme = self._scheme
        choice = scheme.shared.choices.get(scheme.first_dt) if scheme else None
        chosen = dataclasses.asdict(choice) if choice else {}
        equations, samplers = self._model.equations, self._model.increments.samplers
        reports = []
        for e in equations.species:
            own = [dict(samplers[equations.noises.index(t.noise)].report) for t in e.noise_terms]
            reports.append(
                {**(own[0] if len(own) == 1 else {"noises": own}), **chosen} if own else {}
            )
        return self._unknowns.by_species(reports)

    def noise_variance(self) -> Fields:
        """The local variance c(x) = Var ΔW(x) / Δt, summed over the noises inside the domain.

        Returns:
            A Function; for a system, a dict of them by species.

        Example:
            >>> problem = sx.Problem(sx.box(1.0, 8), noise=sx.noise("modes", functions=[2.0]))
            >>> float(sx.Simulation(problem).noise_variance().x.array.max())
            4.0
        """
        terms, nodes = self._model.terms, self._unknowns.nodes
        equations = self._model.equations
        variances = [
            sum((terms.variance(equations.noises[k].c, nodes) for k in own), np.zeros(nodes.count))
            for own in equations.noise_indices
        ]
        return self._unknowns.functions(np.concatenate(variances), "noise_variance")

    def run(
        self,
        T: float,
        *,
        seed: int | None = None,
        path: int = 0,
        output: File | None = None,
        every: Every = None,
        observe: Observe = None,
        record: Record = None,
        record_to: File | None = None,
        progress: bool | None = None,
        checkpoint: File | None = None,
        check: bool | None = None,
        parameters: Mapping[str, ArrayLike] | None = None,
    ) -> RunResult:
        """Computes one path from time 0 to T.

        Args:
            T: The final time. With a `dt`, it must be the end of a step.
            seed: Fixes the paths. Without one, a fresh one is drawn and reported.
            path: The number of the path, as in an ensemble of that seed.
            output: A .pvd or .xdmf file for ParaView. Observables go to a CSV file beside it.
            every: The time between frames, or a list of their times, as for `ensemble`.
            observe: {name: function that returns a UFL functional}, measured at each frame.
            record: True to keep all species at each frame, or a list of names. "W" is the noise.
            record_to: An .h5 file that takes the recording, in place of memory.
            progress: Whether to show a bar. By default, on work that takes over 3 seconds.
            checkpoint: A file that is saved as the work goes on, and that the call resumes from.
            check: Which errors to estimate, as for `ensemble`.
            parameters: Numbers by name, in place of those of the problem.

        Returns:
            The `final` state, with the observables and the recording at the frames.

        Raises:
            BlowUpError: If the path leaves the range of floating-point numbers.
            ToleranceError: If no steps meet `tol`, or a solver cannot meet its own tolerance.

        Example:
            >>> sim = sx.Simulation(sx.Problem(sx.box(1.0, 8), diffusivity=1.0, noise="white"))
            >>> sim.run(T=1.0, seed=1, every=0.5, record=True).recorded["u"].shape
            (3, 9)
        """
        path = integer(path, "path", minimum=0)
        files = (output, checkpoint, record_to)
        numbers = range(path, path + 1)
        request = RunRequest(self._model, False, numbers, T, every, observe, record, files)
        return self._compute(request, parameters, seed, progress, check, RunContext.run_result)

    def ensemble(
        self,
        T: float,
        paths: int,
        *,
        seed: int | None = None,
        output: File | None = None,
        every: Every = None,
        observe: Observe = None,
        statistics: NamedStatistics = None,
        record: Record = None,
        record_to: File | None = None,
        on_blow_up: str = "raise",
        progress: bool | None = None,
        checkpoint: File | None = None,
        check: bool | None = None,
        parameters: Mapping[str, ArrayLike] | None = None,
    ) -> EnsembleResult:
        """Computes the statistics of paths 0 to paths − 1, from time 0 to T.

        Args:
            T: The final time. With a `dt`, it must be the end of a step.
            paths: The number of paths.
            seed: Fixes the paths. Without one, a fresh one is drawn and reported.
            output: A .pvd or .xdmf file for ParaView. Observables go to a CSV file beside it.
            every: The time between frames, or a list of their times. By default there are up to 50
                with `output`, `observe` or `record`, and otherwise only the start and the end.
            observe: {name: function that returns a UFL functional}, measured at each frame.
            statistics: Further fields, as {name: an Exceedance, a Quantile or a Running}.
            record: True to keep all species at each frame, or a list of names. "W" is the noise.
                `result.to_function` makes a Function of a row of the recording.
            record_to: An .h5 file that takes the recording, in place of memory.
            on_blow_up: "raise" a BlowUpError that carries the paths before the bad one, or "drop"
                such paths and go on.
            progress: Whether to show a bar. By default, on work that takes over 3 seconds.
            checkpoint: A file that is saved as the work goes on. The same call resumes from it,
                and one with more paths or a later T extends it.
            check: True estimates the errors of the step, the mesh and the sampling, as
                `result.errors`. By default only the step is checked, for about a tenth of the work.
                Both warn of an error above 10%. False checks nothing. Steps that were chosen for a
                `tol` are checked again only with True.
            parameters: {name: a number, or one for each path}, in place of the problem's values
                and draws. Nothing is compiled again.

        Returns:
            The `mean` and the `standard_deviation` at T, with the observables and the recording of
            each path at the frames.

        Raises:
            BlowUpError: If a path leaves the range of floating-point numbers, and is not dropped.
            ToleranceError: If no steps meet `tol`, or a solver cannot meet its own tolerance.

        Example:
            >>> sim = sx.Simulation(sx.Problem(sx.box(1.0, 8), diffusivity=1.0, noise="white"))
            >>> mass = {"mass": lambda u: u * ufl.dx}
            >>> stats = sim.ensemble(T=1.0, paths=16, seed=1, every=0.25, observe=mass)
            >>> stats.observables["mass"].shape
            (16, 5)
        """
        numbers, files = range(integer(paths, "paths")), (output, checkpoint, record_to)
        asked = (every, observe, record, files, statistics, on_blow_up)
        request = RunRequest(self._model, True, numbers, T, *asked)
        return self._compute(request, parameters, seed, progress, check, RunContext.ensemble_result)

    def start(
        self,
        paths: int = 1,
        *,
        seed: int | None = None,
        parameters: Mapping[str, ArrayLike] | None = None,
        observe: Observe = None,
    ) -> ManualPaths:
        """Gives the paths of `ensemble` at time 0, to advance, read, change and resample by hand.

        Args:
            paths: The number of paths.
            seed: Fixes the paths. Without one, a fresh one is drawn and reported.
            parameters: As for `ensemble`.
            observe: What `paths.observe()` measures by default. A `FirstPassage` or a `Running`
                must be named here, since it follows the paths from the start.

        Returns:
            The paths, all in memory.

        Raises:
            ValueError: If the Simulation has no `dt`.

        Example:
            >>> sim = sx.Simulation(sx.Problem(sx.box(1.0, 8), noise="white"), dt=0.1)
            >>> paths = sim.start(4, seed=1)
            >>> paths.advance(0.5)
            >>> paths.values["u"].shape
            (4, 9)
        """
        if self._chooser or not self._scheme:
            raise ValueError(
                "start needs a Simulation with a dt: pilot paths cannot know how far you will go, "
                "or what you will change. To have steps chosen, take s = sim.run(T, every=...)"
                ".settings, and use Simulation(problem, s['dt'], integrator=s['integrator'])."
            )
        count, checked = integer(paths, "paths"), 0
        check_counts(count)
        scheme = self._scheme.with_parameters(self._chosen_parameters(parameters, range(count)))
        with collective_call(self._unknowns.comm):
            observables = ObservableSet(observe, self._model, checked=False)
        scheme = scheme.with_trackers(observables.trackers)

        def check(steps: int) -> None:
            nonlocal checked
            self._stale_data.changes()
            if steps >= 2 * checked:  # Each check goes over all the steps so far.
                with self._model.inputs.loaded():
                    self._resolution.check_run(checked := steps)
                    self._flows.check_until(scheme.grid.time(steps))

        with self._settings.pool(scheme) as pool:
            seed = choose_seed(seed, pool, self._model, range(count))
            check_ranks(pool, scheme, 1, observables, seed, paths=count)
        make_pool = functools.partial(self._settings.pool, scheme, in_memory=count)
        return ManualPaths(scheme, make_pool, seed, count, observe, check, self._pilot_checks)

    def _chosen_parameters(self, parameters: object, paths: range) -> ChosenParameters:
        chosen = ChosenParameters.checked(parameters, self._model.equations.parameters, paths)
        self._flows.check_parameters(chosen)
        return chosen

    def _compute[R: (RunResult, EnsembleResult)](
        self,
        request: RunRequest,
        parameters: object,
        seed: int | None,
        progress: bool | None,
        check: bool | None,
        result_of: Callable[[RunContext], R],
    ) -> R:
        if not isinstance(check, bool | np.bool_ | None):
            raise TypeError(f"check must be True, False or None, but is {check!r}.")
        with collective_call(self._unknowns.comm):
            over_time = request.statistics.over_time
            observables = ObservableSet(request.observe, self._model, over_time=over_time)
            changes = self._stale_data.changes()
            values = self._chosen_parameters(parameters, request.numbers)
            scheme, chosen = self._scheme_for(request, observables, values, progress)
            steps, saved = request.steps[-1], request.checkpoint
            with self._model.inputs.loaded():
                mesh = self._unknowns.nodes.mesh
                check_observables(observables, mesh)
                self._resolution.check_run(steps)
                self._flows.check_until(scheme.grid.time(steps))
                check_observable_tables(observables, mesh, scheme.grid.time(steps))
        # With no seed to draw and no file to write, the ranks of a run have nothing to agree on.
        alone = not (
            request.ensemble or seed is None or request.output or saved or request.record_to
        )

        plan = None
        if check is None or check:
            plan = plan_pilots(scheme, range(steps), len(request.numbers), bool(check))

        with self._settings.pool(scheme, alone) as pool:
            with (
                signals.deferred(bool(saved), unless_handled=bool(request.files)) as received,
                locked(pool.all_ranks, request.files),
                CheckpointFile(saved, pool) if saved else contextlib.nullcontext() as checkpoint,
            ):
                seed = checkpoint.seed if checkpoint and seed is None else seed
                seed = choose_seed(seed, pool, self._model, request.numbers)
                asked = {
                    "paths": len(request.numbers),
                    "on_blow_up": request.drops,
                    "check": str(check),
                }
                check_ranks(pool, scheme, steps, observables, seed, **asked, **request.settings)
                call = RunContext(
                    scheme, request, observables, pool, seed, checkpoint, changes, plan
                )
                call.compute(progress, received)
                result = result_of(call)
            # The files are complete by now, whatever becomes of the check.
            errors = call.errors(self._pilot_checks, bool(check), chosen)
            return result if errors is None else dataclasses.replace(result, errors=errors)

    def _scheme_for(
        self,
        request: RunRequest,
        observables: ObservableSet,
        values: ChosenParameters,
        progress: bool | None,
    ) -> tuple[Scheme, Findings | None]:
        """The call's scheme, and what the pilot paths found if they chose it. Places the frames."""
        if not (chooser := self._chooser):
            assert self._scheme
            request.place_frames(self._scheme.grid, None)
            return self._scheme.with_parameters(values), None
        # Each group of ranks chooses by itself, so that their number cannot matter.
        with self._settings.workers(self._model, chooser.backend, alone=True) as pool:
            scheme, findings = chooser.choose(
                StepRequest(request, observables, values, pool, progress)
            )
        if scheme is not self._scheme:
            self._scheme, self._pilot_checks = scheme, PilotChecks(self._problem)
            self._resolution.use_chosen_steps(scheme.grid)
        request.place_frames(scheme.grid, chooser.tol)
        return scheme.with_parameters(values), findings
