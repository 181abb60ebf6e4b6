import os

# Test processes and MPI ranks already fill the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import sepdes_fenicsx  # noqa: F401  (it loads MPI, which must come before DOLFINx)
