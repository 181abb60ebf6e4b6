"""By what factor each span needs more steps, for the errors of a trial to come down to an aim."""

from collections.abc import Iterator

import numpy as np

from .trial import Trial


def even_factors(trial: Trial, errors: np.ndarray, counts: np.ndarray, aim: float) -> np.ndarray:
    """All spans that lead to a frame share its error. They now have `counts` steps."""
    factors = np.ones(len(counts))
    for _, spans, factor in _failing_frames(trial, errors, counts, aim):
        factors[:spans] = np.maximum(factors[:spans], factor)
    return factors


def local_factors(trial: Trial, errors: np.ndarray, counts: np.ndarray, aim: float) -> np.ndarray:
    """The spans in which a frame's error has built up are refined most."""
    factors, sizes = np.ones(len(counts)), trial.found.errors.size
    frames_at_ends = np.searchsorted(trial.frames, np.cumsum(counts))
    for frame, spans, factor in _failing_frames(trial, errors, counts, aim):
        worst = np.unravel_index(errors[frame].argmax(), errors[frame].shape)
        at_ends = (frames_at_ends[:spans], *worst)
        # The error of values that were still small weighs little later on.
        history = errors[at_ends] * np.fmin(sizes[at_ends] / sizes[frame][worst], 1)
        needed = factor * _economical(history, counts[:spans], trial.orders.item(worst[0]))
        factors[:spans] = np.maximum(factors[:spans], needed)
    return factors


def _failing_frames(
    trial: Trial, errors: np.ndarray, counts: np.ndarray, aim: float
) -> Iterator[tuple[int, int, float]]:
    """Each with the number of spans that lead to it, and the factor on their steps."""
    excess, ends = (errors * trial.weights).clip(max=1) / aim, np.cumsum(counts)
    factors = (excess ** (1 / trial.orders)).max(axis=(1, 2))
    for frame in np.flatnonzero(factors > 1).tolist():
        spans = int(np.searchsorted(ends, trial.frames[frame])) + 1
        yield frame, spans, factors[frame]


def _economical(errors: np.ndarray, counts: np.ndarray, order: float) -> np.ndarray:
    """The relative refinements of spans that lower the last of their `errors` in the fewest steps.

    A span is blamed for the growth of that part of the error which lasts to the end.
    """
    lasting = np.minimum.accumulate(errors[::-1])[::-1]
    blame = np.diff(lasting, prepend=0) / max(lasting[-1], 1e-300)
    weights = (blame / counts) ** (1 / (order + 1))
    return weights * (weights @ counts) ** (1 / order)
