"""The gain of a second core, by threads and by MPI ranks."""

import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from mpi4py import MPI

import numpy as np

import sepdes_fenicsx as sx
from cases import CASES, per_step, row, seconds, simulation, spread, table

NAMES = list(CASES)[:3]


def measure(name, threads, comm=MPI.COMM_SELF):
    problem, keywords, steps = CASES[name]
    return per_step(
        simulation(problem(comm), **keywords, threads=threads), keywords["dt"], steps, 64, 2
    )


def triad_gain(rows):
    """What the machine allows, when each thread streams through three blocks of its own."""

    def triad(blocks):
        for _ in range(10**7 // rows):
            sx.combine([(1, blocks[0]), (2, blocks[1])], blocks[2])

    data = [[sx.combine([(1, np.ones((rows, 16)))]) for _ in range(3)] for _ in range(2)]
    with ThreadPoolExecutor(2) as pool:
        return 2 * seconds(lambda: triad(data[0])) / seconds(lambda: list(pool.map(triad, data)))


if len(sys.argv) > 1:
    slowest = MPI.COMM_WORLD.reduce(measure(sys.argv[1], 1, getattr(MPI, sys.argv[2])), max)
    if slowest is not None:
        print(slowest)
else:
    mpiexec = shutil.which("mpiexec", path=str(Path(sys.executable).parent)) or "mpiexec"
    gains = (
        f"{triad_gain(rows):.2f} on {rows * 384e-6:.0f} MB" for rows in (22_500, 60_000, 10**6)
    )
    print(f"Gain of two threads in a plain triad, each {', '.join(gains)}.\n")
    table("Case", "One core, ms", "Two threads", "Two ranks, sharing paths", "Sharing the mesh")
    for name in NAMES:

        def on_ranks(comm, name=name):
            command = [mpiexec, "-n", "2", sys.executable, __file__, name, comm]
            return float(subprocess.check_output(command))

        # In turns, since the load on a shared machine drifts.
        rounds = [
            (measure(name, 1), measure(name, 2), on_ranks("COMM_SELF"), on_ranks("COMM_WORLD"))
            for _ in range(3)
        ]
        one, *others = np.transpose(rounds)
        row(name, np.median(one), *(spread(one / other) for other in others))
