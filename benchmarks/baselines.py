"""The two examples as an expert would write them by hand, one path at a time.

Matrices are assembled once, factors reused, pointwise terms taken at the nodes and noise made by
a DCT, or by two small matrix products where there are few modes. Each function returns (step,
nodes), where step maps the state and an array of standard normals, one per mode, to the next state.
"""

from mpi4py import MPI

import numpy as np
import scipy.fft
import scipy.sparse as sp
import scipy.sparse.linalg
import ufl
from dolfinx import fem
from dolfinx import mesh as dm
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc
from slepc4py import SLEPc

from cases import CELLS, TOL, examples

SQUARE = dm.create_unit_square(MPI.COMM_SELF, CELLS, CELLS)


def factorise(matrix, kind):
    ksp = PETSc.KSP().create(MPI.COMM_SELF)
    ksp.setOperators(matrix)
    ksp.setType("preonly")
    ksp.getPC().setType(kind)
    ksp.getPC().setFactorOrdering("nd")
    ksp.setUp()
    return ksp


def krylov(matrix, dimension, phi=0):
    mfn = SLEPc.MFN().create(MPI.COMM_SELF)
    mfn.setOperator(matrix)
    mfn.getFN().setType("phi" if phi else "exp")
    if phi:
        mfn.getFN().setPhiIndex(phi)
    mfn.setDimensions(dimension)
    mfn.setTolerances(TOL, 1000)
    return mfn


def example1_parts(dt):
    V = fem.functionspace(SQUARE, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    M = assemble_matrix(fem.form(u * v * ufl.dx))
    K = assemble_matrix(fem.form(ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx))
    M.assemble()
    K.assemble()
    x, k = V.tabulate_dof_coordinates().T, np.arange(examples.MODES)
    index = np.ravel_multi_index(np.rint(x[:2] * CELLS).astype(int), (CELLS + 1,) * 2)
    q = np.exp(-np.pi * examples.LENGTH**2 * np.add.outer(k**2, k**2) / 2)
    q[0, 0] = 0
    root = np.sqrt(q * dt)
    e = np.where(k, np.sqrt(2), 1) * np.cos(np.pi * np.outer(np.linspace(0, 1, CELLS + 1), k))
    return M, K, x, lambda normals: (e @ (root * normals) @ e.T).ravel()[index]


def example1_semi_implicit(dt, kind):
    M, K, x, noise = example1_parts(dt)
    ksp, (a, b) = factorise(M + dt * K, kind), M.createVecs()

    def step(u, normals):
        a.array_w[:] = (1 - dt * examples.DECAY) * u + noise(normals)
        M.mult(a, b)
        ksp.solve(b, a)
        return a.array_r.copy()

    return step, x


def example1_setdm1(dt, kind):
    """One exponential of [[hA, hF], [0, 0]] gives E(X + G) + hφ₁(hA)F."""
    M, K, x, noise = example1_parts(dt)
    ksp, (a, b), n = factorise(M, kind), M.createVecs(), x.shape[1]
    forcing = np.zeros(n)

    class Augmented:
        def mult(self, _, v, w):
            a.array_w[:] = v.array_r[:n]
            K.mult(a, b)
            ksp.solve(b, a)
            w.array_w[:n] = v.array_r[n] * forcing - dt * a.array_r
            w.array_w[n] = 0

    matrix = PETSc.Mat().createPython((n + 1, n + 1), Augmented(), comm=MPI.COMM_SELF)
    matrix.setUp()
    mfn, (v, w) = krylov(matrix, 30), matrix.createVecs()

    def step(u, normals):
        forcing[:] = -dt * examples.DECAY * u
        v.array_w[:] = np.append(u + noise(normals), 1)
        mfn.solve(v, w)
        return w.array_r[:n].copy()

    return step, x


def example2_setdm1(dt, kind):
    """Z + hφ₁(hA)(AZ + F + g) with Z = X + G, on hand-made upwind finite volumes."""
    n, one = CELLS, sp.eye_array(CELLS)
    second = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)).tolil()
    second[0, 0] = second[-1, -1] = -1
    along = 1e-2 * n**2 * second + n * (sp.eye_array(n, k=-1) - one)
    along = along.tolil()
    along[0, 0] -= 2e-2 * n**2
    Z = sp.csr_array(dt * (sp.kron(along, one) + sp.kron(one, 1e-3 * n**2 * second)))
    Z.eliminate_zeros()
    inflow = np.zeros(n * n)
    inflow[:n] = dt * (2e-2 * n**2 + n)
    k = np.arange(n)
    root = n * np.sqrt(dt * np.maximum(np.add.outer(k, k), 1) ** -2.01)
    root[0, 0] = 0

    if kind == "slepc":
        matrix = PETSc.Mat().createAIJ(Z.shape, csr=(Z.indptr, Z.indices, Z.data))
        mfn, (v, w) = krylov(matrix, 6, phi=1), matrix.createVecs()

        def propagate(z, forcing):
            v.array_w[:] = Z @ z + forcing
            mfn.solve(v, w)
            return z + w.array_r

    else:
        augmented = sp.block_array([[Z, np.ones((n * n, 1))], [None, np.zeros((1, 1))]]).tocsr()
        last, trace = np.flatnonzero(augmented.indices == n * n), Z.trace()

        def propagate(z, forcing):
            scale = np.abs(forcing).sum()  # Keeps the norm, and so the work, that of hA.
            augmented.data[last] = forcing / scale
            return sp.linalg.expm_multiply(augmented, np.append(z, scale), traceA=trace)[:-1]

    def step(u, normals):
        dW = scipy.fft.idctn(root * normals, norm="ortho", overwrite_x=True).ravel()
        return propagate(u + u * dW, inflow - dt * u / (np.abs(u) + 1))

    return step, (np.indices((n, n)).reshape(2, -1) + 0.5) / n
