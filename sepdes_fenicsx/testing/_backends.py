"""Checks of a backend, against dense exponentials of one-dimensional operators."""

import dataclasses
import functools
import inspect
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from .._contracts import Backend, Propagator
from .._errors import ToleranceError
from .._linalg import Block, Matrix, Operator, PerPathOperator
from ._exact import phi_matrices
from ._findings import SEED, Check, Finding, agreement, skipped, unchanged

NODES, WIDTH, DT = 64, 0.03, 0.2
TOLERANCES = (1e-4, 1e-11)  # Besides the backend's own.
SCALES = np.array([1.0, 1e12, 1e-12, 0.0])  # Of the paths of one block.
RATES = np.random.default_rng(SEED).uniform(-50, 5, (NODES, len(SCALES)))  # A diagonal J by path.


@dataclass(frozen=True)
class Case:
    """Diffusion and upwind advection with dt‖A‖ = `norm`, plus `growth` / dt.

    The cells' sizes are `width` times 1 to `grading`. A `ring` joins the ends, and shuffles the
    nodes, so that the eigenvalues are complex and the matrices have no band.
    """

    name: str
    norm: float
    peclet: float = 0.0
    growth: float = 0.0
    singular: bool = False
    lumped: bool = False
    per_path: bool = False
    ring: bool = False
    grading: float = 1.0
    width: float = WIDTH
    nodes: int = NODES
    dt: float = DT

    @property
    def extreme(self) -> bool:
        return self.norm > 200


CASES = [
    Case("mild", 1e-3),
    Case("stiff", 200, lumped=True),
    Case("singular", 100, singular=True),
    Case("growing", 30, growth=3),
    Case("non-normal", 30, peclet=50, lumped=True),
    Case("non-normal with consistent mass", 30, peclet=5),
    Case("graded with lumped mass", 30, lumped=True, grading=8),
    Case("graded with consistent mass", 30, peclet=1, grading=8),
    Case("circulating", 10, peclet=5, lumped=True, ring=True, grading=3),
    Case("small cells and a long step", 30, grading=3, width=1e-15, dt=3e9),
    Case("large cells and a short step", 30, lumped=True, grading=3, width=1e9, dt=2e-9),
    Case("three unknowns", 5, peclet=1, nodes=3),
    Case("no diffusion", 0),
    Case("very stiff", 1e4, singular=True),
    Case("very non-normal", 1e3, peclet=50, lumped=True),
]
PER_PATH = Case("differing by path", 30, per_path=True)


def checks(backend: Backend) -> Iterator[Check]:
    for case in [*CASES, *[PER_PATH] * backend.matrix_free]:
        yield case.name, functools.partial(_accuracy, backend, case)
    yield "calls", functools.partial(_calls, backend)
    yield "reuse", functools.partial(_reuse, backend)


def _accuracy(backend: Backend, case: Case) -> Iterator[Finding]:
    operator = _operator(case)
    for tol, variant in {
        backend.tol: backend,
        **({} if case.extreme else _others(backend)),
    }.items():
        name = f"{case.name} (dt‖A‖ = {case.norm:g}), tol = {tol:g}"
        # The reference has rounding errors of its own.
        allowed = tol + 1e-15 * (case.norm + 100)
        expected, errors = f"an error of at most {tol:g}", []
        try:
            propagate = variant.bind(operator, case.dt)
            for count in (2,) if case.extreme else (1, 2, 4) if variant is backend else (3,):
                errors.append(_error(propagate, case, _vectors(count, case.nodes)))
        except ToleranceError as error:
            if not (case.extreme or tol < 1e-8):
                yield Finding(name, False, expected, f"a refusal of an ordinary case: {error}")
                continue
            if np.max(errors, initial=0) <= allowed:
                yield skipped(name, "refused with ToleranceError, which is allowed here")
                continue
        yield Finding(name, np.max(errors) <= allowed, expected, f"{np.max(errors):.2g}")


def _reuse(backend: Backend) -> Iterator[Finding]:
    """What a backend keeps from one bind or call must not spoil another."""

    def finding(name: str, errors: list[float]) -> Finding:
        worst, expected = np.max(errors), f"an error of at most {backend.tol:g}"
        return Finding(name, worst <= backend.tol + 2e-13, expected, f"{worst:.2g}")

    # In these units, steps that are rounded or compared loosely are all the same.
    case = Case("reused", 20, peclet=1, grading=3, dt=2e-9)
    shares = (0.25, 1, 1.001)
    bound = {share: backend.bind(_operator(case), share * case.dt) for share in shares}
    errors = [_error(bound[share], case, _vectors(2), share) for share in shares]
    yield finding("one operator at several steps", errors)

    # Each is dropped after use, as in `rosenbrock`, so the next may have the same id.
    others = [dataclasses.replace(case, growth=growth) for growth in (0.5, 1, 1.5, 2)]
    errors = [_error(backend.bind(_build(one), one.dt), one, _vectors(2)) for one in others]
    yield finding("several operators at one step", errors)

    propagate = backend.bind(_operator(case), case.dt)
    blocks = [_vectors(3)[..., :1], _vectors(1), np.tile(_vectors(4), 5)[..., :17], _vectors(2)]
    errors = [_error(propagate, case, vectors) for vectors in blocks]
    yield finding("other numbers of paths and vectors", errors)
    errors = [_error(propagate, case, _vectors(3) * only[:, None, None]) for only in np.eye(3)]
    yield finding("vectors that are zero", errors)


def _error(propagate: Propagator, case: Case, vectors: np.ndarray, share: float = 1) -> float:
    """That of the worst path, relative as for `tol`, over this share of the case's step."""
    phis, mass = _phis(case, share)[:, : len(vectors)], _matrices(case)[0] / case.width
    phis = np.broadcast_to(phis, (vectors.shape[2], *phis.shape[1:]))
    exact, result = np.einsum("pkij,kjp->ip", phis, vectors), propagate(*vectors.copy())
    if np.shape(result) != exact.shape:
        raise ValueError(f"The result has shape {np.shape(result)}, not {exact.shape}.")
    size = np.max([_norm(mass, v) for v in (*vectors, exact)], axis=0)
    return float(np.max(_norm(mass, result - exact) / np.maximum(size, 1e-100)))


def _calls(backend: Backend) -> Iterator[Finding]:
    if not _others(backend):
        yield skipped("other tolerances", "it cannot be built again from its attributes and a tol")
    propagate, vectors = backend.bind(_operator(CASES[0]), DT), _vectors(2)
    propagate(*vectors)[:] = 1  # The caller owns the result.
    yield unchanged("the vectors", vectors, _vectors(2))

    propagate = backend.bind(_operator(CASES[3]), DT)
    inputs = np.random.default_rng(SEED).standard_normal((6, 2, NODES, 3))
    in_turn = np.array([propagate(*vectors).copy() for vectors in inputs])
    with ThreadPoolExecutor(1 if "one-thread" in backend.needs else 2) as pool:
        at_once = np.array(list(pool.map(lambda vectors: propagate(*vectors), inputs)))
    claim = "the same results, as new blocks, from threads"
    yield agreement("repeated calls", claim, at_once, in_turn, 20 * backend.tol)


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


@functools.cache
def _matrices(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """M and K, dense."""
    one, up = np.eye(case.nodes), np.eye(case.nodes, k=1)
    up[-1, 0] = case.ring
    roots = np.sqrt(case.width * np.geomspace(1, case.grading, case.nodes))
    mass = np.outer(roots, roots) * (one if case.lumped else (4 * one + up + up.T) / 6)
    stiffness = 2 * one - up - up.T + case.peclet * (one - up.T)
    if case.singular:
        stiffness -= np.diag(stiffness.sum(axis=1))
    stiffness *= case.norm / case.dt / np.linalg.norm(np.linalg.solve(mass, stiffness), 2)
    stiffness -= case.growth / case.dt * mass
    order = np.random.default_rng(SEED).permutation(case.nodes) if case.ring else slice(None)
    return mass[order][:, order], stiffness[order][:, order]


def _build(case: Case) -> Operator:
    operator = Operator(*(Matrix(scipy.sparse.csr_array(m)) for m in _matrices(case)))
    return PerPathOperator(operator, lambda v: RATES * v) if case.per_path else operator


_operator = functools.cache(_build)


@functools.cache
def _phis(case: Case, share: float) -> np.ndarray:
    """φ_k(share · dt A), as paths × k × nodes × nodes. One path stands for all that are alike."""
    A = -np.linalg.solve(*_matrices(case))
    each = [A + np.diag(column) for column in RATES.T] if case.per_path else [A]
    return np.array([phi_matrices(share * case.dt * one, 4) for one in each])


def _vectors(count: int, nodes: int = NODES) -> np.ndarray:
    """Blocks with a smooth and a rough part."""
    return (1 + np.random.default_rng(SEED).standard_normal((count, nodes, len(SCALES)))) * SCALES


def _norm(mass: np.ndarray, block: Block) -> np.ndarray:
    return np.sqrt(np.sum(block * (mass @ block), axis=0))
