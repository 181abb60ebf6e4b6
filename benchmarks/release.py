"""This checkout against the released commit, which is taken from git. The two take turns."""

import functools
import sys
import tempfile
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import mesh as dm

import sepdes_fenicsx as sx
from cases import CASES, example1, row, seconds, simulation, spread, table
from released import ROOT, importing, in_turns, released, serve

PROCESSES, ROUNDS = 3, 2
CLOSER = dict.fromkeys(["example 1, setdm1", "example 2, setdm1"], 5)  # More rounds for these.
AVX2 = ["example 1, setdm1", "example 2, setdm1", "64 cells, 1,024 paths"]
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
    "example 1, setdm1": lambda: ensemble(example1, {"dt": 0.01}, 50, 16),
    "example 1, tol 1e-8": lambda: ensemble(example1, {"dt": 0.01, "tol": 1e-8}, 50, 16),
    "64 cells, one path": lambda: ensemble(line, {"dt": 0.01}, 3000, 1),
    "64 cells, 1,024 paths": lambda: ensemble(line, {"dt": 0.01}, 200, 1024),
    "frames and observables": files,
    "convergence": study,
    "multilevel": multilevel,
    "set-up of example 1": lambda: lambda: simulation(example1(), dt=0.01),
}


def compare(name, folder, label="", **environment):
    sides = [([folder, name], importing(where, **environment)) for where in (folder, ROOT)]
    rounds = CLOSER.get(name + label, ROUNDS)
    # Where a process's blocks land in memory matters as much as the load does.
    old, new = np.concatenate([in_turns(rounds, *sides) for _ in range(PROCESSES)])[:, :, 0].T
    row(name + label, float(np.median(old)), float(np.median(new)), spread(old / new))


if len(sys.argv) > 1:
    work = WORK[sys.argv[2]]()
    serve(lambda: [seconds(work, 1)])
else:
    with released() as folder:
        table("Case", "Release, s", "Now, s", "Gain")
        for name in WORK:
            compare(name, folder)
        for name in AVX2:
            compare(name, folder, ", AVX2", SEPDES_CFLAGS="-march=haswell")
