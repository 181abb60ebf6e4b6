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
    """Saves the seconds of the whole set-up, and a field of variance 1."""
    model, samplers = type(sx.noise("matern")), []
    bind = model.bind

    def kept(noise, space):
        samplers.append(bind(noise, space))
        return samplers[-1]

    make, discretization, _ = CASES[name]
    model.bind, start = kept, time.perf_counter()
    problem = make()
    simulation(problem, dt=0.01, discretization=discretization, threads=None)
    whole = time.perf_counter() - start
    normals = np.random.default_rng(0).standard_normal((len(problem.domain.mesh.geometry.x), 1))
    field = samplers[0].sample(types.SimpleNamespace(increments=normals.__getitem__))
    np.savez(file, whole=whole, field=field)


def measured(name, checkout, folder):
    file = Path(folder) / "measured.npz"
    subprocess.run([sys.executable, __file__, name, file], env=on_all_threads(checkout), check=True)
    with np.load(file) as arrays:
        return dict(arrays)


def compare(name, folder, rounds):
    pairs = [[measured(name, where, folder) for where in (folder, ROOT)] for _ in range(rounds)]
    old, new = np.array([[one["whole"] for one in pair] for pair in pairs]).T
    gap = np.abs(pairs[0][0]["field"] - pairs[0][1]["field"]).max()
    row(name, np.median(old), np.median(new), spread(old / new), gap)


if len(sys.argv) > 2:
    measure(*sys.argv[1:])
else:
    with released() as folder:
        table("Case", "Release, s", "Now, s", "Gain", "The fields differ by")
        for name, (_, _, rounds) in CASES.items():
            compare(name, folder, rounds)
