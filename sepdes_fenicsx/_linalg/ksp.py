"""PETSc's solvers, for a matrix that ranks share, or on the user's request."""

import threading

import numpy as np
from petsc4py import PETSc

from .._errors import ToleranceError
from .._parallel import total
from . import kernels
from .kernels import Block
from .rows import Rows

PREFIX = "sepdes_"
PETSC = threading.RLock()  # PETSc is not thread-safe.


def options() -> set[str]:
    """The names of the options that the user gave with our prefix."""
    return {key.removeprefix(PREFIX) for key in PETSc.Options().getAll() if key.startswith(PREFIX)}


class Ksp:
    """PETSc's solvers. Options with the prefix sepdes_ override the defaults."""

    def __init__(self, matrix: Rows, tol: float, direct: bool = False) -> None:
        self._matrix = matrix
        direct = PETSc.Sys.hasExternalPackage("mumps") and direct
        with PETSC:
            self._ksp = ksp = PETSc.KSP().create(matrix.petsc.comm)
            ksp.setOptionsPrefix(PREFIX)
            ksp.setOperators(matrix.petsc)
            ksp.setTolerances(rtol=tol, atol=0.0, max_it=5000)
            if direct and "pc_type" not in options():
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
        # A path that blew up stays so, for the caller to report.
        here = np.zeros(b.shape[1])
        suspects = kernels.blown_up(b)
        here[suspects] = ~np.isfinite(b[:, suspects]).all(axis=0)
        blown = total(self._matrix.comm, here) > 0
        b, x = np.array(b, order="F"), np.zeros(b.shape, order="F")
        b[:, blown] = 0
        with PETSC:
            # Factors serve all paths in one sweep. Iterations must be checked one by one.
            width = b.shape[1] if self._ksp.getType() == "preonly" else 1
            for first in range(0, b.shape[1], width):
                self._solve(b[:, first : first + width], x[:, first : first + width])
        x[:, blown] = np.nan
        return np.ascontiguousarray(x)

    def _solve(self, b: Block, x: Block) -> None:
        size = ((len(b), self._matrix.csr.shape[1]), (PETSc.DECIDE, b.shape[1]))
        B, X = (
            PETSc.Mat().createDense(size, array=a.ravel("F"), comm=self._ksp.comm) for a in (b, x)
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
