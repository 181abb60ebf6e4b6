"""Checks of a backend, against dense exponentials of one-dimensional operators."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from .._contracts import Backend
from .._errors import ToleranceError
from .._linalg import Block
from ._findings import SEED, Check, Finding, agreement, skipped, unchanged
from ._operators import (
    CASES,
    CONVOLVED,
    DT,
    NODES,
    PER_PATH,
    Case,
    build,
    matrices,
    norm,
    operator_of,
    phis_of,
    psis_of,
    vectors_of,
)

TOLERANCES = (1e-4, 1e-11)  # Besides the backend's own.


def checks(backend: Backend) -> Iterator[Check]:
    for case in [*CASES, *[PER_PATH] * backend.matrix_free]:
        yield case.name, functools.partial(_accuracy, backend, case)
    yield "calls", functools.partial(_calls, backend)
    yield "reuse", functools.partial(_reuse, backend)
    own = type(backend).bind_convolution is not Backend.bind_convolution
    # Substeps of `bind` are slow, and need only show that they work with this backend.
    for case in CONVOLVED if own else CONVOLVED[:1]:
        yield f"convolution, {case.name}", functools.partial(_convolution, backend, case, own)
    if own:
        yield "convolution, calls", functools.partial(_convolution_calls, backend)


def _accuracy(backend: Backend, case: Case) -> Iterator[Finding]:
    def errors(variant: Backend) -> Iterator[float]:
        propagate = variant.bind(operator_of(case), case.dt)
        for count in (2,) if case.extreme else (1, 2, 4) if variant is backend else (3,):
            yield _error(propagate, case, vectors_of(count, case.nodes))

    for tol, variant in _variants(backend, not case.extreme).items():
        yield _judged(case.name, case, tol, errors(variant))


def _convolution(backend: Backend, case: Case, own: bool) -> Iterator[Finding]:
    count = case.moments

    def errors(variant: Backend) -> Iterator[float]:
        convolve = variant.bind_convolution(operator_of(case), case.dt, count)
        blocks = vectors_of(3 + count, case.nodes)
        v, g = blocks[:3], blocks[3:]
        yield _error(convolve, case, v[:2], moments=g)
        if own and variant is backend:
            yield _error(convolve, case, v, moments=g[: (count + 1) // 2])
            yield _error(convolve, case, v * np.eye(3)[2, :, None, None])
            yield _error(convolve, case, 0 * v[:1, :, :1], moments=g[..., :1])

    name = f"convolution with {count} moment{'s' * (count > 1)}, {case.name}"
    for tol, variant in _variants(backend, own and not case.extreme).items():
        yield _judged(name, case, tol, errors(variant))


def _judged(name: str, case: Case, tol: float, errors: Iterator[float]) -> Finding:
    name = f"{name} (dt‖A‖ = {case.norm:g}), tol = {tol:g}"
    allowed = tol + 1e-15 * (case.norm + 100)  # The reference has rounding errors of its own.
    expected, worst = f"an error of at most {tol:g}", 0.0
    try:
        for error in errors:
            worst = np.maximum(worst, error)
    except ToleranceError as refusal:
        if not (case.extreme or tol < 1e-8):
            return Finding(name, False, expected, f"a refusal of an ordinary case: {refusal}")
        if worst <= allowed:
            return skipped(name, "refused with ToleranceError, which is allowed here")
    return Finding(name, worst <= allowed, expected, f"{worst:.2g}")


def _reuse(backend: Backend) -> Iterator[Finding]:
    """What a backend keeps from one bind or call must not spoil another."""

    def finding(name: str, errors: list[float]) -> Finding:
        worst, expected = np.max(errors), f"an error of at most {backend.tol:g}"
        return Finding(name, worst <= backend.tol + 2e-13, expected, f"{worst:.2g}")

    # In these units, steps that are rounded or compared loosely are all the same.
    case = Case("reused", 20, peclet=1, grading=3, dt=2e-9)
    shares = (0.25, 1, 1.001)
    bound = {share: backend.bind(operator_of(case), share * case.dt) for share in shares}
    errors = [_error(bound[share], case, vectors_of(2), share) for share in shares]
    yield finding("one operator at several steps", errors)

    # Each is dropped after use, as in `rosenbrock`, so the next may have the same id.
    others = [dataclasses.replace(case, growth=growth) for growth in (0.5, 1, 1.5, 2)]
    errors = [_error(backend.bind(build(one), one.dt), one, vectors_of(2)) for one in others]
    yield finding("several operators at one step", errors)

    propagate = backend.bind(operator_of(case), case.dt)
    blocks = [
        vectors_of(3)[..., :1],
        vectors_of(1),
        np.tile(vectors_of(4), 5)[..., :17],
        vectors_of(2),
    ]
    errors = [_error(propagate, case, vectors) for vectors in blocks]
    yield finding("other numbers of paths and vectors", errors)
    errors = [_error(propagate, case, vectors_of(3) * only[:, None, None]) for only in np.eye(3)]
    yield finding("vectors that are zero", errors)


def _error(
    propagate: Callable[..., Block],
    case: Case,
    vectors: np.ndarray,
    share: float = 1,
    moments: np.ndarray | None = None,
) -> float:
    """That of the worst path, relative as for `tol`, over this share of the case's step."""
    phis, mass = phis_of(case, share)[:, : len(vectors)], matrices(case)[0] / case.width
    phis = np.broadcast_to(phis, (vectors.shape[2], *phis.shape[1:]))
    exact = np.einsum("pkij,kjp->ip", phis, vectors)
    if moments is None:
        result = propagate(*vectors.copy())
    else:
        exact += np.einsum("kij,kjp->ip", psis_of(case)[: len(moments)], moments)
        result = propagate(*vectors.copy(), moments=[*moments.copy()])
        vectors = np.concatenate([vectors, moments])
    if np.shape(result) != exact.shape:
        raise ValueError(f"The result has shape {np.shape(result)}, not {exact.shape}.")
    size = np.max([norm(mass, v) for v in (*vectors, exact)], axis=0)
    return float(np.max(norm(mass, result - exact) / np.maximum(size, 1e-100)))


def _calls(backend: Backend) -> Iterator[Finding]:
    if not _others(backend):
        yield skipped("other tolerances", "it cannot be built again from its attributes and a tol")
    propagate, vectors = backend.bind(operator_of(CASES[0]), DT), vectors_of(2)
    propagate(*vectors)[:] = 1  # The caller owns the result.
    yield unchanged("the vectors", vectors, vectors_of(2))
    yield _repeated("repeated calls", backend, backend.bind(operator_of(CASES[3]), DT), 2)


def _convolution_calls(backend: Backend) -> Iterator[Finding]:
    convolve, blocks = backend.bind_convolution(operator_of(CASES[3]), DT, 4), vectors_of(6)

    def propagate(*blocks: Block) -> Block:
        return convolve(*blocks[:2], moments=blocks[2:])

    propagate(*blocks)[:] = 1
    yield unchanged("the vectors and moments", blocks, vectors_of(6))
    yield _repeated("repeated convolutions", backend, propagate, 6)


def _repeated(name: str, backend: Backend, propagate: Callable[..., Block], count: int) -> Finding:
    inputs = np.random.default_rng(SEED).standard_normal((6, count, NODES, 3))
    in_turn = np.array([propagate(*vectors).copy() for vectors in inputs])
    with ThreadPoolExecutor(1 if "one-thread" in backend.needs else 2) as pool:
        at_once = np.array(list(pool.map(lambda vectors: propagate(*vectors), inputs)))
    claim = "the same results, as new blocks, from threads"
    return agreement(name, claim, at_once, in_turn, 20 * backend.tol)


def _variants(backend: Backend, others: bool) -> dict[float, Backend]:
    return {backend.tol: backend, **(_others(backend) if others else {})}


def _others(backend: Backend) -> dict[float, Backend]:
    """The same backend at other tolerances, if its options can be read from its attributes."""
    parameters = inspect.signature(type(backend)).parameters
    options = {name: getattr(backend, name) for name in parameters if hasattr(backend, name)}
    try:
        return {
            tol: type(backend)(**{**backend.example, **options, "tol": tol}) for tol in TOLERANCES
        }
    except (TypeError, ValueError):
        return {}
