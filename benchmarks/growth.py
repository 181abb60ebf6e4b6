"""Set-up, time per step and peak memory as the mesh grows; and the time to a first step."""

import resource
import subprocess
import sys
import time

from cases import examples, one_step, row, seconds, simulation, table, unstructured

SERIES = {
    "example 1": (examples.example1, "fem", [315, 999]),
    "2D Matérn": (lambda cells: unstructured(cells, 2), "fem", [315, 999]),
    "3D Matérn": (lambda cells: unstructured(cells, 3), "lumped", [30, 66]),
}
FIRST_STEP = """
import sepdes_fenicsx as sx
from mpi4py import MPI
from dolfinx import mesh
square = mesh.create_unit_square(MPI.COMM_WORLD, 32, 32)
problem = sx.Problem(square, diffusivity=0.1, drift=lambda u: u - u**3, noise="gaussian-spectrum",
                     boundary=sx.Dirichlet(1.0))
sx.Simulation(problem, dt=0.001).run(T=0.001, seed=1)
"""

if len(sys.argv) > 1:
    make, discretization, _ = SERIES[sys.argv[1]]
    start = time.perf_counter()
    problem = make(int(sys.argv[2]))
    sim = simulation(problem, dt=1 / 100, discretization=discretization)
    set_up = time.perf_counter() - start
    step = one_step(sim, 1 / 100, 8, repeats=5)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(len(problem.domain.mesh.geometry.x), set_up, step, peak)
else:
    first = seconds(lambda: subprocess.run([sys.executable, "-c", FIRST_STEP], check=True))
    print(f"From starting Python to the end of a first step, with warm caches: {first:.1f} s.\n")
    table("Case", "Unknowns", "Set-up, s", "Step, ms", "Peak memory, GB")
    for name, (_, _, sizes) in SERIES.items():
        rows = []
        for cells in sizes:
            output = subprocess.check_output([sys.executable, __file__, name, str(cells)])
            rows.append([float(word) for word in output.split()])
            row(name, int(rows[-1][0]), *rows[-1][1:])
        row("ratio", *(large / small for small, large in zip(*rows, strict=True)))
