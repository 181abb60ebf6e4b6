"""Products with a matrix that stays split, and its factors, for blocks of changing width."""

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

import sepdes_fenicsx as sx

WORLD, ROWS = MPI.COMM_WORLD, 60


def check(dense):
    rng = np.random.default_rng(0)
    for cut in (25, ROWS):
        own = slice(cut, None) if WORLD.rank else slice(cut)
        matrix = sx.Matrix(scipy.sparse.csr_array(dense[own]), WORLD)
        for count, paths in [(3, 5), (0, 2), (2, 0)]:
            x = rng.normal(size=(count, ROWS, paths))
            np.testing.assert_allclose(matrix @ x[:, own], dense[own] @ x, atol=1e-13, strict=True)
        solve = matrix.solver()
        for paths in (3, 1, 0, 40, 3):
            x = rng.normal(size=(ROWS, paths))
            np.testing.assert_allclose(solve(dense[own] @ x), x[own], atol=1e-11)


full = 3 * np.eye(ROWS) - np.eye(ROWS, k=1) - np.eye(ROWS, k=-1)
gap = full.copy()
gap[10, 10] = 0
PETSc.Options()["sepdes_ksp_error_if_not_converged"] = 0  # Any option keeps matrices split.
for symmetric in (full, gap, full - 3 * np.eye(ROWS)):
    check(symmetric)
if PETSc.Sys.hasExternalPackage("superlu_dist"):
    PETSc.Options()["sepdes_pc_factor_mat_solver_type"] = "superlu_dist"
    check(full)
