"""Tries the steps on the paths whose parameters are least and largest.

A step that suits the few pilot paths may be unstable for one path in a hundred, whose values then
swamp all statistics.
"""

import contextlib
from collections.abc import Mapping, Sequence

import numpy as np

from .._discretization import ChosenParameters, ObservableSet
from .._errors import BlowUpError
from .._stepping import Scheme, WorkerPool
from .error_check import CheckedCall, Findings
from .paired_differences import MEAN
from .pilot_paths import Window
from .refinement_comparison import compare, on_each_group, refined

UNSTABLE = 2  # The factor by which half steps change the peak of a path that is unstable.
STEPS = 64  # An instability shows within so many.


def check_extremes(call: CheckedCall, numbers: Mapping[str, np.ndarray], steps: int) -> Findings:
    """Over the call's first steps, of which it can afford so many."""
    frames = call.window(range(min(steps, STEPS)), 1).frames
    if not (values := unstable_extreme(call.scheme, numbers, frames, call.pool)):
        return Findings()
    finding = f"with {call.scheme.grid}, the path with {values} is unstable"
    warning = (
        f"The step is too long for some paths: {finding}. Use a smaller dt, or leave dt out to "
        "have the steps chosen."
    )
    return Findings(notes=[f"The step is too long for some paths: {finding}."], warnings=[warning])


def unstable_extreme(
    scheme: Scheme, numbers: Mapping[str, np.ndarray], frames: Sequence[int], pool: WorkerPool
) -> str | None:
    """Such as "k = 95", if the steps are unstable for such a path. Collective.

    `numbers` has the values of each parameter on many paths.
    """
    model, values = scheme.model, ChosenParameters(numbers)
    in_terms = model.dependences.terms.parameters
    varied = [p for p in model.equations.parameters if p.symbol in in_terms and p.name in numbers]
    varied = [p for p in varied if np.ptp(numbers[p.name]) > 0]
    if not varied:
        return None
    fine = on_each_group(pool, refined, scheme, 2)
    for extreme in map(ChosenParameters, values.extremes(varied)):
        pair = scheme.with_parameters(extreme), fine.with_parameters(extreme)
        with contextlib.suppress(ValueError):  # A path that has bad data says so itself.
            if _peaks_differ(*pair, Window(frames, 1), pool):
                return ", ".join(f"{p.name} = {extreme.values[p.name]:.4g}" for p in varied)
    return None


def _peaks_differ(coarse: Scheme, fine: Scheme, window: Window, pool: WorkerPool) -> bool:
    try:
        found = compare(coarse, fine, window, [ObservableSet(None, coarse.model)] * 2, pool)
    except BlowUpError:
        return True
    sizes = np.array([found.errors.first_size, found.errors.size])[..., MEAN]
    lower, higher = np.sort(sizes.max(axis=1), axis=0)
    return bool((higher > UNSTABLE * np.maximum(lower, found.negligible[:, MEAN])).any())
