"""Set-up with Matérn noise on all threads, against the released commit. The two take turns."""

import subprocess
import sys
import time
import types
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import mesh as dm

import sepdes_fenicsx as sx
from cases import row, simulation, spread, table, unstructured
from released import ROOT, on_all_threads, released


def grid(cells):
    noise = sx.noise("matern", length=0.05)
    mesh = dm.create_unit_square(MPI.COMM_SELF, cells, cells)
    return sx.Problem(mesh, diffusivity=0.05, noise=noise)


# The problem, its discretization, and the rounds.
CASES = {
    "200² nodes of a grid": (lambda: grid(199), "lumped", 3),
    "31³ jittered nodes": (lambda: unstructured(30, 3), "lumped", 3),
    "1,000² jittered nodes": (lambda: unstructured(999, 2), "fem", 1),
}


def measure(name, file):
    """Saves the seconds of the noise's set-up and of the whole, and a field of variance 1."""
    model, found = type(sx.noise("matern")), {}
    bind = model.bind

    def timed(noise, space):
        start = time.perf_counter()
        sampler = bind(noise, space)
        found["noise"] = time.perf_counter() - start
        normals = np.random.default_rng(0).standard_normal((len(space.weights), 1))
        found["field"] = sampler.sample(types.SimpleNamespace(increments=normals.__getitem__))
        return sampler

    make, discretization, _ = CASES[name]
    model.bind, start = timed, time.perf_counter()
    simulation(make(), dt=0.01, discretization=discretization, threads=None)
    np.savez(file, whole=time.perf_counter() - start, **found)


def measured(name, checkout, folder):
    file = Path(folder) / "measured.npz"
    subprocess.run([sys.executable, __file__, name, file], env=on_all_threads(checkout), check=True)
    with np.load(file) as arrays:
        return dict(arrays)


def compare(name, folder, rounds):
    pairs = [[measured(name, where, folder) for where in (folder, ROOT)] for _ in range(rounds)]
    cells = []
    for part in ("noise", "whole"):
        old, new = np.array([[one[part] for one in pair] for pair in pairs]).T
        cells += [np.median(old), np.median(new), spread(old / new)]
    row(name, *cells, np.abs(pairs[0][0]["field"] - pairs[0][1]["field"]).max())


if len(sys.argv) > 2:
    measure(*sys.argv[1:])
else:
    with released() as folder:
        columns = ["Noise: release, s", "now", "Gain", "Whole set-up: release, s", "now", "Gain"]
        table("Case", *columns, "The fields differ by")
        for name, (_, _, rounds) in CASES.items():
            compare(name, folder, rounds)
