"""Stepping by hand: paths that the user advances, reads, changes and resamples."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NoReturn, Self

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from .._diagnostics import check_observable_tables
from .._discretization import Observe
from .._errors import BlowUpError, number
from .._io import node_order
from .._mesh import sorted_by_position
from .._parallel import collective_call, warn
from .._problem import FirstPassage, Running
from .._statistics import NamedStatistics, StatisticSet
from .._stepping import ActivePaths, PathState, Scheme, WorkerPool
from .manual_parameters import ManualParameters
from .manual_values import ManualValues
from .noise_history import NoiseHistory, history_of
from .observable_cache import ObservableCache
from .pilot_checks import PilotChecks
from .provenance import provenance, solver_names
from .result_assembly import ensemble_result
from .results import EnsembleResult
from .settings import check_counts


class ManualPaths:
    """Paths that are stepped by hand, as `Simulation.start` returns them. All are in memory.

    `len` gives their number, and `copy.copy` paths that go on without them. Under MPI, all ranks
    make each call.

    Attributes:
        nodes: the 3 × n coordinates of the nodes, in the order of a row of `values`.

    Example:
        >>> problem = sx.Problem(sx.box(1.0, 8), noise="white")
        >>> paths = sx.Simulation(problem, dt=0.1).start(4, seed=1)
        >>> paths.advance(0.5)
        >>> paths.values["u"] *= 0.5
        >>> paths
        4 paths of seed 1 at t = 0.5, stepped by hand
    """

    def __init__(
        self,
        scheme: Scheme,
        make_pool: Callable[[], WorkerPool],
        seed: int,
        count: int,
        observe: Observe,
        check_run: Callable[[int], None],
        pilot_checks: PilotChecks,
    ) -> None:
        self._scheme, self._make_pool, self._check_run = scheme, make_pool, check_run
        self._model, self._unknowns = scheme.model, scheme.model.unknowns
        self._seed, self._t, self._observables = seed, 0.0, ObservableCache(self._model)
        self._observe, self._pilot_checks = dict(observe or {}), pilot_checks
        self._next_checked_step: float = 0
        self._tables_checked = dict[tuple[str, ...], int]()  # The step, by observables' names.
        self._unused = count  # The first path whose noise none has had.
        self._warned_of_dirichlet = False
        self._order = node_order(self._unknowns)
        self.nodes = self._order.x.copy()
        with make_pool() as pool:
            self._all_ranks = pool.all_ranks
            self._start(pool, range(count), None)

    @property
    def t(self) -> float:
        """The time that the paths have reached."""
        return self._t

    @property
    def seed(self) -> int:
        """The seed, which repeats these paths."""
        return self._seed

    @property
    def values(self) -> ManualValues:
        """The state by species, as arrays of paths × `nodes` to read and to assign to."""
        return self._values

    @property
    def parameters(self) -> ManualParameters:
        """By name, each path's number. Assign to an entry, or change it in place."""
        return self._parameters

    def __len__(self) -> int:
        return len(self._paths.numbers)

    def __repr__(self) -> str:
        return f"{len(self)} paths of seed {self.seed} at t = {self.t:g}, stepped by hand"

    def __copy__(self) -> Self:
        """The same paths with the same noise, which go on without these."""
        copied = object.__new__(type(self))
        with self._working() as paths:
            vars(copied).update(vars(self))
            ManualPaths._start(copied, paths.pool, paths.numbers, self._state())
        return copied

    def __deepcopy__(self, memo: object) -> Self:
        return self.__copy__()

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "Paths that are stepped by hand cannot be pickled. Keep their values or their "
            "result(), or start them in the process that needs them."
        )

    def advance(self, until: float) -> None:
        """Steps all paths on to a later time. After an error, all of them are still at `t`.

        Now and then it checks the step, as `ensemble` does, until that has given a warning.

        Args:
            until: the time to reach, which must be the end of a step.

        Raises:
            ValueError: if `until` is before `t`, or is not the end of a step.
            BlowUpError: if a path blows up.

        Example:
            >>> problem = sx.Problem(sx.box(1.0, 8), noise="white")
            >>> paths = sx.Simulation(problem, dt=0.1).start(4, seed=1)
            >>> paths.advance(0.5)
            >>> paths.t
            0.5
        """
        grid = self._scheme.grid
        step = grid.index(until, "until") if number(until, "until") > 0 else 0
        if step < self._paths.step or until < 0:
            raise ValueError(
                f"until = {until!r} is before t = {self.t!r}. It is a time, not a span."
            )
        check_counts(grid.noise_span(0, step).stop)
        with self._working() as paths:
            if step == paths.step:
                return
            self._check_run(step)
            start, states = paths.step, [block.state() for block in paths.blocks]
            paths.warnings.clear()
            try:
                sum(paths.advance(step))
            except BaseException as error:
                paths.pool.wait()
                paths.step = start
                for block, state in zip(paths.blocks, states, strict=True):
                    block.restore(state)
                if isinstance(error, BlowUpError) and error.path in paths.numbers:
                    error.add_note(
                        f"It is row {paths.numbers.index(error.path)} of values, and a run repeats "
                        f"it only if it was left alone. All paths are still at t = {self.t:g}: "
                        "change it, or select the others."
                    )
                raise
            self._t = float(until)
            self._values.retire()
            if step >= self._next_checked_step:
                self._check_step(range(start, step), states, paths.pool)

    def observe(self, observables: Observe = None) -> dict[str, np.ndarray]:
        """Measures the paths at the time `t`.

        Args:
            observables: a dict like the `observe` of `ensemble`. By default, that of `start`.

        Returns:
            For each name, an array with one number for each path.

        Raises:
            ValueError: if it has an event that `start` did not get under the same name.

        Example:
            >>> problem = sx.Problem(sx.box(1.0, 8), noise="white")
            >>> paths = sx.Simulation(problem, dt=0.1).start(4, seed=1)
            >>> paths.observe({"p": sx.Probe(0.5)})["p"].shape
            (4,)
        """
        observables = self._observe if observables is None else observables
        with collective_call(self._unknowns.comm):
            measure = self._observables(observables)
        for name, given in observables.items():
            if isinstance(given, FirstPassage | Running) and given != self._observe.get(name):
                raise ValueError(
                    f"The event {name!r} needs every step since t = 0. Name it in "
                    "start(observe=...), and then call observe() without an argument."
                )
        step, names = self._paths.step, tuple(measure.names)
        if step and step >= 2 * self._tables_checked.get(names, 0):
            with self._model.inputs.loaded():
                check_observable_tables(measure, self._unknowns.nodes.mesh, self.t)
            self._tables_checked[names] = step
        with self._working() as paths:
            parts = paths.collect(lambda block: measure.of_paths(self.t, block))
        return dict(zip(names, np.hstack(parts), strict=True))

    def select(self, indices: ArrayLike) -> None:
        """Keeps the paths in these rows, in this order.

        Where a row comes more than once, the first goes on as it would have, and each copy has a
        noise of its own from now on. A copy keeps the history of its events.

        Args:
            indices: rows of `values`, as integers or as a boolean mask.

        Raises:
            TypeError: if `indices` is neither.
            ValueError: if a row does not exist, no path is left, or the ranks select differently.

        Example:
            >>> problem = sx.Problem(sx.box(1.0, 8), noise="white")
            >>> paths = sx.Simulation(problem, dt=0.1).start(4, seed=1)
            >>> paths.select([0, 0, 3])
            >>> len(paths)
            3
        """
        rows = _rows(indices, len(self))
        if any(other != rows for other in self._all_ranks.allgather(rows)):
            raise ValueError("The ranks select different paths. Draw the indices with one seed.")
        first = {row: i for i, row in reversed(list(enumerate(rows)))}
        fresh = itertools.count(self._unused)
        old = self._paths.numbers
        numbers = [old[r] if first[r] == i else next(fresh) for i, r in enumerate(rows)]
        check_counts(unused := next(fresh))
        with self._working() as paths:
            state = replace(self._state().select(rows), numbers=numbers)
            paths.start(numbers, state)
        self._parameters.follow(self._scheme.parameters(self._seed, numbers, state))
        self._unused = unused
        self._values.retire()

    def result(self, statistics: NamedStatistics = None) -> EnsembleResult:
        """The statistics of the paths at the time `t`.

        Args:
            statistics: further fields, as for `ensemble`, but none that is taken over time.

        Returns:
            An EnsembleResult, without observables and without estimated errors.

        Example:
            >>> problem = sx.Problem(sx.box(1.0, 8), noise="white")
            >>> paths = sx.Simulation(problem, dt=0.1).start(4, seed=1)
            >>> paths.advance(0.5)
            >>> paths.result().paths
            4
        """
        named = StatisticSet(statistics, self._unknowns)
        if named.over_time:
            raise ValueError(
                "Paths that are stepped by hand keep no history of their fields. Use ensemble, or "
                "follow single points with start(observe={name: sx.Running(kind, sx.Probe(x))})."
            )
        with self._working() as paths:
            parts = paths.collect(named.of_paths)
            size = len(paths.pool.first_round(range(len(self))))
            origin = provenance(self._scheme, self.t)
            origin["settings"]["solvers"] = solver_names(self._scheme, paths.pool)
        # Merged round by round, the sums have the rounding errors of an ensemble.
        ends = zip(itertools.accumulate(part.paths for part in parts), parts, strict=True)
        rounds = itertools.groupby(ends, lambda pair: (pair[0] - 1) // size)
        summary = named.merge([named.merge([part for _, part in pairs]) for _, pairs in rounds])
        return ensemble_result(
            self._model,
            named.fields(summary),
            self._seed,
            range(self._unused),
            paths=len(self),
            times=np.unique([0.0, self.t]),
            observables={},
            parameters={name: array.copy() for name, array in self._parameters.items()},
            **origin,
        )

    def to_function(self, values: ArrayLike) -> fem.Function:
        """The Function with these values at the `nodes`, such as a row of `values`.

        Args:
            values: one number for each of the `nodes`.

        Returns:
            A new Function in the space of the solution.

        Raises:
            ValueError: if `values` has another shape.

        Example:
            >>> paths = sx.Simulation(sx.Problem(sx.box(1.0, 8), initial=1.0), dt=0.1).start(4)
            >>> mean = paths.to_function(paths.values["u"].mean(axis=0))
        """
        function = self._order.to_function(values)
        function.driven_by = self._history().driven_by
        self._history().attach(function)
        return function

    def to_array(self, function: fem.Function) -> np.ndarray:
        """The values of a scalar Function at the `nodes`, in the order of a row of `values`.

        Args:
            function: a Function in the space of the solution.

        Returns:
            One number for each of the `nodes`. All ranks get all of them.

        Raises:
            TypeError: if `function` is not a Function of one species.
            ValueError: if it is in another space.

        Example:
            >>> paths = sx.Simulation(sx.Problem(sx.box(1.0, 8), initial=1.0), dt=0.1).start(4)
            >>> paths.values["u"] -= paths.to_array(paths.result().mean)
        """
        array = self._order.to_array(function)
        history_of(function).attach(array)
        return array

    @contextlib.contextmanager
    def _working(self) -> Iterator[ActivePaths]:
        """The paths with the user's changes, and with workers for one call."""
        self._values.apply_changes()
        with self._make_pool() as self._paths.pool:
            self._parameters.apply_changes(self._set_parameters)
            if self._scheme.trackers:
                self._paths.map(lambda block: block.track_assignments())
            yield self._paths

    def _check_step(self, steps: range, states: Sequence[PathState], pool: WorkerPool) -> None:
        """Checks the steps just taken from these states, and sets the time of the next check."""
        # The first few steps say little of the later ones, above all of their spread.
        earliest_end = 40 if self._model.equations.random else 10
        steps = range(steps.start, max(steps.stop, earliest_end))
        has_warned = self._pilot_checks.of_steps(self._scheme, steps, states, len(self), pool)
        self._next_checked_step = math.inf if has_warned else 8 * steps.stop

    def _start(self, pool: WorkerPool, numbers: Sequence[int], state: PathState | None) -> None:
        self._paths = ActivePaths(pool, self._scheme, self._seed, "raise")
        self._paths.start(numbers, state)
        values = self._scheme.parameters(self._seed, numbers, state)
        self._parameters = ManualParameters(values, pool.all_ranks)
        self._values = ManualValues(
            self._model, self._read, self._write, self._accept, pool.all_ranks
        )

    def _set_parameters(self, table: np.ndarray) -> None:
        paths, before = self._paths, self._state()
        try:
            paths.start(paths.numbers, replace(before, parameters=table))
            paths.map(lambda block: block.assign(block.u))  # The Dirichlet data may hold them.
        except Exception:
            paths.start(before.numbers, before)
            raise

    def _state(self) -> PathState:
        return PathState.joined(self._paths.collect(lambda block: block.state().checked()))

    def _read(self, species: int) -> np.ndarray:
        values = np.empty((len(self), self._unknowns.nodes.total))
        parts = [self._unknowns.split(block.nodal)[species] for block in self._paths.blocks]
        mine = (self._order.places, [*zip(self._paths.rows, parts, strict=True)])
        comm = self._all_ranks
        for places, blocks in comm.allgather(mine) if comm.size > 1 else [mine]:
            for rows, part in blocks:
                values[rows.start : rows.stop, places] = part.T
        self._history().attach(values)
        return sorted_by_position(values)

    def _history(self) -> NoiseHistory:
        own = [(self._seed, range(self._unused))] * bool(self._model.equations.noises)
        return NoiseHistory(self._model.equations.history + own, self.t)

    def _accept(self, values: ArrayLike | fem.Function) -> ArrayLike:
        """What the user assigns to `values`, with a Function as an array."""
        repeats = history_of(values).repeats(self._seed, self._paths.numbers, self.t)
        message = (
            f"What is assigned to values comes from a run with seed={self._seed}. These paths are "
            f"at t = {self.t:g}, so they repeat the same noise. Start them with another seed."
        )
        warn(self._all_ranks, message if repeats and self._model.equations.noises else None)
        return self._order.to_array(values) if isinstance(values, fem.Function) else values

    def _write(self, species: int, values: np.ndarray) -> None:
        if self._all_ranks.size > 1:
            # They may differ by rounding, as when ranks have different processors.
            first = self._all_ranks.bcast(values)
            alike = np.abs(values - first).max() <= 1e-9 * np.abs(first).max()
            if not all(self._all_ranks.allgather(alike)):
                raise ValueError(
                    "The ranks assign different values. Draw random ones with one seed."
                )
        undone, unknowns = 0.0, self._unknowns
        for rows, block in zip(self._paths.rows, self._paths.blocks, strict=True):
            u, part = block.u.copy(), values[rows.start : rows.stop, self._order.places].T
            nodal = np.zeros_like(u)
            unknowns.split(nodal)[species][:] = part
            unknowns.split(u)[species][:] = unknowns.split(unknowns.from_nodal(nodal))[species]
            block.assign(u)
            kept = unknowns.split(unknowns.to_nodal(block.u))[species]
            undone = np.abs(kept - part).max(initial=undone)
        # A filter's update leaves nodes without spread alone, but for rounding.
        lost = any(self._all_ranks.allgather(undone > 1e-9 * np.abs(values).max()))
        if lost and not self._warned_of_dirichlet:
            self._warned_of_dirichlet, name = True, self._unknowns.names[species] or "u"
            message = (
                f"values[{name!r}] got other values at Dirichlet nodes, which keep their data. The "
                "other nodes have the new values. Assign to those alone, or change the boundary "
                "condition."
            )
            warn(self._all_ranks, message)


def _rows(indices: ArrayLike, count: int) -> list[int]:
    given = np.asarray(indices)
    if given.dtype == bool and given.shape == (count,):
        given = np.flatnonzero(given)
    if not given.size:
        raise ValueError("select would leave no path. Keep at least one.")
    if given.ndim != 1 or given.dtype.kind not in "iu":
        raise TypeError(
            f"indices must be a list of integers, or {count} booleans, but is an array of "
            f"{given.dtype} with shape {given.shape}."
        )
    if (outside := (given < -count) | (given >= count)).any():
        raise ValueError(f"indices has {given[outside][0]}, but the paths are 0 to {count - 1}.")
    return (given % count).tolist()
