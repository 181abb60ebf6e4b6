"""A cube that is too large to factorise: against the released commit, and as it grows.

Times are milliseconds per path and step of 16 paths, with all defaults but those that are named.
"""

import resource
import sys

from mpi4py import MPI

import numpy as np
from dolfinx import mesh as dm

import sepdes_fenicsx as sx
from cases import per_step, row, spread, table
from released import ROOT, importing, in_turns, released, serve


def cube(cells=40, **keywords):
    problem = sx.Problem(
        dm.create_unit_cube(MPI.COMM_SELF, cells, cells, cells),
        diffusivity=1.0,
        velocity=(1.0, 0.3, 0.0),
        drift=lambda u: u - u**3,
        noise="gaussian-spectrum",
        noise_coefficient=0.3,
        initial=lambda x: x[0] * x[1],
    )
    return sx.Simulation(problem, 0.01, **keywords)


CASES = {
    "setdm1": {},
    "semi-implicit": {"integrator": "semi-implicit"},
    "one thread": {"threads": 1},
    "lumped": {"discretization": "lumped"},
} | {
    f"{kind} {cells}": {"cells": cells, "discretization": kind, "threads": 1}
    for kind in ("fem", "lumped")
    for cells in (30, 66)
}


def measure(sim):
    step = per_step(sim, 0.01, 1, paths=16, repeats=1)
    return step, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def side(name, checkout=ROOT):
    """Without the limit on threads that run.py sets for BLAS."""
    environment = importing(checkout)
    environment.pop("OMP_NUM_THREADS", None)
    return [name], environment


def compare(label, first, second):
    (one, memory), (other, _) = in_turns(3, first, second).transpose(1, 2, 0)
    row(label, float(np.median(one)), float(np.median(other)), spread(one / other), memory[-1])


if len(sys.argv) > 1:
    sim = cube(**CASES[sys.argv[1]])
    serve(lambda: measure(sim))
else:
    table("Comparison", "The first, ms", "The second, ms", "Ratio", "The first's GB")
    with released() as folder:
        for name in ("setdm1", "semi-implicit"):
            compare(f"{name}: release, now", side(name, folder), side(name))
    compare("one thread, all", side("one thread"), side("setdm1"))
    compare("fem, lumped", side("setdm1"), side("lumped"))
    for kind in ("fem", "lumped"):
        compare(f"{kind} on one thread: 67³ nodes, 31³", side(f"{kind} 66"), side(f"{kind} 30"))
