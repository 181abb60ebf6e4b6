"""Checks the step of a call against shorter ones, and advises a step that would do."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .._errors import BlowUpError
from .._linalg import Block
from .._stepping import Scheme, TimeGrid
from .error_check import TOO_LARGE, CheckedCall, Findings, LargestError, largest_error
from .paired_differences import MEAN, SPREAD
from .pilot_paths import Window
from .pilot_plan import FRAMES, MIN_PATHS, MIN_WINDOW, PilotPlan
from .refinement_comparison import EARLY, TIGHT_TOL, Comparison

AIM = 0.04  # The relative error that the advised step aims at.
MAX_SHARE = 2.0  # A larger relative error says nothing more about the step that is needed.


@dataclass(frozen=True)
class _JudgedWindow:
    window: Window
    found: Comparison
    error: LargestError


def check_step(
    call: CheckedCall,
    plan: PilotPlan,
    states: Mapping[int, Block],
    observed: Sequence[np.ndarray],
    all_frames: bool,
) -> Findings:
    """Compares pilot paths with the call's steps and with shorter ones. Collective.

    Args:
        states: some of the call's own paths, by the steps at which the plan's spans begin.
        observed: the call's values of each observable, as paths × frames.
        all_frames: whether to compare at all of the call's frames, or only at some.
    """
    if not all_frames:
        stride = math.ceil(len(call.steps) / FRAMES)
        call = dataclasses.replace(call, steps=sorted({*call.steps[:2], *call.steps[::-stride]}))
    windows = [
        call.window(span, plan.paths, states.get(span.start))
        for span in plan.spans
        if span.start == 0 or span.start in states
    ]
    if not windows:
        return Findings.skipped(
            "step", "that would cost over a tenth of the run; check=True does it"
        )
    return call.attempt("step", lambda: _check_windows(call, plan, windows, observed))


def _check_windows(
    call: CheckedCall, plan: PilotPlan, windows: list[Window], observed: Sequence[np.ndarray]
) -> Findings:
    fine = call.refined(plan.parts)
    try:
        if _starts_far_off(call, plan, fine, windows):
            windows = [call.window(range(plan.first_steps), plan.paths), *windows]
        comparisons = [_compared(call, fine, window) for window in windows]
    except BlowUpError as error:
        return _blow_up(call, windows, error)
    scale = np.max([found.scale for found in comparisons], axis=0)
    if not plan.whole:  # Between the windows, an observable may be much larger.
        for quantity, values in enumerate(observed, start=comparisons[0].species):
            scale[quantity] = np.fmax(scale[quantity], _largest_sizes(values))
    if any(found.backend_may_cause(TOO_LARGE) for found in comparisons):
        return _check_backend_and_step(call, plan, windows, observed, scale)
    judged = [
        _JudgedWindow(window, found, call.judge(found, window, scale, _is_final(call, window)))
        for window, found in zip(windows, comparisons, strict=True)
    ]
    worst = max(judged, key=lambda each: (each.error.is_large, each.error.possible))
    if worst.error.is_in_doubt and worst.error.chaotic_after is None:
        worst = _second_look(call, plan, worst, scale)
    notes = [_summary(call, plan, judged, worst.error), *worst.error.chaos_notes("step")]
    warnings = [_warning(call, plan, worst)] if worst.error.is_large else []
    if plan.whole:
        whole = worst if worst.window.frames == windows[0].frames else judged[0]
        return Findings(whole.window.frames, time=whole.found, notes=notes, warnings=warnings)
    return Findings(notes=notes, warnings=warnings)


def _check_backend_and_step(
    call: CheckedCall,
    plan: PilotPlan,
    windows: list[Window],
    observed: Sequence[np.ndarray],
    scale: np.ndarray,
) -> Findings:
    """Shorter steps may share the backend's error, or have more of it. So it is checked apart."""
    tight, window = call.with_tight_backend(), windows[-1]
    found = call.compare(call.scheme, tight.scheme, window)
    # What all but vanishes is mostly the backend's error, and no reason for a warning.
    scale = np.max([scale, found.scale, 30 * found.negligible], axis=0)
    error = largest_error(found, call.judged_frames(window), scale, final=False)
    if not plan.whole and error.share:
        growth = _growth_over_call(call, _JudgedWindow(window, found, error))
        shares = {name: growth * getattr(error, name) for name in ("share", "certain", "possible")}
        error = dataclasses.replace(error, **shares)
    step = _check_windows(tight, plan, windows, observed)
    notes = [*step.notes, f"The backend was checked: {call.verdict(error)}."]
    warnings = list(step.warnings)
    if error.is_large:
        warnings.append(
            f"The backend is too inexact: with its tol = {call.scheme.backend.tol:g}, "
            f"{call.describe(found, error)}. That tol is a share of the values, and this "
            "depends on small differences between them. Use "
            f"backend=sx.backend({call.scheme.labels['backend']!r}, tol={TIGHT_TOL:g})."
        )
    return dataclasses.replace(step, notes=notes, warnings=warnings)


def _starts_far_off(
    call: CheckedCall, plan: PilotPlan, fine: Scheme, windows: list[Window]
) -> bool:
    """Whether the windows leave out a transient, whose error may last to the end."""
    if windows[0].frames[0] == 0 or plan.first_steps < MIN_WINDOW:
        return False
    found = call.compare(call.scheme, fine, Window([0, 1], plan.paths))
    return found.is_far_off_at_first(found.errors.size[1])


def _is_final(call: CheckedCall, window: Window) -> bool:
    """Whether the window reaches so far that the size of its fields stands for the result's."""
    return 4 * window.frames[-1] >= call.steps[-1]


def _second_look(
    call: CheckedCall, plan: PilotPlan, first: _JudgedWindow, scale: np.ndarray
) -> _JudgedWindow:
    """More paths over the same window, or else over a part, which is a quarter if they can."""
    window = first.window
    span = range(window.frames[0], window.frames[-1])
    if whole := [paths for paths, steps in plan.second_looks if steps >= len(span)]:
        window = dataclasses.replace(window, paths=max(whole))
    elif plan.second_looks and plan.second_looks[0][1] >= MIN_WINDOW:
        looks = [(paths, steps) for paths, steps in plan.second_looks if 4 * steps >= len(span)]
        paths, steps = max(looks, default=plan.second_looks[0])
        window = call.window(span[:steps], paths, window.states)
    else:
        return first
    try:
        found = _compared(call, call.refined(2), window)
    except BlowUpError:  # A rare path among the many.
        return first
    error = call.judge(found, window, np.maximum(scale, found.scale), _is_final(call, window))
    # That a part of the window is in order says little of the rest.
    return _JudgedWindow(window, found, error) if whole or error.is_large else first


def _blow_up(call: CheckedCall, windows: list[Window], error: BlowUpError) -> Findings:
    """Warns if only the shorter steps blow up. Otherwise it raises the pilot paths' error."""
    for window in windows:
        call.compare(call.scheme, call.scheme, window)
    finding = f"with shorter steps, pilot paths blow up at t = {error.time:.4g}"
    warning = (
        f"The step may hide a blow-up: {finding}. Check whether the equation has a solution until "
        "T, and whether its terms are defined for every value that u takes."
    )
    return Findings(notes=[f"The step was checked: {finding}."], warnings=[warning])


def _compared(call: CheckedCall, fine: Scheme, window: Window) -> Comparison:
    """If the solution's spread is unknown, an error in it counts against a bound on it.

    Pilot paths that go on from one path of a `run` have only the spread of the window's own noise,
    and against that, errors would seem too large. The noise of the whole run adds variance at most
    in proportion to time, and the size of the values bounds the spread too.
    """
    found = call.compare(call.scheme, fine, window)
    if window.frames[0] == 0 or window.states is None or window.states.shape[1] >= MIN_PATHS:
        return found
    size, start, end = found.errors.size.copy(), found.times[0], found.times[-1]
    accumulated = size[..., SPREAD].max(axis=0) * math.sqrt(end / (end - start))
    size[..., SPREAD] = np.minimum(accumulated, size[..., MEAN])
    return dataclasses.replace(found, errors=found.errors._replace(size=size))


def _largest_sizes(values: np.ndarray) -> tuple[float, float]:
    """Of the values and of their spread, over the frames of an array of paths × frames.

    For too few paths, the variation in time stands in for the spread.
    """
    values = values[:, math.ceil(EARLY * (values.shape[1] - 1)) :]
    size = np.sqrt((values**2).mean(axis=0)).max()
    spread = values.std(axis=0).max() if len(values) >= MIN_PATHS else values.std()
    return size, spread


def _summary(
    call: CheckedCall, plan: PilotPlan, judged: list[_JudgedWindow], error: LargestError
) -> str:
    if plan.whole:
        return f"The step was checked: {call.verdict(error)}."
    spans = [f"{each.found.times[0]:.4g} to {each.found.times[-1]:.4g}" for each in judged]
    return (
        f"The step was checked only from t = {' and from t = '.join(spans)}. "
        f"From those steps alone, {call.verdict(error)}."
    )


def _warning(call: CheckedCall, plan: PilotPlan, worst: _JudgedWindow) -> str:
    grid, start = call.scheme.grid, worst.found.times[0]
    figure = call.describe(worst.found, worst.error)
    if start > 0:
        figure += f", from the steps after t = {start:.4g} alone"
    advised = _dt_as_code(grid, call.steps[-1], _parts_that_do(call, plan, worst))
    return (
        f"The step is too long: with {grid} and the integrator {call.scheme.labels['integrator']}, "
        f"{figure}. Use dt = {advised} or less, or have the steps chosen with tol=0.01."
    )


def _dt_as_code(grid: TimeGrid, steps: int, parts: int) -> str:
    """The argument `dt` that cuts each of the grid's first `steps` into so many parts."""
    pieces = [piece for piece in grid.pieces if piece.first < steps]
    if len(pieces) == 1:
        return f"{pieces[0].dt / parts:.15g}"
    ends = [*(piece.start for piece in pieces[1:]), grid.time(steps)]
    entries = [f"{end:.15g}: {p.dt / parts:.15g}" for end, p in zip(ends, pieces, strict=True)]
    return "{" + ", ".join(entries) + "}"


def _parts_that_do(call: CheckedCall, plan: PilotPlan, worst: _JudgedWindow) -> int:
    """Into how many parts to cut each step, for an order up to 1. It is tried if cheap."""
    share = min(worst.error.share, MAX_SHARE)
    if worst.window.frames[-1] - worst.window.frames[0] < call.steps[-1]:
        share *= _growth_over_call(call, worst)
    parts = _round_up((share / AIM) ** (1 / min(worst.found.orders[worst.error.quantity], 1)))
    if worst.error.chaotic_after is not None:
        return parts
    window, budget = worst.window, plan.trial_parts
    while parts <= budget:
        budget -= parts
        advised = call.with_shorter_steps(parts)
        same_times = dataclasses.replace(window, frames=[parts * step for step in window.frames])
        try:
            found = call.compare(advised.scheme, advised.refined(2), same_times)
        except BlowUpError:  # The step is too long all the same.
            break
        error = largest_error(found, call.judged_frames(window), found.scale, final=True)
        if error.certain < 1.5 * AIM:
            break
        parts = _round_up(parts * min(error.share, MAX_SHARE) / AIM)
    return parts


def _growth_over_call(call: CheckedCall, worst: _JudgedWindow) -> float:
    """The factor by which a window's error would go on growing, at most in proportion to time."""
    frames, error = worst.window.frames, worst.error
    first, last = frames[0], frames[error.frame]
    bias = worst.found.errors.bias[:, error.quantity, error.statistic]
    halfway = np.interp((first + last) / 2, frames, bias)
    power = np.log2(np.clip(bias[error.frame] / halfway, 1, 2)) if halfway > 0 else 1
    return float((call.steps[-1] / (last - first)) ** power)


def _round_up(parts: float) -> int:
    """The next of 2, 4, 5, 10, 20, and so on, which keep a step's digits few."""
    decade = 10 ** max(math.ceil(math.log10(parts)) - 1, 0)
    return next(k * decade for k in (2, 4, 5, 10, 20) if k * decade >= parts)
