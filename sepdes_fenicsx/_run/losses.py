"""Warns of a step that loses much of the variance."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from .._discrete import Group, Probes, is_linear, variance
from .._linalg import Rates
from .._parallel import together, warn
from .._paths import Batch, Scheme, Team
from .._registry import label
from .course import Course, Observer

TOO_MUCH, FINE = 0.15, 0.10


class Losses(Observer):
    """Looks at the first path: at once if its state does not matter, and otherwise at the end."""

    def __init__(self, course: Course, scheme: Scheme) -> None:
        self._course, self._done = course, False
        self._frame = 0 if is_linear(scheme.model) else len(course.steps) - 1

    def take(self, frame: int) -> None:
        course, team = self._course, self._course.paths.team
        if frame >= self._frame and not self._done:
            self._done = True
            check_variance(team, course.paths.blocks, course.steps[-1], len(course.numbers))


def check_variance(team: Team, blocks: Sequence[Batch], steps: int, paths: int) -> bool:
    """For so many steps and paths like the first of these blocks. It says whether it warned."""
    first = team.across.allgather(bool(blocks)).index(True) == team.across.rank
    with together(team.across):
        message = _message(blocks[0], steps, paths) if first else None
    warn(team.everyone, message)
    return any(team.everyone.allgather(message))


def _message(batch: Batch, steps: int, paths: int) -> str | None:
    scheme, model = batch.scheme, batch.scheme.model
    kind = scheme.integrator.noise_filter
    if not (isinstance(kind, str) and kind in variance.FILTERS and model.equations.noises):
        return None
    # A longer run affords a better estimate.
    count = int(np.clip(max(100_000 // model.unknowns.total, steps * paths // 200), 2, 32))
    now = Probes(model, scheme.dt, batch.index * scheme.dt, batch.u[:, 0], count)
    start = functools.cache(
        lambda: Probes(model, scheme.dt, 0.0, model.initial(batch.seed, range(1))[:, 0], count)
    )
    found = [
        _complaint(batch, steps, kind, group, now)
        or (batch.index and _complaint(batch, steps, kind, group, start()))
        or (0.0, "")
        for group in model.linear.groups
    ]
    return max(found)[1] or _capped(scheme)


def _complaint(
    batch: Batch, steps: int, kind: str, group: Group, probes: Probes
) -> tuple[float, str] | None:
    """The share that is lost and what to say of it, or None where there is no noise now."""
    scheme, dt, moments = batch.scheme, batch.scheme.dt, max(batch.present.moments, 1)
    slope = functools.cache(lambda: probes.slope(group))

    def lost(rates: Rates, parts: int = 1) -> float:
        return variance.lost(rates, slope(), dt / parts, steps * dt, kind, moments)

    rates = variance.settled(probes.rates(group, probes.G), lost, 0.005, small=FINE)
    if rates is None:
        return None
    if (share := lost(rates)) <= TOO_MUCH:
        return share, ""
    divisors = (k * 10**n for n, k in itertools.product(range(12), (2, 4, 5, 10)))
    parts = next((n for n in divisors if lost(rates, n) <= FINE), 10**12)
    names = [scheme.model.unknowns.names[i] for i in group.species]
    whose = "" if names == [None] else f" of {' and '.join(map(repr, names))}"
    other = (
        "'convolution' with more moments"
        if batch.present.moments
        else "integrator='convolution', which keeps what A damps or turns at any step"
    )
    return share, (
        f"With dt = {dt:g}, the integrator {label(scheme.integrator)} loses about {share:.0%} of "
        f"the variance{whose}: much of the noise changes within a step. Use dt = "
        f"{dt / parts:.12g} or less, or {other}."
    )


def _capped(scheme: Scheme) -> str | None:
    choice = scheme.shared.choices.get(scheme.dt)
    if choice is None or choice.missed < variance.MISSED:
        return None
    return (
        f"The noise is too rough for the {choice.moments} moments that the integrator "
        f"{label(scheme.integrator)} takes at most by default: they miss about {choice.missed:.1%} "
        "of the variance that a step adds, in the finest modes. If those matter, use a smaller dt "
        f"or more moments. moments={choice.moments} accepts it."
    )
