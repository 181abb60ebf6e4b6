"""Loads MPI and DOLFINx in the order that works, or says what to install."""

import sys

import numpy as np

STARTS_PETSC = "petsc4py.PETSc" not in sys.modules

try:
    from mpi4py import MPI  # noqa: F401

    import dolfinx
    from petsc4py import PETSc
except ImportError as error:
    raise ImportError(
        f"sepdes_fenicsx needs DOLFINx 0.11 with petsc4py, but the import failed: {error}. "
        "On Linux x86-64, run `pip install '.[bundled]'` in the checkout. Otherwise install "
        "DOLFINx with conda (`conda install -c conda-forge fenics-dolfinx`) or Spack."
    ) from error

if np.dtype(PETSc.ScalarType) != np.float64:
    raise ImportError(
        f"sepdes_fenicsx needs real double-precision scalars, but this PETSc is built for "
        f"{np.dtype(PETSc.ScalarType)}. Switch to a real build: `conda install 'petsc=*=real*'`, "
        "Spack's `petsc~complex`, or `pip install '.[bundled]'` in a new environment."
    )

if tuple(int(part) for part in dolfinx.__version__.split(".")[:2]) < (0, 11):
    raise ImportError(
        f"sepdes_fenicsx needs DOLFINx 0.11 or later, but found {dolfinx.__version__}. Upgrade "
        "it, or run `pip install '.[bundled]'` in a new environment."
    )
