"""Multilevel Monte Carlo, with levels and path counts chosen after M. B. Giles."""

import math
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._equation import Function, Problem
from .._errors import integer, positive
from .._paths import COUNTER_LIMIT, Settings, choose_seed
from .._run import bar, check_ranks
from .multilevel_levels import Hierarchy, Level
from .multilevel_result import MultilevelResult

BIAS_SHARE = 0.25  # Of the mean square error. The rest is the variance.
GROWTH = 8  # The most that a level grows by before its variance is estimated again.


def multilevel(
    problem: Problem | Callable[[int], Problem] | Sequence[Problem],
    *,
    T: float,
    observable: Function,
    rmse: float,
    dt: float,
    seed: int | None = None,
    refinement: int = 2,
    max_levels: int = 10,
    progress: bool | None = None,
    **settings: Any,
) -> MultilevelResult:
    """The mean of an observable at time T, to a root mean square error. Print it for the levels.

    Args:
        problem: one Problem, whose levels refine the step. Or the Problems on ever finer meshes,
            as a list or as a function of the level 0, 1, ...: those refine the step too.
        observable: a function that returns a UFL functional, such as lambda u: u * ufl.dx.
        rmse: the root mean square error to reach, in the units of the observable.
        dt: the step of level 0.
        refinement: the factor by which the step shrinks from one level to the next.
        max_levels: the most levels to use. If the bias is then still too large, it warns.
        settings: the keywords of `Simulation`, but for `noise_dt`.
    """
    started, rmse = time.perf_counter(), positive(rmse, "rmse")
    refinement = integer(refinement, "refinement", minimum=2)
    max_levels = integer(max_levels, "max_levels", minimum=2)
    if "noise_dt" in settings:
        raise TypeError("multilevel sets noise_dt on each level itself. Leave it out.")
    numerics = Settings(**settings)
    hierarchy = Hierarchy(problem, T, observable, dt, refinement, max_levels, numerics)
    first, limit = hierarchy.first, math.sqrt(BIAS_SHARE) * rmse

    with numerics.team(first.scheme) as team, bar(team, 0, progress, "update") as shown:
        seed = choose_seed(seed, team, first.scheme.model)
        asked = {"rmse": rmse, "refinement": refinement, "max_levels": hierarchy.size}
        check_ranks(team, first.scheme, first.steps, first.observables, seed, **asked)
        levels = [hierarchy.level(index, seed) for index in range(min(3, hierarchy.size))]
        while True:
            wanted = _path_counts(levels, rmse)
            if wanted == [level.paths for level in levels]:
                bias, doubt = _bias(levels, refinement)
                if bias <= limit:
                    break
                if bias - 3 * doubt < limit < 6 * doubt:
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

    result = MultilevelResult(
        levels=[level.summary() for level in levels],
        bias=bias,
        converged=bias <= limit,
        seed=seed,
        seconds=time.perf_counter() - started,
    )
    if not result.converged and team.is_root:
        warnings.warn(
            f"The bias test fails with all {len(levels)} levels: the bias is about {bias:.2g}, and "
            f"rmse = {rmse:g} allows {limit:.2g}. Raise max_levels (and give finer meshes, if the "
            "levels are a list), start from a smaller dt, or ask for a larger rmse.",
            stacklevel=2,
        )
    return result


def _path_counts(levels: list[Level], rmse: float) -> list[int]:
    """The next counts on the way to N ∝ √(V/C), which reaches the variance at the least cost."""
    if not all(level.paths for level in levels):
        return [level.paths or max(32, 256 >> index) for index, level in enumerate(levels)]
    variances = np.array([level.summary().variance for level in levels])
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


def _bias(levels: list[Level], refinement: int) -> tuple[float, float]:
    """The sum of the corrections beyond the finest level, and its sampling error.

    The corrections are taken to fall geometrically, at the rate fitted to the last ones that stand
    out from their sampling error. A weak order above 1 is not believed, as it seldom lasts. The
    worse of the last two corrections counts: one alone is small where opposite errors cross.
    """
    summaries = [level.summary() for level in levels[1:]]
    means = np.abs([one.mean for one in summaries])
    errors = np.sqrt([one.variance / one.paths for one in summaries])
    clear = np.flatnonzero(means > 3 * errors)[-4:]
    order = 1.0
    if len(clear) > 1:
        # No level is trusted beyond a tenth: the coarse ones are precise, but not yet geometric.
        trust = 1 / np.hypot(errors[clear] / means[clear], 0.1)
        order = -np.polyfit(clear, np.log(means[clear]), 1, w=trust)[0] / math.log(refinement)
    rate = refinement ** np.clip(order, 0.5, 1)
    weights = rate ** np.arange(1.0 - len(means), 1) / (rate - 1)
    return float((weights * means)[-2:].max()), float((weights * errors)[-2:].max())
