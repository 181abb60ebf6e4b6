"""Linear solves against the released commit: a large cube, and the paper's examples.

The two take turns, each in a process of its own. Name cases, or `growth`, to run those alone.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import mesh as dm

import sepdes_fenicsx as sx
from cases import example1, example2, row, seconds, simulation, table

RELEASE, ROOT, PATHS = "4d1d74f", Path(__file__).parents[1], 16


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


# The Simulation, its dt, the steps of a round, and the rounds.
CASES = {
    "cube": (cube, 0.01, 1, 2),
    "cube, semi-implicit": (lambda: cube(integrator="semi-implicit"), 0.01, 1, 3),
    "example 1": (lambda: simulation(example1(), dt=0.01), 0.01, 10, 6),
    "example 1, tol 1e-8": (lambda: sx.Simulation(example1(), 0.01, threads=1), 0.01, 8, 6),
    "example 2": (
        lambda: simulation(example2(), dt=1e-3 / 1.6, discretization="fv"),
        1e-3 / 1.6,
        50,
        6,
    ),
}
SIZES = {
    f"{kind} {cells}": (lambda c=cells, k=kind: cube(c, discretization=k, threads=1), 0.01, 1, 2)
    for kind in ("fem", "lumped")
    for cells in (30, 66)
}


def serve(name):
    """Prints the set-up's seconds, and for each line of input a step's milliseconds and the GB."""
    make, dt, steps, _ = (CASES | SIZES)[name]
    start, sim = time.perf_counter(), make()
    print(time.perf_counter() - start, flush=True)
    for _ in sys.stdin:
        spent = seconds(lambda: sim.ensemble(steps * dt, PATHS, seed=1, progress=False), 1)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        print(1e3 * spent / (steps * PATHS), peak, flush=True)


def in_turns(rounds, *sides):
    """The set-ups, and rounds × sides × (step, memory), for pairs of a checkout and a case."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    workers = [
        subprocess.Popen(
            [sys.executable, __file__, "--serve", name],
            env=os.environ | {"PYTHONPATH": f"{folder}:{folder}/plugins"},
            **pipes,
        )
        for folder, name in sides
    ]
    set_ups = [float(worker.stdout.readline()) for worker in workers]

    def once(worker):
        print(file=worker.stdin, flush=True)
        return [float(word) for word in worker.stdout.readline().split()]

    found = np.array([[once(worker) for worker in workers] for _ in range(rounds)])
    for worker in workers:
        worker.communicate()
    return set_ups, found


def ratios(over, under):
    return np.percentile(over / under, [50, 0, 100]).tolist()


def against_release(names):
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        subprocess.run(["tar", "-xC", folder], input=archive, check=True)
        table("Case", "Release, ms", "Now, ms", "Median gain", "Least", "Most", "Set-up, s", "Now")
        for name in names:
            set_ups, found = in_turns(CASES[name][-1], (folder, name), (ROOT, name))
            old, new = found[:, :, 0].T
            row(name, float(np.median(old)), float(np.median(new)), *ratios(old, new), *set_ups)


def growth():
    table("Cube", "31³ nodes, ms", "67³, ms", "Median ratio", "Least", "Most", "Set-up, s", "GB")
    for kind in ("fem", "lumped"):
        set_ups, found = in_turns(3, (ROOT, f"{kind} 30"), (ROOT, f"{kind} 66"))
        small, large = found[:, :, 0].T
        steps = float(np.median(small)), float(np.median(large))
        row(kind, *steps, *ratios(large, small), set_ups[1], float(found[-1, 1, 1]))


if sys.argv[1:2] == ["--serve"]:
    serve(sys.argv[2])
else:
    wanted = sys.argv[1:] or [*CASES, "growth"]
    if names := [name for name in wanted if name != "growth"]:
        against_release(names)
    if "growth" in wanted:
        print()
        growth()
