"""Multilevel Monte Carlo, with levels and path counts chosen after M. B. Giles."""

import math
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._discretization import Observable
from .._errors import AccuracyWarning, integer, positive
from .._io import check_ranks
from .._parallel import warn
from .._problem import Problem
from .._simulation import COUNTER_LIMIT, Settings, choose_seed, progress_bar
from .multilevel_levels import Hierarchy, Level
from .multilevel_result import LevelSummary, MultilevelResult

BIAS_SHARE = 0.25  # Of the mean square error. The rest is the variance.
GROWTH = 8  # The most that a level grows by before its variance is estimated again.
SEARCH_PATHS = 16384  # Of level 0, to find an event that the first paths all miss.
SEARCH_COST = 256  # Of a path, against level 2, to find what the first levels all miss.


def multilevel(
    problem: Problem | Callable[[int], Problem] | Sequence[Problem],
    *,
    T: float,
    observable: Observable,
    rmse: float,
    dt: float,
    seed: int | None = None,
    refinement: int = 2,
    max_levels: int = 10,
    progress: bool | None = None,
    **settings: Any,
) -> MultilevelResult:
    """Estimates the mean of an observable at time T, by multilevel Monte Carlo.

    Args:
        problem: one Problem, whose levels refine the step. Or the Problems on ever finer meshes,
            as a list or as a function of the level 0, 1, ...; those refine the step too.
        T: the final time.
        observable: one entry of `observe`, such as `lambda u: u * ufl.dx` or `sx.Probe(point)`.
        rmse: the root mean square error to reach, in the units of the observable.
        dt: the step of level 0. It must be stable, but need not be accurate.
        seed: fixes the paths. Without one, a new one is taken and reported.
        refinement: the factor by which the step shrinks from one level to the next.
        max_levels: the most levels to use. If the bias is then still too large, it warns.
        progress: whether to show a bar. By default, long work shows one.
        settings: the keywords of `Simulation`, except `noise_dt`.

    Returns:
        A `MultilevelResult`. Print it to see the levels.

    Raises:
        ValueError: if the levels refine the mesh and the noise is not `mesh_independent`.
        BlowUpError: if a path blows up.

    Example:
        >>> noise = sx.noise("modes", functions=[0.2])
        >>> problem = sx.Problem(sx.box(1.0, 8), drift=lambda u: -u, noise=noise, initial=1.0)
        >>> middle = sx.Probe([0.5])
        >>> result = sx.multilevel(problem, T=1.0, observable=middle, rmse=0.005, dt=0.25, seed=1)
        >>> round(result.mean, 1)  # The exact mean is exp(−1).
        0.4
    """
    started, rmse = time.perf_counter(), positive(rmse, "rmse")
    refinement = integer(refinement, "refinement", minimum=2)
    max_levels = integer(max_levels, "max_levels", minimum=2)
    if "noise_dt" in settings:
        raise TypeError("multilevel sets noise_dt on each level itself. Leave it out.")
    numerics = Settings(**settings)
    hierarchy = Hierarchy(problem, T, observable, dt, refinement, max_levels, numerics)
    first, limit = hierarchy.first, math.sqrt(BIAS_SHARE) * rmse
    random = first.scheme.model.equations.random

    with numerics.pool(first.scheme) as pool, progress_bar(pool, 0, progress, "update") as shown:
        seed = choose_seed(seed, pool, first.scheme.model)
        asked = {"rmse": rmse, "refinement": refinement, "max_levels": hierarchy.size}
        check_ranks(pool, first.scheme, first.steps, first.observables, seed, **asked)
        levels = [hierarchy.level(index, seed) for index in range(min(3, hierarchy.size))]
        while True:
            wanted = _path_counts(levels, rmse, random)
            if wanted == [level.paths for level in levels]:
                summaries = [level.summary() for level in levels]
                bias, doubt = _bias(summaries, refinement, min(first.observables.orders[0], 1.0))
                if _growing(summaries, limit, first.scheme.backend.tol):
                    bias = math.inf
                elif bias <= limit and (hidden := levels[-1].hidden_bias(limit)) > limit:
                    bias, doubt = hidden, 0.0
                if bias <= limit and not _may_all_miss(summaries, limit, random, first.timed):
                    break
                if bias - 3 * doubt < limit < min(bias, 6 * doubt):
                    # Chance may have failed the test, and more paths cost less than a level.
                    wanted[-2:] = [2 * count for count in wanted[-2:]]
                elif len(levels) < hierarchy.size:
                    levels.append(hierarchy.level(len(levels), seed))
                    continue
                else:
                    break
            shown.total = sum(n * level.cost for n, level in zip(wanted, levels, strict=True))
            for count, level in zip(wanted, levels, strict=True):
                level.sample(count, shown.update)

    hierarchy.check_finest()
    failure = _failure(summaries, bias, rmse, random)
    warn(pool.all_ranks, failure, AccuracyWarning)
    return MultilevelResult(summaries, bias, not failure, seed, time.perf_counter() - started)


def _failure(levels: list[LevelSummary], bias: float, rmse: float, random: bool) -> str | None:
    """Why the estimate cannot be trusted, if so."""
    if bias > (limit := math.sqrt(BIAS_SHARE) * rmse):
        cause = f"the bias is about {bias:.2g}, and rmse = {rmse:g} allows {limit:.2g}"
        return (
            f"The bias test fails with all {len(levels)} levels: "
            f"{cause if bias < math.inf else 'the corrections still grow'}. Raise max_levels (and "
            "give finer meshes, if the levels are a list), start from a smaller dt, or ask for a "
            "larger rmse."
        )
    if rmse < (spacing := math.ulp(levels[0].mean)):
        return (
            f"rmse = {rmse:g} is lost in rounding: numbers near {levels[0].mean:.3g} are "
            f"{spacing:.2g} apart. Take the offset out of the observable, or ask for a larger rmse."
        )
    if random and _constant(levels):
        paths = sum(level.paths for level in levels)
        return (
            f"observable is {levels[0].mean:g} on all {paths} paths, so "
            "its error is unknown. If it counts a rare event, use a large ensemble. Otherwise, "
            "check that the noise reaches it."
        )
    return None


def _constant(levels: list[LevelSummary]) -> bool:
    return not any([*(level.variance for level in levels), *(level.mean for level in levels[1:])])


def _negligible(levels: list[LevelSummary], limit: float) -> float:
    """The size of a correction that is as good as nlevel."""
    return 1e-6 * limit + 1e-13 * math.hypot(levels[0].mean, math.sqrt(levels[0].variance))


def _growing(levels: list[LevelSummary], limit: float, tol: float) -> bool:
    """Whether the last correction is clearly larger than the one before."""
    if len(levels) < 3:
        return False
    doubt = 3 * math.sqrt(sum(level.variance / level.paths for level in levels[-2:]))
    # The backend's error grows with the steps, and is all that there is where a scheme is exact.
    doubt += min(100 * tol * abs(levels[0].mean), limit / 10)
    return abs(levels[-1].mean) > abs(levels[-2].mean) + doubt + _negligible(levels, limit)


def _may_all_miss(levels: list[LevelSummary], limit: float, random: bool, timed: bool) -> bool:
    """Whether the levels may agree just because all miss a pulse in time, or all miss the noise."""
    last, small = levels[-1], _negligible(levels, limit)
    suspect = timed or (random and math.sqrt(last.plain_variance) <= small)
    affordable = last.cost**2 <= SEARCH_COST * levels[:3][-1].cost * levels[-2].cost
    return suspect and affordable and math.hypot(last.mean, math.sqrt(last.variance)) <= small


def _path_counts(levels: list[Level], rmse: float, random: bool) -> list[int]:
    """The next counts on the way to N ∝ √(V/C), which reaches the variance at the least cost."""
    if not all(level.paths for level in levels):
        return [level.paths or max(32, 256 >> index) for index, level in enumerate(levels)]
    summaries = [level.summary() for level in levels]
    if random and _constant(summaries) and levels[0].paths < SEARCH_PATHS:
        return [GROWTH * levels[0].paths, *(level.paths for level in levels[1:])]
    variances = np.array([level.variance for level in summaries])
    # Pairs that all agree to the last bit have yet to meet the event that parts them.
    for i in range(1, len(levels)):
        variances[i] = variances[i] or variances[i - 1] * levels[i].dt / levels[i - 1].dt
    # A few paths can miss most of a variance. By the strong order, it seldom falls faster than so.
    for i in range(2, len(levels)):
        variances[i] = max(variances[i], variances[i - 1] * (levels[i].dt / levels[i - 1].dt) ** 4)
    costs = np.array([level.cost for level in levels], dtype=float)
    with np.errstate(over="ignore"):
        scale = np.sqrt(variances * costs).sum() / (1 - BIAS_SHARE) / rmse / rmse
    best = np.sqrt(variances / costs) * scale
    if not best.max() <= COUNTER_LIMIT / 2:
        raise ValueError(
            f"rmse = {rmse:g} would take {best.max():.2g} paths, since the observable's standard "
            f"deviation is about {math.sqrt(variances[0]):.2g}. Ask for a larger rmse."
        )
    # Multiples of 16 fill the vectors.
    return [
        min(max(level.paths, 16 * math.ceil(count / 16)), GROWTH * level.paths)
        for count, level in zip(best, levels, strict=True)
    ]


def _bias(levels: list[LevelSummary], refinement: int, highest: float = 1.0) -> tuple[float, float]:
    """The sum of the corrections beyond the finest level, and its sampling error.

    The corrections are taken to fall geometrically, at the rate fitted to the last ones that stand
    out from their sampling error. An order above the `highest` is not believed, as it seldom lasts.
    The worse of the last two corrections counts: one alone is small where opposite errors cross.
    """
    means = np.abs([level.mean for level in levels[1:]])
    errors = np.sqrt([level.variance / level.paths for level in levels[1:]])
    clear = np.flatnonzero(means > 3 * errors)[-4:]
    order = 1.0
    if len(clear) > 1:
        # No level is trusted beyond a tenth: the coarse ones are precise, but not yet geometric.
        trust = 1 / np.hypot(errors[clear] / means[clear], 0.1)
        order = -np.polyfit(clear, np.log(means[clear]), 1, w=trust)[0] / math.log(refinement)
    rate = refinement ** np.clip(order, 0.5, highest)
    weights = rate ** np.arange(1.0 - len(means), 1) / (rate - 1)
    return float((weights * means)[-2:].max()), float((weights * errors)[-2:].max())
