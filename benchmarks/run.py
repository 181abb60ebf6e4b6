"""Runs the benchmarks that are named, or all, each in a process of its own with one BLAS thread."""

import os
import subprocess
import sys
from pathlib import Path

ALL = ["speed", "small", "release", "cube", "ranks", "cores", "matern", "growth", "peers"]
ALL += ["py_pde", "check_cost", "startup", "spectral", "replay"]
ALL += ["split", "backends", "flux", "output", "accuracy", "variance", "stiff", "schemes"]
ALL += ["multilevel", "tolerance", "parameters", "seasonal", "adaptive", "convolve", "weather"]
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"], "1")

failed = []
for name in sys.argv[1:] or ALL:
    print(f"\n## {name}\n", flush=True)
    script = Path(__file__).with_name(f"{name}.py")
    if subprocess.run([sys.executable, script], env=os.environ | ONE_THREAD).returncode:
        failed.append(name)
if failed:
    sys.exit(f"Failed: {', '.join(failed)}")
