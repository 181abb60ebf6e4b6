"""Judges the errors of an integrator, path by path. They are step sizes × nodes × paths."""

from collections.abc import Iterator

import numpy as np

from ._case import Case
from ._findings import SEED, SIGMAS, Finding

COARSENINGS = np.array([8, 4, 2, 1])
ORDER_MARGIN = 0.1
ROUNDING = 1e-7


def judged(name: str, case: Case, errors: np.ndarray, order: float) -> Iterator[Finding]:
    """Against the exact solution."""
    yield fitted_order(name, errors, order)

    # If the error falls like dt^p, what is left of it is at most this share of its change so far.
    share = 2 / (COARSENINGS[0] ** min(order, 0.5) - 1)
    changes = errors - errors[-1]
    yield limit(name, case, errors[-1], share * max(map(size, changes)))
    if case.model.increments.samplers:
        yield mean(name, errors[-1], share * np.abs(changes.mean(axis=(1, 2))).max())


def fitted_order(name: str, errors: np.ndarray, order: float) -> Finding:
    """A scheme may do better than it claims."""
    squares = np.mean(errors**2, axis=1)
    name, paths = f"strong order, {name}", squares.shape[1]
    if squares[-1].mean() < ROUNDING**2:
        return Finding(name, True, f"order {order:g}", "no error beyond rounding")
    resampled = np.random.default_rng(SEED).integers(paths, size=(200, paths))
    means = np.column_stack([squares.mean(axis=1), squares[:, resampled].mean(axis=2)])
    x = np.log(COARSENINGS) - np.log(COARSENINGS).mean()
    slope, *others = x @ np.log(means) / (2 * x @ x)
    least = order - ORDER_MARGIN - min(3 * np.std(others), ORDER_MARGIN)
    expected = f"order {order:g} (at least {least:.2f})"
    return Finding(name, slope >= least, expected, f"{slope:.2f} ± {np.std(others):.2f}")


def limit(name: str, case: Case, error: np.ndarray, explained: float) -> Finding:
    """`explained` is as much of the error at the shortest step as that step accounts for."""
    allowed = min(explained + ROUNDING, 0.25)
    expected = f"a relative error below {allowed:.2g} at dt = {case.dt:.2g}"
    return Finding(f"limit, {name}", size(error) <= allowed, expected, f"{size(error):.2g}")


def mean(name: str, error: np.ndarray, explained: float) -> Finding:
    """The exact paths have the exact mean, and subtracting them removes most of the scatter."""
    gaps = error.mean(axis=0)
    scatter = gaps.std(ddof=1) / np.sqrt(len(gaps))
    allowed = min(explained + SIGMAS * scatter + ROUNDING, 0.1)
    expected = f"a relative bias within ±{allowed:.2g}"
    return Finding(f"mean, {name}", abs(gaps.mean()) <= allowed, expected, f"{gaps.mean():.2g}")


def falling(errors: np.ndarray) -> bool:
    return size(errors[0]) ** 2 > 2 * size(errors[-1]) ** 2


def size(error: np.ndarray) -> float:
    return float(np.sqrt(np.mean(error**2)))
