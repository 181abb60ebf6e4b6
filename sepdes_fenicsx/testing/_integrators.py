"""Checks of an integrator."""

import copy
import functools
from collections.abc import Callable, Iterator

import numpy as np

from .._contracts import Integrator
from .._errors import positive
from .._linalg import Block
from .._paths import Batch, Scheme
from . import _equations
from ._equations import Case, T
from ._exact import Exact
from ._findings import SEED, SIGMAS, Check, Finding, agreement, skipped, unchanged

COARSENINGS = np.array([8, 4, 2, 1])
ORDER_MARGIN = 0.1
ROUNDING = 1e-7
STEPS, PATHS = 256, 512
# An order may show late, as with taming by √dt. Errors that fall too slowly get shorter steps.
TRIES = ((STEPS, PATHS), (8 * STEPS, PATHS // 2))


def checks(integrator: Integrator) -> Iterator[Check]:
    for name, case, claim in [
        ("additive noise", _equations.additive, "additive_order"),
        ("geometric noise", _equations.geometric, "order"),
        ("nonlinear noise", _equations.nonlinear, "order"),
        ("terms that change in time", _equations.timed, "order"),
        ("shared and independent noise", _equations.system, "order"),
        ("moving boundary data", _equations.moving_boundary, "order"),
    ]:
        yield name, functools.partial(_convergence, integrator, name, case, claim)
    yield "steady boundary data", functools.partial(_steady, integrator)
    yield "independent paths", functools.partial(_independence, integrator)
    yield "inputs unchanged", functools.partial(_inputs, integrator)
    yield "memory", functools.partial(_memory, integrator)
    yield "separate binds", functools.partial(_binds, integrator)


def _convergence(
    integrator: Integrator, name: str, equation: Callable[[int, int], Case], claim: str
) -> Iterator[Finding]:
    if equation is _equations.additive and "vanishing-noise" in integrator.needs:
        yield skipped(name, "the scheme needs b(0) = 0")
        return
    order = positive(getattr(integrator, claim), claim)
    for steps, paths in TRIES:
        case = equation(steps, paths)
        errors = np.array([_error(integrator, case, factor) for factor in COARSENINGS])
        errors /= np.sqrt(np.mean(case.exact**2))
        found = list(_judged(name, case, errors, order))
        falling = np.mean(errors[0] ** 2) > 2 * np.mean(errors[-1] ** 2)
        if not (falling and any(finding.failed for finding in found)):
            break
    yield from found


def _judged(name: str, case: Case, errors: np.ndarray, order: float) -> Iterator[Finding]:
    yield _order(name, errors, order)

    # If the error falls like dt^p, what is left of it is at most this share of its change so far.
    share = 2 / (COARSENINGS[0] ** min(order, 0.5) - 1)
    sizes = np.sqrt(np.mean((errors - errors[-1]) ** 2, axis=(1, 2)))
    error, allowed = np.sqrt(np.mean(errors[-1] ** 2)), min(share * sizes.max() + ROUNDING, 0.25)
    expected = f"a relative error below {allowed:.2g} at dt = {T / len(case.increments):.2g}"
    yield Finding(f"limit, {name}", error <= allowed, expected, f"{error:.2g}")

    if case.model.increments.samplers:
        # The exact paths have the exact mean, and subtracting them removes most of the scatter.
        gaps = errors.mean(axis=1)
        bias, scatter = gaps.mean(axis=1), gaps[-1].std(ddof=1) / np.sqrt(gaps.shape[1])
        allowed = min(share * np.abs(bias - bias[-1]).max() + SIGMAS * scatter + ROUNDING, 0.1)
        expected = f"a relative bias within ±{allowed:.2g}"
        yield Finding(f"mean, {name}", abs(bias[-1]) <= allowed, expected, f"{bias[-1]:.2g}")


def _order(name: str, errors: np.ndarray, order: float) -> Finding:
    """`errors` are step sizes × nodes × paths. A scheme may do better than it claims."""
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


def _steady(integrator: Integrator) -> Iterator[Finding]:
    case = _equations.steady()
    final = _advance(_start(integrator, case, 0.5, 1), case.increments)
    claim = "a steady state to stay (pointwise terms are increments: add them to u)"
    yield agreement("steady boundary data", claim, final, case.exact, 1e-6)


def _independence(integrator: Integrator) -> Iterator[Finding]:
    case, dt, dW = _short_run()
    block = _advance(_start(integrator, case, dt, dW.shape[2]), dW)
    alone = [_advance(_start(integrator, case, dt, 1), dW[..., [p]]) for p in range(dW.shape[2])]
    claim = "the same path alone as in a block"
    yield agreement("independent paths", claim, block, np.hstack(alone), 1e-6)


def _inputs(integrator: Integrator) -> Iterator[Finding]:
    case, dt, increments = _short_run()
    paths, given, copies = _start(integrator, case, dt, increments.shape[2]), [], []
    for dW in increments:
        given += [paths.u, dW]
        copies += [paths.u.copy(), dW.copy()]
        paths.advance(dW)
    yield unchanged("u and dW", given, copies)


def _memory(integrator: Integrator) -> Iterator[Finding]:
    case, dt, dW = _short_run()
    start = functools.partial(_start, integrator, case, dt, dW.shape[2])
    straight = _advance(start(), dW)

    first = start()
    _advance(first, dW[:3])
    shapes = {key: np.shape(value) for key, value in first.system.state.items()}
    savable = (first.u.shape, first.u.shape[1:])
    passed = all(isinstance(key, str) and shape in savable for key, shape in shapes.items())
    expected = f"system.state to map strings to arrays of shape {savable[0]} or {savable[1]}"
    yield Finding("state can be saved", passed, expected, str(shapes or "no state"))

    # As after a checkpoint: a new bind, with other paths run in between.
    saved = copy.deepcopy((first.u, first.index, first.system.state))
    resumed = start()
    _advance(start(), -dW)
    resumed.u, resumed.index = saved[:2]
    resumed.system.state.update(saved[2])
    claim = "the same path when resumed from u and system.state alone"
    yield agreement("memory", claim, _advance(resumed, dW[3:]), straight, 1e-6)


def _binds(integrator: Integrator) -> Iterator[Finding]:
    """A study binds one instance to several steps and meshes, and takes their steps in turn."""
    case, dt, dW = _short_run()
    start = functools.partial(_start, integrator, paths=dW.shape[2])
    alone, first = _advance(start(case, dt), dW), start(case, dt)
    _advance(start(_equations.nonlinear(STEPS, PATHS), dt / 3), dW)
    claim = "the same path after a bind to another equation and step (keep nothing on self)"
    yield agreement("separate binds", claim, _advance(first, dW), alone, 1e-6)


def _short_run() -> tuple[Case, float, np.ndarray]:
    """An equation, a step size, and six increments of three paths."""
    case = _equations.timed(STEPS, PATHS)
    return case, 8 * T / STEPS, _coarsened(case.increments[:48, :, :3], 8)


def _error(integrator: Integrator, case: Case, factor: int) -> Block:
    increments = _coarsened(case.increments, factor)
    paths = _start(integrator, case, T / len(increments), increments.shape[2])
    return _advance(paths, increments) - case.exact


def _coarsened(increments: np.ndarray, factor: int) -> np.ndarray:
    return increments.reshape(-1, factor, *increments.shape[1:]).sum(axis=1)


def _start(integrator: Integrator, case: Case, dt: float, paths: int) -> Batch:
    return Batch(Scheme(case.model, integrator, Exact(), dt, dt), SEED, range(paths))


def _advance(paths: Batch, increments: np.ndarray) -> Block:
    for dW in increments:
        paths.advance(dW.copy())
    return paths.nodal.copy()
