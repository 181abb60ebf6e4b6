"""Lets a program import the bundled DOLFINx or PETSc first. They find MPI only once it is loaded.

setup.py installs a copy beside the package, which Python runs as it starts. So it imports nothing
until one of those is asked for, and it leaves any other build alone.
"""

import sys

# DOLFINx begins with PETSc. A mere search for a package does not come this far.
_NEED_MPI = ("petsc4py.lib", "slepc4py.lib")


class _MpiFirst:
    """A finder that finds nothing."""

    @staticmethod
    def find_spec(name: str, path: object = None, target: object = None) -> None:
        if name in _NEED_MPI and "mpi4py.MPI" not in sys.modules:
            import importlib.util

            if importlib.util.find_spec("dolfinx_solver"):
                importlib.import_module("mpi4py.MPI")


sys.meta_path.insert(0, _MpiFirst)
