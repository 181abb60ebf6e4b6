"""The results of `run` and `ensemble`, and `load`, which opens a saved one."""

import weakref
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from .._discretization import Fields
from .._html import Rows, tables
from .._io import (
    File,
    NodeOrder,
    dataset,
    distinct,
    file_name,
    on_root,
    plot_fields,
    plot_series,
    read_result,
    saved_fields,
    write_result,
)
from .._mesh import Domain, as_domain, sorted_by_position
from .._parallel import check_in, share_errors
from .error_estimates import (
    Errors,
    aligned,
    error_notes,
    error_table,
    errors_from_tree,
    errors_to_tree,
)
from .noise_history import NoiseHistory, history_of
from .provenance import Json

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

_NODE_ORDERS = weakref.WeakKeyDictionary["Result", NodeOrder]()  # Kept out of pickles and copies.


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result:
    """What the results of `run` and `ensemble` have in common.

    Under MPI, call the methods on all ranks that share the mesh.

    Attributes:
        recorded: what `record` kept, by name: times × nodes, or paths × times × nodes.
        nodes: the 3 × n coordinates of the nodes, in the order of a recording.
        settings: the numerical settings and the versions, as plain JSON.
        domain: the mesh with its named parts.
        parameters: by name, the number of each path. Random fields are left out.
        errors: the estimated errors, or None after check=False.
    """

    _kind: ClassVar[str]

    recorded: dict[str, np.ndarray] = field(default_factory=dict)
    nodes: np.ndarray | None = None
    settings: dict[str, Json] = field(default_factory=dict)
    domain: Domain | None = None
    errors: Errors | None = None
    parameters: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for array in self.recorded.values():
            if isinstance(array, np.ndarray):
                sorted_by_position(array)
        fields = [f for _, f in self._fields()] + [*vars(self).get("statistics", {}).values()]
        functions = [f for named in fields for f in saved_fields.by_species(named).values()]
        if driven_by := getattr(functions[0], "driven_by", ()):
            for values in [*functions, *self.recorded.values()]:
                NoiseHistory(driven_by, vars(self)["times"][-1]).attach(values)

    def to_function(self, values: ArrayLike) -> fem.Function:
        """The Function with these values at the `nodes`, such as a row of a recording.

        `Domain.point_data` is not for such arrays: it takes the order of the mesh's file.

        Args:
            values: one number for each of the `nodes`.

        Returns:
            A new Function in the space of the result's fields.

        Raises:
            ValueError: if `values` has another shape.

        Example:
            >>> sim = sx.Simulation(sx.Problem(sx.box(1.0, 8), noise="white"), dt=0.1)
            >>> result = sim.run(T=1.0, seed=1, record=True)
            >>> mean_in_time = result.to_function(result.recorded["u"].mean(axis=0))
        """
        function = self._node_order().to_function(values)
        function.driven_by = getattr(self._first_function(), "driven_by", ())
        NoiseHistory(function.driven_by, vars(self)["times"][-1]).attach(function)
        return function

    def to_array(self, function: fem.Function) -> np.ndarray:
        """The values of a scalar Function at the `nodes`, in the order of a recording.

        Args:
            function: a field of this result, or another Function in the same space.

        Returns:
            One number for each of the `nodes`. All ranks get all of them.

        Raises:
            TypeError: if `function` is not a Function of one species.
            ValueError: if it is in another space.

        Example:
            >>> sim = sx.Simulation(sx.Problem(sx.box(1.0, 8), noise="white"), dt=0.1)
            >>> result = sim.ensemble(T=1.0, paths=4, seed=1, record=True)
            >>> deviations = result.recorded["u"][:, -1] - result.to_array(result.mean)
        """
        array = self._node_order().to_array(function)
        history_of(function).attach(array)
        return array

    def save(self, path: File) -> None:
        """Writes the whole result, with its mesh and its errors, to a file that `sx.load` opens.

        Args:
            path: the HDF5 file. Missing folders are made, and an earlier result there is replaced.

        Raises:
            FileExistsError: if `path` holds anything but a saved result.

        Example:
            >>> sim = sx.Simulation(sx.Problem(sx.box(1.0, 8), noise="white"), dt=0.1)
            >>> sim.run(T=1.0, seed=1).save("result.h5")
        """
        file, domain = file_name(path, "path", "result.h5"), self._domain()
        check_in(domain.mesh.comm)
        errors = errors_to_tree(self.errors) if self.errors else None
        tree = saved_fields.to_tree(self._kind, vars(self) | {"errors": errors}, domain)
        on_root(domain.mesh.comm, file, lambda: write_result(file, tree))

    def plot_observables(self, path: File | None = None) -> "Figure | None":
        """Draws each observable against time.

        An ensemble shows the mean, two standard errors around it, and the middle 90% of the paths.
        After check=True, dashed lines show the errors of the step and the mesh, added up.
        A `FirstPassage` shows the share of the paths that have reached its level.

        Args:
            path: a .png, .pdf or .svg file to save the picture in.

        Returns:
            The Matplotlib figure on rank 0, and None on the other ranks.

        Raises:
            ValueError: if the result has no observables, or `path` has another ending.
            FileExistsError: if `path` is a file that this package did not draw.

        Example:
            >>> sim = sx.Simulation(sx.Problem(sx.box(1.0, 8), noise="white"), dt=0.1)
            >>> result = sim.ensemble(T=1.0, paths=4, seed=1, observe={"p": sx.Probe(0.5)})
            >>> figure = result.plot_observables("probe.png")
        """
        times, observables = vars(self)["times"], vars(self)["observables"]
        if not observables:
            raise ValueError(
                "This result has no observables. Pass some to run or ensemble, as in "
                "observe={'mass': lambda u: u * ufl.dx}."
            )
        estimates = self.errors.observables if self.errors and self.errors.requested else {}
        errors = {
            name: {"step": np.asarray(error.time), "mesh": np.asarray(error.mesh)}
            for name, error in estimates.items()
        }
        return plot_series(times, observables, errors, path, self._domain().mesh.comm)

    def __getstate__(self) -> dict[str, object]:
        """A pickle holds the values of a recording that lives in a file."""
        return vars(self) | {"recorded": {k: np.asarray(v) for k, v in self.recorded.items()}}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self.__post_init__()

    def _fields(self) -> list[tuple[str, Fields]]:
        return [(name, getattr(self, name)) for name in saved_fields.FIELDS[self._kind]]

    def _first_function(self) -> fem.Function:
        return next(iter(saved_fields.by_species(self._fields()[0][1]).values()))

    def _domain(self) -> Domain:
        return self.domain or as_domain(self._first_function().function_space.mesh)

    def _node_order(self) -> NodeOrder:
        if self not in _NODE_ORDERS:
            V = self._first_function().function_space
            _NODE_ORDERS[self] = NodeOrder.of_space(V, self._domain().periodic_facets)
        return _NODE_ORDERS[self]

    def _shapes(self) -> dict[str, str]:
        return {name: " × ".join(map(str, array.shape)) for name, array in self.recorded.items()}

    def _html(self, *contents: Rows) -> str:
        recorded = [("recorded", "shape"), *self._shapes().items()]
        settings = [("setting", "value"), *[row for row in self.settings.items() if row[1] != {}]]
        notes = [("checks",), *[(note,) for note in error_notes(self.errors)]]
        title = repr(self).splitlines()[0]
        return tables(title, *contents, error_table(self.errors), notes, recorded, settings)

    def _text(self, lines: list[str]) -> str:
        """These lines, and then the recordings and the errors."""
        recorded = [f"recorded {name}: {shape}" for name, shape in self._shapes().items()]
        rest = [*recorded, *aligned(error_table(self.errors)), *error_notes(self.errors)]
        return "\n  ".join(["\n".join(lines), *rest])

    def _plot(
        self, panels: dict[str, Fields], standard_errors: dict[str, Fields], path: File | None
    ) -> "Figure | None":
        caption = "\n".join(aligned(error_table(self.errors, with_observables=False)))
        return plot_fields(_titled(panels), path, None, caption, _titled(standard_errors))


@dataclass(frozen=True, repr=False, eq=False)
class RunResult(Result):
    """One path, as `Simulation.run` returns it.

    Attributes:
        final: the Function at the last of the `times`; for a system, a dict of them by species.
        times: the times of the frames.
        observables: the values of each observable at the `times`, by name.
        seed: the seed, which repeats this path.
        path: the number of this path among those of the seed.
        parameters: the path's numbers, by name.
        errors: the estimated errors, in `errors.final` and `errors.observables`.
        recorded: what `record` kept, by name, as arrays of times × `nodes`.
        nodes: the 3 × n coordinates of the nodes, in the order of a recording.
        domain: the mesh with its named parts.
        settings: the numerical settings and the versions, as plain JSON.

    Example:
        >>> sim = sx.Simulation(sx.Problem(sx.box(1.0, 8), noise="white"), dt=0.1)
        >>> result = sim.run(T=1.0, seed=1, every=0.5, observe={"p": sx.Probe(0.5)})
        >>> result.times.tolist(), result.observables["p"].shape
        ([0.0, 0.5, 1.0], (3,))
    """

    _kind = "run"

    final: Fields
    times: np.ndarray
    observables: dict[str, np.ndarray]
    seed: int
    path: int

    def plot(self, path: File | None = None) -> "Figure | None":
        """Draws the final state. After check=True, its errors stand below it.

        Args:
            path: a .png, .pdf or .svg file to save the picture in.

        Returns:
            The Matplotlib figure on rank 0, and None on the other ranks.

        Raises:
            ValueError: if `path` has another ending.
            FileExistsError: if `path` is a file that this package did not draw.

        Example:
            >>> sim = sx.Simulation(sx.Problem(sx.box(1.0, 8), noise="white"), dt=0.1)
            >>> figure = sim.run(T=1.0, seed=1).plot("path.png")
        """
        return self._plot({f"path {self.path}": self.final}, {}, path)

    def to_xarray(self) -> "xarray.Dataset":
        """The recordings, the observables and the final state as labelled arrays.

        Returns:
            An `xarray.Dataset` with the dimensions `time` and `node`.

        Raises:
            ImportError: if xarray is not installed.

        Example:
            >>> sim = sx.Simulation(sx.Problem(sx.box(1.0, 8), noise="white"), dt=0.1)
            >>> sim.run(T=1.0, seed=1, record=True).to_xarray()["u"].dims
            ('time', 'node')
        """
        return dataset(vars(self), self._fields(), self.path, self._domain())

    def __repr__(self) -> str:
        lines = [f"Path {self.path} of seed {self.seed} at t = {self.times[-1]:g}"]
        lines += [f"  {name} = {values[-1]:.6g}" for name, values in self.observables.items()]
        return self._text(lines)

    def _repr_html_(self) -> str:
        rows = [(name, values[-1]) for name, values in self.observables.items()]
        return self._html([("observable", "value"), *rows])


@dataclass(frozen=True, repr=False, eq=False)
class EnsembleResult(Result):
    """The statistics of many paths, as `Simulation.ensemble` returns them.

    Each field is a Function at the last of the `times`; for a system, a dict of them by species.

    Attributes:
        mean: the mean over the paths.
        variance: the unbiased variance, which is zero for a single path.
        standard_deviation: the root of the variance.
        standard_error: the standard deviation of the mean.
        sample: path 0.
        statistics: the further fields that `statistics=` asked for, by name.
        times: the times of the frames.
        observables: the values of each observable, by name, as arrays of paths × times.
        seed: the seed, which repeats these paths.
        paths: the number of paths that count.
        dropped: the numbers of the paths that blew up. They count nowhere, and have no rows in
            `observables` or `recorded`.
        parameters: by name, an array with each path's number.
        errors: the estimated errors, in `errors.mean`, `errors.standard_deviation` and
            `errors.observables`.
        recorded: what `record` kept, by name, as arrays of paths × times × `nodes`.
        nodes: the 3 × n coordinates of the nodes, in the order of a recording.
        domain: the mesh with its named parts.
        settings: the numerical settings and the versions, as plain JSON.

    Example:
        >>> sim = sx.Simulation(sx.Problem(sx.box(1.0, 8), noise="white"), dt=0.1)
        >>> result = sim.ensemble(T=1.0, paths=4, seed=1, every=0.5, observe={"p": sx.Probe(0.5)})
        >>> result.observables["p"].shape
        (4, 3)
    """

    _kind = "ensemble"

    mean: Fields
    variance: Fields
    standard_deviation: Fields
    standard_error: Fields
    sample: Fields
    times: np.ndarray
    observables: dict[str, np.ndarray]
    seed: int
    paths: int
    statistics: dict[str, Fields] = field(default_factory=dict, kw_only=True)
    dropped: list[int] = field(default_factory=list, kw_only=True)

    def plot(self, path: File | None = None) -> "Figure | None":
        """Draws one path, the mean, the standard deviation and the `statistics`.

        In 1D, the mean has a band of two standard errors. After check=True, the errors of the mean
        and the standard deviation stand below them.

        Args:
            path: a .png, .pdf or .svg file to save the picture in.

        Returns:
            The Matplotlib figure on rank 0, and None on the other ranks.

        Raises:
            ValueError: if `path` has another ending.
            FileExistsError: if `path` is a file that this package did not draw.

        Example:
            >>> sim = sx.Simulation(sx.Problem(sx.box(1.0, 8), noise="white"), dt=0.1)
            >>> figure = sim.ensemble(T=1.0, paths=4, seed=1).plot("ensemble.png")
        """
        titles = ["one path", f"mean of {self.paths} paths", "standard deviation"]
        fields = [self.sample, self.mean, self.standard_deviation, *self.statistics.values()]
        panels = zip(distinct([*titles, *self.statistics]), fields, strict=True)
        return self._plot(dict(panels), {titles[1]: self.standard_error}, path)

    def to_xarray(self) -> "xarray.Dataset":
        """The recordings, the observables and the statistics as labelled arrays.

        Returns:
            An `xarray.Dataset` with the dimensions `path`, `time` and `node`.

        Raises:
            ImportError: if xarray is not installed.

        Example:
            >>> sim = sx.Simulation(sx.Problem(sx.box(1.0, 8), noise="white"), dt=0.1)
            >>> sim.ensemble(T=1.0, paths=4, seed=1, record=True).to_xarray()["u"].dims
            ('path', 'time', 'node')
        """
        kept = np.setdiff1d(np.arange(self.paths + len(self.dropped)), self.dropped)
        fields = [*self._fields(), *self.statistics.items()]
        return dataset(vars(self), fields, kept[: self.paths].tolist(), self._domain())

    def __repr__(self) -> str:
        lines = [f"{self.paths} paths of seed {self.seed} at t = {self.times[-1]:g}"]
        if self.dropped:
            lines[0] += f", without {len(self.dropped)} that blew up"
        for label, *numbers in self._observed():
            moments = "mean {} ± {} (standard error), standard deviation {}"
            lines.append(f"  {label}: {moments.format(*numbers)}" if numbers else f"  {label}")
        if self.statistics:
            lines.append(f"  statistics: {', '.join(self.statistics)}")
        return self._text(lines)

    def _repr_html_(self) -> str:
        observed = [("observable", "mean", "standard error", "standard deviation")]
        return self._html(
            [*observed, *self._observed()],
            [("statistics",), *[(name,) for name in self.statistics]],
        )

    def _observed(self) -> list[tuple[str, ...]]:
        return [_moments_as_text(name, values[:, -1]) for name, values in self.observables.items()]


def load(path: File, comm: MPI.Intracomm = MPI.COMM_WORLD) -> RunResult | EnsembleResult:
    """Opens a result that `save` wrote. Under MPI, call it on all ranks of `comm`.

    Args:
        path: the HDF5 file.
        comm: the ranks that share the mesh. Their number may differ from that which saved it.

    Returns:
        A RunResult or an EnsembleResult, as it was saved.

    Raises:
        FileNotFoundError: if there is no such file.
        ValueError: if the file is not a saved result, is damaged, or is from a newer version.

    Example:
        >>> sim = sx.Simulation(sx.Problem(sx.box(1.0, 8), noise="white"), dt=0.1)
        >>> sim.run(T=1.0, seed=1).save("result.h5")
        >>> sx.load("result.h5").seed
        1
    """
    if not isinstance(comm, MPI.Intracomm):
        raise TypeError(f"comm must be an MPI communicator, not {comm!r}.")
    file = file_name(path, "path", "result.h5")
    check_in(comm)
    with share_errors(comm):
        tree = read_result(file)
    try:
        kind, keywords = saved_fields.from_tree(tree, comm)
        if keywords["errors"] is not None:
            keywords["errors"] = errors_from_tree(keywords["errors"])
    except KeyError as error:
        raise ValueError(f"'{file}' is damaged: it lacks {error}. Save it again.") from error
    return RunResult(**keywords) if kind == "run" else EnsembleResult(**keywords)


def _moments_as_text(name: str, values: np.ndarray) -> tuple[str, ...]:
    """A label, the mean, its standard error and the standard deviation, without infinite values."""
    finite = values[values != np.inf]
    if not len(finite):
        return (f"{name}: infinite on all paths",)
    if len(finite) < len(values):
        name += f", on the {len(finite)} paths where it is finite"
    spread = finite.std(ddof=int(len(finite) > 1))
    return name, f"{finite.mean():.6g}", f"{spread / len(finite) ** 0.5:.2g}", f"{spread:.4g}"


def _titled(panels: dict[str, Fields]) -> dict[str, fem.Function]:
    if not isinstance(first := next(iter(panels.values()), None), dict):
        return panels
    return {f"{name}: {title}": f[name] for name in first for title, f in panels.items()}
