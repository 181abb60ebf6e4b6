"""Linear solvers for blocks of right-hand sides, and the choice between them."""

import functools
import threading

from mpi4py import MPI

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg
from petsc4py import PETSc

from .._errors import ToleranceError
from .._parallel import largest, total
from . import kernels
from .kernels import Block, Map, Product
from .rows import Rows

PREFIX = "sepdes_"
_PETSC = threading.RLock()  # PETSc is not thread-safe.


def choose(matrix: Rows, tol: float, right: Rows | None = None) -> Product:
    """(b, scale, plus, out) ↦ scale · matrix⁻¹ right b + Σ weight · block, like Matrix.multiply."""
    whole, solve = matrix.comm.size == 1, None
    if matrix.is_diagonal:
        diagonal = matrix.diagonal()
        if not diagonal.all():
            raise _singular()
        if right is None:
            return Rows(scipy.sparse.diags_array(1 / diagonal)).multiply
        return right.scaled(1 / diagonal).multiply
    if whole:
        before = (
            scipy.sparse.eye_array(matrix.shape[0], format="csr") if right is None else right.csr
        )
        if scipy.sparse.tril(matrix.csr, -1).nnz == 0:
            return _substitution(matrix.csr, before)
        if not any(key.startswith((f"{PREFIX}ksp", f"{PREFIX}pc")) for key in _options()):
            if factor_fill(matrix) is not None:
                return _factorise(matrix, before)
            if matrix.is_symmetric and (matrix.diagonal() > 0).all():
                solve = _ConjugateGradients(matrix, tol)
    return functools.partial(_scaled, solve or _Ksp(matrix, tol), right)


def direct(matrix: Rows, tol: float, fields: int, wanted: int | None = None) -> Product:
    """As `choose`, for coupled `fields`, where iterations fail. The first `wanted` rows matter.

    Their orders differ, so pivoting would undo the ordering. Refinement makes up for its lack.
    """
    if matrix.is_diagonal:
        return choose(matrix, tol)
    left, right = matrix.balance(fields)
    matrix = matrix.between(left, right)
    identity = scipy.sparse.eye_array(matrix.shape[0], format="csr")
    b = matrix @ np.random.default_rng(matrix.comm.rank).random((matrix.shape[0], 1))
    for threshold in (0.0, 0.1):
        whole = matrix.comm.size == 1
        solve: Map = _factorise(matrix, identity, threshold) if whole else _Ksp(matrix, tol, True)
        x, changes = solve(b), list[float]()
        for _ in range(4):
            x += (correction := solve(b - matrix @ x))
            changes.append(largest(matrix.comm, abs(correction[:wanted])))
        if changes[0] < 1e-3 or not whole:
            break
    sweeps = sum(change > max(tol, 10 * changes[-1]) for change in changes)

    def refined(b: Block) -> Block:
        x = solve(b := left[:, None] * b)
        for _ in range(sweeps):
            x += solve(matrix.multiply(x, -1.0, [(1, b)]))
        return np.multiply(x, right[:, None], out=x)

    return functools.partial(_scaled, refined, None)


def _scaled(
    solve: Map,
    right: Rows | None,
    b: Block,
    scale: float = 1.0,
    plus: kernels.Terms = (),
    out: Block | None = None,
) -> Block:
    return kernels.combine([(scale, solve(b if right is None else right @ b)), *plus], out)


def factor_fill(matrix: Rows) -> float | None:
    """Estimated entries per row of the LU factors, or None if they cost too much to compute.

    The mean bandwidth b stands for the size of a separator: the factors take about b³ operations.
    """
    n, band = matrix.shape[0], 0.0
    if n:
        own = matrix.csr[:, matrix.offset : matrix.offset + n] + scipy.sparse.eye_array(n)
        place = np.argsort(scipy.sparse.csgraph.reverse_cuthill_mckee(own, symmetric_mode=True))
        band = np.mean(place - np.minimum.reduceat(place[own.indices], own.indptr[:-1]))
    work, fill = total(
        matrix.comm,
        [band**3 / max(n, 1), 3 + 0.9 * np.log2(band + 1) ** 2 + 25 * band**2 / max(n, 1)],
        MPI.MAX,
    )
    return float(fill) if work * matrix.comm.size < 8000 else None


def _options() -> dict[str, str]:
    return PETSc.Options().getAll()


def _singular() -> ToleranceError:
    return ToleranceError(
        "A matrix to solve with is singular. Where the operator has growing modes (a negative "
        "Robin coefficient, say), use a smaller dt."
    )


def _panels(upper: scipy.sparse.csr_array, pivots: np.ndarray | None = None) -> kernels.Panels:
    if pivots is not None:
        upper.data /= np.repeat(pivots, np.diff(upper.indptr))
    upper.data[np.abs(upper.data) < 1e-40] = 0  # They would only breed slow subnormal numbers.
    upper.eliminate_zeros()
    return kernels.Panels(upper)


def _substitution(upper: scipy.sparse.csr_array, before: scipy.sparse.csr_array) -> Product:
    pivots = upper.diagonal()
    if not pivots.all():
        raise _singular()
    identity = scipy.sparse.eye_array(len(pivots), format="csr")
    outer = kernels.Sparse(before), kernels.Sparse(identity)
    return kernels.Factors(kernels.Panels(identity), pivots, _panels(upper.copy(), pivots), *outer)


def _factorise(matrix: Rows, before: scipy.sparse.csr_array, threshold: float = 0.01) -> Product:
    """SuperLU's factors in nested-dissection order, repacked for the block kernel."""
    with _PETSC:
        # Dissection needs a symmetric pattern, which upwinding can lack.
        pattern = (abs(matrix) + abs(matrix.T)).petsc
        order = pattern.getOrdering("nd")[0].getIndices().copy()
        pattern.destroy()
    try:
        lu = scipy.sparse.linalg.splu(
            matrix.csr[order][:, order].tocsc(),
            permc_spec="NATURAL",
            diag_pivot_thresh=threshold,
            options={"SymmetricMode": True},
        )
    except RuntimeError as error:
        raise _singular() from error
    L, U, rows, columns = lu.L, lu.U, lu.perm_r.copy(), lu.perm_c.copy()
    del lu  # On a large mesh, each copy of the factors takes gigabytes.
    pivots, lower = U.diagonal(), _panels(L.T)
    del L
    symmetric = matrix.is_symmetric and np.array_equal(rows, columns)
    upper = lower if symmetric else _panels(U.tocsr(), pivots)
    after = scipy.sparse.eye_array(len(order), format="csr")[columns[np.argsort(order)]]
    before = before[order[np.argsort(rows)]]
    return kernels.Factors(lower, pivots, upper, kernels.Sparse(before), kernels.Sparse(after))


class _ConjugateGradients:
    """All paths at once, on the matrix scaled to a diagonal of ones. PETSc takes the hard cases."""

    def __init__(self, matrix: Rows, tol: float) -> None:
        scale = scipy.sparse.diags_array(matrix.diagonal() ** -0.5)
        self._scale, self._scaled = matrix.like(scale), matrix.like(scale @ matrix.csr @ scale)
        self._matrix, self._tol = matrix, tol
        self._fallback: Map | None = None

    def __call__(self, b: Block) -> Block:
        r = self._scale @ b
        x, p = np.zeros_like(r), r.copy()
        squares = kernels.dots([r], r)[0]
        target = self._tol**2 * squares
        for _ in range(2000):
            active = squares > target
            if not active.any():
                x[:, ~np.isfinite(squares)] = np.nan
                return self._scale @ x
            q = self._scaled @ p
            curvature = kernels.dots([p], q)[0]
            if (curvature[active] <= 0).any():
                break
            step = np.divide(squares, curvature, out=np.zeros_like(squares), where=active)
            kernels.combine([(1, x), (step, p)], out=x)
            kernels.combine([(1, r), (-step, q)], out=r)
            previous, squares = squares, kernels.dots([r], r)[0]
            turn = np.divide(squares, previous, out=np.zeros_like(squares), where=active)
            kernels.combine([(1, r), (turn, p)], out=p)
        with _PETSC:
            self._fallback = self._fallback or _Ksp(self._matrix, self._tol)
        return self._fallback(b)


class _Ksp:
    """PETSc's solvers. Options with the prefix sepdes_ override the defaults."""

    def __init__(self, matrix: Rows, tol: float, direct: bool = False) -> None:
        self._matrix = matrix
        direct = PETSc.Sys.hasExternalPackage("mumps") and (direct or bool(factor_fill(matrix)))
        chosen = {key.removeprefix(PREFIX) for key in _options() if key.startswith(PREFIX)}
        with _PETSC:
            self._ksp = ksp = PETSc.KSP().create(matrix.comm)
            ksp.setOptionsPrefix(PREFIX)
            ksp.setOperators(matrix.petsc)
            ksp.setTolerances(rtol=tol, atol=0.0, max_it=5000)
            if direct and "pc_type" not in chosen:
                ksp.setType("preonly")
                ksp.getPC().setType("lu")
                ksp.getPC().setFactorSolverType("mumps")
                ksp.getPC().setFactorSetUpSolverType()
                # Right-hand sides stay distributed.
                ksp.getPC().getFactorMatrix().setMumpsIcntl(20, 10 * (matrix.comm.size > 1))
            else:
                ksp.setType("cg" if matrix.is_symmetric else "gmres")
                # Multigrid pays where the matrix is nearly singular: its rows sum to nearly zero.
                sums = total(matrix.comm, [matrix.csr.sum(), matrix.diagonal().sum()])
                ksp.getPC().setType("gamg" if sums[0] < 1e-3 * sums[1] else "bjacobi")
            ksp.setFromOptions()
            ksp.setUp()

    def __call__(self, b: Block) -> Block:
        b = kernels.checked(b, self._matrix.shape[0])
        out = kernels.empty(*b.shape)
        # A path that blew up stays so, for the caller to report.
        blown = total(self._matrix.comm, ~np.isfinite(b).all(axis=0)) > 0
        with _PETSC:
            # Factors serve all paths in one sweep. Iterations must be checked one by one.
            at_once = self._ksp.getType() == "preonly"
            for paths in [slice(None)] if at_once else np.arange(b.shape[1])[:, None]:
                out[:, paths] = self._solve(np.where(blown[paths], 0, b[:, paths]))
        out[:, blown] = np.nan
        return out

    def _solve(self, b: Block) -> Block:
        size = ((len(b), self._matrix.csr.shape[1]), (PETSc.DECIDE, b.shape[1]))
        x = np.zeros(b.shape, order="F")
        B, X = (
            PETSc.Mat().createDense(size, array=a.ravel("F"), comm=self._matrix.comm)
            for a in (b, x)
        )
        self._ksp.matSolve(B, X)
        B.destroy()
        X.destroy()
        if (reason := self._ksp.getConvergedReason()) < 0:
            raise ToleranceError(
                f"PETSc's linear solver diverged (KSPConvergedReason {reason}) after "
                f"{self._ksp.getIterationNumber()} iterations. Use a smaller dt, or choose another "
                f"solver with the options -{PREFIX}ksp_type and -{PREFIX}pc_type."
            )
        return x
