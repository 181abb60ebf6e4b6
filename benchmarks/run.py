"""Runs the benchmarks that are named, or all, each in a process of its own with one BLAS thread."""

import os
import subprocess
import sys
from pathlib import Path

ALL = ["speed", "split", "backends", "cores", "growth", "schemes", "multilevel", "py_pde"]
ALL += ["accuracy", "variance", "flux", "stiff", "release"]
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"], "1")

for name in sys.argv[1:] or ALL:
    print(f"\n## {name}\n", flush=True)
    script = Path(__file__).with_name(f"{name}.py")
    subprocess.run([sys.executable, script], env=os.environ | ONE_THREAD, check=True)
