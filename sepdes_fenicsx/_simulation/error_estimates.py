"""The estimated errors that a result holds: how they are put together, shown and stored."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._diagnostics import MEAN, SPREAD, Comparison, Findings
from .._discretization import DiscreteModel, Unknowns
from .._io import Hdf5Tree
from .._parallel import global_sum

FIELDS = ("mean", "standard_deviation", "final")


@dataclass(frozen=True, eq=False)
class Error:
    """The estimated errors of one quantity, as magnitudes in its own units.

    For a field, each is a root mean square over the domain at the last frame. For an observable's
    mean, each is an array with a number for each frame. NaN stands for what was not checked.

    Attributes:
        time: the error that the steps cause.
        mesh: the error that the mesh and the discretization cause.
        sampling: the standard error that the number of paths causes. It is 0 for a `run`.

    Example:
        >>> problem = sx.Problem(sx.box(1.0, 8), drift=lambda u: -u, initial=1.0)
        >>> error = sx.Simulation(problem, dt=0.01).run(T=1.0, check=True).errors.final
        >>> f"{error.time:.4f}"
        '0.0018'
    """

    time: float | np.ndarray
    mesh: float | np.ndarray
    sampling: float | np.ndarray


type FieldError = Error | dict[str, Error] | None


@dataclass(frozen=True, eq=False, repr=False)
class Errors:
    """The estimated errors of a result, under the result's own names.

    Each has `.time`, `.mesh` and `.sampling`. For a system, a field's entry is a dict by species.

    Attributes:
        observables: the errors of each observable's mean, or of its values in a `run`.
        notes: sentences that say what was checked and what was not.
        requested: whether the call had check=True. The result then prints and plots the errors.
        mean: the errors of an ensemble's mean, or None for a `run`.
        standard_deviation: those of an ensemble's standard deviation, or None for a `run`.
        final: those of a `run`'s final state, or None for an ensemble. With noise, they are the
            errors of a typical path.

    Example:
        >>> problem = sx.Problem(sx.box(1.0, 8), drift=lambda u: -u, initial=1.0)
        >>> sim = sx.Simulation(problem, dt=0.01)
        >>> errors = sim.run(T=1.0, every=0.5, observe={"p": sx.Probe(0.5)}, check=True).errors
        >>> errors.observables["p"].time.round(4).tolist()
        [0.0, 0.0015, 0.0018]
    """

    observables: dict[str, Error]
    notes: list[str]
    requested: bool
    mean: FieldError = None
    standard_deviation: FieldError = None
    final: FieldError = None

    def __repr__(self) -> str:
        return "\n".join([*aligned(_table(self, with_observables=True)), *self.notes])


def estimated_errors(
    model: DiscreteModel,
    findings: Findings,
    *,
    steps: Sequence[int],
    paths: int,
    deviation: np.ndarray | None,
    observed: Mapping[str, np.ndarray],
    requested: bool,
) -> Errors:
    """The errors of a call of so many `paths`, with frames after so many `steps`. Collective.

    `deviation` is an ensemble's standard deviation at the nodes, or None for a run. `observed` has
    arrays of paths × frames.
    """
    unknowns, species = model.unknowns, len(model.unknowns.names)
    shape = (len(steps), species + len(observed), 2)  # As in a Comparison, up to the observables.
    _, in_call, in_check = np.intersect1d(steps, findings.frames, return_indices=True)
    time, mesh = np.full(shape, np.nan), np.full(shape, np.nan)
    if findings.time:
        time[in_call] = findings.time.of_paths(paths)[in_check, : shape[1]]
    if findings.mesh:
        mesh[in_call] = findings.mesh.of_paths(paths)[in_check, : shape[1]]
    sampling = np.zeros(shape)
    if deviation is not None and (model.equations.random or model.equations.parameters):
        sampling[:] = np.nan
        if paths > 1:
            of_mean = _root_mean_squares(unknowns, deviation) / np.sqrt(paths)
            sampling[-1, :species, MEAN] = of_mean
            sampling[-1, :species, SPREAD] = of_mean * _spread_to_mean(findings.time)
            for quantity, values in enumerate(observed.values(), start=species):
                sampling[:, quantity, MEAN] = values.std(axis=0, ddof=1) / np.sqrt(paths)

    def of_fields(statistic: int) -> FieldError:
        places = [(-1, quantity, statistic) for quantity in range(species)]
        return unknowns.by_species(
            Error(float(time[at]), float(mesh[at]), float(sampling[at])) for at in places
        )

    observables = {
        name: Error(time[:, k, MEAN], mesh[:, k, MEAN], sampling[:, k, MEAN])
        for k, name in enumerate(observed, start=species)
    }
    notes = list(findings.notes)
    if deviation is None:
        return Errors(observables, notes, requested, final=of_fields(MEAN))
    return Errors(
        observables, notes, requested, mean=of_fields(MEAN), standard_deviation=of_fields(SPREAD)
    )


def may_have_outlier(unknowns: Unknowns, final: Mapping[str, np.ndarray], paths: int) -> bool:
    """Whether an ensemble's `final` fields look as if one path swamped the others. Collective."""
    first, deviation = final["path"], final["standard_deviation"]
    size, distance, spread = (
        _root_mean_squares(unknowns, field) for field in (first, first - final["mean"], deviation)
    )
    is_first_path = distance > 0.9 * (paths - 1) / np.sqrt(paths) * spread  # The most it can be.
    return bool(((spread > 1.5 * size) | is_first_path).any())


def error_table(errors: Errors | None, with_observables: bool = True) -> list[tuple[str, ...]]:
    """A heading and the errors at the last frame, or no rows unless they were requested."""
    return _table(errors, with_observables) if errors and errors.requested else []


def error_notes(errors: Errors | None) -> list[str]:
    return errors.notes if errors else ["The step and the mesh were not checked."]


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def errors_to_tree(errors: Errors) -> Hdf5Tree:
    """Each Error becomes an array whose first axis has time, mesh and sampling."""

    def stored(named: Error | dict[str, Error]) -> Hdf5Tree | np.ndarray:
        if isinstance(named, Error):
            return np.array([named.time, named.mesh, named.sampling])
        return Hdf5Tree({name: stored(error) for name, error in named.items()})

    members = {name: stored(field) for name, field in _fields(errors).items()}
    members["observables"] = stored(errors.observables)
    return Hdf5Tree(members, {"notes": errors.notes, "requested": errors.requested})


def errors_from_tree(tree: Hdf5Tree) -> Errors:
    def restored(stored: Hdf5Tree | np.ndarray) -> Any:
        if isinstance(stored, Hdf5Tree):
            return {name: restored(member) for name, member in stored.members.items()}
        time, mesh, sampling = stored.tolist() if stored.ndim == 1 else stored
        return Error(time, mesh, sampling)

    return Errors(**restored(tree), notes=tree.about["notes"], requested=tree.about["requested"])


def _root_mean_squares(unknowns: Unknowns, nodal: np.ndarray) -> np.ndarray:
    """Over the domain, for each species."""
    weights = unknowns.nodes.weights
    squares = global_sum(unknowns.comm, [weights @ part**2 for part in unknowns.split(nodal)])
    return np.sqrt(squares / global_sum(unknowns.comm, weights.sum()))


def _spread_to_mean(pilots: Comparison | None) -> np.ndarray | float:
    """A spread's sampling error over a mean's: that of a normal law, or more for heavier tails."""
    of_normal_law = 0.5**0.5
    if pilots is None:
        return of_normal_law
    sampling = pilots.errors.sampling[-1, : pilots.species]
    of_mean, of_spread = sampling[:, MEAN], sampling[:, SPREAD]
    return np.maximum(of_spread / np.where(of_mean > 0, of_mean, np.inf), of_normal_law)


def _fields(errors: Errors) -> dict[str, Error | dict[str, Error]]:
    """Those of the fields' errors that this kind of result has."""
    return {name: getattr(errors, name) for name in FIELDS if getattr(errors, name) is not None}


def _table(errors: Errors, with_observables: bool) -> list[tuple[str, ...]]:
    labelled = list[tuple[str, Error]]()
    for name, field in _fields(errors).items():
        label = name.replace("_", " ")
        if isinstance(field, Error):
            labelled.append((label, field))
        else:
            labelled += [(f"{species}: {label}", error) for species, error in field.items()]
    if with_observables:
        labelled += errors.observables.items()
    is_run = errors.final is not None
    sources = ["time", "mesh"] if is_run else ["time", "mesh", "sampling"]
    rows = [("estimated error", *sources)]
    for label, error in labelled:
        rows.append((label, *(_at_last_frame(getattr(error, source)) for source in sources)))
    return rows


def _at_last_frame(error: float | np.ndarray) -> str:
    last = np.ravel(error)[-1]
    return "not checked" if np.isnan(last) else f"{last:.2g}"
