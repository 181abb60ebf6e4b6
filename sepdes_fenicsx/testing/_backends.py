"""Checks of a backend, against dense exponentials of one-dimensional operators."""

import functools
import inspect
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from .._contracts import Backend
from .._errors import ToleranceError
from .._linalg import Block, Matrix, Operator, PerPathOperator
from ._exact import phi_matrices
from ._findings import SEED, Check, Finding, agreement, skipped, unchanged

NODES, WIDTH, DT = 64, 0.03, 0.2
TOLERANCES = (1e-4, 1e-11)  # Besides the backend's own.
SCALES = np.array([1.0, 1e12, 1e-12, 0.0])  # Of the paths of one block.


@dataclass(frozen=True)
class Case:
    """Diffusion and upwind advection with dt‖A‖ = `norm`, plus `growth` / dt."""

    name: str
    norm: float
    peclet: float = 0.0
    growth: float = 0.0
    singular: bool = False
    lumped: bool = False
    per_path: bool = False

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
    Case("very stiff", 1e4, singular=True),
    Case("very non-normal", 1e3, peclet=50, lumped=True),
]
PER_PATH = Case("differing by path", 30, per_path=True)


def checks(backend: Backend) -> Iterator[Check]:
    for case in [*CASES, *[PER_PATH] * backend.matrix_free]:
        yield case.name, functools.partial(_accuracy, backend, case)
    yield "calls", functools.partial(_calls, backend)


def _accuracy(backend: Backend, case: Case) -> Iterator[Finding]:
    operator, mass, phis = _operator(case)
    for tol, variant in {
        backend.tol: backend,
        **({} if case.extreme else _others(backend)),
    }.items():
        name = f"{case.name} (dt‖A‖ = {case.norm:g}), tol = {tol:g}"
        # The reference has rounding errors of its own.
        allowed = tol + 1e-15 * (case.norm + 100)
        expected, errors = f"an error of at most {tol:g}", []
        try:
            propagate = variant.bind(operator, DT)
            for count in (2,) if case.extreme else (1, 2, 4) if variant is backend else (3,):
                vectors = _vectors(count)
                exact = np.einsum("pkij,kjp->ip", phis[:, :count], vectors)
                result = propagate(*vectors)
                if np.shape(result) != exact.shape:
                    raise ValueError(f"The result has shape {np.shape(result)}, not {exact.shape}.")
                size = np.max([_norm(mass, v) for v in (*_vectors(count), exact)], axis=0)
                errors.append(_norm(mass, result - exact) / np.maximum(size, 1e-100))
        except ToleranceError as error:
            if not (case.extreme or tol < 1e-8):
                yield Finding(name, False, expected, f"a refusal of an ordinary case: {error}")
                continue
            if np.max(errors, initial=0) <= allowed:
                yield skipped(name, "refused with ToleranceError, which is allowed here")
                continue
        yield Finding(name, np.max(errors) <= allowed, expected, f"{np.max(errors):.2g}")


def _calls(backend: Backend) -> Iterator[Finding]:
    if not _others(backend):
        yield skipped("other tolerances", "it cannot be built again from its attributes and a tol")
    propagate, vectors = backend.bind(_operator(CASES[0])[0], DT), _vectors(2)
    propagate(*vectors)[:] = 1  # The caller owns the result.
    yield unchanged("the vectors", vectors, _vectors(2))

    propagate = backend.bind(_operator(CASES[3])[0], DT)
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
def _operator(case: Case) -> tuple[Operator, np.ndarray, np.ndarray]:
    """The operator, its dense mass matrix, and φ_k(dt A) as paths × k × nodes × nodes."""
    one, up = np.eye(NODES), np.eye(NODES, k=1)
    mass = WIDTH * (one if case.lumped else (4 * one + up + up.T) / 6)
    stiffness = 2 * one - up - up.T + case.peclet * (one - up.T)
    if case.singular:
        stiffness -= np.diag(stiffness.sum(axis=1))
    stiffness *= case.norm / DT / np.linalg.norm(np.linalg.solve(mass, stiffness), 2)
    stiffness -= case.growth / DT * mass
    operator = Operator(*(Matrix(scipy.sparse.csr_array(m)) for m in (mass, stiffness)))
    Z = -DT * np.linalg.solve(mass, stiffness)
    if not case.per_path:
        return operator, mass, np.array([phi_matrices(Z, 4)] * len(SCALES))
    rates = np.random.default_rng(SEED).uniform(-50, 5, (NODES, len(SCALES)))
    phis = [phi_matrices(Z + DT * np.diag(column), 4) for column in rates.T]
    return PerPathOperator(operator, lambda v: rates * v), mass, np.array(phis)


def _vectors(count: int) -> np.ndarray:
    """Blocks with a smooth and a rough part."""
    return (1 + np.random.default_rng(SEED).standard_normal((count, NODES, len(SCALES)))) * SCALES


def _norm(mass: np.ndarray, block: Block) -> np.ndarray:
    return np.sqrt(np.sum(block * (mass @ block), axis=0))
