"""The identity of a call, which tells whether a checkpoint or another rank has the same one."""

import dataclasses
import functools
import hashlib
import inspect
import json
import types
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from dolfinx import fem

from ..._contracts import Plugin
from ..._discretization import ObservableSet
from ..._problem import NumpyData, is_random
from ..._stepping import Scheme, WorkerPool
from .checkpoint_file import VERSION
from .fingerprint import Fingerprint
from .sampled_values import PathValues, SampledValues


@dataclasses.dataclass(frozen=True)
class RunIdentity:
    """A call's settings (`exact`), hashes of its symbolic parts, and the values of its data."""

    exact: dict[str, Any]
    digests: dict[str, str]
    arrays: dict[str, SampledValues]
    revision: int
    integrator: Plugin | None = None

    def records(self) -> set[str]:
        """The integrator's options that it has changed itself, such as a list that it fills."""
        then = self.exact["integrator"][1]
        now = json.loads(json.dumps(options(self.integrator))) if self.integrator else then
        return {key for key in {**then, **now} if then.get(key) != now.get(key)}

    def difference(
        self,
        exact: Mapping[str, object],
        digests: Mapping[str, str],
        read: Callable[[str], np.ndarray],
        until: float,
    ) -> str | None:
        """Describes the first difference from another identity, on the mesh's first rank.

        Data that depend on the time count up to the time `until`.
        """
        if reason := other_setting(exact, self.exact):
            return reason
        different = [
            k for k in {**self.digests, **digests} if digests.get(k) != self.digests.get(k)
        ]
        for key, values in [] if different else self.arrays.items():
            if not values.agree(read(key), until):
                different.append(key.rpartition("/")[0])
        return f"another problem (its {different[0]} differs)" if different else None


def identify(
    scheme: Scheme,
    steps: int,
    observables: ObservableSet,
    paths: range,
    seed: int,
    asked: Mapping[str, object],
    version: int = VERSION,
) -> RunIdentity:
    """The identity of a call of so many `steps`, as checkpoints of that format hold it."""
    model, unknowns = scheme.model, scheme.model.unknowns
    nodes, species = unknowns.nodes, model.equations.species
    mesh = unknowns.comm.allreduce(int(nodes.ids.sum(dtype=np.uint64))) % 2**64
    exact = {
        "mesh": [f"{mesh:016x}", *(f"{x:.12g}" for x in nodes.bounds.ravel() + 0.0)],
        "species": unknowns.names,
        **model.settings,
        "integrator": [scheme.labels["integrator"], options(scheme.integrator)],
        **scheme.grid.settings(steps),  # A call with a later T may add further steps.
        "T": float(f"{scheme.grid.time(steps):.12g}"),
        "observe": observables.names,
        "seed": seed,
        **asked,
    }
    if "tol" in asked:  # It may have been tightened, which a resumed call must know.
        exact["backend tol"] = scheme.backend.tol
    if observables.events:
        exact["set of events"] = observables.events
    if choice := scheme.shared.choices.get(scheme.first_dt):
        exact["number of moments"] = choice.moments
    if facets := model.equations.domain.periodic_facets:
        periods = [[float(f"{x:.10g}") for x in period] for period in facets.periods]
        exact = {"periodicity": f"{periods} on {2 * facets.count} facets", **exact}
    with model.inputs.loaded():
        found = Fingerprint(scheme, steps, observables.symbols, version)
        found.add("observe", observables.described)
    # Ranks are compared by their first path, but must agree on all values that were chosen.
    count = max([len(paths), *(values.size for values in scheme.chosen.values.values())])
    numbers = range(scheme.chosen.first, scheme.chosen.first + count)
    for name, values in scheme.parameters(seed, numbers).numbers.items():
        found.add(
            f"parameter {name!r}", found.add_values(f"parameter {name!r}", values, 0, PathValues)
        )

    found.add_noises()
    for e, part in zip(species, unknowns.split(model.initial(seed, paths[:1])), strict=True):
        if isinstance(e.initial, NumpyData):
            found.add_nodal("initial", part, max(1e-11, found.rounding))
    if any(is_random(e.initial) for e in species):
        weights = 1 + nodes.ids % 1009 / 1009
        draws = (model.initial(seed, paths[p : p + 1]) for p in range(len(paths)))
        sums = nodes.comm.allreduce(
            np.array([weights @ np.hstack(unknowns.split(u)) for u in draws])
        )
        for column in sums.T:
            found.add_values("random initial", column, max(1e-12, found.rounding), PathValues)
    # A plugin may have a method of that name.
    revision = scheme.integrator.revision if isinstance(scheme.integrator.revision, int) else 0
    plain = json.loads(json.dumps(exact))
    return RunIdentity(plain, found.digests, found.arrays, revision, scheme.integrator)


def check_ranks(
    pool: WorkerPool,
    scheme: Scheme,
    steps: int,
    observables: ObservableSet,
    seed: int,
    **asked: object,
) -> None:
    """Ranks that share the paths must be asked the same, and must number their nodes alike."""
    if pool.across_groups.size == 1:
        return
    asked["order of the nodes"] = hashlib.sha256(scheme.model.unknowns.nodes.ids).hexdigest()[:8]
    asked["paths asked for"] = asked.pop("paths", None)
    mine = identify(scheme, steps, observables, range(1), seed, asked)
    first = pool.across_groups.bcast(dataclasses.replace(mine, integrator=None))
    reason = mine.difference(
        first.exact, first.digests, lambda key: first.arrays[key].array, scheme.grid.time(steps)
    )
    if reason := next(filter(None, pool.all_ranks.allgather(reason)), None):
        raise ValueError(
            f"The ranks share the paths of one call, but one of them has {reason}. For ranks that "
            "work on their own, pass paths_comm=mesh.comm."
        )


def other_setting(old: Mapping[str, object], new: Mapping[str, object]) -> str | None:
    optional = dict.fromkeys(["periodicity", "statistics", "record", "record_to", "set of events"])
    for key, value in {**optional, **new}.items():
        if (other := old.get(key)) != value and key != "backend tol":
            shown = "" if key == "mesh" else f" ({other} there, {value} here)"
            return f"another {'step ' * (key == 'dt')}{key}{shown}"
    return None


_signature: Callable[[type], inspect.Signature] = functools.lru_cache(32)(inspect.signature)


def options(integrator: Plugin) -> dict[str, object]:
    """The plugin's plain attributes, and those that are named as its constructor's arguments."""
    arguments = _signature(type(integrator)).parameters
    return {
        key: _described(value)
        for key, value in vars(integrator).items()
        if key != "revision"
        and not key.startswith("_")
        and (key in arguments or isinstance(value, int | float | str))
    }


def _described(value: object) -> object:
    match value:
        case None | int() | float() | str():
            return value
        case np.ndarray() | np.generic():
            return _described(value.tolist())
        case list() | tuple():
            return [_described(item) for item in value]
        case Mapping():
            return {str(key): _described(item) for key, item in value.items()}
        case fem.Constant():
            return _described(value.value)
        case complex():
            return [value.real, value.imag]
        case functools.partial():
            return _described([value.func, value.args, value.keywords])
        case Plugin():
            return [type(value).__name__, options(value)]
        case types.CodeType():
            code = hashlib.sha256(value.co_code).hexdigest()[:8]
            return [code, _described(value.co_consts), *value.co_names]
        case types.FunctionType():
            closure = inspect.getclosurevars(value)
            read = {**closure.globals, **closure.nonlocals}
            numbers = {k: v for k, v in read.items() if np.isscalar(v) or type(v) is np.ndarray}
            return _described([value.__code__, value.__defaults__, numbers])
        case _ if dataclasses.is_dataclass(value) and not isinstance(value, type):
            given = {f.name: getattr(value, f.name) for f in dataclasses.fields(value) if f.init}
            return [type(value).__name__, _described(given)]
    return getattr(value, "__name__", type(value).__name__)
