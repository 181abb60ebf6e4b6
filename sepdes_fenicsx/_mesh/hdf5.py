"""Loads h5py, for results and for meshes, so that it keeps to its own copy of HDF5.

After dolfinx.fem.petsc, the symbols of the bundled DOLFINx's HDF5 are global, and a plain
`import h5py` fails with "Not a datatype".
"""

import os
import sys

_flags = sys.getdlopenflags()
sys.setdlopenflags(_flags | getattr(os, "RTLD_DEEPBIND", 0))
try:
    import h5py  # noqa: F401
finally:
    sys.setdlopenflags(_flags)
