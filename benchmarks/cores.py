"""The gain of a second core, by threads and by MPI ranks that share the paths."""

import shutil
import subprocess
import sys
from pathlib import Path

from cases import CASES, per_step, row, simulation, table

NAMES = list(CASES)[:3]


def measure(name, threads):
    problem, keywords, steps = CASES[name]
    return per_step(simulation(problem(), **keywords, threads=threads), keywords["dt"], steps, 64)


if len(sys.argv) > 1:
    print(measure(sys.argv[1], 1), end=" ", flush=True)
else:
    mpiexec = shutil.which("mpiexec", path=str(Path(sys.executable).parent)) or "mpiexec"
    table("Case", "One core, ms", "Gain of two threads", "Gain of two ranks")
    for name in NAMES:
        one, threads = measure(name, 1), measure(name, 2)
        output = subprocess.check_output([mpiexec, "-n", "2", sys.executable, __file__, name])
        row(name, one, one / threads, one / max(map(float, output.split())))
