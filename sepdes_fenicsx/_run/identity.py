"""What makes two calls the same computation, in a form that no partition of the mesh changes.

Functions cannot be compared, so the discrete problem is probed: each part is applied to fixed
pseudo-random vectors and summed with pseudo-random weights.
"""

import hashlib
import itertools
import json
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from .._discrete import Observables
from .._parallel import total
from .._paths import Batch, Scheme, Team
from .._registry import label

type Identity = dict[str, dict[str, Any]]


@np.errstate(all="ignore")
def identify(scheme: Scheme, steps: int, observables: Observables, **exact: object) -> Identity:
    """Settings that must be equal, under "exact", and sums that must be close, under "probes"."""
    model, linear, unknowns = scheme.model, scheme.model.linear, scheme.model.unknowns
    ids, rows = unknowns.nodes.ids, unknowns.rows
    options = {
        key: value
        for key, value in vars(scheme.integrator).items()
        if not key.startswith("_") and isinstance(value, bool | int | float | str)
    }
    mesh = unknowns.comm.allreduce(int(ids.sum(dtype=np.uint64))) % 2**64
    settings = {
        "mesh": [f"{mesh:016x}", *(f"{x:.12g}" for x in unknowns.nodes.bounds.ravel() + 0.0)],
        "species": unknowns.names,
        **model.settings,
        "integrator": [label(scheme.integrator), options],
        "dt": scheme.dt,
        "noise_dt": scheme.noise_dt,
        "T": float(f"{steps * scheme.dt:.12g}"),
        "observe": observables.names,
        **exact,
    }

    count = len(unknowns.names)
    weights = np.concatenate([(ids >> 3 * i) % 1009 / 1009 - 0.3 for i in range(count)])

    def probe(blocks: Iterable[np.ndarray]) -> list[list[float]]:
        """For each column a weighted sum, and the size that rounding errors scale with."""
        terms = (np.nan_to_num(weights[:, None] * b[:rows], False, 0, 0, 0) for b in blocks)
        sums = np.concatenate([[t.sum(axis=0), np.abs(t).sum(axis=0)] for t in terms], axis=1)
        return total(unknowns.comm, sums).tolist()

    paths = Batch(scheme, 0, range(4))
    system, dW = paths.system, model.increments(0, range(4), range(scheme.draws), scheme.noise_dt)

    def times(count: int) -> np.ndarray:
        return scheme.dt * np.unique(np.linspace(0, steps, count).round())

    def states() -> Iterator[tuple[float, np.ndarray]]:
        """Values near the initial ones at many times, and then of many sizes."""
        spread = np.outer(10 ** (weights - 0.2), [0.6, 1.0, 1.9, -1.0])
        for t, values in itertools.chain(
            ((t, spread) for t in times(33)),
            ((0.0, paths.u[:rows] * (1 + k * spread)) for k in (0.01, -0.1)),
            ((0.0, spread * 10.0**k) for k in range(-6, 5)),
        ):
            yield t, np.concatenate([values, paths.u[rows:]])

    observed = np.nan_to_num([observables(t, z) for t, z in states()], True, 0, 0, 0)
    sizes = np.broadcast_to(np.abs(observed).max(axis=2, keepdims=True), observed.shape)
    probes = {
        "diffusivity, velocity, Robin coefficient or extra_form": probe(
            [linear.K @ next(states())[1][:rows]]
        ),
        "garding_shift": [linear.shifts, [1e6 * shift for shift in linear.shifts]],
        "boundary": probe(
            np.concatenate([np.column_stack([b.fixed, *b.at(t)]) for b in linear.boundary])
            for t in times(129 if linear.timed else 1)
        ),
        "initial": probe([paths.u]),
        "drift or calculus": probe(system.drift(t, z) for t, z in states()),
        "noise or noise_coefficient": probe(system.noise(t, z, dW) for t, z in states()),
        "observe": [observed.ravel().tolist(), sizes.ravel().tolist()],
    }
    return json.loads(json.dumps({"exact": settings, "probes": probes}))


def check_ranks(
    team: Team, scheme: Scheme, steps: int, observables: Observables, **exact: object
) -> None:
    """Ranks that share the paths must be asked the same, and must number their nodes alike."""
    if team.across.size == 1:
        return
    exact["order of the nodes"] = hashlib.sha256(scheme.model.unknowns.nodes.ids).hexdigest()[:8]
    mine = identify(scheme, steps, observables, **exact)
    first, *others = team.across.allgather(mine)
    reasons = team.mesh.allreduce([difference(first, other) for other in others])
    if reason := next(filter(None, reasons), None):
        raise ValueError(
            f"The ranks share the paths of one call, but one of them has {reason}. For ranks that "
            "work on their own, pass paths_comm=mesh.comm."
        )


def difference(old: Identity, new: Identity) -> str | None:
    """The first thing that differs, in words."""
    for key, value in new["exact"].items():
        if (other := old["exact"].get(key)) != value:
            shown = "" if key == "mesh" else f" ({other} there, {value} here)"
            return f"another {'step ' * (key == 'dt')}{key}{shown}"
    for key, (sums, sizes) in new["probes"].items():
        other = old["probes"].get(key, [[]])[0]
        if (
            len(other) != len(sums)
            or (np.abs(np.subtract(other, sums)) > 1e-8 * np.array(sizes)).any()
        ):
            return f"another problem (its {key} differs)"
    return None
