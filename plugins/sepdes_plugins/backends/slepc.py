"""The backend 'slepc', which calls SLEPc's solver for matrix functions."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc

import sepdes_fenicsx as sx

from ._arnoldi import largest_norm
from ._growing_modes import TRIAL_TOL, checked_range, tol_for_growth
from ._substeps import in_substeps

MAX_SUBSTEPS = 5000
OWN_OPTIONS = ("sepdes_mfn_", "sepdes_fn_", "sepdes_bv_")  # Linear solvers share the prefix.


class Slepc(sx.Backend):
    """SLEPc's restarted Krylov exponential, one path at a time.

    It needs slepc4py, and reads PETSc options with the prefix `sepdes_`.

    Args:
        tol: the relative L² error that one step may make on each path, from 1e-13 to below 1.

    Example:
        >>> sx.backend("slepc", tol=1e-6)
        Slepc(tol=1e-06)
    """

    needs = ("one-thread",)
    relative_cost = 300.0

    def bind(self, operator: sx.Operator, dt: float) -> sx.Propagator:
        try:
            from slepc4py import SLEPc
        except ImportError as error:
            raise ImportError("The backend 'slepc' needs slepc4py. Install it.") from error
        # SLEPc stops when an update is small, which on a long step can happen before the
        # iteration has begun to converge. Substeps keep it clear of that.
        z = checked_range(operator, dt)
        count = math.ceil(max(np.ptp(z.real) / 600, np.abs(z.imag).max() / 15, z.real.max() / 2, 1))
        if count > MAX_SUBSTEPS:
            raise sx.ToleranceError(
                f"The backend 'slepc' would need {count} substeps for dt‖A‖ ≈ "
                f"{np.abs(z).max():.3g}. Use the backend 'rational' or a smaller dt."
            )

        @functools.cache
        def solver(tail: int, tol: float) -> tuple[_AugmentedMatrix, Any, Any]:
            context = _AugmentedMatrix(operator, dt / count)
            size = (operator.rows + tail * (operator.comm.rank == 0), operator.size + tail)
            matrix = PETSc.Mat().createPython((size, size), context, comm=operator.comm)
            matrix.setUp()
            mfn = SLEPc.MFN().create(operator.comm)
            mfn.setOptionsPrefix("sepdes_")
            mfn.setOperator(matrix)
            mfn.getFN().setType(SLEPc.FN.Type.EXP)
            mfn.setDimensions(min(30, size[1]))
            mfn.setTolerances(tol / (20 * count), 100)
            _apply_options(mfn)
            return context, mfn, matrix.createVecs()

        def substep(tol: float, *vectors: sx.Block) -> sx.Block:
            context, mfn, (b, x) = solver(len(vectors) - 1, tol)
            out = np.zeros_like(vectors[0])
            for path, scale in enumerate(largest_norm(operator, vectors)):
                if scale > 0:
                    context.load([v[:, [path]] / scale for v in vectors], b)
                    mfn.solve(b, x)
                    if mfn.getConvergedReason() <= 0:
                        raise sx.ToleranceError(
                            f"SLEPc did not reach tol = {self.tol:g}. Use the backend 'rational', "
                            "a smaller dt or a larger tol."
                        )
                    out[:, [path]] = scale * context.top(x)
            return out

        def propagator(tol: float) -> sx.Propagator:
            return lambda *vectors: in_substeps(functools.partial(substep, tol), count, vectors)

        grows = z.real.max() > 1
        tol = tol_for_growth(self.tol, operator, propagator(TRIAL_TOL)) if grows else self.tol
        solver(1, tol)  # Wrong options are refused now, before the first step.
        return propagator(tol)


def _apply_options(mfn: Any) -> None:
    try:
        mfn.setFromOptions()
        mfn.setUp()
    except (PETSc.Error, SystemError) as error:  # slepc4py may wrap the first in the second.
        options = PETSc.Options().getAll().items()
        given = [f"-{key} {value}" for key, value in options if key.startswith(OWN_OPTIONS)]
        if not given:
            raise
        raise ValueError(
            f"The backend 'slepc' cannot use the PETSc options {' '.join(given)}. Correct or "
            "remove them. The values of -sepdes_mfn_type are krylov and expokit."
        ) from error


class _AugmentedMatrix:
    """A PETSc shell matrix whose exponential gives Σ φ_k(dt A) v_k.

    It is [[dt A, V], [0, S]], with V = (v_1 … v_p) and S the downward shift. The last p rows are on
    rank 0. Scaling by √diag(M) makes SLEPc's Euclidean norm equivalent to the L² norm.
    """

    def __init__(self, operator: sx.Operator, dt: float) -> None:
        self._operator, self._dt = operator, dt
        self._root = np.sqrt(operator.mass.diagonal())[:, None]
        self._sources: Sequence[sx.Block] = ()

    def load(self, vectors: Sequence[sx.Block], b: PETSc.Vec) -> None:
        first, *self._sources = vectors
        tail = np.eye(1, b.getLocalSize() - len(first))[0]
        b.array_w[:] = np.concatenate([(self._root * first)[:, 0], tail])

    def top(self, x: PETSc.Vec) -> sx.Block:
        return x.array_r[: self._operator.rows, None] / self._root

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        tail = x.array_r[self._operator.rows :]
        terms = list(zip(self._operator.comm.bcast(tail.copy()), self._sources, strict=True))
        top = self._root * self._operator.apply(self.top(x), self._dt, terms)
        y.array_w[:] = np.concatenate([top[:, 0], np.zeros_like(tail[:1]), tail[:-1]])
