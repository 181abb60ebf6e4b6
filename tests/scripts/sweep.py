"""Prints the free communicators and the memory in the course of argv[1] Simulations."""

import contextlib
import gc
import json
import sys
import warnings
from pathlib import Path

from mpi4py import MPI

import ufl

import sepdes_fenicsx as sx

warnings.simplefilter("ignore")
WORLD = MPI.COMM_WORLD
WORLD.Set_errhandler(MPI.ERRORS_RETURN)


def free_communicators():
    gc.collect()
    held = []
    with contextlib.suppress(MPI.Exception):
        while len(held) < 4096:
            held.append(WORLD.Dup())
    for comm in held:
        comm.Free()
    return len(held)


def megabytes():
    return int(Path("/proc/self/statm").read_text().split()[1]) / 256


domain, count, figures = sx.box((2.0, 1.0), (6, 5)), int(sys.argv[1]), []
for k in range(1, count + 1):
    problem = sx.Problem(
        domain, diffusivity=1 + k / count, noise="white", boundary={"left": sx.Dirichlet(1.0)}
    )
    sim = sx.Simulation(problem, 0.1, integrator="semi-implicit")
    sim.ensemble(0.1, 2, seed=k, observe={"mass": lambda u: u * ufl.dx})
    if k % (count // 4) == 0:
        figures.append((free_communicators(), megabytes()))
if WORLD.rank == 0:
    print(json.dumps(figures))
