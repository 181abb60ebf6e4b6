"""This checkout against the released commit, which is taken from git. The two take turns."""

import functools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh as dm

import sepdes_fenicsx as sx
from cases import CASES, example1, row, seconds, simulation, table

RELEASE, ROOT = "4d1d74f", Path(__file__).parents[1]
PROCESSES, ROUNDS = 4, 4
MASS = {"mass": lambda u: u * ufl.dx}


def line(cells=64):
    return sx.Problem(
        dm.create_interval(MPI.COMM_SELF, cells, [0, 2]),
        diffusivity=0.01,
        drift=lambda u: u - u**3,
        noise="gaussian-spectrum",
        noise_coefficient=0.3,
        initial=0.5,
    )


def ensemble(problem, keywords, steps, paths=32, **call):
    sim, T = simulation(problem(), **keywords), steps * keywords["dt"]
    return functools.partial(sim.ensemble, T, paths, seed=1, progress=False, **call)


def files():
    folder = Path(tempfile.mkdtemp(dir=sys.argv[1]))
    return ensemble(line, {"dt": 0.01}, 100, 512, observe=MASS, output=folder / "x.pvd")


def study():
    problem, options = line(), {"paths": 128, "seed": 1, "threads": 1, "progress": False}
    return lambda: sx.convergence(problem, 1.0, [0.1, 0.05, 0.02], 0.002, **options)


def multilevel():
    problem, options = line(), {"observable": MASS["mass"], "seed": 1, "threads": 1}
    return lambda: sx.multilevel(problem, T=1.0, rmse=0.001, dt=0.25, progress=False, **options)


WORK = {
    **{name: functools.partial(ensemble, *case, 16) for name, case in CASES.items()},
    "64 cells, one path": lambda: ensemble(line, {"dt": 0.01}, 3000, 1),
    "64 cells, 1,024 paths": lambda: ensemble(line, {"dt": 0.01}, 200, 1024),
    "frames and observables": files,
    "convergence": study,
    "multilevel": multilevel,
    "set-up of example 1": lambda: lambda: simulation(example1(), dt=0.01),
}


def serve(name):
    work = WORK[name]()
    for _ in sys.stdin:
        print(seconds(work, 1), flush=True)


def rounds(name, folder):
    """Seconds, rounds × (release, now), from one new process for each."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    command = [sys.executable, __file__, folder, name]
    workers = [
        subprocess.Popen(command, env=os.environ | {"PYTHONPATH": f"{p}:{p}/plugins"}, **pipes)
        for p in (folder, ROOT)
    ]

    def time(worker):
        print(file=worker.stdin, flush=True)
        return float(worker.stdout.readline())

    times = [[time(worker) for worker in workers] for _ in range(ROUNDS + 1)]
    for worker in workers:
        worker.communicate()
    return times[1:]


if len(sys.argv) > 1:
    serve(sys.argv[2])
else:
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(
            f"git archive {RELEASE} | tar -xC '{folder}'", shell=True, cwd=ROOT, check=True
        )
        table("Case", "Release, s", "Median ratio", "Lower quartile", "Upper quartile")
        for name in WORK:
            # Where a process's blocks land in memory matters as much as the load does.
            old, new = np.concatenate([rounds(name, folder) for _ in range(PROCESSES)]).T
            row(name, float(np.median(old)), *np.percentile(new / old, [50, 25, 75]).tolist())
